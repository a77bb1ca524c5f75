"""Which images a cluster uses, and building the node's from the emulator that is running."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

import emulator
from emulator import config
from emulator.deploy import docker
from emulator.deploy.files import Files, write_tree
from emulator.deploy.layout import MONITORS, Role
from emulator.errors import InputError

PACKAGE = Path(emulator.__file__).parent
DOCKERFILE = "deploy/Dockerfile"
_IGNORE = "*\n!deploy/requirements.txt\n!emulator\n**/__pycache__\n"


@dataclass(frozen=True)
class Images:
    """The name of the image for each `Role`."""

    python: str  # the base of `node`
    node: str
    prometheus: str
    grafana: str

    def name(self, role: Role) -> str:
        name: str = getattr(self, role)
        return name

    def overridden(self) -> Images:
        """With the names that the environment gives."""
        given = {role.value: os.environ.get(variable(role)) for role in Role}
        return replace(self, **{role: name for role, name in given.items() if name})

    def overridable(self, role: Role) -> str:
        """A name for a Compose file, which reads the environment itself."""
        return f"${{{variable(role)}:-{self.name(role)}}}"


def variable(role: Role) -> str:
    """The environment variable with which a user names another image."""
    return f"BITTIDE_{role.upper()}_IMAGE"


def choose(*, local: bool) -> Images:
    """The official images, or the stand-ins of `make images`, which has none for Grafana."""
    release = version("bittide-emulator").replace("+", "-")
    return Images(
        python="bittide-python:local" if local else "python:3.11.14-slim-bookworm",
        node=f"bittide-node:{'local' if local else release}",
        prometheus="bittide-prometheus:local" if local else "prom/prometheus:v3.13.2",
        grafana="grafana/grafana:13.2.2",
    )


def context() -> Files:
    """All that the Dockerfile needs, laid out as in a checkout."""
    files = {".dockerignore": _IGNORE.encode()}
    for name in ("Dockerfile", "requirements.txt"):
        files[f"deploy/{name}"] = (config.bundled("deploy") / name).read_bytes()
    for path in sorted(PACKAGE.rglob("*")):
        inside = path.relative_to(PACKAGE)
        left_out = any(part.startswith((".", "__pycache__", "_bundled")) for part in inside.parts)
        if path.is_file() and not left_out:
            files[f"emulator/{inside.as_posix()}"] = path.read_bytes()
    return files


def fetch(image: str, role: Role, say: Callable[[str], None]) -> str:
    """See that the engine has this image, and return its id."""
    if found := docker.image_id(image):
        return found
    if image.startswith("bittide-") and image.endswith(":local"):
        raise InputError(
            f"Docker has no image {image}.\nRun `make images` in a checkout of bittide-emulator."
        )
    say(f"Pulling {image}")
    if docker.run_with_progress("pull", image) and (found := docker.image_id(image)):
        return found
    leave = f"leave it out with --without {role}, " if role in MONITORS else ""
    raise InputError(
        f"Cannot pull {image}.\nName another image in {variable(role)}, {leave}"
        "or, with no registry in reach, run `make images` and add --local-images."
    )


def ensure_node(images: Images, say: Callable[[str], None]) -> str:
    """The node image to run: the user's own, or one tagged with a digest of its sources, so never stale."""
    docker.call("version")
    images = images.overridden()
    if os.environ.get(variable(Role.NODE)):
        fetch(images.node, Role.NODE, say)
        return images.node
    files = context()
    digest = hashlib.sha256(fetch(images.python, Role.PYTHON, say).encode())
    for name, data in files.items():
        digest.update(f"{name}\0{len(data)}\0".encode() + data)
    tag = f"{images.node}-{digest.hexdigest()[:12]}"
    if not docker.image_id(tag):
        say(f"Building {tag} on {images.python}")
        with tempfile.TemporaryDirectory(prefix="bittide-image-") as folder:
            write_tree(Path(folder), files)
            options = ["--force-rm", "--tag", tag, "--build-arg", f"PYTHON_IMAGE={images.python}"]
            docker.call("build", *options, "--file", f"{folder}/{DOCKERFILE}", folder)
    return tag
