"""What a node's process is given, and what it needs of its host."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from emulator.errors import InputError
from emulator.model.absence import Past
from emulator.model.network import Network
from emulator.model.records import Tap
from emulator.programs.pickling import Pickled
from emulator.runtime import logs

Address = tuple[str, int]

MOST_KEY_BYTES = 4096
LEAST_KEY_BYTES = 16


@dataclass
class Job:
    """All that the nodes of one run are told before they start."""

    network: Network
    directory: Path
    addresses: dict[str, Address] = field(default_factory=dict)
    metrics: dict[str, Address] = field(default_factory=dict)  # where each node serves them
    taps: tuple[Tap, ...] = ()
    run_id: int = 0  # 0 among nodes that were started by hand
    wants_status: bool = False
    verbose: bool = field(default_factory=logs.is_wanted)
    private_folder: Path | None = None  # for the sockets that take faults
    pickled: dict[str, Pickled] = field(default_factory=dict)  # the code that has no file, by its `use`
    python_path: list[str] = field(default_factory=lambda: list(sys.path))
    asks: bool = False  # whether the node must first find out if its run has started without it
    # For such a node: takes the run's key, or None if the run is new, and settles what becomes of the
    # node's earlier files. Nothing may be written before that. It is None if there are no such files.
    earlier_files: Callable[[float | None], Past] | None = None


def metrics_addresses(network: Network) -> dict[str, Address]:
    """Where each node of a cluster on one host serves its metrics."""
    metrics = network.metrics
    if metrics is None:
        return {}
    return {name: (metrics.host, metrics.port + index) for name, index in network.index.items()}


def read_key(network: Network) -> bytes | None:
    """The secret that authenticates datagrams, if the network has one."""
    path = network.transport.key_file
    if path is None:
        return None
    try:
        with open(path, "rb") as file:
            key = file.read(MOST_KEY_BYTES + 1)
    except OSError as error:
        raise InputError(f"transport.key_file: cannot read {path}: {error.strerror}.") from None
    if len(key) > MOST_KEY_BYTES or len(key.strip()) < LEAST_KEY_BYTES:
        raise InputError(
            f"transport.key_file: {path} must hold {LEAST_KEY_BYTES} to {MOST_KEY_BYTES} bytes. Try:"
            " python -c 'import secrets; print(secrets.token_hex())'"
        )
    return key.strip()  # an editor's line end is no part of it
