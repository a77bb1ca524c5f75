"""A cluster as a Swarm stack. Its files travel as configs, since hosts share no folders."""

from __future__ import annotations

from typing import Any

from emulator.deploy import compose, payload, restarts
from emulator.deploy.files import Executable, Files, to_yaml
from emulator.deploy.layout import RESULTS, VOLUME, Role
from emulator.deploy.plan import NOTICE, Mount, Plan
from emulator.errors import InputError

FILE = "stack.yml"
PUBLISH_FILE = "publish.yml"
VERSION = "3.8"  # of the file format, which `docker stack` reads and Compose no longer does
CONFIG_LIMIT_BYTES = 500 * 1024 - 1

_COLLECT = f"""#!/bin/sh
# Copies the results of this host's nodes into DIR. Run it on every host, bring the folders together,
# and run `bittide report DIR`.
set -eu
[ $# -ge 1 ] || {{ echo "usage: $0 DIR [STACK]" >&2; exit 2; }}
stack=${{2:-@NAME@}}
# The nodes of one host share a volume, so any of their containers has it all.
container=$(docker ps --all --quiet --filter "volume=${{stack}}_{VOLUME}" | head -n 1)
[ -n "$container" ] || {{ echo "No node of $stack has a container on this host." >&2; exit 1; }}
mkdir -p "$1"
docker cp "$container:{RESULTS}/." "$1"
"""


def files(plan: Plan) -> Files:
    """The stack file, the files that its configs name, and the script that collects the results."""
    exported: Files = {}
    configs: dict[str, Any] = {}

    def add_configs(mount: Mount) -> list[dict[str, Any]]:
        """Make a config of each of a mount's files, and return the entries with which a service uses them."""
        uses = []
        for position, (name, data) in enumerate(mount.files.items()):
            path = f"deploy/{mount.folder}/{name}"
            key = f"{mount.name}-{position}"
            if len(data) > CONFIG_LIMIT_BYTES and isinstance(data, Executable):
                raise InputError(
                    f"The program {name} has {len(data):,} bytes, and a Swarm config holds"
                    f" {CONFIG_LIMIT_BYTES:,}.\n{payload.PROGRAM_IN_IMAGE}"
                )
            if len(data) > CONFIG_LIMIT_BYTES or not (data or name.endswith(".py")):
                raise InputError(
                    f"{name} has {len(data):,} bytes, and a Swarm config holds 1 to {CONFIG_LIMIT_BYTES:,}.\n"
                    "Leave it out, or put it in an image of your own and name that in BITTIDE_PYTHON_IMAGE."
                )
            exported[path] = data or b"\n"  # an empty module is the same with a blank line
            configs[key] = {"file": compose.literal(f"./{path}")}
            use: dict[str, Any] = {"source": key, "target": compose.literal(f"{mount.target}/{name}")}
            if isinstance(data, Executable):
                use["mode"] = 0o555
            uses.append(use)
        return uses

    services: dict[str, Any] = {}
    given = add_configs(plan.payload())
    key_file = plan.network.transport.key_file
    rejoins = plan.network.nodes_may_rejoin
    restart_policy = {"condition": "on-failure", "delay": "1s"} if rejoins else {"condition": "none"}
    for node, host in plan.hosts.items():
        # The volume outlives the stack, and so may hold an earlier run.
        services[host] = compose.node_service(plan.arguments(node, force=True), plan, key_file) | {
            "configs": given,
            "volumes": [f"{VOLUME}:{RESULTS}", {"type": "tmpfs", "target": "/tmp"}],
            # A name must give the node's own address, not a balancer's.
            "deploy": {"endpoint_mode": "dnsrr", "restart_policy": restart_policy},
        }
        if rejoins:
            services[host]["entrypoint"] = [compose.literal(word) for word in restarts.ENTRY_POINT]
    for monitor in plan.monitors():
        services[monitor.role] = {
            "image": plan.images.overridable(monitor.role),
            "configs": [use for mount in monitor.mounts for use in add_configs(mount)],
            "environment": dict(monitor.environment),
            "dns": compose.NO_RESOLVER,
            "deploy": {"endpoint_mode": "dnsrr"},
        }
        if monitor.arguments:
            services[monitor.role]["command"] = monitor.arguments
    whole = {"version": VERSION, **compose.document(services, key_file), "configs": configs}
    exported[FILE] = to_yaml(whole, comment=f"{NOTICE}\ndocker stack deploy -c {FILE} {plan.name}")
    exported["collect.sh"] = _COLLECT.replace("@NAME@", plan.name).encode()
    if Role.GRAFANA in plan.roles:
        exported |= _publish()
    return exported


def _publish() -> Files:
    """Swarm cannot publish a port on loopback alone, so opening Grafana is a step of its own."""
    grafana = {
        "ports": [f"${{{compose.port_variable(Role.GRAFANA)}:-3000}}:3000"],
        "deploy": {"endpoint_mode": "vip"},
        "environment": {"GF_AUTH_DISABLE_LOGIN_FORM": "true", "GF_AUTH_BASIC_ENABLED": "false"},
    }
    warning = "Add `-c publish.yml` to let anyone who reaches any host of the swarm view Grafana."
    return {PUBLISH_FILE: to_yaml({"version": VERSION, "services": {"grafana": grafana}}, comment=warning)}
