"""The same operations on local disk, S3 and Azure, and what is particular to object stores."""

import base64
import random
from dataclasses import replace
from functools import partial
from urllib.parse import parse_qs, quote

import pyarrow as pa
import pytest
from deltalake import write_deltalake

import stores
from compare import assert_same_rows
from model import Mirrored, orders
from peers import assert_read
from product import CHANGE_FEED, VECTORS, Exit, Table, together
from samples import ODD_TEXT, keyed


def noise(mebibytes):
    """Rows that do not compress."""
    chance = random.Random(mebibytes)
    return keyed(blob=pa.array([chance.randbytes(1 << 14) for _ in range(mebibytes << 6)]))


def data_reads(proxy):
    """The requests for data files since the last call."""
    requests, proxy.requests = proxy.requests, []
    return [it for it in requests if it.method == "GET" and ".parquet" in it.target and "_delta_log" not in it.target]


def test_operations(anywhere):
    table = anywhere
    table.refusal(Exit.NOT_FOUND, "count")
    both = Mirrored(table, orders(range(100)), partition_by="city", property=[VECTORS, CHANGE_FEED])
    table.refusal(Exit.ALREADY_EXISTS, "write", rows=orders([0]), mode="error")
    table.run("index create", columns="note")
    both.append(orders(range(100, 200)))
    deletion = both.delete("amount < 20")
    assert table.changes(deletion["version"]).num_rows == deletion["rows"] > 0
    both.update("amount = -1", "id % 9 = 0")
    table.run("checkpoint")
    both.upsert(orders(range(190, 210), "merged"))
    both.check()
    both.check("note = 'merged 200'")

    saved = table.version()
    table.run("delete", where="id > 50")
    table.run("restore", version=saved)
    write_deltalake(table.location, orders([500]), mode="append", storage_options=table.peer_storage)
    both.model.append(orders([500]))
    assert table.run("optimize", zorder_by="amount,id")["committed"]
    assert table.vacuum_all()["deleted"]["files"] > 0
    assert table.vacuum_all()["deleted"]["files"] == 0
    both.check()
    table.verify()
    assert [entry["version"] for entry in table.run("history")] == list(range(table.version(), -1, -1))


def test_odd_partition_values(anywhere):
    rows = keyed(part=pa.array(ODD_TEXT))
    for _ in range(2):
        anywhere.write(rows, partition_by="part", mode="overwrite")
    assert anywhere.vacuum_all()["deleted"]["files"] == len(ODD_TEXT)
    assert_read(anywhere, rows)


def test_racing_appends_create_one_table(anywhere):
    def writer(first):
        return [anywhere.write(orders([key]))["version"] for key in range(first, first + 4)]

    versions = together([partial(writer, first) for first in range(0, 24, 4)])
    assert sorted(sum(versions, [])) == list(range(24))
    assert_read(anywhere, orders(range(24)))


def test_racing_writers_of_one_transaction_commit_once(anywhere):
    anywhere.write(orders([0]))
    reports = together([partial(anywhere.write, orders([1]), txn="loader:1")] * 5)
    assert sum(report["committed"] for report in reports) == 1
    assert_read(anywhere, orders([0, 1]))


def test_racing_deletes_in_one_file(anywhere):
    anywhere.write(orders(range(50)), property=VECTORS)
    together([partial(anywhere.run, "delete", where=f"id = {key}") for key in range(5)])
    assert_read(anywhere, orders(range(5, 50)))


def test_large_file(anywhere, request):
    rows = noise(20)
    assert anywhere.write(rows)["added"]["files"] == 1
    assert_read(anywhere, rows)
    if anywhere.location.startswith("s3:"):
        assert sum("partNumber=" in it.target for it in request.getfixturevalue("proxy").requests) > 1


def test_more_files_than_one_listing_or_bulk_delete_holds(s3):
    s3.write(pa.table({"id": pa.array(range(1005))}), max_rows_per_file=1)
    s3.write(orders([1]), mode="overwrite", schema_mode="overwrite")
    assert s3.vacuum_all()["deleted"]["files"] == 1005
    assert s3.vacuum_all()["deleted"]["files"] == 0
    assert_read(s3, orders([1]))


@pytest.mark.parametrize("exists", [False, True])
def test_a_store_that_ignores_create_if_absent_is_refused(s3, proxy, exists):
    if exists:
        s3.write(orders([0]))
    proxy.ignores_conditions, proxy.requests = True, []
    assert "create-if-absent" in s3.refusal(Exit.UNSUPPORTED, "write", rows=orders([1]))
    assert not [it for it in proxy.requests if it.method == "PUT" and "_delta_log" in it.target]


