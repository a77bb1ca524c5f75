"""With no gain given, networks converge: held against `predict` and the verdict that a run would get."""

import math
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from emulator.analysis.check.risks import Study
from emulator.config import load
from emulator.engines import predict
from emulator.store import samples
from emulator.theory import gains, steady
from tests.support.runs import has_converged

KINDS = ["line", "ring", "star", "complete", "tree", "hypercube", "hourglass", "dumbbell", "random"]
SIXTEEN = [{"kind": kind, "nodes": 16} for kind in KINDS]
SIXTEEN += [{"kind": "mesh", "shape": [2, 8]}, {"kind": "torus", "shape": [4, 4]}]


def with_offsets(topology, offsets, controller="proportional"):
    nodes = [{"name": f"n{i}", "offset": f"{offset} ppm"} for i, offset in enumerate(offsets)]
    return load({"topology": topology, "node": nodes, "controller": {"kind": controller}})


def worst_offsets(topology):
    """The ±100 ppm that strain one link most: each node pulls the way that adds to that link's load."""
    network = load({"topology": topology, "controller": {"kp": 1}})
    graph = nx.empty_graph(len(network.nodes))
    graph.add_edges_from((network.index[link.source], network.index[link.target]) for link in network.links)
    adjacency = nx.to_numpy_array(graph)
    inverse = np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency)
    pulls = max((inverse[a] - inverse[b] for a, b in graph.edges), key=lambda pull: abs(pull).sum())
    return np.where(pulls > 0, 100, -100)


def assert_converges(network):
    state = steady.steady_state(network)
    ticks = max(int(state.settling_ticks + 2 * state.time_constant_ticks), 50_000)
    network = replace(network, run=replace(network.run, ticks=ticks))
    outcome = predict.simulate(network)
    assert outcome.failure is None
    assert has_converged(network, samples.in_memory(outcome.samples))
    return outcome


@pytest.mark.parametrize("controller", ["proportional", "pi", "reframing"])
@pytest.mark.parametrize("topology", SIXTEEN, ids=lambda topology: topology["kind"])
def test_sixteen_nodes_converge_from_the_worst_offsets(topology, controller):
    outcome = assert_converges(with_offsets(topology, worst_offsets(topology), controller))
    if controller != "proportional":
        assert all(abs(rows["occupancy"][-1] - 32).max() <= 2 for rows in outcome.samples.values())


@pytest.mark.parametrize("kind", [*KINDS, "mesh", "torus"])
def test_every_smaller_size_is_well_damped_and_has_room_to_spare(kind):
    for count in range(2, 17):
        if kind == "hypercube" and count.bit_count() > 1:
            continue
        rows = max(size for size in range(1, math.isqrt(count) + 1) if count % size == 0)
        size = {"shape": [rows, count // rows]} if kind in ("mesh", "torus") else {"nodes": count}
        study = Study(with_offsets({"kind": kind, **size}, worst_offsets({"kind": kind, **size})))
        assert not study.loop_risks
        assert abs(study.state.occupancy - 32).max() < 20, count


@pytest.mark.parametrize("kind", KINDS)
def test_drawn_offsets_converge(kind):
    for count in 2, 4, 8:
        assert_converges(load("ring", ["controller.kp=", f"topology.kind={kind}", f"topology.nodes={count}"]))


@pytest.mark.parametrize(
    ("topology", "offsets"),
    [
        pytest.param({"kind": "mesh", "shape": [2, 2]}, [-10, -5, 20, 30], id="diamond"),
        pytest.param({"kind": "complete", "nodes": 3}, [-100, 0, 100], id="complete"),
        pytest.param({"kind": "ring", "nodes": 5}, [0, 5, 10, 15, 20], id="ring"),
        pytest.param({"kind": "torus", "shape": [2, 3]}, [-30, -35, -40, 40, 35, 30], id="torus"),
        pytest.param({"kind": "star", "nodes": 8}, [0, 10, -10, 20, -20, 30, -30, 40], id="star"),
        pytest.param({"kind": "line", "nodes": 4}, [100, 0, 0, -100], id="line"),
        pytest.param({"kind": "hourglass", "nodes": 8}, [100] * 4 + [-100] * 4, id="hourglass"),
    ],
)
@pytest.mark.parametrize("controller", ["proportional", "pi", "reframing"])
def test_the_test_networks_of_bittide_hardware_converge(topology, offsets, controller):
    assert_converges(with_offsets(topology, offsets, controller))


@pytest.mark.parametrize("controller", ["proportional", "pi", "reframing"])
def test_a_one_way_ring_converges(controller):
    names = list("abcdef")
    nodes = [{"name": name, "spread": "100 ppm"} for name in names]
    links = [{"source": names[i - 1], "target": names[i]} for i in range(6)]
    assert_converges(load({"node": nodes, "link": links, "controller": {"kind": controller}}))


def test_the_papers_far_flung_oscillators_converge():
    assert_converges(load("paper", ["controller.kp="]))


def test_a_small_step_lowers_the_gain():
    stepping = load("fpga", ["controller.kp="])
    assert stepping.controller.kp < load("fpga", ["controller.kp=", "controller.step="]).controller.kp / 5
    assert_converges(stepping)


def test_reframing_waits_ten_time_constants():
    network = load({"topology": {"kind": "line", "nodes": 16}, "controller": {"kind": "reframing", "kp": 40}})
    time_constant = 1e6 / (40 * (2 - 2 * math.cos(math.pi / 16)))
    assert network.controller.reframe_after == pytest.approx(10 * time_constant, rel=0.01)


def test_buffers_too_small_for_any_gain_do_not_make_the_loop_ring():
    network = load("ring", ["controller.kp=", "defaults.link.capacity=2", "defaults.node.spread=1%"])
    assert 0.38 < network.controller.kp * gains.loop_gain_per_kp(network) <= 0.4
