"""The list of a cluster's exporters, in the form of Prometheus's `file_sd_configs`."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from emulator.model.network import Network
from emulator.store.files import write_text
from emulator.store.rundir import TARGETS_FILE

JOB = "bittide"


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
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    host = f"[{host}]" if ":" in host else host
    addresses = {name: f"{host}:{network.metrics.port + index}" for name, index in network.index.items()}
    path = Path(directory) / TARGETS_FILE
    write_text(path, json.dumps(groups(addresses), indent=2) + "\n")  # Prometheus must not see half of it
    return path
