"""What one actor has still to do, in the order in which it will."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from enum import IntEnum
from heapq import heapify, heappop, heappush
from typing import NamedTuple


class Phase(IntEnum):
    """The order of things within a tick."""

    REPORT = 0
    PACKET = 1
    MESSAGE = 2
    PUBLICATION = 3
    TIMER = 4


class _Entry(NamedTuple):
    """Entries sort by their first four fields."""

    tick: int
    phase: Phase
    rank: int
    serial: int
    action: Callable[[], None]


class Agenda:
    """A heap of actions. Those of one tick, phase and rank keep the order in which they were added."""

    def __init__(self) -> None:
        self.next_tick: float = math.inf
        """The tick of the first action."""
        self._heap: list[_Entry] = []
        self._serial = 0
        self._named: dict[Hashable, int] = {}  # the serials of entries that can be cancelled
        self._cancelled: set[int] = set()  # still in the heap; never more than half of it

    def add(self, tick: int, phase: Phase, rank: int, action: Callable[[], None]) -> None:
        self._serial += 1
        heappush(self._heap, _Entry(tick, phase, rank, self._serial, action))
        if tick < self.next_tick:
            self.next_tick = tick

    def set(self, name: Hashable, tick: int, phase: Phase, action: Callable[[], None]) -> None:
        """Add an action in place of any that has the same name."""

        def forget_and_act() -> None:
            del self._named[name]
            action()

        self.cancel(name)
        self.add(tick, phase, 0, forget_and_act)
        self._named[name] = self._serial

    def cancel(self, name: Hashable) -> None:
        if name in self._named:
            self._cancelled.add(self._named.pop(name))
            self._tidy()

    def pop(self) -> Callable[[], None]:
        """Remove the first action, and return it."""
        action = heappop(self._heap).action
        self._tidy()
        return action

    def _tidy(self) -> None:
        if 2 * len(self._cancelled) > len(self._heap):
            self._heap = [entry for entry in self._heap if entry.serial not in self._cancelled]
            heapify(self._heap)
            self._cancelled.clear()
        while self._heap and self._heap[0].serial in self._cancelled:
            self._cancelled.remove(heappop(self._heap).serial)
        self.next_tick = self._heap[0].tick if self._heap else math.inf
