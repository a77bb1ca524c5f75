"""The commands on Windows, as far as Linux can stand in for it."""

import json
import os
import subprocess
import sys
from functools import partial

import pytest

from emulator.cli.root import MODULES
from tests.support import ROOT
from tests.support.processes import Background, wait_for

APP = """
from emulator import App

class Counter(App):
    def tick(self, now, inbox):
        if now == 5:
            print("λ is five")

    def result(self):
        return self.node
"""
COUNTER = ["ring", "--set", "app.use=counter.py:Counter", "--set", "run.ticks=300"]
WORKING = [
    ["check", *COUNTER],
    ["init", "ring"],
    ["lsn", "show", "ring"],
    ["lsn", "draw", "ring", "--out", "ring.svg"],
    ["schedule", "pipeline"],
    ["export", "compose", *COUNTER],
    ["sweep", "paper", "--seeds", "2", "--jobs", "2"],
    ["explore", *COUNTER, "--runs", "3", "--jobs", "2"],
]
REFUSED = [
    ["run", "ring"],
    ["node", "ring", "n0"],
    ["up", "ring"],
    ["status"],
    ["down"],
    ["fault", "crash", "n0"],
]


@pytest.fixture
def environment(tmp_path, tmp_path_factory):
    (tmp_path / "counter.py").write_text(APP, encoding="utf-8")
    return os.environ | {
        "PYTHONPATH": str(ROOT / "tests/support/windows"),
        "PYTHONIOENCODING": "cp1252",  # what a pipe gets there
        "TMPDIR": str(tmp_path_factory.mktemp("temporary")),
    }


@pytest.fixture
def on_windows(bittide, environment):
    return partial(bittide, env=environment, encoding="cp1252")


def test_every_command_is_tried_here():
    assert {words[0] for words in WORKING + REFUSED} | {"predict", "twin", "report"} == set(MODULES)


def test_help_lists_every_command(on_windows):
    done = on_windows("--help")
    assert all(f"\n  {name} " in done.stdout for name in MODULES)


@pytest.mark.parametrize("words", WORKING, ids=lambda words: " ".join(words[:2]))
def test_a_command_that_needs_no_cluster_works(on_windows, words):
    done = on_windows(*words)
    assert done.returncode == 0, done.stderr
    assert done.stdout and "Traceback" not in done.stderr


def test_predict_gives_the_samples_that_linux_does_and_replaces_earlier_ones(bittide, on_windows, tmp_path):
    assert bittide("predict", "paper", "--out", "out").returncode == 0
    on_linux = (tmp_path / "out/clocks.csv").read_bytes()
    done = on_windows("predict", "paper", "--out", "out", "--force")
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "out/clocks.csv").read_bytes() == on_linux
    assert not list((tmp_path / "out").glob(".*"))

    (tmp_path / "out/report.html").unlink()
    assert on_windows("report", "out").returncode == 0
    assert (tmp_path / "out/report.html").exists()


def test_the_twin_runs_applications(on_windows, tmp_path):
    done = on_windows("twin", *COUNTER, "--out", "out", "--waveform", "all", "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["nodes"]["n1"]["result"] == "n1"
    assert "[n1 @ 5] \\u03bb is five" in done.stderr.splitlines()
    assert (tmp_path / "out/waveform.vcd").exists()


def test_two_commands_cannot_share_a_directory(on_windows, environment, tmp_path):
    with Background("predict", "paper", "--set", "run.ticks=1e10", out=tmp_path / "out", env=environment):
        wait_for((tmp_path / "out/config.toml").exists)
        done = on_windows("predict", "paper", "--out", "out", "--force")
    assert done.returncode == 2
    assert "Another run is using out" in done.stderr


@pytest.mark.parametrize("words", REFUSED, ids=lambda words: words[0])
def test_a_command_that_needs_a_cluster_says_to_use_wsl(on_windows, tmp_path, words):
    done = on_windows(*words)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(f"`bittide {words[0]}` needs Linux") and "Use WSL" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["counter.py"]


TESTS_OF_A_USER = """
import emulator, pytest
from counter import Counter

def test_every_name_can_be_imported():
    assert all(getattr(emulator, name) for name in emulator.__all__)

def test_the_twin_works(emulate):
    assert emulate("ring", app=Counter, ticks=300).results["n1"] == "n1"

def test_a_cluster_is_refused():
    with pytest.raises(emulator.InputError, match="Use WSL"):
        emulator.run("ring")
"""


def test_python_and_the_pytest_plugin_work(environment, tmp_path):
    (tmp_path / "test_mine.py").write_text(TESTS_OF_A_USER)
    command = [sys.executable, "-m", "pytest", "-q", "test_mine.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="cp1252")
    assert "3 passed" in done.stdout, done.stdout + done.stderr
