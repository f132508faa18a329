"""A workload whose bar is a ratio to the fastest peer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from .inputs import Inputs
from .runner import OURS, Runner
from .tables import live_bytes
from .tasks import Task
from .workload import Workload, cost, duration, sound, verdict


@dataclass(frozen=True)
class Comparison(Workload):
    task: Callable[[Inputs], Task]
    least_ratio: float
    most_mib: int
    # Of our live files, as a multiple of the fastest peer's.
    most_bytes: float | None = None

    columns = ("ours", "our peak, MiB", "fastest peer", "ratio", "bar", "holds", "other peers")

    def tasks(self, inputs: Inputs) -> list[Task]:
        return [self.task(inputs)]

    def report(self, tasks: Sequence[Task], runner: Runner) -> None:
        sizes: dict[str, int] = {}

        def weigh(name: str, table: Path) -> None:
            if self.most_bytes:
                sizes[name] = live_bytes(table)

        ours, *peers = sound(runner.race(tasks[0], weigh))
        figures = duration(ours.median.seconds), f"{ours.median.peak_mib:,.0f}"
        bar = f"{self.least_ratio:g}x, {self.most_mib:,} MiB"
        bar += f", {self.most_bytes:g}x the bytes" if self.most_bytes else ""
        if not peers:
            self.print_row(*figures, "", f"{sizes[OURS]:,} bytes" if sizes else "", bar, "", "")
            return

        fastest = min((peer for peer in peers if not peer.failure), key=lambda peer: peer.median.seconds)
        speed = fastest.median.seconds / ours.median.seconds
        ratio = f"{speed:.2f}x"
        holds = {"time": speed >= self.least_ratio, "memory": ours.median.peak_mib <= self.most_mib}
        if self.most_bytes:
            size = sizes[OURS] / sizes[fastest.name]
            ratio += f", {size:.2f}x the bytes"
            holds["bytes"] = size <= self.most_bytes
        others = "; ".join(f"{peer.name} {cost(peer)}" for peer in peers if peer is not fastest)
        self.print_row(*figures, f"{fastest.name} {cost(fastest)}", ratio, bar, verdict(holds), others)
