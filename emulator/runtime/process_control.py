"""`bittide fault kill`, `stop` and `start` for the processes of a live run on this host.

A node signals itself when it is asked to, so no process is ever signalled by an id that may be stale. Only
the fork server can start one. It listens for that beside the nodes' own sockets, in their private folder.
"""

from __future__ import annotations

import json
import os
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep

from emulator.errors import InputError
from emulator.model.network import Network, Timing
from emulator.node.enquiry import why_no_rejoining
from emulator.runtime import fault_socket
from emulator.store.nodefiles import path_of

STILL_RUNNING = "is still running"
_SOCKET_NAME = "s"  # no longer than any node's, whose paths are known to fit
_TIMEOUT_S = 15.0
_RETRY_S = 0.05
_REQUEST_TIMEOUT_S = 1.0
_MOST_REQUEST_BYTES = 64


def control(directory: Path, network: Network, verb: str, name: str) -> None:
    """Kill, stop or start a node, and return once that has happened."""
    if verb == "start":
        _start(directory, network, name)
        return
    if network.run.timing != Timing.LIVE:
        raise InputError(
            f"That run has exact timing, and takes no faults by hand. Signal the process of {name} yourself,"
            ' or run it with --set run.timing="live".'
        )
    if not fault_socket.node_listens(directory, network, name):
        raise InputError(f"{name} is not running in {directory}.")
    fault_socket.deliver_to(directory, network, name, json.dumps([verb]))
    _wait_until(lambda: not fault_socket.node_listens(directory, network, name), f"{name} has not ended")


def _start(directory: Path, network: Network, name: str) -> None:
    if not network.nodes_may_rejoin:
        raise InputError(f"{name} cannot be started again: {why_no_rejoining(network)}.")
    if fault_socket.node_listens(directory, network, name):
        raise InputError(f"{name} is running already.")
    if not fault_socket.is_listening(directory):
        raise InputError(f"The run in {directory} has ended, so there is nothing for {name} to rejoin.")
    _wait_until(lambda: _ask_to_start(directory, network, name), f"{name} has not finished ending")
    _wait_until(lambda: fault_socket.node_listens(directory, network, name), f"{name} has not come up")


def _ask_to_start(directory: Path, network: Network, name: str) -> bool:
    """Returns False if the node's last process is still clearing up."""
    for other in network.index:
        with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
            pointer = path_of(directory, network, other, fault_socket.SUFFIX)
            connection.settimeout(_TIMEOUT_S)
            connection.connect(str(Path(os.fsdecode(pointer.read_bytes())).with_name(_SOCKET_NAME)))
            connection.sendall(b"%d\n" % network.index[name])
            with connection.makefile() as answers:
                refusal = answers.readline().strip()
            if refusal not in ("", STILL_RUNNING):
                raise InputError(f"{name} {refusal}.")
            return not refusal
    raise InputError(f"The nodes in {directory} were started by hand. Repeat the `bittide node` of {name}.")


def _wait_until(condition: Callable[[], bool], otherwise: str) -> None:
    deadline_s = monotonic() + _TIMEOUT_S
    while not condition():
        if monotonic() > deadline_s:
            raise InputError(f"{otherwise} within {_TIMEOUT_S:g} s. See what the run has printed.")
        sleep(_RETRY_S)


def listen(folder: Path) -> socket.socket:
    """The fork server's end."""
    listener = socket.socket(socket.AF_UNIX)
    listener.bind(str(folder / _SOCKET_NAME))
    listener.listen()
    listener.setblocking(False)
    return listener


def take_request(listener: socket.socket, network: Network, start: Callable[[str], str]) -> None:
    """Answer one request. `start` returns why it will not start a node, after its name, or else nothing."""
    try:
        connection, _ = listener.accept()
        connection.settimeout(_REQUEST_TIMEOUT_S)
    except OSError:
        return
    with connection:
        try:
            name = network.nodes[int(connection.recv(_MOST_REQUEST_BYTES))].name
        except (OSError, ValueError, IndexError):
            return
        refusal = start(name)
        with suppress(OSError):
            connection.sendall(f"{refusal}\n".encode())