def test_a_commit_whose_reply_is_lost_counts_once(s3, proxy):
    s3.write(orders([0]))
    proxy.commit_replies_to_lose = 1
    assert s3.write(orders([1]))["version"] == 1
    assert proxy.commit_replies_to_lose == 0
    assert_read(s3, orders([0, 1]))


def assert_hidden(secret, text):
    assert secret not in text
    assert quote(secret) not in text
    assert quote(secret, safe="") not in text


def test_s3_secrets_stay_out_of_messages(s3, proxy):
    table = replace(s3, storage=s3.storage | {"aws_session_token": "dummy-session-token"})
    proxy.denies = True
    said = table.refusal(Exit.STORAGE, "count") + table.refusal(Exit.STORAGE, "write", rows=orders([0]))
    assert "AccessDenied" in said
    for name in ["aws_access_key_id", "aws_secret_access_key", "aws_session_token"]:
        assert_hidden(table.storage[name], said)


def test_a_mistyped_option_is_named_without_its_value(s3):
    said = s3.refusal(Exit.INVALID_INPUT, "count", storage_option="aws_secret_acess_key=dummy-mistyped-secret")
    assert "aws_secret_acess_key" in said
    assert_hidden("dummy-mistyped-secret", said)


@pytest.mark.parametrize(
    ("key", "code"),
    [(base64.b64encode(b"the wrong dummy key").decode(), Exit.STORAGE), ("not base64!", Exit.INVALID_INPUT)],
)
def test_a_bad_account_key_stays_out_of_messages(az_key, key, code):
    table = replace(az_key, storage=az_key.storage | {"azure_storage_account_key": key})
    assert_hidden(key, table.refusal(code, "count"))


def test_a_signature_stays_out_of_messages(abfss_sas):
    abfss_sas.write(orders([0]))
    read_only = stores.shared_access_signature("rl")
    table = replace(abfss_sas, storage=abfss_sas.storage | {"azure_storage_sas_key": read_only})
    assert table.count() == 1
    said = table.refusal(Exit.STORAGE, "write", rows=orders([1]))
    said += replace(table, location=f"{table.location}?{read_only}").refusal(Exit.INVALID_INPUT, "count")
    assert "403" in said
    assert_hidden(parse_qs(read_only)["sig"][0], said)


def test_secrets_stay_out_of_the_log(s3, tmp_path):
    s3.write(orders(range(5)))
    s3.run("delete", where="id = 1")
    clone = Table(str(tmp_path / "clone"), s3.storage)
    s3.run("clone", clone.location)
    logs = [file.read_text() for file in clone.path.glob("_delta_log/*.json")]
    assert logs
    assert_hidden(s3.storage["aws_secret_access_key"], str([logs, s3.run("history"), s3.run("detail")]))


def test_cache_serves_a_repeated_scan_and_hides_no_commit(s3, proxy, tmp_path):
    both = Mirrored(s3, orders(range(300)), max_rows_per_file=100, property=VECTORS)

    def requests_of_a_scan():
        data_reads(proxy)
        assert_same_rows(s3.scan(cache_dir=tmp_path), both.model.rows())
        return data_reads(proxy)

    assert requests_of_a_scan()
    assert not requests_of_a_scan()
    both.delete("id = 5")
    both.append(orders([1000]))
    assert len({request.target for request in requests_of_a_scan()}) == 1
    assert not requests_of_a_scan()

    for block in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        block.write_bytes(block.read_bytes()[::-1])
    assert requests_of_a_scan()
    assert not requests_of_a_scan()


def test_cache_preloads_what_is_asked_for(s3, proxy, tmp_path):
    s3.write(orders(range(300)), max_rows_per_file=100)
    s3.run("cache", cache_dir=tmp_path, where="id < 100")
    assert data_reads(proxy)
    assert_same_rows(s3.scan(cache_dir=tmp_path, where="id < 100"), orders(range(100)))
    assert not data_reads(proxy)
    assert_same_rows(s3.scan(cache_dir=tmp_path, where="id >= 200"), orders(range(200, 300)))
    assert data_reads(proxy)


def test_cache_keeps_its_limit_and_is_shared(s3, tmp_path):
    rows, limit = noise(6), 2 << 20
    s3.write(rows)
    scan = partial(s3.scan, cache_dir=tmp_path, cache_limit=limit)
    for result in [*together([scan] * 3), scan()]:
        assert_same_rows(result, rows)
    assert 0 < sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()) <= limit
