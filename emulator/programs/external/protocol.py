"""The bytes that pass between the emulator and a child. docs/languages.md is the specification.

Each side begins with a greeting, and then sends messages. The emulator makes one request at a time. The
child answers it with any number of notes and then one reply.

Nothing here trusts the child. Whatever it sends gives either a message or a `ProtocolError`, and a header
that cannot be right is refused before its body is waited for.
"""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Collection, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

VERSION = 1
MAGIC = b"bittide\0"
IN_VARIABLE = "BITTIDE_IN_FD"
OUT_VARIABLE = "BITTIDE_OUT_FD"
MOST_TEXT_BYTES = 64 << 20
"""The limit on the body of a child's message, not counting its frames."""

U32 = struct.Struct("<I")
U64 = struct.Struct("<Q")
I64 = struct.Struct("<q")
F64 = struct.Struct("<d")
HEADER = struct.Struct("<II")  # the kind, and the length of the body
SPAN = struct.Struct("<qI")  # the first tick of a block, and how many it has
GREETING = MAGIC + U32.pack(VERSION)

_SHOWN_BYTES = 24
_MOST_JSON_DEPTH = 100


class Kind(IntEnum):
    """What a message is."""

    # Requests.
    SETUP = 1
    BLOCK = 2
    LINK_DOWN = 3
    LINK_UP = 4
    RESULT = 5
    END = 6
    # Replies.
    DONE = 16
    FRAMES = 17
    VALUE = 18
    FAIL = 19
    # Notes.
    PRINT = 32
    RECORD = 33
    END_RUN = 34
    COUNT = 35
    GAUGE = 36
    # Only for `isolate`, where both sides are of one release: a note, and a request or a reply.
    PRIVATE_NOTE = 254
    PRIVATE = 255


NOTES = frozenset({Kind.PRINT, Kind.RECORD, Kind.END_RUN, Kind.COUNT, Kind.GAUGE})
_KINDS = {kind.value: kind for kind in Kind}


class ProtocolError(Exception):
    """The other side sent what the protocol does not allow. The text follows the words "it sent"."""


class VersionError(ProtocolError):
    """The other side speaks another version of the protocol."""

    def __init__(self, version: int) -> None:
        super().__init__(f"the greeting of version {version}")
        self.version = version


class Message(NamedTuple):
    """One whole message, whose body is still to be taken apart."""

    kind: Kind
    body: bytes


def message(kind: Kind, *fields: bytes) -> bytes:
    body = b"".join(fields)
    return HEADER.pack(kind, len(body)) + body


def text(value: str) -> bytes:
    """A string as a field. A path that is not UTF-8 keeps its bytes."""
    data = value.encode(errors="surrogateescape")
    return U32.pack(len(data)) + data


class Decoder:
    """Cuts a stream into messages, once it has checked the greeting."""

    def __init__(self) -> None:
        self.greeted = False
        self.unread = bytearray()  # at most one message, and one read of the pipe

    def feed(self, data: bytes) -> None:
        self.unread += data

    def take(self, most_bytes: Mapping[Kind, int]) -> Message | None:
        """The next message, or None if it is not all here. `most_bytes` has the kinds that may come."""
        unread = self.unread
        if not (self.greeted or self._take_greeting()) or len(unread) < HEADER.size:
            return None
        number, length = HEADER.unpack_from(unread)
        if number not in most_bytes:
            raise self._unexpected(number, most_bytes)
        kind = _KINDS[number]
        if length > most_bytes[kind]:
            raise ProtocolError(f"a {kind.name} of {length:,} bytes, where {most_bytes[kind]:,} is the most")
        end = HEADER.size + length
        if len(unread) < end:
            return None
        body = bytes(unread[HEADER.size : end])
        del unread[:end]
        return Message(kind, body)

    def _take_greeting(self) -> bool:
        unread = self.unread
        if not MAGIC.startswith(unread[: len(MAGIC)]):
            raise ProtocolError(f"garbage in place of the greeting: {self._excerpt()}")
        if len(unread) < len(GREETING):
            return False
        (version,) = U32.unpack_from(unread, len(MAGIC))
        if version != VERSION:
            raise VersionError(version)
        del unread[: len(GREETING)]
        self.greeted = True
        return True

    def _unexpected(self, number: int, expected: Collection[Kind]) -> ProtocolError:
        if number in _KINDS and number < Kind.PRIVATE_NOTE:
            replies = [kind.name for kind in expected if kind not in NOTES and kind is not Kind.FAIL]
            due = replies[0] if replies else "no reply"
            return ProtocolError(f"a {_KINDS[number].name} out of turn, where {due} is due")
        return ProtocolError(f"garbage in place of a message: {self._excerpt()}")

    def _excerpt(self) -> str:
        return repr(bytes(self.unread[:_SHOWN_BYTES])).removeprefix("b")


class Fields:
    """Takes the fields of a message, one after another."""

    def __init__(self, whole: Message) -> None:
        self._name = whole.kind.name
        self._body = whole.body
        self._position = 0

    def raw(self, length: int, what: str = "its fields") -> bytes:
        start = self._position
        self._position += length
        if self._position > len(self._body):
            raise ProtocolError(f"a {self._name} of {len(self._body):,} bytes, which is too short for {what}")
        return self._body[start : self._position]

    def integer(self, layout: struct.Struct) -> int:
        value: int = layout.unpack(self.raw(layout.size))[0]
        return value

    def real(self) -> float:
        value: float = F64.unpack(self.raw(F64.size))[0]
        return value

    def text(self) -> str:
        length = self.integer(U32)
        return self.raw(length, f"a text whose first four bytes give its length as {length:,}").decode(
            errors="backslashreplace"
        )

    def json(self) -> Any:
        written = self.text()
        try:
            value = json.loads(written, parse_constant=_finite, parse_float=_finite)
            _check_depth(value, _MOST_JSON_DEPTH)
        except (ValueError, RecursionError) as error:
            raise ProtocolError(f"a {self._name} that is not JSON ({error}): {written!r:.80}") from None
        return value

    def finish(self) -> None:
        """Refuse anything that follows the last field."""
        if extra := len(self._body) - self._position:
            raise ProtocolError(f"a {self._name} of {len(self._body):,} bytes, which is {extra:,} too long")


def _finite(written: str) -> float:
    number = float(written)
    if not math.isfinite(number):
        raise ValueError(f"{written:.20} is not a finite number")
    return number


def _check_depth(value: object, levels_left: int) -> None:
    """Refuse a value that is too deep for the code that copies and stores it."""
    if isinstance(value, dict | list):
        if not levels_left:
            raise ValueError(f"it is nested past the limit of {_MOST_JSON_DEPTH} levels")
        for item in value.values() if isinstance(value, dict) else value:
            _check_depth(item, levels_left - 1)
