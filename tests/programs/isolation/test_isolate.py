"""`isolate = true` changes nothing but where an application runs. ../test_ordinary.py has whole programs."""

import os

import pytest

import emulator
from emulator.programs.host import Host
from emulator.programs.isolation.program import program_for
from tests.support.commands import CHILD, MIXER, stormy
from tests.support.pairs import pair, written
from tests.support.processes import is_alive

ENGINES = pytest.mark.parametrize("engine", ["twin", "run"])


@pytest.fixture
def go(tmp_path):
    """Runs a configuration, isolated unless told otherwise, and keeps what it prints in `go.lines`."""

    def run(config, engine="twin", isolate=True, **options):
        run.lines = []
        return getattr(emulator, engine)(
            config,
            overrides={"app.isolate": isolate},
            out=tmp_path / "out",
            force=True,
            report=False,
            on_print=lambda *line: run.lines.append(line),
            **options,
        )

    return run


@pytest.fixture
def alike(go):
    """Runs a configuration in this process and isolated, and returns the summary on which the two agree."""

    def seen(config, engine, isolate):
        result = go(config, engine, isolate)
        summary = {key: result.summary[key] for key in ("status", "error", "warnings", "ended_by")}
        summary["journal"] = result.journal
        summary["messages"] = [path.read_text() for path in result.directory.glob("messages.jsonl")]
        summary["notes"] = [node.get("notes") for node in result.summary["nodes"].values()]
        return summary | {"results": result.results, "lines": sorted(go.lines, key=lambda line: line[0])}

    def run(config, engine="twin"):
        expected = seen(config, engine, False)
        assert seen(config, engine, True) == expected
        return expected

    return run


@ENGINES
def test_faults_and_ticks_beyond_64_bits_look_the_same(alike, engine):
    config = stormy({"use": MIXER})
    config["node"][0]["start_tick"] = 2**70
    results = alike(config, engine)["results"]
    assert len(results["n1"]["changes"]) == 4 and results["n2"]["told"][1] > 2000


def test_a_restarted_application_finds_its_links_as_they_stand(alike):
    config = stormy({"use": MIXER})
    config["fault"].append({"at": "1000 us", "kind": "cut", "source": "n0", "target": "n2"})
    changes = alike(config)["results"]["n2"]["changes"]
    assert [source for _, source, _ in changes] == ["n1"]


@pytest.mark.parametrize("example", ["pipeline", "allreduce", "ring"])
def test_tasks_and_bundled_applications_give_the_same(alike, example):
    seen = alike(emulator.load(example, {"run.ticks": 3000}))
    assert seen["status"] == "ok" and any(seen["results"].values())


def test_a_script_has_its_output_and_its_warning(alike, tmp_path):
    source = """
        class It(Script):
            async def main(self):
                await self.until(7)
                print("seven")
                try:
                    await self.until(99)
                finally:
                    print("left")
    """
    seen = alike(pair(written(tmp_path, source)))
    assert [warning["kind"] for warning in seen["warnings"]] == ["unfinished_script"] * 2
    assert seen["lines"][:2] == [("a", 7, "seven"), ("a", 49, "left")]


@ENGINES
def test_an_actor_has_its_journal_and_ends_the_run(alike, engine, tmp_path):
    source = """
        from emulator import Actor

        class It(Actor):
            def setup(self):
                self.send(*self.outputs, {"from": self.node})

            def on_message(self, source, message):
                print("heard")
                self.record("heard", **message)
                if self.node == "b":
                    self.end_run()

            def teardown(self):
                self.record("down")
    """
    seen = alike(pair(written(tmp_path, source), ticks=10**9), engine)
    assert seen["ended_by"]["node"] == "b"
    assert [entry["kind"] for entry in seen["journal"]] == ["print", "heard"] * 2 + ["down"] * 2


def test_the_limit_of_the_journal_holds_across_a_restart(alike, monkeypatch, tmp_path):
    monkeypatch.setattr("emulator.programs.journal._MOST_NODE_BYTES", 60_000)
    source = "class It(App):\n    def tick(self, now, inbox): self.record('tick')"
    seen = alike(stormy({"use": written(tmp_path, source)}))
    assert {warning["kind"] for warning in seen["warnings"]} == {"journal_full"}
    assert max(entry["tick"] for entry in seen["journal"] if entry["node"] == "n2") > 2800


@pytest.mark.parametrize(
    "method",
    [
        "def setup(self): raise KeyError('gone')",
        "def tick(self, now, inbox): assert (self.node, now) not in [('b', 23), ('a', 24)]",
        "def tick(self, now, inbox): return {'z': b''}",
        "def tick(self, now, inbox): raise SystemExit(3)",
        "def block(self, ticks, inbox): return [1]",
        "def tick(self, now, inbox): self.record('odd', value=1j)",
        "def result(self): return {1j}",
        "def teardown(self): 1 / 0",
    ],
)
def test_an_error_has_the_same_words_and_traceback(alike, tmp_path, method):
    assert alike(pair(written(tmp_path, f"class It(App):\n    {method}")))["status"] == "app_error"


@ENGINES
def test_a_file_that_cannot_be_loaded_is_bad_input(go, engine, tmp_path):
    config = pair(written(tmp_path, "import no_such_module"))
    messages = []
    for isolate in False, True:
        with pytest.raises(emulator.InputError, match="cannot be loaded: ModuleNotFoundError") as caught:
            go(config, engine, isolate)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_each_instance_has_its_own_globals_and_the_callers_process_loads_nothing(go, tmp_path):
    source = """
        import os
        print("loaded in", os.getpid())
        instances = []

        class It(App):
            def setup(self):
                instances.append(self.node)

            def result(self):
                return instances
    """
    assert go(stormy({"use": written(tmp_path, source)})).results == {f"n{i}": [f"n{i}"] for i in range(3)}
    pids = {int(line.split()[-1]) for _, _, line in go.lines}
    assert len(pids) == 4 and os.getpid() not in pids and not any(map(is_alive, pids))


