"""Ours alone, on an input and on one ten times its size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ..inputs import Inputs
from ..runner import Runner
from ..tasks import Task, ours
from ..workload import BUDGET_MIB, Workload, cost, sound, verdict
from . import main

Sized = Callable[[Inputs, float], Task]


@dataclass(frozen=True)
class Growth(Workload):
    # Given the inputs, and a factor of 1 or 10.
    task: Sized
    # Tenfold, with room for noise and for a sort's logarithm.
    most_time: float = 12
    most_mib: int = BUDGET_MIB
    most_memory: float | None = None

    columns = ("at 1x", "at 10x", "time", "memory", "bar", "holds")

    def tasks(self, inputs: Inputs) -> list[Task]:
        return [self.task(inputs, factor) for factor in (1, 10)]

    def report(self, tasks: Sequence[Task], runner: Runner) -> None:
        small, large = (sound(replace(runner, ours_only=True).race(task))[0] for task in tasks)
        time, memory = large.median.seconds / small.median.seconds, large.median.peak_mib / small.median.peak_mib
        bar = f"{self.most_time:g}x the time, {self.most_mib:,} MiB"
        holds = {"time": time <= self.most_time, "memory": large.median.peak_mib <= self.most_mib}
        if self.most_memory:
            bar = f"{self.most_time:g}x the time, {self.most_mib:,} MiB at 1x, {self.most_memory:g}x the memory"
            holds["memory"] = small.median.peak_mib <= self.most_mib and memory <= self.most_memory
        self.print_row(cost(small), cost(large), f"{time:.2f}x", f"{memory:.2f}x", bar, verdict(holds))


def starting_at(size: float, task: Callable[[Inputs], Task]) -> Sized:
    """A main workload, from `size` times its own input."""
    return lambda inputs, factor: task(inputs.times(size * factor))


def upsert(inputs: Inputs, factor: float) -> Task:
    return main.upsert(inputs, target_factor=factor)


def append_one_row(inputs: Inputs) -> Task:
    return Task(main.prune_files(inputs).table, ours("write", inputs.log_row()), "", {}, peers=())


ROWS = "from 6 to 60 million rows"
FILES = "from 100,000 to 1,000,000 files"

WORKLOADS = [
    Growth("grow-write", ROWS, starting_at(1, main.write)),
    Growth("grow-scan", ROWS, starting_at(1, main.scan)),
    Growth("grow-zorder", ROWS, starting_at(1, main.zorder), most_mib=1280),
    Growth("grow-delete", ROWS, starting_at(1, main.delete)),
    Growth("grow-upsert", f"60,000 rows into a target {ROWS}", upsert, most_mib=256, most_memory=1.5),
    Growth("grow-compact", "from 200 to 2,000 files", starting_at(0.1, main.compact)),
    Growth("grow-lookup", "from 100 to 1,000 files", starting_at(0.1, main.lookup)),
    Growth("grow-prune-files", FILES, starting_at(0.1, main.prune_files)),
    Growth("grow-checkpoint", FILES, starting_at(0.1, main.checkpoint)),
    # It should not grow at all, but it takes milliseconds, which are noisy.
    Growth("grow-one-append", FILES, starting_at(0.1, append_one_row), most_time=2),
    Growth("grow-prune-commits", "from 1,000 to 10,000 commits", starting_at(0.1, main.prune_commits)),
    Growth("grow-appends", "from 1,000 to 10,000 commits", starting_at(1, main.appends)),
]
