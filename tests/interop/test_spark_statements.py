"""One statement on two copies of a table, one for each engine: the same rows and change feed, or two refusals."""

import shutil

import pytest

from compare import assert_same_rows
from engines import RefusedError
from product import Table

ROWS = """
    (1, 'a', 10.50, 1.5, DATE '2024-01-31', named_struct('lat', 1, 'lon', 2), array(1, 2)),
    (2, 'B ', -0.05, double('NaN'), DATE '2024-02-29', named_struct('lat', NULL, 'lon', 4), array()),
    (3, '', 999.99, -0.0, NULL, NULL, array(NULL, 3)),
    (4, NULL, NULL, NULL, DATE '1969-12-31', named_struct('lat', 5, 'lon', 6), NULL)
"""
QUICK = [
    "UPDATE {t} SET price = price / 3, place.lat = id WHERE ratio > 1 OR name = ''",
    "UPDATE {t} SET price = price * 10",
    "MERGE INTO {t} t USING {t} s ON t.id = s.id + 1 WHEN MATCHED AND s.price < 0 THEN DELETE "
    "WHEN MATCHED THEN UPDATE SET name = s.name WHEN NOT MATCHED THEN INSERT (id) VALUES (s.id + 10) "
    "WHEN NOT MATCHED BY SOURCE THEN UPDATE SET ratio = 0",
]
FULL = [
    "DELETE FROM {t} WHERE name NOT IN ('a', NULL)",
    "DELETE FROM {t} WHERE NOT (price > 0)",
    "DELETE FROM {t} WHERE ratio = 0 OR ratio = double('NaN')",
    "DELETE FROM {t} WHERE place.lat IS NULL",
    "DELETE FROM {t} WHERE array_contains(tags, 3) OR day < '1970-01-01'",
    "UPDATE {t} SET day = add_months(day, 1), name = upper(trim(name))",
    "UPDATE {t} SET id = id + 2147483647",
    "UPDATE {t} SET id = CAST(name AS int)",
    "UPDATE {t} SET name = ratio, ratio = price",
    "UPDATE {t} SET id = 1, id = 2",
    "MERGE INTO {t} t USING {t} s ON t.id < s.id WHEN MATCHED THEN UPDATE SET name = s.name",
    "MERGE INTO {t} t USING {t} s ON t.id < s.id WHEN MATCHED THEN DELETE",
    "MERGE INTO {t} t USING {t} s ON t.name <=> s.name AND s.id > 2 WHEN MATCHED THEN UPDATE SET id = -t.id",
    "INSERT INTO {t} (id, price) VALUES (5, 1.005)",
    "INSERT INTO {t} (id, price) VALUES (5, 1000)",
]


@pytest.fixture(scope="module")
def original(module_table, spark):
    table = module_table()
    spark.execute(
        "CREATE TABLE {t} (id int, name string, price decimal(5,2), ratio double, day date, "
        "place struct<lat: int, lon: int>, tags array<int>) USING delta "
        "TBLPROPERTIES (delta.enableChangeDataFeed = true)",
        table,
    )
    spark.execute(f"INSERT INTO {{t}} VALUES {ROWS}", table)
    return table


@pytest.mark.parametrize("statement", QUICK + [pytest.param(it, marks=pytest.mark.full) for it in FULL])
def test_both_engines_agree(original, tmp_path, ours, theirs, statement):
    copies, refusals = {}, {}
    for engine in (ours, theirs):
        copies[engine] = Table(str(shutil.copytree(original.path, tmp_path / engine.name)))
        try:
            engine.execute(copies[engine], statement)
        except RefusedError as error:
            refusals[engine.name] = error
    assert len(refusals) != 1, refusals
    assert_same_rows(ours.read(copies[ours]), theirs.read(copies[theirs]))
    feeds = (engine.changes(copy, 1).drop_columns("_commit_timestamp") for engine, copy in copies.items())
    assert_same_rows(*feeds, "our change feed")
