"""The programs in examples/."""

import os
import random
import subprocess
import time
from pathlib import Path

import pyarrow as pa

from compare import assert_same_rows
from peers import delta_rs
from product import CHANGE_FEED, PATIENCE_SECONDS, Table


def example(name, *arguments):
    return [Path(os.environ["ALLUVIUM"]).parent / "examples" / name, *arguments]


def run(name, *arguments):
    return subprocess.check_output(example(name, *arguments), text=True, timeout=PATIENCE_SECONDS)


def test_the_tour_runs_on_its_own_data_and_on_a_named_file(tmp_path):
    (tmp_path / "own.csv").write_text("Name;Born;Height\nAnn;25.03.1990;1,7\nBo;01.04.1985;1,8\nCy;02.04.1985;\n")
    assert "Loaded 100000 rows" in run("tour")
    assert "2 rows remain" in run("tour", tmp_path / "own.csv")


def test_ingestion_that_is_killed_and_restarted_has_every_line_once(table, tmp_path):
    lines, path, chance = [f"line {nth}" for nth in range(300_000)], tmp_path / "lines.txt", random.Random(1)
    for nth in range(12):
        with path.open("a") as file:
            file.writelines(f"{line}\n" for line in lines[nth * 25_000 : (nth + 1) * 25_000])
        with subprocess.Popen(example("ingest", path, table.location), stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(chance.uniform(0, 0.15))
            process.kill()
    run("ingest", path, table.location)
    assert sorted(delta_rs(table)["line"].to_pylist()) == sorted(lines)


def test_a_replica_catches_up(table, tmp_path):
    replica = Table(str(tmp_path / "replica"))
    table.write(pa.table({"id": [1, 2, 3], "v": ["a", "b", "c"]}), property=CHANGE_FEED)
    scripts = [
        "UPDATE t SET v = 'x' WHERE id = 1",
        "DELETE FROM t WHERE id = 2; INSERT INTO t VALUES (2, 'again'); UPDATE t SET id = 9 WHERE id = 3",
        "INSERT OVERWRITE t VALUES (1, 'only')",
    ]
    for script in scripts:
        table.run("sql", script)
        run("replicate", table.location, replica.location, "id")
        assert_same_rows(delta_rs(replica), table.scan())


def test_workers_files_are_committed_together_and_once(table):
    assert "12000 rows" in run("commit_files", table.location)
    assert "48000 rows" in run("commit_files", table.location, "12")
    assert sorted(delta_rs(table)["id"].to_pylist()) == list(range(48_000))
