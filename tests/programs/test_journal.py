"""The journal, `end_run` and `run.check`, as a user sees them on the twin and on a cluster."""

import json

import numpy as np
import pytest

import emulator
from emulator import App, InputError, Script, api
from emulator.programs import journal

PAIR = {
    "topology": {"kind": "line", "nodes": 2},
    "node": [{"name": "n0", "start_tick": 2**70}, {"name": "n1", "start_tick": -5}],
    "run": {"ticks": 300},
}
ENDLESS = {**PAIR, "run": {}}


@pytest.fixture(params=["twin", "run"])
def run(request, tmp_path):
    def running(app, config=PAIR, **options):
        if request.param == "run":
            options.setdefault("verify", True)
        command = getattr(emulator, request.param)
        return command(config, app=app, out=tmp_path / "out", force=True, report=False, **options)

    return running


def brief(result, kind=None):
    """Each entry's node, its tick from that node's start, and its kind."""
    starts = {"n0": 2**70, "n1": -5}
    entries = [entry for entry in result.journal if kind in (None, entry["kind"])]
    return [(entry["node"], entry["tick"] - starts[entry["node"]], entry["kind"]) for entry in entries]


def test_entries_are_in_order_of_ticks_from_each_start_and_then_of_nodes(run):
    class It(App):
        def setup(self):
            self.record("up", kind="a field", tick=np.int64(3), values=np.arange(2))

        def tick(self, now, inbox):
            if now - self.start_tick == {"n0": 9, "n1": 4}[self.node]:
                print("<b>hello</b>")
                self.record("seen")

        def teardown(self):
            self.record("down")

    result = run(It)
    assert result.ok
    assert brief(result) == [
        *[("n0", 0, "up"), ("n1", 0, "up"), ("n1", 4, "print"), ("n1", 4, "seen")],
        *[("n0", 9, "print"), ("n0", 9, "seen"), ("n0", 299, "down"), ("n1", 299, "down")],
    ]
    assert result.journal[0]["fields"] == {"kind": "a field", "tick": 3, "values": [0, 1]}
    assert result.journal[2] == {
        "node": "n1",
        "tick": -1,
        "kind": "print",
        "fields": {"text": "<b>hello</b>"},
    }
    stored = (result.directory / "journal.jsonl").read_text().splitlines()
    assert [json.loads(line) for line in stored] == emulator.Result(result.directory).journal


def test_a_block_records_and_ends_the_run_on_ticks_of_its_choice(run):
    class It(App):
        def block(self, ticks, inbox):
            for tick in reversed(ticks):
                if (tick - self.start_tick) in (7, 8):
                    self.record_at(tick, "seen")
                if self.node == "n1" and tick == 95:
                    self.end_run(tick=tick)

    result = run(It, ENDLESS)
    assert (result.status, result.warnings) == ("ok", [])
    assert brief(result) == [("n0", 7, "seen"), ("n1", 7, "seen"), ("n0", 8, "seen"), ("n1", 8, "seen")]
    assert result.summary["ended_by"] == {"node": "n1", "tick": 95}
    assert [node["ticks"] for node in result.summary["nodes"].values()] == [100 + 2000 + 64 + 64] * 2
    assert emulator.audit(result).conserved is not False


def test_the_journal_survives_a_crash_and_a_failure(run):
    class It(App):
        def setup(self):
            self.record("up")

        def tick(self, now, inbox):
            if self.node == "n1" and now == 195:
                self.record("last words")
                raise ValueError("no")

        def teardown(self):
            self.record("down")

    outage = [{"kind": "crash", "node": "n0", "tick": 20}, {"kind": "restart", "node": "n0", "tick": 90}]
    result = run(It, {**PAIR, "fault": outage})
    assert result.status == "app_error"
    assert not any("Verification failed" in note for note in result.summary["notes"])
    assert brief(result, "up") == [("n0", 0, "up"), ("n1", 0, "up"), ("n0", 90, "up")]
    assert brief(result, "last words") == [("n1", 200, "last words")]
    assert sorted(node for node, _, _ in brief(result, "down")) == ["n0", "n1"]


