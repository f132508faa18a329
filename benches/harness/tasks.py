"""Each operation, as our command line and as a call to the peers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

from .peers import DELTA_RS, DUCKDB, POLARS

TABLE = "{table}"
ALL_PEERS = (DELTA_RS, DUCKDB, POLARS)


class Outcome(Enum):
    """What a task leaves to be compared."""

    COMMIT = auto()
    CHECKPOINT = auto()
    FEW_ROWS = auto()
    # Timed runs discard these, so that the disk is not what is measured.
    MANY_ROWS = auto()


@dataclass(frozen=True)
class Task:
    # None starts from no table.
    table: Path | None
    # Our program and its arguments, where TABLE stands for a fresh copy.
    command: Sequence[str]
    # A function of each peer's module, and its arguments.
    operation: str
    arguments: Mapping[str, object]
    # The likely fastest comes first, as its time bounds the wait for the others.
    peers: Sequence[str] = (DELTA_RS,)
    outcome: Outcome = Outcome.COMMIT
    # A command of ours that runs on our copy before the clock starts.
    preparation: Sequence[str] = ()
    # For a peer that cannot start from `table`.
    peer_tables: Mapping[str, Path] = field(default_factory=dict)


def ours(verb: str, *words: object) -> list[str]:
    return ["alluvium", *verb.split(), TABLE, *map(str, words)]


def write(source: Path, partition_by: Sequence[str] = ()) -> Task:
    flags = ["--partition-by", ",".join(partition_by)] if partition_by else []
    command = ours("write", source, "--property", "delta.parquet.compression.codec=snappy", *flags)
    return Task(None, command, "write", {"source": str(source), "partition_by": partition_by})


def scan(table: Path, peers: Sequence[str] = (DELTA_RS,)) -> Task:
    return Task(table, ours("scan", "--format", "arrow"), "scan", {}, peers, Outcome.MANY_ROWS)


def select(operation: str, table: Path, column: str, value: int | str) -> Task:
    command = ours("scan", "--where", f"{column} = {value!r}", "--format", "arrow")
    arguments = {"column": column, "value": value}
    return Task(table, command, operation, arguments, (DUCKDB, DELTA_RS, POLARS), Outcome.FEW_ROWS)


def compact(table: Path) -> Task:
    # The default of delta-rs, whose cores each take one output file.
    size = 100 * 2**20
    return Task(table, ours("optimize", "--target-file-size", size), "compact", {"file_size": size})


def zorder(table: Path, columns: Sequence[str], file_size: int, *our_size: object) -> Task:
    command = ours("optimize", "--zorder-by", ",".join(columns), *(our_size or ("--target-file-size", file_size)))
    return Task(table, command, "zorder", {"columns": columns, "file_size": file_size})


def upsert(table: Path, source: Path, keys: Sequence[str]) -> Task:
    arguments = {"source": str(source), "condition": " AND ".join(f"t.{key} = s.{key}" for key in keys)}
    return Task(table, ours("merge", source, "--on", ",".join(keys)), "upsert", arguments, (DELTA_RS, POLARS))
