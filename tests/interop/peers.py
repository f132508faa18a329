"""The readers of a table: delta-rs, DuckDB and ours, behind one signature."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib.resources import files

import duckdb
import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder

from compare import assert_same_rows
from product import Table

Reader = Callable[[Table, str | None, int | None], pa.Table]


def open_delta_rs(table: Table, version: int | None = None) -> DeltaTable:
    return DeltaTable(table.location, version=version, storage_options=table.peer_storage)


def connect_duckdb() -> duckdb.DuckDBPyConnection:
    """A database that never downloads an extension."""
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.execute("SET TimeZone = 'UTC'")
    return database


@cache
def duckdb_with(extension: str) -> duckdb.DuckDBPyConnection:
    database = connect_duckdb()
    folder = files(f"duckdb_extension_{extension}") / "extensions" / f"v{duckdb.__version__}"
    database.load_extension(str(folder / f"{extension}.duckdb_extension"))
    return database


def select(source: str, where: str | None) -> str:
    return f"SELECT * FROM {source}" + (f" WHERE {where}" if where else "")


def delta_rs(table: Table, where: str | None = None, version: int | None = None) -> pa.Table:
    # Its pyarrow reader handles neither deletion vectors nor column mapping; its SQL engine does.
    return pa.table(QueryBuilder().register("t", open_delta_rs(table, version)).execute(select("t", where)).read_all())


def duck(table: Table, where: str | None = None, version: int | None = None) -> pa.Table:
    source = "delta_scan(?)" if version is None else f"delta_scan(?, version => {version})"
    try:
        return duckdb_with("delta").execute(select(source, where), [table.location]).to_arrow_table()
    except duckdb.InternalException:
        # The database is unusable after this, which must not fail the other tests.
        duckdb_with.cache_clear()
        raise


def ours(table: Table, where: str | None = None, version: int | None = None) -> pa.Table:
    return table.scan(where=where, version=version)


EVERYONE = (ours, delta_rs, duck)
NOT_DUCKDB = (ours, delta_rs)
NOT_DELTA_RS = (ours, duck)


def readers_of(is_mapped: bool, partition_by: str | None) -> Sequence[Reader]:
    """DuckDB gives nulls for a mapped partition column, in Spark's tables too."""
    return NOT_DUCKDB if is_mapped and partition_by else EVERYONE


def assert_read(
    table: Table,
    expected: pa.Table,
    where: str | None = None,
    version: int | None = None,
    by: Iterable[Reader] = EVERYONE,
) -> None:
    for reader in by:
        # DuckDB needs further extensions to reach an object store.
        if reader is not duck or not table.storage:
            assert_same_rows(
                reader(table, where, version), expected, f"{reader.__name__} (where {where}, at {version})"
            )
