"""When each task starts and each hop sends, given the layout: a list scheduler that works modulo the period.

Tasks and hops are both jobs here. A job holds one resource for some ticks, and in every later period too,
so a resource is a wheel of `period` ticks on which no two jobs may overlap. If a period works then so does
every longer one (stretch the calendar and round down), so periods can be searched by bisection.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence

from emulator.scheduler.problem import FAR, Plan, Route, SchedulingProblem, in_order

Arrows = list[list[tuple[int, int]]]
"""For each job, the jobs that must start at least so many ticks after it does, as (job, ticks)."""

FEW_JOBS = 16  # on one wheel: so few that more ways to fit them in can be tried


def push(arrows: Arrows, starts: list[int], moved: Sequence[int]) -> None:
    """Delay jobs until every arrow is met. The arrows must allow that."""
    queue, queued = deque(moved), set(moved)
    while queue:
        job = queue.popleft()
        queued.remove(job)
        for later, ticks in arrows[job]:
            if starts[job] + ticks > starts[later]:
                starts[later] = starts[job] + ticks
                if later not in queued:
                    queued.add(later)
                    queue.append(later)


class Wheel:
    """The free ticks of one resource. It gives out only ticks that leave room for the jobs still to come."""

    def __init__(self, period: int, waiting: list[int]) -> None:
        self.period = period
        self.waiting = sorted(waiting, reverse=True)  # the lengths of the jobs still to come
        self.gaps: dict[int, int] | None = None  # first tick, modulo the period → length; None while empty
        self.homes: list[int] = []  # for each waiting job, a gap that has room kept for it

    def take(self, ready: int, ticks: int) -> int:
        """Book `ticks` in a row as soon as may be from `ready` on, and return the first."""
        period, position = self.period, self.waiting.index(ticks)
        del self.waiting[position]
        if self.gaps is None:
            self.gaps = {(ready + ticks) % period: period - ticks}
            self.homes = [(ready + ticks) % period] * len(self.waiting)
            return ready
        home = self.homes.pop(position)
        options = []
        for first, length in self.gaps.items():
            if length >= ticks:
                # Now; or at either end of the gap; or so far in that one other job fits before or after.
                spare = length - ticks
                offsets = {(ready - first) % period, 0, spare}
                if len(self.waiting) <= FEW_JOBS:
                    offsets.update(self.waiting, [spare - other for other in self.waiting])
                options += [((first + at - ready) % period, first, at) for at in offsets if 0 <= at <= spare]
        for wait, first, offset in sorted(options):
            gaps, rest = dict(self.gaps), (first + offset + ticks) % period
            length = gaps.pop(first)
            gaps.update(piece for piece in ((first, offset), (rest, length - offset - ticks)) if piece[1])
            if first == home and offset in (0, length - ticks):
                homes: list[int] | None = [
                    rest if each == home and not offset else each for each in self.homes
                ]
            else:
                homes = self._pack(gaps, first, rest)
            if homes is not None:
                self.gaps, self.homes = gaps, homes
                return ready + wait
        raise AssertionError("the gap that was kept for a job has gone")

    def _pack(self, gaps: Mapping[int, int], split: int, rest: int) -> list[int] | None:
        """New homes, once the gap at `split` has become two. Of many jobs, only its own are moved."""
        room, homes, homeless = dict(gaps), list(self.homes), []
        few = len(homes) <= FEW_JOBS
        for job, home in enumerate(homes):
            if few or home == split:
                homeless.append(job)
            else:
                room[home] -= self.waiting[job]
        for job in homeless:
            ticks, home, tightest = self.waiting[job], -1, FAR
            if not few and (room.get(rest, 0) >= ticks or room.get(split, 0) >= ticks):
                home = rest if room.get(rest, 0) >= ticks else split
            else:
                for first, length in room.items():
                    if ticks <= length < tightest:
                        home, tightest = first, length
            if home < 0:
                return None
            room[home] -= ticks
            homes[job] = home
        return homes


class Jobs:
    """The tasks and hops of one layout, in the order of `Plan.starts`, and what each must wait for.

    `delays` stands in for the hops of channels that have no route yet.
    """

    def __init__(
        self,
        problem: SchedulingProblem,
        places: Sequence[int],
        routes: Sequence[Route],
        delays: Sequence[int] = (),
    ) -> None:
        self.problem, self.places, self.routes = problem, tuple(places), tuple(routes)
        self.ticks, self.resource = list(problem.ticks), list(places)
        delays = delays or [problem.delay(channel, route) for channel, route in enumerate(routes)]
        self.owner = list(problem.tasks)  # the task that a job is, or feeds
        self.looped = [False] * len(places)
        self.edges: list[tuple[int, int, int, int, bool]] = []  # earlier, later, ticks, lag, in a loop
        for channel, (source, target, frames, lag) in enumerate(problem.channels):
            looped, job, ticks = problem.looped[channel], source, problem.ticks[source]
            self.looped[source] |= looped and source != target
            for link in routes[channel]:
                self.edges.append((job, len(self.ticks), ticks, 0, looped))
                job, ticks = len(self.ticks), problem.depth[link]
                self.ticks.append(frames)
                self.resource.append(link)
                self.owner.append(target)
                self.looped.append(looped)
            self.edges.append(
                (job, target, ticks + frames - 1 if routes[channel] else delays[channel], lag, looped)
            )
        self.all = range(len(self.ticks))
        self.sharing: dict[int, list[int]] = {}
        for job, resource in enumerate(self.resource):
            self.sharing.setdefault(resource, []).append(job)
        self.forward: list[list[int]] = [[] for _ in self.all]
        for earlier, later, _, lag, looped in self.edges:
            if not (looped and lag):
                self.forward[earlier].append(later)
        self.order = in_order(self.forward, self.all)
        busiest = max(sum(self.ticks[job] for job in jobs) for jobs in self.sharing.values())
        self.peak = problem.slowest_loop(delays, busiest)[0]

    def arrows(self, period: int, *, loops_only: bool = False) -> Arrows:
        arrows: Arrows = [[] for _ in self.all]
        for earlier, later, ticks, lag, looped in self.edges:
            if looped or not loops_only:
                arrows[earlier].append((later, ticks - lag * period))
        return arrows

    def earliest(self, arrows: Arrows) -> list[int]:
        starts = [0] * len(self.ticks)
        push(arrows, starts, self.order)
        return starts

    def tails(self, period: int) -> list[int]:
        """The least ticks from each job's start to the end of the last task."""
        backwards: Arrows = [[] for _ in self.all]
        for earlier, later, ticks, lag, _ in self.edges:
            backwards[later].append((earlier, ticks - lag * period))
        tails = self.problem.ticks + [-FAR] * (len(self.ticks) - len(self.places))
        push(backwards, tails, self.order[::-1])
        return tails

    def schedule(
        self, period: int, bias: Sequence[int] | None = None, given: Mapping[int, int] | None = None
    ) -> Plan | None:
        """A plan with this period, which is sure to be found from `peak` on unless there is feedback.

        `bias` makes some tasks less urgent. `given` has a place on the wheel for all jobs of some resources.
        """
        if period < self.peak:
            return None
        arrows, tails = self.arrows(period), self.tails(period)
        priority = [(bias[task] if bias else 0) - tail for task, tail in zip(self.owner, tails, strict=True)]
        order = in_order(self.forward, priority)
        earliest, loops = self.earliest(arrows), [job for job in order if self.looped[job]]

        def releases_that_work(jobs: list[int], tries: int) -> tuple[list[int], list[int]] | None:
            releases = list(earliest)
            for _ in range(tries):
                starts = self._book(period, arrows, jobs, list(releases), given or {})
                if not (early := self._too_early(period, starts)):
                    return releases, starts
                for job, start in early:
                    releases[job] = max(releases[job], start)
            return None

        # A loop's jobs can be given their places before the others, as the whole loop can then be put off
        # by some periods. That succeeds more often but costs latency, so it is the second choice.
        large = len(order) > 500
        alone = releases_that_work(loops, 4)
        if (alone or not large) and (together := releases_that_work(order, 1 if large else 3)):
            return self.plan(period, together[1])
        if not alone:
            return None
        order = loops + [job for job in order if not self.looped[job]]
        return self.plan(period, self._book(period, arrows, order, alone[0], given or {}))

    def _too_early(self, period: int, starts: Sequence[int]) -> list[tuple[int, int]]:
        """The jobs in loops that start before they may, each with the tick from which it may."""
        return [
            (later, starts[earlier] + ticks - lag * period)
            for earlier, later, ticks, lag, looped in self.edges
            if looped and starts[earlier] + ticks - lag * period > starts[later]
        ]

    def refine(self, plan: Plan, passes: int) -> Plan:
        """Book the jobs again, from the last backwards and from the first forwards by turns; keep the best.

        Each pass takes its order from the one before, and so serves first the jobs that were kept waiting.
        """
        period, best = plan.period, plan
        backwards: Arrows = [[] for _ in self.all]
        feeders: list[list[int]] = [[] for _ in self.all]
        for earlier, later, ticks, lag, looped in self.edges:
            backwards[later].append((earlier, ticks - lag * period - self.ticks[earlier] + self.ticks[later]))
            if not (looped and lag):
                feeders[later].append(earlier)
        for turn in range(passes):
            if turn % 2:
                arrows = self.arrows(period)
                starts = self._book(
                    period, arrows, in_order(self.forward, plan.starts), self.earliest(arrows), {}
                )
            else:  # the same with time running the other way
                order = in_order(
                    feeders, [-start - ticks for start, ticks in zip(plan.starts, self.ticks, strict=True)]
                )
                after = [tail - ticks for tail, ticks in zip(self.tails(period), self.ticks, strict=True)]
                ends = self._book(period, backwards, order, after, {})
                starts = [-end - ticks for end, ticks in zip(ends, self.ticks, strict=True)]
            if not self._too_early(period, starts):
                plan = self.plan(period, starts)
                best = min(best, plan, key=lambda each: each.latency)
        return best

    def _book(
        self, period: int, arrows: Arrows, order: Sequence[int], ready: list[int], given: Mapping[int, int]
    ) -> list[int]:
        wheels = {
            each: Wheel(period, [self.ticks[job] for job in jobs]) for each, jobs in self.sharing.items()
        }
        starts = list(ready)
        for job in order:
            if job in given:
                start = ready[job] + (given[job] - ready[job]) % period
            else:
                start = wheels[self.resource[job]].take(ready[job], self.ticks[job])
            starts[job] = start
            for later, ticks in arrows[job]:
                ready[later] = max(ready[later], start + ticks)
        return starts

    def plan(self, period: int, places_on_wheels: Sequence[int]) -> Plan:
        """The earliest plan that keeps the jobs in this order around each wheel. The loops must allow it."""
        arrows = self.arrows(period)
        starts = list(places_on_wheels)
        moved = True
        while moved:  # put jobs off by whole periods until all come after what they wait for
            moved = False
            for job in self.order:
                for later, ticks in arrows[job]:
                    if (short := starts[job] + ticks - starts[later]) > 0:
                        starts[later] += short + -short % period
                        moved = True
        for jobs in self.sharing.values():
            around = sorted(jobs, key=lambda job: starts[job] % period)
            for job, following in zip(around, around[1:] + around[:1], strict=True):
                gap = (starts[following] - starts[job] - self.ticks[job]) % period
                arrows[job].append((following, starts[following] - starts[job] - gap))
        starts = self.earliest(arrows)
        latency = max(map(int.__add__, starts, self.problem.ticks))
        return Plan(period, latency, self.places, self.routes, tuple(starts))

    def shortest(self, known: Plan | None = None, bias: Sequence[int] | None = None) -> Plan:
        """The plan with the shortest period that `schedule` finds, if that is shorter than the `known`."""
        failed, step = self.peak - 1, 1
        while known is None:  # ends by the time that one iteration fits whole into a period
            known = self.schedule(failed + step, bias)
            if known is None:
                failed, step = failed + step, 2 * step
        while failed + 1 < known.period:
            middle = (failed + known.period) // 2
            if plan := self.schedule(middle, bias):
                known = plan
            else:
                failed = middle
        return known
