"""A command whose standard output or standard error is stuck, full, closed, or read by nobody."""

import json
import os
import select
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.processes import PATIENCE_S, free_ports, wait_for, write_config

LOUD = """
from emulator import App, Controller

class Talker(App):
    def tick(self, now, inbox):
        print("x" * 200)

class Steersman(Controller):
    def update(self, sample):
        print("y" * 2000, flush=True)
        return 0
"""
NOISY = """
import atexit, ctypes, os, subprocess, sys
from emulator import Controller

atexit.register(print, "from an exit handler")
os.write(1, b"from a descriptor\\n")
ctypes.CDLL(None).puts(b"from native code")
subprocess.run(["echo", "from a child"])
print("from the first stream", file=sys.__stdout__, flush=True)

class Steersman(Controller):
    def update(self, sample):
        return 0
"""
STEERED = ["ring", "--set", "controller.kind=loud.py:Steersman", "--set", "controller.poll_period=100"]
COMMANDS = {
    "run": ["run", "alone.toml"],
    "twin": ["twin", "alone.toml"],
    "node": ["node", "alone.toml", "n0"],
    "predict": ["predict", *STEERED],
}
SHORT = ["--set", "run.ticks=500", "--out", "out"]
ENDLESS = ["--set", "run.ticks=1e9", "--out", "out"]


@pytest.fixture(autouse=True)
def loud_network(tmp_path):
    (tmp_path / "loud.py").write_text(LOUD)
    node = {"name": "n0", "app": "loud.py:Talker", "address": f"127.0.0.1:{free_ports(1)[0]}"}
    write_config(tmp_path / "alone.toml", {"node": [node]})


@pytest.fixture
def start(tmp_path):
    """Starts the command with a shell's redirections, and ends it when the test ends."""
    with ExitStack() as undo:

        def started(*words, redirect="", stdout=subprocess.PIPE, stderr=subprocess.PIPE):
            command = ["sh", "-c", f'exec "$@" {redirect}', "sh", sys.executable, "-m", "emulator", *words]
            process = subprocess.Popen(command, cwd=tmp_path, stdout=stdout, stderr=stderr, text=True)
            undo.enter_context(process)
            undo.callback(process.kill)
            return process

        yield started


@contextmanager
def unread_pipe():
    """The writing end of a pipe whose reader is there but does not read, as a pager on its first page."""
    reader, writer = os.pipe()
    with open(reader, "rb"), open(writer, "wb"):
        yield writer


@contextmanager
def abandoned_pipe():
    """The writing end of a pipe whose reader has gone, as `head` does."""
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb"):
        yield writer


def is_full(writer):
    return not select.select([], [writer], [], 0)[1]


def fill(writer):
    while not is_full(writer):
        os.write(writer, bytes(select.PIPE_BUF))


@pytest.fixture
def kept_status(bittide, tmp_path):
    """The status in the run directory of a command that has ended."""

    def status(command):
        if command == "node":
            bittide("report", "out")
        assert (tmp_path / "out/report.html").exists()
        return json.loads((tmp_path / "out/summary.json").read_text())["status"]

    return status


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(("number", "options"), [(signal.SIGTERM, []), (signal.SIGINT, ["--json"])])
def test_a_stuck_reader_holds_up_no_signal(start, kept_status, command, number, options):
    with unread_pipe() as pipe:
        process = start(*COMMANDS[command], *ENDLESS, *options, stdout=pipe, stderr=pipe)
        wait_for(lambda: is_full(pipe))
        process.send_signal(number)
        assert process.wait(PATIENCE_S) == 128 + number
    assert kept_status(command) == "interrupted"


def test_a_stuck_standard_error_does_not_cost_the_json(start):
    with unread_pipe() as pipe:
        process = start(*COMMANDS["run"], *ENDLESS, "--json", stderr=pipe)
        wait_for(lambda: is_full(pipe))
        process.terminate()
        output, _ = process.communicate(timeout=PATIENCE_S)
    assert json.loads(output)["status"] == "interrupted"


def test_a_reader_that_comes_back_misses_nothing(start):
    reader, writer = os.pipe()
    process = start(*COMMANDS["run"], *SHORT, stdout=writer)
    wait_for(lambda: is_full(writer))
    os.close(writer)
    with open(reader) as pipe:
        printed = [line for line in pipe if line.startswith("[n0")]
    assert process.wait(PATIENCE_S) == 0
    assert printed == [f"[n0 @ {tick}] {'x' * 200}\n" for tick in range(500)]


