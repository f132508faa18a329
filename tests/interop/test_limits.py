"""Each limit of the manual holds at its value, and just past it is refused in its own name.

The binary runs under caps on memory and time, which only a runaway should reach.
"""

import json
import os
import re
import resource
import subprocess
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import flight

from product import PATIENCE_SECONDS, Exit
from stores import HOST, free_port, serving

ROOT = Path(__file__).parents[2]
GIB = 1 << 30
CAP_SECONDS = 120

Test = TypeVar("Test", bound=Callable[..., None])

# The rows that the binary cannot reach here, with the Rust test of each.
IN_RUST = {
    "One file in an object store": ("src/storage/upload.rs", "a_failure_past_the_last_part_names_the_size_limit"),
    "Nesting of a member of `commitInfo`": ("tests/suite/limits.rs", "a_member_of_commit_info_nests_32_deep"),
}
tried: set[str] = set()


def limit(row: str) -> Callable[[Test], Test]:
    """Marks the test of a row of the manual's table."""
    tried.add(row)
    return lambda test: test


def test_every_row_of_the_manual_has_a_case() -> None:
    section = (ROOT / "docs/guarantees.md").read_text().split("\n## Limits\n")[1].split("\n## ")[0]
    _heading, _rule, *rows = re.findall(r"^\| (.+?) \|", section, re.MULTILINE)
    assert set(rows) == tried | set(IN_RUST)
    for file, test in IN_RUST.values():
        assert f"fn {test}(" in (ROOT / file).read_text()


@dataclass(frozen=True)
class Capped:
    """Runs the binary in a folder, where the table is `t`."""

    folder: Path
    address_space: int = 4 * GIB
    seconds: int = CAP_SECONDS

    def attempt(self, *words: str, sql: str = "") -> subprocess.CompletedProcess[str]:
        # Each thread's stack counts against the cap.
        threads = [] if "--threads" in words else ["--threads", "2"]
        return subprocess.run(
            [os.environ["ALLUVIUM"], *words, *threads],
            cwd=self.folder,
            env=os.environ | {"TOKIO_WORKER_THREADS": "2", "MALLOC_ARENA_MAX": "2"},
            input=sql,
            capture_output=True,
            text=True,
            timeout=self.seconds,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (self.address_space, self.address_space)),
        )

    def run(self, *words: str, sql: str = "") -> str:
        done = self.attempt(*words, sql=sql)
        assert done.returncode == 0, done.stderr[-1000:]
        return done.stdout.strip()

    def refuses(self, cause: str, *words: str, sql: str = "", code: Exit = Exit.INVALID_INPUT) -> None:
        before = self.commits()
        done = self.attempt(*words, sql=sql)
        assert (done.returncode, cause in done.stderr) == (code, True), done.stderr[-1000:]
        assert self.commits() == before

    def commits(self) -> list[Path]:
        return sorted(self.folder.glob("*/_delta_log/*.json"))

    def sql(self, sql: str) -> str:
        return self.run("sql", "--table", "t=t", "--format", "csv", sql=sql)

    def refuses_sql(self, cause: str, sql: str, code: Exit = Exit.INVALID_INPUT) -> None:
        self.refuses(cause, "sql", "--table", "t=t", sql=sql, code=code)

    def count(self, predicate: str) -> int:
        return int(self.run("count", "t", "--where", predicate))

    def answer(self, query: str) -> str:
        """The last line of a query's result."""
        return self.sql(query).splitlines()[-1]

    def rows(self, table: str = "t") -> list[Any]:
        return [json.loads(line) for line in self.run("scan", table, "--format", "json").splitlines()]

    def file(self, name: str, text: str) -> str:
        (self.folder / name).write_text(text)
        return name

    def typed_file(self, form: str, values: pa.Array) -> str:
        """A Parquet or Arrow file of one column."""
        rows = pa.table({"a": values})
        path = self.folder / f"input.{form}"
        if form == "parquet":
            pq.write_table(rows, path, store_schema=False)
        else:
            with pa.ipc.new_file(path, rows.schema) as writer:
                writer.write_table(rows)
        return path.name

    def forge(self, version: int, kind: str, **changes: object) -> None:
        """Changes an action of a commit, as another engine would have written it."""
        path = self.folder / f"t/_delta_log/{version:020}.json"
        actions = [json.loads(line) for line in path.read_text().splitlines()]
        for action in actions:
            action.get(kind, {}).update(changes)
        path.write_text("".join(json.dumps(action) + "\n" for action in actions if "commitInfo" not in action))
        for checksum in path.parent.glob("*.crc"):
            checksum.unlink()


