"""A run that may not show what its user thinks says so first, on the twin and on a cluster alike."""

import json
import shutil
import signal

import pytest

import emulator
from emulator.config import examples
from emulator.report import verdict_text
from tests.support import ROOT
from tests.support.processes import Background, wait_for, write_config

PAIR = {"run": {"ticks": 300}, "topology": {"kind": "line", "nodes": 2}}
both = pytest.mark.parametrize("command", [emulator.twin, emulator.run])


@pytest.fixture
def with_app(tmp_path):
    """The pair, with n0 running the class `A` of this source."""

    def tables(source, **more):
        (tmp_path / "app.py").write_text("import os, time\nfrom emulator import App, Script\n" + source)
        return PAIR | {"node": [{"name": "n0", "app": f"{tmp_path}/app.py:A"}]} | more

    return tables


@pytest.fixture
def warned(tmp_path):
    def run(command, tables):
        result = command(tables, out=tmp_path / "out", force=True, report=False)
        assert result.ok
        return [(warning["kind"], warning["node"], warning["message"]) for warning in result.warnings]

    return run


WAITS = "class A(Script):\n    async def main(self):\n        await self.until({})\n"


@both
def test_a_script_that_is_still_waiting(command, with_app, warned):
    ((kind, node, message),) = warned(command, with_app(WAITS.format(300)))
    assert (kind, node) == ("unfinished_script", "n0")
    assert "waiting for tick 300, and the last tick was 299" in message


def test_a_script_that_ends_on_the_last_tick_or_is_endless_gives_none(with_app, warned):
    assert warned(emulator.twin, with_app(WAITS.format(299))) == []
    assert warned(emulator.twin, with_app(WAITS.format(300) + "    endless = True\n")) == []


@pytest.mark.parametrize(
    ("body", "kind", "advice"),
    [
        ("def on_tick(self, now, inbox): assert False", "idle_application", "Name it tick("),
        ("def Tick(self, a, b): assert False", "idle_application", "Tick is never called"),
        ("def go(self, now, inbox): assert False", "idle_application", "go is never called"),
        ("def blocks(self, a, b): assert False", "idle_application", "blocks is never called"),
        ("async def run(self): assert False", "idle_application", "Derive the class from Script"),
        ("def _tick(self, now, inbox): assert False", "idle_application", "_tick is never called"),
        (
            "def setup(self):\n        def tick(self, now, inbox): pass",
            "idle_application",
            "indented within setup",
        ),
        ("def init(self): assert False", "uncalled_method", "Did you mean setup?"),
        ("async def teardown(self): pass", "uncalled_method", "a teardown that is async"),
        ("def teardown(self, now): pass", "uncalled_method", "a teardown that takes arguments"),
        ("def setup(self): yield", "uncalled_method", "has a yield"),
        ("def results(self): assert False", "uncalled_method", "Did you mean result?"),
        ("def setUp(self): assert False", "uncalled_method", "Did you mean setup?"),
        ("def on_link_down(self, now, source): assert False", "uncalled_method", "Did you mean link_down?"),
    ],
)
def test_a_method_with_the_wrong_name(body, kind, advice, with_app, warned):
    ((found, node, message),) = warned(emulator.twin, with_app(f"class A(App):\n    {body}\n"))
    assert (found, node) == (kind, "n0")
    assert advice in message


def test_a_misspelt_override_of_an_inherited_tick(with_app, warned):
    source = "class B(App):\n    def tick(self, now, inbox): pass\n"
    source += "class A(B):\n    def tik(self, now, inbox): pass\n"
    ((kind, _, message),) = warned(emulator.twin, with_app(source))
    assert (kind, "Did you mean tick?" in message) == ("uncalled_method", True)