def test_the_journal_survives_a_process_that_is_killed(tmp_path):
    class It(App):
        def tick(self, now, inbox):
            if self.node == "n1" and now == 100:
                self.record("last words")
                __import__("os")._exit(3)

    result = emulator.run(PAIR, app=It, out=tmp_path, report=False)
    assert (result.status, brief(result)) == ("node_lost", [("n1", 105, "last words")])


def test_entries_past_the_limit_are_dropped_with_a_warning_and_prints_displace_no_record(run):
    class It(App):
        def tick(self, now, inbox):
            if self.node == "n0":
                self.record("large", text="x" * 2**17)
            else:
                print("y" * 60_000)
                self.record("small")

    result = run(It, on_print=lambda *line: None)
    assert result.ok
    assert [(each["kind"], each["node"]) for each in result.warnings] == [
        ("journal_full", "n0"),
        ("journal_full", "n1"),
    ]
    kept = len(brief(result, "large"))
    assert kept == journal.limit_bytes(emulator.load(PAIR)) // 2**17 - 1
    assert f"records of n0 from tick {2**70 + kept} on" in result.warnings[0]["message"]
    assert len(brief(result, "small")) == 300


@pytest.mark.parametrize(
    ("method", "call", "complaint"),
    [
        ("tick", lambda app, now: app.record("x", value={1}), "what JSON cannot hold: it holds a set"),
        ("tick", lambda app, now: app.record("x", value=float("nan")), "what JSON cannot hold"),
        ("tick", lambda app, now: app.record("print"), 'any name but "print"'),
        ("tick", lambda app, now: app.record(5), "the kind 5"),
        ("tick", lambda app, now: app.record_at(now + 1, "x"), "is due"),
        ("tick", lambda app, now: app.end_run(now - 1), "is due"),
        ("block", lambda app, ticks: app.record("x"), "Write self.record_at(tick, kind, ...)"),
        ("block", lambda app, ticks: app.record_at(ticks.stop, "x"), "an integer from"),
        ("block", lambda app, ticks: app.record_at("1", "x"), "the tick '1'"),
        ("block", lambda app, ticks: app.end_run(), "Write self.end_run(tick=...)"),
    ],
)
def test_a_mistaken_call_is_an_error_that_says_why(tmp_path, method, call, complaint):
    app = type("It", (App,), {method: lambda self, when, inbox: call(self, when)})
    result = emulator.twin(PAIR, app=app, out=tmp_path, report=False)
    assert result.status == "app_error"
    assert complaint in result.summary["error"]["message"]
    assert "lambda" in result.summary["error"]["traceback"]


def test_an_application_may_have_the_new_names_for_its_own(run):
    class Mixin:
        def end_run(self):
            return "mine"

    class It(App, Mixin):
        def setup(self):
            self.record = [self.end_run()]

        def result(self):
            return self.record

    assert run(It).results == {"n0": ["mine"], "n1": ["mine"]}


def test_verify_compares_records_and_not_prints(tmp_path):
    class Prints(App):
        def setup(self):
            print(__import__("os").getpid())

    class Records(App):
        def tick(self, now, inbox):
            if now == 7:
                self.record("process", id=__import__("os").getpid())

    assert emulator.run(PAIR, app=Prints, out=tmp_path / "a", verify=True, report=False).ok
    result = emulator.run(PAIR, app=Records, out=tmp_path / "b", verify=True, report=False)
    error = result.summary["error"]
    assert (result.status, error["node"], error["tick"]) == ("mismatch", "n1", 7)
    assert "n1 recorded process" in error["message"]


@pytest.mark.parametrize("isolate", [False, True])
def test_a_twin_that_could_never_end_is_refused(tmp_path, emulate, isolate):
    overrides = {"app.isolate": isolate}
    (tmp_path / "idle.py").write_text("import emulator\nclass It(emulator.App): pass\n")
    with pytest.raises(InputError, match="needs an end"):
        emulator.twin(ENDLESS, app=f"{tmp_path}/idle.py:It", overrides=overrides, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="A test needs an end"):
        emulate(ENDLESS, f"{tmp_path}/idle.py:It", overrides=overrides)


def test_an_isolated_application_may_end_the_run_from_a_neighbouring_module(tmp_path, emulate):
    (tmp_path / "stopping.py").write_text("def stop(app): app.end_run()\n")
    (tmp_path / "brief.py").write_text(
        "import emulator, stopping\nclass It(emulator.App):\n    def setup(self): stopping.stop(self)\n"
    )
    result = emulate(ENDLESS, f"{tmp_path}/brief.py:It", overrides={"app.isolate": True})
    assert result.summary["ended_by"]["node"] == "n0"