@pytest.fixture
def capped(tmp_path: Path) -> Capped:
    return Capped(tmp_path)


@pytest.fixture
def one_row(capped: Capped) -> Capped:
    capped.sql("CREATE TABLE t (i int, b boolean, s string); INSERT INTO t VALUES (1, true, 'x')")
    return capped


def nest(before: str, core: str, after: str, levels: int) -> str:
    return before * levels + core + after * levels


def nested_object(levels: int) -> Any:
    return json.loads(nest('{"a":', "1", "}", levels))


def structs(levels: int) -> pa.Array:
    values = pa.array([1])
    for _ in range(levels):
        values = pa.StructArray.from_arrays([values], ["a"])
    return values


def listed(form: str, count: int) -> str:
    return ",".join(form.format(number) for number in range(count))


TYPES_TOO_DEEP = "types may nest at most 32 deep"
TOO_DEEP = "may nest at most 256 deep"
TOO_MANY_TERMS = "at most 4000000 terms"


@limit("Nesting of types")
@pytest.mark.parametrize("opening", ["array<", "struct<a:", "map<int,"])
def test_types_in_sql(capped: Capped, opening: str) -> None:
    for levels in [33, 5000]:
        capped.refuses_sql(TYPES_TOO_DEEP, f"CREATE TABLE t (a {nest(opening, 'int', '>', levels)})")
    capped.sql(f"CREATE TABLE t (s struct<i:int>, a {nest(opening, 'int', '>', 32)})")
    capped.refuses_sql(TYPES_TOO_DEEP, f"ALTER TABLE t ADD COLUMN s.deep {nest(opening, 'int', '>', 32)}")
    capped.refuses_sql(TYPES_TOO_DEEP, f"DELETE FROM t WHERE CAST(NULL AS {nest(opening, 'int', '>', 33)}) IS NULL")


@pytest.mark.parametrize(("form", "deepest"), [("parquet", 200), ("arrow", 60)])
def test_types_in_typed_files(capped: Capped, form: str, deepest: int) -> None:
    for levels in [33, deepest]:
        capped.refuses(TYPES_TOO_DEEP, "write", "t", capped.typed_file(form, structs(levels)))
    capped.run("write", "t", capped.typed_file(form, structs(32)))
    assert capped.rows() == [nested_object(33)]


def test_types_in_a_folder_to_convert(capped: Capped) -> None:
    (capped.folder / "t").mkdir()
    pq.write_table(pa.table({"a": structs(33)}), capped.folder / "t/deep.parquet")
    capped.refuses(TYPES_TOO_DEEP, "convert", "t")


def test_types_in_json(capped: Capped) -> None:
    for levels in [33, 40, 5000]:
        capped.refuses("32 levels", "write", "t", capped.file("deep.json", nest('{"a":', "1", "}", levels + 1)))
    capped.run("write", "t", capped.file("deep.json", json.dumps(nested_object(33))))
    assert capped.rows() == [nested_object(33)]


@limit("Nesting of another engine's schema")
def test_types_in_the_log(capped: Capped) -> None:
    def define(levels: int) -> None:
        opening = '{"type":"struct","fields":[{"name":"a","nullable":true,"metadata":{},"type":'
        capped.forge(0, "metaData", schemaString=nest(opening, '"long"', "}]}", levels + 1))

    capped.run("write", "t", capped.typed_file("parquet", structs(1)))
    [path] = capped.folder.glob("t/*.parquet")
    for levels in [33, 41]:
        define(levels)
        pq.write_table(pa.table({"a": structs(levels)}), path)
        capped.forge(0, "add", size=path.stat().st_size, stats=None, tags=None)
        assert capped.rows() == [nested_object(levels + 1)]
        capped.refuses_sql(TYPES_TOO_DEEP, "UPDATE t SET a = a")
    for levels in [42, 5000]:
        define(levels)
        capped.refuses("at most 41 deep", "scan", "t", code=Exit.UNSUPPORTED)


NESTINGS = [("NOT ", "b", ""), ("(", "b", ")"), ("CAST(", "b", " AS boolean)"), ("CASE WHEN b THEN ", "b", " END")]


