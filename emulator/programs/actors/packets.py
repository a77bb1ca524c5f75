"""A packet as bytes on a link. docs/actors.md has the layout.

A link is taken as a stream of bytes, whatever the size of its frames. A packet is a run of bytes that are
not zero, followed by one that is. So idle frames need no marking, a reader finds its place again at the next
zero after any damage, and no payload can pass for a packet of its own.
"""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import NamedTuple
from zlib import crc32

PIECE_BYTES = 224
"""The most of a message that one packet holds, and so about the longest that an urgent packet has to wait."""
MESSAGE_BYTES = 2 * 2**20
"""The largest message, once packed. A larger one is refused."""
NUMBERS = 2**32
"""A sender's serial numbers start again from 0 after this many."""

_HEADER = struct.Struct("<BHHQIHHH")  # kind, source, target, sent, number, piece, pieces, count of detours
_DETOUR_BYTES = 4
_CHECK_BYTES = 4
_MOST_PIECES = -(-MESSAGE_BYTES // PIECE_BYTES)
_NONZERO = bytes(range(1, 256))
_GROUP_BYTES = len(_NONZERO) - 1  # so few that some value other than zero is missing from them


class Kind(IntEnum):
    """What a packet is part of."""

    MESSAGE = 0
    BROADCAST = 1
    PUBLICATION = 2
    NEWS = 3  # of faults, for a neighbour


_KINDS = tuple(Kind)


class Envelope(NamedTuple):
    """What all the packets of one message have in common."""

    kind: Kind
    source: int
    target: int  # of a MESSAGE; otherwise the source again
    sent: int
    number: int
    detours: tuple[int, ...] = ()  # the links by which its route differs from the usual one


class Packet(NamedTuple):
    """One piece of a message."""

    envelope: Envelope
    piece: int
    pieces: int
    data: bytes


def encode(envelope: Envelope, payload: bytes) -> list[bytes]:
    """The packets of a message, each with its closing zero."""
    *fields, detours = envelope
    route = struct.pack(f"<{len(detours)}I", *detours)
    starts = range(0, len(payload), PIECE_BYTES)
    packets = []
    for piece, start in enumerate(starts):
        header = _HEADER.pack(*fields, piece, len(starts), len(detours))
        packets.append(seal(header + route + payload[start : start + PIECE_BYTES]))
    return packets


def decode(line: bytes) -> Packet | None:
    """The packet in these bytes, which end with their zero, or None if they are damaged."""
    if len(line) < SHORTEST_BYTES or not (body := unseal(line)):
        return None
    kind, source, target, sent, number, piece, pieces, detour_count = _HEADER.unpack_from(body)
    data = body[_HEADER.size + detour_count * _DETOUR_BYTES :]
    if kind >= len(_KINDS) or not piece < pieces <= _MOST_PIECES or not 0 < len(data) <= PIECE_BYTES:
        return None
    detours = struct.unpack_from(f"<{detour_count}I", body, _HEADER.size)
    return Packet(Envelope(_KINDS[kind], source, target, sent, number, detours), piece, pieces, data)


def seal(body: bytes) -> bytes:
    """Add a checksum, hide the zeros, and close with one. Each group starts with its stand-in for zero."""
    body += crc32(body).to_bytes(_CHECK_BYTES, "little")
    line = b""
    for start in range(0, len(body), _GROUP_BYTES):
        group = body[start : start + _GROUP_BYTES]
        stand_in = _NONZERO.translate(None, group)[:1]
        line += stand_in + group.replace(b"\0", stand_in)
    return line + b"\0"


def unseal(line: bytes) -> bytes:
    """What was given to `seal`, or nothing if the checksum is wrong."""
    line = line[:-1]
    checked = b""
    for start in range(0, len(line), _GROUP_BYTES + 1):
        stand_in = line[start : start + 1]
        checked += line[start + 1 : start + 1 + _GROUP_BYTES].replace(stand_in, b"\0")
    body = checked[:-_CHECK_BYTES]
    return body if crc32(body).to_bytes(_CHECK_BYTES, "little") == checked[-_CHECK_BYTES:] else b""


def packet_bytes(data_bytes: int, detours: int = 0) -> int:
    """How long a packet is on a link."""
    length = _HEADER.size + detours * _DETOUR_BYTES + data_bytes + _CHECK_BYTES
    groups = -(-length // _GROUP_BYTES)
    return length + groups + 1


SHORTEST_BYTES = packet_bytes(1)


def message_bytes(payload_bytes: int) -> int:
    """How long all the packets of a message are, on its usual route."""
    whole, rest = divmod(payload_bytes, PIECE_BYTES)
    return whole * packet_bytes(PIECE_BYTES) + (packet_bytes(rest) if rest else 0)
