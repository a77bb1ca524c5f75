"""The channel by which `bittide fault` reaches a live node.

It is a Unix socket in a folder that only its user can enter. The run directory holds its path for as
long as the node listens. A request and its answer are one line of JSON each.
"""

from __future__ import annotations

import json
import math
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep
from typing import Any

import trio

from emulator.errors import InputError
from emulator.model.elastic_buffer import Outage
from emulator.model.network import Fault, Network
from emulator.node.live import LiveNode
from emulator.node.node import Stage
from emulator.runtime.job import Job
from emulator.store.nodefiles import path_of
from emulator.words import suggestion

SUFFIX = ".socket"
_PATIENCE_S = 10.0
_MOST_BYTES = 4096


def recipient(fault: Fault) -> str:
    """The node that must be told: a link's faults act at its target."""
    return fault.node or fault.target or ""


def encode(fault: Fault) -> str:
    return json.dumps([fault.kind, fault.node, fault.source, fault.target, fault.value])


def decode(request: str | bytes, at_s: float = 0.0) -> Fault:
    try:
        fault = Fault(at_s, *json.loads(request))
        texts = (fault.kind, fault.node, fault.source, fault.target)
        if all(text is None or isinstance(text, str) for text in texts):
            return fault if fault.value is None else Fault(at_s, *texts, float(fault.value))
    except (ValueError, TypeError, OverflowError, RecursionError):
        pass
    raise InputError("That is not a fault.")


def check(fault: Fault, network: Network) -> None:
    """Refuse a fault that this network cannot suffer."""
    for name in (fault.node, fault.source, fault.target):
        if name is not None and name not in network.index:
            raise InputError(f"There is no node {name}. {suggestion(name, network.index)}")
    value = math.nan if fault.value is None else fault.value
    if fault.node is not None and fault.target is fault.source is None:
        if fault.kind == "frequency" and not -900_000 <= value <= 9_000_000:
            raise InputError("An offset must keep the oscillator within a factor of 10 of its frequency.")
        if fault.kind == "frequency" or (fault.kind in ("crash", "restart") and fault.value is None):
            return
    elif fault.node is None and fault.target is not None:
        link = next((link for link in network.inputs[fault.target] if link.source == fault.source), None)
        if link is None:
            raise InputError(f"There is no link {fault.source}->{fault.target}.")
        if fault.kind == "latency" and not link.jitter_s < value < math.inf:
            raise InputError(f"A latency must be more than {link.jitter_s:g} s on {link.name}.")
        if fault.kind == "corrupt" and not 0 <= value <= 1:
            raise InputError("A rate is the chance that each bit flips, from 0 to 1.")
        if fault.kind in ("cut", "restore", "latency", "corrupt"):
            return
    raise InputError("That is not a fault.")


def deliver(directory: Path, network: Network, request: str) -> str:
    """Hand a request to the node that it is for, and return the answer."""
    name = recipient(decode(request))
    try:
        with socket.socket(socket.AF_UNIX) as line:
            line.settimeout(_PATIENCE_S)
            _connect(line, path_of(directory, network, name, SUFFIX).read_text())
            line.sendall(request.encode() + b"\n")
            with line.makefile() as answers:
                if answer := answers.readline():
                    return answer
    except PermissionError:
        raise InputError(
            f"Only the user who started the run in {directory} can apply faults to it."
        ) from None
    except TimeoutError:
        raise InputError(
            f"{name} did not answer within {_PATIENCE_S:g} s; it may yet apply the fault."
        ) from None
    except OSError:
        pass
    raise InputError(
        f"{name} is not running in {directory}. A node whose process has died cannot be reached."
    )


def _connect(line: socket.socket, path: str) -> None:
    """A crashed node's successor may take a moment to listen."""
    deadline_s = monotonic() + _PATIENCE_S
    while True:
        try:
            return line.connect(path)
        except (ConnectionRefusedError, FileNotFoundError):
            if monotonic() > deadline_s or not Path(path).parent.exists():
                raise
            sleep(0.1)


def is_listening(directory: Path) -> bool:
    """Whether some node of this run takes faults now."""
    for pointer in directory.glob(f"nodes/*{SUFFIX}"):
        with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as line:
            line.settimeout(1)
            line.connect(pointer.read_text())
            return True
    return False


async def serve(job: Job, node: LiveNode, wake: Callable[[], None], task_status: Any) -> None:
    pointer = path_of(job.directory, job.network, node.name, SUFFIX)
    with trio.socket.socket(socket.AF_UNIX) as listener:
        try:
            if job.private_folder is None:
                raise OSError("there is no temporary folder")
            path = job.private_folder / str(job.network.index[node.name])
            path.unlink(missing_ok=True)
            await listener.bind(str(path))
        except OSError as error:
            node.record.notes.append(f"`bittide fault` could not reach this run: {error}.")
            task_status.started()
            return
        listener.listen()
        pointer.write_text(str(path))

        async def answer(stream: trio.SocketStream) -> None:
            with suppress(trio.BrokenResourceError), trio.move_on_after(_PATIENCE_S):
                request = b""
                while b"\n" not in request and len(request) < _MOST_BYTES:
                    if not (part := await stream.receive_some(_MOST_BYTES)):
                        return
                    request += part
                await stream.send_all(json.dumps(_apply(request, node)).encode() + b"\n")
                wake()

        try:
            await trio.serve_listeners(answer, [trio.SocketListener(listener)], task_status=task_status)
        finally:
            if not node.handing_over:
                pointer.unlink(missing_ok=True)


def _apply(request: bytes, node: LiveNode) -> dict[str, Any]:
    try:
        fault = decode(request, node.emulated_s(monotonic()))
        check(fault, node.network)
        if recipient(fault) != node.name:
            raise InputError(f"That fault is not for {node.name}.")
        if node.stage is not Stage.RUNNING:
            raise InputError(
                f"{node.name} {'has not started yet' if node.epoch_s is None else 'has finished'}."
            )
        if fault.kind in ("crash", "restart") and node.timeline.crashed == (fault.kind == "crash"):
            raise InputError(f"{node.name} has {'already' if node.timeline.crashed else 'not'} crashed.")
        if fault.kind in ("cut", "restore") and fault.source:
            cut = Outage.CUT in node.timeline.buffers[fault.source].outages
            if cut == (fault.kind == "cut"):
                raise InputError(f"{fault.source}->{node.name} is {'already' if cut else 'not'} cut.")
    except InputError as error:
        return {"error": str(error)}
    node.inject(fault)
    return {"time_s": fault.at_s}
