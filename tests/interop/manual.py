"""Finds the code blocks of README.md and docs/, and runs them as a reader would."""

import fcntl
import os
import pty
import re
import shlex
import struct
import subprocess
import termios
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from textwrap import dedent

from product import PATIENCE_SECONDS

ROOT = Path(__file__).resolve().parents[2]
TERMINAL_ROWS = 50
TERMINAL_COLUMNS = 80

BLOCK = re.compile(r"^ *```(?P<language>[^\n]*)\n(?P<text>.*?)^ *```", re.MULTILINE | re.DOTALL)

# What differs from run to run, and what stands for it.
VARYING = {
    r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d\.\d{3}(Z|[+-]\d\d:\d\d)?|\d\d:\d\d:\d\d\.\d{3}Z": "TIME",
    r"\b[\d.]+ (B|[KMGT]iB)\b": "SIZE",
    r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}": "UUID",
    r"file:/\S+": "URL",
    # Columns are as wide as the above.
    r"-{2,}": "--",
    r" +": " ",
}

# `cargo run --example` runs what is built already. `cargo test` is a step of .ci/run by itself.
COMMANDS = """
alluvium() { "$ALLUVIUM" "$@"; }
cargo() {
    if [[ $* == test ]]; then return; fi
    if [[ $* != "run --example "* ]]; then echo "error: this test cannot run cargo $*"; return 1; fi
    "$(dirname "$ALLUVIUM")/examples/$3" "${@:4}"
}
"""


@dataclass(frozen=True)
class Block:
    page: str
    line: int
    language: str
    text: str

    def __str__(self) -> str:
        return f"{self.page}:{self.line}"


def pages() -> list[str]:
    return ["README.md", *sorted(path.relative_to(ROOT).as_posix() for path in (ROOT / "docs").rglob("*.md"))]


def blocks(page: str) -> Iterator[Block]:
    text = (ROOT / page).read_text(encoding="utf-8")
    for found in BLOCK.finditer(text):
        line = text.count("\n", 0, found.start()) + 1
        yield Block(page, line, found["language"].strip(), dedent(found["text"]))


@dataclass(frozen=True)
class Exchange:
    """A command of a `console` block, and what the page says that it prints."""

    command: str
    output: str


def is_whole(command: str) -> bool:
    try:
        shlex.split(command, comments=True)
    except ValueError:
        return False
    return True


def exchanges(block: Block) -> Iterator[Exchange]:
    before, *parts = re.split(r"^\$ ", block.text, flags=re.MULTILINE)
    assert not before, f"{block} does not start with a command"
    for part in parts:
        command, *output = part.splitlines()
        while not is_whole(command):
            command += "\n" + output.pop(0)
        yield Exchange(command, "".join(f"{line}\n" for line in output))


def steady(output: str) -> str:
    for pattern, replacement in VARYING.items():
        output = re.sub(pattern, replacement, output)
    return "".join(f"{line.strip()}\n" for line in output.strip().splitlines())


def is_printed_as(expected: str, printed: str) -> bool:
    """A line of `...` stands for any lines."""
    lines = [r"(.*\n)*" if line == "...\n" else re.escape(line) for line in steady(expected).splitlines(True)]
    return re.fullmatch("".join(lines), steady(printed)) is not None


@dataclass(frozen=True)
class Shell:
    """Bash on a terminal, in one folder."""

    folder: Path
    variables: Mapping[str, str]

    def attempt(self, script: str) -> tuple[int, str]:
        """The exit code, and all that the terminal shows."""
        inherited = {name: value for name, value in os.environ.items() if not re.match("ALLUVIUM_|RUST_LOG", name)}
        # A dumb terminal gets no progress bars.
        environment = {**inherited, **self.variables, "HOME": str(self.folder), "TERM": "dumb"}
        screen, terminal = pty.openpty()
        fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", TERMINAL_ROWS, TERMINAL_COLUMNS, 0, 0))
        command = ["timeout", str(PATIENCE_SECONDS), "bash", "-euo", "pipefail", "-c", COMMANDS + script]
        with subprocess.Popen(
            command, cwd=self.folder, env=environment, stdin=subprocess.DEVNULL, stdout=terminal, stderr=terminal
        ) as process:
            os.close(terminal)
            shown = b""
            # Linux ends a terminal's output with an error.
            with suppress(OSError):
                while chunk := os.read(screen, 1 << 16):
                    shown += chunk
        os.close(screen)
        return process.returncode, shown.decode(errors="replace").replace("\r\n", "\n")

    def run(self, script: str, origin: object) -> None:
        code, shown = self.attempt(script)
        assert code == 0, f"{origin} exited with {code}:\n{script}\n{shown}"

    def run_block(self, block: Block) -> None:
        if block.language == "console":
            for exchange in exchanges(block):
                self.replay(exchange, block)
        elif block.language == "sql":
            self.run(f"alluvium sql --warehouse . -- {shlex.quote(block.text)}", block)
        else:
            self.run(block.text, block)

    def replay(self, exchange: Exchange, block: Block) -> None:
        """`cat FILE` makes the file if there is none. A command may fail only if the page shows an error."""
        shown_file = re.fullmatch(r"cat ([\w./-]+)", exchange.command)
        if shown_file and not (path := self.folder / shown_file[1]).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(exchange.output, encoding="utf-8")
        code, shown = self.attempt(exchange.command)
        should_fail = re.search("^error", exchange.output, re.MULTILINE) is not None
        assert (code != 0) == should_fail, f"{block}: `{exchange.command}` exited with {code}:\n{shown}"
        assert is_printed_as(exchange.output, shown), f"{block}: `{exchange.command}` printed:\n{shown}"
