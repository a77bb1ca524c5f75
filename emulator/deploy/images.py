"""Which images a cluster uses, and building the node's from the emulator that is running."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from importlib.metadata import version
from pathlib import Path

import emulator
from emulator import config
from emulator.deploy import docker
from emulator.deploy.files import Files, write_tree
from emulator.errors import InputError

PACKAGE = Path(emulator.__file__).parent
DOCKERFILE = "deploy/Dockerfile"
_IGNORE = "*\n!deploy/requirements.txt\n!emulator\n**/__pycache__\n"


@dataclass(frozen=True)
class Images:
    python: str  # the base of `node`
    node: str
    prometheus: str
    grafana: str

    def overridden(self) -> Images:
        """With the names that the environment gives."""
        given = {field.name: os.environ.get(variable(field.name)) for field in fields(self)}
        return replace(self, **{role: name for role, name in given.items() if name})

    def overridable(self, role: str) -> str:
        """A name for a Compose file, which reads the environment itself."""
        return f"${{{variable(role)}:-{getattr(self, role)}}}"


def variable(role: str) -> str:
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
        if path.is_file() and not any(
            part.startswith((".", "__pycache__", "_bundled")) for part in inside.parts
        ):
            files[f"emulator/{inside.as_posix()}"] = path.read_bytes()
    return files


def fetch(image: str, role: str, say: Callable[[str], None]) -> str:
    """See that the engine has this image, and return its id."""
    if found := docker.image_id(image):
        return found
    if image.startswith("bittide-") and image.endswith(":local"):
        raise InputError(
            f"Docker has no image {image}.\nRun `make images` in a checkout of bittide-emulator."
        )
    say(f"Pulling {image}")
    if docker.succeeds_aloud("pull", image) and (found := docker.image_id(image)):
        return found
    leave = f"leave it out with --without {role}, " if role in ("prometheus", "grafana") else ""
    raise InputError(
        f"Cannot pull {image}.\nName another image in {variable(role)}, {leave}"
        "or, with no registry in reach, run `make images` and add --local-images."
    )


def ensure_node(images: Images, say: Callable[[str], None]) -> str:
    """The node image to run: the user's own, or one tagged with a digest of its sources, so never stale."""
    docker.call("version")
    images = images.overridden()
    if os.environ.get(variable("node")):
        fetch(images.node, "node", say)
        return images.node
    files = context()
    digest = hashlib.sha256(fetch(images.python, "python", say).encode())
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
