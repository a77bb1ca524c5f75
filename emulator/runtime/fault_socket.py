"""The channel by which `bittide fault` reaches a live node.

It is a Unix socket in a folder that only its user can enter. The run directory holds its path for as
long as the node listens. A request and its answer are one line of JSON each.
"""

from __future__ import annotations

import json
import os
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import monotonic, sleep
from typing import Any, NamedTuple

import trio

from emulator.errors import InputError
from emulator.model.elastic_buffer import Outage
from emulator.model.faults import NOT_A_FAULT, PARTITION_FAULTS, check_fault, nodes_to_tell
from emulator.model.network import Fault, FaultKind, Network
from emulator.node.live import LiveNode
from emulator.node.node import Stage
from emulator.runtime.job import Job
from emulator.store.nodefiles import path_of, read_record

SUFFIX = ".socket"
NO_PARTITION = "There is no partition to heal."
_TIMEOUT_S = 10.0
_RETRY_S = 0.1
_PROBE_TIMEOUT_S = 1
_MOST_REQUEST_BYTES = 2**16  # a partition names its nodes
_SIGNALS = {b'["kill"]': "SIGKILL", b'["stop"]': "SIGTERM"}  # that a node sends itself on request
_START = "`bittide fault start` brings one back, where the run allows that."
_NO_SOCKET = "`bittide fault` could not reach this run"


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
            connection.settimeout(_TIMEOUT_S)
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
            f"{name} did not answer within {_TIMEOUT_S:g} s; it may yet apply the fault."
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
        if note.startswith(_NO_SOCKET):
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
    deadline_s = monotonic() + _TIMEOUT_S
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


async def serve(
    job: Job, node: LiveNode, order: Callable[[Callable[[], None]], None], task_status: Any
) -> None:
    """Take faults for this node until cancelled. `order` has a function called by the node's own thread."""
    pointer = path_of(job.directory, job.network, node.name, SUFFIX)
    with trio.socket.socket(socket.AF_UNIX) as listener:
        try:
            if job.private_folder is None:
                raise OSError("there is no temporary folder that can hold a socket")
            path = job.private_folder / str(job.network.index[node.name])
            path.unlink(missing_ok=True)
            await listener.bind(str(path))
        except OSError as error:
            node.record.notes.append(f"{_NO_SOCKET}: {error}.")
            task_status.started()
            return
        listener.listen()
        pointer.write_bytes(os.fsencode(path))

        async def answer(stream: trio.SocketStream) -> None:
            with suppress(trio.BrokenResourceError), trio.move_on_after(_TIMEOUT_S):
                request = await _receive_request(stream)
                if request is None:
                    return
                if name := _SIGNALS.get(request.strip()):
                    await stream.send_all(b"{}\n")
                    os.kill(os.getpid(), signal.Signals[name])
                    return
                reply = json.dumps(await _ask_loop(order, partial(_apply, request, node)))
                await stream.send_all(reply.encode() + b"\n")

        try:
            await trio.serve_listeners(answer, [trio.SocketListener(listener)], task_status=task_status)
        finally:
            if not node.handing_over:
                pointer.unlink(missing_ok=True)


async def _ask_loop(order: Callable[[Callable[[], None]], None], question: Callable[[], object]) -> object:
    answers: list[object] = []
    answered = trio.Event()
    token = trio.lowlevel.current_trio_token()

    def ask() -> None:
        answers.append(question())
        with suppress(trio.RunFinishedError):
            token.run_sync_soon(answered.set)

    order(ask)
    await answered.wait()
    return answers[0]


async def _receive_request(stream: trio.SocketStream) -> bytes | None:
    """One line, or as much of it as is allowed. None if the other end hangs up first."""
    request = b""
    while b"\n" not in request and len(request) < _MOST_REQUEST_BYTES:
        part = await stream.receive_some(_MOST_REQUEST_BYTES)
        if not part:
            return None
        request += part
    return request


def _apply(request: bytes, node: LiveNode) -> dict[str, Any]:
    """Inject the fault, and answer with the emulated time or the tick of that, or else with why not."""
    try:
        fault = decode(request, node.emulated_s(monotonic())).fault
        check_fault(fault, node.network)
        _check_state(fault, node)
    except InputError as error:
        return {"error": str(error)}
    node.inject(fault)
    return {"time_s": fault.at_s} if fault.tick is None else {"tick": fault.tick}


def _check_state(fault: Fault, node: LiveNode) -> None:
    """Refuse a fault that is for another node, or that makes no sense in this node's present state."""
    if node.name not in nodes_to_tell(fault, node.network):
        raise InputError(f"That fault is not for {node.name}.")
    if node.stage is not Stage.RUNNING:
        reason = "has not started yet" if node.epoch_s is None else "has finished"
        raise InputError(f"{node.name} {reason}.")
    if fault.tick is not None:
        # The state may change before then. News of a source's crash is taken however late it is.
        ticks_run = node.datapath.ticks_run
        if fault.tick <= ticks_run and fault.node in (None, node.name):
            raise InputError(f"{node.name} has run {ticks_run} ticks already. Give a later tick.")
        return
    buffers = node.timeline.buffers
    if fault.kind == FaultKind.CRASH and node.timeline.crashed:
        raise InputError(f"{node.name} has already crashed.")
    if fault.kind == FaultKind.RESTART and not node.timeline.crashed:
        raise InputError(f"{node.name} has not crashed.")
    if fault.kind == FaultKind.HEAL and not any(
        Outage.PARTITION in each.outages for each in buffers.values()
    ):
        raise InputError(NO_PARTITION)
    if fault.source:
        is_cut = Outage.CUT in buffers[fault.source].outages
        if fault.kind == FaultKind.CUT and is_cut:
            raise InputError(f"{fault.source}->{node.name} is already cut.")
        if fault.kind == FaultKind.RESTORE and not is_cut:
            is_partitioned = Outage.PARTITION in buffers[fault.source].outages
            hint = " A partition holds it down, which `heal` undoes." if is_partitioned else ""
            raise InputError(f"{fault.source}->{node.name} is not cut.{hint}")
