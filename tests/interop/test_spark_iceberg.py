"""Spark and we take turns on a table with icebergCompatV2."""

from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

pytestmark = pytest.mark.full

CREATE = (
    "CREATE TABLE {t} (id long, p string, at timestamp, m map<string, array<struct<y: array<int>>>>) USING delta "
    "PARTITIONED BY (p) TBLPROPERTIES (delta.enableIcebergCompatV2 = true, delta.columnMapping.mode = '%s')"
)
SCHEMA = pa.schema(
    {
        "id": pa.int64(),
        "p": pa.string(),
        "at": pa.timestamp("us", "UTC"),
        "m": pa.map_(pa.string(), pa.list_(pa.struct({"y": pa.list_(pa.int32())}))),
        "l": pa.list_(pa.list_(pa.int32())),
        "n": pa.map_(pa.int32(), pa.int32()),
    }
)
ROW = {"p": "a", "at": datetime(2020, 1, 1, tzinfo=UTC), "m": [("k", [{"y": [7]}])], "l": [[1]], "n": [(4, 5)]}


def field_ids(field):
    """The ids of a field and of all that is inside it. An id that is missing is an error."""
    kind = field.type
    if pa.types.is_map(kind):
        children = [kind.key_field, kind.item_field]
    else:
        children = [kind.field(index) for index in range(kind.num_fields)]
    return [int(field.metadata[b"PARQUET:field_id"])] + [found for child in children for found in field_ids(child)]


def ids_of_new_file(engine, table, row_id):
    before = set(table.path.rglob("part-*.parquet"))
    engine.append(table, pa.Table.from_pylist([{**ROW, "id": row_id}], SCHEMA))
    (path,) = set(table.path.rglob("part-*.parquet")) - before
    return {field.name: field_ids(field) for field in pq.read_schema(path)}


@pytest.mark.parametrize("mode", ["name", "id"])
def test_both_write_the_same_field_ids(table, spark, theirs, pair, mode):
    first, second = pair
    theirs.execute(table, CREATE % mode)
    first.execute(table, "ALTER TABLE {t} ADD COLUMN l array<array<int>>")
    second.execute(table, "ALTER TABLE {t} ADD COLUMN n map<int, int>")
    written = ids_of_new_file(first, table, 1)
    assert ids_of_new_file(second, table, 2) == written
    assert sorted(found for column in written.values() for found in column) == list(range(1, 16))

    first.execute(table, "UPDATE {t} SET l = array(array(3)) WHERE id = 2")
    second.execute(table, "OPTIMIZE {t}")
    first.execute(table, "DELETE FROM {t} WHERE id = 1")
    for engine in pair:
        assert engine.read(table).to_pylist() == [{**ROW, "id": 2, "l": [[3]]}]
    spark.validate_checksum(table)
