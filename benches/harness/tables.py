"""Makes, copies and lists Delta tables."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import write_deltalake

LOG = "_delta_log"


def commit_path(table: Path, version: int) -> Path:
    return table / LOG / f"{version:020}.json"


def commits(table: Path) -> list[Path]:
    return sorted((table / LOG).glob("[0-9]" * 20 + ".json"))


def actions(commit: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in commit.read_text().splitlines() if line]


def live_files(table: Path) -> list[dict[str, Any]]:
    """The `add` actions of a table that has all of its commits, and no deletion vectors."""
    live = {}
    for commit in commits(table):
        for action in actions(commit):
            if "add" in action:
                live[action["add"]["path"]] = action["add"]
            elif "remove" in action:
                del live[action["remove"]["path"]]
    return list(live.values())


def live_bytes(table: Path) -> int:
    return sum(file["size"] for file in live_files(table))


def slices(source: Path, count: int) -> Iterator[pa.Table]:
    """Cuts a Parquet file into `count` even runs of rows, without holding all of it."""
    file = pq.ParquetFile(source)
    rows, batches, held = file.metadata.num_rows, file.iter_batches(), file.schema_arrow.empty_table()
    for nth in range(count):
        wanted = rows * (nth + 1) // count - rows * nth // count
        while held.num_rows < wanted:
            held = pa.concat_tables([held, pa.Table.from_batches([next(batches)])])
        # This copies: delta-rs aborts on a nested struct that is a slice.
        yield pa.Table.from_batches([pa.concat_batches(held.slice(0, wanted).to_batches())])
        held = held.slice(wanted)


def write_parts(table: Path, parts: Iterable[pa.Table], partition_by: list[str] | None = None) -> None:
    """Has delta-rs write each part to files of its own, all in version 0.

    Each part goes to a new table and is moved over, because thousands of appends would take minutes.
    """
    spare, first = table.with_name(table.name + "-part"), commit_path(table, 0)
    for part in parts:
        if not table.exists():
            write_deltalake(table, part, partition_by=partition_by)
            first.write_text(first.read_text().rstrip())
            continue
        write_deltalake(spare, part, partition_by=partition_by)
        files = live_files(spare)
        for file in files:
            os.renames(spare / file["path"], table / file["path"])
        with first.open("a") as log:
            log.writelines("\n" + json.dumps({"add": file}, separators=(",", ":")) for file in files)
        shutil.rmtree(spare)


def copy(table: Path, target: Path) -> None:
    """Links every file but the checkpoint hint, which is the only one that a writer may change."""

    def link(source: str, to: str) -> None:
        (shutil.copyfile if source.endswith("_last_checkpoint") else os.link)(source, to)

    shutil.copytree(table, target, copy_function=link)
