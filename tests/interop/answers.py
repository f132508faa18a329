"""Has Spark answer the questions in testdata/answers/. tests/suite/answers.rs describes their format."""

import json
from pathlib import Path

from spark import Spark

RECORDED_WITH = "4.2.0"
SHEETS = sorted((Path(__file__).resolve().parents[2] / "testdata" / "answers").glob("*.txt"))
ARROW = " ==> "


def is_question(line: str) -> bool:
    return bool(line) and not line.startswith(("#", "@"))


def without_answers(sheet: str) -> str:
    return "".join(line.split(ARROW)[0] + "\n" for line in sheet.splitlines())


def answer(spark: Spark, expression: str) -> str:
    try:
        [(kind, text)] = spark.session.sql(f"SELECT typeof({expression}), string({expression}) FROM t").collect()
    except Exception as error:
        if "PARSE_SYNTAX_ERROR" in str(error) or "UNRESOLVED_" in str(error):
            raise
        return "error"
    return f"{kind} {json.dumps(text, ensure_ascii=False)}"


def answered(spark: Spark, sheet: str) -> str:
    """The sheet with an answer after each question that has none."""
    spark.reset_settings()
    columns: list[str] = []
    lines = []
    for line in sheet.splitlines():
        directive, _, argument = line.partition(" ")
        if directive == "@zone":
            spark.session.conf.set("spark.sql.session.timeZone", argument)
        elif directive == "@column":
            name, _, definition = argument.partition(" ")
            kind, _, value = definition.partition(" = ")
            columns.append(f"CAST({value} AS {kind}) AS {name}")
        is_open = is_question(line) and ARROW not in line
        if is_open:
            spark.session.sql(f"CREATE OR REPLACE TEMP VIEW t AS SELECT {', '.join(columns) or 1}")
        lines.append(line + ARROW + answer(spark, line) if is_open else line)
    spark.reset_settings()
    return "\n".join(lines) + "\n"
