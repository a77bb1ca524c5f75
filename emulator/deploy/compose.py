"""A cluster on one machine, for Compose v2 and docker-compose 1.29."""

from __future__ import annotations

from typing import Any

from emulator.deploy import images, payload
from emulator.deploy.files import Files, to_yaml
from emulator.deploy.layout import RESULTS, VOLUME, Role, host_of
from emulator.deploy.plan import NOTICE, Mount, Plan

FILE = "docker-compose.yml"
VERSION = "3.8"
LOGGING = {"driver": "json-file", "options": {"max-size": "10m"}}

# Docker asks the host's resolver for a container that has not started yet, and some other machine may
# have that name. With no resolver to ask, such a look-up just fails.
NO_RESOLVER = ("127.0.0.1",)


def literal(text: str) -> str:
    """Text in which Compose will substitute nothing."""
    return text.replace("$", "$$")


def port_variable(role: Role) -> str:
    """The environment variable with which a user chooses the port that a monitor publishes."""
    return f"BITTIDE_{role.upper()}_PORT"


def node_service(plan: Plan, node: str) -> dict[str, Any]:
    """What Compose and Swarm say alike of a node."""
    service = {
        "image": plan.images.overridable(Role.NODE),
        "command": tuple(map(literal, plan.arguments(node))),
        "init": True,
        "read_only": True,
        "cap_drop": ("ALL",),
        "dns": NO_RESOLVER,
        "logging": LOGGING,
    }
    if plan.network.transport.key_file:
        service["secrets"] = (payload.KEY.name,)
    return service


def document(services: dict[str, Any], key_file: str | None) -> dict[str, Any]:
    """A whole Compose or Swarm file around these services."""
    whole = {"version": VERSION, "services": services, "volumes": {VOLUME: {}}}
    if key_file:
        whole["secrets"] = {payload.KEY.name: {"file": literal(key_file)}}
    return whole


def _bind(mount: Mount) -> str:
    return f"./deploy/{mount.folder}:{mount.target}:ro"


def files(plan: Plan, *, build: bool = True, key_file: str | None = None) -> Files:
    """Without `build`, the engine must have the node image. `key_file` stands in for the network's own."""
    mounts = [plan.payload()]
    services: dict[str, Any] = {}
    for node, host in plan.hosts.items():
        services[host] = node_service(plan, node)
        services[host] |= {"tmpfs": ("/tmp",), "volumes": (_bind(mounts[0]), f"{VOLUME}:{RESULTS}")}
        if build and host == host_of(0):
            base = {"PYTHON_IMAGE": plan.images.overridable(Role.PYTHON)}
            recipe = {"context": ".", "dockerfile": images.DOCKERFILE, "args": base}
            services[host] |= {"build": recipe, "pull_policy": "build"}
        elif build:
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
        if monitor.environment:
            services[monitor.role]["environment"] = dict(monitor.environment)
        mounts += monitor.mounts
    whole = document(services, key_file or plan.network.transport.key_file)
    pages = "".join(f"\n{each.role.title()}: http://127.0.0.1:{each.port}" for each in reversed(monitors))
    text = to_yaml(whole, comment=f"{NOTICE}\nStart it with `docker compose up`.{pages}")
    return {FILE: text} | {name: data for mount in mounts for name, data in mount.exported.items()}