@pytest.mark.parametrize(
    ("words", "last_file"),
    [(["predict", "paper"], "report.html"), (["sweep", "paper", "--seeds", "2"], "sweep.csv")],
)
def test_results_do_not_wait_for_the_verdict_to_be_read(start, tmp_path, words, last_file):
    with unread_pipe() as pipe:
        fill(pipe)
        process = start(*words, "--out", "out", stdout=pipe)
        wait_for((tmp_path / "out" / last_file).exists)
        process.terminate()
        assert process.wait(PATIENCE_S) in (-signal.SIGTERM, 128 + signal.SIGTERM)


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("redirect", "cause"), [(">/dev/full", "No space left on device"), (">&-", "it is closed")]
)
def test_output_that_cannot_be_written_is_reported_once(start, kept_status, command, redirect, cause):
    process = start(*COMMANDS[command], *SHORT, redirect=redirect)
    _, errors = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 2
    assert errors.count(f"Cannot write to standard output: {cause}.") == 1
    assert "Traceback" not in errors and "Exception" not in errors
    assert kept_status(command) == "ok"


@pytest.mark.parametrize("words", [["check", "ring"], ["lsn", "show", "ring", "--json"], ["--help"]], ids=str)
def test_an_answer_that_cannot_be_written_is_no_success(start, words):
    process = start(*words, redirect=">/dev/full")
    _, errors = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 2
    assert errors == "Cannot write to standard output: No space left on device. Some output is lost.\n"


@pytest.mark.parametrize("words", [*COMMANDS.values(), ["run", *STEERED]], ids=[*COMMANDS, "controller"])
@pytest.mark.parametrize("redirect", ["2>/dev/full", "2>&- <&-"])
def test_the_json_does_not_need_standard_error(start, words, redirect):
    output, _ = start(*words, *SHORT, "--json", redirect=redirect).communicate(timeout=PATIENCE_S)
    assert json.loads(output)["status"] == "ok"


@pytest.mark.parametrize("redirect", ["2>/dev/full", "2>&- <&-"])
def test_a_sweep_does_not_need_standard_error(start, redirect):
    process = start("sweep", *STEERED, *SHORT, "--seeds", "2", "--jobs", "2", "--json", redirect=redirect)
    output, _ = process.communicate(timeout=PATIENCE_S)
    assert [run["status"] for run in json.loads(output)["runs"]] == ["ok", "ok"]


@pytest.mark.parametrize("command", ["run", "twin"])
def test_a_reader_that_has_gone_ends_the_run_quietly(start, kept_status, command):
    with abandoned_pipe() as pipe:
        process = start(*COMMANDS[command], *ENDLESS, stdout=pipe)
        _, errors = process.communicate(timeout=PATIENCE_S)
    assert (process.returncode, errors) == (128 + signal.SIGPIPE, "")
    assert kept_status(command) == "interrupted"


@pytest.mark.parametrize("command", ["node", "predict"])
def test_other_commands_outlive_their_reader(start, kept_status, command):
    with abandoned_pipe() as pipe:
        start(*COMMANDS[command], *SHORT, stdout=pipe, stderr=pipe).wait(PATIENCE_S)
    assert kept_status(command) == "ok"


def test_down_removes_every_cluster_though_its_reader_has_gone(start, tmp_path, monkeypatch):
    clusters = tmp_path / "bittide/clusters"
    for name in "x", "y":
        record = {"format": 1, "name": name, "project": name, "directory": "d", "nodes": [], "image": "i"}
        (clusters / name).mkdir(parents=True)
        (clusters / name / "cluster.json").write_text(json.dumps(record))
    (tmp_path / "docker").write_text("#!/bin/sh\n")
    (tmp_path / "docker").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setenv("PYTHONUNBUFFERED", "1")
    with abandoned_pipe() as pipe:
        start("down", "--all", stdout=pipe).wait(PATIENCE_S)
    assert list(clusters.iterdir()) == []


@pytest.mark.parametrize("words", [["run"], ["predict"], ["check"], ["sweep", "--seeds", "2"]], ids=str)
def test_nothing_but_the_json_reaches_standard_output(bittide, tmp_path, words):
    (tmp_path / "loud.py").write_text(NOISY)
    done = bittide(*words, *STEERED, "--set", "run.ticks=500", "--json")
    assert isinstance(json.loads(done.stdout), dict)
    for route in "an exit handler", "a descriptor", "native code", "a child", "the first stream":
        assert f"from {route}" in done.stderr
