"""Types, partition values and statistics that we write, as the other engines read them."""

import pyarrow as pa
import pytest

from model import Model
from peers import assert_read, open_delta_rs, readers_of
from product import MAPPING
from samples import NESTED, ODD_TEXT, PRIMITIVES, every_type, keyed


@pytest.mark.parametrize("kind", PRIMITIVES | NESTED)
def test_type(table, kind):
    rows = keyed(value=(PRIMITIVES | NESTED)[kind])
    table.write(rows)
    assert_read(table, rows)
    assert pa.schema(open_delta_rs(table).schema().to_arrow()).field("value").type == rows["value"].type


@pytest.mark.parametrize("mapping", [None, MAPPING, "delta.columnMapping.mode=id"])
def test_every_type_survives_a_checkpoint_and_a_rewrite(table, mapping):
    rows = every_type()
    table.write(rows, max_rows_per_file=1, property=mapping)
    table.checkpoint_alone()
    assert_read(table, rows)
    assert table.run("optimize")["removed"]["files"] == rows.num_rows
    assert_read(table, rows)
    table.verify()


def test_arrow_types_without_a_delta_twin(table):
    rows = keyed(
        u8=pa.array([200, None], pa.uint8()),
        u32=pa.array([2**32 - 1], pa.uint32()),
        u64=pa.array([2**64 - 1], pa.uint64()),
        dictionary=pa.array(["a", None]).dictionary_encode(),
        large=pa.array([["b"]], pa.large_list(pa.large_string())),
        fixed=pa.array([b"abc"], pa.binary(3)),
        seconds=pa.array([-1], pa.timestamp("s", "Asia/Tokyo")),
    )
    table.write(rows)
    assert_read(table, rows)


@pytest.mark.parametrize("kind", [kind for kind in PRIMITIVES if kind != "binary"])
def test_typed_partition_values(table, kind):
    rows = keyed(part=PRIMITIVES[kind])
    table.write(rows, partition_by="part")
    assert_read(table, rows)
    table.checkpoint_alone()
    assert_read(table, rows)


@pytest.mark.parametrize("column", ["part", "_part", "odd part"])
def test_odd_partition_values_survive_rewrites_and_vacuum(table, column):
    rows = keyed(**{column: pa.array(ODD_TEXT)})
    is_mapped = " " in column
    table.write(rows, partition_by=f"`{column}`", property=MAPPING if is_mapped else None)
    assert_read(table, rows, by=readers_of(is_mapped, column))
    for _ in range(2):
        table.run("merge", rows=rows, on="id")
    assert table.vacuum_all()["deleted"]["files"] == 2 * len(ODD_TEXT)
    table.checkpoint_alone()
    assert_read(table, rows, by=readers_of(is_mapped, column))


def test_an_empty_partition_value_is_null(table):
    table.write(keyed(part=pa.array(["", None, "x"])), partition_by="part")
    assert_read(table, keyed(part=pa.array([None, None, "x"])))


LONG = "x" * 31
FILTERS = [
    "a_boolean",
    "a_byte = -128",
    "a_short > 0",
    "a_integer IS NULL",
    "a_integer <> 0",
    "a_long = 9007199254740993",
    "a_long > 9223372036854775806",
    "a_float < 0",
    "a_double < -1e308",
    "a_double = 0.1",
    "a_small_decimal = 1.50",
    "a_whole_decimal = 999999999999999999",
    "a_wide_decimal > 1000000",
    "a_string = 'żółć 🌊'",
    "a_date < DATE '1970-01-01'",
    "a_date = DATE '9999-12-31'",
    "a_timestamp > '2024-02-29T12:00:00.123500Z'",
    "a_timestamp < '1969-12-31T23:59:59.600Z'",
    "a_timestamp_ntz = '2024-02-29 12:00:00.123900'",
    "a_struct.x = 1",
    "a_struct.x IS NULL",
    "a_struct_of_struct.p.label = 'b'",
    "a_array IS NULL",
    "a_array IS NOT NULL",
    "a_map IS NULL",
    f"text = '{LONG}🌊🌊 tail'",
    f"text > '{LONG}y~'",
    "text LIKE 'xx%'",
]


@pytest.fixture(
    scope="module",
    params=[None, [], ["delta.checkpoint.writeStatsAsStruct=true", "delta.checkpoint.writeStatsAsJson=false"]],
    ids=["commit", "checkpoint", "struct checkpoint"],
)
def one_row_files(request, module_table):
    """With one row a file, a bound that is off by the least amount loses the row."""
    text = pa.array([LONG + "🌊🌊 tail", LONG + "y" + "\U0010ffff" * 40, "\U0010ffff" * 80, "a", "", None])
    rows, table = every_type().append_column("text", text), module_table()
    table.write(rows, max_rows_per_file=1, property=["delta.dataSkippingNumIndexedCols=-1", *(request.param or [])])
    if request.param is not None:
        table.checkpoint_alone()
    return table, Model(rows)


@pytest.mark.parametrize("where", FILTERS)
def test_statistics_keep_the_matching_rows(one_row_files, where):
    table, model = one_row_files
    expected = model.rows(where)
    assert 0 < expected.num_rows < model.rows().num_rows
    assert_read(table, expected, where)


def test_statistics_let_delta_rs_skip_files(one_row_files):
    actions = pa.table(open_delta_rs(one_row_files[0]).get_add_actions(flatten=True)).sort_by("min.id")
    ids = list(range(actions.num_rows))
    assert actions["min.id"].to_pylist() == actions["max.id"].to_pylist() == ids
    assert actions["num_records"].to_pylist() == [1 for _ in ids]


def test_nan_is_above_the_other_values_of_its_file(table):
    rows = keyed(value=pa.array([1.0, float("nan")]))
    table.write(rows)
    assert_read(table, rows.slice(1), "value > 5")
    assert pa.table(open_delta_rs(table).get_add_actions(flatten=True))["max.value"].to_pylist() == [None]
