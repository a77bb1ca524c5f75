"""Live timing on a simulated wall clock, where the host is exactly as late as a test says."""

import numpy as np
import pytest

import emulator
from emulator.engines import by_node
from emulator.model.network import Fault
from emulator.node import credit
from tests.support import CASES
from tests.support.memory import MemoryCluster


def pair(offset_ppm, ticks=3000, links=None, **run):
    return emulator.load(
        {
            "run": {"timing": "live", "slowdown": 1, "ticks": ticks} | run,
            "controller": {"kind": "none", "poll_period": 50},
            "defaults": {"node": {"frequency": "1 kHz"}, "link": {"latency": "50 ms", "capacity": 100}},
            "node": [{"name": "a", "offset": f"{offset_ppm} ppm"}, {"name": "b"}],
            "link": links or [{"between": ["a", "b"]}],
        }
    )


def finished(network, **options):
    cluster = MemoryCluster(network, **options)
    assert cluster.run()
    return cluster


@pytest.mark.parametrize("harm", [{}, {"loss": 0.02, "duplicate": 0.05, "jitter_s": 0.001}])
def test_occupancies_follow_predict_though_nodes_start_apart(harm):
    network = emulator.load(CASES / "live-ring.toml", {"run.ticks": 15_000})
    cluster, predicted = finished(network, spread_s=4, **harm), by_node.simulate(network)
    for name, record in cluster.records.items():
        assert (record.stalls, record.failure, sum(record.overruns.values())) == (0, None, 0)
        occupancies = np.array([row[4] for row in cluster.rows(name)])
        assert np.abs(occupancies - predicted.samples[name]["occupancy"])[25:].max() <= (8 if harm else 2)


def test_lateness_within_the_buffer_is_no_stall():
    cluster = MemoryCluster(pair(0))
    cluster.run(1.0)
    cluster.pause("a", 0.07)
    assert cluster.run()
    assert [record.stalls for record in cluster.records.values()] == [0, 0]
    assert {row[4][0] for name in "ab" for row in cluster.rows(name)} <= {49, 50, 51}


def test_a_long_pause_stalls_the_neighbour_and_loses_no_frame():
    cluster = MemoryCluster(pair(0))
    cluster.run(1.0)
    cluster.pause("a", 2.0)
    assert cluster.run()
    assert cluster.records["b"].stalls >= 1
    assert [record.result for record in cluster.records.values()] == [{"b": 100}, {"a": 100}]
    assert cluster.rows("b")[-1][1] == pytest.approx(3 + 2 - 0.1, abs=0.2)  # the clock really stood still
    assert all(0 <= row[4][0] <= 200 for name in "ab" for row in cluster.rows(name))


def test_a_fast_clock_stalls_and_overruns_its_neighbour():
    links = [{"source": "a", "target": "b", "occupancy": 90}, {"source": "b", "target": "a"}]
    records = finished(pair(50_000, links=links)).records
    assert (records["a"].stalls > 0, records["b"].stalls) == (True, 0)
    assert (records["a"].overruns, records["b"].overruns) == ({"b": 0}, {"a": 1})
    assert records["b"].result == {"a": 142}


@pytest.mark.parametrize(("offset_ppm", "status"), [(-51_000, "underflow"), (51_000, "overflow")])
def test_strict_ends_the_run_where_predict_does(offset_ppm, status):
    network = pair(offset_ppm, links=[{"source": "a", "target": "b"}], strict=True)
    failure, predicted = finished(network).failure, by_node.simulate(network).failure
    assert (failure.status, failure.link) == (status, "a->b")
    assert failure.tick == pytest.approx(predicted.tick, abs=2)


def test_a_sender_is_held_at_the_stated_bound():
    network = pair(3_000_000, ticks=60_000, links=[{"source": "a", "target": "b"}])
    cluster, most = MemoryCluster(network), 0
    while not cluster.run(cluster.now_s + 0.5):
        most = max(most, len(cluster.members["b"].node.mailboxes["a"].frames_in) // 8)
    bound = credit.allowance(network, network.links[0])
    assert 0.9 * bound < most <= bound
    assert cluster.records["a"].stalls > 0
    assert cluster.records["b"].result == {"a": 250}


def test_a_crash_and_a_restart_stall_nobody():
    cluster = MemoryCluster(pair(20_000, ticks=4000), loss=0.02)
    for at_s, kind in (0.6, "crash"), (3.6, "restart"):
        cluster.run(at_s)
        node = cluster.members["a"].node
        node.inject(Fault(node.emulated_s(cluster.wall_s("a")), kind, "a"))
    assert cluster.run()
    assert (cluster.takeovers, cluster.failure) == (["a"], None)
    assert [record.stalls for record in cluster.records.values()] == [0, 0]
    cut, restore = cluster.records["b"].events
    assert (cut.kind, restore.kind) == ("cut", "restore")
    assert cluster.records["b"].result == {"a": restore.logical_latency} != {"a": 101}


@pytest.mark.parametrize("policy", ["stop", "continue"])
def test_silence_for_peer_timeout_loses_a_node(policy):
    cluster = MemoryCluster(pair(0, on_node_lost=policy, peer_timeout="2 s"))
    cluster.run(1.0)
    cluster.kill("a")
    assert not cluster.run(2.9)
    assert cluster.run(3.5) == (policy == "stop")
    assert cluster.run()
    record = cluster.records["b"]
    if policy == "stop":
        assert (record.failure.status, record.failure.node) == ("node_lost", "a")
    else:
        assert (record.failure, record.ticks) == (None, 3000)
        assert [(event.kind, event.tick) for event in record.events] == [("cut", record.lost["a"] + 100)]


def test_a_cycle_with_no_frames_underflows_and_does_not_hang():
    failure = finished(pair(0, links=[{"between": ["a", "b"], "occupancy": 0, "latency": "1 us"}])).failure
    assert (failure.status, failure.tick) == ("underflow", 0)