@limit("Nesting of an expression or query")
@pytest.mark.parametrize("nesting", NESTINGS, ids=lambda nesting: nesting[0])
def test_nesting_of_an_expression(one_row: Capped, nesting: tuple[str, str, str]) -> None:
    assert one_row.count(nest(*nesting, 256)) == 1
    one_row.refuses(TOO_DEEP, "count", "t", "--where", nest(*nesting, 257))
    one_row.refuses_sql(TOO_DEEP, f"DELETE FROM t WHERE {nest(*nesting, 5000)}")


@pytest.mark.usefixtures("queries")
@pytest.mark.parametrize("nesting", NESTINGS, ids=lambda nesting: nesting[0])
def test_nesting_in_a_query(one_row: Capped, nesting: tuple[str, str, str]) -> None:
    assert one_row.answer(f"SELECT {nest(*nesting, 256)} AS v FROM t") == "true"
    for levels in [257, 5000]:
        one_row.refuses_sql(TOO_DEEP, f"SELECT {nest(*nesting, levels)} FROM t")


@limit("Terms in an expression")
def test_terms(one_row: Capped) -> None:
    one_row.refuses_sql(TOO_MANY_TERMS, f"DELETE FROM t WHERE i IN ({listed('{}', 4_000_002)})")
    one_row.refuses_sql(TOO_MANY_TERMS, "SELECT * FROM t WHERE " + "i=1 OR " * 1_333_333 + "i=1")
    one_row.refuses(TOO_MANY_TERMS, "count", "t", "--where", nest("nullif(", "b", ", false)", 30))


@pytest.mark.full
def test_terms_at_the_limit(one_row: Capped) -> None:
    roomy = Capped(one_row.folder, 16 * GIB, PATIENCE_SECONDS)
    # The column and the IN are terms too.
    roomy.sql(f"DELETE FROM t WHERE i IN ({listed('{}', 3_999_998)})")
    assert one_row.rows() == []


@limit("Text made by `repeat`, `lpad` or `rpad`")
def test_generated_text(one_row: Capped) -> None:
    assert one_row.count(f"octet_length(repeat(s, {2**28})) = {2**28}") == 1
    for function in ["repeat", "lpad", "rpad"]:
        one_row.refuses("(2^28) characters", "count", "t", "--where", f"{function}(s, {2**28 + 1}) = ''")


@limit("Elements made by `sequence` or `array_repeat`")
def test_generated_elements(one_row: Capped) -> None:
    for array in ["sequence(i, 20000001)", "array_repeat(i, 20000001)"]:
        one_row.refuses("at most 20000000 elements", "count", "t", "--where", f"size({array}) = 0")


@pytest.mark.full
def test_generated_elements_at_the_limit(one_row: Capped) -> None:
    assert one_row.count("size(array_repeat(i, 20000000)) = 20000000") == 1


@limit("Nesting of JSON in an expression")
def test_json_in_expressions(one_row: Capped) -> None:
    def text(levels: int) -> str:
        return f"concat(repeat('[', {levels}), string(i), repeat(']', {levels}))"

    assert one_row.count(f"to_json(parse_json({text(128)})) = {text(128)}") == 1
    one_row.refuses("at most 128 deep", "count", "t", "--where", f"parse_json({text(129)}) IS NULL")
    assert one_row.count(f"json_array_length({text(1000)}) = 1 AND json_array_length({text(1001)}) IS NULL") == 1


@limit("Nesting of a regular expression")
def test_regular_expressions(one_row: Capped) -> None:
    assert one_row.count(f"s RLIKE '[{nest('[', 'x', ']', 64)}]'") == 1
    one_row.refuses("at most 64 deep", "count", "t", "--where", f"s RLIKE '[{nest('[', 'x', ']', 65)}]'")
    assert one_row.count(f"s RLIKE '{nest('(', 'x', ')', 249)}'") == 1
    one_row.refuses(
        "nested parentheses/brackets (250)", "count", "t", "--where", f"s RLIKE '{nest('(', 'x', ')', 250)}'"
    )


@limit("Digits that `format_number` puts after the point")
def test_formatted_digits(one_row: Capped) -> None:
    assert one_row.count("format_number(i, 340) = '1.' || repeat('0', 340)") == 1
    one_row.refuses("at most 340 digits", "count", "t", "--where", "format_number(i, 341) = ''")