@ENGINES
def test_a_class_that_is_given_in_python_is_sent(go, engine):
    word = "ab"

    class Says(emulator.App):
        def result(self):
            return [word * self.params["times"], os.getpid()]

    results = go(pair("probe"), engine, app=Says, params={"times": 2}).results
    assert [said for said, _ in results.values()] == ["abab", "abab"]
    assert len({os.getpid(), *(pid for _, pid in results.values())}) == 3


def test_it_runs_beside_a_command_and_a_plain_application_and_verifies(go):
    expected = go(stormy({"use": MIXER}), isolate=False).results
    config = stormy({"use": MIXER})
    config["node"][0]["isolate"] = False
    config["node"].append({"name": "n0", "command": CHILD})
    result = go(config, "run", verify=True, params={"unread": 1})
    assert (result.status, result.results) == ("ok", expected)


# The signal may go to another thread. Without the sleep, this one could go on to later ticks meanwhile.
SEGFAULT = "ctypes.PyDLL(None).system(b'echo last words; kill -SEGV $PPID; sleep 600')"
DEATHS = {
    SEGFAULT: "crashed in native code: Segmentation",
    "print('last words'); os._exit(3)": "was running when its process exited with status 3",
    "print('last words'); os.kill(os.getpid(), 9)": "was running when its process was killed by SIGKILL",
    "print('last words'); time.sleep(600)": "did not return within run.app_timeout (3 s)",
    "print('last words'); ctypes.PyDLL(None).system(b'sleep 600')": "did not return within run.app_timeout",
}


@pytest.mark.parametrize("statement", DEATHS)
def test_a_death_or_a_hang_is_one_nodes_error_even_in_the_callers_twin(go, statement, tmp_path):
    source = f"""
        import ctypes, os, time

        class It(App):
            def tick(self, now, inbox):
                if (self.node, now) == ("b", 23):
                    {statement}

            def teardown(self):
                print("teardown")
    """
    error = go(pair(written(tmp_path, source), run={"app_timeout": "3 s"})).summary["error"]
    assert (error["node"], error["tick"]) == ("b", 23)
    assert error["message"].startswith(f"The application of b, at tick 23, {DEATHS[statement]}")
    assert ("b", 23, "last words") in go.lines
    torn_down = {node for node, _, line in go.lines if line == "teardown"}
    assert torn_down == ({"a", "b"} if "time.sleep" in statement else {"a"})


@ENGINES
@pytest.mark.parametrize("source", ["{crash}\nIt = App", "class It(App):\n    def teardown(self): {crash}"])
def test_a_crash_outside_the_ticks_is_an_error_too(go, engine, source, tmp_path):
    use = written(tmp_path, source.format(crash="import ctypes; ctypes.string_at(0)"))
    result = go(pair(use), engine)
    assert result.status == "app_error" and "string_at(0)" in result.summary["error"]["traceback"]


def test_the_timeout_is_for_each_tick_and_not_for_a_whole_turn(go, tmp_path):
    source = "import time\nclass It(App):\n    def tick(self, now, inbox): time.sleep(0.5)"
    config = {"run": {"ticks": 8, "app_timeout": "3 s"}, "node": [{"name": "a"}]}
    assert go(config | {"app": {"use": written(tmp_path, source)}}).ok


def test_a_native_call_that_keeps_the_lock_may_write_more_than_a_pipe_holds(go, tmp_path):
    """The call lasts beyond its writing. If it ends just as its parent reads, a line may be split."""
    source = """
        import ctypes

        class It(App):
            def tick(self, now, inbox):
                if (self.node, now) == ("b", 23):
                    ctypes.PyDLL(None).system(b"seq 100000; sleep 2")
    """
    assert go(pair(written(tmp_path, source))).ok
    assert go.lines == [("b", 23, str(number + 1)) for number in range(100_000)]


def test_a_crash_fault_ends_what_the_instance_started(go, tmp_path):
    source = """
        import subprocess
        from tests.support.processes import is_alive

        class It(App):
            def setup(self):
                note = self.folder / "pid"
                self.survived = is_alive(int(note.read_text())) if note.exists() else None
                if self.node == "n2" and not note.exists():
                    note.write_text(str(subprocess.Popen(["sleep", "600"], start_new_session=True).pid))

            def result(self):
                return self.survived
    """
    assert go(stormy({"use": written(tmp_path, source)})).results == {"n0": None, "n1": None, "n2": False}


def test_it_has_counters_and_gauges(tmp_path):
    source = """
        class It(App):
            def block(self, ticks, inbox):
                self.counter("laps", "Help.").inc(len(ticks))
    """
    host = Host()
    program = program_for(emulator.load(pair(written(tmp_path, source)), {"app.isolate": True}), "b", host)
    try:
        program.run(0, 2, [bytes(16)])
        program.run(2, 3, [bytes(24)])
        assert [(each.name, each.help, each.value) for each in program.metrics()] == [("laps", "Help.", 5)]
        assert program.takes_blocks
    finally:
        host.close()


def test_no_descriptor_is_left_open(go, tmp_path):
    go(pair("probe"))
    before = os.listdir("/dev/fd")
    go(stormy({"use": MIXER}))
    go(pair(written(tmp_path, "import os; os._exit(1)")))
    assert os.listdir("/dev/fd") == before
