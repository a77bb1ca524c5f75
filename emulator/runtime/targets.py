"""The list of a cluster's exporters, in the form of Prometheus's `file_sd_configs`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from emulator.model.network import Network
from emulator.runtime.job import metrics_addresses
from emulator.store.files import write_text
from emulator.store.rundir import TARGETS_FILE

JOB = "bittide"
_LOOPBACK_OF_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def groups(addresses: Mapping[str, str]) -> list[dict[str, Any]]:
    """A target group per node. Its name is the `instance`, so that `up` says which node is gone."""
    return [
        {"targets": [address], "labels": {"job": JOB, "instance": name}}
        for name, address in addresses.items()
    ]


def write(network: Network, directory: Path) -> Path | None:
    """Write the target file of a local run, if the network serves metrics."""
    if network.metrics is None:
        return None
    host = network.metrics.host.strip("[]")
    host = _LOOPBACK_OF_WILDCARD.get(host, host)
    if ":" in host:
        host = f"[{host}]"
    addresses = {name: f"{host}:{port}" for name, (_, port) in metrics_addresses(network).items()}
    path = Path(directory) / TARGETS_FILE
    write_text(path, json.dumps(groups(addresses), indent=2) + "\n")  # Prometheus must not see half of it
    return path
