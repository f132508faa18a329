"""Tables that we change and maintain, as the other engines read them."""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from compare import assert_same_rows
from model import Mirrored, Model, orders
from peers import NOT_DELTA_RS, NOT_DUCKDB, assert_read, open_delta_rs, readers_of
from product import CHANGE_FEED, MAPPING, VECTORS, Table

LAYOUTS = {
    "plain": [],
    "vectors": [VECTORS],
    "mapped by name": [MAPPING],
    "mapped by id, vectors": ["delta.columnMapping.mode=id", VECTORS],
    "v2 checkpoints": ["delta.checkpointPolicy=v2", VECTORS],
    "row tracking": ["delta.enableRowTracking=true", "delta.enableInCommitTimestamps=true", VECTORS],
}
both_modes = pytest.mark.parametrize("mode", [[], [VECTORS]], ids=["rewrites", "vectors"])
both_shapes = pytest.mark.parametrize("partition_by", [None, "city"])


@both_shapes
@pytest.mark.parametrize("layout", LAYOUTS)
def test_life_of_a_table(table, layout, partition_by):
    readers = readers_of("mapped" in layout, partition_by)
    both = Mirrored(table, orders(range(400)), readers, partition_by=partition_by, property=LAYOUTS[layout])
    both.append(orders(range(400, 600)))
    for change in [
        lambda: both.delete("amount < 10"),
        lambda: both.update("amount = amount + 1000", "id % 7 = 0"),
        lambda: both.update("city = 'Lima'", "id % 50 = 1"),
        lambda: both.upsert(orders(range(550, 650, 3), "merged")),
    ]:
        assert (change()["deletionVectors"] > 0) == (VECTORS in LAYOUTS[layout])
        both.check()
    saved_version, saved = table.version(), both.model.rows()

    both.replace_where("id >= 100 AND id < 200", orders(range(120, 140), "replaced"))
    both.check("amount > 1000")
    assert table.run("optimize")["committed"]
    both.check()
    assert_read(table, saved, version=saved_version, by=readers)

    table.run("restore", version=saved_version)
    both.model.replace(saved)
    both.check()
    assert table.vacuum_all()["deleted"]["files"] > 0
    table.verify()
    table.checkpoint_alone()
    both.check()
    both.delete("id % 5 = 0")
    both.check("city = 'a/b=c' AND id > 300")


@pytest.mark.parametrize("where", ["id = 0 OR id = 139999", "id % 2 = 1", "id BETWEEN 60000 AND 135000"])
def test_sparse_dense_and_contiguous_vectors(table, where):
    """The bitmap encodes each of these differently, in blocks of 65,536 rows."""
    both = Mirrored(table, pa.table({"id": pa.array(range(140_000))}), property=VECTORS)
    assert both.delete(where)["deletionVectors"] == 1
    both.check()


def test_purge_removes_deleted_rows_from_the_files(table):
    both = Mirrored(table, orders(range(100)), property=VECTORS)
    both.delete("id = 42")
    assert table.run("optimize", purge=True)["rowsPurged"] == 1
    table.vacuum_all()
    assert_same_rows(pq.read_table(list(table.path.glob("*.parquet"))), both.model.rows())
    both.check()


def test_automatic_checkpoints(table):
    both = Mirrored(table, orders([0]), property="delta.checkpointInterval=3")
    for key in range(1, 8):
        both.append(orders([key]), txn=f"loader:{key}")
    for file in (table.path / "_delta_log").glob("[0-9]*"):
        if int(file.name[:20]) < 6:
            file.unlink()
    both.check()
    assert open_delta_rs(table, 6).transaction_version("loader") == 6


def test_delta_rs_reads_our_history(table):
    both = Mirrored(table, orders(range(10)), max_rows_per_file=2)
    deleted = both.delete("id < 3")["rows"]
    both.update("amount = 1", "id = 5")
    both.upsert(orders([9, 10]))
    table.run("optimize")
    history = list(open_delta_rs(table).history())
    assert [entry["operation"] for entry in history[:4]] == ["OPTIMIZE", "MERGE", "UPDATE", "DELETE"]
    assert int(history[3]["operationMetrics"]["numDeletedRows"]) == deleted == 3


@both_modes
def test_merge_with_every_clause(table, tmp_path, mode):
    both, source = (
        Mirrored(table, orders(range(200)), max_rows_per_file=50, property=mode),
        orders(range(150, 250), "s"),
    )
    Table(str(tmp_path / "source")).write(source)
    statement = """
        MERGE INTO t USING s ON t.id = s.id
        WHEN MATCHED AND s.amount > 80 THEN DELETE
        WHEN MATCHED AND t.city = 'Oslo' THEN UPDATE SET note = s.note, amount = t.amount + s.amount
        WHEN NOT MATCHED AND s.id % 2 = 0 THEN INSERT (id, note) VALUES (s.id, 'even')
        WHEN NOT MATCHED THEN INSERT *
        WHEN NOT MATCHED BY SOURCE AND t.amount < 5 THEN DELETE
        WHEN NOT MATCHED BY SOURCE AND t.id < 20 THEN UPDATE SET note = 'stale'
    """
    table.output("sql", statement, table=f"s={tmp_path / 'source'}")
    both.model.execute(statement, source)
    both.check()


