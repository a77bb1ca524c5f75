"""The messages that nodes exchange beside their frames, and their encoding. docs/protocol.md describes it.

Everything that a peer sends is checked here, so the code that acts on a message can trust it.
"""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Sequence
from dataclasses import asdict
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

from emulator.model.boot.start import LinkReport, Report
from emulator.model.clock import Clock
from emulator.model.records import RunFailure, Status

MOST_BYTES = 1 << 20  # in one message
NOT_HEARD = -1
MARK_BYTES = 8
_MOST_TICKS = 2**52  # past this, a phase cannot count half ticks
_LARGEST = 1e30  # no node sends a larger number, and arithmetic on smaller ones cannot overflow
_LEAST = -_LARGEST


class BadMessageError(Exception):
    """A peer sent bytes that no node would write."""


class Kind(IntEnum):
    """The first byte of a message."""

    PIECE = 0
    HORIZON = 1
    CREDIT = 2
    UP = 3
    GO = 4
    DONE = 5
    FAILURE = 6
    STALL = 7
    RESUME = 8
    POWER = 9
    AWAY = 10
    END = 11
    VOTE = 12
    REPORTED = 13
    ASKING = 14
    JOIN = 15
    LEAVE = 16
    ASLEEP = 24
    LEAP = 25


class Horizon(NamedTuple):
    """The sender's clock is final up to this time."""

    time_s: float


class Credit(NamedTuple):
    """The receiver may send this many frames in all."""

    frames: int


class Up(NamedTuple):
    """These nodes are known to be up. A set of nodes is a bit mask, with the first node lowest."""

    nodes: int


class Go(NamedTuple):
    """The run starts, and this is emulated time 0 on the sender's wall clock."""

    epoch_s: float
    run_key: float = 0.0  # the first node's own `epoch_s`, which tells this run from another


class Done(NamedTuple):
    """These nodes are known to be done, and these to be lost."""

    nodes: int
    lost: int
    everybody: bool  # the sender waits for no other node


class Stall(NamedTuple):
    """Live timing: the sender has stalled, and its clock stands at this tick."""

    tick: int


class Resume(NamedTuple):
    """Live timing: the sender's clock stood at this tick until this time."""

    tick: int
    time_s: float


class Power(NamedTuple):
    """Live timing: the sender restarted, or crashed, at this time."""

    on: bool
    time_s: float


class Away(NamedTuple):
    """The sender is changing processes after a crash, or has done so."""

    away: bool


class End(NamedTuple):
    """The application of the node with this index called `end_run`, this many ticks after its start."""

    node_index: int
    ticks: int


class Vote(NamedTuple):
    """A boot: no meeting before this one finds the network stable, and these nodes are stable at this one."""

    meeting: int
    nodes: int


class Reported(NamedTuple):
    """A boot: the report of the node with this index."""

    node_index: int
    report: Report


class Asking(NamedTuple):
    """These nodes do not know yet whether their run has started."""

    nodes: int


class Join(NamedTuple):
    """Live timing: the sender is running, and begins a new stream with this."""

    epoch_s: float  # these two as in `Go`
    run_key: float
    first_frame: int  # the sender's next tick, and so the number of the first frame to follow
    time_s: float  # of that tick
    frequency_hz: float
    crashed: bool
    frames_heard: int  # from the receiver, by the end of its last stream; or NOT_HEARD
    heard_until_s: float


class Leave(NamedTuple):
    """Live timing: the sender has been stopped, and the run is to go on without it."""


class Asleep(NamedTuple):
    """Exact timing: the sender and the nodes below it do nothing before a tick, unless a frame wakes them."""

    until: int
    setback: int  # by how many ticks links with a negative latency could bring that forward, in all
    marks: int  # of the busy frames that they have sent and received: see `leaps.py`


class Leap(NamedTuple):
    """Exact timing: no node does anything before this tick."""

    tick: int


Message = (
    (Horizon | Credit | Up | Go | Done | RunFailure | Stall | Resume | Power | Away | End)
    | (Vote | Reported)
    | (Asking | Join | Leave)
    | (Asleep | Leap)
)


