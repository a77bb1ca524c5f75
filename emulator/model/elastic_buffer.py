"""The elastic buffer at the end of a link: its occupancy, and the search for its slips.

The buffer is modelled as arithmetic on two clocks and a wire. It holds no bytes; the frames themselves
wait in `node/frame_queue.py`. Ticks and frames are counted from their own node's start, so the target's
tick n reads the source's frame n - relative_latency.

A *slip* is an underflow or an overflow. The *lead* of a tick is how far the frames that have arrived by
then reach beyond the one that is due. Below 0 the tick underflows. Above the capacity, a frame arrived
just before it and found no room. So every slip shows in the lead of some tick, and since the lead is
piecewise linear, a whole stretch of ticks can be cleared from its two ends.
"""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple

from emulator.model.clock import Clock, Number
from emulator.model.network import LinkSpec
from emulator.model.records import Status
from emulator.model.wire import Wire

ROUNDING = 2.0**-49
"""A lead within this share of its phases from a bound is a tie, and a tie is no slip."""


def occupancy_frames(relative_latency: Number, frames_arrived: Number, ticks_run: Number) -> Number:
    """The paper's β: the frames in flight at the start, plus the source's arrivals, less one for each tick.

    `frames_arrived` is ⌊θ_source(t − l)⌋ + 1 and `ticks_run` is ⌊θ_target(t)⌋ + 1, so the ones cancel. The
    first is negative while frames from before the start are on the wire. All may be numbers or arrays.
    """
    occupancy: Number = relative_latency + frames_arrived - ticks_run
    return occupancy


class Slip(NamedTuple):
    """An underflow or an overflow of one buffer."""

    kind: Status
    tick: int  # the first that the target cannot run, counted from its start
    time_s: float


class Outage(Enum):
    """A reason why a link carries nothing. Several can hold at once, and the link is up when none does."""

    CUT = auto()
    PARTITION = auto()
    SOURCE_CRASHED = auto()
    TARGET_CRASHED = auto()
    SOURCE_LOST = auto()  # its process has really gone, or has fallen silent


