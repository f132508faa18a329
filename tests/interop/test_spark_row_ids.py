"""Row ids equal Spark's, and the changes that they give equal the feed that Spark stores for a twin table."""

import itertools
from collections import Counter

import pyarrow as pa
import pytest

from compare import assert_same_rows
from engines import source_table
from product import CHANGE_FEED, MAPPING, VECTORS, Table

ROW_TRACKING = "delta.enableRowTracking=true"
ADDED = ("insert", "update_postimage")
SOURCE = pa.table({"id": [2, 4, 9], "v": [-2, 0, 90], "p": [1, 0, 0]})
QUICK = [
    "INSERT INTO {t} VALUES (1, 10, 0), (2, 20, 0), (3, 30, 0), (4, 40, 0), (5, 50, 1), (6, 60, 1), (7, 70, 1)",
    "UPDATE {t} SET p = 1 - p WHERE id IN (1, 5)",
]
FULL = [
    *QUICK,
    "MERGE INTO {t} t USING {s} s ON t.id = s.id WHEN MATCHED AND s.v = 0 THEN DELETE "
    "WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *",
    "OPTIMIZE {t}",
    "DELETE FROM {t} WHERE id = 6",
    "UPDATE {t} SET v = v WHERE id = 7",
    "INSERT INTO {t} REPLACE WHERE p = 0 VALUES (3, 30, 0), (8, 80, 0)",
    "INSERT OVERWRITE {t} VALUES (1, 11, 1)",
]


def play(table, engines, properties, statements):
    """Gives the statements to the engines in turn."""
    source = source_table(table, SOURCE)
    columns = "(id long, v long, p long) USING delta PARTITIONED BY (p)"
    quoted = ", ".join("'{}' = '{}'".format(*it.split("=")) for it in properties)
    create = f"CREATE TABLE {{t}} {columns} TBLPROPERTIES ({quoted})"
    for engine, statement in zip(itertools.cycle(engines), [create, *statements]):
        engine.execute(table, statement.replace("{s}", source))


def tracked_rows(spark, table, version):
    columns = "*, _metadata.row_id AS _row_id, _metadata.row_commit_version AS _row_commit_version"
    return spark.query(f"SELECT {columns} FROM {{t}} VERSION AS OF {version}", table)


def without_times(changes):
    return changes.drop_columns("_commit_timestamp")


def net_effect(changes):
    counts = Counter()
    for row in changes.to_pylist():
        counts[row["id"], row["v"], row["p"]] += 1 if row["_change_type"] in ADDED else -1
    return {row: count for row, count in counts.items() if count}


def twin_of(table):
    return Table(str(table.path.with_name("twin")))


def test_row_ids_and_their_changes_after_sparks_update(table, spark, theirs):
    twin = twin_of(table)
    play(table, [theirs], [ROW_TRACKING], QUICK)
    play(twin, [theirs], [CHANGE_FEED], QUICK)
    assert_same_rows(table.scan(row_tracking=True), tracked_rows(spark, table, len(QUICK)))
    assert_same_rows(without_times(table.changes(0)), without_times(spark.changes(twin, 0)))


@pytest.mark.full
@pytest.mark.parametrize("properties", [[], [VECTORS, MAPPING]], ids=["copy on write", "vectors and mapping"])
def test_row_ids_and_their_changes_after_every_statement(table, spark, theirs, pair, properties):
    twin = twin_of(table)
    play(table, pair, [ROW_TRACKING, *properties], FULL)
    play(twin, [theirs], [CHANGE_FEED, *properties], FULL)
    assert_same_rows(without_times(table.changes(0)), without_times(spark.changes(twin, 0)))

    # Spark's feed of a RESTORE deletes and inserts whole files, so only the net effects agree.
    restored = len(FULL) + 1
    for version, engine in zip((6, 1), pair, strict=True):
        engine.execute(table, f"RESTORE TABLE {{t}} TO VERSION AS OF {version}")
        theirs.execute(twin, f"RESTORE TABLE {{t}} TO VERSION AS OF {version}")
    assert net_effect(table.changes(restored + 1)) == net_effect(spark.changes(twin, restored + 1))
    assert net_effect(table.changes(restored)) == net_effect(spark.changes(twin, restored))

    for version in (3, 6, restored + 1):
        assert_same_rows(table.scan(row_tracking=True, version=version), tracked_rows(spark, table, version))
