"""The binary on a pseudo-terminal of 80 columns and 24 lines."""

import fcntl
import os
import pty
import re
import select
import subprocess
import termios
import threading
import unicodedata
from contextlib import contextmanager

import pyarrow as pa
import pytest

from product import CHANGE_FEED, PATIENCE_SECONDS

WIDTH, HEIGHT = 80, 24
PROMPT = "alluvium> "
CONTROL_SEQUENCE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|[\r\a]")
CTRL_C, CTRL_D, UP = "\x03", "\x04", "\x1b[A"
ROWS = 3000


class Terminal:
    def __init__(self, command, home):
        self.keyboard, device = pty.openpty()
        termios.tcsetwinsize(device, (HEIGHT, WIDTH))
        self.process = subprocess.Popen(
            command,
            stdin=device,
            stdout=device,
            stderr=device,
            env=os.environ | {"HOME": str(home), "TERM": "xterm"},
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )
        os.close(device)
        self.unread = b""

    def text(self):
        return CONTROL_SEQUENCE.sub("", self.unread.decode(errors="replace"))

    def receive(self):
        assert select.select([self.keyboard], [], [], PATIENCE_SECONDS)[0], self.text()
        try:
            received = os.read(self.keyboard, 1 << 16)
        except OSError:
            received = b""
        self.unread += received
        return bool(received)

    def type(self, keys, until):
        """What appears, up to the first match of the pattern `until`."""
        os.write(self.keyboard, keys.encode())
        while not re.search(until, self.text(), re.DOTALL):
            assert self.receive(), self.text()
        text, self.unread = self.text(), b""
        return text

    def enter(self, line):
        return self.type(line + "\r", until=f"\n.*{PROMPT}$")

    def finish(self):
        while self.receive():
            pass
        return self.process.wait()


@contextmanager
def terminal(table, command, *arguments, **options):
    opened = Terminal(table.command_line(command, *arguments, **options), table.path.parent)
    try:
        yield opened
    finally:
        opened.process.kill()
        opened.process.wait()
        os.close(opened.keyboard)


def width(line):
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in line)


def shown(table, command, *arguments, **options):
    """The lines of a command that must succeed, and fit the width."""
    with terminal(table, command, *arguments, quiet=True, **options) as screen:
        assert screen.finish() == 0, screen.text()
        lines = screen.text().splitlines()
    assert max(map(width, lines)) <= WIDTH, lines
    return lines


def row_ids(lines):
    return [int(found[1]) for line in lines if (found := re.match(r" *(\d+)  ", line))]


def assert_screenful(lines, total, noun="rows"):
    assert len(lines) < HEIGHT
    assert f"{total - len(row_ids(lines)):,} more {noun}" in "\n".join(lines), lines
    assert "all" in lines[-1]


@pytest.fixture
def wide(table):
    columns = {"id": range(ROWS), "remark": ["長い文章\n\x1b[2J" * 30] * ROWS}
    columns |= {f"measure_{n}": [n * 1000] * ROWS for n in range(30)}
    table.write(pa.table(columns), property=CHANGE_FEED)
    return table


@pytest.fixture
def prompt(wide):
    with terminal(wide, "sql") as screen:
        screen.type("", until=PROMPT)
        yield screen


