"""What a `Script` is made of while it runs: its coroutines, what each waits for, and the frames at hand."""

from __future__ import annotations

import math
import re
from collections.abc import Coroutine, Generator
from functools import lru_cache
from typing import Any

from emulator.programs.app import Link

_ZEROS = re.compile(b"\0*")  # to match these is many times quicker than to search for what follows them


@lru_cache(maxsize=16)
def idle_frames(frame_sizes: tuple[int, ...], count: int) -> list[bytes]:
    """So many ticks of silence on each of some links. The list is shared, and must not be changed."""
    by_size = {size: bytes(count * size) for size in set(frame_sizes)}  # a hub may have very many links
    return [by_size[size] for size in frame_sizes]


class HeldFrames:
    """The frames of all the incoming links, for the ticks of the present call."""

    def __init__(self) -> None:
        self.first_tick = 0
        self.by_link: list[bytes] = []
        self.are_idle = True  # all of them, which spares a search


class Incoming:
    """One link's share of the `HeldFrames`."""

    def __init__(self, link: Link, position: int, held: HeldFrames) -> None:
        self.link = link
        self._position = position
        self._held = held
        self._searched: list[bytes] | None = None  # in the latest search, whose answer holds ...
        self._searched_from = 0  # ... for any tick from here ...
        self._found: float = math.inf  # ... to here

    def frame(self, tick: int) -> bytes:
        held = self._held
        size = self.link.frame_size
        start = (tick - held.first_tick) * size
        return bytes(held.by_link[self._position][start : start + size])

    def next_busy(self, tick: int) -> float:
        """The first tick from this one on whose frame is here and is not idle, or else infinity."""
        held = self._held
        tick = max(tick, held.first_tick)
        if self._searched is not held.by_link or not self._searched_from <= tick <= self._found:
            self._searched = held.by_link
            self._searched_from = tick
            self._found = math.inf if held.are_idle else self._search(tick)
        return self._found

    def _search(self, tick: int) -> float:
        held = self._held
        size = self.link.frame_size
        frames = held.by_link[self._position]
        zeros = _ZEROS.match(frames, (tick - held.first_tick) * size)
        return held.first_tick + zeros.end() // size if zeros and zeros.end() < len(frames) else math.inf


class Wait:
    """What a coroutine yields to the caller. It goes on at `tick`, or sooner if a `watched` link is busy."""

    __slots__ = ("from_tick", "spawned", "tick", "watched")

    def __init__(
        self,
        tick: float,
        watched: tuple[Incoming, ...] = (),
        from_tick: int = 0,
        spawned: Strand | None = None,
    ) -> None:
        self.tick = tick
        self.watched = watched
        self.from_tick = from_tick  # the first whose frames count
        self.spawned = spawned  # whose end it waits for

    def due(self) -> float:
        """The tick on which it ends, as far as the frames at hand can tell."""
        if not self.watched:
            return self.tick
        return min(self.tick, *(link.next_busy(self.from_tick) for link in self.watched))

    def __str__(self) -> str:
        if self.spawned:
            return f"{self.spawned.name}(), which was waiting for {self.spawned.wait}"
        if not self.watched and self.tick != math.inf:
            return f"tick {self.tick}"
        frame = f"a frame from {self.watched[0].link.source}" if len(self.watched) == 1 else "a frame"
        return frame if self.tick == math.inf else f"{frame}, or tick {self.tick}"


class Strand:
    """`main`, or a coroutine that runs beside it. Awaiting one gives what it returns."""

    def __init__(self, coroutine: Coroutine[Any, Any, Any], first_tick: int) -> None:
        self.coroutine = coroutine
        self.name = getattr(coroutine, "__name__", "coroutine")
        self.wait = Wait(first_tick)
        self.done = False
        self.returned: Any = None
        self.raised: Exception | None = None  # kept only for a strand that was being awaited
        self.frames_on: int | None = None  # the tick on which `next_frame` last gave it a frame ...
        self.sources_given: set[str] = set()  # ... and whose frames it has had on that tick

    def __await__(self) -> Generator[Wait, None, Any]:
        if not self.done:
            yield Wait(math.inf, spawned=self)
        if self.raised:
            raise self.raised
        return self.returned

    def awaits(self, other: Strand) -> bool:
        """Whether this is `other`, or cannot go on before `other` has ended."""
        strand: Strand | None = self
        while strand is not None and strand is not other:
            strand = strand.wait.spawned
        return strand is other
