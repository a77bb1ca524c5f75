"""The notes that nodes exchange, and their encoding. docs/wire-format.md describes it."""

from __future__ import annotations

import json
import math
import struct
from typing import Any

from emulator.model.clock import Clock

PIECE = 0  # a new piece of the sender's clock: time, phase, frequency, and the horizon with it
HORIZON = 1  # the time up to which the sender's clock is final
CREDIT = 2  # how many frames the receiver may have sent in all
UP = 3  # the set of nodes known to be up
GO = 4  # when emulated time 0 is, on the sender's wall clock
DONE = 5  # the sets of nodes known to be done and to be lost, and whether that is everybody
FAILURE = 6  # the fields of a failure
HOLD = 7  # live: the sender's clock stands at this tick
RESUME = 8  # live: it stood at this tick until this time
POWER = 9  # live: the sender restarted (true) or crashed (false) at this time
AWAY = 10  # the sender is changing processes (true), so its silence means nothing, or has done so

MOST_BYTES = 1 << 20  # in one note

_SIGNATURES: dict[int, tuple[type, ...]] = {
    HORIZON: (float,),
    CREDIT: (int,),
    UP: (str,),
    GO: (float,),
    DONE: (str, str, bool),
    FAILURE: (dict,),
    HOLD: (int,),
    RESUME: (int, float),
    POWER: (bool, float),
    AWAY: (bool,),
}
_PIECE = struct.Struct("<B4d")
_PIECE_BYTES, _decode_piece = _PIECE.size, _PIECE.unpack_from
_HEAD = struct.Struct("<BI")

Note = list[Any]
"""Its kind, and then its values."""

encode_piece = _PIECE.pack
"""Takes PIECE and its four values. There is one for every sample, so it has a quicker form than the rest."""


def encode(kind: int, *values: object) -> bytes:
    body = json.dumps(values).encode()
    return _HEAD.pack(kind, len(body)) + body


def take(lane: bytearray, source: Clock | None) -> Note | None:
    """Add the pieces at the head of a lane to the sender's clock, and remove and return the next other note.

    Returns None when no whole one has come. Raises ValueError for what no node would write.
    """
    while len(lane) >= _PIECE_BYTES and not lane[0]:
        _, time_s, phase, rate_hz, horizon_s = _decode_piece(lane)
        del lane[:_PIECE_BYTES]
        if not (
            source and 0 <= time_s < 1e30 and horizon_s >= 0 and 0 < rate_hz < 1e30 and -1 < phase < 1e30
        ):
            raise ValueError("no piece of a clock")
        source.append(time_s, phase, rate_hz)
        source.horizon_s = horizon_s
    if len(lane) < _HEAD.size or lane[0] == PIECE:
        return None
    kind, length = _HEAD.unpack_from(lane)
    if kind not in _SIGNATURES or length > MOST_BYTES:
        raise ValueError("no note")
    if len(lane) < _HEAD.size + length:
        return None
    try:
        values = json.loads(lane[_HEAD.size : _HEAD.size + length])
    except RecursionError:
        raise ValueError("no note") from None
    del lane[: _HEAD.size + length]
    if type(values) is not list or tuple(map(type, values)) != _SIGNATURES[kind]:
        raise ValueError("values of the wrong types")
    endless = math.inf if kind == HORIZON else None
    if not all(abs(value) < 1e30 or value == endless for value in values if type(value) in (int, float)):
        raise ValueError("a number out of range")
    return [kind, *values]
