"""Faults, imperfections and users' controllers on real clusters."""

import json
import os
import signal
import stat
from pathlib import Path

import pytest

import emulator
from emulator import Result
from tests.support.processes import Background, is_alive, wait_for, write_config

BASE = {
    "run": {"ticks": 30_000},
    "topology": {"kind": "ring", "nodes": 4},
    "defaults": {"node": {"frequency": "1 MHz", "spread": "500 ppm"}, "link": {"latency": "20 us"}},
    "controller": {"kp": 100, "poll_period": 100, "delay": 7},
}
IMPERFECT = {
    "node": BASE["defaults"]["node"] | {"wander": "100 ppm", "wander_time": "2 ms", "ramp": "3000 ppm/s"},
    "link": BASE["defaults"]["link"] | {"jitter": "2 us", "drift": "100 ppm"},
}
EVERY_FAULT = [
    {"at": "2 ms", "kind": "frequency", "node": "n3", "offset": "+900 ppm"},
    {"at": "3 ms", "kind": "latency", "between": ["n0", "n1"], "latency": "26 us"},
    {"at": "4 ms", "kind": "corrupt", "source": "n1", "target": "n0", "rate": 0.001},
    {"at": "6 ms", "kind": "cut", "between": ["n2", "n3"]},
    {"at": "9 ms", "kind": "crash", "node": "n1"},
    {"at": "20 ms", "kind": "restart", "node": "n1"},
    {"at": "22 ms", "kind": "restore", "between": ["n2", "n3"]},
    {"at": "27 ms", "kind": "crash", "node": "n0"},
]
CONTROLLERS = """
import time
from emulator import Controller

class Leaky(Controller):
    def setup(self):
        self.mean = 0.0

    def update(self, sample):
        self.mean += (sample.error - self.mean) / 2
        return self.params["gain"] * self.mean

class Breaks(Controller):
    def update(self, sample):
        if self.node != "n2" or sample.tick < 700:
            return 0
        return eval(self.params["how"])
"""


@pytest.fixture
def laws(tmp_path):
    (tmp_path / "laws.py").write_text(CONTROLLERS)
    return tmp_path / "laws.py"


@pytest.mark.parametrize(
    "controller",
    [
        {"kind": "pi", "kp": 100, "ki": 0.005, "limit": "700 ppm"},
        {"kind": "reframing", "kp": 100, "reframe_after": 12_000, "step": "60 ppm"},
        {"kind": "{laws}:Leaky", "params": {"gain": 100}},
    ],
    ids=["pi", "reframing", "own"],
)
def test_everything_at_once_gives_predicts_rows_twice_over(controller, laws, tmp_path):
    controller = controller | {"kind": controller["kind"].format(laws=laws), "poll_period": 100, "delay": 7}
    config = BASE | {"defaults": IMPERFECT, "fault": EVERY_FAULT, "controller": controller}
    predicted = emulator.predict(config, out=tmp_path / "predict", report=False)
    assert {event.kind for event in predicted.events} == {fault["kind"] for fault in EVERY_FAULT}
    for loss in 0, 0.1:
        overrides = {"transport.loss": loss}
        ran = emulator.run(config, out=tmp_path / str(loss), overrides=overrides, verify=True, report=False)
        assert ran.status == "ok", ran.summary["error"]
        assert (ran.clocks, ran.buffers, ran.events) == (
            predicted.clocks,
            predicted.buffers,
            predicted.events,
        )


BY_TICK = [
    {"tick": 0, "kind": "crash", "node": "n2"},
    {"tick": 40, "kind": "restart", "node": "n2"},
    {"tick": 200, "kind": "frequency", "node": "n3", "offset": "+900 ppm"},
    {"tick": 300, "kind": "latency", "between": ["n0", "n1"], "latency": "26 us"},
    {"tick": 400, "kind": "corrupt", "source": "n1", "target": "n0", "rate": 0.001},
    {"tick": 600, "kind": "cut", "between": ["n2", "n3"]},
    {"tick": 700, "kind": "partition", "nodes": ["n0", "n3"]},
    {"tick": 900, "kind": "heal"},
    {"tick": 1000, "kind": "restore", "between": ["n2", "n3"]},
    {"tick": 2500, "kind": "crash", "node": "n0"},
    {"tick": 3000, "kind": "partition", "nodes": ["n1"]},
]


def test_faults_by_tick_do_the_same_under_every_engine_and_any_labels(tmp_path):
    labels = [{"name": "n0", "start_tick": 2**70}, {"name": "n3", "start_tick": -5}]
    config = BASE | {"run": {"ticks": 3000}, "node": labels, "fault": BY_TICK}
    live = {"run.timing": "live", "run.slowdown": 1000}
    runs = {
        "twin": emulator.twin(config, out=tmp_path / "twin"),
        "predict": emulator.predict(config, out=tmp_path / "predict"),
        "exact": emulator.run(config, out=tmp_path / "exact", verify=True),
        "live": emulator.run(config, out=tmp_path / "live", verify=True, overrides=live),
    }
    for name, result in runs.items():
        assert result.ok, (name, result.summary["error"])
        events = [(event.source, event.tick, event.kind) for event in result.events if event.node == "n3"]
        assert events == [
            ("n2", 47, "cut"),  # λ is 52
            ("n2", 87, "restore"),
            (None, 195, "frequency"),
            ("n2", 595, "cut"),
            ("n2", 995, "restore"),  # the heal did not undo the cut
            ("n0", 2547, "cut"),
        ], name
        assert [node for node, entry in result.summary["nodes"].items() if entry["down"]] == ["n0"], name
        (warning,) = result.warnings
        assert warning["message"].startswith("The run ended before the partition of n1 on tick 3000.")
    assert runs["twin"].results == runs["exact"].results == runs["live"].results
    assert runs["exact"].summary["verified"] == ["the twin", "predict"]
    assert emulator.audit(runs["exact"]).realizable


