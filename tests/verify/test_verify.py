import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

import emulator
from emulator.config import dumps
from emulator.engines import twin
from emulator.model.records import Tap
from emulator.store import collect, taps
from emulator.verify import comparison
from tests.support import CASES, hashers
from tests.support.pairs import pair, written

HASHER = f"{hashers.FILE}:TickHasher"
FAULTS = [
    {"at": "2 us", "kind": "cut", "source": "n0", "target": "n1"},
    {"at": "3 us", "kind": "frequency", "node": "n2", "offset": "300 ppm"},
    {"at": "4 us", "kind": "restore", "source": "n0", "target": "n1"},
    {"at": "5 us", "kind": "corrupt", "between": ["n1", "n2"], "rate": 0.01},
    {"at": "6 us", "kind": "crash", "node": "n2"},
    {"at": "7 us", "kind": "latency", "between": ["n0", "n1"], "latency": "300 ns"},
    {"at": "9 us", "kind": "restart", "node": "n2"},
]


def ring(app=HASHER, **run):
    return {
        "run": {"ticks": 2000, **run},
        "topology": {"kind": "ring", "nodes": 3},
        "defaults": {"node": {"spread": "100 ppm"}},
        "controller": {"poll_period": 100},
        "app": {"use": app},
    }


@pytest.fixture
def verified(tmp_path):
    def run(config, overrides=(), **options):
        options.update(out=tmp_path / "out", report=False, overrides=overrides)
        result = emulator.run(config, verify=True, **options)
        assert not list(result.directory.glob(".*"))
        return result

    return run


def agreed(result):
    caveats = [note for note in result.summary["notes"] if "compar" in note or "verif" in note]
    return result.status, result.summary["verified"], caveats


def test_a_sound_run_agrees_with_both_and_prints_once(verified, tmp_path):
    lines = []
    app = written(tmp_path, "class It(App):\n    def setup(self): print('hello')")
    result = verified(ring(), {"node.n1.app": app}, on_print=lambda *line: lines.append(line))
    assert agreed(result) == ("ok", ["the twin", "predict"], [])
    assert lines == [("n1", 0, "hello")]


@pytest.mark.parametrize("run", [{"record_every": 3}, {"timing": "live", "slowdown": 50_000}])
def test_it_holds_through_every_kind_of_fault(verified, run):
    result = verified({**ring(**run), "fault": FAULTS})
    assert agreed(result) == ("ok", ["the twin"] + ["predict"] * ("timing" not in run), [])
    assert {event.kind for event in result.events} == {fault["kind"] for fault in FAULTS}


def test_the_twin_alone_gives_the_results_of_an_exact_run_with_faults(tmp_path):
    config = {**ring(), "fault": FAULTS}
    ran, twinned = (
        how(config, out=tmp_path / how.__name__, report=False) for how in (emulator.run, emulator.twin)
    )
    assert (twinned.results, twinned.events) == (ran.results, ran.events)


@pytest.mark.parametrize("frame_size", [8, 100])
def test_the_wall_clock_is_traced_to_its_first_link_and_tick(verified, tmp_path, frame_size):
    source = """
        import time
        from tests.support.hashers import TickHasher

        class It(TickHasher):
            def tick(self, now, inbox):
                outbox = super().tick(now, inbox)
                if now == 1_000_700:
                    outbox["n1"] = outbox["n1"][:-8] + time.time_ns().to_bytes(8, "little")
                return outbox
    """
    overrides = {"node.n2.app": written(tmp_path, source), "node.n2.start_tick": 10**6}
    result = verified(ring(), {**overrides, "defaults.link.frame_size": frame_size})
    error = result.summary["error"]
    assert (result.status, error["link"], error["node"], error["tick"]) == (
        "mismatch",
        "n2->n1",
        "n2",
        1_000_700,
    )
    assert "wall clock" in error["message"]


def test_a_result_that_differs_is_named_with_its_place(verified, tmp_path):
    source = "import os\nclass It(App):\n    def result(self): return {'same': 1, 'pids': [0, os.getpid()]}"
    result = verified(pair("probe"), {"node.b.app": written(tmp_path, source)})
    assert (result.status, result.summary["error"]["node"]) == ("mismatch", "b")
    assert 'at ["pids"][1]' in result.summary["error"]["message"]


def test_an_error_on_the_twin_alone_is_a_mismatch(verified, tmp_path):
    source = f"""
        import os
        class It(App):
            def tick(self, now, inbox):
                assert now < 9 or os.getpid() != {os.getpid()}
    """
    result = verified(pair(written(tmp_path, source)))
    assert (result.status, result.summary["error"]["tick"]) == ("mismatch", 9)
    assert "AssertionError" in result.summary["error"]["traceback"]


def test_a_controller_that_reads_the_host_differs_from_predict(verified, tmp_path):
    source = """
        import os, emulator
        class It(emulator.Controller):
            def update(self, sample):
                return os.getpid() * 1e-7 if sample.tick == 700 else 0.0
    """
    result = verified(ring("probe"), {"controller.kind": written(tmp_path, source)})
    assert (result.status, result.summary["error"]["tick"]) == ("mismatch", 700)
    assert "frequency_hz is" in result.summary["error"]["message"]


