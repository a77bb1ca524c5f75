"""Commands as jobs of a shell on a terminal: the window is closed, or Ctrl-Z is pressed."""

import json
import os
import pty
import re
import select
import shlex
import signal
import subprocess
import sys
import termios
from contextlib import suppress

import pytest

from tests.support.processes import PATIENCE_S, Background, free_ports, is_alive, wait_for, write_config

HIDE_CURSOR = b"\x1b[?25l"
SHOW_CURSOR = b"\x1b[?25h"
CTRL_C = "\x03"
CTRL_S = "\x13"
CTRL_Z = "\x1a"

ON_ITS_OWN_TERMINAL = "import os, sys; os.login_tty(0); os.execvp(sys.argv[1], sys.argv[1:])"
SAYS_ITS_PID = 'echo $$ > command.pid; exec "$@"'
CODE = """
import os, pathlib, subprocess
from emulator import App, Controller

def sign():
    pathlib.Path(__file__).with_name(f"{os.getpid()}.running").touch()

class Talker(App):
    def tick(self, now, inbox):
        if now % 100 == 0:
            sign()
            print("still here")

class Parent(App):
    def setup(self):
        signing = "while :; do : > $$.running; sleep 0.1 & wait; done"
        self.child = subprocess.Popen(["bash", "-c", signing], cwd=pathlib.Path(__file__).parent)

    def tick(self, now, inbox):
        if now % 100 == 0:
            sign()

class Steersman(Controller):
    def update(self, sample):
        sign()
        return 10 * sample.error  # or else a buffer slips, and ends the run before the signal does
"""
STEERED = ["ring", "--set", "controller.kind=signing.py:Steersman"]
RING_WITH_CHILDREN = ["ring", "--set", "app.use=signing.py:Parent"]
COMMANDS = {
    "run": ["run", "alone.toml"],
    "twin": ["twin", "alone.toml"],
    "node": ["node", "alone.toml", "n0"],
    "predict": ["predict", *STEERED],
}
ENDLESS = ["--set", "run.ticks=1e9"]


class Terminal:
    """A window with an interactive shell, which runs one `bittide` command."""

    def __init__(self, folder):
        self.shown = b""
        self._folder = folder
        ours, theirs = pty.openpty()
        termios.tcsetwinsize(ours, (30, 100))
        self._window = open(ours, "r+b", buffering=0)  # noqa: SIM115
        self._shell = subprocess.Popen(
            [sys.executable, "-c", ON_ITS_OWN_TERMINAL, "bash", "--norc", "-i"],
            stdin=theirs,
            cwd=folder,
            env=os.environ | {"TERM": "xterm", "HISTFILE": "", "LC_ALL": "C.UTF-8"},
        )
        os.close(theirs)

    @property
    def command_pid(self):
        return int((self._folder / "command.pid").read_text())

    def start(self, *words):
        self.type(
            shlex.join(["sh", "-c", SAYS_ITS_PID, "sh", sys.executable, "-m", "emulator", *words]) + "\n"
        )

    def type(self, keys):
        self._window.write(keys.encode())

    def wait_for(self, condition):
        """Keep reading meanwhile, as a window does."""

        def read_and_look():
            if select.select([self._window], [], [], 0)[0]:
                self.shown += self._window.read(65536)
            return condition()

        return wait_for(read_and_look, pause_s=0.01)

    def shows_cursor(self):
        return self.shown.rfind(SHOW_CURSOR) >= self.shown.rfind(HIDE_CURSOR)

    def close(self):
        self._window.close()
        self._shell.wait(PATIENCE_S)


@pytest.fixture(autouse=True)
def signing_network(tmp_path):
    (tmp_path / "signing.py").write_text(CODE)
    node = {"name": "n0", "app": "signing.py:Talker", "address": f"127.0.0.1:{free_ports(1)[0]}"}
    write_config(tmp_path / "alone.toml", {"node": [node]})