@pytest.mark.parametrize(("offset", "status"), [("+20000 ppm", "overflow"), ("-20000 ppm", "underflow")])
def test_a_link_keeps_its_latency_through_an_outage_by_tick_even_if_it_then_slips(offset, status, tmp_path):
    link = {"source": "a", "target": "b"}
    config = {
        "run": {"ticks": 10_000},
        "node": [{"name": "a", "offset": offset}, {"name": "b"}],
        "link": [link],
        "fault": [{"tick": 0, "kind": "cut", **link}, {"tick": 5000, "kind": "restore", **link}],
    }
    for engine in emulator.predict, emulator.run:
        result = engine(config, out=tmp_path / engine.__name__, report=False)
        assert (result.status, result.summary["error"]["tick"]) == (status, 5000)
        assert [event.kind for event in result.events] == ["cut", "restore"]
    assert not emulator.check(config).ok


def test_a_restart_is_a_new_process_with_a_fresh_application(tmp_path):
    (tmp_path / "lives.py").write_text(
        "import os\nfrom emulator import App\nstarts = []\n"
        "class Lives(App):\n"
        "    def setup(self):\n"
        "        starts.append(self.start_tick); self.told = []; print(os.getpid())\n"
        "    def link_down(self, now, source): self.told.append(['cut', now, source, None])\n"
        "    def link_up(self, now, source, latency): self.told.append(['restore', now, source, latency])\n"
        "    def result(self): return {'starts': starts, 'told': self.told}\n"
    )
    config = BASE | {"fault": EVERY_FAULT[4:6], "app": {"use": f"{tmp_path}/lives.py:Lives"}}
    pids = []
    result = emulator.run(
        config, out=tmp_path / "out", report=False, on_print=lambda node, _, line: pids.append((node, line))
    )
    restart = next(event for event in result.events if event.kind == "restart")
    assert result.results["n1"]["starts"] == [restart.tick]
    assert len({pid for node, pid in pids if node == "n1"}) == 2
    for name, since in ("n0", 0), ("n1", restart.tick):
        events = [
            event for event in result.events if event.node == name and event.source and event.tick >= since
        ]
        told = [[event.kind, event.tick, event.source, event.logical_latency] for event in events]
        assert len(told) == 2
        assert sorted(result.results[name]["told"]) == sorted(told)


@pytest.mark.parametrize(
    ("how", "status", "words"),
    [
        ("1 / 0", "app_error", "ZeroDivisionError"),
        ("None", "app_error", "must return a correction"),
        ("float('nan')", "diverged", "returned nan"),
        ("-1e6", "diverged", "stop its clock"),
        ("1e30", "diverged", "run away"),
    ],
)
def test_a_controller_that_fails_is_named(how, status, words, laws, tmp_path):
    config = BASE | {"controller": {"kind": f"{laws}:Breaks", "poll_period": 100, "params": {"how": how}}}
    ran, predicted = (
        f(config, out=tmp_path / f.__name__, report=False) for f in (emulator.run, emulator.predict)
    )
    error = ran.summary["error"]
    assert (ran.status, error["node"], error["tick"]) == (status, "n2", 700)
    assert words in error["message"]
    assert (error, ran.clocks) == (predicted.summary["error"], predicted.clocks)


def test_a_controller_that_hangs_is_named(laws, tmp_path):
    controller = {"kind": f"{laws}:Breaks", "poll_period": 100, "params": {"how": "time.sleep(1e6)"}}
    config = BASE | {"controller": controller, "run": {"ticks": 30_000, "app_timeout": "3 s"}}
    error = emulator.run(config, out=tmp_path / "out", report=False).summary["error"]
    assert (error["node"], error["tick"], "controller" in error["message"]) == ("n2", 700, True)


LIVE = {
    "run": {"timing": "live", "slowdown": 1, "on_node_lost": "continue"},
    "defaults": {
        "node": {"frequency": "1 kHz", "spread": "3000 ppm"},
        "link": {"latency": "100 ms", "capacity": 1600},
    },
    "controller": {"kp": 500, "poll_period": 20},
}


