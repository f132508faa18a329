"""Ours alone, on a store in memory that delays each request."""

from collections.abc import Sequence

from ..inputs import Inputs
from ..process import measure
from ..runner import Runner, our_command
from ..tasks import Task
from ..workload import Workload


class Latency(Workload):
    def tasks(self, inputs: Inputs) -> list[Task]:
        return [Task(None, ["handle", "latency"], "", {}, peers=())]

    def report(self, tasks: Sequence[Task], runner: Runner) -> None:
        printed = runner.scratch / "latency.md"
        measure(our_command(tasks[0].command, runner.scratch), printed)
        print(printed.read_text(), end="", flush=True)


WORKLOADS = [Latency("latency", "grouped appends, and operations on 1,000 files; one run, whatever the scale")]