@pytest.mark.parametrize(
    "body",
    [
        "pass",
        "def result(self): return self.ticks_needed()\n    def ticks_needed(self): return 1",
        "def tick(self, now, inbox): pass\n    def on_tick(self): pass",
        "def setup(self): self.tick = self.step\n    def step(self, now, inbox): pass",
        "def result(self): pass\n    def results(self): pass",
        "def result(self): self.teardown(1)\n    def teardown(self, link): pass",
    ],
)
def test_a_class_that_means_what_it_says_gives_none(body, with_app, warned):
    assert warned(emulator.twin, with_app(f"class A(App):\n    {body}\n")) == []


@pytest.mark.parametrize("command", [emulator.twin, emulator.predict, emulator.run])
def test_faults_that_come_after_the_end(command, warned):
    faults = [
        {"at": "1 ms", "kind": "crash", "node": "n0"},
        {"at": "2 ms", "kind": "cut", "between": ["n0", "n1"]},
    ]
    crash, cut = warned(command, PAIR | {"fault": faults})
    assert crash[:2] == ("fault_not_reached", "n0")
    assert "ended before the crash fault on n0 at 1 ms" in crash[2]
    assert "the cut fault on n0->n1 and n1->n0 at 2 ms" in cut[2]


@pytest.mark.parametrize(
    ("tick", "fault", "expected"),
    [
        (290, {"kind": "crash", "node": "n0"}, "n1 ended before news of the crash fault on n0"),
        (250, {"kind": "crash", "node": "n0"}, "cut of n0->n1 would have taken hold on tick 314"),
        (290, {"kind": "cut", "source": "n0", "target": "n1"}, "the last tick of n1 was 299"),
    ],
)
def test_a_fault_that_comes_too_late_for_an_application_to_see(tick, fault, expected, warned):
    ((kind, node, message),) = warned(emulator.twin, PAIR | {"fault": [{"at": f"{8 * tick} ns", **fault}]})
    assert (kind, node) == ("fault_not_reached", "n1")
    assert expected in message


def test_a_fault_that_another_hides_was_reached_all_the_same(warned):
    faults = [
        {"at": "8 ns", "kind": "crash", "node": "n1"},
        {"at": "800 ns", "kind": "cut", "source": "n0", "target": "n1"},
    ]
    assert warned(emulator.twin, PAIR | {"fault": faults}) == []


def test_the_twin_says_that_it_dropped_the_faults_after_a_slip(warned):
    tables = PAIR | {
        "run": {"ticks": 3000},
        "node": [{"name": "n0", "offset": "10 %"}],
        "fault": [{"at": "16 us", "kind": "crash", "node": "n0"}],
    }
    ((kind, _, message),) = warned(emulator.twin, tables)
    assert (kind, "no later fault was replayed" in message) == ("run_would_fail", True)


def test_a_task_whose_first_start_is_after_the_end(tmp_path):
    result = emulator.twin("pipeline", overrides={"run.ticks": 20}, out=tmp_path, report=False)
    ran = {
        name
        for tasks in result.results.values()
        for name, task in (tasks or {}).items()
        if task["iterations"]
    }
    never = {task.name for task in emulator.load("pipeline").tasks} - ran
    assert {warning["kind"] for warning in result.warnings} == {"task_never_ran"}
    assert {warning["message"].split("'")[1] for warning in result.warnings} == never != set()


def test_a_failure_is_not_buried_under_what_it_cut_short(with_app, tmp_path):
    tables = with_app("class A(App):\n    def tick(self, now, inbox): 1 / 0\n")
    tables["fault"] = [{"at": "1 ms", "kind": "crash", "node": "n1"}]
    result = emulator.twin(tables, out=tmp_path / "out", report=False)
    assert (result.status, result.warnings) == ("app_error", [])


