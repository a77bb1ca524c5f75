"""`bittide explore`, `emulator.explore` and the marker, as users meet them."""

import json
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import emulator
from emulator import App, InputError, Script
from tests.support import ROOT
from tests.support.processes import Background, is_alive, wait_for, write_config

PLANTED = Path(__file__).parent / "planted"
SEED = 1
PAIR = {"run": {"ticks": 1000}, "topology": {"kind": "line", "nodes": 2}}
ON_LINK_DOWN = """
import ctypes, os, pathlib, time
from emulator import App

class Fragile(App):
    def link_down(self, now, source):
        exec(self.params["how"])
"""


def fragile(folder, how, **run):
    """A configuration whose application does this when a link goes down."""
    (folder / "fragile.py").write_text(ON_LINK_DOWN)
    app = {"use": "fragile.py:Fragile", "params": {"how": how}}
    return write_config(folder / "fragile.toml", PAIR | {"run": PAIR["run"] | run, "app": app})


def pytest_in(folder, *options):
    command = [sys.executable, "-m", "pytest", "-v", f"--basetemp={folder}/t", *options]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return dict(re.findall(r"::(\w+)\S* (PASSED|FAILED|ERROR)", done.stdout)), done.stdout


def test_the_manual_s_example(tmp_path, bittide):
    page = (ROOT / "docs" / "explore.md").read_text(encoding="utf-8")
    for text, name in re.findall(r"```\w+\n(# (\S+)\n.*?)```", page, re.S):
        (tmp_path / name).write_text(text)
    command, _, shown = re.search(r"```console\n(.*?)```", page, re.S)[1].partition("\n")
    assert bittide("twin", "pay.toml").returncode == 0
    done = bittide(*shlex.split(command)[2:])
    assert (done.returncode, done.stdout) == (1, shown)
    (tmp_path / "found").rename(tmp_path / "moved")
    again = bittide("twin", "../moved/smallest.toml", cwd=tmp_path / "runs")
    assert (again.returncode, shown.splitlines()[0] in again.stdout) == (1, True)
    outcomes, output = pytest_in(tmp_path)
    assert outcomes == {"test_the_payment_arrives": "PASSED"}, output


def test_the_finding_is_the_same_on_any_number_of_cores(tmp_path):
    def finding(jobs, seed):
        out = tmp_path / f"{jobs}-{seed}"
        found = emulator.explore(PLANTED / "election.toml", jobs=jobs, out=out, overrides={"run.seed": seed})
        return found.runs, found.took_hold, found.smallest.read_text()

    alone = finding(1, seed=SEED)
    assert alone[0] > 24, "this seed finds the bug before any schedule has a precedent"
    assert finding(5, seed=SEED) == alone


def test_a_passing_exploration_counts_the_faults_that_took_hold(tmp_path, bittide):
    config = write_config(tmp_path / "pair.toml", PAIR | {"explore": {"faults": ["cut", "crash"], "most": 1}})
    done = bittide("explore", config, "--runs", 20, "--out", "found", "--json")
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["status"], list(summary["took_hold"])) == (0, "ok", ["crash", "cut"])
    assert sum(summary["took_hold"].values()) == 20
    assert list(tmp_path.iterdir()) == [config]


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("ctypes.string_at(0)", "crashed in native code"),
        ("os._exit(3)", "exited with status 3"),
        ("while True: pass", "did not return within run.app_timeout"),
        ("sum(range(10**15))", "did not return within run.app_timeout"),
    ],
)
def test_a_crash_or_a_hang_is_a_finding(how, words, tmp_path):
    config = fragile(tmp_path, how, app_timeout="2 s")
    found = emulator.explore(config, out=tmp_path / "found", overrides={"explore.most": 1})
    assert (found.status, words in found.message, len(found.outages)) == ("app_error", True, 1), found
    assert found.result.status == "app_error"


def test_shrinking_keeps_to_the_failure_that_was_found(tmp_path):
    class Picky(App):
        """Its first complaint needs two outages, and any one of those alone brings the second."""

        def setup(self):
            self.downs = 0

        def link_down(self, now, source):
            self.downs += 1
            assert self.downs < 2, "twice"

        def result(self):
            assert self.downs == 0, "once"

    config = PAIR | {"explore": {"faults": ["cut"], "most": 12}}
    found = emulator.explore(config, app=Picky, out=tmp_path / "found")
    assert ("twice" in found.message, len(found.outages)) == (True, 2), found
    assert "the same app=" in str(found) and "bittide twin" not in str(found)
    again = emulator.twin(found.smallest, app=Picky, out=tmp_path / "again", report=False)
    assert again.summary["error"]["tick"] == found.result.summary["error"]["tick"]