def test_a_test_needs_no_ticks_if_its_application_ends_the_run(emulate):
    class It(App):
        def setup(self):
            self.end_run()

    assert emulate(ENDLESS, It).summary["ended_by"] == {"node": "n0", "tick": 2**70}


def test_a_damaged_journal_is_named(tmp_path):
    class It(App):
        def setup(self):
            self.record("up")

    emulator.twin(PAIR, app=It, out=tmp_path, report=False)
    with (tmp_path / "journal.jsonl").open("a") as file:
        file.write("[1]\n")
    with pytest.raises(InputError, match=r"journal\.jsonl, line 3"):
        list(emulator.Result(tmp_path).journal)


@pytest.mark.parametrize("line_end", [b"\r", b"\r\n", b"\n \n"])
def test_a_nodes_journal_with_other_line_ends_is_merged_whole(tmp_path, line_end):
    class It(App):
        def setup(self):
            self.record("one")
            self.record("two")

    before = emulator.run(PAIR, app=It, out=tmp_path, report=False).journal
    for path in tmp_path.glob("nodes/*.journal"):
        path.write_bytes(path.read_bytes().replace(b"\n", line_end))
    (tmp_path / "journal.jsonl").unlink()
    merged = api.merge(tmp_path, report=False)
    assert len(before) == 4
    assert (merged.journal, merged.warnings) == (before, [])


class Leader(App):
    def setup(self):
        self.record("leader", term=1)


def checked_by(tmp_path, source):
    (tmp_path / "checks.py").write_text(source)
    return {**PAIR, "run": {"ticks": 50, "check": f"{tmp_path}/checks.py:safe"}}


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        ("assert result.ok and len(result.journal) == len(result.latencies) == 2", "ok", None),
        ("assert len(result.journal) < 2, 'two leaders'", "check_failed", "safe does not hold: two leaders."),
        ("assert not result.journal", "check_failed", "does not hold: assert not result.journal."),
        ("return len(result.journal) < 2", "check_failed", "it returned False"),
        ("result.journal[5]", "app_error", "raised IndexError"),
        ("raise SystemExit(0)", "app_error", "raised SystemExit"),
    ],
)
def test_the_check_decides_the_status(run, tmp_path, body, status, words):
    result = run(Leader, checked_by(tmp_path, f"def safe(result):\n    {body}\n"))
    assert (result.status, len(result.journal)) == (status, 2)
    assert result.summary["checked"] == (None if words else "checks.py:safe")
    if words:
        assert words in result.summary["error"]["message"]
    assert emulator.load(result.directory / "config.toml").run.check.file == str(tmp_path / "checks.py")


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("def save(result): pass", "defines no safe"),
        ("def safe(): pass", "one argument"),
        ("async def safe(result): pass", "plain function"),
        ("def safe(result): yield", "plain function"),
        ("safe = 3", "one argument"),
    ],
)
def test_a_check_that_could_not_run_is_refused_before_the_run(run, tmp_path, source, words):
    with pytest.raises(InputError, match=words):
        run(Leader, checked_by(tmp_path, source))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("body", ["assert result.journal", "result.journal[0]"])
def test_a_check_that_fails_keeps_the_warning_that_explains_it(tmp_path, body):
    class Slow(Script):
        async def main(self):
            await self.until(self.start_tick + 1000)
            self.record("done")

    config = checked_by(tmp_path, f"def safe(result):\n    {body}\n")
    result = emulator.twin(config, app=Slow, out=tmp_path / "out", report=False)
    assert not result.ok
    assert [warning["kind"] for warning in result.warnings] == ["unfinished_script"] * 2


def test_a_run_that_failed_or_ran_no_application_is_not_checked(tmp_path):
    config = checked_by(tmp_path, "def safe(result):\n    assert False\n")
    broken = type("It", (App,), {"tick": lambda *arguments: 1 / 0})
    assert emulator.twin(config, app=broken, out=tmp_path / "a", report=False).status == "app_error"
    assert emulator.predict(config, out=tmp_path / "b", report=False).ok
