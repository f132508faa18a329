"""A killed process or a full disk leaves the table as it was before the operation, or as it is after it."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from compare import assert_same_rows
from model import Mirrored, orders
from peers import assert_read, duck, ours
from product import CHANGE_FEED, PATIENCE_SECONDS, VECTORS, Exit, Table, arrow_stream

SEED = int(os.environ.get("ALLUVIUM_SEED", "1"))
KILLS = int(os.environ.get("ALLUVIUM_KILLS", "4"))

# The table's mode, and a command that finds `source.parquet` in its working directory.
OPERATIONS = {
    "append": (None, ["write", "source.parquet", "--max-rows-per-file", "50"]),
    "overwrite": (None, ["write", "source.parquet", "--mode", "overwrite"]),
    "delete": (None, ["delete", "--where", "id % 3 = 0"]),
    "delete with vectors": (VECTORS, ["delete", "--where", "id % 3 = 0"]),
    "update": (None, ["update", "--set", "amount = amount + 1", "--where", "id % 3 = 0"]),
    "update with vectors": (VECTORS, ["update", "--set", "amount = amount + 1", "--where", "id % 3 = 0"]),
    "merge": (None, ["merge", "source.parquet", "--on", "id"]),
    "merge with vectors": (VECTORS, ["merge", "source.parquet", "--on", "id"]),
    "optimize": (VECTORS, ["optimize"]),
    "zorder": (None, ["optimize", "--zorder-by", "amount,id"]),
    "restore": (VECTORS, ["restore", "--version", "0"]),
    "index": (None, ["index create", "--columns", "note"]),
    "checkpoint": (VECTORS, ["checkpoint"]),
    "vacuum": (None, ["vacuum", "--retain", "0h", "--force"]),
}

# With SIGXFSZ ignored, a write past the limit fails as it would on a full disk.
WITH_SIZE_LIMIT = """
import os, resource, signal, sys
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
os.execv(sys.argv[2], sys.argv[2:])
"""


def contents(table):
    """The paths of the files, which may come and go meanwhile."""
    return {os.path.join(folder, name) for folder, _, names in os.walk(table.path) for name in names}


@dataclass
class Trial:
    """One operation, to be run on fresh copies of one table."""

    original: Table
    command: list
    before: pa.Table
    after: pa.Table = None
    # How many files an undisturbed run creates or deletes.
    steps: int = 0

    def fresh(self):
        copy = Table(f"{self.original.location}-copy")
        shutil.rmtree(copy.path, ignore_errors=True)
        shutil.copytree(self.original.path, copy.path)
        return copy

    def start(self, table, prefix=()):
        command = [*prefix, *table.command_line(*self.command)]
        return subprocess.Popen(command, cwd=table.path.parent, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)

    def finish(self, table):
        process = self.start(table)
        said = process.communicate(timeout=PATIENCE_SECONDS)[1]
        assert process.returncode == 0, said

    def signalled(self, number, chance):
        """Sends a signal once a random number of files has come or gone, which suits a machine of any speed."""
        table, steps = self.fresh(), chance.randint(1, self.steps)
        initial, process = contents(table), self.start(table)
        while process.poll() is None and len(contents(table) ^ initial) < steps:
            time.sleep(0.0002)
        process.send_signal(number)
        process.communicate(timeout=PATIENCE_SECONDS)
        return table, process.returncode

    def assert_whole(self, table):
        """Checks the rows, and that the work can be finished. Says whether the operation had committed."""
        committed = table.version() > self.original.version()
        assert_read(table, self.after if committed else self.before)
        table.verify()
        if not committed:
            self.finish(table)
        table.vacuum_all()
        assert_read(table, self.after, by=[ours, duck])
        return committed


@pytest.fixture(scope="module", params=OPERATIONS)
def trial(request, module_table):
    mode, command = OPERATIONS[request.param]
    # Every commit is followed by a checkpoint, so that there is work to interrupt on both sides of it.
    properties = [mode, CHANGE_FEED, "delta.checkpointInterval=" + ("100" if command == ["checkpoint"] else "1")]
    both = Mirrored(module_table(), orders(range(800)), partition_by="city", max_rows_per_file=100, property=properties)
    both.delete("id % 50 = 1 OR id % 50 = 2")
    pq.write_table(orders(range(600, 1000), "source"), both.table.path.parent / "source.parquet")

    trial = Trial(both.table, command, both.model.rows())
    table = trial.fresh()
    initial = contents(table)
    trial.finish(table)
    trial.after, trial.steps = duck(table), len(contents(table) ^ initial)
    return trial


def test_sigkill(trial):
    chance, killed = random.Random(f"{SEED} {trial.command}"), 0
    # A process can end before its signal arrives, which does not count as a kill.
    for _ in range(KILLS * 20):
        table, code = trial.signalled(signal.SIGKILL, chance)
        assert code in (0, -signal.SIGKILL)
        trial.assert_whole(table)
        killed += code != 0
        if killed == KILLS:
            break
    assert killed > 0


def test_sigint(trial):
    table, code = trial.signalled(signal.SIGINT, random.Random(f"{SEED} {trial.command}"))
    assert code in (0, Exit.INTERRUPTED)
    trial.assert_whole(table)


# The larger limits let the small files through, so that the failure comes later in the operation.
@pytest.mark.parametrize("limit", [0, 3000, 12_000])
def test_full_disk(trial, limit):
    table = trial.fresh()
    process = trial.start(table, [sys.executable, "-c", WITH_SIZE_LIMIT, str(limit)])
    said = process.communicate(timeout=PATIENCE_SECONDS)[1].decode()
    committed = trial.assert_whole(table)
    if process.returncode == 0:
        assert committed or trial.command[0] in ("checkpoint", "vacuum")
        assert limit > 0 or trial.command[0] == "vacuum"
    else:
        assert process.returncode == Exit.STORAGE, said
        assert "too large" in said
        assert not committed


def test_sigint_stops_a_write_that_waits_for_input(table):
    table.write(orders([0]))
    command = table.command_line("write", "-", format="arrow", max_rows_per_file=10_000)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0) as process:
        # This is more than a pipe holds, so the process is reading by the time that it is written.
        process.stdin.write(arrow_stream(orders(range(50_000)))[:-8])
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE_SECONDS) == Exit.INTERRUPTED
        assert b"interrupted" in process.stderr.read()
    assert_same_rows(table.scan(), orders([0]))
