"""The workloads in Polars, which reads Parquet itself, and leaves the log and all writing to delta-rs."""

import polars as pl
from deltalake import DeltaTable, WriterProperties

from .appended import appended


def write(table: str, source: str, partition_by: list[str]) -> None:
    options = {"partition_by": partition_by or None, "writer_properties": WriterProperties(compression="SNAPPY")}
    pl.scan_parquet(source).sink_delta(table, delta_write_options=options)


def scan(table: str) -> object:
    return pl.scan_delta(table).collect_batches(maintain_order=False)


def find(table: str, column: str, value: int | str) -> object:
    return pl.scan_delta(table).filter(pl.col(column) == value).collect()


prune = find


def appends(table: str, count: int) -> None:
    handle = DeltaTable(table)
    for nth in range(count):
        pl.DataFrame(appended(nth)).write_delta(handle, mode="append")


def upsert(table: str, source: str, condition: str) -> None:
    options = {"predicate": condition, "source_alias": "s", "target_alias": "t"}
    merge = pl.read_parquet(source).write_delta(table, mode="merge", delta_merge_options=options)
    merge.when_matched_update_all().when_not_matched_insert_all().execute()
