"""Files as pyarrow, pandas, Polars, DuckDB and Spark write them, and the fates that docs/types.md states."""

import gzip
import subprocess
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from uuid import UUID

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from peers import EVERYONE, assert_read, connect_duckdb, duckdb_with
from product import Exit, Table, arrow_stream

ROWS = pa.table(
    {
        "id": [1, 2, 3],
        "name": ['Zoë, "Z"', "a text that is longer than a view", None],
        "amount": [1.5, None, -0.25],
        "paid": [True, False, None],
    }
)
NOON = datetime(2024, 2, 29, 12, 0, 0, 123456)
TYPED_ROWS = (
    ROWS.append_column("day", pa.array([date(2024, 2, 29), None, date(1969, 12, 31)]))
    .append_column("at", pa.array([NOON.replace(tzinfo=UTC), None, None]))
    .append_column("price", pa.array([Decimal("1.50"), None, Decimal("-0.01")], pa.decimal128(9, 2)))
    .append_column("tags", pa.array([["a", None], [], None]))
    .append_column("point", pa.array([{"x": 1}, None, {"x": None}]))
)


def arrow_file(rows, path, **options):
    with pa.ipc.new_file(path, rows.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(rows, max_chunksize=2)


def old_arrow_stream(rows, path):
    options = pa.ipc.IpcWriteOptions(use_legacy_format=True, metadata_version=pa.ipc.MetadataVersion.V4)
    with pa.ipc.new_stream(path, rows.schema, options=options) as writer:
        writer.write_table(rows)


def duckdb_copy(rows, path, kind):
    connect_duckdb().register("given", rows).execute(f"COPY given TO '{path}' (FORMAT {kind})")


def frame(rows):
    return rows.to_pandas()


WRITERS = {
    "pyarrow.parquet": pq.write_table,
    "pyarrow-int96.parquet": lambda rows, path: pq.write_table(rows, path, use_deprecated_int96_timestamps=True),
    "pyarrow.arrow": arrow_file,
    "pyarrow-zstd.arrow": lambda rows, path: arrow_file(rows, path, compression="zstd"),
    "pyarrow.arrows": lambda rows, path: path.write_bytes(arrow_stream(rows)),
    "pyarrow-old.arrows": old_arrow_stream,
    "pyarrow.csv": pyarrow.csv.write_csv,
    "pandas.parquet": lambda rows, path: frame(rows).to_parquet(path, schema=rows.schema),
    "pandas.feather": lambda rows, path: rows.to_pandas(types_mapper=pd.ArrowDtype).to_feather(path),
    "pandas.csv": lambda rows, path: frame(rows).to_csv(path, index=False),
    "pandas.json": lambda rows, path: frame(rows).to_json(path, orient="records"),
    "polars.parquet": lambda rows, path: pl.DataFrame(rows).write_parquet(path),
    "polars.arrow": lambda rows, path: pl.DataFrame(rows).write_ipc(path),
    "polars-lz4.arrow": lambda rows, path: pl.DataFrame(rows).write_ipc(path, compression="lz4"),
    "polars-sink.arrow": lambda rows, path: pl.DataFrame(rows).lazy().sink_ipc(path),
    "polars.arrows": lambda rows, path: pl.DataFrame(rows).write_ipc_stream(path, compression="zstd"),
    "polars.csv": lambda rows, path: pl.DataFrame(rows).write_csv(path),
    "polars.json": lambda rows, path: pl.DataFrame(rows).write_json(path),
    "polars.ndjson": lambda rows, path: pl.DataFrame(rows).write_ndjson(path),
    "duckdb.parquet": lambda rows, path: duckdb_copy(rows, path, "parquet"),
    "duckdb.csv": lambda rows, path: duckdb_copy(rows, path, "csv"),
    "duckdb.json": lambda rows, path: duckdb_copy(rows, path, "json"),
}


def check_every_way_in(table, source, rows, folder=None, by=EVERYONE):
    """Writes `source`, merges it over what that wrote, and converts `folder`."""
    table.run("write", source)
    table.run("merge", source, on="id")
    assert_read(table, rows, by=by)
    if folder:
        converted = Table(str(folder))
        converted.run("convert")
        assert_read(converted, rows, by=by)


def new_file(tmp_path, name):
    (tmp_path / "input").mkdir()
    return tmp_path / "input" / name


@pytest.mark.parametrize("name", WRITERS)
def test_ordinary_file(table, tmp_path, name):
    path = new_file(tmp_path, name)
    rows = ROWS if name.endswith(("csv", "json")) else TYPED_ROWS
    WRITERS[name](rows, path)
    check_every_way_in(table, path, rows, path.parent if name.endswith(".parquet") else None)


@pytest.mark.parametrize("kind", ["parquet", "csv", "json"])
def test_sparks_file(table, tmp_path, spark, kind):
    rows = TYPED_ROWS if kind == "parquet" else ROWS
    folder = tmp_path / "input"
    # Spark's own escape in CSV is a backslash, which few other programs read.
    writer = spark.session.createDataFrame(rows).write.options(header=True, escape='"')
    writer.format(kind).save(str(folder))
    check_every_way_in(table, folder, rows, folder if kind == "parquet" else None)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_concatenated_arrow_through_a_pipe(table, tmp_path, pack):
    parts = [name for name in WRITERS if name.endswith((".arrow", ".arrows", ".feather"))]
    for name in parts:
        WRITERS[name](TYPED_ROWS, tmp_path / name)
    joined = b"".join((tmp_path / name).read_bytes() for name in parts)
    subprocess.run(table.command_line("write", "-"), input=pack(joined), check=True, capture_output=True)
    assert_read(table, pa.concat_tables([TYPED_ROWS] * len(parts)))


def by_duckdb(value):
    return lambda path: connect_duckdb().execute(f"COPY (SELECT 1 AS id, {value} AS a) TO '{path}'")


def by_pyarrow(values, kind=None, **options):
    return lambda path: pq.write_table(pa.table({"id": [1], "a": pa.array(values, kind)}), path, **options)


def by_pandas(values):
    def write(path):
        rows = pd.DataFrame({"id": [1], "a": values})
        (rows.to_parquet if path.suffix == ".parquet" else rows.to_feather)(path)

    return write


def by_polars(values, kind):
    def write(path):
        rows = pl.DataFrame({"id": [1], "a": pl.Series(values, dtype=kind)})
        (rows.write_parquet if path.suffix == ".parquet" else rows.write_ipc)(path)

    return write


def one_row(value):
    return pa.table({"id": [1], "a": [value]})


AN_ID = UUID("3a0d65cd-4056-49b8-937b-95f9e3ee9001")
# The writer, the value in the table, and what `convert` refuses it as.
KEPT = {
    "uuid.parquet": (by_duckdb(f"'{AN_ID}'::uuid"), AN_ID.bytes, None),
    "json.parquet": (by_duckdb("'[1]'::json"), "[1]", None),
    "enum.parquet": (by_duckdb("'b'::enum('a', 'b')"), "b", None),
    "bit.parquet": (by_duckdb("'101'::bit"), "101", None),
    "hugeint.parquet": (by_duckdb("5::hugeint"), 5.0, None),
    "unsigned.parquet": (by_pyarrow([2**64 - 1], pa.uint64()), Decimal(2**64 - 1), None),
    "half.parquet": (by_pyarrow([1.5], pa.float16()), 1.5, "half floats"),
    "nanos.parquet": (by_pyarrow([NOON], pa.timestamp("ns")), NOON, "nanosecond timestamps"),
    "range.parquet": (by_pandas(pd.interval_range(0, 1)), {"left": 0, "right": 1}, None),
    "category.feather": (by_pandas(pd.Categorical(["x"])), "x", None),
    "category.arrow": (by_polars(["x"], pl.Categorical), "x", None),
    "int128.parquet": (by_polars([-(2**100)], pl.Int128), Decimal(-(2**100)), "128-bit"),
    "int128.arrow": (by_polars([[2**100]], pl.List(pl.Int128)), [Decimal(2**100)], None),
}


@pytest.mark.parametrize("name", KEPT)
def test_kept_type(table, tmp_path, name):
    write, value, refusal = KEPT[name]
    path = new_file(tmp_path, name)
    write(path)
    converts = name.endswith(".parquet") and not refusal
    check_every_way_in(table, path, one_row(value), path.parent if converts else None)
    if refusal:
        assert refusal in Table(str(path.parent)).refusal(Exit.INVALID_INPUT, "convert")


# The writer, the type's name in a refusal, a declared type that holds it, and the value then.
REFUSED = {
    "interval.parquet": (by_duckdb("interval '14 months 2 days'"), "an interval", "string", "14 mons 2 days"),
    "timetz.parquet": (by_duckdb("'10:00:00+02'::timetz"), "a time of day", "string", "08:00:00"),
    "union.parquet": (by_duckdb("union_value(n := 1)"), "a union", "struct<n:int>", {"n": 1}),
    "int96.parquet": (
        by_pyarrow([1], pa.timestamp("ns"), use_deprecated_int96_timestamps=True),
        "nanoseconds",
        "string",
        "1970-01-01T00:00:00.000000001Z",
    ),
    "wide.parquet": (by_pyarrow([Decimal("1.5")], pa.decimal256(76, 38)), "38 digits", "decimal(20,4)", Decimal("1.5")),
    "duration.parquet": (by_pandas([timedelta(seconds=90)]), "a duration", "double", 90.0),
    "durations.parquet": (by_polars([[timedelta(seconds=90)]], None), "a duration", "array<string>", ["PT90S"]),
    "time.arrow": (by_polars([time(9, 30)], pl.Time), "a time of day", "string", "09:30:00"),
    "period.parquet": (by_pandas(pd.period_range("2024Q3", periods=1, freq="Q")), "period", "string", "2024Q3"),
    "period.feather": (by_pandas(pd.period_range("1969-12", periods=1, freq="M")), "period", "string", "1969-12"),
}


def check_refusal(table, source, folder, refusal, declared, value):
    assert refusal in table.refusal(Exit.INVALID_INPUT, "write", source)
    table.run("write", source, schema=f"a {declared}")
    table.run("merge", source, on="id", schema=f"a {declared}")
    assert_read(table, one_row(value))
    if folder:
        assert refusal in Table(str(folder)).refusal(Exit.INVALID_INPUT, "convert")


@pytest.mark.parametrize("name", REFUSED)
def test_refused_type(table, tmp_path, name):
    write, *fate = REFUSED[name]
    path = new_file(tmp_path, name)
    write(path)
    check_refusal(table, path, path.parent if name.endswith(".parquet") else None, *fate)


@pytest.mark.parametrize(
    ("interval", "fate"),
    [
        ("array(interval '90' second)", ("a duration", "array<string>", ["PT90S"])),
        ("interval '1-2' year to month", ("an interval", "string", "1 years 2 mons")),
    ],
)
def test_sparks_interval(table, tmp_path, spark, interval, fate):
    folder = tmp_path / "input"
    spark.session.sql(f"SELECT 1 AS id, {interval} AS a").write.parquet(str(folder))
    check_refusal(table, folder, folder, *fate)


@pytest.mark.parametrize("name", ["frame.parquet", "frame.feather"])
def test_named_range_index(table, tmp_path, name):
    rows = pd.DataFrame({"a": ["x", "y"]}, index=pd.RangeIndex(5, 9, 2, name="id"))
    (rows.to_parquet if name.endswith(".parquet") else rows.to_feather)(tmp_path / name)
    check_every_way_in(table, tmp_path / name, pa.table({"id": [5, 7], "a": ["x", "y"]}))


def test_spark_reads_the_variants_that_we_load(table, tmp_path, spark):
    by_duckdb("{'k': [1, 2]}::variant")(tmp_path / "duckdb.parquet")
    spark.session.sql("""SELECT 2 AS id, parse_json('{"k":"v"}') AS a""").write.parquet(str(tmp_path / "spark"))
    table.run("write", tmp_path / "duckdb.parquet", tmp_path / "spark")
    found = spark.query("SELECT to_json(a) AS a FROM {t} ORDER BY id", table)
    assert found["a"].to_pylist() == ['{"k":[1,2]}', '{"k":"v"}']


def test_spark_reads_what_convert_accepts(table, spark):
    table.path.mkdir()
    unsigned = pa.array([2**64 - 1], pa.uint64())
    pq.write_table(pa.table({"id": [1], "big": unsigned, "n": [5]}), table.path / "1.parquet")
    pq.write_table(pa.table({"id": [2], "n": pa.nulls(1)}), table.path / "2.parquet")
    table.run("convert")
    expected = pa.table({"id": [1, 2], "big": [Decimal(2**64 - 1), None], "n": [5, None]})
    assert_read(table, expected, by=[*EVERYONE, spark.read])


@pytest.mark.parametrize("kind", ["date", "timestamp", "timestamptz"])
def test_duckdb_reads_its_infinity_back(table, tmp_path, kind):
    by_duckdb(f"'infinity'::{kind}")(tmp_path / "a.parquet")
    table.run("write", tmp_path / "a.parquet")
    found = duckdb_with("delta").execute("SELECT a::text FROM delta_scan(?) WHERE a > '9999-01-01'", [table.location])
    assert found.fetchall() == [("infinity",)]