@limit("Nesting of a Parquet footer")
def test_parquet_footers(capped: Capped) -> None:
    deep = capped.typed_file("parquet", structs(201))
    capped.refuses("at most 200 deep", "write", "t", deep)

    path = capped.folder / capped.typed_file("parquet", structs(0))
    sound = path.read_bytes()

    def add_unknown_field(levels: int) -> None:
        field = b"\x0c\xc8\x01" + b"\x1c" * (levels - 1) + b"\0" * levels
        length = int.from_bytes(sound[-8:-4], "little") + len(field)
        path.write_bytes(sound[:-9] + field + b"\0" + length.to_bytes(4, "little") + b"PAR1")

    add_unknown_field(33)
    capped.refuses("footer may nest at most 32 deep", "write", "t", path.name)
    add_unknown_field(32)
    capped.run("write", "t", path.name)
    assert capped.rows() == [{"a": 1}]


@limit("Rows or bytes that the log states for a file")
def test_counts_in_the_log(one_row: Capped) -> None:
    for stated, counted in [(2**42 - 1, 2**42 - 1), (2**42, 1)]:
        one_row.forge(1, "add", stats=json.dumps({"numRecords": stated}))
        assert int(one_row.run("count", "t")) == counted


@limit("Decimal precision")
def test_decimals(capped: Capped) -> None:
    capped.refuses_sql("precision of 1 to 38", "CREATE TABLE t (a decimal(39, 0))")
    wide = capped.typed_file("parquet", pa.array([Decimal("9" * 39)], pa.decimal256(39, 0)))
    done = capped.attempt("write", "t", wide)
    assert done.returncode in (Exit.INVALID_INPUT, Exit.UNSUPPORTED)
    assert "38" in done.stderr
    capped.sql(f"CREATE TABLE t (a decimal(38, 0)); INSERT INTO t VALUES ({'9' * 38})")
    assert capped.run("scan", "t", "--format", "csv").split() == ["a", "9" * 38]


@limit("Timestamp precision")
def test_timestamps(capped: Capped) -> None:
    def nanoseconds(count: int) -> str:
        return capped.typed_file("parquet", pa.array([count], pa.timestamp("ns", "UTC")))

    capped.run("write", "t", nanoseconds(1000))
    assert capped.count("unix_micros(a) = 1") == 1
    capped.refuses("microsecond", "write", "t", nanoseconds(1001))


def one_record(form: str, size: int) -> str:
    """A file's text, whose one record has `size` bytes."""
    return "a\n" + "x" * size + "\n" if form == "csv" else '{"a":"' + "x" * (size - 8) + '"}\n'


@limit("One CSV or JSON record")
@pytest.mark.parametrize("form", ["csv", "json"])
def test_records(capped: Capped, form: str) -> None:
    capped.refuses("256 MiB", "write", "t", capped.file(f"long.{form}", one_record(form, (256 << 20) + 1)))


@pytest.mark.full
@pytest.mark.parametrize("form", ["csv", "json"])
def test_records_at_the_limit(tmp_path: Path, form: str) -> None:
    roomy = Capped(tmp_path, 16 * GIB, PATIENCE_SECONDS)
    roomy.run("write", "t", roomy.file(f"long.{form}", one_record(form, 256 << 20)))
    assert roomy.count(f"octet_length(a) >= {(256 << 20) - 8}") == 1


def wide_record(form: str, fields: int) -> str:
    if form == "csv":
        return f"{listed('c{}', fields)}\n{listed('{}', fields)}\n"
    return "{" + listed('"c{0}":{0}', fields) + "}\n"


@limit("Inferred fields of one object")
@pytest.mark.parametrize("form", ["csv", "json"])
def test_fields(capped: Capped, form: str) -> None:
    capped.refuses("10,000", "write", "t", capped.file(f"wide.{form}", wide_record(form, 10_001)))


@pytest.mark.full
@pytest.mark.parametrize("form", ["csv", "json"])
def test_fields_at_the_limit(tmp_path: Path, form: str) -> None:
    patient = Capped(tmp_path, seconds=PATIENCE_SECONDS)
    patient.run("write", "t", patient.file(f"wide.{form}", wide_record(form, 10_000)))
    assert patient.count("c9999 = 9999") == 1