def test_no_run_sees_what_another_has_left(tmp_path):
    class Leaky(App):
        def setup(self):
            seen = vars(json).setdefault("seen", set())  # a library outlasts any run in one process
            assert (self.node, self.start_tick) not in seen
            seen.add((self.node, self.start_tick))
            (self.folder / str(self.start_tick)).touch(exist_ok=False)

    assert emulator.explore(PAIR, app=Leaky, runs=20, jobs=1, out=tmp_path).ok


def test_a_program_that_fails_by_itself_is_a_finding_with_no_outages(tmp_path):
    class Broken(App):
        def setup(self):
            raise KeyError(self.params["key"])

    found = emulator.explore(PAIR, app=Broken, params={"key": "gone"}, out=tmp_path)
    assert (found.ok, found.runs, found.outages, "gone" in found.message) == (False, 0, [], True)
    assert emulator.load(found.smallest).faults == ()


def test_a_run_with_no_length_is_cut_off_if_it_never_ends(tmp_path):
    class Waits(Script):
        async def main(self):
            if self.node == "n0":
                self.send("n1", b"go")
            else:
                await self.next_frame()
                self.end_run()

    found = emulator.explore({"topology": PAIR["topology"]}, app=Waits, runs=40, out=tmp_path)
    assert (found.ok, [warning["kind"] for warning in found.warnings]) == (True, ["never_ended"]), found


def test_a_check_has_the_whole_of_a_result(tmp_path):
    (tmp_path / "whole.py").write_text(
        "from emulator import App\n"
        "class Keeps(App):\n"
        "    def setup(self): (self.folder / 'kept').write_text('yes')\n"
        "def check(result):\n"
        "    assert (result.folder('n1') / 'kept').read_text() == 'yes'\n"
        "    events = list(result.events)\n"
        "    assert len(result.events.to_numpy()) == len(events)\n"
        "    assert len(result.latencies) == 2 and not result.clocks\n"
        "    assert list(type(result).__mro__[1](result.directory).events) == events\n"
    )
    tables = PAIR | {"run": {"ticks": 1000, "check": "whole.py:check"}, "app": {"use": "whole.py:Keeps"}}
    found = emulator.explore(write_config(tmp_path / "whole.toml", tables), runs=10, out=tmp_path / "found")
    assert found.ok, found


def test_a_finding_repeats_on_a_cluster_whose_buffers_would_have_slipped(tmp_path):
    class Impatient(App):
        def link_down(self, now, source):
            self.since = now

        def link_up(self, now, source, latency):
            self.was_long = now - self.since > 3000

        def result(self):
            assert not getattr(self, "was_long", False)

    nodes = [{"name": "n0", "offset": "+20000 ppm"}, {"name": "n1", "offset": "-20000 ppm"}]
    config = PAIR | {"run": {"ticks": 20_000}, "node": nodes, "explore": {"faults": ["partition"]}}
    found = emulator.explore(config, app=Impatient, out=tmp_path / "found")
    assert "the same clock" in str(found)
    assert emulator.load(found.smallest).lsn.latencies == emulator.load(config).lsn.latencies
    assert (
        emulator.run(found.smallest, app=Impatient, out=tmp_path / "run", report=False).status == "app_error"
    )


