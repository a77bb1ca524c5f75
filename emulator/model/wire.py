"""A link's wire: when what arrives now had left.

`departure` never decreases, whatever the latency does, so frames cannot overtake one another.
"""

from __future__ import annotations

import math
from bisect import bisect_right

from emulator.model.network import LinkSpec
from emulator.model.noise import key_for, meander

_LEAST_SHARE = 0.01  # jitter and drift leave a wire at least this much of its shortest latency


class Wire:
    """The cable of one link. Its latency may jitter, drift, and be changed by faults."""

    __slots__ = ("_changes_s", "_key", "_latencies_s", "_link", "_origin_s", "_varies", "steady_s")

    def __init__(self, link: LinkSpec, seed: int, origin_s: float = 0.0) -> None:
        """Jitter and drift began `origin_s` before time 0, as they do in a boot."""
        self._link = link
        self._origin_s = origin_s
        # What leaves from `_changes_s[i]` on takes `_latencies_s[i]`, before jitter and drift.
        self._changes_s = [-math.inf]
        self._latencies_s = [float(link.latency_s)]
        self._varies = bool(link.jitter_s or link.drift_s_per_s)
        self._key = key_for(seed, "jitter", link.name) if link.jitter_s else 0
        self.steady_s = None if self._varies else self._latencies_s[0]  # the latency, if it never changes

    def change(self, at_s: float, latency_s: float) -> None:
        """Frames that leave from `at_s` on take this long, but wait behind any that left earlier."""
        i = bisect_right(self._changes_s, at_s)
        self._changes_s.insert(i, at_s)
        self._latencies_s.insert(i, latency_s)
        self.steady_s = None

    def departure(self, arrival_s: float) -> float:
        """The latest time such that everything sent by then has arrived."""
        if self.steady_s is not None:
            return arrival_s - self.steady_s
        if self._varies:
            link = self._link
            jitter_s = 0.0
            if link.jitter_s:
                jitter_s = link.jitter_s * meander(
                    self._key, (arrival_s + self._origin_s) / link.jitter_time_s
                )
            arrival_s -= self._variation(arrival_s, jitter_s)
        i = self._stretch(arrival_s)
        return max(arrival_s - self._latencies_s[i], self._changes_s[i])

    def arrival(self, departure_s: float) -> float:
        """When something sent at this time arrives."""
        if self.steady_s is not None:
            return departure_s + self.steady_s
        # `departure` has no closed inverse. Bracket the answer, and halve until no float lies between.
        early_s = departure_s
        late_s = departure_s + max(self._latencies_s)
        while self.departure(late_s) < departure_s:
            late_s += max(late_s - departure_s, math.ulp(late_s))
        while True:
            middle_s = (early_s + late_s) / 2
            if not early_s < middle_s < late_s:
                return late_s
            if self.departure(middle_s) < departure_s:
                early_s = middle_s
            else:
                late_s = middle_s

    def latency_range(self, start_s: float, end_s: float) -> tuple[float, float]:
        """Bounds on the latency of what arrives between two times."""
        if self.steady_s is not None:
            return self.steady_s, self.steady_s
        jitter_s = self._link.jitter_s
        least_s = min(self._variation(start_s, -jitter_s), self._variation(end_s, -jitter_s))
        most_s = max(self._variation(start_s, jitter_s), self._variation(end_s, jitter_s))
        first = self._stretch(start_s - most_s)
        last = self._stretch(end_s - least_s)
        latencies_s = self._latencies_s[first : last + 1]
        # Just after a wire has grown, nothing arrives for a while, and the latency climbs to its new value.
        latencies_s.append(min(latencies_s[0], start_s - most_s - self._changes_s[first]))
        return min(latencies_s) + least_s, max(latencies_s) + most_s

    def _variation(self, arrival_s: float, jitter_s: float) -> float:
        """What drift and this much jitter add to the latency."""
        drift_s = self._link.drift_s_per_s * max(arrival_s + self._origin_s, 0.0)
        return max(drift_s + jitter_s, (_LEAST_SHARE - 1) * min(self._latencies_s))

    def _stretch(self, arrival_s: float) -> int:
        """The index of the latency that the frames arriving at this time were given."""
        i = 0
        while i + 1 < len(self._changes_s) and arrival_s - self._latencies_s[i] >= self._changes_s[i + 1]:
            i += 1
        return i
