"""The time and peak memory of one process."""

import os
import signal
import statistics
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

MIB = 2**20
NOWHERE = Path(os.devnull)


class Failure(Exception):
    """A process did not finish, or its result is wrong."""


@dataclass(frozen=True)
class Sample:
    seconds: float
    peak_mib: float


def median(samples: Sequence[Sample]) -> Sample:
    return Sample(statistics.median(it.seconds for it in samples), statistics.median(it.peak_mib for it in samples))


def measure(command: Sequence[str], output: Path = NOWHERE, limit: float = 0) -> Sample:
    """Sends standard output to `output`, and stops the process after `limit` seconds unless that is 0."""
    launcher = [sys.executable, "-I", "-S", str(Path(__file__).with_name("launch.py")), str(output), str(limit)]
    done = subprocess.run([*launcher, *command], capture_output=True, text=True, errors="replace", check=False)
    code, *figures = done.stdout.split() or [str(done.returncode)]
    if int(code) == -signal.SIGALRM:
        raise Failure(f"stopped after {limit:.0f} s")
    if int(code) != 0:
        print(done.stderr, end="", file=sys.stderr)
        raise Failure(f"failed with exit code {code}")
    return Sample(float(figures[0]), int(figures[1]) / MIB)
