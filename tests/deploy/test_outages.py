"""A cluster that `up` made, through a stall and real outages: what it shows meanwhile, and what it keeps."""

import json
import re
import time

import pytest

import emulator
from tests.support import grafana
from tests.support.clusters import Prometheus, docker, eventually

pytestmark = pytest.mark.containers

# With no link_timeout, a paused node stalls the rest. On a line, n0 can come back only through n1.
NETWORK = """
run = { timing = "live", slowdown = 1, on_node_lost = "continue", peer_timeout = "120 s" }
topology = { kind = "line", nodes = 4 }
controller = { kp = 20, poll_period = 50 }
defaults.node.frequency = "1 kHz"
defaults.link = { latency = "1 s", capacity = 2000 }
app.use = "app.py:Diary"
"""
APP = """
import emulator

class Diary(emulator.App):
    def setup(self):
        with open(self.folder / "lives", "a") as file:
            print(self.start_tick, file=file)

    def result(self):
        return [int(line) for line in (self.folder / "lives").read_text().split()]
"""
NAMES = ["n0", "n1", "n2", "n3"]


class Watched:
    """The cluster as its user sees it, in `bittide status` and on the dashboards."""

    def __init__(self, bittide, described):
        self.bittide = bittide
        self.prometheus = Prometheus(described["prometheus"])
        self.containers = {name: node["container"] for name, node in described["nodes"].items()}

    def fault(self, verb, node):
        done = self.bittide("fault", verb, node)
        assert done.returncode == 0, done.stderr

    def status(self):
        """What the cluster is said to be doing, and each node's state."""
        first, _, *rows = self.bittide("status").stdout.splitlines()
        states = [re.split(r"  +", row.strip())[1] for row in rows[: len(NAMES)]]
        return first.removeprefix("The cluster net ").removesuffix("."), states

    def comes_to(self, stage, states, panels):
        """Wait until `status` and the panels say this, and return all the panels. None may fail meanwhile."""
        seen = []

        def is_shown():
            shown = grafana.screen(self.prometheus, time.time(), "n0")
            seen[:] = [self.status(), {title: shown[title] for title in panels}]
            return seen == [(stage, states), panels] and shown

        try:
            return eventually(is_shown, 60)
        except BaseException as error:
            error.add_note(f"last seen: {seen}")
            raise

    def comes_to_be_whole(self, restarts):
        counted = 'sum(bittide_faults_total{kind="restart"})'
        eventually(lambda: self.prometheus.value(f"sum(bittide_link_up) == 6 and {counted} == {restarts}"))
        self.comes_to("is running", ["running"] * 4, {"Running": 4, "Nodes down": 0, "Links down": 0})


def network_of(container):
    """The name of a container's only network, and its address there."""
    [(name, facts)] = json.loads(docker("inspect", container))[0]["NetworkSettings"]["Networks"].items()
    return name, facts["IPAddress"]


def stall(cluster):
    docker("pause", cluster.containers["n3"])
    panels = {"Clocks": "Stalled", "State": "Stalled", "Running": 3, "Nodes down": 1, "Links down": 0}
    shown = cluster.comes_to("is running", ["stalled", "stalled", "stalled", "paused"], panels)
    docker("unpause", cluster.containers["n3"])
    assert [shown["Topology"].nodes[name]["subtitle"] for name in NAMES] == ["stalled"] * 3 + ["unreachable"]
    cluster.comes_to_be_whole(restarts=0)


def wait_to_rejoin(cluster):
    cluster.fault("stop", "n1")
    cluster.fault("kill", "n0")
    panels = {"State": "Unreachable", "Running": 2, "Nodes down": 2, "Links down": 1}
    cluster.comes_to("is running", ["exited (137)", "exited (0)", "running", "running"], panels)
    cluster.fault("start", "n0")
    panels["State"] = "Rejoining"
    shown = cluster.comes_to("is running", ["rejoining", "exited (0)", "running", "running"], panels)
    up = {name for name, edge in shown["Topology"].edges.items() if not edge["strokedasharray"]}
    assert up == {"n2->n3", "n3->n2"}
    cluster.fault("start", "n1")
    cluster.comes_to_be_whole(restarts=2)


def move(cluster, image):
    """Docker gives out the lowest free address, so a container that starts meanwhile takes the node's."""
    container = cluster.containers["n3"]
    network, address = network_of(container)
    cluster.fault("stop", "n3")
    squatter = docker("run", "--detach", "--network", network, "--entrypoint", "sleep", image, 600)
    try:
        cluster.fault("start", "n3")
        assert network_of(container)[1] != address
        cluster.comes_to_be_whole(restarts=3)
    finally:
        docker("rm", "--force", squatter)


@pytest.mark.usefixtures("engine")
def test_every_state_is_shown_truly_and_a_node_that_comes_back_keeps_all(
    bittide, status, node_image, tmp_path
):
    (tmp_path / "net.toml").write_text(NETWORK)
    (tmp_path / "app.py").write_text(APP)
    done = bittide("up", "net.toml", "--local-images", "--out", "out")
    assert done.returncode == 0, done.stderr
    cluster = Watched(bittide, status())
    cluster.comes_to_be_whole(restarts=0)
    stall(cluster)
    wait_to_rejoin(cluster)
    move(cluster, node_image)
    docker("restart", cluster.containers["n2"])
    cluster.comes_to_be_whole(restarts=4)

    docker("stop", *cluster.containers.values())
    cluster.comes_to("has ended", ["exited (0)"] * 4, {"Clocks": "Not running", "Running": 0})
    # A node that is started too late finds nobody, and must leave its files alone.
    docker("start", cluster.containers["n0"])
    panels = {"Clocks": "Starting", "State": "Waiting", "Running": 0, "Nodes down": 0}
    cluster.comes_to("is waiting for its nodes", ["waiting"] + ["exited (0)"] * 3, panels)

    assert bittide("down").returncode == 0
    result = emulator.Result(tmp_path / "out")
    assert result.status == "interrupted"
    for name in NAMES:
        crash, restart = [event for event in result.events if event.node == name and event.source is None]
        assert (crash.kind, restart.kind) == ("crash", "restart")
        assert result.results[name] == [0, restart.tick]
        [diary] = (tmp_path / "out/nodes").glob(f"*-{name}.files/lives")
        assert diary.read_text().split() == ["0", str(restart.tick)]
        ticks = [row.tick for row in result.clocks if row.node == name]
        assert ticks == sorted(set(ticks)) and ticks[0] == 50 and ticks[-1] > restart.tick
    messages = [warning["message"] for warning in result.summary["warnings"]]
    for news in ("n0 died", "n1 was stopped", "n2 was stopped", "n3 was stopped"):
        assert sum(message.startswith(news) for message in messages) == 1, messages
