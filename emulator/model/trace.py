"""A measured record of an oscillator's offset, which an emulated oscillator follows."""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property


@dataclass(frozen=True)
class Trace:
    """Points that are joined by straight lines. The last offset holds for ever.

    A node's `offset_ppm` begins as the first offset, so the model adds only how far the trace has strayed.
    """

    times_s: tuple[float, ...] = field(repr=False)  # rising
    offsets_ppm: tuple[float, ...] = field(repr=False)

    def offset_ppm(self, time_s: float) -> float:
        after = bisect_right(self.times_s, time_s)
        if after == 0:
            return self.offsets_ppm[0]
        if after == len(self.times_s):
            return self.offsets_ppm[-1]
        before = after - 1
        share = (time_s - self.times_s[before]) / (self.times_s[after] - self.times_s[before])
        return self.offsets_ppm[before] + share * (self.offsets_ppm[after] - self.offsets_ppm[before])

    def strayed_ppm(self, time_s: float) -> float:
        """How far the offset is from the first one."""
        return self.offset_ppm(time_s) - self.offsets_ppm[0]

    @cached_property
    def reach_ppm(self) -> float:
        """The furthest that it ever strays, either way."""
        first_ppm = self.offsets_ppm[0]
        return max(max(self.offsets_ppm) - first_ppm, first_ppm - min(self.offsets_ppm))

    def from_time(self, time_s: float) -> Trace:
        """What is left of it at this time."""
        after = bisect_right(self.times_s, time_s)
        return Trace((time_s, *self.times_s[after:]), (self.offset_ppm(time_s), *self.offsets_ppm[after:]))

    def earlier_by(self, time_s: float) -> Trace:
        return Trace(tuple(each - time_s for each in self.times_s), self.offsets_ppm)
