"""`predict`, and whole clusters on a hostile network, against the frame-by-frame model."""

import math
from collections import Counter
from dataclasses import replace

import pytest

import emulator
from emulator.engines import by_node, twin
from emulator.errors import InputError
from emulator.model.faults import check_fault
from emulator.model.network import Code, Fault
from emulator.model.records import DOWN
from tests.support import naive
from tests.support.memory import MemoryCluster
from tests.support.networks import (
    brief_outages,
    flickering_network,
    random_network,
    tied_network,
    with_faults_by_tick,
    with_own_controllers,
    with_partitions,
)


def kept_rows(outcome, name):
    stop_s = outcome.failure.time_s if outcome.failure else math.inf
    return [(*row[:4], row[4].tolist()) for row in outcome.samples[name].tolist() if row[1] <= stop_s]


def kept_events(record):
    stop_s = record.failure.time_s if record.failure else math.inf
    return [event for event in record.events if event.time_s <= stop_s]


def check_predict(network, expected=None):
    expected, outcome = expected or naive.simulate(network), by_node.simulate(network)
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
    for sample, frequency_hz in expected.frequencies.items():
        assert frequencies[sample] == pytest.approx(float(frequency_hz), rel=1e-12), sample
    if not network.faults:  # this takes in the corrections whose delay outlasts the run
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


def check_all(network, seed, expected=None):
    """The model against `predict`, that against a cluster, and the frames that the cluster read."""
    print("seed", seed)
    expected, outcome = check_predict(network, expected)
    cluster = check_cluster(network, outcome, seed)
    if not expected.slip:
        for name, reads in expected.reads.items():
            assert [tuple(read) for read in cluster.records[name].result or []] == reads
    return expected


@pytest.mark.parametrize("faults", [False, True], ids=["plain", "faults"])
@pytest.mark.parametrize("first_seed", range(0, 80, 20))
def test_predict_and_clusters_agree_with_the_model(first_seed, faults):
    endings = Counter()
    for seed in range(first_seed, first_seed + 20):
        endings[bool(check_all(random_network(seed, faults), seed).slip)] += 1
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


@pytest.mark.parametrize("seed", range(200, 230))
def test_nodes_with_their_own_controllers_agree_with_the_model(seed):
    check_all(with_own_controllers(random_network(seed, faults=seed % 2), seed), seed)


@pytest.mark.parametrize("seed", range(20, 45))
def test_outages_shorter_than_a_buffer_agree_with_the_model(seed):
    check_all(brief_outages(seed), seed)


@pytest.mark.parametrize("seed", range(50))
def test_outages_on_top_of_each_other_agree_with_the_model(seed):
    check_all(flickering_network(seed), seed)


def only_by_tick(network):
    return replace(network, faults=tuple(fault for fault in network.faults if fault.tick is not None))


def untimed(events):
    return [replace(event, time_s=0) for event in events]


@pytest.mark.parametrize("first_seed", range(0, 120, 30))
def test_faults_by_tick_agree_with_the_model(first_seed):
    endings = Counter()
    for seed in range(first_seed, first_seed + 30):
        network = with_faults_by_tick(random_network(seed, faults=True), seed)
        endings[bool(check_all(network, seed).slip)] += 1
    assert endings[False] >= 10 and endings[True], endings


@pytest.mark.parametrize("first_seed", range(0, 100, 50))
def test_faults_by_tick_settle_exact_ties_as_the_model_does(first_seed):
    compared = 0
    for seed in range(first_seed, first_seed + 50):
        network = with_faults_by_tick(tied_network(seed, binary=True), seed)
        expected = naive.simulate(network)
        if not expected.rounded_tie:
            check_all(network, seed, expected)
            compared += 1
    assert compared >= 30, "too many of these seeds leave a tie to rounding"


def test_the_twin_needs_no_prediction_for_faults_by_tick(monkeypatch):
    monkeypatch.delattr("emulator.engines.predict.simulate")
    compared = 0
    for seed in range(100):
        print("seed", seed)
        network = only_by_tick(with_faults_by_tick(random_network(seed, faults=True), seed))
        expected, outcome = check_predict(network)
        if expected.slip:
            continue
        compared += 1
        for record, predicted in zip(twin.with_predicted_faults(network), outcome.records, strict=True):
            assert [tuple(read) for read in record.result or []] == expected.reads[record.name]
            assert untimed(record.events) == untimed(predicted.events)
            assert record.faults_not_reached == predicted.faults_not_reached
    assert compared >= 50


