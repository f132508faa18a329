"""Spark goes on with a table after our clones, downgrades and side files."""

from pathlib import Path

import pytest

from product import Table

pytestmark = pytest.mark.full


def ids(engine, table):
    return sorted(engine.read(table)["id"].to_pylist())


def create(engine, table, properties):
    engine.execute(table, f"CREATE TABLE {{t}} (id long) USING delta TBLPROPERTIES ({properties})")
    engine.execute(table, "INSERT INTO {t} VALUES (1), (2), (3)")
    engine.execute(table, "DELETE FROM {t} WHERE id = 1")


@pytest.mark.parametrize("deep", [False, True], ids=["shallow", "deep"])
def test_spark_deletes_from_our_clone(tmp_path, ours, theirs, deep):
    original, clone = Table(str(tmp_path / "a é+b")), Table(str(tmp_path / "clone"))
    create(ours, original, "delta.enableDeletionVectors = true")
    original.run("clone", clone.location, deep=deep)
    theirs.execute(clone, "DELETE FROM {t} WHERE id = 2")
    assert (ids(ours, clone), ids(theirs, clone), ids(ours, original)) == ([3], [3], [2, 3])


@pytest.mark.parametrize(
    ("feature", "setting"),
    [
        ("deletionVectors", "delta.enableDeletionVectors = true"),
        ("v2Checkpoint", "delta.checkpointPolicy = 'v2'"),
        ("rowTracking", "delta.enableRowTracking = true"),
    ],
)
def test_either_engine_drops_a_feature(table, spark, ours, pair, feature, setting):
    first, second = pair
    create(ours, table, setting)
    first.execute(table, f"ALTER TABLE {{t}} DROP FEATURE {feature}")
    second.execute(table, "DELETE FROM {t} WHERE id = 2")
    assert feature not in spark.query("DESCRIBE DETAIL {t}", table)["tableFeatures"][0].as_py()
    assert ids(first, table) == [3]
    spark.validate_checksum(table)


def test_spark_reads_our_log_compaction_file(table, ours, theirs):
    create(ours, table, "delta.enableDeletionVectors = true")
    table.run("compact-log")
    assert list(table.path.glob("_delta_log/*.compacted.json"))
    theirs.execute(table, "DELETE FROM {t} WHERE id = 2")
    assert ids(ours, table) == ids(theirs, table) == [3]


def test_our_manifests_are_sparks(table, ours, theirs):
    def manifests():
        return {path: path.read_text() for path in Path(table.path, "_symlink_format_manifest").rglob("manifest")}

    ours.execute(table, "CREATE TABLE {t} (id long, city string) PARTITIONED BY (city)")
    ours.execute(table, "INSERT INTO {t} VALUES (1, 'a/b=c'), (2, NULL), (3, 'New York')")
    ours.execute(table, "GENERATE symlink_format_manifest FOR TABLE {t}")
    written = manifests()
    theirs.execute(table, "GENERATE symlink_format_manifest FOR TABLE {t}")
    assert len(written) == 3
    assert manifests() == written