class _Form(NamedTuple):
    """How one kind of message travels: its class, and the JSON types of its values."""

    message_type: type
    value_types: tuple[type, ...]


_FORMS: dict[int, _Form] = {
    Kind.HORIZON: _Form(Horizon, (float,)),
    Kind.UP: _Form(Up, (str,)),
    Kind.GO: _Form(Go, (float, float)),
    Kind.DONE: _Form(Done, (str, str, bool)),
    Kind.FAILURE: _Form(RunFailure, (dict,)),
    Kind.STALL: _Form(Stall, (int,)),
    Kind.RESUME: _Form(Resume, (int, float)),
    Kind.POWER: _Form(Power, (bool, float)),
    Kind.AWAY: _Form(Away, (bool,)),
    Kind.END: _Form(End, (int, int)),
    Kind.VOTE: _Form(Vote, (int, str)),
    Kind.REPORTED: _Form(Reported, (int, list)),
    Kind.ASKING: _Form(Asking, (str,)),
    Kind.JOIN: _Form(Join, (float, float, int, float, float, bool, int, float)),
    Kind.LEAVE: _Form(Leave, ()),
}
_KINDS = {form.message_type: kind for kind, form in _FORMS.items()}
_FAILURE_FIELDS: dict[str, Any] = {
    "status": str,
    "message": str,
    "node": str | None,
    "link": str | None,
    "tick": int | None,
    "time_s": int | float | None,
    "traceback": str | None,
}
_HEAD = struct.Struct("<BI")  # the kind, and the length of the JSON that follows


class _BinaryForm(NamedTuple):
    """How a message travels that is too frequent for JSON: as its kind, and then unsigned 64-bit numbers."""

    message_type: type
    layout: struct.Struct


_BINARY_FORMS: dict[int, _BinaryForm] = {
    Kind.CREDIT: _BinaryForm(Credit, struct.Struct("<BQ")),
    Kind.ASLEEP: _BinaryForm(Asleep, struct.Struct("<B3Q")),
    Kind.LEAP: _BinaryForm(Leap, struct.Struct("<BQ")),
}
_BINARY_KINDS = {form.message_type: kind for kind, form in _BINARY_FORMS.items()}

# A piece of the sender's clock follows every sample, so it has a binary form and never becomes an object.
_PIECE = struct.Struct("<B4d")
_PIECE_KIND = int(Kind.PIECE)
_PIECE_BYTES = _PIECE.size

encode_piece = partial(_PIECE.pack, _PIECE_KIND)
"""Encodes a new piece of the sender's clock, from its time, phase and frequency, and the new horizon."""


def encode_clock(clock: Clock, new_pieces: int, *, is_final: bool) -> bytes:
    """A clock's newest pieces, or else its horizon. Unless it `is_final` up to that, no node waits for it."""
    horizon_s = clock.horizon_s if is_final else math.inf
    if not new_pieces:
        return encode(Horizon(horizon_s))
    pieces = b""
    for i in range(-new_pieces, 0):
        # Datagrams may split these, so only the last piece claims the whole horizon.
        final_s = clock.times[i] if is_final and i < -1 else horizon_s
        pieces += encode_piece(clock.times[i], clock.phases[i], clock.rates[i], final_s)
    return pieces


def encode(message: Message) -> bytes:
    if kind := _BINARY_KINDS.get(type(message)):
        return _BINARY_FORMS[kind].layout.pack(kind, *message)  # type: ignore[misc]  # these are all tuples
    values: Sequence[object]
    match message:
        case RunFailure():
            values = [asdict(message)]
        case Up(nodes) | Asking(nodes):
            values = [f"{nodes:x}"]
        case Vote(meeting, nodes):
            values = [meeting, f"{nodes:x}"]
        case Done(nodes, lost, everybody):
            values = [f"{nodes:x}", f"{lost:x}", everybody]
        case _:
            values = message
    return encode_values(_KINDS[type(message)], values)


def encode_values(kind: int, values: Sequence[object]) -> bytes:
    body = json.dumps(values).encode()
    return _HEAD.pack(kind, len(body)) + body