@pytest.fixture
def terminal(tmp_path):
    window = Terminal(tmp_path)
    yield window
    with suppress(FileNotFoundError):
        if is_alive(window.command_pid):
            os.kill(window.command_pid, signal.SIGKILL)
    window.close()


def signers(folder):
    """The processes that have run the user's code."""
    return [int(path.stem) for path in folder.glob("*.running")]


def summary(folder):
    return json.loads((folder / "out/summary.json").read_text())


def wait_until_all_have_ended(terminal, folder):
    wait_for(lambda: not any(map(is_alive, [terminal.command_pid, *signers(folder)])), "the command to end")


@pytest.mark.parametrize("command", COMMANDS)
def test_a_closed_terminal_ends_a_run_and_its_results_are_kept(terminal, bittide, tmp_path, command):
    terminal.start(*COMMANDS[command], *ENDLESS, "--out", "out")
    terminal.wait_for(lambda: signers(tmp_path))
    terminal.close()
    wait_until_all_have_ended(terminal, tmp_path)
    if command == "node":
        bittide("report", "out")
    assert summary(tmp_path)["status"] == "interrupted"
    assert (tmp_path / "out/report.html").exists()


@pytest.mark.parametrize("command", [["predict"], ["twin", "--set", "app.use=signing.py:Talker"]], ids=str)
def test_a_long_command_shows_the_time_left_and_ctrl_c_keeps_its_work(terminal, tmp_path, command):
    terminal.start(*command, "ring", "--set", "run.ticks=1e12", "--out", "out")
    terminal.wait_for(lambda: re.search(rb"0 %, about [\d,]+ \w+ left", terminal.shown))
    terminal.type(CTRL_C)
    terminal.wait_for(lambda: b"Report:" in terminal.shown)
    assert summary(tmp_path)["status"] == "interrupted"
    assert all(node["ticks"] for node in summary(tmp_path)["nodes"].values())
    assert not re.search(rb"left\x1b\[K\r(?!\r|\^C)", terminal.shown), "something was printed over the line"
    if command == ["predict"]:
        assert len((tmp_path / "out/clocks.csv").read_text().splitlines()) > 100


def test_a_closed_terminal_keeps_what_a_sweep_has_finished(terminal, tmp_path):
    terminal.start("sweep", *STEERED, "--vary", "run.ticks=500,1e9", "--jobs", "2", "--out", "out")
    terminal.wait_for(lambda: b"1/2" in terminal.shown)
    terminal.close()
    wait_until_all_have_ended(terminal, tmp_path)
    assert len((tmp_path / "out/sweep.csv").read_text().splitlines()) == 2  # the heading and one run


@pytest.mark.parametrize("command", COMMANDS)
def test_a_hangup_has_its_own_exit_status(tmp_path, command):
    with Background(*COMMANDS[command], *ENDLESS, "--json", out=tmp_path / "out", cwd=tmp_path) as running:
        wait_for(lambda: signers(tmp_path))
        running.process.send_signal(signal.SIGHUP)
        assert running.finish() == 128 + signal.SIGHUP
    assert json.loads(running.stdout)["status"] == "interrupted"
    assert "Traceback" not in running.stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_under_nohup_a_hangup_is_ignored(tmp_path, command):
    def nohup():
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    with Background(
        *COMMANDS[command], *ENDLESS, out=tmp_path / "out", cwd=tmp_path, preexec_fn=nohup
    ) as running:
        wait_for(lambda: signers(tmp_path))
        running.process.send_signal(signal.SIGHUP)
        running.process.terminate()
        assert running.finish() == 128 + signal.SIGTERM


def test_a_terminal_frozen_by_ctrl_s_holds_up_no_signal(terminal, tmp_path):
    terminal.start(*COMMANDS["run"], *ENDLESS, "--out", "out")
    terminal.wait_for(lambda: HIDE_CURSOR in terminal.shown)
    terminal.type(CTRL_S)
    os.kill(terminal.command_pid, signal.SIGTERM)
    wait_until_all_have_ended(terminal, tmp_path)
    assert summary(tmp_path)["status"] == "interrupted"


