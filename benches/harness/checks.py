"""Fingerprints of results, taken by DuckDB and independent of the order of rows."""

from pathlib import Path

import pyarrow as pa

from . import tables
from .process import Failure
from .sql import connect, quoted
from .tasks import Outcome


def fingerprint(outcome: Outcome, before: Path | None, table: Path, rows: Path) -> str:
    """`before` is the table as the task found it, and `rows` is the Arrow stream that the task printed."""
    with connect() as database:
        if outcome is Outcome.COMMIT:
            # Otherwise an OPTIMIZE that did nothing would pass.
            if len(tables.commits(table)) <= (len(tables.commits(before)) if before else 0):
                raise Failure("committed nothing")
            source = f"delta_scan({quoted(table)})"
        elif outcome is Outcome.CHECKPOINT:
            parts = table / tables.LOG / f"{tables.commits(table)[-1].stem}.checkpoint*.parquet"
            stats = "json_extract_string(add.stats, ['numRecords', 'minValues.id', 'maxValues.name'])"
            source = f"(SELECT add.path, add.size, {stats} FROM {quoted(parts)} WHERE add.path IS NOT NULL)"
        else:
            source = "printed"
            database.register(source, pa.ipc.open_stream(pa.memory_map(str(rows))))
        [(count, total)] = database.execute(f"SELECT count(*), sum(hash(*COLUMNS(*))) FROM {source}").fetchall()
    if count == 0:
        raise Failure("gave no rows")
    return f"{count} rows with hash {total:x}"
