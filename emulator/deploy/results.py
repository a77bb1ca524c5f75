"""Bringing a cluster's results out of its volume, and making a run directory of them.

They are copied, not mounted, so the files belong to the user whoever the containers run as.
"""

from __future__ import annotations

import shutil
import subprocess
import tarfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from emulator import api
from emulator.deploy import docker
from emulator.deploy.cluster import Cluster
from emulator.deploy.layout import RESULTS, VOLUME
from emulator.model.records import RunFailure
from emulator.report.result import Result
from emulator.store import rundir
from emulator.store.files import cannot_write, replacing
from emulator.store.result import Command

_DESCRIPTION = ("config.toml", "calendar.json")


def remember(cluster: Cluster) -> None:
    """Keep a copy of what describes the run, in case its directory is deleted or used again."""
    for name in _DESCRIPTION:
        if (path := Path(cluster.directory) / name).exists():
            shutil.copyfile(path, cluster.folder / name)


def collect(cluster: Cluster, failure: RunFailure | None) -> Result | None:
    """Copy the results out and merge them, once no node runs. Returns None if the volume is gone.

    `failure` is one that the nodes cannot have recorded themselves.
    """
    if not (source := _holder(cluster)):
        return None
    try:
        directory = _destination(cluster)
        _copy_out(source, directory)
    except OSError as error:
        raise cannot_write(Path(cluster.directory), error) from None
    result = api.merge(directory, failure=failure, command=Command.UP)
    cluster.directory = str(directory)
    cluster.collected = True
    cluster.save()
    return result


def _holder(cluster: Cluster) -> str | None:
    """A container that has the volume, made for the purpose if the nodes' own were removed."""
    if found := next(filter(None, cluster.node_containers().values()), None):
        return found.name
    if not docker.belonging(docker.Kind.VOLUME, cluster.project):
        return None
    options = ["--label", f"{docker.PROJECT_LABEL}={cluster.project}", "--network", "none"]
    volume = f"{cluster.project}_{VOLUME}:{RESULTS}"
    return docker.call("create", *options, "--volume", volume, cluster.image).strip()


def _destination(cluster: Cluster) -> Path:
    """The run's directory or, if something else has since been put there, a new one beside it."""
    first = Path(cluster.directory)
    directory = first
    stored = [cluster.folder / name for name in _DESCRIPTION]
    ours = {path.name: path.read_bytes() for path in stored if path.exists()}
    attempt = 1
    while _is_taken(directory, ours):
        attempt += 1
        directory = first.with_name(f"{first.name}-{attempt}")
    directory.mkdir(parents=True, exist_ok=True)
    for name, data in ours.items():
        if not (directory / name).exists():
            with replacing(directory / name) as file:
                file.write(data)
    return directory


def _is_taken(directory: Path, ours: Mapping[str, bytes]) -> bool:
    """Whether a directory holds a finished run, a run of something else, or files that are in the way."""
    if (directory / "summary.json").exists():
        return True
    present = {name: (directory / name).read_bytes() for name in ours if (directory / name).exists()}
    if any(data != ours[name] for name, data in present.items()):
        return True
    return "config.toml" not in present and any((directory / name).exists() for name in rundir.MERGED)


def _place(name: str) -> PurePosixPath | None:
    """Where a file of the volume goes. What applications wrote in their working folder goes to files/."""
    path = PurePosixPath(*PurePosixPath(name).parts[1:])
    if len(path.parts) > 2 and path.parts[0] == "nodes" and path.parts[1].endswith(".files"):
        return None if ".." in path.parts else path  # an application's own folder
    if not path.parts or any(part.startswith(".") for part in path.parts) or str(path) in _DESCRIPTION:
        return None
    if path.parts[0] == "nodes":
        return path if path.suffix in (".json", ".counters", ".journal", ".samples", ".stack") else None
    return "files" / path


def _copy_out(container: str, directory: Path) -> None:
    """Unpack the wanted files from the archive of the volume that `docker cp` streams."""
    command = ["docker", "cp", f"{container}:{RESULTS}", "-"]
    docker.log_command(command)
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
    ) as copy:
        tar_error = ""
        try:
            with tarfile.open(fileobj=copy.stdout, mode="r|") as archive:
                for member in archive:
                    place = _place(member.name)
                    if place and member.isfile() and (source := archive.extractfile(member)):
                        (directory / place).parent.mkdir(parents=True, exist_ok=True)
                        with replacing(directory / place) as file:
                            shutil.copyfileobj(source, file)
        except tarfile.TarError as error:
            tar_error = str(error)
        _, stderr = copy.communicate()
    docker.log_exit(command, copy.returncode)
    if copy.returncode or tar_error:
        raise docker.failed("docker cp", stderr.decode(errors="replace") or tar_error)