def test_a_scan_stops_after_a_screenful_and_names_what_it_leaves_out(wide):
    lines = shown(wide, "scan")
    assert_screenful(lines, ROWS)
    assert "…" in lines[2]
    columns = len(lines[0].split())
    assert f"{32 - columns} more columns: measure_{columns - 2}, " in "\n".join(lines)
    assert_screenful(shown(wide, "scan", where="id % 2 = 0"), ROWS // 2)


def test_a_plain_scan_counts_the_rest_from_the_log(table):
    table.write(pa.table({"id": range(3_000_000), "half": [0.5] * 3_000_000}))
    assert_screenful(shown(table, "scan"), 3_000_000)


def test_a_limit_is_honoured_and_a_small_result_has_no_note(wide):
    assert row_ids(shown(wide, "scan", limit=2500)) == list(range(2500))
    assert shown(wide, "scan", columns="id", where="id < 2") == ["id", "--", " 0", " 1"]


def test_pipes_files_and_other_formats_get_everything(wide, tmp_path):
    piped = wide.output("scan").decode()
    assert len(piped.splitlines()) == ROWS + 2
    assert "measure_29" in piped
    with terminal(wide, "scan", output=tmp_path / "rows.txt") as screen:
        assert screen.finish() == 0
    assert (tmp_path / "rows.txt").read_text() == piped
    assert len(shown(wide, "scan", columns="id", format="csv")) == ROWS + 1
    with terminal(wide, "scan", format="parquet") as screen:
        assert screen.finish() == 2


def test_changes_keep_their_type_and_are_followed_without_end(wide):
    lines = shown(wide, "changes", "--from", 0)
    assert_screenful(lines, ROWS)
    assert "_change_type" in lines[0]
    with terminal(wide, "changes", "--from", 0, follow=True) as screen:
        lines = screen.type("", until="more columns.*\n").splitlines()
        assert len(row_ids(lines)) == ROWS
        wide.run("delete", where="id = 7")
        lines += screen.type("", until=" delete .*\n").splitlines()
    assert max(map(width, lines)) <= WIDTH


def test_history_and_detail_fit(wide):
    wide.output("sql", "; ".join(f"COMMENT ON TABLE t IS '{'word ' * 40}{n}'" for n in range(29)))
    for command in (["history"], ["sql", "DESCRIBE HISTORY t"]):
        assert_screenful(shown(wide, *command), 30, "commits")
    assert len(row_ids(shown(wide, "history", limit=28))) == 28
    assert len(row_ids(shown(wide, "sql", "DESCRIBE HISTORY t LIMIT 28"))) == 28
    detail = shown(wide, "detail")
    assert len(detail) < HEIGHT
    assert ["rows", "3,000"] in [line.split() for line in detail]
    assert shown(wide, "update", set="id = -id", where="id < 2000")[-1].endswith("30.")


@pytest.mark.usefixtures("queries")
def test_queries_and_plans_fit(wide):
    assert_screenful(shown(wide, "sql", "SELECT * FROM t"), ROWS)
    assert len(row_ids(shown(wide, "sql", "SELECT * FROM t LIMIT 100"))) == 100
    assert "At least" in shown(wide, "sql", "SELECT * FROM range(1000000000000)")[-2]
    for explain in ("EXPLAIN", "EXPLAIN ANALYZE"):
        assert "\\n" not in "".join(shown(wide, "sql", f"{explain} SELECT count(*) FROM t GROUP BY id"))


def test_the_prompt_has_help_and_shows_all_on_request(prompt):
    for word in ("help", "HELP;", "\\?"):
        lines = prompt.enter(word).splitlines()
        assert any("Ctrl-C" in line for line in lines)
        assert max(map(width, lines)) <= WIDTH
    assert "measure_29" not in prompt.enter("DESCRIBE t;")
    prompt.enter("\\fit")
    assert "measure_29" in prompt.enter("DESCRIBE t;")
    prompt.enter("\\fit")
    assert re.search(r"\n +measure_29 ", prompt.enter("SHOW CREATE TABLE t;"))


def test_tab_completes_keywords_tables_and_columns(prompt, tmp_path):
    prompt.enter(f"CREATE TABLE orders (`unit price` int) LOCATION '{tmp_path / 'orders'}';")
    for keys, completed in [
        ("optim\t", "optimize"),
        ("DESCRIBE HIS\t", "DESCRIBE HISTORY"),
        ("DELETE FROM or\t", "DELETE FROM orders"),
        ("DELETE FROM t WHERE rem\t", "WHERE remark"),
        ("SELECT rem\t", "SELECT remark"),
        ("UPDATE orders SET orders.un\t", "orders.`unit price`"),
        (f"DELETE FROM delta.`{tmp_path / 'orders'}`\rWHERE unit\t", "WHERE `unit price`"),
    ]:
        *lines, last = keys.split("\r")
        for line in lines:
            prompt.type(line + "\r", until=r"\n.*\.\.\. $")
        assert completed + "@" in prompt.type(last + "@", until="@")
        prompt.type(CTRL_C, until=f"\n.*{PROMPT}$")


def test_ctrl_c_cancels_a_statement_and_keeps_the_session(prompt, wide, tmp_path):
    prompt.enter("SET TIME ZONE 'Asia/Tokyo';")
    # A commit that is a pipe keeps whoever reads it waiting.
    pipe = wide.path / "_delta_log" / f"{1:020}.json"
    for _ in range(2):
        os.mkfifo(pipe)
        prompt.type("DELETE FROM t;\r", until="\n")
        with pipe.open("wb"):
            assert "Cancelled" in prompt.type(CTRL_C, until=f"{PROMPT}$")
        pipe.unlink()
    assert "Asia/Tokyo" in prompt.enter("SET spark.sql.session.timeZone;")
    assert "timeZone" in prompt.enter(UP)
    os.write(prompt.keyboard, CTRL_D.encode())
    assert prompt.finish() == 0
    assert wide.count() == ROWS
    assert "DELETE FROM t;" in (tmp_path / ".alluvium_history").read_text()


@pytest.mark.usefixtures("queries")
def test_ctrl_c_cancels_a_query(prompt):
    prompt.type("SELECT 'begun'; SELECT sum(id % 7) FROM range(1000000000000);\r", until="-\nbegun")
    assert "Cancelled" in prompt.type(CTRL_C, until=f"{PROMPT}$")
    assert "3000" in prompt.enter("SELECT count(*) FROM t;")


@pytest.mark.usefixtures("queries")
def test_ctrl_c_is_heard_while_every_worker_is_busy(wide):
    query = "SELECT 'begun'; SELECT sum(a.id * b.id % 7) FROM range(1000000) a, range(1000000) b"
    with terminal(wide, "sql", query, threads=1) as screen:
        screen.type("", until="-\nbegun")
        screen.type(CTRL_C, until="interrupted")
        assert screen.finish() == 130


def paste(prompt, text):
    """Sends the lines in one burst, without the marks of a bracketed paste, and then leaves."""
    keys = (text + "exit\n").encode()
    typist = threading.Thread(target=os.write, args=(prompt.keyboard, keys), daemon=True)
    typist.start()
    assert prompt.finish() == 0
    typist.join()


@pytest.mark.parametrize("line_end", ["\n", "\r", "\r\n"])
def test_no_line_of_a_burst_is_lost(prompt, wide, line_end):
    script = "DELETE FROM t\nWHERE id = 0\n;\nDELETE FROM t -- not all;\n\t\tWHERE id = 1; -- one\n"
    script += "".join(f"DELETE FROM t{' ' * 700}\nWHERE id = {n};\n" for n in range(2, 10))
    paste(prompt, script.replace("\n", line_end))
    assert wide.count() == ROWS - 10


def test_a_pasted_tab_in_a_string_is_kept(prompt, wide):
    paste(prompt, "UPDATE t SET remark = 'a\t\tb' WHERE id = 0;\n")
    assert wide.count(where="remark = 'a\\t\\tb'") == 1


@contextmanager
def waiting_statement(prompt, table, typed_ahead=""):
    """A statement that runs until the block ends, as its table's next commit is a pipe."""
    pipe = table.path / "_delta_log" / f"{1:020}.json"
    os.mkfifo(pipe)
    prompt.type("DESCRIBE t;\r" + typed_ahead, until="\n")
    with pipe.open("wb"):
        pipe.unlink()
        yield


def test_a_long_line_that_is_typed_during_a_statement_stays_whole(prompt, wide):
    with waiting_statement(prompt, wide):
        os.write(prompt.keyboard, f"DELETE FROM t{' ' * 5000}WHERE id = 0\n;\n".encode())
        prompt.type("", until=" {4000}")
    paste(prompt, "")
    assert wide.count() == ROWS - 1
    assert termios.tcgetattr(prompt.keyboard)[3] & termios.ICANON


def test_ctrl_c_drops_what_was_typed_ahead(prompt, wide):
    with waiting_statement(prompt, wide, typed_ahead="DELETE FROM t\r"):
        prompt.type(CTRL_C, until=f"Cancelled.*{PROMPT}$")
    paste(prompt, ";\n")
    assert wide.count() == ROWS


def test_exit_in_an_open_statement_gets_a_hint_and_runs_nothing(prompt, wide):
    prompt.type("DELETE FROM t\rexit;\r", until=r"Ctrl-D leaves.*\.\.\. $")
    os.write(prompt.keyboard, b"\\q\r")
    assert prompt.finish() == 0
    assert wide.count() == ROWS


def test_errors_wrap_between_words(wide):
    for arguments in (["sql", "FROBNICATE"], ["scan", "--timestamp", "the day before " * 6]):
        with terminal(wide, *arguments) as screen:
            assert screen.finish() != 0
            lines = screen.text().splitlines()
        piped = subprocess.run(wide.command_line(*arguments), capture_output=True, text=True, check=False)
        assert len(piped.stderr.splitlines()[0]) > WIDTH >= max(map(width, lines))
        assert lines[1].startswith("  ")
        assert " ".join(lines).split() == piped.stderr.split()
