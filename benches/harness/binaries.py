"""Our optimised programs, each built when it is first needed."""

import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

TARGETS = {"alluvium": ("ALLUVIUM", "--bin"), "handle": ("ALLUVIUM_HANDLE_BENCH", "--bench")}


@cache
def binary(name: str) -> str:
    variable, kind = TARGETS[name]
    if ready := os.environ.get(variable):
        return os.path.abspath(shutil.which(ready) or sys.exit(f"${variable} names {ready}, which is not a program"))
    command = ["cargo", "build", "--release", "--locked", "--message-format=json-render-diagnostics", kind, name]
    built = subprocess.run(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True, check=True)
    messages = map(json.loads, built.stdout.splitlines())
    return next(str(it["executable"]) for it in messages if it.get("executable") and it["target"]["name"] == name)
