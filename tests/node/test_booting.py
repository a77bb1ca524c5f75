"""How the nodes of a boot deal with each other when something goes wrong."""

import pytest

import emulator
from emulator.engines import predict
from emulator.model.boot.start import LinkReport, Report
from emulator.node.messages import Go, Reported, Vote, encode
from tests.support.memory import MemoryCluster

RING = {
    "topology": {"kind": "ring", "nodes": 5},
    "run": {"ticks": 300},
    "controller": {"poll_period": 100},
    "boot": {"stable_for": "100 us"},
}


def ring(overrides=None, seed=0):
    return MemoryCluster(emulator.load(RING, overrides or {}), seed, loss=0.1, jitter_s=0.003)


@pytest.mark.parametrize("seed", range(4))
def test_every_node_keeps_what_a_failed_boot_found(seed):
    cluster = ring({"controller.kind": "none", "node.n0.offset": "9000 ppm", "boot.timeout": "150 us"}, seed)
    assert cluster.run()
    outcome = predict.simulate(cluster.network)
    assert (cluster.failure.status, cluster.failure) == ("boot_failed", outcome.failure)
    assert [each.boot for each in cluster.records.values()] == [each.boot for each in outcome.records]


def reported(index, measured_latency=None, frequency_hz=1e8, links=2):
    link = LinkReport(True, 1e-6, measured_latency, 32, 0, 0, False)
    return Reported(index, Report(5, 1e-6, frequency_hz, None, [link] * links))


@pytest.mark.parametrize(
    "messages",
    [
        pytest.param([Vote(50, 0b11111)], id="a vote not cast"),
        pytest.param([Vote(10**20, 0)], id="a meeting past the timeout"),
        pytest.param([Vote(3, -1)], id="no set of nodes"),
        pytest.param([reported(1)], id="the receiver's own report"),
        pytest.param([reported(5)], id="no such node"),
        pytest.param([reported(2, links=1)], id="too few links"),
        pytest.param([reported(2, measured_latency=60)], id="measured too soon"),
        pytest.param([reported(2, frequency_hz=5e-324)], id="a clock that stands still"),
        pytest.param([reported(2), reported(2, frequency_hz=2e8)], id="two reports"),
        pytest.param([Go(1.0)], id="go"),
    ],
)
def test_a_message_that_no_node_would_send_ends_the_boot_and_names_its_sender(messages):
    cluster = ring()
    cluster.run(until_s=0.01)
    cluster.members["n0"].node.mailboxes["n1"].messages_out += b"".join(map(encode, messages))
    assert cluster.run(until_s=60)
    assert "Node n0 was lost: n1 cannot read what it sends" in cluster.records["n1"].failure.message


@pytest.mark.parametrize("on_node_lost", ["stop", "continue"])
def test_a_node_that_dies_in_a_boot_ends_it(on_node_lost):
    cluster = ring({"run.on_node_lost": on_node_lost})
    cluster.run(until_s=0.05)
    cluster.kill("n2")
    assert cluster.run(until_s=60)
    assert (cluster.failure.status, cluster.failure.node) == ("node_lost", "n2")


def test_a_node_that_never_comes_is_named():
    cluster = ring({"run.start_timeout": "3 s"})
    cluster.kill("n2")
    assert cluster.run(until_s=60)
    assert "heard nothing of n2 within run.start_timeout" in cluster.failure.message


def test_a_paced_boot_does_not_make_up_for_a_pause():
    cluster = MemoryCluster(emulator.load(RING, {"run.slowdown": 1e6, "boot.stable_for": "10 ms"}))
    cluster.run(until_s=0.5)
    for name, member in cluster.members.items():
        cluster.pause(name, 2)
        member.node.skip_pause(2)
    cluster.run(until_s=3)
    wall_s = cluster.members["n0"].node.booting.status().time_s * cluster.network.boot_slowdown
    assert wall_s == pytest.approx(1, abs=0.2)