def test_the_verdict_and_the_report_lead_with_it_and_only_the_flag_fails_it(with_app, bittide, tmp_path):
    config = write_config(tmp_path / "pair.toml", with_app(WAITS.format(300)))
    done = bittide("twin", config, "--out", "out")
    assert done.returncode == 0
    first, second, *_ = [line for line in done.stdout.splitlines() if not line.startswith("Result of")]
    assert first == "ok: nothing failed, but there is a warning."
    assert second.startswith("  warning: The script of n0 did not finish")
    banner = (tmp_path / "out" / "report.html").read_text().partition("<header")[2].partition("</header>")[0]
    assert banner.startswith(' class="verdict fair"') and "The script of n0 did not finish" in banner

    strict = bittide("twin", config, "--json", "--fail-on-warning")
    assert (strict.returncode, json.loads(strict.stdout)["status"]) == (1, "ok")
    assert bittide("report", "out", "--fail-on-warning").returncode == 1
    assert bittide("predict", config, "--fail-on-warning").returncode == 0


def test_many_warnings_of_one_kind_are_cut_short():
    warnings = [{"kind": "idle_application", "message": f"n{i}"} for i in range(10)]
    lines = verdict_text.warning_lines({"warnings": [*warnings, {"kind": "node_died", "message": "n3"}]})
    assert lines[2:] == [
        "warning: n2",
        "warning: summary.json has 7 more of the kind idle_application.",
        "warning: n3",
    ]


def test_a_death_is_told_while_the_run_goes_on_and_again_in_its_verdict(with_app, tmp_path):
    tables = with_app(
        "class A(App):\n    def tick(self, now, inbox):\n        if now == 2000: os.kill(os.getpid(), 9)\n"
    )
    tables |= {"run": {"on_node_lost": "continue"}, "topology": {"kind": "ring", "nodes": 3}}
    expected = "n0 died, and the run went on without it: its process was ended by SIGKILL."
    with Background("run", write_config(tmp_path / "ring.toml", tables), out=tmp_path / "out") as run:
        assert run.process.stderr.readline() == f"warning: {expected}\n"
        run.process.send_signal(signal.SIGINT)
        run.finish()
    assert "warning" not in run.stderr  # both neighbours knew, and it was said once
    assert expected in run.stdout and "Down at the end: n0" in run.stdout
    assert emulator.Result(run.out).warnings == [{"kind": "node_died", "message": expected, "node": "n0"}]


def test_thinned_samples(tmp_path):
    tables = {"node": [{"name": "a"}], "controller": {"poll_period": 1}}
    with Background("run", write_config(tmp_path / "one.toml", tables), out=tmp_path / "out") as run:
        wait_for(lambda: run.records().get("a", {}).get("warnings"), "the thinning")
        run.process.send_signal(signal.SIGINT)
        run.finish()
    result = emulator.Result(run.out)
    assert [(warning["kind"], warning["node"]) for warning in result.warnings] == [("samples_thinned", "a")]
    assert "warning: a keeps fewer samples" in run.stderr
    (note,) = result.summary["nodes"]["a"]["notes"]
    every = int(note.removeprefix("It kept one sample in ").partition(",")[0])
    assert result.clocks[1].tick - result.clocks[0].tick == every > 1


@pytest.mark.parametrize("name", examples.names())
def test_no_example_gives_a_warning(name, tmp_path):
    """The examples that only run `probe` are about their clocks, and some are too long for the twin."""
    network = emulator.load(name)
    has_programs = network.tasks or any(node.app.use != "probe" for node in network.nodes)
    command = emulator.twin if has_programs else emulator.predict
    if network.run.ticks is None:
        network = emulator.load(name, {"run.ticks": 100_000})
    assert command(network, out=tmp_path, report=False).warnings == []


def test_a_summary_from_before_there_were_warnings_reads_the_same(tmp_path, bittide):
    directory = shutil.copytree(ROOT / "tests" / "store" / "format-1", tmp_path / "old")
    assert emulator.Result(directory).warnings == []
    lines = bittide("report", directory).stdout.splitlines()
    assert lines[0] == "ok: no buffer slipped."
    assert any("over the last quarter" in line for line in lines)
