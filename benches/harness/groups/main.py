"""The headline workloads, against every peer that can do them."""

from dataclasses import replace

import pyarrow.parquet as pq

from .. import logs, tasks
from ..comparison import Comparison
from ..inputs import Inputs, key_of
from ..peers import DELTA_RS, DUCKDB, appended
from ..process import MIB
from ..tasks import ALL_PEERS, TABLE, Outcome, Task, ours

ONE_SUPPLIER = "l_suppkey = 7"


def write(inputs: Inputs) -> Task:
    source = inputs.lineitem()
    empty = inputs.empty("lineitem", pq.read_schema(source))
    return replace(tasks.write(source), peers=ALL_PEERS, peer_tables={DUCKDB: empty})


def scan(inputs: Inputs) -> Task:
    return tasks.scan(inputs.lineitem_table(), ALL_PEERS)


def prune_files(inputs: Inputs) -> Task:
    files = inputs.scaled(1_000_000, least=100)
    return tasks.select("prune", inputs.checkpointed_log(files), "id", logs.wanted_id(files))


def prune_commits(inputs: Inputs) -> Task:
    commits, files_each = inputs.scaled(10_000), 5
    task = tasks.select("prune", inputs.plain_log(commits, files_each), "id", logs.wanted_id(commits * files_each))
    return replace(task, peers=ALL_PEERS)


def checkpoint(inputs: Inputs) -> Task:
    table = prune_files(inputs).table
    return Task(table, ours("checkpoint"), "checkpoint", {}, (DELTA_RS, DUCKDB), Outcome.CHECKPOINT)


def appends(inputs: Inputs) -> Task:
    table, count = inputs.empty("appends", appended.SCHEMA), inputs.scaled(1000)
    return Task(table, ["handle", "appends", TABLE, str(count)], "appends", {"count": count}, ALL_PEERS)


def compact(inputs: Inputs) -> Task:
    return tasks.compact(inputs.table(inputs.lineitem(), inputs.scaled(2000)))


def zorder(inputs: Inputs) -> Task:
    file_size = min(16 * MIB, inputs.scaled(16 * MIB))
    return tasks.zorder(inputs.lineitem_table(), ["l_partkey", "l_shipdate"], file_size)


def delete(inputs: Inputs) -> Task:
    table = inputs.lineitem_table(deletion_vectors=True)
    return Task(table, ours("delete", "--where", ONE_SUPPLIER), "delete", {"predicate": ONE_SUPPLIER})


def update(inputs: Inputs) -> Task:
    column, expression = "l_quantity", "l_quantity + 1"
    command = ours("update", "--set", f"{column} = {expression}", "--where", ONE_SUPPLIER)
    arguments = {"column": column, "expression": expression, "predicate": ONE_SUPPLIER}
    return Task(inputs.lineitem_table(deletion_vectors=True), command, "update", arguments)


def upsert(inputs: Inputs, deletion_vectors: bool = True, target_factor: float = 1) -> Task:
    target = inputs.times(target_factor)
    source = target.lineitem_changes(inputs.scaled(60_000))
    return tasks.upsert(target.lineitem_table(deletion_vectors), source, ["l_orderkey", "l_linenumber"])


def upsert_by_rewriting(inputs: Inputs) -> Task:
    return upsert(inputs, deletion_vectors=False)


def lookup(inputs: Inputs) -> Task:
    files, rows_each = inputs.scaled(1000), 5000
    task = tasks.select("find", inputs.random_keys(files, rows_each), "key", key_of(files * rows_each * 5 // 7))
    return replace(task, preparation=ours("index create", "--columns", "key"))


WORKLOADS = [
    Comparison("write", "lineitem from one Parquet file, with snappy", write, 1.5, 512, 1.05),
    Comparison("scan", "all of lineitem (24 files) to Arrow", scan, 1, 256),
    Comparison("prune-files", "one row in 1,000,000 files, a checkpoint and 9 commits", prune_files, 5, 256),
    Comparison("prune-commits", "one row in 10,000 commits of 5 files, no checkpoint", prune_commits, 15, 128),
    Comparison("checkpoint", "1,000,000 files", checkpoint, 2, 512),
    Comparison("appends", "1,000 of 100 rows through one handle", appends, 10, 128),
    Comparison("compact", "lineitem from 2,000 files", compact, 1.3, 512, 1.05),
    Comparison("zorder", "lineitem by two columns into 16 MiB files", zorder, 1.3, 1280, 1.1),
    Comparison("delete", "one supplier's rows, deletion vectors on", delete, 15, 256),
    Comparison("update", "one column of those rows, deletion vectors on", update, 3, 256),
    Comparison("upsert", "60,000 rows, half of them new, deletion vectors on", upsert, 10, 256),
    Comparison("upsert-rewrite", "the same without deletion vectors", upsert_by_rewriting, 1.2, 512),
    Comparison("lookup", "one random key in 1,000 files of 5,000 rows, with our index", lookup, 5, 128),
]
