"""`run`, `predict` and `report` as a user meets them."""

import json
import os
import pty
import re
import resource
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from emulator.cli.root import MODULES
from tests.support import CASES
from tests.support.processes import Background, wait_for

PAPER = CASES / "paper.toml"
APP = """
from emulator import App

class Chatty(App):
    def tick(self, now, inbox):
        if (self.node, now) == ("n2", 5):
            print("[bold]hello")
        if (self.node, now) == ("n3", self.params.get("fail_at")):
            raise KeyError("gone")

    def result(self):
        return {"answer": 42}
"""


@pytest.fixture
def chatty(tmp_path):
    (tmp_path / "chatty.py").write_text(APP)
    (tmp_path / "chatty.toml").write_text(PAPER.read_text() + '\n[app]\nuse = "chatty.py:Chatty"\n')
    return "chatty.toml"


def test_help_lists_every_command_and_imports_nothing_heavy(bittide):
    done = bittide("--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert all(f"\n  {name} " in done.stdout for name in MODULES)
    assert not {"numpy", "trio", "matplotlib"} & {line.split()[-1] for line in done.stderr.splitlines()}
    assert bittide("--version").stdout.startswith("bittide 0.")


@pytest.mark.parametrize("group", [[], ["lsn"]])
def test_help_cuts_no_summary_short(bittide, group):
    done = bittide(*group, "--help", env=os.environ | {"COLUMNS": "80"})
    summaries = done.stdout.partition("Commands:\n")[2].splitlines()
    assert len(summaries) >= 7
    assert [line for line in summaries if line.endswith("...") or not line.endswith(".")] == []


LOGGING_APP = """
import logging, sys
from emulator import App

logging.basicConfig(stream=sys.__stdout__)
logging.getLogger("emulator.test").debug("a step")

class Quiet(App):
    pass
"""


@pytest.mark.parametrize("words", [["--verbose", "run"], ["run", "-v"], ["-v", "run", "--verbose"], ["run"]])
def test_verbose_logs_on_standard_error_and_leaves_json_alone(bittide, tmp_path, words):
    (tmp_path / "logs.py").write_text(LOGGING_APP)
    done = bittide(*words, PAPER, "--set", "app.use=logs.py:Quiet", "--json")
    assert json.loads(done.stdout)["status"] == "ok"
    if words == ["run"]:
        assert done.stderr == ""
    else:
        assert re.search(r"^\d\d:\d\d:\d\d\.\d{3} a step$", done.stderr, re.MULTILINE)


def test_verbose_logs_docker_commands_once(bittide, tmp_path):
    record = {"format": 1, "name": "x", "project": "p", "directory": "d", "nodes": [], "image": "i"}
    (tmp_path / "bittide/clusters/x").mkdir(parents=True)
    (tmp_path / "bittide/clusters/x/cluster.json").write_text(json.dumps(record))
    (tmp_path / "docker").write_text("#!/bin/sh\n")
    (tmp_path / "docker").chmod(0o755)
    mocked = os.environ | {"XDG_STATE_HOME": str(tmp_path), "PATH": str(tmp_path)}
    done = bittide("-v", "--verbose", "down", "--json", env=mocked)
    assert json.loads(done.stdout) == {"removed": [{"name": "x", "directory": None}]}
    assert done.stderr.count("running docker volume ls") == 1
    assert "docker volume exited with status 0" in done.stderr


def test_piped_it_prints_plain_lines_and_ends_with_the_report(bittide, chatty):
    done = bittide("run", chatty, "--out", "out")
    lines = done.stdout.splitlines()
    assert (done.returncode, done.stderr) == (0, "")
    assert "\x1b" not in done.stdout and len(lines) < 16
    assert "[n2 @ 5] [bold]hello" in lines
    assert 'Result of n1, n2, n3 and 1 more: {"answer": 42}' in lines
    assert "ok: the clocks converged, and no buffer slipped." in lines
    assert lines[-1] == "Report: out/report.html"


def test_under_json_prints_and_tracebacks_go_to_standard_error(bittide, chatty, tmp_path):
    done = bittide("run", chatty, "--out", "out", "--json", "--set", "app.params.fail_at=700")
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["status"], summary["error"]["tick"]) == (1, "app_error", 700)
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())
    assert "[n2 @ 5] [bold]hello" in done.stderr
    assert 'raise KeyError("gone")' in done.stderr
    assert 'raise KeyError("gone")' in summary["error"]["traceback"]
    assert bittide("report", "out").returncode == 0