@limit("Archives in archives")
def test_archives(capped: Capped) -> None:
    inner = capped.folder / "0.csv"
    inner.write_text("id\n1\n")
    for depth in range(1, 5):
        with zipfile.ZipFile(capped.folder / f"{depth}.zip", "w") as archive:
            archive.write(inner, inner.name)
        inner = capped.folder / f"{depth}.zip"
    capped.refuses("more than 3 deep", "write", "t", "4.zip")
    capped.run("write", "t", "3.zip")


@limit("Clustering columns")
def test_clustering_columns(capped: Capped) -> None:
    create = f"CREATE TABLE t ({listed('c{} int', 5)}) CLUSTER BY"
    capped.refuses_sql("at most 4 columns", f"{create} ({listed('c{}', 5)})")
    capped.sql(f"{create} ({listed('c{}', 4)})")
    capped.refuses_sql("at most 4 columns", f"ALTER TABLE t CLUSTER BY ({listed('c{}', 5)})")


@limit("Nesting of subqueries and views")
@pytest.mark.usefixtures("queries")
def test_subqueries(capped: Capped) -> None:
    def query(levels: int) -> str:
        return nest("SELECT * FROM (", "SELECT 7 AS a", ")", levels - 1)

    assert capped.answer(query(100)) == "7"
    capped.refuses_sql("at most 100 deep", query(101))
    capped.refuses_sql(TOO_DEEP, query(5000))


@limit("Tables and SELECTs in a query")
@pytest.mark.usefixtures("queries")
def test_size_of_a_query(capped: Capped) -> None:
    doubled = (f"w{level + 1} AS (SELECT * FROM w{level} UNION ALL SELECT * FROM w{level})" for level in range(20))
    capped.refuses_sql("at most 20000 tables", f"WITH w0 AS (SELECT 1), {', '.join(doubled)} SELECT * FROM w20")


def grouped(clause: str, keys: int) -> str:
    return f"SELECT count(*) FROM (SELECT 1 FROM (SELECT {listed('{0} AS c{0}', keys)}) GROUP BY {clause})"


@limit("Grouping sets")
@pytest.mark.usefixtures("queries")
def test_grouping_sets(capped: Capped) -> None:
    assert capped.answer(grouped(f"GROUPING SETS ({listed('(c0)', 4096)})", 1)) == "4096"
    capped.refuses_sql("at most 4096 grouping sets", grouped(f"GROUPING SETS ({listed('(c0)', 4097)})", 1))
    capped.refuses_sql("at most 4096 grouping sets", grouped(f"CUBE ({listed('c{}', 40)})", 40))
    assert capped.answer(grouped(f"ROLLUP ({listed('c{}', 48)})", 48)) == "49"
    capped.refuses_sql("48 keys", grouped(f"ROLLUP ({listed('c{}', 49)})", 49), Exit.UNSUPPORTED)


@limit("Memory limit")
def test_memory_limit(one_row: Capped) -> None:
    assert one_row.run("count", "t", "--where", "s LIKE '%x'", "--memory-limit", "65536") == "1"
    one_row.refuses("at least 64 KiB", "count", "t", "--memory-limit", "65535")


@limit("Threads")
def test_threads(one_row: Capped) -> None:
    assert one_row.run("count", "t", "--threads", "4096") == "1"
    one_row.refuses("from 1 to 4096", "count", "t", "--threads", "4097")


@limit("One message in a cluster")
def test_cluster_messages(capped: Capped) -> None:
    if capped.attempt("scheduler", "--help").returncode != 0:
        pytest.skip("the binary has no `ballista` feature")
    binary = os.environ["ALLUVIUM"]
    scheduler = free_port()
    executor = free_port()
    schedule = [binary, "scheduler", "--bind", HOST, "--port", str(scheduler)]
    execute = [binary, "executor", "--bind", HOST, "--port", str(executor), "--scheduler", f"{HOST}:{scheduler}"]
    with (
        serving(schedule, scheduler, capped.folder),
        serving([*execute, "--spill-dir", "."], executor, capped.folder),
        flight.connect(f"grpc://{HOST}:{executor}") as client,
    ):
        # A ticket's tag and length take five bytes. One that fits is read, and found to be no request.
        for size, cause in [(256 << 20, "DecodeError"), ((256 << 20) + 1, f"the limit is: {256 << 20} bytes")]:
            with pytest.raises(pa.ArrowException, match=cause):
                client.do_get(flight.Ticket(bytes(size - 5)), flight.FlightCallOptions(timeout=CAP_SECONDS))
