"""Live clusters that `up` starts and faults then strike."""

import pytest

import emulator
from emulator.deploy import queries
from tests.support.clusters import Prometheus, docker, eventually, summary_of

pytestmark = pytest.mark.containers

NETWORK = """
run = { timing = "live", slowdown = 200, on_node_lost = "continue", peer_timeout = "5 s" }
topology = { kind = "complete", nodes = 4 }
controller = { kp = 40, poll_period = 100 }
defaults.node = { frequency = "1 MHz" }
defaults.link = { latency = "2 ms", capacity = 8192 }
node = [{ name = "n0", offset = "+4000 ppm" }, { name = "n1", offset = "-3000 ppm" }]
"""


@pytest.mark.usefixtures("engine")
def test_faults_reach_a_live_cluster_and_it_outlives_a_container(bittide, status, tmp_path):
    (tmp_path / "net.toml").write_text(NETWORK)
    done = bittide("up", "net.toml", "--local-images", "--out", "out")
    assert done.returncode == 0, done.stderr
    prometheus = Prometheus(status()["prometheus"])

    def fault(*arguments):
        done = bittide("fault", *arguments)
        assert done.returncode == 0, done.stderr

    def shows(links_down, nodes_down):
        counts = [f"count({query}) or vector(0)" for query in (queries.LINKS_DOWN, queries.NODES_DOWN)]
        eventually(
            lambda: list(map(prometheus.value, [*counts, queries.IN_SYNC])) == [links_down, nodes_down, 1]
        )

    shows(0, 0)
    fault("cut", "n0", "n1")
    shows(2, 0)
    assert [node["links_down"] for node in status()["nodes"].values()] == [1, 1, 0, 0]
    fault("restore", "n0", "n1")
    fault("crash", "n2")
    shows(3, 1)
    fault("restart", "n2")
    shows(0, 0)
    docker("kill", status()["nodes"]["n3"]["container"])
    shows(3, 1)
    assert prometheus.value('bittide_faults_total{node="n0", kind="cut"}') == 3
    refused = bittide("fault", "frequency", "n3", "+10 ppm")
    assert refused.returncode == 2 and "container of n3 is exited" in refused.stderr
    shown = bittide("status").stdout
    assert "exited (137)" in shown and shown.count("  running ") == 3

    assert bittide("down").returncode == 0
    assert summary_of(tmp_path / "out")["status"] == "interrupted"
    crashes = [event.node for event in emulator.Result(tmp_path / "out").events if event.kind == "crash"]
    assert crashes == ["n2", "n3"]


@pytest.mark.usefixtures("engine")
def test_a_live_cluster_in_containers_converges(bittide, tmp_path):
    (tmp_path / "net.toml").write_text(NETWORK)
    done = bittide(
        "up",
        "net.toml",
        "--set",
        "run.ticks=100_000",
        "--rm",
        "--local-images",
        "--without",
        "prometheus",
        "--out",
        "out",
    )
    assert done.returncode == 0, done.stderr
    summary = summary_of(tmp_path / "out")
    frequencies = [node["frequency_hz"] for node in summary["nodes"].values()]
    assert summary["converged"] and frequencies == pytest.approx([1_000_250] * 4, rel=200e-6)