def test_schema_evolution(table):
    both = Mirrored(table, orders(range(10)))
    both.model.execute("ALTER TABLE t ADD COLUMN seen TIMESTAMP")
    both.append(orders([10]).append_column("seen", pa.array([1], pa.timestamp("us"))), schema_mode="merge")
    both.check()
    both.check("seen IS NULL")
    replacement = pa.table({"other": ["a", "b"], "n": [1, 2]})
    table.write(replacement, mode="overwrite", schema_mode="overwrite", partition_by="other")
    assert_read(table, replacement)


@both_shapes
def test_renamed_dropped_and_added_columns(table, partition_by):
    both = Mirrored(table, orders(range(40)), partition_by=partition_by)
    table.run("alter", set_property=MAPPING)
    for change in ["RENAME COLUMN city TO town", "DROP COLUMN note", "ADD COLUMN note STRING"]:
        table.output("sql", f"ALTER TABLE t {change}")
        both.model.execute(f"ALTER TABLE t {change}")
        both.check()
    both.append(orders(range(40, 50)).rename_columns({"city": "town"}))
    both.check("town = 'Oslo' AND note IS NULL")
    table.run("optimize", purge=True)
    table.checkpoint_alone()
    both.check()


def test_widened_column(table):
    # delta-rs refuses type widening.
    both = Mirrored(table, orders(range(20)), NOT_DELTA_RS, property="delta.enableTypeWidening=true")
    table.run("alter", widen_column="amount=long")
    both.model.execute("ALTER TABLE t ALTER amount TYPE BIGINT")
    both.update("amount = 5000000000", "id = 3")
    both.append(orders(range(20, 30)))
    both.check("amount > 50")


@both_modes
@both_shapes
def test_change_feed(table, mode, partition_by):
    both = Mirrored(table, orders(range(60)), partition_by=partition_by, property=[CHANGE_FEED, *mode])
    both.delete("id % 9 = 0")
    both.update("note = 'changed'", "id % 4 = 1")
    both.upsert(orders(range(55, 70), "merged"))
    table.run("optimize")
    both.delete("city = 'Oslo'")
    both.replace_where("id < 10", orders([2, 3], "replaced"))

    theirs = pa.table(open_delta_rs(table).load_cdf(starting_version=0).read_all()).drop_columns("_commit_timestamp")
    assert_same_rows(table.changes(0).drop_columns("_commit_timestamp"), theirs, "ours")
    replay = Model(theirs)
    rows = "SELECT id, city, amount, note FROM t WHERE _change_type"
    came, went = f"{rows} IN ('insert', 'update_postimage')", f"{rows} IN ('delete', 'update_preimage')"
    replay.execute(f"CREATE OR REPLACE TABLE t AS {came} EXCEPT ALL {went}")
    assert_same_rows(replay.rows(), both.model.rows(), "the replayed feed")


def test_clustering(table):
    both = Mirrored(table, orders(range(2000)), cluster_by="amount,id")
    both.append(orders(range(2000, 4000)))
    table.run("optimize", max_rows_per_file=250)
    assert len(table.files(where="amount = 50")) < len(table.files()) / 2
    both.check("amount = 50")
    table.checkpoint_alone()
    assert table.run("detail")["clusteringColumns"] == ["amount", "id"]
    both.check()


@pytest.mark.parametrize("function", ["hash", "xxhash64"])
def test_buckets_from_a_generated_column(table, function):
    rows, bucket = orders(range(200)).select(["id", "note"]), f"CAST(pmod({function}(note), 8) AS INT)"
    table.run(
        "create", schema=f"id long, note string, bucket int generated always as ({bucket})", partition_by="bucket"
    )
    table.write(rows)
    written = table.scan()
    assert_same_rows(written.drop_columns("bucket"), rows)
    assert set(written["bucket"].to_pylist()) == set(range(8))
    assert_read(table, written)
    assert len(table.files(where="note = 'new 17'")) == 1
    assert_read(table, written.filter(pc.field("id") == 17), "note = 'new 17'")


def test_bloom_index_survives_their_vacuum(table):
    # Every file spans nearly all the keys, so only the index can skip one.
    both = Mirrored(table, orders(key * 37 % 1000 for key in range(1000)), max_rows_per_file=100)
    table.run("index create", columns="id", fpp=1e-6)
    both.delete("id = 7")
    indexes = table.run("index list")
    assert open_delta_rs(table).vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False, full=True)
    assert table.run("index list") == indexes
    assert len(table.files(where="id = 500")) == 1 < len(table.files(where="id = 500", no_index=True))
    both.check("id = 500")
    both.check()


def test_converted_folder(table):
    rows = orders(range(40))
    pq.write_to_dataset(rows, table.path, partition_cols=["city"])
    table.run("convert")
    assert_read(table, rows)


def test_shallow_clone(table, tmp_path):
    # DuckDB takes an absolute path in the log for a relative one.
    both, original = Mirrored(table, orders(range(40)), NOT_DUCKDB, property=VECTORS), table
    both.delete("id < 5")
    before, both.table = both.model.rows(), Table(str(tmp_path / "clone"))
    original.run("clone", both.table.location)
    both.update("note = 'cloned'", "id > 30")
    both.check()
    both.table.run("optimize")
    both.table.vacuum_all()
    both.check()
    assert_read(original, before)