def test_faults_reach_a_live_cluster(tmp_path, bittide):
    config = write_config(tmp_path / "live.toml", LIVE | {"topology": {"kind": "ring", "nodes": 3}})
    with Background("run", config, "--verify", out=tmp_path / "runs" / "live") as run:
        before = run.wait_until_sampling(3)
        folder = Path(next(run.out.glob("nodes/*.socket")).read_text()).parent
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700

        def fault(*words):
            completed = bittide("fault", *words, "--json")
            assert completed.returncode == 0, completed.stderr
            return json.loads(completed.stdout)

        assert [applied["link"] for applied in fault("cut", "n0", "n1")] == ["n0->n1", "n1->n0"]
        fault("frequency", "n0", "-40 ppm")
        fault("latency", "n1", "n2", "120", "ms", "--one-way")
        fault("corrupt", "n2", "n0", "1e-3")
        fault("restore", "n0", "n1")
        for words, cause in [
            (["restart", "n1"], "not crashed"),
            (["restore", "n1", "n2"], "not cut"),
            (["crash", "n7"], "no node n7"),
            (["cut", "n0"], "A B"),
        ]:
            completed = bittide("fault", *words)
            assert (completed.returncode, cause in completed.stderr) == (2, True), completed.stderr
        fault("crash", "n2")
        fault("restart", "n2")
        wait_for(lambda: not is_alive(before["n2"]) and run.pids()["n2"] != before["n2"])
        wait_for(lambda: sum(event["kind"] == "restore" for event in run.records()["n0"]["events"]) == 2)
        run.wait_for_more_samples("n2")
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 130, run.stderr + run.stdout
    result = Result(run.out)
    assert result.status == "interrupted"
    assert {event.kind for event in result.events} == {fault["kind"] for fault in EVERY_FAULT}
    assert not folder.exists()
    assert "No live cluster" in bittide("fault", "cut", "n0", "n1").stderr


def test_partitions_and_faults_by_tick_reach_a_live_cluster(tmp_path, bittide):
    config = write_config(tmp_path / "live.toml", LIVE | {"topology": {"kind": "ring", "nodes": 4}})
    with Background("run", config, "--verify", out=tmp_path / "runs" / "live") as run:
        run.wait_until_sampling(4)

        def events(name):
            return [(event["kind"], event["source"]) for event in run.records()[name]["events"]]

        assert "no partition" in bittide("fault", "heal").stderr
        assert "No link joins" in bittide("fault", "partition", "n0", "n1", "n2", "n3").stderr
        assert "Give a later tick" in bittide("fault", "crash", "n0", "--tick", "1").stderr
        assert bittide("fault", "partition", "n0").stdout.startswith("partition n0 at ")
        assert bittide("fault", "cut", "n0", "n1").returncode == 0
        healed = bittide("fault", "heal")
        assert (healed.returncode, healed.stderr) == (0, "")
        wait_for(lambda: events("n3") == [("cut", "n0"), ("restore", "n0")])
        assert events("n1") == [("cut", "n0")]

        tick = run.records()["n3"]["events"][-1]["tick"]
        lead = 2000
        while (sent := bittide("fault", "crash", "n2", "--tick", str(tick + lead))).returncode:
            assert "Give a later tick" in sent.stderr
            lead *= 2
        tick += lead
        assert sent.stdout == f"crash n2 on tick {tick}\n"
        wait_for(lambda: ("cut", "n2") in events("n3"))
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 130, run.stderr + run.stdout
    ticks = {(event.source, event.node): event.tick for event in Result(run.out).events}
    assert (ticks[None, "n2"], ticks["n2", "n3"]) == (tick, tick + 900)


def test_a_live_torus_stays_in_sync_after_a_node_is_killed(tmp_path):
    tables = LIVE | {"topology": {"kind": "torus", "shape": [3, 3]}, "run": LIVE["run"] | {"ticks": 16_000}}
    with Background("run", write_config(tmp_path / "torus.toml", tables), out=tmp_path / "out") as run:
        os.kill(run.wait_until_sampling(9)["n4"], signal.SIGKILL)
        assert run.finish() == 0, run.stderr
    result = Result(run.out)
    assert sorted(event.node for event in result.events if event.kind == "cut") == ["n1", "n3", "n5", "n7"]
    assert [event.node for event in result.events if event.kind == "crash"] == ["n4"]
    survivors = [node for name, node in result.summary["nodes"].items() if name != "n4"]
    assert [node["ticks"] for node in survivors] == [16_000] * 8
    # Over the last 4,000 ticks no clock gains more than a couple of frames; left alone they would part by 20.
    frequencies = [node["frequency_hz"] for node in survivors]
    assert max(frequencies) / min(frequencies) - 1 < 2.5 / 4000


def test_an_exact_run_goes_on_without_a_killed_node(tmp_path):
    tables = BASE | {"run": {"ticks": 30_000, "slowdown": 200, "on_node_lost": "continue"}}
    with Background("run", write_config(tmp_path / "ring.toml", tables), out=tmp_path / "out") as run:
        os.kill(run.wait_until_sampling(4)["n0"], signal.SIGKILL)
        assert run.finish() == 0, run.stderr
    result = Result(run.out)
    assert sorted((event.source, event.node) for event in result.events if event.kind == "cut") == [
        ("n0", "n1"),
        ("n0", "n3"),
    ]
    assert result.summary["nodes"]["n2"]["ticks"] == 30_000