def run_on_a_terminal(tmp_path, *arguments):
    """All that a successful `bittide run` writes to a terminal that is its standard output."""
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "emulator", "run", *arguments]
    terminal = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30", "PYTHONUTF8": "1"}
    with subprocess.Popen(command, cwd=tmp_path, stdout=theirs, env=terminal) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while data := os.read(ours, 65536):
                shown += data
    os.close(ours)
    assert process.returncode == 0
    return shown


def test_verbose_gives_a_terminal_plain_lines(tmp_path, chatty):
    shown = run_on_a_terminal(tmp_path, chatty, "--verbose")
    assert b"[n2 @ 5] [bold]hello" in shown
    assert b"\x1b[?25l" not in shown


def test_a_terminal_gets_the_moving_view_and_its_cursor_back(tmp_path, chatty):
    shown = run_on_a_terminal(tmp_path, chatty, "--set", "run.slowdown=1.5e6")
    assert b"buffers, empty to full" in shown and b"[n2 @ 5] [bold]hello" in shown
    assert shown.rindex(b"\x1b[?25l") < shown.rindex(b"\x1b[?25h") < shown.index(b"Report: ")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_long_prediction_cleanly(tmp_path, number):
    with Background("predict", PAPER, "--set", "run.ticks=1e10", "--json", out=tmp_path / "out") as running:
        wait_for((running.out / "config.toml").exists)
        running.process.send_signal(number)
        assert running.finish() == 128 + number
    assert json.loads(running.stdout)["status"] == "interrupted"
    assert "Traceback" not in running.stderr


def test_the_api_raises_after_ctrl_c_and_leaves_the_directory(tmp_path):
    script = (
        "import emulator, signal\n"
        "def stop(status): signal.raise_signal(signal.SIGINT)\n"
        "try: emulator.run({'topology': {'kind': 'line', 'nodes': 2}}, out='out', on_status=stop)\n"
        "except KeyboardInterrupt as stopped: print(stopped.result.status, emulator.Result('out').status)\n"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("interrupted interrupted\n", "")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["predict", "endless.toml"], "--set run.ticks="),
        (["run", PAPER, "--out", "endless.toml/out"], "a file is in the way"),
        (["predict", PAPER, "--out", "/proc/out"], "a folder that you may write to"),
        (["report", "nowhere"], "does not exist"),
        (["report", "."], "no config.toml"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(bittide, tmp_path, arguments, words):
    (tmp_path / "endless.toml").write_text('[topology]\nkind = "ring"\nnodes = 3\n')
    done = bittide(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr and len(done.stderr.splitlines()) <= 2
    assert [path.name for path in tmp_path.iterdir()] == ["endless.toml"]


def test_a_disk_that_fills_while_merging_loses_nothing(bittide, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    quiet = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    done = bittide("run", PAPER, "--out", "out", preexec_fn=small_disk, env=quiet)
    assert done.returncode == 2
    assert "Free some space" in done.stderr and "bittide report out" in done.stderr
    assert "Traceback" not in done.stderr and not list((tmp_path / "out").glob(".*"))
    assert bittide("report", "out").returncode == 0


@pytest.mark.parametrize("command", [["predict"], ["run", "--verify"], ["check"], ["sweep", "--seeds", "2"]])
def test_what_a_controller_prints_stays_out_of_json(command, tmp_path, bittide):
    (tmp_path / "loud.py").write_text(
        "from emulator import Controller\nprint('loaded')\n"
        "class Loud(Controller):\n    def update(self, sample):\n        print('noise')\n        return 0\n"
    )
    settings = ["--set", "controller.kind=loud.py:Loud", "--set", "run.ticks=3000"]
    completed = bittide(*command, "ring", *settings, "--json")
    assert isinstance(json.loads(completed.stdout), dict)
    assert "noise" in completed.stderr