def is_stopped(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip().startswith("T")


def wait_for_new_signatures(terminal, folder, count):
    for signature in folder.glob("*.running"):
        signature.unlink()
    terminal.wait_for(lambda: len(signers(folder)) == count)


def pause_and_resume(terminal, folder, count):
    """Ctrl-Z must stop the `count` processes that run the user's code, and `fg` must set them going."""
    terminal.wait_for(lambda: len(signers(folder)) == count and not terminal.shows_cursor())
    stops_before = terminal.shown.count(b"Stopped")
    terminal.type(CTRL_Z)
    terminal.wait_for(lambda: terminal.shown.count(b"Stopped") > stops_before)
    assert terminal.shows_cursor()
    terminal.wait_for(lambda: all(map(is_stopped, signers(folder))))
    terminal.type("fg\n")
    wait_for_new_signatures(terminal, folder, count)


def test_ctrl_z_pauses_the_nodes_and_their_children_and_fg_resumes_them(terminal, tmp_path):
    terminal.start("run", *RING_WITH_CHILDREN, *ENDLESS, "--out", "out")
    for _ in range(2):
        pause_and_resume(terminal, tmp_path, count=8)
    terminal.type(CTRL_C)
    terminal.wait_for(lambda: b"Report: " in terminal.shown)
    assert terminal.shows_cursor()
    assert summary(tmp_path)["status"] == "interrupted"


def test_ctrl_z_pauses_the_workers_of_a_sweep(terminal, tmp_path):
    terminal.start("sweep", *STEERED, *ENDLESS, "--seeds", "2", "--jobs", "2")
    pause_and_resume(terminal, tmp_path, count=2)
    terminal.type(CTRL_C)
    terminal.wait_for(terminal.shows_cursor)
    wait_until_all_have_ended(terminal, tmp_path)


def test_closing_the_terminal_of_a_paused_run_keeps_its_results(terminal, tmp_path):
    terminal.start("run", *RING_WITH_CHILDREN, *ENDLESS, "--out", "out")
    terminal.wait_for(lambda: len(signers(tmp_path)) == 8)
    terminal.type(CTRL_Z)
    terminal.wait_for(lambda: b"Stopped" in terminal.shown)
    terminal.close()
    wait_until_all_have_ended(terminal, tmp_path)
    assert summary(tmp_path)["status"] == "interrupted"


PUTS_OFF_ITS_PAUSE = """
import os, signal, emulator

def on_ctrl_z(number, frame):
    '''As the terminal view does if it is drawing: the first call returns, and the signal comes again.'''
    calls.append(number)
    if len(calls) == 2:
        open("paused", "w").close()
        os.kill(os.getpid(), signal.SIGSTOP)

def on_status(status):
    if status.ticks and not calls:
        signal.raise_signal(signal.SIGTSTP)
        signal.raise_signal(signal.SIGTSTP)

calls = []
signal.signal(signal.SIGTSTP, on_ctrl_z)
emulator.run("alone.toml", on_status=on_status, on_print=lambda *line: None, report=False)
"""


def test_a_pause_that_was_put_off_is_not_undone_by_the_first_attempt(tmp_path):
    with subprocess.Popen([sys.executable, "-c", PUTS_OFF_ITS_PAUSE], cwd=tmp_path) as script:
        try:
            wait_for((tmp_path / "paused").exists)
            for _ in range(20):  # the first attempt's word to go on comes soon, if it is going to
                wait_for(lambda: all(map(is_stopped, signers(tmp_path))))
            assert signers(tmp_path)
        finally:
            script.kill()
    wait_for(lambda: not any(map(is_alive, signers(tmp_path))), "the node to end")
