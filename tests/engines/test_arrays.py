"""The engine on arrays against the one that goes node by node."""

import itertools
import math
import random
from collections import Counter
from dataclasses import replace
from decimal import Decimal

import pytest

from emulator import config, progress
from emulator.engines import array_parts, arrays, by_node, singled_out
from emulator.engines.outcome import Unfinished
from emulator.model.network import (
    ControllerSpec,
    Fault,
    LinkSpec,
    Network,
    NodeSpec,
    RunSpec,
    logical_latency_of,
)
from emulator.model.trace import Trace
from tests.support import CASES, networks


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


def up_to_the_failure(outcome):
    """The records, without what an engine may or may not have passed before it found the failure."""
    if outcome.failure is None:
        return outcome.records
    return [
        replace(
            record,
            events=[event for event in record.events if event.time_s <= outcome.failure.time_s],
            faults_not_reached=[],
        )
        for record in outcome.records
    ]


def assert_same(network, note=""):
    expected, found = by_node.simulate(network), arrays.simulate(network)
    assert found.failure == expected.failure, note
    assert up_to_the_failure(found) == up_to_the_failure(expected), note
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


def troubled_network(seed):
    """One with a few of the faults and imperfections that it could have, so that some nodes have none."""
    draw = random.Random(seed)
    base = random_network(seed) if seed % 2 else networks.random_network(seed, faults=True)
    if seed % 6 == 0:
        base = networks.tied_network(seed, binary=draw.random() < 0.5)
    ticks = base.run.ticks
    length_s = ticks / min(node.uncorrected_hz for node in base.nodes)
    faults = list(networks.with_faults_by_tick(networks.with_partitions(base, seed), seed, True).faults)
    faults = draw.sample(faults, draw.choice([0, 0, 1, 2, 4]))
    faults += [fault for fault in base.faults if fault not in faults and draw.random() < 0.3]
    nodes = []
    for node in base.nodes:
        if draw.random() < 0.4:
            node = replace(
                node, wander_ppm=draw.choice([1.0, 3e3]), wander_time_s=length_s / draw.choice([1, 30])
            )
        if draw.random() < 0.2:
            node = replace(node, ramp_ppm_per_s=draw.choice([1e3, -1e3, -2e6]) / length_s)
        if draw.random() < 0.1:
            node = replace(node, trace=Trace((0.0, length_s / 2), (0.0, 500.0)))
        if draw.random() < 0.03:
            node = replace(node, controller=replace(base.controller, kind="none"))
        nodes.append(node)
        for _ in range(draw.choice([0, 0, 0, 1, 2, 12])):
            on_a_sample = base.controller.poll_period * draw.randint(0, 5)
            tick = draw.choice([on_a_sample, draw.randint(0, ticks), draw.randint(0, 2 * ticks)])
            change = Fault(tick / node.uncorrected_hz, "frequency", node.name, value=draw.uniform(-3e3, 3e3))
            faults.append(draw.choice([change, replace(change, tick=tick)]))
    return replace(base, nodes=tuple(nodes), faults=tuple(sorted(faults, key=lambda fault: fault.at_s)))


def test_random_networks_with_faults_and_imperfections_agree_bit_for_bit(monkeypatch):
    monkeypatch.setattr(arrays, "_FORGET_EVERY", 1)
    endings = Counter()
    mixed = 0
    for seed in range(250):
        network = troubled_network(seed)
        endings[assert_same(network, f"{seed=}")] += 1
        mixed += 0 < len(singled_out.need_timelines(network)) < len(network.nodes)
    assert min(endings[status] for status in ("ok", "underflow", "overflow", "diverged")) >= 5
    assert mixed >= 50


@pytest.mark.parametrize(
    "faults",
    [
        [{"kind": "frequency", "node": "n5", "offset": "30 ppm"}],
        [{"kind": "cut", "between": ["n0", "n1"]}, {"kind": "restore", "between": ["n0", "n1"]}],
        [{"kind": "crash", "node": "n5"}, {"kind": "restart", "node": "n5"}],
        [{"kind": "partition", "nodes": ["n0"]}, {"kind": "heal"}],
    ],
    ids=lambda faults: faults[0]["kind"],
)
@pytest.mark.parametrize("dates", [[{"at": "50 us"}, {"at": "0.1 ms"}], [{"tick": 6000}, {"tick": 9001}]])
def test_a_torus_with_wander_and_a_fault_agrees(faults, dates):
    entries = [fault | date for fault, date in zip(faults, dates, strict=False)]
    network = torus(entries, **{"defaults.node.wander": "5 ppm"})
    assert arrays.suits(network)
    assert assert_same(network) == "ok"


def test_faults_after_the_end_take_no_room_in_the_ring():
    late = [{"at": f"{n} s", "kind": "frequency", "node": "n0", "offset": "1 ppm"} for n in range(1, 200)]
    sizes = []
    for faults in late[:1], late:
        rounds = arrays._Rounds(torus(faults))
        rounds.run()
        sizes.append(len(rounds.clocks.times))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("engine", [arrays, by_node])
def test_ctrl_c_leaves_the_samples_and_events_so_far(engine):
    network = torus([{"at": "20 us", "kind": "cut", "between": ["n0", "n1"]}])

    def press_ctrl_c(doing, share):
        if share > 0.5:
            raise KeyboardInterrupt

    with progress.heard_by(press_ctrl_c), pytest.raises(Unfinished) as stopped:
        engine.simulate(network)
    whole = engine.simulate(network)
    so_far = stopped.value.outcome
    for name, rows in so_far.samples.items():
        assert 10 < len(rows) < 20
        assert rows.tobytes() == whole.samples[name][: len(rows)].tobytes()
    assert [record.events for record in so_far.records] == [record.events for record in whole.records]


@pytest.mark.parametrize("case", ["paper", "one-way", "underflow", "overflow"])
def test_the_reference_cases_agree(case):
    assert_same(config.load(CASES / f"{case}.toml"))


def torus(faults=(), **overrides):
    shape = {
        "run": {"ticks": 30_500},
        "topology": {"kind": "torus", "shape": [4, 4, 3]},
        "fault": list(faults),
    }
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


def test_only_large_networks_with_mostly_plain_nodes_suit():
    network = torus()
    node = network.nodes[0]
    for changes in [
        {"faults": tuple(Fault(0.0, "crash", name) for name in network.index)},
        {"controller": replace(network.controller, kind="mine.py:Law")},
        {"nodes": (replace(node, frequency_hz=node.frequency_hz * 100), *network.nodes[1:])},
        {"links": tuple(replace(link, jitter_s=1e-9) for link in network.links)},
        {"links": tuple(replace(link, drift_s_per_s=1e-9) for link in network.links)},
        {"nodes": network.nodes[:4], "links": ()},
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
