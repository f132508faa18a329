"""Many processes on one local table."""

import threading
from functools import partial
from itertools import count

import pyarrow as pa
import pytest
from deltalake import CommitProperties, write_deltalake

from model import orders
from peers import assert_read
from product import VECTORS, together

both_modes = pytest.mark.parametrize("mode", [None, VECTORS], ids=["rewrites", "vectors"])


def race(writers, *loops):
    """Runs the writers once, and repeats each of `loops` until they end. Gives all the results, job by job."""
    done = threading.Event()

    def write():
        try:
            return together(writers)
        finally:
            done.set()

    def repeat(job):
        results = [job()]
        while not done.wait(0.2):
            results.append(job())
        return results

    return together([write, *(partial(repeat, job) for job in loops)])


def test_appends_beside_delta_rs_and_optimize(table):
    writers, appends = 16, 50
    table.write(orders([-1]))
    their_keys = count(writers * appends)

    def append_many(writer):
        return [table.write(orders([writer * appends + at]))["version"] for at in range(appends)]

    def their_append():
        key = next(their_keys)
        # With its default number of retries, delta-rs gives up under this load.
        patient = CommitProperties(max_commit_retries=10_000)
        write_deltalake(table.path, orders([key]), mode="append", commit_properties=patient)
        return key

    jobs = [partial(append_many, writer) for writer in range(writers)]
    versions, theirs, optimized = race(jobs, their_append, partial(table.run, "optimize"))

    assert len(set(sum(versions, []))) == writers * appends
    assert any(report["committed"] for report in optimized)
    assert_read(table, orders([-1, *range(writers * appends), *theirs]))
    table.verify()


@both_modes
def test_increments_of_one_row(table, mode):
    table.write(pa.table({"id": [1, 2], "n": [0, 0]}), property=mode)

    def increment():
        return [table.run("update", set="n = n + 1", where="id = 1")["rows"] for _ in range(10)]

    assert together([increment] * 7) == [[1] * 10] * 7
    assert_read(table, pa.table({"id": [1, 2], "n": [70, 0]}))


@both_modes
def test_optimize_brings_back_no_deleted_row(table, mode):
    table.write(orders(range(400)), max_rows_per_file=20, property=mode)

    def churn(writer):
        for key in range(writer, 24, 3):
            assert table.run("delete", where=f"id = {key * 16}")["rows"] == 1
            table.write(orders([400 + key]))

    _, optimized = race([partial(churn, writer) for writer in range(3)], partial(table.run, "optimize", purge=True))
    assert any(report["committed"] for report in optimized)
    assert_read(table, orders(sorted(set(range(424)) - set(range(0, 24 * 16, 16)))))


@both_modes
def test_racing_upserts_insert_a_key_once(table, mode):
    table.write(orders([0]), property=mode)
    reports = together([partial(table.run, "merge", rows=orders(range(1, 20)), on="id")] * 6)
    assert sum(report["rowsInserted"] for report in reports) == 19
    assert_read(table, orders(range(20)))
