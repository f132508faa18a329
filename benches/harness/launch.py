"""Runs a command, and prints its exit code, seconds and peak bytes: launch.py OUTPUT LIMIT COMMAND...

A child's peak starts from its parent's, so the parent is this bare interpreter and not the harness.
LIMIT is in seconds, and 0 is none.
"""

import os
import signal
import sys
import time


def main(output: str, limit: str, *command: str) -> None:
    redirect = (os.POSIX_SPAWN_OPEN, 1, output, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o644)
    started = time.perf_counter()
    child = os.posix_spawn(command[0], command, os.environ, file_actions=[redirect])
    signal.signal(signal.SIGALRM, lambda *_: os.kill(child, signal.SIGALRM))
    signal.setitimer(signal.ITIMER_REAL, float(limit))
    _, status, usage = os.wait4(child, 0)
    seconds = time.perf_counter() - started
    signal.setitimer(signal.ITIMER_REAL, 0)
    print(os.waitstatus_to_exitcode(status), seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


main(*sys.argv[1:])
