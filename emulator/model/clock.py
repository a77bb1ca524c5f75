"""A clock: a phase that is continuous and piecewise linear in emulated time.

Phases are counted from the node's `start_tick`, so every clock stands at -1/2 at time 0 and the node's
nth tick happens at phase n. The three functions are the whole of the arithmetic. They work on numbers
and on arrays alike, which is what makes `run` and `predict` agree bit for bit.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from typing import Any, TypeVar

Number = TypeVar("Number", bound=Any)  # a float, or an array of them

START_PHASE = -0.5


def phase_on_piece(start_s: Number, start_phase: Number, rate_hz: Number, time_s: Number) -> Number:
    phase: Number = start_phase + (time_s - start_s) * rate_hz
    return phase


def time_on_piece(start_s: Number, start_phase: Number, rate_hz: Number, phase: Number) -> Number:
    time_s: Number = start_s + (phase - start_phase) / rate_hz
    return time_s


def corrected_hz(uncorrected_hz: Number, correction_ppm: Number) -> Number:
    rate_hz: Number = uncorrected_hz * (1 + 1e-6 * correction_ppm)
    return rate_hz


class Clock:
    """A node's phase as a function of time, as far as it is known.

    Piece i begins at `times[i]` and `phases[i]`, and rises at `rates[i]`. The first piece extends backwards
    and the last forwards. The *horizon* is the time up to which no further piece can change the answer.
    """

    __slots__ = ("fastest_hz", "horizon_s", "phases", "rates", "slowest_hz", "times", "widenings")

    def __init__(self, frequency_hz: float, power_on_s: float = 0.0) -> None:
        self.times = [power_on_s]
        self.phases = [START_PHASE]
        self.rates = [frequency_hz]
        self.horizon_s = power_on_s
        # The range of all the pieces ever appended, and how often it has grown.
        self.slowest_hz = frequency_hz
        self.fastest_hz = frequency_hz
        self.widenings = 0

    def append(self, time_s: float, phase: float, rate_hz: float) -> None:
        self.times.append(time_s)
        self.phases.append(phase)
        self.rates.append(rate_hz)
        if not self.slowest_hz <= rate_hz <= self.fastest_hz:
            self.slowest_hz = min(self.slowest_hz, rate_hz)
            self.fastest_hz = max(self.fastest_hz, rate_hz)
            self.widenings += 1

    def phase_at(self, time_s: float) -> float:
        # On a boundary the earlier piece answers, so it does not matter whether the later is known yet.
        i = -1 if time_s > self.times[-1] else bisect_left(self.times, time_s, 1) - 1
        return phase_on_piece(self.times[i], self.phases[i], self.rates[i], time_s)

    def time_at(self, phase: float) -> float:
        i = -1 if phase >= self.phases[-1] else bisect_right(self.phases, phase, 1) - 1
        return time_on_piece(self.times[i], self.phases[i], self.rates[i], phase)

    def ticks_before(self, time_s: float) -> int:
        """How many ticks happen strictly before this time, exactly as `time_at` dates them."""
        ticks = math.ceil(self.phase_at(time_s))
        # Rounding can make the two directions disagree by one tick.
        if self.time_at(ticks - 1) >= time_s:
            ticks -= 1
        elif self.time_at(ticks) < time_s:
            ticks += 1
        return max(ticks, 0)

    def rate_range(self, start_s: float, end_s: float) -> tuple[float, float]:
        """The least and the greatest frequency between two times."""
        first = max(bisect_right(self.times, start_s) - 1, 0)
        stop = max(bisect_left(self.times, end_s), first + 1)
        rates = self.rates[first:stop]
        return min(rates), max(rates)

    def hold(self, phase: float, until_s: float) -> None:
        """Stand still at a phase until a time, putting off all that follows. Live timing alone does this."""
        since_s = self.time_at(phase)
        if until_s <= since_s:
            return
        # Two pieces go in at i: one that stands still, and one that goes on at the earlier frequency.
        i = max(bisect_right(self.phases, phase), 1)
        postponed_s = [time_s + until_s - since_s for time_s in self.times[i:]]
        self.times[i:] = [since_s, until_s, *postponed_s]
        self.phases[i:i] = [phase, phase]
        self.rates[i:i] = [0.0, self.rates[i - 1]]

    def restart(self, time_s: float, phase: float, rate_hz: float) -> None:
        """Forget every piece, and go on from this one. Live timing alone does this."""
        self.times = [time_s]
        self.phases = [phase]
        self.rates = [rate_hz]

    def from_phase(self, phase: float) -> Clock:
        """A copy that begins at this phase. The clock must not stand still at any later one."""
        i = max(bisect_right(self.phases, phase), 1)
        rest = Clock(self.rates[i - 1])
        rest.restart(self.time_at(phase), phase, self.rates[i - 1])
        for piece in zip(self.times[i:], self.phases[i:], self.rates[i:], strict=True):
            rest.append(*piece)
        return rest

    def rebase(self, started_s: float, start_count: int) -> None:
        """After a boot, count time from the run's start and ticks from the node's first."""
        self.times = [time_s - started_s for time_s in self.times]
        self.phases = [phase - start_count for phase in self.phases]
        self.horizon_s = min(self.horizon_s - started_s, 0.0)  # from time 0 on, a fault may change it

    def forget(self, before_s: float, keep: int = 1) -> None:
        """Drop the pieces that end before a time, but for the newest `keep`."""
        count = min(bisect_left(self.times, before_s) - 1, len(self.times) - keep)
        if count > 0 and self.rates[count] == 0:
            count -= 1  # the first piece extends backwards, so it must be one that moves
        if count > 0:
            del self.times[:count]
            del self.phases[:count]
            del self.rates[:count]
