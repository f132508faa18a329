"""Each table feature, each way: one engine creates, the other changes and maintains, and the first goes on."""

from dataclasses import dataclass

import pyarrow.compute as pc
import pytest

from compare import assert_same_rows
from engines import RefusedError, upsert_statement
from model import Model, orders
from spark import COMPUTED_COLUMNS


@dataclass(frozen=True)
class Layout:
    properties: str = ""
    clause: str = ""
    # Run by the creator, once the table has rows.
    alteration: str = ""
    amount: str = "int"


VECTORS = "delta.enableDeletionVectors = true"
FEED = "delta.enableChangeDataFeed = true"
MANY = (
    f"{VECTORS}, {FEED}, delta.columnMapping.mode = 'name', delta.enableRowTracking = true, "
    "delta.enableInCommitTimestamps = true, delta.checkpointPolicy = 'v2'"
)
LAYOUTS = {
    "many at once": Layout(MANY, "PARTITIONED BY (city)"),
    "plain": Layout(),
    "deletionVectors": Layout(VECTORS),
    "changeDataFeed": Layout(FEED, "PARTITIONED BY (city)"),
    "columnMapping by name": Layout("delta.columnMapping.mode = 'name'", "PARTITIONED BY (city)"),
    "columnMapping by id": Layout("delta.columnMapping.mode = 'id'"),
    "rowTracking": Layout("delta.enableRowTracking = true"),
    "inCommitTimestamp": Layout(alteration="SET TBLPROPERTIES (delta.enableInCommitTimestamps = true)"),
    "v2Checkpoint": Layout("delta.checkpointPolicy = 'v2', delta.checkpoint.writeStatsAsStruct = true"),
    "clustering": Layout(clause="CLUSTER BY (amount, id)"),
    "checkConstraints": Layout(alteration="ADD CONSTRAINT known CHECK (id >= 0)"),
    "typeWidening": Layout("delta.enableTypeWidening = true", "", "ALTER COLUMN amount TYPE int", "smallint"),
    "vacuumProtocolCheck": Layout("delta.feature.vacuumProtocolCheck = 'supported'"),
    "allowColumnDefaults": Layout(
        "delta.feature.allowColumnDefaults = 'supported'", alteration="ALTER COLUMN note SET DEFAULT 'none'"
    ),
}
QUICK = ["many at once"]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.full) for name in LAYOUTS]
)
def test_life_of_a_shared_table(table, spark, pair, name):
    first, second = pair
    layout = LAYOUTS[name]
    first.execute(
        table,
        f"CREATE TABLE {{t}} (id long, city string, amount {layout.amount}, note string) USING delta {layout.clause} "
        f"TBLPROPERTIES (delta.checkpointInterval = 4{', ' if layout.properties else ''}{layout.properties})",
    )
    rows = orders(range(40))
    model = Model(rows)
    narrow = "int16" if layout.amount == "smallint" else "int32"
    first.append(table, rows.set_column(2, "amount", pc.cast(rows["amount"], narrow)))
    if layout.alteration:
        first.execute(table, f"ALTER TABLE {{t}} {layout.alteration}")

    def change(engine, statement):
        engine.execute(table, statement)
        model.execute(statement.replace("{t}", "t"))

    change(first, "DELETE FROM {t} WHERE id % 9 = 1")
    assert_same_rows(second.read(table), model.rows(), second.name)
    change(second, "UPDATE {t} SET amount = amount + 1000 WHERE id % 3 = 0")
    merged = orders(range(35, 45), "merged")
    second.execute(table, upsert_statement(table, merged))
    model.upsert(merged)
    second.execute(table, "OPTIMIZE {t}")
    if FEED in layout.properties:
        ours, theirs = (engine.changes(table, 1).drop_columns("_commit_timestamp") for engine in pair)
        assert_same_rows(ours, theirs, "the change feed")
    second.vacuum_all(table)
    spark.validate_checksum(table)

    assert_same_rows(first.read(table, "amount > 1000"), model.rows("amount > 1000"), first.name)
    change(first, "DELETE FROM {t} WHERE amount < 30")
    spark.validate_checksum(table)
    table.verify()
    for engine in pair:
        assert_same_rows(engine.read(table), model.rows(), engine.name)


