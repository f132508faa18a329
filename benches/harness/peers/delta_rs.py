"""The workloads in delta-rs, with its default settings."""

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from deltalake import DeltaTable, WriterProperties, write_deltalake

from .appended import appended


def write(table: str, source: str, partition_by: list[str]) -> None:
    file = pq.ParquetFile(source)
    batches = pa.RecordBatchReader.from_batches(file.schema_arrow, file.iter_batches())
    snappy = WriterProperties(compression="SNAPPY")
    write_deltalake(table, batches, partition_by=partition_by or None, writer_properties=snappy)


def scan(table: str) -> object:
    return DeltaTable(table).scan()


def find(table: str, column: str, value: int | str) -> object:
    return DeltaTable(table).scan(predicate=f"{column} = {value!r}")


def prune(table: str, column: str, value: int) -> object:
    files = DeltaTable(table).file_uris(file_pruning_predicate=f"{column} = {value}")
    return ds.dataset(files).to_table(filter=ds.field(column) == value)


def checkpoint(table: str) -> None:
    DeltaTable(table).create_checkpoint()


def appends(table: str, count: int) -> None:
    handle = DeltaTable(table)
    for nth in range(count):
        write_deltalake(handle, appended(nth), mode="append")


def compact(table: str, file_size: int) -> None:
    DeltaTable(table).optimize.compact(target_size=file_size)


def zorder(table: str, columns: list[str], file_size: int) -> None:
    DeltaTable(table).optimize.z_order(columns, target_size=file_size)


def delete(table: str, predicate: str) -> None:
    DeltaTable(table).delete(predicate)


def update(table: str, column: str, expression: str, predicate: str) -> None:
    DeltaTable(table).update({column: expression}, predicate=predicate)


def upsert(table: str, source: str, condition: str) -> None:
    merge = DeltaTable(table).merge(pq.read_table(source), condition, source_alias="s", target_alias="t")
    merge.when_matched_update_all().when_not_matched_insert_all().execute()
