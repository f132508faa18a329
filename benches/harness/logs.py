"""Logs that name more files than are worth writing.

File n holds the ids from 100 n on. Only the file that a workload looks for exists, so a reader that does not prune fails.
"""

import hashlib
import json
import time
import uuid
from datetime import date, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable

from .tables import commit_path

ROWS_PER_FILE = 100
SCHEMA = pa.schema({"id": pa.int64(), "day": pa.date32(), "amount": pa.float64(), "name": pa.string()})
LATE_COMMITS = 9


def wanted_id(files: int) -> int:
    return files // 2 * ROWS_PER_FILE + 7


def row(id_: int) -> dict[str, object]:
    """Every column grows with the id, so a file's first and last rows are its bounds."""
    return {"id": id_, "day": date(2020, 1, 1) + timedelta(id_ // 100_000), "amount": id_ / 4, "name": f"n-{id_:012}"}


def add(table: Path, nth: int, files: int) -> str:
    ids = range(nth * ROWS_PER_FILE, (nth + 1) * ROWS_PER_FILE)
    name = uuid.UUID(bytes=hashlib.blake2b(nth.to_bytes(8), digest_size=16).digest())
    path, size = f"part-00000-{name}-c000.snappy.parquet", 3000 + name.int % 1000
    if wanted_id(files) in ids:
        pq.write_table(pa.Table.from_pylist([row(id_) for id_ in ids], SCHEMA), table / path)
        size = (table / path).stat().st_size
    stats = {
        "numRecords": len(ids),
        "minValues": row(ids[0]),
        "maxValues": row(ids[-1]),
        "nullCount": dict.fromkeys(SCHEMA.names, 0),
    }
    file = {
        "path": path,
        "partitionValues": {},
        "size": size,
        "modificationTime": 1_700_000_000_000 + nth,
        "dataChange": True,
        "stats": json.dumps(stats, separators=(",", ":"), default=str),
    }
    return json.dumps({"add": file}, separators=(",", ":")) + "\n"


def commit(table: Path, version: int, added: range, files: int) -> None:
    info = {"timestamp": time.time_ns() // 10**6, "operation": "WRITE", "operationParameters": {"mode": "Append"}}
    with commit_path(table, version).open("w") as log:
        log.write(json.dumps({"commitInfo": info}) + "\n")
        log.writelines(add(table, nth, files) for nth in added)


def create(table: Path) -> None:
    # With this interval, one more append does not also write a checkpoint.
    DeltaTable.create(table, SCHEMA, configuration={"delta.checkpointInterval": "1000000"})


def write_plain(table: Path, commits: int, files_each: int) -> None:
    create(table)
    for nth in range(commits):
        commit(table, nth + 1, range(nth * files_each, (nth + 1) * files_each), commits * files_each)


def write_checkpointed(table: Path, files: int) -> None:
    """A checkpoint by delta-rs, and nine commits of ten files after it."""
    create(table)
    early = files - LATE_COMMITS * 10
    commit(table, 1, range(early), files)
    DeltaTable(table).create_checkpoint()
    for nth in range(LATE_COMMITS):
        commit(table, nth + 2, range(early + nth * 10, early + (nth + 1) * 10), files)
