import math
from dataclasses import replace

import numpy as np
import pytest

from emulator.config import load
from emulator.engines import predict
from emulator.theory import coupling, steady
from emulator.theory.coupling import Coupling
from tests.support import CASES

# Oscillators far apart and deep buffers, so that one frame of rounding is small beside what is tested.
WIDE = ["defaults.node.spread=2000ppm", "defaults.link.capacity=2000", "topology.nodes=5"]
ONE_WAY = ["controller.kind=proportional", "controller.kp=4", "link.a->b.set_point=20"]


def predicted(network, ticks):
    outcome = predict.simulate(replace(network, run=replace(network.run, ticks=int(ticks))))
    assert outcome.failure is None
    return outcome.samples


def occupancies(network, samples, link):
    return samples[link.target]["occupancy"][:, network.inputs[link.target].index(link)]


def mean_hz(network, rows):
    return (rows["k"][-1] - rows["k"][0]) * network.controller.poll_period / np.ptp(rows["time_s"])


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        ("paper", []),
        ("ring", WIDE),
        ("ring", [*WIDE, "topology.kind=star", "link.n0->n1.set_point=700", "defaults.link.latency=9us"]),
        ("ring", [*WIDE, "topology.kind=line", "controller.kind=reframing", "controller.kp=20"]),
        ("ring", [*WIDE, "controller.kind=pi"]),
        (CASES / "one-way.toml", ONE_WAY),
    ],
)
def test_a_prediction_comes_to_rest_where_theory_says(source, settings):
    network = load(source, settings)
    state = steady.steady_state(network)
    samples = predicted(network, 2 * state.settling_ticks + 4 * state.time_constant_ticks)
    for node, frequency_hz in zip(network.nodes, state.frequency_hz, strict=True):
        rows = samples[node.name]
        error_ppm = 1e6 * (mean_hz(network, rows[-len(rows) // 5 :]) / frequency_hz - 1)
        assert abs(error_ppm) < network.controller.kp
    for link, occupancy, furthest in zip(network.links, state.occupancy, state.furthest, strict=True):
        seen = occupancies(network, samples, link)
        assert seen[-len(seen) // 5 :].mean() == pytest.approx(occupancy, abs=1.2)
        margin = 2 + abs(state.furthest - state.occupancy).max() / 3
        assert seen.min() - margin < furthest < seen.max() + margin


@pytest.mark.parametrize("settings", [[], ["controller.kind=pi", "controller.ki=1e-4"]])
def test_a_disturbance_fades_with_the_slowest_time_constant(settings):
    ends = ["node.n0.offset=4%", "node.n4.offset=-4%", "controller.kp=80"]
    network = load("ring", [*WIDE, "topology.kind=line", *ends, *settings])
    state = steady.steady_state(network)
    samples = predicted(network, 3 * state.time_constant_ticks)
    left = occupancies(network, samples, network.links[2]) - state.occupancy[2]
    assert left[2 * len(left) // 3] / left[-1] == pytest.approx(math.e, rel=0.1)
    assert steady.slowest_time_constant_ticks(network) == state.time_constant_ticks


def test_under_pi_the_transients_energy_follows_from_resistance_distance():
    network = load(CASES / "callisto.toml")
    samples = predicted(network, network.run.ticks)
    final_hz = steady.steady_state(network).frequency_hz[0]
    energy = sum(((rows["frequency_hz"] / final_hz - 1) ** 2).sum() for rows in samples.values())
    assert energy * network.controller.poll_period == pytest.approx(1e-8 * (2 / 3) / 4e-8, rel=0.1)


def test_set_points_that_cannot_be_met_make_the_clocks_drift_at_the_expected_rate():
    network = load("ring", ["controller.kind=pi", "link.n0->n1.set_point=24"])
    arrays = Coupling(network)
    expected = steady.drift_ppm_per_tick(network, arrays, arrays.occupancy - arrays.set_point)
    assert expected == pytest.approx(network.controller.ki * 8 / 4)
    rows = predicted(network, 4e6)["n2"]
    moved_ppm = 1e6 * (mean_hz(network, rows[3000:]) / mean_hz(network, rows[2000:3000]) - 1)
    assert moved_ppm == pytest.approx(1e6 * expected, rel=0.15)


def test_separate_parts_and_followers():
    offsets = {"a": 10, "b": 30, "leader": -50, "follower": 0, "alone": 7, "left": 1, "right": 2, "torn": 0}
    links = [{"source": source, "target": "torn"} for source in ("left", "right")]
    links += [{"between": ["a", "b"]}, {"source": "leader", "target": "follower"}]
    nodes = [{"name": name, "offset": f"{offset} ppm"} for name, offset in offsets.items()]
    state = steady.steady_state(load({"node": nodes, "link": links, "controller": {"kp": 5}}))
    expected_ppm = [20, 20, -50, -50, 7, math.nan, math.nan, math.nan]
    assert 1e6 * (state.frequency_hz / 125e6 - 1) == pytest.approx(expected_ppm, abs=0.01, nan_ok=True)
    assert state.occupancy == pytest.approx([math.nan, math.nan, 30, 34, 22], abs=0.01, nan_ok=True)


@pytest.mark.parametrize("setting", ["controller.kind=none", "controller.kp=0", "controller.kind=my.own:Law"])
def test_nothing_settles_without_a_known_gain(setting):
    assert steady.slowest_time_constant_ticks(load("ring", [setting])) == math.inf


@pytest.mark.parametrize("kind", ["line", "ring", "tree", "dumbbell", "random", "hypercube"])
def test_the_method_for_large_networks_agrees_with_dense_matrices(kind, monkeypatch):
    network = load("ring", [f"topology.kind={kind}", "topology.nodes=64"])
    dense = steady.steady_state(network)
    monkeypatch.setattr(coupling, "DENSE_NODES", 0)
    sparse = steady.steady_state(network)
    assert sparse.occupancy == pytest.approx(dense.occupancy, abs=1e-6)
    assert sparse.time_constant_ticks == pytest.approx(dense.time_constant_ticks, rel=0.03)