@pytest.mark.parametrize("seed", range(25))
def test_live_timing_reads_the_frames_of_the_twin_under_faults_by_tick(seed):
    network = only_by_tick(with_faults_by_tick(random_network(seed, faults=True), seed))
    live = replace(network, run=replace(network.run, timing="live", slowdown=1000.0))
    cluster = MemoryCluster(live, seed, loss=0.1, jitter_s=0.01, spread_s=1)
    assert cluster.run()
    for record in twin.with_predicted_faults(network):
        ran = cluster.records[record.name]
        assert (ran.failure, ran.result) == (None, record.result)
        assert untimed(ran.events) == untimed(record.events)


@pytest.mark.parametrize("seed", range(60))
def test_outages_by_tick_and_by_time_may_meet_on_a_link(seed):
    network = with_faults_by_tick(flickering_network(seed), seed, among_others=True)
    outcome = by_node.simulate(network)
    cluster = check_cluster(network, outcome, seed)
    if not outcome.failure:
        for record in twin.with_predicted_faults(network):
            assert record.result == cluster.records[record.name].result


@pytest.mark.parametrize("seed", range(30))
def test_partitions_agree_with_the_model(seed):
    check_all(with_partitions(random_network(seed, faults=True), seed), seed)


@pytest.mark.parametrize("first_seed", range(0, 200, 50))
def test_clusters_settle_rounded_ties_as_predict_does(first_seed):
    for seed in range(first_seed, first_seed + 50):
        print("seed", seed)
        network = tied_network(seed)
        check_cluster(network, by_node.simulate(network), seed)


@pytest.mark.parametrize("first_seed", range(0, 250, 50))
def test_predict_and_clusters_settle_exact_ties_as_the_model_does(first_seed):
    compared = 0
    for seed in range(first_seed, first_seed + 50):
        network = tied_network(seed, binary=True)
        expected = naive.simulate(network)
        if not expected.rounded_tie:
            check_all(network, seed, expected)
            compared += 1
    assert compared >= 45, "too many of these seeds leave a tie to rounding"


def pair(faults, link=None, **tables):
    """Two nodes of 1,024 Hz, at which floats hold the time of every tick and sample exactly."""
    defaults = {"node": {"frequency": "1024 Hz"}, "link": {"latency": "5 ms", **(link or {})}}
    common = {"run": {"ticks": 60}, "topology": {"kind": "line", "nodes": 2}, "defaults": defaults}
    faults = [{"at": f"{ticks / 1024:.20f} s", **fault} for ticks, fault in faults]
    return emulator.load(common | {"fault": faults} | tables)


class Unpicklable(emulator.Controller):
    """Its correction depends on how many samples it has seen, and a generator keeps the count."""

    def setup(self):
        self.counts = (count for count in range(1, 1000))

    def update(self, sample):
        return 100.0 * next(self.counts)


@pytest.mark.parametrize("kind", ["pi", f"{__name__}:Unpicklable"])
@pytest.mark.parametrize("times", [(9.6, 9.8), (9.6, 9.7, 9.8, 9.9), (9.6, 9.8, 10.2, 10.4)])
def test_a_controller_that_begins_before_the_next_tick_keeps_its_state(kind, times):
    kinds = ["crash", "restart"] * 2
    faults = [(at, {"kind": kinds[i], "node": "n0"}) for i, at in enumerate(times)]
    gains = {"kp": 100, "ki": 0.1} if kind == "pi" else {}
    network = pair(faults, {"set_point": 30}, controller={"kind": kind, "poll_period": 10, **gains})
    cluster = check_cluster(network, by_node.simulate(network), 0)
    assert cluster.takeovers == ["n0"] * (len(times) // 2)


def test_a_cut_at_the_moment_of_a_tick_spares_it_an_underflow():
    link = {"occupancy": 0, "latency": "1.2 ms"}  # the first frame comes just after the first tick
    for at, status in [(0.5, None), (0.51, "underflow")]:
        network = pair([(at, {"kind": "cut", "between": ["n0", "n1"]})], link)
        failure = by_node.simulate(network).failure
        assert (failure and failure.status) == status


def test_a_sample_at_the_moment_of_a_frequency_fault_has_the_new_frequency():
    fault = {"kind": "frequency", "node": "n0", "offset": "1000 ppm"}
    outcome = by_node.simulate(pair([(10, fault)], controller={"kind": "none", "poll_period": 10}))
    frequencies = {row[0]: row[2] for row in kept_rows(outcome, "n0")}
    assert frequencies[1] == pytest.approx(1024 * 1.001)


@pytest.mark.parametrize("kind", ["cut", "restore"])
def test_a_fault_that_takes_no_value_is_refused_with_one(kind):
    check_fault(Fault(0.0, kind, source="n0", target="n1"), pair([]))
    with pytest.raises(InputError):
        check_fault(Fault(0.0, kind, source="n0", target="n1", value=1.0), pair([]))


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
