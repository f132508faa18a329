"""The rows of the appends workload, which must equal those of `rows` in handle.rs."""

import pyarrow as pa

ROWS = 100


def appended(nth: int) -> pa.Table:
    ids = range(nth * ROWS, (nth + 1) * ROWS)
    return pa.table({"id": ids, "value": [id_ * 0.5 for id_ in ids], "name": [f"name-{id_}" for id_ in ids]})


# This also lets pyarrow finish its lazy imports before the clock starts.
SCHEMA = appended(0).schema
