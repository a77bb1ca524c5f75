"""The clusters that `up` has made, and finding them again.

Each has a private folder in the user's state directory, with copies of all that it was made from. So
nothing here reads the user's configuration, which may since have been edited or deleted.
"""

from __future__ import annotations

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from emulator import config
from emulator.deploy import docker
from emulator.deploy.layout import host_of, label_of
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.store.files import write_text
from emulator.words import listing

FORMAT = 1
_RECORD = "cluster.json"


def home() -> Path:
    """The folder that holds a folder for each cluster."""
    state = os.environ.get("XDG_STATE_HOME", "")
    base = Path(state) if os.path.isabs(state) else Path.home() / ".local/state"
    return base / "bittide/clusters"


@dataclass
class Cluster:
    """The record of one cluster, which later commands read to find its containers and its run directory."""

    name: str
    project: str  # Compose's, which labels every container, network and volume
    directory: str  # the run's, as an absolute path
    nodes: list[str]
    image: str
    collected: bool = False  # the results have been written to `directory`

    @property
    def folder(self) -> Path:
        return home() / self.name

    def save(self) -> None:
        write_text(self.folder / _RECORD, json.dumps({"format": FORMAT, **asdict(self)}, indent=2) + "\n")

    @contextmanager
    def locked(self) -> Iterator[bool]:
        """Keep other commands out, and take up what they changed. Yields whether the cluster exists."""
        try:
            descriptor = os.open(self.folder, os.O_RDONLY)
        except FileNotFoundError:
            yield False
            return
        try:
            with suppress(OSError):  # a file system without locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            now = next((cluster for cluster in known() if cluster.project == self.project), None)
            if now:
                self.directory = now.directory
                self.collected = now.collected
            yield now is not None
        finally:
            os.close(descriptor)

    def network(self) -> Network:
        """The network as the cluster's nodes have it."""
        return config.load(self.folder / "deploy/network/config.toml", check_files=False)

    def containers(self) -> dict[str, docker.Container]:
        """All its containers, by service."""
        return docker.containers(self.project)

    def node_containers(self) -> dict[str, docker.Container | None]:
        """Each node's container, or None if that is gone."""
        found = self.containers()
        return {name: found.get(host_of(index)) for index, name in enumerate(self.nodes)}

    def running(self) -> bool:
        return any(container and container.alive for container in self.node_containers().values())


def known() -> list[Cluster]:
    """Every cluster that has a record, whether or not it still runs."""
    clusters = []
    for path in sorted(home().glob(f"*/{_RECORD}")):
        try:
            fields = json.loads(path.read_bytes())
            if fields.pop("format") > FORMAT:
                raise ValueError("a later release wrote it")
            clusters.append(Cluster(**fields))
        except FileNotFoundError:
            continue  # taken down just now
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(
                f"{path} is not a record of a cluster ({error}).\n"
                f"Remove the containers bittide-{path.parent.name}-… with docker, and delete that folder."
            ) from None
    return clusters


def named(name: str | None) -> list[Cluster]:
    """The cluster of this name, which may be given as its configuration was; with no name, all."""
    clusters = known()
    if name is None:
        return clusters
    for wanted in (name, label_of(Path(name).name.removesuffix(".toml"))):
        if found := [cluster for cluster in clusters if cluster.name == wanted]:
            return found
    others = f"There is {listing([cluster.name for cluster in clusters])}." if clusters else ""
    raise InputError(f'No cluster is named "{name}". {others or "`bittide up` starts one."}')
