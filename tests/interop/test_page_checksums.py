"""pyarrow checks the page checksums that we write, and we check those that it writes."""

import io
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from compare import assert_same_rows
from peers import assert_read, connect_duckdb
from product import CHANGE_FEED, Exit, Table

COUNT = 45_000
ROWS = pa.table(
    {
        "id": range(COUNT),
        "repeats": [row % 8 for row in range(COUNT)],
        "tags": [[f"t{row % 5}"] if row % 3 else None for row in range(COUNT)],
    }
)


def flipped(file: bytes, position: int) -> bytes:
    return file[:position] + bytes([file[position] ^ 1]) + file[position + 1 :]


def page_ends(file: bytes) -> list[int]:
    """The last byte of each chunk's last page, and of each dictionary that has a value."""
    footer = pq.read_metadata(io.BytesIO(file))
    ends = []
    for group in map(footer.row_group, range(footer.num_row_groups)):
        for chunk in map(group.column, range(group.num_columns)):
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            ends.append(start + chunk.total_compressed_size - 1)
            if chunk.has_dictionary_page and chunk.is_stats_set and chunk.statistics.has_min_max:
                ends.append(chunk.data_page_offset - 1)
    return ends


def read_checked(file: bytes) -> pa.Table:
    return pq.ParquetFile(io.BytesIO(file), page_checksum_verification=True).read(use_threads=False)


def assert_checksummed(path: Path) -> None:
    file = path.read_bytes()
    assert read_checked(file).num_rows > 0
    for end in page_ends(file):
        with pytest.raises(OSError, match="CRC checksum verification failed"):
            read_checked(flipped(file, end))


@pytest.mark.parametrize(
    "setting", ["compression.codec=uncompressed", "compression.codec=gzip", "format.version=2.12.0"]
)
def test_every_file_of_a_table_has_checksums(table: Table, setting: str) -> None:
    table.write(ROWS, property=[CHANGE_FEED, f"delta.parquet.{setting}"])
    table.run("delete", where=f"id = {COUNT - 1}")
    table.checkpoint_alone()
    for pattern in ["part-*.parquet", "_change_data/*.parquet", "_delta_log/*.parquet"]:
        paths = list(table.path.glob(pattern))
        assert paths, pattern
        for path in paths:
            assert_checksummed(path)
    assert_read(table, ROWS.slice(30_000, 3), where="id BETWEEN 30000 AND 30002")


def test_a_file_of_results_has_checksums(table: Table, tmp_path: Path) -> None:
    table.write(ROWS)
    path = tmp_path / "out.parquet"
    table.output("scan", output=path)
    assert_checksummed(path)
    assert_same_rows(read_checked(path.read_bytes()), ROWS, "pyarrow")
    assert_same_rows(connect_duckdb().read_parquet(str(path)).to_arrow_table(), ROWS, "DuckDB")


@pytest.mark.parametrize("page_version", ["1.0", "2.0"])
def test_a_damaged_page_of_another_writer_is_refused(table: Table, page_version: str) -> None:
    table.path.mkdir()
    path = table.path / "theirs.parquet"
    rows = ROWS.slice(0, 5000)
    pq.write_table(rows, path, compression="none", data_page_version=page_version, write_page_checksum=True)
    table.run("convert")
    assert_same_rows(table.scan(), rows, "the sound file")
    target = Table(f"{table.location}-copy")
    target.run("write", path)

    sound = path.read_bytes()
    for end in page_ends(sound):
        path.write_bytes(flipped(sound, end))
        for said in [
            table.refusal(Exit.CORRUPT, "scan"),
            target.refusal(Exit.INVALID_INPUT, "write", path),
        ]:
            assert path.name in said
            assert "checksum" in said
    assert path.name in target.refusal(Exit.INVALID_INPUT, "merge", path, on="id")
    assert target.version() == 0
    verified = table.attempt("verify", data=True)
    assert verified.returncode == Exit.CORRUPT
    assert path.name.encode() in verified.stdout + verified.stderr
