"""A live node's end of the channel that `fault_socket.py` describes."""

from __future__ import annotations

import json
import os
import signal
import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any

import trio

from emulator.errors import InputError
from emulator.model.elastic_buffer import Outage
from emulator.model.faults import check_fault, nodes_to_tell
from emulator.model.network import Fault, FaultKind
from emulator.node.live import LiveNode
from emulator.node.node import Stage
from emulator.runtime.fault_socket import NO_PARTITION, NO_SOCKET, SUFFIX, TIMEOUT_S, decode
from emulator.runtime.job import Job
from emulator.store.nodefiles import path_of

_MOST_REQUEST_BYTES = 2**16  # a partition names its nodes
_SIGNALS = {b'["kill"]': "SIGKILL", b'["stop"]': "SIGTERM"}  # that a node sends itself on request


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
            node.record.notes.append(f"{NO_SOCKET}: {error}.")
            task_status.started()
            return
        listener.listen()
        pointer.write_bytes(os.fsencode(path))

        async def answer(stream: trio.SocketStream) -> None:
            with suppress(trio.BrokenResourceError), trio.move_on_after(TIMEOUT_S):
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
