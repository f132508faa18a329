"""Spark and the binary behind one interface, so that a test can give either of them any turn."""

import uuid
from pathlib import Path
from typing import Protocol

import pyarrow as pa

from product import Table
from spark import Spark, named


class RefusedError(Exception):
    """An engine declined a statement."""


class Engine(Protocol):
    name: str

    def execute(self, table: Table, statement: str) -> None:
        """Runs a statement, in which `{t}` stands for `table`."""

    def append(self, table: Table, rows: pa.Table) -> None: ...

    def read(self, table: Table, where: str | None = None) -> pa.Table: ...

    def changes(self, table: Table, first: int) -> pa.Table: ...

    def vacuum_all(self, table: Table) -> None: ...


class Ours:
    name = "ours"

    def execute(self, table: Table, statement: str) -> None:
        done = table.attempt("sql", named(statement, table))
        if done.returncode != 0:
            raise RefusedError(f"ours refused {statement}: {done.stderr.decode()}")

    def append(self, table: Table, rows: pa.Table) -> None:
        table.write(rows)

    def read(self, table: Table, where: str | None = None) -> pa.Table:
        return table.scan(where=where)

    def changes(self, table: Table, first: int) -> pa.Table:
        return table.changes(first)

    def vacuum_all(self, table: Table) -> None:
        table.vacuum_all()


class Theirs:
    name = "Spark"

    def __init__(self, spark: Spark) -> None:
        self.spark = spark

    def execute(self, table: Table, statement: str) -> None:
        try:
            self.spark.execute(statement, table)
        except Exception as error:
            raise RefusedError(f"Spark refused {statement}: {str(error)[:1500]}") from None

    def append(self, table: Table, rows: pa.Table) -> None:
        self.spark.session.createDataFrame(rows).write.format("delta").mode("append").save(table.location)

    def read(self, table: Table, where: str | None = None) -> pa.Table:
        return self.spark.read(table, where)

    def changes(self, table: Table, first: int) -> pa.Table:
        return self.spark.changes(table, first)

    def vacuum_all(self, table: Table) -> None:
        self.execute(table, "VACUUM {t} RETAIN 0 HOURS")


def source_table(beside: Table, rows: pa.Table) -> str:
    """Stores `rows`, and returns a name for them that both engines' statements take."""
    source = Table(str(Path(beside.location).with_name(f"source-{uuid.uuid4()}")))
    source.write(rows)
    return f"delta.`{source.location}`"


def upsert_statement(table: Table, rows: pa.Table, options: str = "") -> str:
    return (
        f"MERGE {options} INTO {{t}} t USING {source_table(table, rows)} s ON t.id = s.id "
        "WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *"
    )
