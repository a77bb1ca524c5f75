"""A cluster on Kubernetes: a pod per node behind a headless Service.

The pods are bare. Nothing may replace one, since its node's files would go with it, and a second container
must outlive the node to hand over its results, which would keep a Job from ever completing. A node that can
rejoin is restarted within its pod, where it finds its files again.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from emulator.deploy import payload, restarts
from emulator.deploy.files import Executable, Files, to_yaml
from emulator.deploy.layout import CLUSTER_DOMAIN, FRAME_PORT, METRICS_PORT, RESULTS, USER_ID, Role
from emulator.deploy.plan import NOTICE, Monitor, Mount, Plan
from emulator.enums import TextEnum
from emulator.errors import InputError
from emulator.host import PEER_DOMAIN

FILE = "kubernetes.yaml"
CONFIG_MAP_LIMIT_BYTES = 1 << 20

Object = dict[str, Any]

_LABEL = "[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"  # of DNS
_LOCKED_DOWN = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ("ALL",)}}
_USER_IDS = {Role.NODE: USER_ID, Role.PROMETHEUS: 65534, Role.GRAFANA: 472}  # as their images have them
_DATA_FOLDERS = {Role.PROMETHEUS: "/prometheus", Role.GRAFANA: "/var/lib/grafana"}
_READINESS_PATHS = {Role.PROMETHEUS: "/-/ready", Role.GRAFANA: "/api/health"}

_COLLECT = f"""#!/bin/sh
# Copies every node's results into DIR, for `bittide report DIR`. Options after DIR go to kubectl.
set -eu
[ $# -ge 1 ] || {{ echo "usage: $0 DIR [OPTION...]" >&2; exit 2; }}
out=$1
shift
mkdir -p "$out"
status=0
for pod in @PODS@; do
    @KUBECTL@ "$@" cp --container results "$pod:{RESULTS}" "$out" || status=1
done
exit $status
"""


class _Kind(TextEnum):
    """The kinds of Kubernetes object that an export holds."""

    CONFIG_MAP = "ConfigMap"
    DEPLOYMENT = "Deployment"
    POD = "Pod"
    SERVICE = "Service"


class _MountedFiles(NamedTuple):
    """The three objects that bring a `Mount` into a container."""

    config_map: Object
    volume: Object  # for the pod
    volume_mount: Object  # for the container


def secret_name(plan: Plan) -> str:
    return f"{plan.name}-key"


def kubectl(plan: Plan) -> str:
    return f"kubectl --namespace {plan.namespace}" if plan.namespace else "kubectl"


def _domain(plan: Plan, namespace: str) -> str:
    return f"{namespace}.svc.{plan.cluster_domain.removesuffix('.')}."


def _full_name(plan: Plan, service: str) -> str:
    """A Service's name in DNS, with the final dot that keeps a resolver from trying any other domain.

    A pod has no record while it is absent. A short name such as node-0.life would then be tried under the
    host's search domains, and at last on the internet. In files for any namespace the name has to stay
    short, and a node completes it from `_peer_domain`.
    """
    return f"{service}.{_domain(plan, plan.namespace)}" if plan.namespace else service


def _peer_domain(plan: Plan) -> list[Object]:
    """The variables that tell a node its domain, once Kubernetes has said which namespace it is in."""
    return [
        {"name": "POD_NAMESPACE", "valueFrom": {"fieldRef": {"fieldPath": "metadata.namespace"}}},
        {"name": PEER_DOMAIN, "value": _domain(plan, "$(POD_NAMESPACE)")},
    ]


def _check_names(plan: Plan) -> None:
    if plan.namespace is not None and not re.fullmatch(_LABEL, plan.namespace):
        raise InputError(
            f'--namespace "{plan.namespace}": use up to 63 lower-case letters, digits and hyphens.'
        )
    if not re.fullmatch(rf"{_LABEL}(\.{_LABEL})*\.?", plan.cluster_domain):
        raise InputError(
            f'--cluster-domain "{plan.cluster_domain}": give a lower-case name, such as {CLUSTER_DOMAIN}.'
        )


def _labels(plan: Plan, component: Role) -> dict[str, str]:
    return {
        "app.kubernetes.io/name": "bittide",
        "app.kubernetes.io/instance": plan.name,
        "app.kubernetes.io/component": component,
    }


def _object(plan: Plan, kind: _Kind, name: str, labels: dict[str, str], **body: Any) -> Object:
    version = "apps/v1" if kind == _Kind.DEPLOYMENT else "v1"
    metadata = {"name": name, "labels": labels}
    if plan.namespace:
        metadata["namespace"] = plan.namespace
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **body}


def _literal(text: str) -> str:
    """Text in which Kubernetes will expand no variable."""
    return text.replace("$", "$$")


def _pod_settings(component: Role) -> Object:
    """What every pod has: an unprivileged user, and no access to the Kubernetes API."""
    user = _USER_IDS[component]
    security = {"runAsNonRoot": True, "runAsUser": user, "runAsGroup": user, "fsGroup": user}
    return {
        "automountServiceAccountToken": False,
        "enableServiceLinks": False,
        "securityContext": security | {"seccompProfile": {"type": "RuntimeDefault"}},
    }


def _mount_files(plan: Plan, component: Role, mount: Mount) -> _MountedFiles:
    if (size := sum(map(len, mount.files.values()))) > CONFIG_MAP_LIMIT_BYTES:
        largest = max(mount.files, key=lambda name: len(mount.files[name]))
        fix = "Put large files in an image of your own, and name it in BITTIDE_PYTHON_IMAGE."
        if isinstance(mount.files[largest], Executable):
            fix = payload.PROGRAM_IN_IMAGE
        raise InputError(
            f"The files for {mount.target} come to {size:,} bytes, and a ConfigMap holds "
            f"{CONFIG_MAP_LIMIT_BYTES:,}. The largest is {largest}.\n{fix}"
        )
    volume = mount.name
    name = f"{plan.name}-{volume}"
    contents: Object = {}
    items = []
    for position, (path, data) in enumerate(mount.files.items()):
        key = f"file-{position}"  # a key allows fewer characters than a path
        item: Object = {"key": key, "path": path}
        if isinstance(data, Executable):
            item["mode"] = 0o555
        items.append(item)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            contents.setdefault("binaryData", {})[key] = base64.b64encode(data).decode()
        else:
            contents.setdefault("data", {})[key] = text
    return _MountedFiles(
        _object(plan, _Kind.CONFIG_MAP, name, _labels(plan, component), **contents),
        {"name": volume, "configMap": {"name": name, "items": items}},
        {"name": volume, "mountPath": mount.target, "readOnly": True},
    )


def _nodes(plan: Plan) -> Iterator[Object]:
    """The nodes' ConfigMap, their Service, and a Pod for each."""
    labels = _labels(plan, Role.NODE)
    mounted = _mount_files(plan, Role.NODE, plan.payload(f".{_full_name(plan, plan.name)}"))
    yield mounted.config_map
    ports = [("frames", FRAME_PORT, "UDP"), ("metrics", METRICS_PORT, "TCP")]
    service = {
        "clusterIP": "None",
        "publishNotReadyAddresses": True,
        "selector": labels,
        "ports": [{"name": name, "port": port, "protocol": protocol} for name, port, protocol in ports],
    }
    yield _object(plan, _Kind.SERVICE, plan.name, labels, spec=service)

    results = {"name": "results", "mountPath": RESULTS}
    volumes = [mounted.volume, {"name": "results", "emptyDir": {}}, {"name": "tmp", "emptyDir": {}}]
    volume_mounts = [mounted.volume_mount, results, {"name": "tmp", "mountPath": "/tmp"}]
    if plan.network.transport.key_file:
        key = {"secretName": secret_name(plan), "defaultMode": 0o440}
        volumes.append({"name": "key", "secret": key})
        volume_mounts.append(
            {"name": "key", "mountPath": str(payload.KEY), "subPath": "key", "readOnly": True}
        )
    common = {
        "image": plan.images.overridden().node,
        "securityContext": _LOCKED_DOWN | {"readOnlyRootFilesystem": True},
    }
    results_container = {  # it only sleeps, so that `kubectl cp` works once the node has ended
        "name": "results",
        "command": ("sh", "-c", "trap 'exit 0' TERM; sleep infinity & wait"),
        "volumeMounts": [results],
        "resources": {"requests": {"cpu": "1m", "memory": "8Mi"}},
    }
    rejoins = plan.network.nodes_may_rejoin
    for node, host in plan.hosts.items():
        container: Object = {
            "name": "node",
            "args": tuple(map(_literal, plan.arguments(node, force=False))),
            "ports": [{"name": name, "containerPort": port, "protocol": kind} for name, port, kind in ports],
            "volumeMounts": volume_mounts,
            "resources": {"requests": {"cpu": "100m", "memory": "96Mi"}},
        }
        if not plan.namespace:
            container["env"] = _peer_domain(plan)
        if rejoins:
            container["command"] = list(map(_literal, restarts.ENTRY_POINT))
        spec = {
            "hostname": host,
            "subdomain": plan.name,
            "restartPolicy": "OnFailure" if rejoins else "Never",
            **_pod_settings(Role.NODE),
            "containers": [container | common, results_container | common],
            "volumes": volumes,
        }
        pod = _object(plan, _Kind.POD, f"{plan.name}-{host}", labels, spec=spec)
        pod["metadata"]["annotations"] = {
            "bittide/node": node,
            "kubectl.kubernetes.io/default-container": "node",
        }
        yield pod


def _monitor(plan: Plan, monitor: Monitor) -> Iterator[Object]:
    """A monitor's ConfigMaps, its Deployment and its Service."""
    role = monitor.role
    name = f"{plan.name}-{monitor.role}"
    labels = _labels(plan, monitor.role)
    mounted = [_mount_files(plan, role, mount) for mount in monitor.mounts]
    volumes = [each.volume for each in mounted]
    volume_mounts = [each.volume_mount for each in mounted]
    for each in mounted:
        yield each.config_map
    container = {
        "name": role,
        "image": plan.images.overridden().name(role),
        "args": monitor.arguments,
        "env": [{"name": key, "value": value} for key, value in monitor.environment.items()],
        "ports": [{"name": "http", "containerPort": monitor.port}],
        "readinessProbe": {"httpGet": {"path": _READINESS_PATHS[role], "port": "http"}, "periodSeconds": 2},
        "volumeMounts": [*volume_mounts, {"name": "data", "mountPath": _DATA_FOLDERS[role]}],
        "resources": {"requests": {"cpu": "100m", "memory": "256Mi"}},
        "securityContext": _LOCKED_DOWN,
    }
    pod = {
        **_pod_settings(role),
        "containers": [container],
        "volumes": [*volumes, {"name": "data", "emptyDir": {}}],
    }
    template = {"metadata": {"labels": labels}, "spec": pod}
    yield _object(
        plan, _Kind.DEPLOYMENT, name, labels, spec={"selector": {"matchLabels": labels}, "template": template}
    )
    ports = [{"name": "http", "port": monitor.port}]
    yield _object(plan, _Kind.SERVICE, name, labels, spec={"selector": labels, "ports": ports})


def files(plan: Plan) -> Files:
    """The manifest, and the script that collects the results."""
    _check_names(plan)
    objects = list(_nodes(plan))
    prometheus = _full_name(plan, f"{plan.name}-prometheus")
    for monitor in plan.monitors(f".{_full_name(plan, plan.name)}", prometheus):
        objects += _monitor(plan, monitor)
    pods = " ".join(f"{plan.name}-{host}" for host in plan.hosts.values())
    return {
        FILE: to_yaml(*objects, comment=f"{NOTICE}\nkubectl create -f {FILE}"),
        "collect.sh": _COLLECT.replace("@PODS@", pods).replace("@KUBECTL@", kubectl(plan)).encode(),
    }