@pytest.mark.full
def test_an_append_only_table_refuses_the_other_engines_delete(table, pair):
    first, second = pair
    first.execute(table, "CREATE TABLE {t} (id long) USING delta TBLPROPERTIES (delta.appendOnly = true)")
    second.execute(table, "INSERT INTO {t} VALUES (1)")
    with pytest.raises(RefusedError, match="append"):
        second.execute(table, "DELETE FROM {t}")
    assert first.read(table).num_rows == 1


@pytest.mark.full
def test_row_ids_outlast_our_rewrites(table, spark, ours):
    spark.execute(
        "CREATE TABLE {t} USING delta TBLPROPERTIES (delta.enableRowTracking = true) "
        "AS SELECT id, id AS amount FROM range(0, 20, 1, 2)",
        table,
    )
    query = "SELECT id, _metadata.row_id FROM {t} WHERE id <> 3"
    before = spark.query(query, table)
    ours.execute(table, "UPDATE {t} SET amount = 0 WHERE id > 15; DELETE FROM {t} WHERE id = 3; OPTIMIZE {t}")
    assert_same_rows(spark.query(query, table), before)


@pytest.mark.full
def test_identity_and_generated_columns_go_on_in_the_other_engine(table, spark, ours, pair):
    first, second = pair
    if first is ours:
        ours.execute(table, f"CREATE TABLE {{t}} ({COMPUTED_COLUMNS}) PARTITIONED BY (day)")
    else:
        spark.create_with_computed_columns(table)
    for key, engine in enumerate([first, second, first], 1):
        values = ", ".join(f"({key * sign}, TIMESTAMP '2024-03-0{key} 10:00:00')" for sign in (1, -1))
        engine.execute(table, f"INSERT INTO {{t}} (id, time) VALUES {values}")
    second.execute(table, "UPDATE {t} SET time = time + INTERVAL 1 DAY WHERE id < 0")
    second.execute(table, "OPTIMIZE {t}")
    second.vacuum_all(table)
    spark.validate_checksum(table)

    rows = first.read(table)
    assert_same_rows(second.read(table), rows)
    days = {row["id"]: row["day"].day for row in rows.to_pylist()}
    assert days == {1: 1, 2: 2, 3: 3, -1: 2, -2: 3, -3: 4}
    keys = set(rows["key"].to_pylist())
    assert len(keys) == 6
    assert all(key >= 10 and key % 5 == 0 for key in keys)


@pytest.mark.full
@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("variant", ["""parse_json('{"a":[1,2.5,null]}')""", "parse_json('12345678901234567890')"]),
        ("timestamp_ntz", [f"CAST('{time}' AS timestamp_ntz)" for time in ("2024-03-10 02:30:00.5", "0001-01-01")]),
    ],
)
def test_types_that_need_a_feature(table, spark, pair, kind, values):
    first, second = pair
    first.execute(table, f"CREATE TABLE {{t}} (id long, value {kind}, text string) USING delta")
    for key, engine in enumerate([first, second, first]):
        rows = ", ".join(f"({key}, {value}, CAST({value} AS string))" for value in values)
        engine.execute(table, f"INSERT INTO {{t}} VALUES {rows}")
    second.execute(table, "OPTIMIZE {t}")
    second.vacuum_all(table)
    first.execute(table, "UPDATE {t} SET id = id + 10")
    spark.validate_checksum(table)

    intact = "CAST(value AS string) = text"
    ids = spark.query(f"SELECT id FROM {{t}} WHERE {intact}", table)["id"]
    assert sorted(ids.to_pylist()) == [10, 10, 11, 11, 12, 12]
    assert table.run("count", where=intact) == 6
