"""Copies of tables that Spark and others made, after we have written to them and maintained them."""

import json
import os
import shutil
from pathlib import Path

import pyarrow as pa
import pytest

from peers import EVERYONE, NOT_DELTA_RS, NOT_DUCKDB, assert_read
from product import Exit

CORPUS = Path(os.environ.get("ALLUVIUM_CORPUS", Path(__file__).resolve().parents[3] / "shared" / "corpus"))

# A checksum file that counts data files which no commit adds.
CONTRADICTED = {"crc-full": "00000000000000000000.crc"}
# Tables that one peer cannot read even before we touch them.
READERS = {
    # DuckDB gives nulls for mapped partition columns.
    "data-reader-timestamp_ntz-id-mode": NOT_DUCKDB,
    "data-reader-timestamp_ntz-name-mode": NOT_DUCKDB,
    # It fails on legacy lists, and has its own form for variants.
    "parquet-all-types-legacy-format": NOT_DUCKDB,
    "spark-variant-checkpoint": NOT_DUCKDB,
    "unshredded-variant": NOT_DUCKDB,
    # delta-rs refuses type widening.
    "type-widening": NOT_DELTA_RS,
    "type-widening-nested": NOT_DELTA_RS,
}


def latest_cases():
    if not (CORPUS / "cases.json").exists():
        reason = f"THE CORPUS TESTS DID NOT RUN: {CORPUS} has no cases.json; ALLUVIUM_CORPUS names another folder"
        return [pytest.param(None, marks=pytest.mark.skip(reason=reason))]
    cases = [case for case in json.loads((CORPUS / "cases.json").read_text()) if case["check"] == "rows"]
    latest = {case["table"]: case for case in sorted(cases, key=lambda case: case["version"])}
    return [pytest.param(case, id=name) for name, case in sorted(latest.items())]


@pytest.mark.parametrize("case", latest_cases())
def test_append_optimize_checkpoint_vacuum(table, case):
    shutil.copytree(CORPUS / case["table"] / "table", table.path, copy_function=shutil.copyfile)
    expected = pa.ipc.open_file(CORPUS / case["expected"]).read_all()
    if table.version() != case["version"]:
        # The later versions came without their data files.
        table.run("restore", version=case["version"])
    extra = expected.slice(0, 20)

    if checksum := CONTRADICTED.get(case["table"]):
        before = set(table.path.rglob("*"))
        assert "checksum" in table.refusal(Exit.CORRUPT, "checkpoint")
        assert set(table.path.rglob("*")) == before
        (table.path / "_delta_log" / checksum).unlink()

    assert table.write(extra)["rows"] == extra.num_rows
    expected = pa.concat_tables([expected, extra])
    table.run("optimize")
    table.checkpoint_alone()
    table.vacuum_all()
    assert_read(table, expected, by=READERS.get(case["table"], EVERYONE))
