"""DuckDB with its Delta extension."""

from pathlib import Path

import duckdb
import duckdb_extension_delta


def quoted(text: str | Path) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def connect() -> duckdb.DuckDBPyConnection:
    """Loads the extension from its wheel, so that nothing is downloaded or installed."""
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    extension = next(Path(duckdb_extension_delta.__path__[0]).rglob("delta.duckdb_extension"))
    database.execute(f"LOAD {quoted(extension)}; SET enable_progress_bar = false")
    return database
