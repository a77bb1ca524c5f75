"""The engine on arrays against the one that goes node by node."""

import itertools
import math
import random
from collections import Counter
from dataclasses import replace
from decimal import Decimal

import pytest

from emulator import config
from emulator.engines import array_parts, arrays, by_node
from emulator.model.network import (
    ControllerSpec,
    Fault,
    LinkSpec,
    Network,
    NodeSpec,
    RunSpec,
    logical_latency_of,
)
from tests.support import CASES


def random_network(seed):
    """From clocks that settle to ones that slip at once. Whole numbers make moments and slips coincide."""
    draw = random.Random(seed)
    period = draw.choice([1, 2, 7, 50, 1000])
    ticks = max(1, period * draw.choice([0, 3, 40, 40, 120]) + draw.choice([0, draw.randrange(period)]))
    speeds = draw.choice([[1], [1], [1, 1, 2], [1, 3, 20]])
    spread_ppm = draw.choice([0, 100, 5_000, 200_000])
    nodes = [
        NodeSpec(
            f"n{number}",
            Decimal(2**20 * draw.choice(speeds)),
            Decimal(draw.randint(-spread_ppm, spread_ppm)),
            draw.choice([0, -5, 2**70]),
        )
        for number in range(draw.randint(1, 8))
    ]
    density, capacity = draw.choice([0.15, 0.4, 1]), draw.choice([2, 8, 64, 2000, 10**8, 10**8])
    longest = draw.choice([1, 30, 12 * period])
    links = []
    for source, target in itertools.permutations(nodes, 2):
        if draw.random() < density:
            latency_s = Decimal(draw.randint(1, 4 * longest)) / 2**22
            occupancy = capacity // 2 if draw.random() < 0.97 else draw.choice([0, 1, capacity])
            latency = logical_latency_of(source, target, latency_s, occupancy)
            set_point = occupancy + draw.choice([0, 0, 1])
            links.append(
                LinkSpec(source.name, target.name, latency_s, latency, capacity, occupancy, set_point)
            )
    draw.shuffle(links)
    kp = draw.choice([1e3, 3e4, 3e4, 1e5, 1e6, 1e7, 1e9]) / period if seed % 50 else 1e308
    controller = ControllerSpec(
        draw.choice(["none", "proportional", "proportional", "pi", "reframing"]),
        kp,
        kp / period / 30,
        period,
        draw.choice([0, 0, 1, period // 2, period, 3 * period + 1, 20 * period]),
        ticks // 2,
        draw.choice([None, None, None, 50.0, 1e5]),
        draw.choice([None, None, 300.0, 5e5]),
    )
    run = RunSpec(ticks=ticks, record_every=draw.choice([1, 1, 3, 1000]))
    return Network(tuple(nodes), tuple(draw.sample(links, len(links))), controller, run)


def assert_same(network, note=""):
    expected, found = by_node.simulate(network), arrays.simulate(network)
    assert found.failure == expected.failure, note
    assert found.records == expected.records, note
    assert list(found.samples) == list(expected.samples)
    stop_s = expected.failure.time_s if expected.failure else math.inf
    for name, rows in expected.samples.items():
        assert found.samples[name].dtype == rows.dtype
        assert found.samples[name].tobytes() == rows[rows["time_s"] <= stop_s].tobytes(), f"{name} {note}"
    return expected.failure.status if expected.failure else "ok"


def test_random_networks_agree_bit_for_bit(monkeypatch):
    monkeypatch.setattr(array_parts, "_FIRST_WORDS", 500)
    endings = Counter(assert_same(random_network(seed), f"{seed=}") for seed in range(300))
    assert min(endings[status] for status in ("ok", "underflow", "overflow", "diverged")) >= 15


@pytest.mark.parametrize("case", ["paper", "one-way", "underflow", "overflow"])
def test_the_reference_cases_agree(case):
    assert_same(config.load(CASES / f"{case}.toml"))


def torus(**overrides):
    shape = {"run": {"ticks": 30_500}, "topology": {"kind": "torus", "shape": [4, 4, 3]}}
    return config.load({**shape, "defaults": {"node": {"spread": "100 ppm"}}}, overrides)


@pytest.mark.parametrize(
    ("overrides", "ending"),
    [
        ({}, "ok"),
        ({"defaults.link.latency": "1 ns", "run.record_every": 7}, "ok"),
        ({"run.ticks": 10**15, "controller.poll_period": 10**13, "defaults.node.spread": "0 ppm"}, "ok"),
        ({"run.timing": "live", "controller.kind": "pi"}, "ok"),
        ({"controller.kind": "none", "defaults.link.capacity": 4}, "underflow"),
    ],
)
def test_a_torus_agrees(overrides, ending):
    network = torus(**overrides)
    assert arrays.suits(network)
    assert assert_same(network) == ending


def test_only_large_and_plain_networks_suit():
    network = torus()
    node, link = network.nodes[0], network.links[0]
    for changes in [
        {"faults": (Fault(0.0, "crash", node.name),)},
        {"controller": replace(network.controller, kind="mine.py:Law")},
        {"nodes": (replace(node, wander_ppm=1.0), *network.nodes[1:])},
        {"nodes": (replace(node, ramp_ppm_per_s=1.0), *network.nodes[1:])},
        {"nodes": (replace(node, frequency_hz=node.frequency_hz * 100), *network.nodes[1:])},
        {"links": (replace(link, jitter_s=1e-9),)},
        {"links": (replace(link, drift_s_per_s=1e-9),)},
        {"nodes": network.nodes[:4]},
    ]:
        assert not arrays.suits(replace(network, **changes)), changes


def test_the_history_of_clocks_does_not_grow_with_the_run():
    """A slow node with no inputs is free to run ahead of its fast target."""
    slow, fast = NodeSpec("slow", Decimal(1000)), NodeSpec("fast", Decimal(3000))
    link = LinkSpec("slow", "fast", Decimal("0.001"), 10**6, 10**7, 10**6, 10**6)
    sizes = []
    for ticks in 200, 800:
        rounds = arrays._Rounds(
            Network((slow, fast), (link,), ControllerSpec("none", poll_period=1), RunSpec(ticks=ticks))
        )
        rounds.run()
        sizes.append(len(rounds.clocks.times))
    assert sizes[0] == sizes[1]
