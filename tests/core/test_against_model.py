"""`predict`, and whole clusters on a hostile network, against the frame-by-frame model."""

import math
from collections import Counter
from dataclasses import replace

import pytest

from emulator.analysis.predict import simulate_by_node
from emulator.core.network import Code, Fault
from emulator.core.records import DOWN
from tests.support import naive
from tests.support.memory import MemoryCluster
from tests.support.networks import random_network


def kept_rows(outcome, name):
    stop_s = outcome.failure.time_s if outcome.failure else math.inf
    return [(*row[:4], row[4].tolist()) for row in outcome.samples[name].tolist() if row[1] <= stop_s]


def kept_events(record):
    stop_s = record.failure.time_s if record.failure else math.inf
    return [event for event in record.events if event.time_s <= stop_s]


def check_predict(network):
    expected, outcome = naive.simulate(network), simulate_by_node(network)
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
    check_cluster(network, simulate_by_node(network), seed)


@pytest.mark.parametrize("seed", range(30))
def test_outages_shorter_than_a_buffer_agree_with_predict(seed):
    network = random_network(seed, faults=True)
    squeezed = [replace(fault, at_s=fault.at_s / 40) for fault in network.faults]
    again = [replace(fault, at_s=fault.at_s + 3e-5) for fault in squeezed]
    network = replace(network, faults=(*squeezed, *again))
    check_cluster(network, simulate_by_node(network), seed)
