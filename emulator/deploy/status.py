"""How a cluster is doing: what Docker says of its containers, and what its nodes say of themselves."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from emulator.deploy import docker
from emulator.deploy.cluster import Cluster
from emulator.deploy.layout import METRICS_PORT, MONITORS, host_of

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
_FIGURES = {
    "bittide_ticks_total": ("ticks", int),
    "bittide_clock_frequency_hertz": ("frequency_hz", float),
    "bittide_stalls_total": ("stalls", int),
}


def ask_nodes(containers: dict[str, docker.Container]) -> dict[str, dict[str, Any]]:
    """The state and main figures of each node that answers. `containers` are by service."""
    hosts = [host for host, found in containers.items() if host not in MONITORS and found.state == "running"]
    if not hosts:
        return {}
    done = docker.attempt(["docker", "exec", containers[hosts[0]].name, "python", "-ISc", _SCRAPE, *hosts])
    answers: dict[str, dict[str, Any]] = defaultdict(lambda: {"links_down": 0})
    for family in text_string_to_metric_families(done.stdout if done.returncode == 0 else ""):
        for sample in family.samples:
            answer = answers[sample.labels["node"]]
            if sample.name in _FIGURES:
                key, kind = _FIGURES[sample.name]
                answer[key] = kind(sample.value)
            elif sample.name == "bittide_node_state" and sample.value:
                answer["state"] = sample.labels["state"]
            elif sample.name == "bittide_link_up" and not sample.value:
                answer["links_down"] += 1
    return dict(answers)


def describe(cluster: Cluster) -> dict[str, Any]:
    """Plain data, with null for what does not apply."""
    containers = cluster.containers()
    answers = ask_nodes(containers)
    nodes = {}
    for index, name in enumerate(cluster.nodes):
        found = containers.get(host_of(index))
        nodes[name] = {
            "container": found and found.name,
            "state": "gone" if found is None else "silent" if found.state == "running" else found.state,
            "exit_code": found and found.exit_code,
            **dict.fromkeys(("ticks", "frequency_hz", "stalls", "links_down")),
            **answers.get(name, {}),
        }
    return {
        "name": cluster.name,
        "running": any(found.alive for service, found in containers.items() if service not in MONITORS),
        "directory": cluster.directory,
        "collected": cluster.collected,
        **{role: containers[role].url if role in containers else None for role in MONITORS},
        "nodes": nodes,
    }
