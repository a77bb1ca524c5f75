"""Starting a cluster on this machine's Docker, seeing it to its end, and removing it."""

from __future__ import annotations

import os
import re
import shutil
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from emulator import api
from emulator.deploy import cluster as clusters
from emulator.deploy import compose, docker, images, results, status
from emulator.deploy.cluster import Cluster
from emulator.deploy.files import Files, write_tree
from emulator.deploy.layout import MONITORS, Role
from emulator.deploy.plan import Plan
from emulator.deploy.restarts import ORDERLY_EXITS
from emulator.errors import InputError
from emulator.exit_status import BAD_INPUT
from emulator.model.network import OnNodeLost
from emulator.model.records import RunFailure, Status
from emulator.model.warnings import RunWarning, WarningKind
from emulator.report.result import Result
from emulator.runtime import logs
from emulator.runtime.job import read_key
from emulator.store import rundir
from emulator.store.files import cannot_write
from emulator.store.result import Command
from emulator.words import count

Say = Callable[[str], None]
Nodes = Mapping[str, docker.Container | None]  # None for a container that is gone

POLL_S = 0.5
GRACE_S = 10.0  # beyond `peer_timeout`, for a failure to spread before the nodes that are left are stopped


def up(plan: Plan, out: Path | None, *, force: bool, say: Say) -> Cluster:
    """Start the containers. If that fails, nothing is left but the image."""
    docker.call("version")
    command = docker.compose_command()
    earlier = next((cluster for cluster in clusters.known() if cluster.name == plan.name), None)
    if earlier and earlier.running():
        raise InputError(
            f"The cluster {plan.name} is already running.\n"
            f"End it with `bittide down {plan.name}`, or give this one another --name."
        )
    files = compose.files(plan, exported=False)
    if key := read_key(plan.network):
        # A copy, as the containers' user cannot read a private file. The cluster's folder keeps others out.
        files[compose.KEY_COPY] = key
    if earlier:
        rundir.check_claim(plan.network, out, force, plan.calendar)
        say(f"Replacing the cluster {plan.name}, which has ended")
        down(earlier)
    ports = {compose.port_variable(role): _port(role) for role in plan.roles}

    with rundir.claim(plan.network, out, force, plan.calendar) as directory:
        try:
            for role in plan.roles:
                images.fetch(plan.images.overridden().name(role), role, say)
            image = images.ensure_node(plan.images, say)
            project = f"bittide-{plan.name}-{os.urandom(3).hex()}"
            cluster = Cluster(plan.name, project, str(directory.resolve()), list(plan.hosts), image)
            say(f"Starting {count(len(cluster.nodes), 'node')}")
            _start(cluster, files, command, ports)
        except KeyboardInterrupt:
            api.merge(
                directory,
                failure=RunFailure(Status.INTERRUPTED, "Stopped while starting."),
                command=Command.UP,
            )
            raise
    return cluster


def _start(cluster: Cluster, files: Files, command: list[str], ports: Mapping[str, str]) -> None:
    """Write the cluster's folder and bring its containers up. On any failure, remove both again."""
    _reserve(cluster)
    try:
        write_tree(cluster.folder, files)
        results.remember(cluster)
        arguments = ["--project-name", cluster.project, "--file", compose.FILE, "up", "--detach"]
        settings = {images.variable(Role.NODE): cluster.image, "COMPOSE_HTTP_TIMEOUT": "600", **ports}
        done = docker.attempt([*command, *arguments], cwd=cluster.folder, env=settings)
        if done.returncode:
            raise docker.failed(" ".join([*command, "up"]), done.stderr)
        _await_start(cluster)
    except BaseException:
        remove(cluster)
        raise


def _reserve(cluster: Cluster) -> None:
    """Take the cluster's name by making its folder, which only one command can succeed in."""
    try:
        cluster.folder.parent.mkdir(parents=True, exist_ok=True)
        cluster.folder.mkdir(mode=0o700)
    except FileExistsError:
        raise InputError(
            f"Another `bittide up` has taken the name {cluster.name}.\n"
            f"Give this one another --name or, if there is no other, delete {cluster.folder}."
        ) from None
    except OSError as error:
        cause = str(cannot_write(cluster.folder, error)).partition("\n")[0]
        raise InputError(f"{cause}\nSet XDG_STATE_HOME to a folder that you may write to.") from None
    try:
        cluster.save()
    except InputError:
        cluster.folder.rmdir()
        raise


def _port(role: Role) -> str:
    """The port that the user chose, or the usual one if it is free, or 0 for any."""
    variable = compose.port_variable(role)
    chosen = os.environ.get(variable)
    try:
        socket.create_server(("127.0.0.1", int(chosen or MONITORS[role]))).close()
    except PermissionError:
        pass  # the engine may bind what we may not
    except (OSError, ValueError, OverflowError):
        if chosen:
            raise InputError(
                f"{variable}={chosen} is not a free port.\nChoose another, or unset it."
            ) from None
        return "0"
    return chosen or str(MONITORS[role])


def _await_start(cluster: Cluster) -> None:
    """Return once a clock runs or a node has ended. One that could not start says why."""
    deadline = time.monotonic() + cluster.network().run.start_timeout_s + GRACE_S
    while time.monotonic() < deadline:
        nodes = cluster.node_containers()
        for name, container in nodes.items():
            if container and container.exit_code == BAD_INPUT:
                raise InputError(f"{name} cannot start in its container:\n{_log_tail(container)}")
        if not all(container and container.alive for container in nodes.values()):
            return
        first = next(filter(None, nodes.values()))
        if status.has_started(first):
            return
        time.sleep(POLL_S)


