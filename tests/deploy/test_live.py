"""Live clusters: the repository's own Compose file, and one that `up` starts and faults then strike."""

import os
import shutil
import subprocess

import pytest

import emulator
from emulator.deploy import queries
from emulator.deploy.docker import compose_command, containers
from tests.support import ROOT
from tests.support.clusters import Prometheus, docker, eventually, summary_of

pytestmark = pytest.mark.containers


@pytest.mark.usefixtures("engine")
def test_the_demo_converges_and_starts_a_second_time(tmp_path):
    clone = tmp_path / "clone"
    for folder in ("deploy", "emulator"):
        shutil.copytree(ROOT / folder, clone / folder)
    for name in ("docker-compose.yml", ".dockerignore"):
        shutil.copy(ROOT / name, clone)
    project = f"bittide-demo-{os.urandom(3).hex()}"
    settings = {
        "BITTIDE_PYTHON_IMAGE": "bittide-python:local",
        "BITTIDE_PROMETHEUS_IMAGE": "bittide-prometheus:local",
        "BITTIDE_NODE_IMAGE": f"{project}:test",
        "BITTIDE_PROMETHEUS_PORT": "0",
        "COMPOSE_PROJECT_NAME": project,
    }

    def compose(*arguments):
        subprocess.run(
            [*compose_command(), *arguments], cwd=clone, env={**os.environ, **settings}, check=True
        )

    def start():
        # All but Grafana, which has no stand-in.
        compose("up", "--detach", "prometheus", *(f"node-{index}" for index in range(8)))
        prometheus = Prometheus(containers(project)["prometheus"].url)
        eventually(
            lambda: (
                prometheus.value(f"count({queries.RUNNING} and timestamp({queries.RUNNING}) > time() - 3)")
                == 8
            )
        )
        return prometheus

    try:
        prometheus = start()
        assert prometheus.value(queries.IN_SYNC) == 0
        eventually(lambda: prometheus.value(queries.IN_SYNC) == 1, 240)
        assert prometheus.value(queries.SPREAD_PPM) < 0.06 * 6000  # of the oscillators' spread
        ticks = prometheus.value("min(bittide_ticks_total)")
        assert 40 < ticks / 5000 < 120, "it should take about a minute"
        assert prometheus.value("sum(up)") == 8
        compose("stop")
        assert {
            found.exit_code for service, found in containers(project).items() if service != "prometheus"
        } <= {1, 143}

        prometheus = start()
        eventually(lambda: 0 < prometheus.value("max(bittide_ticks_total) or vector(0)") < ticks)
    finally:
        compose("down", "--volumes")
        subprocess.run(["docker", "rmi", settings["BITTIDE_NODE_IMAGE"]])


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
