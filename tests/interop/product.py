"""Drives the binary as a script would."""

import json
import os
import subprocess
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

# Only a hang should reach this.
PATIENCE_SECONDS = 600

VECTORS = "delta.enableDeletionVectors=true"
CHANGE_FEED = "delta.enableChangeDataFeed=true"
MAPPING = "delta.columnMapping.mode=name"

Result = TypeVar("Result")


class Exit(IntEnum):
    NOT_FOUND = 3
    ALREADY_EXISTS = 4
    INVALID_INPUT = 6
    UNSUPPORTED = 7
    CORRUPT = 8
    STORAGE = 9
    INTERRUPTED = 130


def flags(**options: object) -> list[str]:
    """`dry_run=True, set=["a", "b"], where=None` gives `--dry-run --set a --set b`."""
    words = []
    for name, given in options.items():
        for value in given if isinstance(given, list) else [given]:
            if value is not None and value is not False:
                words.append("--" + name.replace("_", "-"))
                words += [] if value is True else [str(value)]
    return words


def arrow_stream(rows: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as writer:
        writer.write_table(rows)
    return bytes(sink.getvalue())


def together(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """Runs all the jobs at once, and raises the first failure after all have ended."""
    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(lambda job: job(), jobs))


@dataclass(frozen=True)
class Table:
    location: str
    storage: Mapping[str, str] = field(default_factory=dict)
    # Storage options that differ for delta-rs.
    peer_overrides: Mapping[str, str] = field(default_factory=dict)

    @property
    def peer_storage(self) -> dict[str, str]:
        return {**self.storage, **self.peer_overrides}

    @property
    def path(self) -> Path:
        return Path(self.location)

    def command_line(self, command: str, *arguments: object, **options: object) -> list[str]:
        """In a statement for `sql`, the table is called `t`."""
        target = ["--table", f"t={self.location}"] if command == "sql" else [self.location]
        storage = flags(storage_option=[f"{key}={value}" for key, value in self.storage.items()])
        return [os.environ["ALLUVIUM"], *command.split(), *target, *map(str, arguments), *flags(**options), *storage]

    def attempt(
        self, command: str, *arguments: object, rows: pa.Table | None = None, **options: object
    ) -> subprocess.CompletedProcess[bytes]:
        """Runs a command, with `rows` as its input file."""
        source = [] if rows is None else ["-", "--format", "arrow"]
        return subprocess.run(
            self.command_line(command, *arguments, *source, **options),
            input=b"" if rows is None else arrow_stream(rows),
            capture_output=True,
            timeout=PATIENCE_SECONDS,
        )

    def output(self, command: str, *arguments: object, **options: Any) -> bytes:
        done = self.attempt(command, *arguments, **options)
        said = (done.stderr + done.stdout[:2000]).decode(errors="replace")
        assert done.returncode == 0, f"{done.args[1:]} exited with {done.returncode}: {said}"
        return done.stdout

    def run(self, command: str, *arguments: object, **options: Any) -> Any:
        """The report of a command that must succeed."""
        return json.loads(self.output(command, *arguments, json=True, **options))

    def refusal(self, code: Exit, command: str, *arguments: object, **options: Any) -> str:
        """The message of a command that must fail with `code`."""
        done = self.attempt(command, *arguments, **options)
        said = done.stderr.decode(errors="replace")
        assert done.returncode == code, f"{command} exited with {done.returncode}, not {code!r}: {said}"
        return said

    def write(self, rows: pa.Table, **options: Any) -> Any:
        return self.run("write", rows=rows, **options)

    def scan(self, **options: Any) -> pa.Table:
        return pa.ipc.open_stream(self.output("scan", format="arrow", **options)).read_all()

    def changes(self, first: int) -> pa.Table:
        return pa.ipc.open_stream(self.output("changes", "--from", first, format="arrow")).read_all()

    def count(self, **options: Any) -> int:
        return int(self.output("count", **options))

    def files(self, **options: Any) -> list[str]:
        return self.output("files", **options).decode().splitlines()

    def version(self) -> int:
        return int(self.run("detail")["version"])

    def vacuum_all(self) -> Any:
        """Deletes every file that the latest version does not need."""
        return self.run("vacuum", retain="0h", force=True)

    def verify(self) -> None:
        assert self.run("verify", data=True)["problems"] == []

    def checkpoint_alone(self) -> None:
        """Checkpoints a local table and deletes the older log, so that a reader cannot do without the checkpoint."""
        version = self.run("checkpoint")["version"]
        for file in (self.path / "_delta_log").glob("[0-9]*"):
            if int(file.name[:20]) < version or file.suffix == ".crc":
                file.unlink()
