"""The test of the Delta Lake paper (Armbrust et al., VLDB 2020, figure 5).

Four independent columns are Z-ordered into 100 files. The figure for a column is the share of the table's rows that
the log's statistics rule out for an equality on it, averaged over values drawn from the data.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from .. import tables, tasks
from ..inputs import Inputs
from ..runner import OURS, Runner
from ..sql import connect, quoted
from ..tasks import Task
from ..workload import Workload, sound, verdict

BITS = {"a": 32, "b": 32, "c": 16, "d": 16}
FILES = 100
PROBES = 1000
LEAST_EACH, LEAST_MEAN = 0.48, 0.64


@dataclass(frozen=True)
class Layout:
    files: int
    shares: list[float]

    def __str__(self) -> str:
        each = " / ".join(f"{share * 100:.0f}" for share in self.shares)
        return f"{each}%, mean {fmean(self.shares):.1%}, {self.files} files"


def layout(table: Path, probes: Sequence[Sequence[int | str]]) -> Layout:
    files = [json.loads(file["stats"]) for file in tables.live_files(table)]
    rows = sum(file["numRecords"] for file in files)

    def skipped(column: str, value: int | str) -> float:
        # A missing bound rules nothing out.
        return float(
            sum(
                file["numRecords"]
                for file in files
                if not file["minValues"].get(column, value) <= value <= file["maxValues"].get(column, value)
            )
            / rows
        )

    return Layout(len(files), [fmean(skipped(name, probe[at]) for probe in probes) for at, name in enumerate(BITS)])


@dataclass(frozen=True)
class Skipping(Workload):
    # SQL for a column's value, from a uniform number `{u}` in [0, 1) and the column's `{bits}`.
    value: str

    columns = ("ours", "delta-rs", "bar", "holds")

    def tasks(self, inputs: Inputs) -> list[Task]:
        rows_each = inputs.scaled(20_000, least=200)
        values = (
            self.value.format(u=f"(md5_number_lower('{name}' || i) / 2 ** 64)", bits=bits) + f" AS {name}"
            for name, bits in BITS.items()
        )
        source = inputs.parquet(self.name, f"SELECT {', '.join(values)} FROM range({rows_each * FILES}) t(i)")
        table = inputs.table(source, FILES)
        # delta-rs takes only a size, so its count of files is approximate.
        size = tables.live_bytes(table) // FILES
        return [tasks.zorder(table, list(BITS), size, "--max-rows-per-file", rows_each)]

    def report(self, tasks: Sequence[Task], runner: Runner) -> None:
        [task] = tasks
        assert task.table
        # The rows are random and in no order, so the first are a fair sample.
        probes = connect().execute(f"FROM {quoted(task.table / '*.parquet')} LIMIT {PROBES}").fetchall()
        layouts: dict[str, Layout] = {}

        def inspect(name: str, table: Path) -> None:
            layouts[name] = layout(table, probes)

        # Nothing is timed, so one run is enough.
        sound(Runner(runner.scratch, 1, runner.ours_only).race(task, inspect))
        ours = layouts.pop(OURS)
        holds = {"each": min(ours.shares) >= LEAST_EACH, "mean": fmean(ours.shares) >= LEAST_MEAN}
        bar = f"each {LEAST_EACH:.0%}, mean {LEAST_MEAN:.0%}"
        self.print_row(str(ours), "".join(map(str, layouts.values())), bar, verdict(holds))


UNIFORM = "floor({u} * 2 ** {bits})::BIGINT"

WORKLOADS = [
    Skipping("skip-uniform", "two 32-bit and two 16-bit numbers", UNIFORM),
    Skipping("skip-skewed", "numbers with a uniform logarithm", "floor(2 ** (8 + {u} * {bits}))::BIGINT"),
    Skipping(
        "skip-prefix",
        "strings that share their first 40 characters",
        f"'tenants/europe/production/events/device-' || lpad({UNIFORM}::VARCHAR, 10, '0')",
    ),
]
