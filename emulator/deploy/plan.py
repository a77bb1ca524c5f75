"""A cluster in the terms that Compose, Swarm and Kubernetes share: hosts, commands and mounted files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from emulator import api
from emulator.deploy import images, payload
from emulator.deploy.files import Files, to_yaml
from emulator.deploy.layout import (
    CLUSTER_DOMAIN,
    FRAME_PORT,
    MAX_LABEL_CHARACTERS,
    METRICS_PORT,
    MONITORS,
    RESULTS,
    Role,
    host_of,
    label_of,
)
from emulator.deploy.rules import rules
from emulator.errors import InputError
from emulator.model.network import Code, Network
from emulator.runtime import targets
from emulator.scheduler import Calendar

NOTICE = "Written by `bittide export`. Change the configuration and export it again."

_PROMETHEUS_ARGUMENTS = (
    "--config.file=/etc/prometheus/prometheus.yml",
    "--storage.tsdb.path=/prometheus",
    # Otherwise, once it is started again, it gives its last samples as the present ones for five minutes.
    "--query.lookback-delta=5s",
)
_DASHBOARDS = "/etc/grafana/dashboards"
_GRAFANA_SETTINGS = {
    "GF_AUTH_ANONYMOUS_ENABLED": "true",
    "GF_AUTH_ANONYMOUS_ORG_ROLE": "Viewer",
    "GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH": f"{_DASHBOARDS}/cluster.json",
    "GF_DASHBOARDS_MIN_REFRESH_INTERVAL": "1s",
    "GF_LOG_LEVEL": "warn",
    # Each of the rest would call out to the internet.
    "GF_PLUGINS_PREINSTALL_DISABLED": "true",
    "GF_PLUGINS_PREINSTALL_AUTO_UPDATE": "false",
    "GF_ANALYTICS_REPORTING_ENABLED": "false",
    "GF_ANALYTICS_CHECK_FOR_UPDATES": "false",
    "GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES": "false",
    "GF_NEWS_NEWS_FEED_ENABLED": "false",
}


@dataclass(frozen=True)
class Mount:
    """Read-only files: under deploy/`folder` in an export, and under `target` in a container."""

    folder: str
    target: str
    files: Files

    @property
    def name(self) -> str:
        """The last part of `folder`, which no other mount shares."""
        return self.folder.rpartition("/")[2]

    @property
    def exported(self) -> Files:
        """The files, by their paths in an export."""
        return {f"deploy/{self.folder}/{name}": data for name, data in self.files.items()}


@dataclass(frozen=True)
class Monitor:
    """Prometheus or Grafana."""

    role: Role
    mounts: Sequence[Mount]
    environment: Mapping[str, str] = field(default_factory=dict)
    arguments: tuple[str, ...] = ()  # in place of the image's own

    @property
    def port(self) -> int:
        return MONITORS[self.role]


@dataclass(frozen=True)
class Plan:
    """A cluster that is yet to be started or exported: its network, its images and its monitors."""

    network: Network
    name: str  # a DNS label
    images: images.Images
    roles: Sequence[Role]  # those of MONITORS that it has
    calendar: Calendar | None = None
    include: Sequence[Path] = ()
    namespace: str | None = None  # this and the next are for Kubernetes only
    cluster_domain: str = CLUSTER_DOMAIN

    @property
    def hosts(self) -> dict[str, str]:
        """Each node's host name."""
        return {name: host_of(index) for name, index in self.network.index.items()}

    def arguments(self, node: str, *, force: bool) -> tuple[str, ...]:
        """What follows `bittide` in a node's container. With `force`, a new run replaces an earlier one."""
        results = ("--out", RESULTS, "--force") if force else ("--out", RESULTS)
        listening = ("--bind", "0.0.0.0", "--metrics", f"0.0.0.0:{METRICS_PORT}")
        return ("node", str(payload.CONFIG), node, *results, *listening)

    def payload(self, domain: str = "") -> Mount:
        """The nodes' configuration and code. `domain`, with its leading dot, completes a host name."""
        addresses = [f"{host}{domain}:{FRAME_PORT}" for host in self.hosts.values()]
        files = payload.pack(
            self.network, addresses, self.calendar.to_json() if self.calendar else None, self.include
        )
        return Mount("network", str(payload.FOLDER), files)

    def monitors(self, domain: str = "", prometheus_host: str = "prometheus") -> list[Monitor]:
        """The monitors, with settings for a platform on which `domain` completes a node's host name."""
        monitors = []
        if Role.PROMETHEUS in self.roles:
            exporters = {name: f"{host}{domain}:{METRICS_PORT}" for name, host in self.hosts.items()}
            monitors.append(_prometheus(exporters))
        if Role.GRAFANA in self.roles:
            monitors.append(_grafana(f"http://{prometheus_host}:{MONITORS[Role.PROMETHEUS]}"))
        return monitors