def take(data: bytearray, source: Clock | None) -> Message | None:
    """Remove and return the next message, or None if no whole one has come. Raises `BadMessageError`.

    Pieces that come before it are added to `source`, the copy of the sender's clock. A peer that is not the
    source of a link has no such copy, and sends no pieces.
    """
    while len(data) >= _PIECE_BYTES and data[0] == _PIECE_KIND:
        _, time_s, phase, rate_hz, horizon_s = _PIECE.unpack_from(data)
        del data[:_PIECE_BYTES]
        in_range = _LEAST < time_s < _LARGEST and -1.0 < phase < _LARGEST and 0.0 < rate_hz < _LARGEST
        if source is None or not (in_range and horizon_s > _LEAST):
            raise BadMessageError("an impossible piece of a clock")
        source.append(time_s, phase, rate_hz)
        source.horizon_s = horizon_s

    if len(data) < _HEAD.size or data[0] == _PIECE_KIND:
        return None
    if form := _BINARY_FORMS.get(data[0]):
        return _take_binary(data, form)
    kind, length = _HEAD.unpack_from(data)
    if kind not in _FORMS or length > MOST_BYTES:
        raise BadMessageError("an unknown kind of message, or one that is too long")
    end = _HEAD.size + length
    if len(data) < end:
        return None
    body = data[_HEAD.size : end]
    del data[:end]
    return _decode(kind, body)


def _take_binary(data: bytearray, form: _BinaryForm) -> Message | None:
    if len(data) < form.layout.size:
        return None
    _, *values = form.layout.unpack_from(data)
    del data[: form.layout.size]
    message: Message = form.message_type(*values)
    return message


def _decode(kind: int, body: bytearray) -> Message:
    try:
        values = json.loads(body)
    except (ValueError, RecursionError):
        raise BadMessageError("a message that is not JSON") from None
    form = _FORMS[kind]
    if type(values) is not list or tuple(map(type, values)) != form.value_types:
        raise BadMessageError("values of the wrong types")
    if kind == Kind.HORIZON and values == [math.inf]:  # the sender's clock will never change again
        return Horizon(math.inf)
    if not all(map(_in_range, values)):
        raise BadMessageError("a number out of range")
    if kind == Kind.FAILURE:
        return _decode_failure(values[0])
    if kind == Kind.REPORTED:
        return Reported(values[0], _decode_report(values[1]))
    fields = [_decode_set(value) if isinstance(value, str) else value for value in values]
    message: Message = form.message_type(*fields)
    if isinstance(message, Join) and not _is_possible(message):
        raise BadMessageError("an impossible place to join at")
    return message


def _is_possible(join: Join) -> bool:
    counts_fit = 0 <= join.first_frame < _MOST_TICKS and NOT_HEARD <= join.frames_heard < _MOST_TICKS
    return counts_fit and join.frequency_hz > 1 / _LARGEST


def _in_range(value: object) -> bool:
    return not isinstance(value, int | float) or abs(value) < _LARGEST


def _decode_set(text: str) -> int:
    try:
        return int(text, 16)
    except ValueError:
        raise BadMessageError("a set of nodes that is not hexadecimal") from None


def _decode_report(values: list[Any]) -> Report:
    match values:
        case [int(count), float(time_s), float(hz), str() | None as diverged, list(links)]:
            if hz > 1 / _LARGEST and all(map(_in_range, values)):
                return Report(count, time_s, hz, diverged, [_decode_link_report(link) for link in links])
    raise BadMessageError("a malformed report")


def _decode_link_report(values: object) -> LinkReport:
    match values:
        case [bool(), float() | None, int() | None, int(), int(), int(), bool()] if all(
            map(_in_range, values)
        ):
            return LinkReport._make(values)
    raise BadMessageError("a malformed report of a link")


def _decode_failure(fields: dict[str, Any]) -> RunFailure:
    well_formed = (
        fields.keys() == _FAILURE_FIELDS.keys()
        and all(isinstance(fields[name], kind) for name, kind in _FAILURE_FIELDS.items())
        and fields["status"] in list(Status)
        and _in_range(fields["time_s"])
    )
    if not well_formed:
        raise BadMessageError("a malformed failure")
    fields["status"] = Status(fields["status"])
    return RunFailure(**fields)
