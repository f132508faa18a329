"""Runs a task with ours and the peers in turn, each time on a fresh copy."""

import json
import os
import shutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import duckdb
import pyarrow as pa

from . import tables
from .binaries import binary
from .checks import fingerprint
from .peers import POLARS
from .process import NOWHERE, Failure, Sample, measure, median
from .tasks import TABLE, Outcome, Task

OURS = "ours"
# A peer this many times slower than another cannot win, so it is not repeated.
HOPELESS = 3
IMPORT_SECONDS = 15


@dataclass
class Contender:
    name: str
    samples: list[Sample] = field(default_factory=list)
    fingerprint: str | None = None
    failure: str | None = None

    @property
    def median(self) -> Sample:
        return median(self.samples)


def our_command(words: Sequence[str], table: Path) -> list[str]:
    return [binary(words[0]), *(str(table) if word == TABLE else word for word in words[1:])]


def prepare(task: Task, name: str, folder: Path) -> Path:
    """Empties `folder`, and returns the place in it of the table that `name` starts from."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    table = folder / "table"
    if original := task.peer_tables.get(name, task.table):
        tables.copy(original, table)
    if name == OURS and task.preparation:
        measure(our_command(task.preparation, table))
    return table


@dataclass(frozen=True)
class Runner:
    scratch: Path
    runs: int
    # Leaves out the peers and the checks.
    ours_only: bool

    def race(self, task: Task, inspect: Callable[[str, Path], None] = lambda *_: None) -> list[Contender]:
        """Ours comes first. `inspect` sees each contender's name and table after its first run."""
        ours = Contender(OURS)
        peers = [] if self.ours_only else [Contender(name) for name in task.peers]
        repeated = peers
        for run in range(self.runs):
            for contender in [ours, *repeated]:
                if contender.failure:
                    continue
                best = min((peer.samples[0].seconds for peer in peers if peer.samples and not peer.failure), default=0)
                limit = best * HOPELESS + IMPORT_SECONDS if best and run == 0 else 0
                try:
                    table = self.run(task, contender, limit)
                    if run == 0:
                        inspect(contender.name, table)
                except Failure as failure:
                    contender.failure = str(failure)
            if ours.failure:
                break
            if run == 0:
                repeated = worth_repeating(task, peers)
        return [ours, *peers]

    def run(self, task: Task, contender: Contender, limit: float) -> Path:
        name, folder = contender.name, self.scratch / "run"
        table, rows = prepare(task, name, folder), folder / "rows.arrows"
        # Our fsync should not pay for what a peer left unwritten.
        os.sync()
        contender.samples.append(execute(task, name, table, rows if task.outcome is Outcome.FEW_ROWS else None, limit))
        if not self.ours_only and contender.fingerprint is None:
            if task.outcome is Outcome.MANY_ROWS:
                execute(task, name, table, rows, 0)
            try:
                before = task.peer_tables.get(name, task.table)
                contender.fingerprint = fingerprint(task.outcome, before, table, rows)
            except (duckdb.Error, pa.ArrowException) as error:
                print(f"{name}: {error}", file=sys.stderr)
                raise Failure("left a result that DuckDB cannot read") from error
        return table


def execute(task: Task, name: str, table: Path, rows: Path | None, limit: float) -> Sample:
    if name == OURS:
        return measure(our_command(task.command, table), rows or NOWHERE)
    call = [name, task.operation, str(table), json.dumps(task.arguments), *([str(rows)] if rows else [])]
    printed = table.with_name("seconds")
    whole = measure([sys.executable, "-m", f"{__package__}.peers", *call], printed, limit)
    return replace(whole, seconds=float(printed.read_text().split()[-1]))


def worth_repeating(task: Task, peers: Sequence[Contender]) -> list[Contender]:
    times = {peer.name: peer.median.seconds for peer in peers if not peer.failure}

    def allowance(name: str) -> int:
        # Polars writes by calling delta-rs, so unless it won, repeating it only times delta-rs again.
        return 1 if name == POLARS and task.outcome is Outcome.COMMIT else HOPELESS

    return [it for it in peers if it.name in times and times[it.name] <= allowance(it.name) * min(times.values())]


def faults(contenders: Sequence[Contender]) -> list[str]:
    """What makes a race no measurement: ours failed, no peer finished, or the results differ."""
    ours, *peers = contenders
    if ours.failure:
        return [f"ours {ours.failure}"]
    if peers and all(peer.failure for peer in peers):
        return [f"{peer.name} {peer.failure}" for peer in peers]
    return [
        f"ours has {ours.fingerprint}, but {peer.name} has {peer.fingerprint}"
        for peer in peers
        if not peer.failure and peer.fingerprint != ours.fingerprint
    ]