class ElasticBuffer:
    """The buffer of one incoming link, as its source's clock and its wire determine it."""

    __slots__ = (
        "_resumed_s",
        "_safe_high",
        "_safe_low",
        "_safe_sample",
        "_widenings",
        "added",
        "checked",
        "link",
        "outages",
        "phase_ceiling",
        "relative_latency",
        "skew_s",
        "source",
        "wire",
    )

    def __init__(
        self, link: LinkSpec, relative_latency: int, source: Clock, seed: int, origin_s: float = 0.0
    ) -> None:
        self.link = link
        self.relative_latency = relative_latency  # may change when the link is restored
        self.source = source
        self.wire = Wire(link, seed, origin_s)
        self.added = 0  # frames that a boot has put in, which the counter does not see
        self.outages: set[Outage] = set()
        self.checked = 0  # no tick before this one slips
        self._resumed_s = -math.inf  # when the link last came back

        # No slip fits between two samples in a row whose occupancies are both strictly inside this range.
        self._safe_low = 0.0
        self._safe_high = 0.0
        self._safe_sample: int | None = None  # the ticks run at the last sample that was inside it
        # The range holds until either clock runs faster or slower than ever before, which `widenings` counts.
        self._widenings = -1

        # Under live timing the source's clock is an estimate, which the node keeps up to date.
        self.skew_s = 0.0  # the target's time when the source's is 0
        self.phase_ceiling = math.inf  # the source is known not to have passed this phase

    def departure(self, time_s: float) -> float:
        """When, by the source's clock, what arrives at this time had left."""
        return self.wire.departure(time_s) - self.skew_s

    def arrival_s(self, frame: int) -> float:
        """When one of the source's frames reaches the buffer."""
        return self.wire.arrival(self.source.time_at(frame) + self.skew_s)

    def arrived_phase(self, time_s: float) -> float:
        """The source's phase as it is seen at the far end of the wire."""
        return min(self.source.phase_at(self.departure(time_s)), self.phase_ceiling)

    def frames_arrived(self, time_s: float) -> int:
        return math.floor(self.arrived_phase(time_s)) + 1

    def occupancy(self, time_s: float, ticks_run: int) -> int:
        return occupancy_frames(self.relative_latency, self.frames_arrived(time_s), ticks_run)

    def sample(self, target: Clock, time_s: float, ticks_run: int, poll_period: int) -> int | None:
        """The occupancy at a sample under exact timing, or None until enough of the source's clock is final.

        If this sample and the last are both well within the bounds, the ticks between them count as
        checked. That spares most samples a search.
        """
        source = self.source
        latency_s = self.wire.steady_s
        if latency_s is None:
            if source.horizon_s < self.departure(time_s):
                return None
            return self.occupancy(time_s, ticks_run)

        left_s = time_s - latency_s
        if source.horizon_s < left_s:
            return None
        frames_arrived = math.floor(source.phase_at(left_s)) + 1
        occupancy = occupancy_frames(self.relative_latency, frames_arrived, ticks_run)
        if source.widenings + target.widenings != self._widenings:
            self._set_safe_range(target, poll_period)
        if self._safe_low < occupancy < self._safe_high:
            if self.checked == self._safe_sample:
                self.checked = ticks_run
            self._safe_sample = ticks_run
        return occupancy

    def resume_checks(self, ticks_run: int, time_s: float = -math.inf) -> None:
        """Search for slips from this tick on, as the link has just come back.

        A buffer that may come back with too many frames needs the time, since it overflows only then.
        """
        self._resumed_s = time_s
        self.checked = ticks_run
        self._safe_sample = None

    def first_slip(self, target: Clock, start: int, stop: int, capacity: float) -> Slip | None:
        """The first slip among the target's ticks from `start` up to `stop`.

        A stretch that may hold one is halved, down to single ticks, and the earlier half is searched first.
        """
        stretches = [(start, stop - 1)] if start < stop else []
        while stretches:
            first, last = stretches.pop()
            tie = (first + abs(self.relative_latency) + 1) * ROUNDING
            if first == last:
                slip = self._slip_at(target, first, capacity, tie)
                if slip:
                    return slip
                continue
            least, most = self._lead_range(target, first, last)
            if least < -tie / 2 or most > capacity + tie / 2:
                middle = (first + last) // 2
                stretches.append((middle + 1, last))
                stretches.append((first, middle))
        return None

    def _slip_at(self, target: Clock, tick: int, capacity: float, tie: float) -> Slip | None:
        time_s = target.time_at(tick)
        due_frame = tick - self.relative_latency
        lead = self.source.phase_at(self.departure(time_s)) - due_frame
        if lead < -tie:
            return Slip(Status.UNDERFLOW, tick, time_s)
        if lead > capacity + tie:
            spilled_s = max(self.arrival_s(due_frame + int(capacity)), self._resumed_s)
            return Slip(Status.OVERFLOW, tick, min(spilled_s, time_s))
        return None

    def _lead_range(self, target: Clock, first: int, last: int) -> tuple[float, float]:
        """Bounds on the lead of every tick from `first` to `last`."""
        source = self.source
        first_s = target.time_at(first)
        last_s = target.time_at(last)
        shortest_s, longest_s = self.wire.latency_range(first_s, last_s)
        leeway_s = longest_s - shortest_s

        # The leads at the two ends, if the wire were at its longest throughout.
        first_left_s = first_s - longest_s - self.skew_s
        last_left_s = last_s - longest_s - self.skew_s
        first_lead = source.phase_at(first_left_s) - (first - self.relative_latency)
        last_lead = source.phase_at(last_left_s) - (last - self.relative_latency)

        # A line whose slope stays within a range strays from its chord by a quarter of range × length.
        source_slow, source_fast = source.rate_range(first_left_s, last_left_s + leeway_s)
        target_slow, target_fast = target.rate_range(first_s, last_s)
        bend = (last - first) * (source_fast / target_slow - source_slow / target_fast) / 4

        least = min(first_lead, last_lead) - bend
        most = max(first_lead, last_lead) + bend + leeway_s * source_fast
        return least, most

    def _set_safe_range(self, target: Clock, poll_period: int) -> None:
        """The bend of `_lead_range` over one poll period, for any frequencies the clocks have had."""
        source = self.source
        slope_range = source.fastest_hz / target.slowest_hz - source.slowest_hz / target.fastest_hz
        margin = poll_period * slope_range / 4 + 2  # two more, since occupancies are whole frames
        self._safe_low = margin
        self._safe_high = self.link.capacity - margin
        self._safe_sample = None
        self._widenings = source.widenings + target.widenings
