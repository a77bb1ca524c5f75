"""The theory of nodes whose controllers differ, against `predict`."""

import math
import random

import pytest

import emulator
from emulator.config import load
from emulator.theory import coupling, gains, steady
from tests.theory.test_steady import WIDE, mean_hz, occupancies, predicted

REFERENCE = "node.n0.controller.kind=none"


def random_network(seed):
    """Wide offsets and deep buffers, and wires of whole frames, on which integrals do not creep."""
    draw = random.Random(seed)
    kinds = draw.choice([["proportional"], ["pi"], ["reframing"], ["proportional", "pi", "reframing"]])
    nodes = [
        {"name": f"n{i}", "controller": {"kind": draw.choice(kinds), "kp": draw.choice([15, 30, 60])}}
        for i in range(draw.randint(3, 6))
    ]
    if seed % 2:
        nodes[0]["controller"] = {"kind": "none"}
    config = {
        "run": {"seed": seed},
        "topology": {"kind": draw.choice(["random", "line", "star"]), "nodes": len(nodes)},
        "defaults": {"node": {"spread": "2000 ppm"}, "link": {"capacity": 8000}},
        "node": nodes,
    }
    return load(config)


@pytest.mark.parametrize("seed", range(24))
def test_a_prediction_comes_to_rest_where_theory_says(seed):
    network = random_network(seed)
    state = steady.steady_state(network)
    samples = predicted(network, 2 * state.settling_ticks + 4 * state.time_constant_ticks)
    doubt_ppm = 0.1 if seed % 2 else 2 * network.overall_controller.kp
    for node, frequency_hz in zip(network.nodes, state.frequency_hz, strict=True):
        rows = samples[node.name]
        late = rows[-len(rows) // 5 :]
        one_frame_ppm = 2e6 / (len(late) * network.controller.poll_period)
        assert abs(1e6 * (mean_hz(network, late) / frequency_hz - 1)) < doubt_ppm + one_frame_ppm
    if seed % 2:
        assert state.frequency_hz == pytest.approx(network.nodes[0].uncorrected_hz, rel=1e-13)
    for link, occupancy in zip(network.links, state.occupancy, strict=True):
        seen = occupancies(network, samples, link)
        assert seen[-len(seen) // 5 :].mean() == pytest.approx(
            occupancy, abs=1.5 + math.sqrt(len(network.links)) / 2
        )


@pytest.mark.parametrize(
    "settings",
    [
        [REFERENCE],
        ["node.n0.controller.kp=10", "node.n3.controller.kp=30"],
        [REFERENCE, "controller.kind=pi", "controller.ki=2e-5"],
        [REFERENCE, "node.n4.controller={kind='pi', ki=2e-5}"],
    ],
)
def test_a_disturbance_fades_with_the_slowest_time_constant(settings):
    ends = ["node.n0.offset=2%", "node.n4.offset=-2%", "controller.kp=80", "defaults.link.capacity=8000"]
    network = load("ring", [*WIDE, "topology.kind=line", *ends, *settings])
    state = steady.steady_state(network)
    samples = predicted(network, 3 * state.time_constant_ticks)
    left = occupancies(network, samples, network.links[0]) - state.occupancy[0]
    assert left[2 * len(left) // 3] / left[-1] == pytest.approx(math.e, rel=0.12)


@pytest.mark.parametrize("settings", [[REFERENCE], ["node.n5.controller.kp=2", "controller.kp=20"]])
@pytest.mark.parametrize("kind", ["line", "tree", "random"])
def test_the_method_for_large_networks_agrees_with_dense_matrices(kind, settings, monkeypatch):
    network = load("ring", [f"topology.kind={kind}", "topology.nodes=64", *settings])
    dense = steady.steady_state(network)
    monkeypatch.setattr(coupling, "DENSE_NODES", 0)
    sparse = steady.steady_state(network)
    assert sparse.occupancy == pytest.approx(dense.occupancy, abs=1e-5)
    assert sparse.time_constant_ticks == pytest.approx(dense.time_constant_ticks, rel=0.03)


def test_a_references_links_do_not_hold_the_derived_gain_down():
    star = ["topology.kind=star", "topology.nodes=12", "controller.kp="]
    network = load("ring", [*star, REFERENCE])
    assert network.controller.kp > 2 * load("ring", star).controller.kp
    assert network.controller.kp * gains.loop_gain_per_kp(network) <= gains.HIGHEST_LOOP_GAIN


@pytest.mark.parametrize(
    ("settings", "kind", "said"),
    [
        (["node.n2.controller.kind=none"], "slip", "Nothing steers n0 and n2"),
        (["node.n2.controller.limit=1ppm"], "limit", "A limit of 1 ppm"),
        (["node.n2.controller.kp=900"], "ring", "loop gain"),
    ],
)
def test_check_names_the_cause_and_its_fix_reaches_the_node(settings, kind, said):
    found = emulator.check("ring", overrides=[REFERENCE, *settings])
    assert any(each["kind"] == kind and said in each["message"] for each in found.warnings)
    if kind != "slip":
        assert settings[0].partition("=")[0] in found.fix


def test_the_verdict_and_the_limit_figures_are_each_nodes_own(tmp_path):
    settings = [
        REFERENCE,
        "node.n1.controller.limit=500ppm",
        "controller.kind=pi",
        "controller.kp=40",
        "run.ticks=2e6",
    ]
    summary = emulator.predict("ring", overrides=settings, out=tmp_path / "one").summary
    assert summary["converged"]
    assert summary["notes"] == []
    assert [node["ticks_at_limit"] for node in summary["nodes"].values()] == [None, 0, None, None]

    two = ["node.n0.offset=0ppm", "node.n2.offset=0.01ppm", "node.n2.controller.kind=none"]
    summary = emulator.predict("ring", overrides=[*settings, *two], out=tmp_path / "two").summary
    assert not summary["converged"]
    assert "nothing steers the clocks of n2 and n0" in summary["notes"][0]


def test_a_coarse_step_elsewhere_does_not_inflate_the_fix_for_one_that_is_too_fine():
    fine = "node.n1.controller.step=0.001ppm"
    alone = emulator.check("ring", overrides=[fine]).fix
    beside = emulator.check("ring", overrides=[fine, "node.n2.controller.step=5ppm"]).fix
    assert beside["node.n1.controller.step"] == alone["node.n1.controller.step"]