@pytest.mark.parametrize("slip", ["underflow", "overflow"])
def test_a_slip_that_predict_shares_stays_the_verdict(verified, slip):
    assert agreed(verified(CASES / f"{slip}.toml"))[:2] == (slip, ["the twin", "predict"])


@pytest.mark.parametrize(
    ("harm", "policy", "status"),
    [
        ("1 / 0", "stop", "app_error"),
        ("time.sleep(1000)", "stop", "app_error"),
        ("os._exit(1)", "stop", "node_lost"),
        ("os._exit(1)", "continue", "ok"),
    ],
)
def test_the_twin_stops_short_of_what_ended_a_node_and_says_so(verified, tmp_path, harm, policy, status):
    source = f"""
        import os, time
        from tests.support.hashers import TickHasher

        class It(TickHasher):
            def tick(self, now, inbox):
                if (self.node, now) == ("n1", 900):
                    {harm}
                return super().tick(now, inbox)
    """
    timeout = "2 s" if "sleep" in harm else "60 s"
    result = verified(ring(written(tmp_path, source), on_node_lost=policy, app_timeout=timeout))
    notes = " ".join(result.summary["notes"])
    assert result.status == status
    assert "the twin" in result.summary["verified"], notes
    assert "Frames were compared for the first" in notes
    assert ("n1 died" in notes) == ("_exit" in harm)


@pytest.mark.parametrize("timing", ["exact", "live"])
def test_a_run_with_no_end_is_verified_once_stopped(bittide, tmp_path, timing):
    source = """
        import pathlib
        from tests.support.hashers import TickHasher

        class It(TickHasher):
            def tick(self, now, inbox):
                if now == 500:
                    pathlib.Path("running").touch()
                return super().tick(now, inbox)

            def link_down(self, now, source):
                pathlib.Path("cut").touch()
    """

    def wait_for(name):
        while not (tmp_path / name).exists():
            assert process.poll() is None
            time.sleep(0.02)

    config = ring(written(tmp_path, source), timing=timing, slowdown=50_000)
    (tmp_path / "ring.toml").write_text(dumps(emulator.load(config, {"run.ticks": None})))
    command = [sys.executable, "-m", "emulator", "run", "ring.toml", "--verify", "--json", "--out", "out"]
    environment = {**os.environ, "PYTHONPATH": str(CASES.parents[1])}
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, env=environment) as process:
        try:
            wait_for("running")
            if timing == "live":
                assert bittide("fault", "cut", "n0", "n1", "--run", "out").returncode == 0
                wait_for("cut")
        finally:
            process.send_signal(signal.SIGINT)
        summary = json.loads(process.communicate()[0])
    assert (process.returncode, summary["status"]) == (130, "interrupted")
    assert summary["verified"] == ["the twin"] + ["predict"] * (timing == "exact")
    assert not any("no result" in note for note in summary["notes"])


def tampered(tmp_path, network, change):
    """Verifies a run whose frames are the twin's, but for one tap's."""
    kept = comparison.taps_for(network, tmp_path)
    records = twin.simulate(network, taps=kept)
    tap = next(tap for tap in kept if (tap.source, tap.end) == ("a", "read"))
    frames = b"".join(taps.read(tap))
    os.unlink(tap.path)
    writer = taps._Writer(tap.path)
    writer.write(change(frames))
    writer.flush()
    live = replace(network, run=replace(network.run, timing="live"))
    return comparison.verify(collect.from_records(live, records), kept).run.failure


@pytest.mark.parametrize(
    "change",
    [lambda frames: frames[:243] + b"?" + frames[244:], lambda frames: frames[:240]],
    ids=["changed", "lost"],
)
def test_a_frame_harmed_on_its_way_would_be_found_at_the_reading_end(tmp_path, change):
    failure = tampered(tmp_path, emulator.load(pair("probe")), change)
    assert (failure.status, failure.link, failure.node, failure.tick) == ("mismatch", "a->b", "b", 30)


@pytest.mark.parametrize("size", [9, 16, 100])
def test_a_digest_changes_with_every_bit_and_with_the_order_of_words(size):
    frames = [bytes(size), *((1 << bit).to_bytes(size, "little") for bit in range(8 * size))]
    made = taps.digests(b"".join(frames), size)
    assert len({made[at : at + 8] for at in range(0, len(made), 8)}) == len(frames)


def test_a_tap_cut_short_gives_its_whole_members(tmp_path):
    path = tmp_path / "tap"
    writer = taps._Writer(str(path))
    for letter in b"ab":
        writer.write(bytes([letter]) * 70_000)
    path.write_bytes(path.read_bytes()[:-3])
    assert list(taps.read(Tap("a", "b", "sent", str(path)))) == [b"a" * 70_000]
