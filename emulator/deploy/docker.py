"""The `docker` and Compose commands, with their failures turned into messages."""

from __future__ import annotations

import json
import logging
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from emulator.enums import TextEnum
from emulator.errors import InputError
from emulator.words import shortened

_logger = logging.getLogger(__name__)

PROJECT_LABEL = "com.docker.compose.project"
_SERVICE_LABEL = "com.docker.compose.service"
_FOLDER_LABEL = "com.docker.compose.project.working_dir"
_LOGGED_CHARACTERS = 300
_QUOTED_LINES = 12  # of a failed command's output
_STANDARD_ERROR = 2  # its file descriptor


class Kind(TextEnum):
    """The things that Compose makes for a project, as the `docker` command names them."""

    CONTAINER = "container"
    NETWORK = "network"
    VOLUME = "volume"


class State(TextEnum):
    """Those of a container's states that matter here. Docker has more, such as "created"."""

    RUNNING = "running"
    PAUSED = "paused"
    EXITED = "exited"
    DEAD = "dead"


@dataclass(frozen=True)
class Container:
    """What Docker said of a container at one moment."""

    name: str
    state: str  # Docker's own word, which need not be one of `State`
    exit_code: int | None  # once it has ended
    out_of_memory: bool = False
    url: str | None = None  # of the port that it publishes

    @property
    def running(self) -> bool:
        return self.state == State.RUNNING

    @property
    def paused(self) -> bool:
        return self.state == State.PAUSED

    @property
    def alive(self) -> bool:
        return self.running or self.paused


def log_command(command: Sequence[str]) -> None:
    """Log a command that is about to run, on one line. The key travels in a file, so no command holds it."""
    one_line = " ".join(shlex.join(command).split())
    _logger.debug("running %s", shortened(one_line, _LOGGED_CHARACTERS))


def log_exit(command: Sequence[str], status: int) -> None:
    """Log that a command has ended. Its output is left out, since an application may print anything."""
    _logger.debug("%s exited with status %d", " ".join(command[:2]), status)


def attempt(
    command: Sequence[str], *, cwd: Path | None = None, env: Mapping[str, str] = {}
) -> subprocess.CompletedProcess[str]:
    """Run to the end, whatever the status. A Ctrl-C reaches only this process, not the command."""
    log_command(command)
    try:
        done = subprocess.run(
            command,
            cwd=cwd,
            env={**os.environ, **env},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
        )
    except OSError as error:
        raise InputError(
            f"Cannot run `{command[0]}`: {error.strerror}.\n"
            "Install Docker, or use `bittide run`, which needs none."
        ) from None
    log_exit(command, done.returncode)
    return done


def call(*arguments: str) -> str:
    """The standard output of `docker ARGUMENTS`."""
    done = attempt(["docker", *arguments])
    if done.returncode:
        raise failed(f"docker {arguments[0]}", done.stderr or done.stdout)
    return done.stdout


def failed(what: str, output: str) -> InputError:
    """The error for a command that failed, which quotes the end of its output."""
    said = "\n".join(f"  {line}" for line in output.strip().splitlines()[-_QUOTED_LINES:])
    unreachable = "docker daemon" in output.lower() and "connect" in output.lower()
    fix = "\nStart Docker, and see that `docker ps` works for this user." if unreachable else ""
    return InputError(f"`{what}` failed:\n{said}{fix}")


def run_with_progress(*arguments: str) -> bool:
    """Run a long `docker` command with its output on standard error, and return whether it succeeded."""
    command = ["docker", *arguments]
    log_command(command)
    sys.stderr.flush()
    done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=_STANDARD_ERROR)
    log_exit(command, done.returncode)
    return done.returncode == 0


def compose_command() -> list[str]:
    """The words that run Compose: its plugin if there is one, or else the older program."""
    if attempt(["docker", "compose", "version"]).returncode == 0:
        return ["docker", "compose"]
    if shutil.which("docker-compose"):
        return ["docker-compose"]
    raise InputError("Docker Compose is missing.\nInstall its plugin for Docker, or docker-compose 1.29.")


def image_id(image: str) -> str | None:
    """None if the engine does not have it."""
    return attempt(["docker", "image", "inspect", "--format", "{{.Id}}", image]).stdout.strip() or None


def belonging(kind: Kind, project: str) -> list[str]:
    """The ids of a Compose project's things of one kind."""
    everything = ["--all"] if kind == Kind.CONTAINER else []
    return call(kind, "ls", "--quiet", *everything, "--filter", f"label={PROJECT_LABEL}={project}").split()


def project_folders() -> dict[str, str]:
    """The folder of each Compose project that has a running container. Without Docker there are none."""
    if not shutil.which("docker"):
        return {}
    line = f'{{{{.Label "{PROJECT_LABEL}"}}}} {{{{.Label "{_FOLDER_LABEL}"}}}}'
    listed = attempt(["docker", "ps", "--filter", f"label={_FOLDER_LABEL}", "--format", line]).stdout
    return dict(row.split(" ", 1) for row in listed.splitlines() if " " in row)


def containers(project: str) -> dict[str, Container]:
    """A Compose project's containers, by service."""
    ids = belonging(Kind.CONTAINER, project)
    if not ids:
        return {}
    done = attempt(["docker", "container", "inspect", *ids])
    if done.returncode and "no such" not in done.stderr.lower():  # one may have been removed since
        raise failed("docker inspect", done.stderr)
    found = {}
    for facts in json.loads(done.stdout or "[]"):
        state = facts["State"]
        service = facts["Config"]["Labels"].get(_SERVICE_LABEL, "")
        bindings_by_port = facts["NetworkSettings"]["Ports"] or {}
        ports = [binding for bindings in bindings_by_port.values() for binding in bindings or ()]
        found[service] = Container(
            name=facts["Name"].lstrip("/"),
            state=state["Status"],
            exit_code=state["ExitCode"] if state["Status"] in (State.EXITED, State.DEAD) else None,
            out_of_memory=state["OOMKilled"],
            url=f"http://127.0.0.1:{ports[0]['HostPort']}" if ports else None,
        )
    return found
