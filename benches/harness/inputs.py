"""The workloads' inputs, made on first use and kept by scale."""

import hashlib
import os
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable

from . import logs, tables
from .sql import connect, quoted


def key_of(row: int) -> str:
    """The key of a row of `Inputs.random_keys`."""
    return hashlib.md5(str(row).encode(), usedforsecurity=False).hexdigest()


@dataclass(frozen=True)
class Inputs:
    root: Path
    scale: float

    def times(self, factor: float) -> "Inputs":
        return replace(self, scale=self.scale * factor)

    def scaled(self, count: int, least: int = 2) -> int:
        return max(least, round(count * self.scale))

    def cached(self, name: str, make: Callable[[Path], object]) -> Path:
        """The input appears by a rename, so an interrupted run leaves none half made."""
        path = self.root / f"scale-{self.scale:g}" / name
        if not path.exists():
            print(f"making {name} at scale {self.scale:g}", file=sys.stderr)
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                make(Path(folder, name))
                os.rename(Path(folder, name), path)
        return path

    def parquet(self, name: str, query: str) -> Path:
        return self.cached(f"{name}.parquet", lambda path: connect().execute(f"COPY ({query}) TO {quoted(path)}"))

    def table(self, source: Path, files: int, partition_by: list[str] | None = None) -> Path:
        """The rows of a Parquet file, in that many files for each partition."""
        name = f"{source.stem}-in-{files}"
        return self.cached(name, lambda path: tables.write_parts(path, tables.slices(source, files), partition_by))

    def empty(self, name: str, schema: pa.Schema, partition_by: list[str] | None = None) -> Path:
        return self.cached(f"{name}-empty", lambda path: DeltaTable.create(path, schema, partition_by=partition_by))

    def lineitem(self) -> Path:
        def make(path: Path) -> None:
            generator = Path(sysconfig.get_path("scripts"), "tpchgen-cli")
            flags = [f"--scale-factor={self.scale:g}", "--tables=lineitem", "--field-ids=false", "--quiet"]
            subprocess.run([generator, "parquet", *flags, "--output-dir", path.parent], check=True)

        return self.cached("lineitem.parquet", make)

    def lineitem_table(self, deletion_vectors: bool = False) -> Path:
        """24 files, and more in proportion above scale 1."""
        plain = self.table(self.lineitem(), self.scaled(24, least=24))

        def make(path: Path) -> None:
            tables.copy(plain, path)
            DeltaTable(path).alter.set_table_properties({"delta.enableDeletionVectors": "true"})

        return self.cached(f"{plain.name}-vectors", make) if deletion_vectors else plain

    def lineitem_changes(self, rows: int) -> Path:
        """Half are rows from all over lineitem with other values, and half have keys beyond its last."""
        source = self.lineitem()
        query = f"""
            WITH keys AS (
                SELECT l_orderkey, l_linenumber FROM {quoted(source)}
                ORDER BY hash(l_orderkey * 8 + l_linenumber) LIMIT {rows // 2}
            ), changed AS (
                SELECT * REPLACE ((l_quantity + 1)::DECIMAL(15, 2) AS l_quantity, 'changed' AS l_comment)
                FROM {quoted(source)} SEMI JOIN keys USING (l_orderkey, l_linenumber)
            )
            FROM changed UNION ALL
            SELECT * REPLACE (l_orderkey + (SELECT max(l_orderkey) FROM {quoted(source)}) AS l_orderkey) FROM changed
        """
        return self.parquet(f"changes-{rows}", query)

    def random_keys(self, files: int, rows_each: int) -> Path:
        columns = "md5(i::VARCHAR) AS key, i AS id, (hash(i) % 100000)::DOUBLE / 100 AS amount"
        return self.table(self.parquet("keys", f"SELECT {columns} FROM range({files * rows_each}) t(i)"), files)

    def checkpointed_log(self, files: int) -> Path:
        return self.cached(f"log-of-{files}-files", lambda path: logs.write_checkpointed(path, files))

    def plain_log(self, commits: int, files_each: int) -> Path:
        return self.cached(f"log-of-{commits}-commits", lambda path: logs.write_plain(path, commits, files_each))

    def log_row(self) -> Path:
        """One more row for either log."""
        return self.cached(
            "log-row.parquet", lambda path: pq.write_table(pa.Table.from_pylist([logs.row(0)], logs.SCHEMA), path)
        )
