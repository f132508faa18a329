"""What every kind of workload has in common, and the words of its rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from .inputs import Inputs
from .process import Failure
from .runner import Contender, Runner, faults
from .tasks import Task

# The default of --memory-limit.
BUDGET_MIB = 1024


@dataclass(frozen=True)
class Workload(ABC):
    name: str
    # It describes scale 1.
    title: str

    # The headings after the workload's own. None is for a workload that prints its own table.
    columns: ClassVar[Sequence[str] | None] = None

    @abstractmethod
    def tasks(self, inputs: Inputs) -> list[Task]:
        """Also makes their inputs."""

    @abstractmethod
    def report(self, tasks: Sequence[Task], runner: Runner) -> None:
        """Measures the tasks and prints the result, or raises Failure."""

    def print_row(self, *cells: str) -> None:
        print_cells(f"`{self.name}`: {self.title}", *cells)


def print_cells(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def sound(contenders: list[Contender]) -> list[Contender]:
    if found := faults(contenders):
        raise Failure("; ".join(found))
    return contenders


def duration(seconds: float) -> str:
    return f"{seconds:.{3 if seconds < 1 else 2 if seconds < 10 else 1}f} s"


def cost(contender: Contender) -> str:
    return contender.failure or f"{duration(contender.median.seconds)}, {contender.median.peak_mib:,.0f} MiB"


def verdict(holds: Mapping[str, bool]) -> str:
    missed = [name for name, held in holds.items() if not held]
    return f"**no**: {', '.join(missed)}" if missed else "yes"