def _log_tail(container: docker.Container) -> str:
    """The last lines that a container wrote to standard error."""
    return docker.attempt(["docker", "logs", "--tail", "20", container.name]).stderr.strip()


def wait(cluster: Cluster) -> RunFailure | None:
    """Block until no node runs, or until those that are left will not end by themselves.

    Returns the failure, if it is one that the nodes cannot have recorded.
    """
    run = cluster.network().run
    # Under "continue" a node's death is no failure, but a run with no living node left is over.
    stops_on_loss = run.on_node_lost == OnNodeLost.STOP
    deadline = None
    dead: set[str] = set()
    while True:
        nodes = cluster.node_containers()
        alive = [container for container in nodes.values() if container and container.alive]
        if not alive:
            return _loss(nodes) if stops_on_loss else None

        if not stops_on_loss:
            dead -= {name for name in dead if nodes[name] in alive}  # started again, and so may die again
            for name in nodes.keys() - dead:
                if (loss := _loss({name: nodes[name]})) and nodes[name] not in alive:
                    dead.add(name)
                    logs.warn(RunWarning(WarningKind.NODE_DIED, f"{loss.message} The run goes on.", name))

        ended = [each for each in nodes.values() if each is None or each.exit_code is not None]
        some_failed = any(container is None or container.exit_code != 0 for container in ended)
        rest_paused = all(container.paused for container in alive)
        if (some_failed and stops_on_loss) or (ended and rest_paused):
            deadline = deadline or time.monotonic() + run.peer_timeout_s + GRACE_S
        else:
            deadline = None

        if deadline and time.monotonic() > deadline:
            if paused := [container.name for container in alive if container.paused]:
                docker.attempt(["docker", "kill", *paused])  # their neighbours have given them up
            if not stops_on_loss:
                return None
            return _loss(nodes) or _unnoticed(nodes)
        time.sleep(POLL_S)


def _loss(nodes: Nodes) -> RunFailure | None:
    """The first node that ended with no chance to say why."""
    for name, container in nodes.items():
        if container is None:
            cause = "was removed"
        elif container.out_of_memory:
            cause = "ran out of memory"
        elif container.paused:
            cause = "stayed paused"
        elif container.exit_code == BAD_INPUT:
            cause = f"could not go on: {_log_tail(container).rstrip('.')}"
        elif container.exit_code is not None and container.exit_code not in ORDERLY_EXITS:
            cause = f"was killed (exit status {container.exit_code})"
        else:
            continue
        return RunFailure(Status.NODE_LOST, f"The container of {name} {cause}.", node=name)
    return None


def _unnoticed(nodes: Nodes) -> RunFailure | None:
    """A node that ended before its neighbours had heard of it."""
    for name, container in nodes.items():
        if container and container.exit_code:
            ending = f"The container of {name} ended with status {container.exit_code}."
            return RunFailure(Status.NODE_LOST, f"{ending}\n{_log_tail(container)}".strip(), node=name)
    return None


def finish(cluster: Cluster, failure: RunFailure | None) -> Result | None:
    """Stop the nodes that still run, and write the run directory, unless another command has done so."""
    with cluster.locked() as exists:
        if cluster.collected or not exists:
            directory = Path(cluster.directory)
            return Result(directory) if (directory / "summary.json").exists() else None
        containers = [container for container in cluster.node_containers().values() if container]
        if paused := [container.name for container in containers if container.paused]:
            docker.attempt(["docker", "unpause", *paused])
        if alive := [container.name for container in containers if container.alive]:
            docker.attempt(["docker", "stop", *alive])
        return results.collect(cluster, failure)


def printed(cluster: Cluster) -> Iterator[str]:
    """What the applications printed, node by node."""
    containers = {name: found.name for name, found in cluster.node_containers().items() if found}
    with ThreadPoolExecutor(4) as pool:
        logs = pool.map(lambda container: docker.attempt(["docker", "logs", container]), containers.values())
        for name, log in zip(containers, logs, strict=True):
            yield from re.findall(rf"^\[{re.escape(name)}(?: @ -?\d+)?\] .*", log.stdout, re.MULTILINE)


def down(cluster: Cluster, out: Path | None = None) -> Result | None:
    """Write the results, into `out` if it is given, and only then remove the cluster."""
    result = None
    if out:
        cluster.directory = str(out.resolve())
        cluster.collected = False
        cluster.save()
    if (cluster.folder / "config.toml").exists():
        stops_on_loss = cluster.network().run.on_node_lost == OnNodeLost.STOP
        nodes = cluster.node_containers()
        ended = {name: found for name, found in nodes.items() if found and not found.alive}
        failure = _loss(ended) if stops_on_loss else None
        if not failure and any(found and found.alive for found in nodes.values()):
            failure = RunFailure(Status.INTERRUPTED, "Stopped by `bittide down`.")
        result = finish(cluster, failure)
    remove(cluster)
    return result


def remove(cluster: Cluster) -> None:
    """Remove what bears the cluster's label, results and all."""
    with cluster.locked() as exists:
        for kind in (docker.Kind.CONTAINER, docker.Kind.NETWORK, docker.Kind.VOLUME):
            options = ["--force", "--volumes"] if kind == docker.Kind.CONTAINER else []
            if ids := docker.belonging(kind, cluster.project):
                docker.call(kind, "rm", *options, *ids)
        if exists:
            shutil.rmtree(cluster.folder)
