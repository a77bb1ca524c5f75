"""The packets that wait for one outgoing link, and the frames that they make.

Packets follow each other byte by byte, with no regard to the edges of frames. Whenever the link is free it
takes news first, then the oldest publication, and then the message that has waited longest.

That choice is not made tick by tick. Before anything is added on some tick, and before frames are taken, the
outlet catches up: it starts the packets that would have started by then. The outcome is the same.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from heapq import heappop, heappush
from typing import NamedTuple

from emulator.programs.actors.packets import Envelope

QUEUE_BYTES = 8 * 2**20
"""The most that may wait for one link, in packets of messages and broadcasts. More ends the run."""


class _Publication(NamedTuple):
    """A waiting packet of a publication. They sort by age."""

    due: int
    envelope: Envelope
    piece: int
    line: bytes


class Outlet:
    """One outgoing link. A *position* counts its bytes, from the first frame of the run."""

    def __init__(self, frame_size: int) -> None:
        self.frame_size = frame_size
        self.is_busy = False
        """Whether anything is still to go. If not, the frames are idle and `take` need not be called."""
        self._news: deque[bytes] = deque()  # the edition that has begun to leave
        self._next_news: Sequence[bytes] = ()  # the latest edition, which replaces any that has not begun
        self._publications: list[_Publication] = []  # a heap; what is overdue is dropped, which bounds it
        self._messages: deque[bytes] = deque()  # bounded by the router, which asks `waiting_bytes`
        self._message_bytes = 0
        self._started: deque[tuple[int, bytes]] = deque()  # each with its position
        self._free_position = 0

    def waiting_bytes(self, tick: int) -> int:
        """How much of the queue of messages is taken on this tick."""
        self._catch_up(tick)
        return self._message_bytes

    def add_message(self, tick: int, lines: Sequence[bytes]) -> None:
        self._catch_up(tick)
        self._messages += lines
        self._message_bytes += sum(map(len, lines))
        self.is_busy = True

    def add_publication(self, tick: int, due: int, envelope: Envelope, piece: int, line: bytes) -> None:
        self._catch_up(tick)
        heappush(self._publications, _Publication(due, envelope, piece, line))
        self.is_busy = True

    def add_news(self, tick: int, lines: Sequence[bytes]) -> None:
        self._catch_up(tick)
        self._next_news = lines
        self.is_busy = True

    def take(self, tick: int, count: int) -> bytes:
        """The frames of `count` ticks from `tick` on. Nothing more may be added on those ticks."""
        self._catch_up(tick + count)
        first = tick * self.frame_size
        frames = bytearray(count * self.frame_size)
        started = self._started
        while started:
            position, line = started.popleft()
            offset = position - first
            room = len(frames) - offset
            frames[offset : offset + len(line)] = line[:room]
            if len(line) > room:
                started.appendleft((position + room, line[room:]))
                break
        self.is_busy = bool(started or self._messages or self._publications or self._news or self._next_news)
        return bytes(frames)

    def _catch_up(self, tick: int) -> None:
        """Start the packets whose first byte leaves before this tick."""
        end = tick * self.frame_size
        while self._free_position < end:
            line = self._next_packet()
            if line is None:
                self._free_position = end
                return
            self._started.append((self._free_position, line))
            self._free_position += len(line)

    def _next_packet(self) -> bytes | None:
        if self._next_news and not self._news:
            self._news += self._next_news
            self._next_news = ()
        if self._news:
            return self._news.popleft()
        while self._publications:
            publication = heappop(self._publications)
            if publication.due >= self._free_position // self.frame_size:  # only a fault can make it overdue
                return publication.line
        if self._messages:
            self._message_bytes -= len(self._messages[0])
            return self._messages.popleft()
        return None
