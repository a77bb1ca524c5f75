"""A cluster on one machine, for Compose v2 and docker-compose 1.29."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from emulator.deploy import images, payload
from emulator.deploy.files import Files, to_yaml
from emulator.deploy.layout import RESULTS, VOLUME, Role, host_of
from emulator.deploy.plan import NOTICE, Mount, Plan

FILE = "docker-compose.yml"
KEY_COPY = "key"
LOGGING = {"driver": "json-file", "options": {"max-size": "10m"}}

# Docker asks the host's resolver for a container that has not started yet, and some other machine may
# have that name. With no resolver to ask, such a look-up just fails.
NO_RESOLVER = ("127.0.0.1",)

# Where SELinux is on, "z" labels the files so that containers may read them. Elsewhere it does nothing.
_BIND_OPTIONS = "ro,z"


def literal(text: str) -> str:
    """Text in which Compose will substitute nothing."""
    return text.replace("$", "$$")


def port_variable(role: Role) -> str:
    """The environment variable with which a user chooses the port that a monitor publishes."""
    return f"BITTIDE_{role.upper()}_PORT"


def node_service(arguments: Sequence[str], plan: Plan, key_file: str | None) -> dict[str, Any]:
    """What Compose and Swarm say alike of a node."""
    service = {
        "image": plan.images.overridable(Role.NODE),
        "command": tuple(map(literal, arguments)),
        "init": True,
        "read_only": True,
        "cap_drop": ("ALL",),
        "dns": NO_RESOLVER,
        "logging": LOGGING,
    }
    if key_file:
        service["secrets"] = (payload.KEY.name,)
    return service


def document(services: dict[str, Any], key_file: str | None) -> dict[str, Any]:
    """A whole Compose or Swarm file around these services."""
    whole: dict[str, Any] = {"services": services, "volumes": {VOLUME: {}}}
    if key_file:
        whole["secrets"] = {payload.KEY.name: {"file": literal(key_file)}}
    return whole


def _bind(mount: Mount) -> str:
    return f"./deploy/{mount.folder}:{mount.target}:{_BIND_OPTIONS}"


def files(plan: Plan, *, exported: bool = True) -> Files:
    """The files of an export, or else those for `up`.

    An export builds the node image, and each start of it replaces the run before. `up` has built the image,
    puts a copy of any key in `KEY_COPY`, and runs once, so that nothing may replace a node's files.
    """
    mounts = [plan.payload()]
    key_file = plan.network.transport.key_file
    volumes = [_bind(mounts[0]), f"{VOLUME}:{RESULTS}"]
    if key_file and not exported:  # a secret cannot be given an SELinux label
        volumes.append(f"./{KEY_COPY}:{payload.KEY}:{_BIND_OPTIONS}")
        key_file = None
    services: dict[str, Any] = {}
    for node, host in plan.hosts.items():
        services[host] = node_service(plan.arguments(node, force=exported), plan, key_file)
        services[host] |= {"tmpfs": ("/tmp",), "volumes": tuple(volumes)}
        if exported and host == host_of(0):
            base = {"PYTHON_IMAGE": plan.images.overridable(Role.PYTHON)}
            recipe = {"context": ".", "dockerfile": images.DOCKERFILE, "args": base}
            # With "build" as its policy, every `up` could make a new image, and recreate all the nodes.
            services[host] |= {"build": recipe, "pull_policy": "never"}
        elif exported:
            # 1.29 would try to pull the image of a service that does not come after its builder.
            services[host] |= {"depends_on": (host_of(0),), "pull_policy": "never"}
    monitors = plan.monitors()
    for monitor in monitors:
        services[monitor.role] = {
            "image": plan.images.overridable(monitor.role),
            "ports": [f"127.0.0.1:${{{port_variable(monitor.role)}:-{monitor.port}}}:{monitor.port}"],
            "volumes": [_bind(mount) for mount in monitor.mounts],
            "dns": NO_RESOLVER,
            "logging": LOGGING,
        }
        if monitor.arguments:
            services[monitor.role]["command"] = monitor.arguments
        if monitor.environment:
            services[monitor.role]["environment"] = dict(monitor.environment)
        mounts += monitor.mounts
    whole = document(services, key_file)
    pages = "".join(f"\n{each.role.title()}: http://127.0.0.1:{each.port}" for each in reversed(monitors))
    text = to_yaml(whole, comment=f"{NOTICE}\nStart it with `docker compose up`.{pages}")
    return {FILE: text} | {name: data for mount in mounts for name, data in mount.exported.items()}
