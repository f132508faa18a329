"""Has Spark make the tables in testdata/spark/ that are missing. `tests/interop/run --golden` calls it.

Each NAME.sql there gives a folder NAME, with the `table`, and Spark's reading of it in `rows.arrows` and, if it has a
change feed, `changes.arrows`. It also fills in the answers that testdata/answers/ lacks.
"""

import os
import shutil
import tempfile
from pathlib import Path

import pyarrow as pa

import answers
from product import Table, arrow_stream
from spark import Spark

SCRIPTS = Path(__file__).resolve().parents[2] / "testdata" / "spark"
CREATE_COMPUTED = "-- Create {t} with an identity and a generated column"


def make(spark: Spark, script: Path, folder: Path) -> None:
    table = Table(str(folder / "table"))
    text = script.read_text()
    spark.reset_settings()
    for statement in text.split(";\n"):
        if statement == CREATE_COMPUTED:
            spark.create_with_computed_columns(table)
        elif statement.strip():
            spark.execute(statement, table)
    spark.reset_settings()
    # A variant has no one form in Arrow, so a script puts its JSON text in a column beside it.
    columns = spark.session.read.format("delta").load(table.location).dtypes
    plain = ", ".join(f"`{name}`" for name, kind in columns if "variant" not in kind)
    results: dict[str, pa.Table] = {"rows": spark.query(f"SELECT {plain} FROM {{t}}", table)}
    if "enableChangeDataFeed" in text:
        results["changes"] = spark.changes(table, 0).drop_columns("_commit_timestamp")
    for name, rows in results.items():
        (folder / f"{name}.arrows").write_bytes(arrow_stream(rows))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        spark = Spark(Path(os.environ["ALLUVIUM_SPARK"]), Path(scratch))
        for script in sorted(SCRIPTS.glob("*.sql")):
            if not script.with_suffix("").exists():
                folder = Path(scratch, script.stem)
                make(spark, script, folder)
                # Hadoop's own checksums are no part of a table.
                shutil.copytree(folder, script.with_suffix(""), ignore=shutil.ignore_patterns(".*", "_staged_commits"))
        for sheet in answers.SHEETS:
            sheet.write_text(answers.answered(spark, sheet.read_text()))


if __name__ == "__main__":
    main()
