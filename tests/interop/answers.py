"""Has Spark answer the questions in testdata/answers/. tests/suite/answers.rs describes their format."""

import json
import re
from pathlib import Path

from spark import Spark

RECORDED_WITH = "4.2.0"
SHEETS = sorted((Path(__file__).resolve().parents[2] / "testdata" / "answers").glob("*.txt"))
ARROW = " ==> "


def is_question(line: str) -> bool:
    return bool(line) and not line.startswith(("#", "@"))


def without_answers(sheet: str) -> str:
    return "".join(line.split(ARROW)[0] + "\n" for line in sheet.splitlines())


def is_query(question: str) -> bool:
    return question.startswith(("SELECT ", "WITH ", "VALUES "))


def value_of(spark: Spark, expression: str) -> str:
    [(kind, text)] = spark.session.sql(f"SELECT typeof({expression}), string({expression}) FROM t").collect()
    return f"{kind} {json.dumps(text, ensure_ascii=False)}"


def rows_of(spark: Spark, query: str) -> str:
    result = spark.session.sql(query)
    result = result.toDF(*(f"c{index}" for index in range(len(result.columns))))
    rows = [list(row) for row in result.selectExpr(*(f"string({name})" for name in result.columns)).collect()]
    if not re.search(r"ORDER BY [^()]*$", query):
        rows.sort(key=json.dumps)
    return json.dumps([[kind for _, kind in result.dtypes], *rows], ensure_ascii=False, separators=(",", ":"))


def answer(spark: Spark, question: str) -> str:
    try:
        return rows_of(spark, question) if is_query(question) else value_of(spark, question)
    except Exception as error:
        # A slip in the question would otherwise be recorded as its answer.
        if "PARSE_SYNTAX_ERROR" in str(error) or ("UNRESOLVED_" in str(error) and not is_query(question)):
            raise
        return "error"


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
            spark.session.sql(f"CREATE OR REPLACE TEMP VIEW t AS SELECT {', '.join(columns)}")
        elif directive == "@table":
            name, _, query = argument.partition(" ")
            spark.session.sql(f"CREATE OR REPLACE TEMP VIEW {name} AS {query}")
        is_open = is_question(line) and ARROW not in line
        lines.append(line + ARROW + answer(spark, line) if is_open else line)
    spark.reset_settings()
    return "\n".join(lines) + "\n"
