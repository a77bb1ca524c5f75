"""How a cluster is doing: what Docker says of its containers, and what its nodes say of themselves."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from emulator.deploy import docker
from emulator.deploy.cluster import Cluster
from emulator.deploy.layout import METRICS_PORT, MONITORS, host_of
from emulator.model.records import NodeState

# The exporters are not published, so this asks them from inside one of the containers.
_SCRAPE = f"""
import socket, sys
for host in sys.argv[1:]:
    try:
        with socket.create_connection((host, {METRICS_PORT}), timeout=3) as exporter:
            exporter.sendall(b"GET /metrics HTTP/1.0\\r\\n\\r\\n")
            sys.stdout.buffer.write(exporter.makefile("rb").read().partition(b"\\r\\n\\r\\n")[2])
    except OSError:
        pass
"""


@dataclass
class Answer:
    """What a node's exporter says of it. None stands for a metric that it did not give."""

    state: str | None = None  # the text of a NodeState
    ticks: int | None = None
    frequency_hz: float | None = None
    stalls: int | None = None
    stalled: bool = False  # lately, so that `frequency_hz` is not that of a running clock
    links_down: int = 0


def ask_nodes(containers: dict[str, docker.Container]) -> dict[str, Answer]:
    """The state and main figures of each node that answers. `containers` are by service."""
    hosts = [host for host, container in containers.items() if host not in MONITORS and container.running]
    for host in hosts:  # any one will do, but it may have ended just now
        done = docker.attempt(["docker", "exec", containers[host].name, "python", "-ISc", _SCRAPE, *hosts])
        if done.returncode == 0:
            return _answers(done.stdout)
    return {}


def _answers(pages: str) -> dict[str, Answer]:
    answers: dict[str, Answer] = defaultdict(Answer)
    for family in text_string_to_metric_families(pages):
        for sample in family.samples:
            answer = answers[sample.labels["node"]]
            if sample.name == "bittide_ticks_total":
                answer.ticks = int(sample.value)
            elif sample.name == "bittide_clock_frequency_hertz":
                answer.frequency_hz = float(sample.value)
            elif sample.name == "bittide_stalls_total":
                answer.stalls = int(sample.value)
            elif sample.name == "bittide_clock_stalled":
                answer.stalled = bool(sample.value)
            elif sample.name == "bittide_node_state" and sample.value:
                answer.state = sample.labels["state"]
            elif sample.name == "bittide_link_up" and not sample.value:
                answer.links_down += 1
    return dict(answers)


def has_started(container: docker.Container) -> bool:
    """Whether the node in this container says that it no longer waits for the others."""
    answers = ask_nodes({"localhost": container})
    return any(answer.state not in (None, NodeState.WAITING) for answer in answers.values())


def describe(cluster: Cluster) -> dict[str, Any]:
    """What `bittide status --json` prints of a cluster, with None for what does not apply."""
    containers = cluster.containers()
    answers = ask_nodes(containers)
    nodes = {
        name: _describe_node(containers.get(host_of(index)), answers.get(name))
        for index, name in enumerate(cluster.nodes)
    }
    return {
        "name": cluster.name,
        "running": any(found.alive for service, found in containers.items() if service not in MONITORS),
        "directory": cluster.directory,
        "collected": cluster.collected,
        **{role.value: containers[role].url if role in containers else None for role in MONITORS},
        "nodes": nodes,
    }


def _describe_node(container: docker.Container | None, answer: Answer | None) -> dict[str, Any]:
    if answer and answer.state:
        state = answer.state
    elif container is None:
        state = "gone"
    elif container.running:
        state = "silent"
    else:
        state = container.state
    return {
        "container": container and container.name,
        "state": state,
        "exit_code": container and container.exit_code,
        "ticks": answer and answer.ticks,
        "frequency_hz": answer and answer.frequency_hz,
        "stalls": answer and answer.stalls,
        "stalled": answer and answer.stalled,
        "links_down": answer and answer.links_down,
    }
