"""The workloads, by group."""

from collections.abc import Mapping, Sequence

from ..workload import Workload
from . import growth, latency, main, shapes, skipping

GROUPS: Mapping[str, Sequence[Workload]] = {
    "main": main.WORKLOADS,
    "skipping": skipping.WORKLOADS,
    "shapes": shapes.WORKLOADS,
    "growth": growth.WORKLOADS,
    "latency": latency.WORKLOADS,
}