def make(
    network: Network,
    *,
    name: str | None = None,
    without: Iterable[str] = (),
    local_images: bool = False,
    include: Sequence[Path] = (),
) -> Plan:
    """The plan for a network, from the options that `up` and `export` share."""
    if name is not None and name != label_of(name):
        raise InputError(
            f'--name "{name}": use up to {MAX_LABEL_CHARACTERS} lower-case letters, digits and hyphens, '
            f"as in {label_of(name)}."
        )
    absent = {role.strip().lower() for roles in without for role in roles.split(",")}
    if unknown := sorted(absent - set(MONITORS)):
        raise InputError(f"--without {unknown[0]}: only {' and '.join(MONITORS)} can be left out.")
    no_grafana_image = local_images and not os.environ.get(images.variable(Role.GRAFANA))
    if Role.PROMETHEUS in absent or no_grafana_image:
        absent.add(Role.GRAFANA)
    # A calendar is compiled once, here: the image has no solver, and all nodes must follow the same one.
    _, calendar = api.prepare_with_calendar(_as_this_host_can_check(network))
    roles = [role for role in MONITORS if role not in absent]
    return Plan(
        network, name or label_of(network.name), images.choose(local=local_images), roles, calendar, include
    )


def _as_this_host_can_check(network: Network) -> Network:
    """The network without the commands whose programs are in the image, and so need not be here."""
    if network.tasks:  # which refuse any command
        return network
    nodes = [
        replace(node, app=Code("probe")) if payload.is_in_image(node.app) else node for node in network.nodes
    ]
    return replace(network, nodes=tuple(nodes))


def _prometheus(exporters: Mapping[str, str]) -> Monitor:
    settings = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": ["rules.yml"],
        "scrape_configs": [{"job_name": targets.JOB, "static_configs": targets.groups(exporters)}],
    }
    files = {
        "prometheus.yml": to_yaml(settings, comment=NOTICE),
        "rules.yml": to_yaml(rules(), comment=NOTICE),
    }
    return Monitor(
        Role.PROMETHEUS, [Mount("prometheus", "/etc/prometheus", files)], arguments=_PROMETHEUS_ARGUMENTS
    )


def _grafana(prometheus_url: str) -> Monitor:
    from emulator.deploy.dashboards import dashboards
    from emulator.deploy.panels import SOURCE_UID

    source = {
        "name": "Prometheus",
        "uid": SOURCE_UID,
        "type": "prometheus",
        "access": "proxy",
        "url": prometheus_url,
        "isDefault": True,
        "jsonData": {"timeInterval": "1s"},
    }
    provider = {"name": "bittide", "type": "file", "options": {"path": _DASHBOARDS}}
    sources = {"bittide.yaml": to_yaml({"apiVersion": 1, "datasources": [source]}, comment=NOTICE)}
    providers = {"bittide.yaml": to_yaml({"apiVersion": 1, "providers": [provider]}, comment=NOTICE)}
    mounts = [
        Mount("grafana/datasources", "/etc/grafana/provisioning/datasources", sources),
        Mount("grafana/providers", "/etc/grafana/provisioning/dashboards", providers),
        Mount(
            "grafana/dashboards", _DASHBOARDS, {name: text.encode() for name, text in dashboards().items()}
        ),
    ]
    return Monitor(Role.GRAFANA, mounts, _GRAFANA_SETTINGS)
