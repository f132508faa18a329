"""Expected rows, worked out in an ordinary DuckDB table that never sees the Delta files."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa

from peers import EVERYONE, Reader, assert_read, connect_duckdb, select
from product import Table

CITIES = ["Oslo", "São Paulo", "a/b=c", None]


def orders(ids: Iterable[int], note: str = "new") -> pa.Table:
    keys = list(ids)
    return pa.table(
        {
            "id": pa.array(keys, pa.int64()),
            "city": pa.array([CITIES[key % len(CITIES)] for key in keys], pa.string()),
            "amount": pa.array([None if key % 11 == 0 else key * 37 % 101 for key in keys], pa.int32()),
            "note": pa.array([f"{note} {key}" for key in keys], pa.string()),
        }
    )


class Model:
    """Rows with the key `id`."""

    def __init__(self, rows: pa.Table) -> None:
        self._database = connect_duckdb()
        self.replace(rows)

    def execute(self, statement: str, source: pa.Table | None = None) -> None:
        """Runs SQL in which the rows are `t`, and `source` is `s`."""
        if source is not None:
            self._database.register("s", source)
        self._database.execute(statement)

    def replace(self, rows: pa.Table) -> None:
        self.execute("CREATE OR REPLACE TABLE t AS FROM s", rows)

    def append(self, rows: pa.Table) -> None:
        self.execute("INSERT INTO t BY NAME FROM s", rows)

    def upsert(self, rows: pa.Table) -> None:
        self.execute("DELETE FROM t WHERE id IN (SELECT id FROM s)", rows)
        self.append(rows)

    def rows(self, where: str | None = None) -> pa.Table:
        return self._database.execute(select("t", where)).to_arrow_table()


class Mirrored:
    """A table that the binary changes, and a model that follows it."""

    def __init__(self, table: Table, rows: pa.Table, readers: Iterable[Reader] = EVERYONE, **options: Any) -> None:
        self.table, self.model, self.readers = table, Model(rows), readers
        table.write(rows, **options)

    def append(self, rows: pa.Table, **options: Any) -> Any:
        self.model.append(rows)
        return self.table.write(rows, **options)

    def delete(self, where: str) -> Any:
        self.model.execute(f"DELETE FROM t WHERE {where}")
        return self.table.run("delete", where=where)

    def update(self, assignment: str, where: str) -> Any:
        self.model.execute(f"UPDATE t SET {assignment} WHERE {where}")
        return self.table.run("update", set=assignment, where=where)

    def upsert(self, rows: pa.Table) -> Any:
        self.model.upsert(rows)
        return self.table.run("merge", rows=rows, on="id")

    def replace_where(self, where: str, rows: pa.Table) -> Any:
        self.model.execute(f"DELETE FROM t WHERE {where}")
        return self.append(rows, replace_where=where)

    def check(self, where: str | None = None) -> None:
        assert_read(self.table, self.model.rows(where), where, by=self.readers)
