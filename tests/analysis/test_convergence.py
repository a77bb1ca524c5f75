from dataclasses import replace

import numpy as np
import pytest

from emulator.analysis import convergence
from emulator.analysis.sweep.settling import settling
from emulator.config import load
from emulator.engines.predict import simulate
from emulator.store import collect, samples
from emulator.theory.steady import slowest_time_constant_ticks
from tests.support import CASES
from tests.support.runs import has_converged


def ring(nodes=4, ticks=200_000, *, node=(), link=(), faults=(), **controller):
    return {
        "run": {"ticks": ticks},
        "topology": {"kind": "ring" if nodes > 2 else "line", "nodes": nodes},
        "defaults": {"node": {"spread": "100 ppm", **dict(node)}, "link": dict(link)},
        "controller": controller,
        "fault": list(faults),
    }


def predicted(config, **overrides):
    network = load(config, overrides)
    outcome = simulate(network)
    assert outcome.failure is None
    run = collect.from_records(network, outcome.records, samples.in_memory(outcome.samples))
    return network, run.samples, run.events


def reason(config, **overrides):
    return convergence.judge_clocks(*predicted(config, **overrides)).reason


def lasting(config, time_constants):
    network = load(config)
    ticks = int(time_constants * slowest_time_constant_ticks(network)) + (
        network.controller.reframe_after or 0
    )
    return replace(network, run=replace(network.run, ticks=ticks))


@pytest.mark.parametrize("case", ["paper", "callisto", "live-ring"])
def test_the_settled_reference_cases_converge(case):
    assert reason(CASES / f"{case}.toml") is None


def test_the_one_way_case_ends_before_it_has_settled_and_converges_when_it_goes_on():
    assert "too short" in reason(CASES / "one-way.toml")
    assert reason(CASES / "one-way.toml", **{"run.ticks": 1_400_000}) is None


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "controller",
    [{}, {"kind": "pi"}, {"kind": "reframing"}, {"step": "2 ppm"}, {"limit": "150 ppm"}],
    ids=str,
)
def test_every_controller_converges_in_six_time_constants_and_not_in_three(controller, seed):
    config = ring(5, **controller)
    config["run"]["seed"] = seed
    assert reason(lasting(config, 6)) is None
    assert "too short" in reason(lasting(config, 3))


def test_the_length_that_it_asks_for_is_enough():
    advice = reason(ring(ticks=60_000, kp=10))
    assert advice == "the run is too short to tell; allow about 300,000 ticks"
    assert reason(ring(ticks=300_000, kp=10)) is None


def test_a_run_with_hardly_a_sample_cannot_tell():
    for ticks in 10, 1000, 3000:
        assert "too few samples" in reason(ring(ticks=ticks, kp=400))


def test_a_loop_that_rings_for_ever_has_not_converged():
    assert "buffers were still moving" in reason(ring(kp=400, delay=1000, limit="2000 ppm"))


def test_clocks_that_drift_together_under_pi_have_not_converged():
    assert "common frequency" in reason(lasting(ring(kind="pi", link={"set_point": 30}), 8))
    by_one_frame = {**ring(2, kind="pi"), "link": [{"source": "n0", "target": "n1", "set_point": 31}]}
    assert "common frequency" in reason(lasting(by_one_frame, 8))


def test_oscillators_on_a_ramp_have_not_converged():
    assert "common frequency" in reason(ring(kp=20, node={"ramp": "400000 ppm/s"}))


def test_free_clocks_converge_only_if_they_agree():
    assert "nothing steers" in reason(ring(kind="none", node={"spread": "1 ppm"}))
    assert "still moving" in reason(ring(kind="none", link={"capacity": 256}))
    assert reason(ring(kind="none", node={"spread": "0 ppm"})) is None


@pytest.mark.parametrize(("gain", "settles"), [(30, True), (0, False)])
def test_a_users_controller_is_judged_by_what_it_did(tmp_path, gain, settles):
    (tmp_path / "law.py").write_text(
        "from emulator import Controller\n"
        f"class Law(Controller):\n    def update(self, sample):\n        return {gain} * sample.error\n"
    )
    assert (reason(ring(kind=f"{tmp_path}/law.py:Law", link={"capacity": 256})) is None) is settles


CUT = {"kind": "cut", "between": ["n0", "n1"]}


@pytest.mark.parametrize(
    "faults",
    [
        [{"kind": "frequency", "node": "n1", "offset": "+400 ppm"}],
        [CUT],
        [CUT, {"kind": "cut", "between": ["n2", "n3"]}],
        [{"kind": "crash", "node": "n2"}],
        [{"kind": "crash", "node": "n2", "at": "0.2 ms"}, {"kind": "restart", "node": "n2"}],
    ],
    ids=["frequency", "cut", "cut in two", "crash", "restart"],
)
def test_a_fault_must_have_been_absorbed(faults):
    def at(time):
        return ring(ticks=300_000, faults=[{"at": time, **fault} for fault in faults])

    assert reason(at("0.4 ms")) is None
    assert "after the last fault" in reason(at("2.3 ms"))


def test_corruption_does_not_disturb_the_clocks():
    assert (
        reason(ring(faults=[{"at": "1.59 ms", "kind": "corrupt", "between": ["n0", "n1"], "rate": 0.1}]))
        is None
    )


def test_jitter_is_noise_and_no_movement():
    assert reason(ring(link={"jitter": "40 ns"})) is None


def test_the_noise_of_live_timing_is_allowed_only_under_live_timing():
    network, read, _ = predicted(CASES / "live-ring.toml")
    random = np.random.default_rng(1)
    noisy = {name: np.concatenate(list(read(name))) for name in network.index}
    for rows in noisy.values():
        rows["occupancy"] += random.normal(0, 2, rows["occupancy"].shape).round().astype(int)
    assert has_converged(network, samples.in_memory(noisy))
    exact = replace(network, run=replace(network.run, timing="exact"))
    assert not has_converged(exact, samples.in_memory(noisy))


def test_the_answer_does_not_depend_on_how_the_samples_are_chunked(monkeypatch):
    run = predicted(CASES / "paper.toml")
    whole = settling(*run).time_s
    monkeypatch.setattr(samples, "CHUNK_ROWS", 7)
    assert settling(*run).time_s == whole > 0


def test_settling_time_is_a_few_time_constants_and_falls_with_the_gain():
    def settling_ticks(kp):
        config = ring(2, 500_000, kp=kp, link={"capacity": 1024})
        config["node"] = [{"name": "n0", "offset": "+2000 ppm"}, {"name": "n1", "offset": "-2000 ppm"}]
        return settling(*predicted(config)).time_s * 125e6

    for kp in 10, 20:
        assert 3 < settling_ticks(kp) / (1e6 / (2 * kp)) < 4  # e^-3.7 of the way is left: 2 %, and a frame
