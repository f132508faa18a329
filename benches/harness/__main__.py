"""Measures alluvium beside its peers, and prints Markdown tables.

The exit code is 1 if a workload fails or its results differ. A missed bar is only reported.
"""

import argparse
import os
import platform
import shlex
import sys
import tempfile
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

from .binaries import binary
from .groups import GROUPS
from .inputs import Inputs
from .process import Failure
from .runner import OURS, Runner, our_command, prepare
from .workload import Workload, print_cells

Chosen = Mapping[str, Sequence[Workload]]


def parse() -> tuple[argparse.Namespace, Chosen]:
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("--only", metavar="NAME,...", help="these workloads or groups (default: all)")
    parser.add_argument("--runs", metavar="N", type=int, default=3, help="take the median of N runs (default: 3)")
    parser.add_argument("--scale", metavar="X", type=float, default=1, help="multiply the inputs' sizes (default: 1)")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--ours-only", action="store_true", help="run no peers and no checks")
    mode.add_argument("--inputs-only", action="store_true", help="make the inputs, and stop")
    mode.add_argument("--print-commands", action="store_true", help="prepare fresh copies, and print our commands")
    mode.add_argument("--list", action="store_true", help="list the groups and their workloads")
    args = parser.parse_args()
    if args.runs < 1 or not args.scale > 0:
        parser.error("--runs and --scale must be above zero")
    names = set(args.only.split(",") if args.only else GROUPS)
    if unknown := names - {*GROUPS, *(it.name for group in GROUPS.values() for it in group)}:
        parser.error(f"no workload or group is named {', '.join(sorted(unknown))}; see --list")
    chosen = {name: [it for it in group if {name, it.name} & names] for name, group in GROUPS.items()}
    return args, {name: group for name, group in chosen.items() if group}


def conditions(scale: float, runs: int) -> str:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB"
    peers = ", ".join(f"{name} {version(name)}" for name in ("deltalake", "duckdb", "polars"))
    caveat = "" if scale == 1 else " The titles and the bars are those of scale 1."
    return f"Scale {scale:g}, median of {runs}. {machine}. {peers}.{caveat}"


def report(chosen: Chosen, inputs: Inputs, runner: Runner) -> bool:
    """Returns whether every workload was measured."""
    planned = {workload.name: workload.tasks(inputs) for group in chosen.values() for workload in group}
    # Builds come first too, so that nothing is printed in the middle of a table.
    for tasks in planned.values():
        binary(tasks[0].command[0])
    print(conditions(inputs.scale, runner.runs))
    measured = True
    for name, group in chosen.items():
        print(f"\n## {name}\n", flush=True)
        if columns := group[0].columns:
            print_cells("workload", *columns)
            print_cells(*["---"] * (len(columns) + 1))
        for workload in group:
            try:
                workload.report(planned[workload.name], runner)
            except Failure as failure:
                workload.print_row(f"**not measured**: {failure}")
                measured = False
    return measured


def main() -> int:
    args, chosen = parse()
    home = Path(os.environ["ALLUVIUM_TOOLS"], "bench").absolute()
    inputs = Inputs(home / "inputs", args.scale)
    if not (args.list or args.inputs_only or args.print_commands):
        home.mkdir(parents=True, exist_ok=True)
        # It is beside the inputs, because hard links do not cross file systems.
        with tempfile.TemporaryDirectory(prefix="scratch-", dir=home) as scratch:
            return 0 if report(chosen, inputs, Runner(Path(scratch), args.runs, args.ours_only)) else 1
    for name, group in chosen.items():
        for workload in group:
            if args.list:
                print(f"{name:10}{workload.name:20}{workload.title}")
                continue
            tasks = workload.tasks(inputs)
            for nth, task in enumerate(tasks if args.print_commands else []):
                table = prepare(task, OURS, home / "profile" / workload.name / str(nth))
                discard = " >/dev/null" if "arrow" in task.command else ""
                print(f"{shlex.join(our_command(task.command, table))}{discard}  # {workload.name}", flush=True)
    return 0


sys.exit(main())
