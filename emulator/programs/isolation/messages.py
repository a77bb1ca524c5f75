"""What an isolated application's process and its parent say to each other.

The public messages would not do: Python's ticks have no limit, and its failures have tracebacks. Both sides
are of one release and run as one user, so each message is a pickle, in a kind that no command may send.
"""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from emulator.model.network import Network
from emulator.model.records import AppMetric, Event, RunFailure
from emulator.model.warnings import RunWarning
from emulator.programs.external.protocol import HEADER, Kind, Message, ProtocolError
from emulator.programs.journal import Section
from emulator.programs.pickling import Pickled

MOST_BYTES = 2**32 - 1


class Stage(IntEnum):
    """How far the child has got. This is on its beacon, since Ctrl-C can cost the parent a message."""

    SERVING = 0
    TEARING_DOWN = 1
    EXITING = 2


# Requests.


class Open(NamedTuple):
    """The first request. It runs none of the user's code."""

    network: Network
    name: str
    pickled: dict[str, Pickled]
    python_path: list[str]


class Load(NamedTuple):
    """Load the node's code, so that a mistake in it is found before the run."""


class LookForEnd(NamedTuple):
    """Stands for `mentions_end_run`."""


class Begin(NamedTuple):
    """Make the `Program`. One that follows a restart has the earlier faults to catch up with."""

    folder: Path
    events: list[Event]
    network: Network  # a boot may have changed its latencies since `Open`


class Tell(NamedTuple):
    """Stands for `Program.tell`."""

    event: Event


class Run(NamedTuple):
    """Stands for `Program.run`. It returns the frames, and then the program's `wake_tick` and `listens`."""

    tick: int
    ticks: int
    inputs: list[bytes]


class SleepThrough(NamedTuple):
    """Stands for `Program.sleep_through`."""

    tick: int
    ticks: int


class GiveResult(NamedTuple):
    """Stands for `Program.result`."""


Request: TypeAlias = Open | Load | LookForEnd | Begin | Tell | Run | SleepThrough | GiveResult


# Replies.


class Returned(NamedTuple):
    """The call went well."""

    value: Any


class Failed(NamedTuple):
    """The parts of a `ProgramError`. One from `teardown` comes as a note, since END has no reply."""

    failure: RunFailure
    ticks: int
    outputs: Sequence[bytes]


class Refused(NamedTuple):
    """The text of an `InputError`."""

    message: str


class Interrupted(NamedTuple):
    """The call raised `KeyboardInterrupt`."""


Reply: TypeAlias = Returned | Failed | Refused | Interrupted


# Notes.


class Printed(NamedTuple):
    """One line of the application's output."""

    tick: int
    line: str


class Entry(NamedTuple):
    """Stands for `Journal.add_line`."""

    section: Section
    ticks: int
    line: str


class Standing(NamedTuple):
    """What the parent must be able to say of the application without asking. It is sent when it changes."""

    takes_blocks: bool = False
    metrics: tuple[AppMetric, ...] = ()


class EndRun(NamedTuple):
    """The application has called `end_run`."""

    tick: int


Note: TypeAlias = Printed | Entry | Standing | EndRun | Failed | RunWarning


def pack(kind: Kind, content: Request | Reply | Note) -> bytes:
    body = pickle.dumps(content, pickle.HIGHEST_PROTOCOL)
    return HEADER.pack(kind, len(body)) + body


def unpack(message: Message) -> Any:
    try:
        return pickle.loads(message.body)
    except Exception:  # a damaged pickle may raise almost anything
        raise ProtocolError("a damaged message") from None
