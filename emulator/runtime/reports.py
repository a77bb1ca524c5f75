"""What the launcher, the fork server and the nodes say to each other, pickled, over their pipes.

Orders go down, from the launcher to the nodes, and reports go up. No frame and no clock passes this way.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

from emulator.guard.keepalive import Keepalives
from emulator.model.records import NodeRecord, NodeStatus, RunFailure
from emulator.model.warnings import RunWarning


@dataclass(frozen=True)
class NodeDied:
    """A node's process has ended without a word, and the run is to go on."""

    name: str
    how: str


@dataclass(frozen=True)
class Stop:
    """One node is to leave the run. Where the others cannot go on without it, this failure ends the run."""

    otherwise: RunFailure


Order = RunFailure | NodeDied | Stop
"""Word from outside the run. A `RunFailure` is an order to end it."""


@dataclass(frozen=True)
class Pause:
    """The launcher has stopped every process of the run. This undoes a `Resume` that was still on its way."""


@dataclass(frozen=True)
class Resume:
    """The launcher has stopped every process of the run, for Ctrl-Z, and they are now to go on."""

    paused_s: float


@dataclass(frozen=True)
class KillNow:
    """The user has asked a second time, and will not wait for the applications to clear up."""


@dataclass(frozen=True)
class Printed:
    """A line that an application printed."""

    node: str
    tick: int
    line: str


@dataclass(frozen=True)
class PeerGivenUp:
    """A node has stopped waiting for this peer. If the peer's process only hangs, it is to be killed."""

    name: str


@dataclass(frozen=True)
class Refusal:
    """The host or the input does not allow this run. The message is for the user."""

    message: str


@dataclass(frozen=True)
class Finished:
    """A node's part in the run is over."""

    record: NodeRecord
    aborted: bool


@dataclass(frozen=True)
class Crashed:
    """A "crash" fault has struck a node. A new process is to take it over from this pickled state."""

    state: bytes


Departure = Finished | Crashed | Refusal
"""The last report of a node's process."""


@dataclass(frozen=True)
class AllEnded:
    """The last report of the fork server."""


Report = (
    NodeStatus
    | Printed
    | Keepalives
    | PeerGivenUp
    | Departure
    | RunFailure
    | RunWarning
    | AllEnded
    | logging.LogRecord
)


@dataclass(frozen=True)
class Handover:
    """A crashed node that was running by itself, for a new fork server to take over."""

    name: str
    socket_descriptor: int
    state: bytes
