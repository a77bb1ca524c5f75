"""From the frames of a link to packets, and from packets to whole messages."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

from emulator.programs.actors.packets import SHORTEST_BYTES, Envelope, Packet

_ZEROS = re.compile(rb"\0*")
_SCRAPS = re.compile(rb"(?:\0*+[^\0]{1,%d}+\0)*+" % (SHORTEST_BYTES - 2))  # runs too short to be packets
_UNFINISHED_MESSAGES = 8  # from one source; more than that, and the one that has waited longest goes


class Inlet:
    """Finds the runs of bytes between zeros on one incoming link. It passes over idle frames in C."""

    def __init__(self, frame_size: int, longest_bytes: int) -> None:
        self._frame_size = frame_size
        self._longest_bytes = longest_bytes  # a longer run is no packet, and only this much of it is kept
        self.unfinished = b""  # the start of a run whose zero is still to come

    def read(self, tick: int, frames: bytes) -> Iterator[tuple[int, bytes]]:
        """Each run that ends in these frames, which begin at `tick`, with its zero and that zero's tick.

        Corruption makes scraps by the thousand. Of those that follow each other on a tick, one is given.
        """
        start = 0
        while True:
            if not self.unfinished:
                start = _skip(_ZEROS, frames, start, len(frames))
            end = frames.find(0, start)
            run = self.unfinished + (frames[start:] if end < 0 else frames[start:end])
            run = run[: self._longest_bytes]
            if end < 0:
                self.unfinished = run
                return
            self.unfinished = b""
            frame = end // self._frame_size
            yield tick + frame, run + b"\0"
            start = end + 1
            if len(run) + 1 < SHORTEST_BYTES:
                start = _skip(_SCRAPS, frames, start, (frame + 1) * self._frame_size)


def _skip(pattern: re.Pattern[bytes], frames: bytes, start: int, stop: int) -> int:
    found = pattern.match(frames, start, stop)
    return found.end() if found else start


class Assembler:
    """Joins the pieces of messages. They take one route, so a piece out of turn means that one was lost."""

    def __init__(self) -> None:
        self._unfinished: defaultdict[int, dict[Envelope, list[bytes]]] = defaultdict(dict)  # by source

    def add(self, packet: Packet) -> bytes | None:
        """The message's payload, if this packet completes it."""
        if packet.pieces == 1:
            return packet.data
        unfinished = self._unfinished[packet.envelope.source]
        pieces = unfinished.pop(packet.envelope, [])
        if packet.piece != len(pieces):
            return None
        pieces.append(packet.data)
        if len(pieces) == packet.pieces:
            return b"".join(pieces)
        unfinished[packet.envelope] = pieces
        if len(unfinished) > _UNFINISHED_MESSAGES:
            del unfinished[next(iter(unfinished))]
        return None
