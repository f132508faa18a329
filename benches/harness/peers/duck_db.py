"""The workloads in DuckDB, which reads, appends and checkpoints, but neither creates a table nor changes its rows."""

from ..sql import connect, quoted
from .appended import appended

DATABASE = connect()
BATCH_ROWS = 122_880  # One of its row groups.


def attach(table: str) -> None:
    DATABASE.execute(f"ATTACH {quoted(table)} AS target (TYPE delta)")


def write(table: str, source: str, partition_by: list[str]) -> None:
    """The table is there already, empty and with its partitioning."""
    attach(table)
    DATABASE.execute(f"INSERT INTO target FROM read_parquet({quoted(source)})")


def scan(table: str) -> object:
    # The other readers promise no order either.
    DATABASE.execute("SET preserve_insertion_order = false")
    return DATABASE.execute(f"FROM delta_scan({quoted(table)})").to_arrow_reader(BATCH_ROWS)


def find(table: str, column: str, value: int | str) -> object:
    return DATABASE.execute(f"FROM delta_scan({quoted(table)}) WHERE {column} = {value!r}").to_arrow_reader(BATCH_ROWS)


prune = find


def checkpoint(table: str) -> None:
    attach(table)
    DATABASE.execute("CHECKPOINT target")


def appends(table: str, count: int) -> None:
    attach(table)
    for nth in range(count):
        DATABASE.register("batch", appended(nth))
        DATABASE.execute("INSERT INTO target FROM batch")
