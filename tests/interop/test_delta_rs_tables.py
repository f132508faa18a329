"""Tables that delta-rs writes, which we read and go on writing."""

import pyarrow as pa
import pytest
from deltalake import (
    BloomFilterProperties,
    ColumnProperties,
    CommitProperties,
    Transaction,
    WriterProperties,
    write_deltalake,
)
from deltalake.exceptions import DeltaError

from compare import assert_same_rows
from model import Mirrored, Model, orders
from peers import assert_read, open_delta_rs, ours
from product import CHANGE_FEED, VECTORS, Exit
from samples import INFINITY, NAN, ODD_TEXT, PRIMITIVES, every_type, keyed


def their_upsert(table, rows):
    merge = open_delta_rs(table).merge(rows, "t.id = s.id", source_alias="s", target_alias="t")
    merge.when_matched_update_all().when_not_matched_insert_all().execute()


@pytest.mark.parametrize("compression", ["UNCOMPRESSED", "SNAPPY", "GZIP", "BROTLI", "ZSTD", "LZ4", "LZ4_RAW"])
def test_every_type(table, compression):
    rows = every_type()
    write_deltalake(table.path, rows, writer_properties=WriterProperties(compression=compression))
    assert_read(table, rows, by=[ours])
    table.write(rows)
    assert table.run("optimize")["removed"]["files"] == 2
    assert_read(table, pa.concat_tables([rows, rows]))


@pytest.mark.parametrize("kind", [*(kind for kind in PRIMITIVES if kind != "binary"), "odd text"])
def test_we_write_to_the_same_partitions(table, kind):
    # delta-rs spells out all the digits of 1e300, which is too long for a folder's name.
    values = {"odd text": pa.array(ODD_TEXT), "double": pa.array([-INFINITY, 0.1, 1e20, NAN, None])}
    rows = keyed(part=(PRIMITIVES | values)[kind])
    write_deltalake(table.path, rows, partition_by="part")
    assert_read(table, rows, by=[ours])
    table.write(rows)
    table.run("optimize")
    table.vacuum_all()
    assert len(table.files()) == rows.num_rows
    assert_read(table, pa.concat_tables([rows, rows]))


@pytest.mark.parametrize("checkpoint", [False, True])
def test_their_statistics_lose_no_row(table, checkpoint):
    rows = every_type()
    for at in range(rows.num_rows):
        write_deltalake(table.path, rows.take([at]), mode="append")
    if checkpoint:
        open_delta_rs(table).create_checkpoint()
        table.checkpoint_alone()
    model = Model(rows)
    for where in [
        "a_long = 9007199254740993",
        "a_double > 5",
        "a_whole_decimal = 999999999999999999",
        "a_wide_decimal = 0.0000000001",
        "a_timestamp > '2024-02-29T12:00:00.123500Z'",
        "a_timestamp_ntz = '2024-02-29 12:00:00.123900'",
        "a_date < DATE '1000-01-01'",
        "a_struct.x IS NULL",
        "a_array IS NULL",
        "a_array IS NOT NULL",
    ]:
        assert_read(table, model.rows(where), where, by=[ours])
    assert len(table.files(where="id = 3")) == 1


def test_their_parquet_bloom_filters_lose_no_row(table):
    bloom = ColumnProperties(bloom_filter_properties=BloomFilterProperties(True, fpp=0.01, ndv=100))
    rows = every_type()
    write_deltalake(table.path, rows, writer_properties=WriterProperties(default_column_properties=bloom))
    for where in ["a_byte = -128", "a_short = 32767", "a_small_decimal = -999.99", "a_string IN ('plain', 'absent')"]:
        assert_read(table, Model(rows).rows(where), where, by=[ours])


@pytest.mark.parametrize("partition_by", [None, "city"])
@pytest.mark.parametrize("feature", [None, CHANGE_FEED, VECTORS])
def test_taking_turns(table, feature, partition_by):
    both = Mirrored(table, orders(range(200)), partition_by=partition_by, property=feature)
    both.delete("id % 10 = 0")
    open_delta_rs(table).delete("id % 10 = 1")
    both.model.execute("DELETE FROM t WHERE id % 10 = 1")
    both.check()

    both.update("amount = 0", "id % 10 = 2")
    open_delta_rs(table).update({"amount": "amount + 1"}, predicate="id < 100")
    both.model.execute("UPDATE t SET amount = amount + 1 WHERE id < 100")
    open_delta_rs(table).create_checkpoint()
    both.check()

    both.upsert(orders(range(180, 220), "ours"))
    their_upsert(table, orders(range(210, 240), "theirs"))
    both.model.upsert(orders(range(210, 240), "theirs"))
    both.check()

    both.delete("id % 10 = 3")
    table.run("checkpoint")
    open_delta_rs(table).optimize.z_order(["amount"])
    both.append(orders(range(300, 320)))
    open_delta_rs(table).vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
    both.check()
    table.run("optimize")
    table.vacuum_all()
    both.check()
    table.verify()


def test_time_travel_and_restore_across_their_commits(table):
    versions = [orders(range(10)), orders(range(5, 20), "second").drop_columns("amount")]
    for rows in versions:
        write_deltalake(table.path, rows, mode="overwrite", schema_mode="overwrite")
    for version, rows in enumerate(versions):
        assert_read(table, rows, version=version, by=[ours])
    table.run("restore", version=0)
    assert_read(table, versions[0])
    assert [entry["operation"] for entry in table.run("history")] == ["RESTORE", "WRITE", "WRITE"]


def test_their_change_feed(table):
    write_deltalake(table.path, orders(range(30)), partition_by="city", configuration=dict([CHANGE_FEED.split("=")]))
    open_delta_rs(table).delete("id % 7 = 0")
    open_delta_rs(table).update({"note": "'changed'"}, predicate="id > 20")
    their_upsert(table, orders(range(25, 35), "merged"))
    theirs = pa.table(open_delta_rs(table).load_cdf(starting_version=0).read_all())
    assert len(set(theirs["_change_type"].to_pylist())) == 4
    assert_same_rows(table.changes(0).drop_columns("_commit_timestamp"), theirs.drop_columns("_commit_timestamp"))


def test_application_transactions_are_shared(table):
    recorded = CommitProperties(app_transactions=[Transaction("loader", 5)])
    write_deltalake(table.path, orders([1]), commit_properties=recorded)
    open_delta_rs(table).create_checkpoint()
    assert not table.write(orders([1]), txn="loader:5")["committed"]
    assert table.write(orders([2]), txn="loader:6")["committed"]
    assert open_delta_rs(table).transaction_version("loader") == 6
    assert_read(table, orders([1, 2]))


def test_constraints_bind_both_writers(table):
    write_deltalake(table.path, orders([1]))
    open_delta_rs(table).alter.add_constraint({"positive": "id > 0"})
    table.run("alter", add_constraint="small=id < 100")
    assert "positive" in table.refusal(Exit.INVALID_INPUT, "write", rows=orders([-1]))
    with pytest.raises(DeltaError, match="validation"):
        write_deltalake(table.path, orders([100]), mode="append")
    assert_read(table, orders([1]))


def test_files_that_they_add_to_an_indexed_table_are_found(table):
    table.write(orders(range(0, 100, 2)))
    table.run("index create", columns="id")
    write_deltalake(table.path, orders(range(1, 100, 2)), mode="append")
    assert [index["filesUnindexed"] for index in table.run("index list")] == [1]
    assert_read(table, orders([51]), "id = 51")
    table.run("optimize")
    assert [index["filesUnindexed"] for index in table.run("index list")] == [0]
    assert_read(table, orders([51]), "id = 51")