def test_nothing_of_the_user_s_is_replaced(tmp_path):
    config = fragile(tmp_path, "1 / 0")
    out = tmp_path / "found"
    smallest = emulator.explore(config, out=out).smallest
    with pytest.raises(InputError, match="Add --force"):
        emulator.explore(config, out=out)
    with pytest.raises(InputError, match="is what is being explored"):
        emulator.explore(smallest, out=out, force=True)
    assert not emulator.explore(config, out=out, force=True).ok
    smallest.write_text("# mine")
    with pytest.raises(InputError, match="not written by explore"):
        emulator.explore(config, out=out, force=True)
    with pytest.raises(InputError, match="a file is in the way"):
        emulator.explore(config, out=smallest / "below")
    assert smallest.read_text() == "# mine"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"explore": {"faults": ["crush"]}}, "crash"),
        ({"explore": {"faults": []}}, "explore.faults"),
        ({"explore": {"most": 0}}, "explore.most"),
        ({"run": {}}, "needs an end"),
        ({"app": {"use": "no_such_module:App"}}, "cannot be loaded"),
        ({"topology": {"kind": "line", "nodes": 1}, "explore": {"faults": ["cut"]}}, "has no links"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(changes, words, tmp_path):
    with pytest.raises(InputError, match=words):
        emulator.explore(PAIR | changes, out=tmp_path / "found")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_run_outlives_the_command(number, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    how = f"pathlib.Path({str(tmp_path)!r}, f'{{os.getpid()}}.pid').touch(); sum(range(10**15))"
    with Background("explore", fragile(tmp_path, how), out=tmp_path / "found") as command:
        wait_for(lambda: list(tmp_path.glob("*.pid")))
        command.process.send_signal(number)
        status = command.finish()
    wait_for(lambda: not any(is_alive(path.stem) for path in tmp_path.glob("*.pid")))
    if number == signal.SIGINT:
        assert (status, command.stdout.splitlines()[0]) == (130, "interrupted: 0 runs passed.")


MARKED = """
import pytest
from emulator import App

PAIR = {"topology": {"kind": "line", "nodes": 2}}
calls = []

class Counts(App):
    def setup(self):
        self.downs = 0
    def link_down(self, now, source):
        self.downs += 1
        assert not self.params.get("strict")
    def result(self):
        return self.downs

@pytest.mark.bittide(explore=15)
def test_holds(emulate, tmp_path):
    calls.append(len(emulate(PAIR, Counts, ticks=500).events))

def test_it_was_repeated():
    assert (len(calls), calls[0], all(calls[1:])) == (16, 0, True)

@pytest.mark.bittide(explore=100)
def test_own_assertion(emulate):
    downs = emulate(PAIR, Counts, ticks=500).results["n0"]
    assert downs < 2

@pytest.mark.bittide(explore=100)
def test_application(emulate):
    emulate(PAIR, Counts, ticks=500, params={"strict": True})

@pytest.mark.bittide(explore=5)
def test_waveform(emulate):
    assert (emulate(PAIR, Counts, ticks=200, waveform=True).directory / "waveform.csv").exists()

@pytest.mark.bittide(explore=5)
def test_fails_anyway(emulate):
    assert emulate(PAIR, Counts, ticks=500).results["n0"] == 7
"""


def test_the_marker_explores_with_a_test_s_own_assertions(tmp_path):
    (tmp_path / "test_it.py").write_text(MARKED)
    outcomes, output = pytest_in(tmp_path, "--bittide-strict")
    failed = {name for name, outcome in outcomes.items() if outcome != "PASSED"}
    assert (len(outcomes), failed) == (6, {"test_own_assertion", "test_application", "test_fails_anyway"}), (
        output
    )
    assert "assert 2 < 2" in output
    own, application = dict.fromkeys(re.findall(r"To repeat it: bittide twin (\S+)", output))
    assert emulator.twin(own, out=tmp_path / "own", report=False).results["n0"] == 2
    assert emulator.twin(application, out=tmp_path / "app", report=False).status == "app_error"
    assert not list((tmp_path / "t").glob("bittide0/*")), "a test that passed left files"


@pytest.mark.parametrize(
    ("options", "words"), [("explore=0", "1 or more"), ("explore=5, on='cluster'", "twin")]
)
def test_a_marker_that_cannot_explore_is_refused(options, words, tmp_path):
    source = f"import pytest\n@pytest.mark.bittide({options})\ndef test_it(emulate): pass\n"
    (tmp_path / "test_it.py").write_text(source)
    outcomes, output = pytest_in(tmp_path)
    assert (outcomes, words in output) == ({}, True)


def test_runs_that_pass_on_part_of_their_journal_are_warned_of(tmp_path):
    config = fragile(tmp_path, "self.record('dump', text='x' * 2**24)")
    found = emulator.explore(config, runs=2, jobs=1, overrides={"explore.faults": ["cut"]})
    assert found.ok
    assert [warning["kind"] for warning in found.warnings] == ["journal_full"]
    assert "In 2 runs, the journal went past its limit" in str(found)


def test_a_pass_says_if_nothing_was_checked(tmp_path):
    config = fragile(tmp_path, "pass")
    assert "There is no run.check" in str(emulator.explore(config, runs=1))
    (tmp_path / "checks.py").write_text("def fine(result):\n    assert result.ok\n")
    checked = emulator.explore(config, runs=1, overrides={"run.check": f"{tmp_path}/checks.py:fine"})
    assert (checked.ok, checked.notes) == (True, [])
