"""One module for each peer, with one function for each operation that it can do.

A function takes the table's folder and a task's arguments. One that reads returns a stream of Arrow batches.
"""

DELTA_RS = "delta-rs"
DUCKDB = "DuckDB"
POLARS = "Polars"

MODULES = {DELTA_RS: "delta_rs", DUCKDB: "duck_db", POLARS: "polars_frames"}
