"""The ticks of one node or link within a period, as jobs take them one after another."""

from __future__ import annotations

from collections.abc import Mapping

from emulator.scheduler.problem import FAR

FEW_JOBS = 16  # on one resource: so few that more ways to fit them in can be tried


class ReservationTable:
    """The free ticks of one resource, modulo the period.

    It gives out only ticks that leave room for the jobs still to come. To be sure of that, it keeps room for
    each of them in some gap, which is that job's *home*. A gap is known by its first tick.
    """

    def __init__(self, period: int, waiting: list[int]) -> None:
        self.period = period
        self.waiting = sorted(waiting, reverse=True)  # the lengths of the jobs still to come
        self.gaps: dict[int, int] | None = None  # first tick → length; None until some ticks are taken
        self.homes: list[int] = []  # in the order of `waiting`

    def take(self, ready: int, ticks: int) -> int:
        """Book `ticks` in a row as soon as may be from `ready` on, and return the first."""
        period = self.period
        position = self.waiting.index(ticks)
        del self.waiting[position]
        if self.gaps is None:
            gap = (ready + ticks) % period
            self.gaps = {gap: period - ticks}
            self.homes = [gap] * len(self.waiting)
            return ready

        home = self.homes.pop(position)
        for wait, gap, before in self._options(self.gaps, ready, ticks):
            # The job splits the gap into `before` free ticks, and `after` free ticks that begin at `rest`.
            gaps = dict(self.gaps)
            after = gaps.pop(gap) - before - ticks
            rest = (gap + before + ticks) % period
            if before:
                gaps[gap] = before
            if after:
                gaps[rest] = after

            # At either end of its own home, a job leaves the room for the others in one piece.
            homes: list[int] | None
            if gap == home and not before:
                homes = [rest if each == home else each for each in self.homes]
            elif gap == home and not after:
                homes = self.homes
            else:
                homes = self._pack(gaps, gap, rest)
            if homes is not None:
                self.gaps = gaps
                self.homes = homes
                return ready + wait
        raise AssertionError("the gap that was kept for a job has gone")

    def _options(self, gaps: Mapping[int, int], ready: int, ticks: int) -> list[tuple[int, int, int]]:
        """The places worth trying for a job, soonest first, as (ticks to wait, gap, offset in the gap)."""
        period = self.period
        options = []
        for gap, length in gaps.items():
            if length < ticks:
                continue
            # Now; or at either end of the gap; or so far in that one other job fits before or after.
            spare = length - ticks
            offsets = {(ready - gap) % period, 0, spare}
            if len(self.waiting) <= FEW_JOBS:
                offsets.update(self.waiting, [spare - other for other in self.waiting])
            for offset in offsets:
                if 0 <= offset <= spare:
                    options.append(((gap + offset - ready) % period, gap, offset))
        return sorted(options)

    def _pack(self, gaps: Mapping[int, int], split: int, rest: int) -> list[int] | None:
        """New homes once the gap `split` has become `split` and `rest`, or None if some job finds no room.

        When jobs are few, all are packed afresh. Otherwise only those of the split gap are moved.
        """
        room = dict(gaps)
        homes = list(self.homes)
        few = len(homes) <= FEW_JOBS
        to_move = []
        for job, home in enumerate(homes):
            if few or home == split:
                to_move.append(job)
            else:
                room[home] -= self.waiting[job]
        for job in to_move:
            ticks = self.waiting[job]
            if not few and room.get(rest, 0) >= ticks:
                home = rest
            elif not few and room.get(split, 0) >= ticks:
                home = split
            else:
                tightest = FAR
                for gap, length in room.items():
                    if ticks <= length < tightest:
                        home = gap
                        tightest = length
                if tightest == FAR:
                    return None
            room[home] -= ticks
            homes[job] = home
        return homes
