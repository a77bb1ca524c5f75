"""What a node's process is given, and what it gives back."""

from __future__ import annotations

import errno
import sys
from dataclasses import dataclass, field
from pathlib import Path

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import NodeRecord, Tap

Address = tuple[str, int]

MOST_KEY_BYTES = 4096
LEAST_KEY_BYTES = 16


@dataclass
class Job:
    network: Network
    directory: Path
    addresses: dict[str, Address] = field(default_factory=dict)
    metrics: dict[str, Address] = field(default_factory=dict)  # where each node serves them
    taps: tuple[Tap, ...] = ()
    run_id: int = 0  # 0 among nodes that were started by hand
    wants_status: bool = False
    private_folder: Path | None = None  # for the sockets that take faults
    python_path: list[str] = field(default_factory=lambda: list(sys.path))


@dataclass(frozen=True)
class Departure:
    """How a node's process ends: with a record, with a refusal, or with a crashed node to be taken over."""

    record: NodeRecord | None = None
    aborted: bool = False
    refusal: str | None = None
    state: bytes | None = None


def metrics_addresses(network: Network) -> dict[str, Address]:
    metrics = network.metrics
    return {name: (metrics.host, metrics.port + i) for name, i in network.index.items()} if metrics else {}


def read_key(network: Network) -> bytes | None:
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


def explain(error: OSError, directory: Path) -> str:
    """One message for a host that will not give a run what it needs."""
    if error.errno in (errno.EMFILE, errno.ENFILE):
        return "There are too few file descriptors for this run. Raise the limit with `ulimit -n`."
    if error.errno in (errno.EAGAIN, errno.ENOMEM):
        return f"This host cannot start so many processes ({error.strerror}). Use fewer nodes, or `predict`."
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return f"The disk is full: cannot write to {directory} ({error.strerror}). Free space, or use --out."
    return (
        f"Cannot write to {error.filename or directory}: {error.strerror}. Choose another place with --out."
    )
