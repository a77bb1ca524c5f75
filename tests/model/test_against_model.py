"""`predict`, and whole clusters on a hostile network, against the frame-by-frame model."""

import math
from collections import Counter
from dataclasses import replace

import pytest

import emulator
from emulator.engines import by_node
from emulator.model.network import Code, Fault
from emulator.model.records import DOWN
from tests.support import naive
from tests.support.memory import MemoryCluster
from tests.support.networks import random_network, tied_network


def kept_rows(outcome, name):
    stop_s = outcome.failure.time_s if outcome.failure else math.inf
    return [(*row[:4], row[4].tolist()) for row in outcome.samples[name].tolist() if row[1] <= stop_s]


def kept_events(record):
    stop_s = record.failure.time_s if record.failure else math.inf
    return [event for event in record.events if event.time_s <= stop_s]


def check_predict(network):
    expected, outcome = naive.simulate(network), by_node.simulate(network)
    failure = outcome.failure
    assert (failure and (failure.status, failure.link, failure.tick)) == expected.slip
    assert {record.name: record.ticks for record in outcome.records} == expected.ticks
    occupancies, frequencies = {}, {}
    for node in network.nodes:
        for k, _, frequency_hz, _, row in kept_rows(outcome, node.name):
            tick = node.start_tick + k * network.controller.poll_period
            frequencies[node.name, tick] = frequency_hz
            for link, occupancy in zip(network.inputs[node.name], row, strict=True):
                if occupancy != DOWN:
                    occupancies[link.source, link.target, tick] = occupancy
    assert occupancies == expected.occupancies
    assert frequencies.keys() == expected.corrections.keys()
    if not network.faults:
        for (name, tick), correction in expected.corrections.items():
            chosen_hz = network.node(name).uncorrected_hz * (1 + float(correction) / 1e6)
            assert frequencies[name, tick] == pytest.approx(chosen_hz, rel=1e-12)
    return expected, outcome


def check_cluster(network, outcome, seed):
    cluster = MemoryCluster(network, seed, loss=0.15, duplicate=0.1, jitter_s=0.003, size=256, spread_s=3)
    assert cluster.run(), f"the cluster hangs, {seed=}"
    for predicted in outcome.records:
        record = cluster.records[predicted.name]
        assert record.failure == outcome.failure
        assert record.ticks == predicted.ticks
        assert cluster.rows(record.name) == kept_rows(outcome, record.name)
        assert kept_events(record) == kept_events(predicted)
    return cluster


@pytest.mark.parametrize("faults", [False, True], ids=["plain", "faults"])
@pytest.mark.parametrize("first_seed", range(0, 80, 20))
def test_predict_and_clusters_agree_with_the_model(first_seed, faults):
    endings = Counter()
    for seed in range(first_seed, first_seed + 20):
        print("seed", seed)
        network = random_network(seed, faults)
        expected, outcome = check_predict(network)
        cluster = check_cluster(network, outcome, seed)
        endings[bool(expected.slip)] += 1
        if not expected.slip:
            for name, reads in expected.reads.items():
                assert [tuple(read) for read in cluster.records[name].result or []] == reads
    assert endings[False], "these seeds try no clean run"
    assert endings[True] or faults, "these seeds try no slip"


@pytest.mark.parametrize("seed", range(40))
def test_imperfect_clusters_agree_with_predict_and_satisfy_the_probe(seed):
    network = random_network(seed, faults=True, imperfect=True)
    nodes = tuple(replace(node, app=Code("probe")) for node in network.nodes)
    links = tuple(replace(link, frame_size=1 + (seed + i) % 11) for i, link in enumerate(network.links))
    corrupt = [Fault(0.0, "corrupt", None, link.source, link.target, 0.01) for link in links[:1]]
    run = replace(network.run, record_every=1 + seed % 3)
    network = replace(network, nodes=nodes, links=links, faults=(*corrupt, *network.faults), run=run)
    check_cluster(network, by_node.simulate(network), seed)


@pytest.mark.parametrize("seed", range(30))
def test_outages_shorter_than_a_buffer_agree_with_predict(seed):
    network = random_network(seed, faults=True)
    squeezed = [replace(fault, at_s=fault.at_s / 40) for fault in network.faults]
    again = [replace(fault, at_s=fault.at_s + 3e-5) for fault in squeezed]
    network = replace(network, faults=(*squeezed, *again))
    check_cluster(network, by_node.simulate(network), seed)


@pytest.mark.parametrize("first_seed", range(0, 200, 50))
def test_clusters_settle_ties_as_predict_does(first_seed):
    for seed in range(first_seed, first_seed + 50):
        network = tied_network(seed)
        check_cluster(network, by_node.simulate(network), seed)


def test_a_slip_ends_a_run_that_has_a_link_down_and_a_fault_ahead():
    faults = [
        {"at": at, "kind": kind, "between": ["n1", "n2"]}
        for at, kind in [("1 ms", "cut"), ("36.5 ms", "restore")]
    ]
    network = emulator.load(
        {
            "run": {"ticks": 200_000},
            "topology": {"kind": "line", "nodes": 3},
            "controller": {"kind": "none"},
            "defaults": {"node": {"frequency": "1 MHz"}},
            "node": [{"name": "n1", "offset": "1000 ppm"}],
            "fault": faults,
        }
    )
    outcome = by_node.simulate(network)
    assert outcome.failure.status == "underflow"
    check_cluster(network, outcome, 0)


def test_a_slip_is_found_long_before_the_next_sample():
    tables = {"controller": {"kind": "none", "poll_period": 10**12}, "topology": {"kind": "line", "nodes": 2}}
    network = emulator.load(
        tables | {"run": {"ticks": 10**13}, "node": [{"name": "n0", "offset": "5000 ppm"}]}
    )
    cluster = MemoryCluster(network, jitter_s=0.001)
    assert cluster.run(until_s=5)
    assert cluster.failure == by_node.simulate(network).failure
