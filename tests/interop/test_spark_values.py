"""Values whose stored form Spark and we could take differently."""

import json

import pytest

import answers
from compare import assert_same_rows

OLD_DATES = (
    "(1, DATE '0001-01-01', TIMESTAMP '0001-01-01 00:00:00'), (2, DATE '1582-10-04', TIMESTAMP '1000-06-01 12:00:00')"
)
AS_TEXT = "SELECT id, string(day) AS day, string(time) AS time FROM {t} ORDER BY id"


def partition_values(table, version):
    lines = (table.path / "_delta_log" / f"{version:020}.json").read_text().splitlines()
    actions = [json.loads(line) for line in lines]
    return [it[kind]["partitionValues"] for it in actions for kind in ("add", "cdc") if kind in it]


@pytest.mark.parametrize("read_mode", ["EXCEPTION", "LEGACY"])
def test_old_dates_outlast_our_rewrite_of_a_legacy_file(table, spark, ours, read_mode):
    with (
        spark.setting("spark.sql.parquet.datetimeRebaseModeInWrite", "LEGACY"),
        spark.setting("spark.sql.parquet.int96RebaseModeInWrite", "LEGACY"),
    ):
        spark.execute(f"CREATE TABLE {{t}} USING delta AS SELECT * FROM VALUES {OLD_DATES} AS v(id, day, time)", table)
    before = spark.query(AS_TEXT, table)
    ours.execute(table, "UPDATE {t} SET id = id")
    with spark.setting("spark.sql.parquet.datetimeRebaseModeInRead", read_mode):
        assert spark.query(AS_TEXT, table).equals(before)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("timestamp_ntz", ["2024-01-01 00:00:00", "2024-01-01 00:00:00.12"]),
        pytest.param("timestamp", ["2024-01-01 00:00:00", "2024-01-01 00:00:00.12"], marks=pytest.mark.full),
        pytest.param("double", ["1", "1e7", "0.0001", "NaN"], marks=pytest.mark.full),
        pytest.param("decimal(20,10)", ["0", "1.5", "0.0000000001"], marks=pytest.mark.full),
    ],
)
def test_sparks_dynamic_overwrite_finds_our_partitions(table, spark, ours, kind, values):
    def rows(writer):
        return ", ".join(f"('{writer}', CAST('{value}' AS {kind}))" for value in values)

    ours.execute(table, f"CREATE TABLE {{t}} (writer string, p {kind}) PARTITIONED BY (p)")
    ours.execute(table, f"INSERT INTO {{t}} VALUES {rows('ours')}")
    with spark.setting("spark.sql.sources.partitionOverwriteMode", "dynamic"):
        spark.execute(f"INSERT OVERWRITE {{t}} VALUES {rows('Spark')}", table)
    assert table.scan()["writer"].to_pylist() == ["Spark"] * len(values)


def test_a_partition_time_without_a_zone_stays_where_it_is(table, spark, ours):
    with (
        spark.setting("spark.sql.session.timeZone", "America/Los_Angeles"),
        spark.setting("spark.databricks.delta.write.utcTimestampPartitionValues", "false"),
    ):
        spark.execute(
            "CREATE TABLE {t} USING delta PARTITIONED BY (time, part) AS "
            "SELECT id, TIMESTAMP '2024-01-01 10:00:00' AS time, 0 AS part FROM range(0, 6, 1, 3)",
            table,
        )
        assert {it["time"] for it in partition_values(table, 0)} == {"2024-01-01 10:00:00"}
        before = spark.query("SELECT id, time FROM {t}", table)
        ours.execute(
            table,
            "OPTIMIZE {t}; UPDATE {t} SET part = 1 WHERE id = 1; "
            "MERGE INTO {t} t USING {t} s ON t.id = s.id AND s.id = 2 WHEN MATCHED THEN UPDATE SET part = 2",
        )
        assert table.version() == 3
        assert_same_rows(spark.query("SELECT id, time FROM {t}", table), before)


@pytest.mark.full
def test_spark_accepts_our_generated_columns_and_their_values(table, ours, theirs):
    """Spark computes a generated column again for each row that it rewrites, and fails if it differs."""
    generated = {
        "bucket int": "pmod(xxhash64(id), 16)",
        "price decimal(10,2)": "CAST(ratio AS decimal(10,2))",
        "logarithm double": "ln(id + 0.1) + exp(ratio) + pow(ratio, 1.7)",
        "digest string": "md5(name) || sha2(name, 256)",
        "kind string": "iff(starts_with(name, 'a'), 'first', 'other')",
    }
    columns = ", ".join(f"{column} GENERATED ALWAYS AS ({sql})" for column, sql in generated.items())
    values = ", ".join(f"({key}, {2.675 + key / 100}, '{'aé'[key % 2]}{key}')" for key in range(100))
    ours.execute(table, f"CREATE TABLE {{t}} (id long, ratio float, name string, {columns})")
    ours.execute(table, f"INSERT INTO {{t}} (id, ratio, name) VALUES {values}")
    before = ours.read(table)
    theirs.execute(table, "DELETE FROM {t} WHERE id = 99")
    theirs.execute(table, "UPDATE {t} SET id = id, ratio = ratio, name = name")
    theirs.execute(table, "ALTER TABLE {t} SET TBLPROPERTIES (owner.team = 'data')")
    assert_same_rows(ours.read(table), before.slice(0, 99))


def test_a_shared_time_zone_gives_the_same_generated_dates(table, spark, ours, monkeypatch):
    zone = "America/Los_Angeles"
    monkeypatch.setenv("ALLUVIUM_TIME_ZONE", zone)
    with spark.setting("spark.sql.session.timeZone", zone):
        spark.create_with_computed_columns(table)
        ours.execute(table, "INSERT INTO {t} (id, time) VALUES (1, '2024-03-01 20:00:00'), (2, '2024-03-01 08:00:00')")
        ours.execute(table, "UPDATE {t} SET time = time + INTERVAL 15 HOURS WHERE id = 2")
        evening = "time >= '2024-03-01 19:00:00' AND time < '2024-03-01 23:30:00'"
        assert sorted(spark.read(table, evening)["id"].to_pylist()) == [1, 2]
        assert_same_rows(ours.read(table, evening), spark.read(table))


@pytest.mark.parametrize("sheet", answers.SHEETS, ids=lambda sheet: sheet.stem)
@pytest.mark.full
def test_the_recorded_answers_are_sparks(spark, sheet):
    if spark.session.version != answers.RECORDED_WITH:
        pytest.skip(f"the answers are those of Spark {answers.RECORDED_WITH}")
    recorded = sheet.read_text()
    assert answers.answered(spark, answers.without_answers(recorded)) == recorded
