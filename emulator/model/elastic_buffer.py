"""The physics of one incoming link: occupancy and slips, as arithmetic on two clocks and a wire.

The target's tick n reads the source's frame n - depth. The *lead* of that tick is how far the frames
that have arrived by then reach beyond the one that is due. Below 0 the tick underflows. Above the
capacity, a frame arrived just before it with no room. So every slip shows in the lead of some tick,
and since the lead is piecewise linear, whole stretches of ticks can be cleared from their two ends.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from emulator.model.clock import Clock
from emulator.model.network import LinkSpec
from emulator.model.records import Status
from emulator.model.wire import Wire

ROUNDING = 2.0**-49
"""A lead within this share of its phases from a bound is a tie, and a tie is no slip."""


class Slip(NamedTuple):
    kind: Status
    tick: int  # the first that the target cannot run, counted from its start
    time_s: float


class ElasticBuffer:
    __slots__ = (
        "_least",
        "_most",
        "_widenings",
        "calm_at",
        "ceiling",
        "checked",
        "down",
        "link",
        "relative_latency",
        "skew_s",
        "source",
        "wire",
    )

    def __init__(self, link: LinkSpec, depth: int, source: Clock, seed: int) -> None:
        self.link = link
        self.relative_latency = depth
        self.source = source
        self.wire = Wire(link, seed)
        self.down: set[str] = set()  # the reasons why it carries nothing
        self.checked = 0  # no tick before this one slips
        self.calm_at = -1  # the ticks run at the last sample that was well within the bounds
        self._widenings, self._least, self._most = -1, 0.0, 0.0
        # Under live timing the source's clock is an estimate:
        self.skew_s = 0.0  # the target's time when the source's is 0
        self.ceiling = math.inf  # the source is known not to have passed this phase

    def departure(self, time_s: float) -> float:
        """When, by the source's clock, what arrives now had left."""
        return self.wire.departure(time_s) - self.skew_s

    def arrived(self, time_s: float) -> float:
        """The source's phase as it is seen at the far end of the wire."""
        return min(self.source.phase_at(self.wire.departure(time_s) - self.skew_s), self.ceiling)

    def survey(self, target: Clock, time_s: float, ticks: int, period: int) -> int | None:
        """The occupancy at a sample under exact timing, or None until the source's clock is final.

        If this sample and the last are both well within the bounds, the ticks between count as checked.
        """
        source, steady_s = self.source, self.wire.steady_s
        if steady_s is None:
            return None if source.horizon_s < self.departure(time_s) else self.occupancy(time_s, ticks)
        left_s = time_s - steady_s
        if source.horizon_s < left_s:
            return None
        occupancy = math.floor(source.phase_at(left_s)) + self.relative_latency - ticks + 1
        if source.widenings + target.widenings != self._widenings:
            self._widenings = source.widenings + target.widenings
            spread = source.fastest_hz / target.slowest_hz - source.slowest_hz / target.fastest_hz
            margin = period * spread / 4 + 2  # as in `first_slip`, and room for rounding to whole frames
            self._least, self._most, self.calm_at = margin, self.link.capacity - margin, -1
        if self._least < occupancy < self._most:
            if self.checked == self.calm_at:
                self.checked = ticks
            self.calm_at = ticks
        return occupancy

    def occupancy(self, time_s: float, ticks_run: int) -> int:
        return self.relative_latency + math.floor(self.arrived(time_s)) - (ticks_run - 1)

    def arrival_s(self, frame: int) -> float:
        return self.wire.arrival(self.source.time_at(frame) + self.skew_s)

    def first_slip(self, target: Clock, start: int, stop: int, capacity: float) -> Slip | None:
        """The first slip among the target's ticks from `start` up to `stop`."""
        source, depth = self.source, self.relative_latency
        stretches = [(start, stop - 1)] if start < stop else []
        while stretches:
            first, last = stretches.pop()
            first_s = target.time_at(first)
            tie = (first + abs(depth) + 1) * ROUNDING
            if first == last:
                lead = source.phase_at(self.departure(first_s)) - (first - depth)
                if lead < -tie:
                    return Slip(Status.UNDERFLOW, first, first_s)
                if lead > capacity + tie:
                    return Slip(
                        Status.OVERFLOW, first, min(self.arrival_s(first - depth + int(capacity)), first_s)
                    )
                continue
            last_s = target.time_at(last)
            shortest_s, longest_s = self.wire.latency_range(first_s, last_s)
            early_s, late_s = first_s - longest_s - self.skew_s, last_s - longest_s - self.skew_s
            slow, fast = source.rate_range(early_s, late_s + (longest_s - shortest_s))
            target_slow, target_fast = target.rate_range(first_s, last_s)
            # A line whose slope stays within a range strays from its chord by a quarter of range × length.
            bend = (last - first) * (fast / target_slow - slow / target_fast) / 4
            ends = source.phase_at(early_s) - (first - depth), source.phase_at(late_s) - (last - depth)
            most = max(ends) + bend + (longest_s - shortest_s) * fast
            if min(ends) - bend < -tie / 2 or most > capacity + tie / 2:
                middle = (first + last) // 2
                stretches += (middle + 1, last), (first, middle)
        return None
