"""Faults in containers: finding the cluster that `bittide fault` means, and reaching its nodes.

That cluster is one that `up` made, or one that Compose started from an export, as it does the demo.
"""

from __future__ import annotations

import os
import tomllib
from dataclasses import dataclass

from emulator import config
from emulator.deploy import cluster as clusters
from emulator.deploy import compose, docker, payload
from emulator.deploy.layout import HOST_PREFIX, RESULTS, host_of
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.node.enquiry import why_no_rejoining
from emulator.words import listing


@dataclass(frozen=True)
class RunningCluster:
    """A Compose project in which at least one node runs."""

    project: str
    network: Network

    def send(self, node: str, request: str) -> str:
        """Deliver a request from inside a node's container, which only Docker's users can enter."""
        container = self._container(node)
        if not container.running:
            raise InputError(f"The container of {node} is {container.state}, so no fault can reach it.")
        deliver = ["bittide", "fault", "--deliver", request, "--run", RESULTS]
        done = docker.attempt(["docker", "exec", container.name, *deliver])
        if done.returncode:
            raise InputError(done.stderr.strip() or done.stdout.strip() or f"{node} did not take the fault.")
        return done.stdout

    def control(self, verb: str, node: str) -> None:
        """Kill, stop or start a node's container. Docker's commands have the same names."""
        container = self._container(node)
        if verb == "start":
            if container.paused:
                raise InputError(f"The container of {node} is paused. Try: docker unpause {container.name}")
            if container.alive:
                raise InputError(f"The container of {node} is {container.state}. Stop or kill it first.")
            if not self.network.nodes_may_rejoin:
                raise InputError(f"{node} cannot be started again: {why_no_rejoining(self.network)}.")
        elif not container.alive:
            raise InputError(f"{node} is down already: its container is {container.state}.")
        elif container.paused and verb == "stop":
            docker.call("unpause", container.name)  # or it could not store its result
        docker.call(verb, container.name)

    def _container(self, node: str) -> docker.Container:
        service = host_of(self.network.index[node])
        container = docker.containers(self.project).get(service)
        if container is None:
            raise InputError(f"The container of {node}, which is the service {service}, has been removed.")
        return container


def find(name: str | None) -> RunningCluster | None:
    """The cluster or Compose project of this name.

    With no name, it is the project that Compose started in this folder, or else the cluster that is up.
    """
    made_by_up = clusters.known()
    if name is None:
        projects = _projects_here()
    else:
        projects = [] if any(cluster.name == name for cluster in made_by_up) else [name]
    exported = {project: network for project in projects if (network := _network_of(project))}
    if len(exported) > 1:
        raise _ambiguous(list(exported))
    for project, network in exported.items():
        return RunningCluster(project, network)

    running = [cluster for cluster in clusters.named(name) if cluster.running()]
    if len(running) > 1:
        raise _ambiguous([cluster.name for cluster in running])
    return RunningCluster(running[0].project, running[0].network()) if running else None


def _ambiguous(names: list[str]) -> InputError:
    return InputError(f"Several clusters are running: {listing(names)}.\nChoose one with --cluster.")


def _projects_here() -> list[str]:
    if not os.path.exists(compose.FILE):
        return []
    here = os.path.realpath(".")
    return [name for name, folder in docker.project_folders().items() if os.path.realpath(folder) == here]


def _network_of(project: str) -> Network | None:
    """The network that a project's nodes run. None if none runs, as in a project that is not ours."""
    if project not in docker.project_folders():
        return None
    for service, container in docker.containers(project).items():
        if container.running and service.startswith(HOST_PREFIX):
            done = docker.attempt(["docker", "exec", container.name, "cat", str(payload.CONFIG)])
            if done.returncode == 0:
                return config.load(tomllib.loads(done.stdout), check_files=False)
    return None
