"""Large clusters on few cores: who is taken for dead, and what starting and ending cost."""

import os
import signal
import subprocess
import sys

import pytest

import emulator
from emulator.node import barriers, messages
from emulator.runtime.connected_node import timers_for
from emulator.runtime.crowding import Activity, Neighbours, activity_of
from tests.support.clusters import eventually
from tests.support.memory import MemoryCluster


def torus(side, ticks=200):
    return emulator.load({"run": {"ticks": ticks}, "topology": {"kind": "torus", "shape": [side, side]}})


def pair_with_a_silence(activity):
    """n1 says nothing for 60 s, which is six times `peer_timeout`. `activity` is given the time."""
    network = emulator.load({"run": {"ticks": 50_000}, "topology": {"kind": "line", "nodes": 2}})
    cluster = MemoryCluster(network)
    neighbours = Neighbours(lambda peer: activity(cluster.now_s), network.run.peer_timeout_s)
    cluster.members["n0"].endpoint.is_starved = neighbours.is_starved
    assert not cluster.run(until_s=0.005)
    cluster.pause("n1", 60)
    return cluster


def test_a_node_that_only_waits_for_a_processor_is_not_lost():
    cluster = pair_with_a_silence(lambda now_s: Activity(is_ready=True, used_s=3 + now_s / 1000))
    assert cluster.run() and cluster.now_s > 60
    assert cluster.failure is None
    assert [record.ticks for record in cluster.records.values()] == [50_000, 50_000]


@pytest.mark.parametrize(
    ("activity", "lost_after_s"),
    [
        pytest.param(lambda now_s: Activity(is_ready=False, used_s=3), 10, id="stopped"),
        pytest.param(lambda now_s: Activity(is_ready=True, used_s=now_s), 20, id="spinning"),
        pytest.param(lambda now_s: Activity(is_ready=now_s < 30, used_s=3), 35, id="starved, then stopped"),
    ],
)
def test_a_node_that_could_have_spoken_is_lost(activity, lost_after_s):
    cluster = pair_with_a_silence(activity)
    record = cluster.members["n0"].node.record
    cluster.run(until_s=lost_after_s - 0.5)
    assert record.failure is None
    cluster.run(until_s=lost_after_s + 0.5)
    assert (record.failure.status, record.failure.node) == ("node_lost", "n1")


def test_the_kernel_tells_a_ready_process_from_a_stopped_or_an_ended_one():
    if sys.platform != "linux":
        assert activity_of(os.getpid()) == Activity(is_ready=False, used_s=0)
        return
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as spinner:
        try:
            eventually(lambda: activity_of(spinner.pid).used_s > 0.2)
            assert activity_of(spinner.pid).is_ready
            spinner.send_signal(signal.SIGSTOP)
            os.waitpid(spinner.pid, os.WUNTRACED)
            assert not activity_of(spinner.pid).is_ready
        finally:
            spinner.kill()
    assert activity_of(spinner.pid) == Activity(is_ready=False, used_s=0)


@pytest.mark.parametrize("seed", range(3))
def test_the_start_and_the_end_take_a_few_messages_on_each_stream(monkeypatch, seed):
    sent = []

    def encode(message):
        sent.append(message)
        return messages.encode(message)

    monkeypatch.setattr(barriers, "encode", encode)
    network = torus(8)
    cluster = MemoryCluster(network, seed, jitter_s=1e-4)
    assert cluster.run() and cluster.failure is None
    assert len(network.links) <= len(sent) <= 3 * len(network.links)


def test_the_first_node_names_a_distant_one_that_never_comes_up():
    config = {"run": {"ticks": 10, "start_timeout": "5 s"}, "topology": {"kind": "line", "nodes": 8}}
    cluster = MemoryCluster(emulator.load(config))
    cluster.kill("n7")
    cluster.run(until_s=4)
    assert cluster.members["n0"].node.barriers.not_up() == ["n7"]


@pytest.mark.parametrize(("side", "heartbeat_s"), [(3, 0.1), (8, 0.4), (16, 0.4), (32, 1.25)])
def test_heartbeats_are_rarer_in_a_crowd(side, heartbeat_s):
    assert timers_for(torus(side), 0.0).heartbeat_s == pytest.approx(heartbeat_s)
