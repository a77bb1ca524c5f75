"""The channel by which `bittide fault` reaches a live node.

It is a Unix socket in a folder that only its user can enter. The run directory holds its path for as
long as the node listens. A request and its answer are one line of JSON each. The node's end is in
`fault_listener.py`.
"""

from __future__ import annotations

import json
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import monotonic, sleep
from typing import NamedTuple

from emulator.errors import InputError
from emulator.model.faults import NOT_A_FAULT, PARTITION_FAULTS
from emulator.model.network import Fault, FaultKind, Network
from emulator.store.nodefiles import path_of, read_record

SUFFIX = ".socket"
NO_PARTITION = "There is no partition to heal."
TIMEOUT_S = 10.0
_RETRY_S = 0.1
_PROBE_TIMEOUT_S = 1
_START = "`bittide fault start` brings one back, where the run allows that."
NO_SOCKET = "`bittide fault` could not reach this run"


class Request(NamedTuple):
    """A fault, and the node that is to be told of it."""

    fault: Fault
    recipient: str


def encode(request: Request) -> str:
    """A fault with no tick has no time either, since the node applies it on arrival.

    A container may run an older release, which takes only the first five fields.
    """
    fault = request.fault
    fields: list[object] = [fault.kind, fault.node, fault.source, fault.target, fault.value]
    if fault.kind in PARTITION_FAULTS or fault.tick is not None:
        fields += [fault.nodes, fault.tick, request.recipient]
    return json.dumps(fields)


def decode(text: str | bytes, at_s: float = 0.0) -> Request:
    """What a request asks for. Only its types are checked here, and `check_fault` does the rest."""
    try:
        kind, node, source, target, value, *rest = json.loads(text)
        nodes, tick, recipient = rest or ([], None, node or target or "")
        value = None if value is None else float(value)
    except (ValueError, TypeError, OverflowError, RecursionError):
        raise InputError(NOT_A_FAULT) from None
    well_typed = (
        isinstance(nodes, list)
        and all(isinstance(name, str) for name in (kind, recipient, *nodes))
        and all(isinstance(name, str | None) for name in (node, source, target))
        and (tick is None or type(tick) is int)
    )
    if not well_typed or kind not in list(FaultKind):
        raise InputError(NOT_A_FAULT)
    return Request(Fault(at_s, FaultKind(kind), node, source, target, value, tuple(nodes), tick), recipient)


def deliver(directory: Path, network: Network, request: str) -> str:
    """Hand a request to the node that it is for, and return the answer."""
    return deliver_to(directory, network, decode(request).recipient, request)


def deliver_to(directory: Path, network: Network, name: str, request: str) -> str:
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(TIMEOUT_S)
            pointer = path_of(directory, network, name, SUFFIX)
            _connect(
                connection, os.fsdecode(pointer.read_bytes()), partial(_has_died, directory, network, name)
            )
            connection.sendall(request.encode() + b"\n")
            with connection.makefile() as answers:
                if answer := answers.readline():
                    return answer
    except PermissionError:
        raise InputError(
            f"Only the user who started the run in {directory} can apply faults to it."
        ) from None
    except TimeoutError:
        raise InputError(
            f"{name} did not answer within {TIMEOUT_S:g} s; it may yet apply the fault."
        ) from None
    except OSError:
        pass
    raise InputError(_why_unreachable(directory, network, name))


def _why_unreachable(directory: Path, network: Network, name: str) -> str:
    """What the node's own record says of why it does not listen."""
    record = read_record(directory, network, name)
    if record is None:
        return f"{name} is not running in {directory}: it has not started there."
    if record.departure:
        return f"{name} is not running in {directory}: it has been stopped. {_START}"
    if record.finished:
        return f"{name} is not running in {directory}: its run has ended."
    for note in record.notes:
        if note.startswith(NO_SOCKET):
            return f"{note} Start the run with TMPDIR set to a short path that you may write to."
    return f"{name} is not running in {directory}. A node whose process has died cannot be reached. {_START}"


def _has_died(directory: Path, network: Network, name: str) -> bool:
    """Whether a node's process has gone, and not for a "crash" fault, after which another takes over."""
    record = read_record(directory, network, name)
    if record is None or record.pid is None:
        return False
    power = [event.kind for event in record.events if event.kind in (FaultKind.CRASH, FaultKind.RESTART)]
    if power[-1:] == [FaultKind.CRASH]:
        return False
    try:
        os.kill(record.pid, 0)
    except ProcessLookupError:
        return read_record(directory, network, name) == record  # or else it wrote another as it went
    return False


def _connect(connection: socket.socket, path: str, has_died: Callable[[], bool]) -> None:
    """Connect, and keep trying for a while, since a crashed node's successor may not be listening yet."""
    deadline_s = monotonic() + TIMEOUT_S
    while True:
        try:
            return connection.connect(path)
        except (ConnectionRefusedError, FileNotFoundError):
            if monotonic() > deadline_s or not Path(path).parent.exists() or has_died():
                raise
            sleep(_RETRY_S)


def is_listening(directory: Path) -> bool:
    """Whether some node of this run takes faults now."""
    return any(map(_answers, directory.glob(f"nodes/*{SUFFIX}")))


def node_listens(directory: Path, network: Network, name: str) -> bool:
    return _answers(path_of(directory, network, name, SUFFIX))


def _answers(pointer: Path) -> bool:
    with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_PROBE_TIMEOUT_S)
        connection.connect(pointer.read_bytes())
        return True
    return False
