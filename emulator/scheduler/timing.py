"""When each task starts and each hop sends, given the layout: a list scheduler that works modulo the period.

Tasks and hops are both *jobs* here. A job holds one resource for some ticks, and in every later period too,
so no two jobs of a resource may overlap modulo the period. If a period works then so does every longer one
(stretch the calendar and round down), so periods can be searched by bisection.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from emulator.scheduler.problem import FAR, Plan, Route, SchedulingProblem, ceil_div, in_order
from emulator.scheduler.reservations import ReservationTable

Constraints = list[list[tuple[int, int]]]
"""For each job, the jobs that must start at least so many ticks after it does, as (job, ticks)."""

MANY_JOBS = 500  # in one layout: with more than this, fewer attempts are made at each period


@dataclass(slots=True)
class Dependency:
    """The job `later` must start at least `ticks` after the job `earlier` of `lag` iterations before."""

    earlier: int
    later: int
    ticks: int
    lag: int
    looped: bool  # whether it lies on a feedback loop

    @property
    def closes_loop(self) -> bool:
        """Without the dependencies that do, the jobs have no cycle."""
        return self.looped and self.lag > 0


class _Attempt(NamedTuple):
    """A booking of jobs that meets every feedback loop."""

    releases: list[int]  # the tick before which each job was not allowed to start
    starts: list[int]


def propagate(constraints: Constraints, starts: list[int], moved: Sequence[int]) -> None:
    """Delay jobs until every constraint is met. The constraints must allow that."""
    queue = deque(moved)
    queued = set(moved)
    while queue:
        job = queue.popleft()
        queued.remove(job)
        for later, ticks in constraints[job]:
            if starts[job] + ticks > starts[later]:
                starts[later] = starts[job] + ticks
                if later not in queued:
                    queued.add(later)
                    queue.append(later)


def successive(jobs: Iterable[int], starts: Sequence[int], period: int) -> Iterator[tuple[int, int]]:
    """Each of these jobs with the one that starts next, modulo the period. The first follows the last."""
    around = sorted(jobs, key=lambda job: starts[job] % period)
    return zip(around, around[1:] + around[:1], strict=True)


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
        self.problem = problem
        self.places = tuple(places)
        self.routes = tuple(routes)
        delays = delays or [problem.delay(channel, route) for channel, route in enumerate(routes)]

        # These four have an entry for each job. They begin with the tasks, and each channel adds its hops.
        self.ticks = list(problem.ticks)
        self.resource = list(places)
        self.owner = list(problem.tasks)  # the task that a job is, or feeds
        self.looped = [False] * len(places)
        self.dependencies: list[Dependency] = []
        for channel, delay in enumerate(delays):
            self._add_channel(channel, delay)
        self.all = range(len(self.ticks))

        self.sharing: dict[int, list[int]] = {}  # the jobs of each resource
        for job, resource in enumerate(self.resource):
            self.sharing.setdefault(resource, []).append(job)
        self.forward: list[list[int]] = [[] for _ in self.all]  # the jobs that wait for each one
        for each in self.dependencies:
            if not each.closes_loop:
                self.forward[each.earlier].append(each.later)
        self.order = in_order(self.forward, self.all)
        busiest = max(sum(self.ticks[job] for job in jobs) for jobs in self.sharing.values())
        self.peak = problem.slowest_loop(delays, busiest).period  # no shorter period can work

    def _add_channel(self, channel: int, delay: int) -> None:
        """Add a job for each hop, and the chain of dependencies from the source to the target."""
        problem = self.problem
        source, target, frames, lag = problem.channels[channel]
        looped = problem.looped[channel]
        if looped and source != target:
            self.looped[source] = True
        previous = source
        ticks = problem.ticks[source]
        for link in self.routes[channel]:
            hop = len(self.ticks)
            self.ticks.append(frames)
            self.resource.append(link)
            self.owner.append(target)
            self.looped.append(looped)
            self.dependencies.append(Dependency(previous, hop, ticks, 0, looped))
            previous = hop
            ticks = problem.relative_latency[link]
        # A hop waits only for the first frame, but the target waits for the last.
        ticks = ticks + frames - 1 if self.routes[channel] else delay
        self.dependencies.append(Dependency(previous, target, ticks, lag, looped))

    def constraints(self, period: int, *, loops_only: bool = False) -> Constraints:
        """The dependencies within iteration 0, given the period."""
        constraints: Constraints = [[] for _ in self.all]
        for each in self.dependencies:
            if each.looped or not loops_only:
                constraints[each.earlier].append((each.later, each.ticks - each.lag * period))
        return constraints

    def earliest(self, constraints: Constraints) -> list[int]:
        """The earliest starts that meet these constraints, whether or not jobs then overlap."""
        starts = [0] * len(self.ticks)
        propagate(constraints, starts, self.order)
        return starts

    def tails(self, period: int) -> list[int]:
        """The least ticks from each job's start to the end of the last task."""
        backwards: Constraints = [[] for _ in self.all]
        for each in self.dependencies:
            backwards[each.later].append((each.earlier, each.ticks - each.lag * period))
        hops = len(self.ticks) - len(self.places)
        tails = self.problem.ticks + [-FAR] * hops
        propagate(backwards, tails, self.order[::-1])
        return tails

    def schedule(
        self, period: int, bias: Sequence[int] | None = None, given: Mapping[int, int] | None = None
    ) -> Plan | None:
        """A plan with this period, which is sure to be found from `peak` on unless there is feedback.

        `bias` makes some tasks less urgent. `given` fixes the start, modulo the period, of all the jobs of
        some resources.
        """
        if period < self.peak:
            return None
        fixed = given or {}
        constraints = self.constraints(period)
        earliest = self.earliest(constraints)
        tails = self.tails(period)
        priority = [(bias[task] if bias else 0) - tail for task, tail in zip(self.owner, tails, strict=True)]
        order = in_order(self.forward, priority)
        loops = [job for job in order if self.looped[job]]

        def attempt(jobs: list[int], tries: int) -> _Attempt | None:
            """Book these jobs. While some start too early for their loops, hold those back and try again."""
            releases = list(earliest)
            for _ in range(tries):
                starts = self._book(period, constraints, jobs, list(releases), fixed)
                early = self._too_early(period, starts)
                if not early:
                    return _Attempt(releases, starts)
                for job, start in early:
                    releases[job] = max(releases[job], start)
            return None

        # A loop's jobs can be given their places before the others, as the whole loop can then be put off
        # by some periods. That succeeds more often but costs latency, so it is the second choice.
        large = len(order) > MANY_JOBS
        loops_alone = attempt(loops, tries=4)
        if loops_alone or not large:
            together = attempt(order, tries=1 if large else 3)
            if together:
                return self.plan(period, together.starts)
        if not loops_alone:
            return None
        order = loops + [job for job in order if not self.looped[job]]
        return self.plan(period, self._book(period, constraints, order, loops_alone.releases, fixed))

    def _too_early(self, period: int, starts: Sequence[int]) -> list[tuple[int, int]]:
        """The jobs in loops that start before they may, each with the tick from which it may."""
        early = []
        for each in self.dependencies:
            if each.looped:
                allowed = starts[each.earlier] + each.ticks - each.lag * period
                if starts[each.later] < allowed:
                    early.append((each.later, allowed))
        return early

    def refine(self, plan: Plan, passes: int) -> Plan:
        """Book the jobs again, from the last backwards and from the first forwards by turns; keep the best.

        Each pass takes its order from the one before, and so serves first the jobs that were kept waiting.
        """
        best = plan
        for turn in range(passes):
            starts = self._rebook_forwards(plan) if turn % 2 else self._rebook_backwards(plan)
            if not self._too_early(plan.period, starts):
                plan = self.plan(plan.period, starts)
                if plan.latency < best.latency:
                    best = plan
        return best

    def _rebook_forwards(self, plan: Plan) -> list[int]:
        constraints = self.constraints(plan.period)
        order = in_order(self.forward, plan.starts)
        return self._book(plan.period, constraints, order, self.earliest(constraints), {})

    def _rebook_backwards(self, plan: Plan) -> list[int]:
        """As `_rebook_forwards`, with time running the other way, so that a job begins at its end."""
        period = plan.period
        constraints: Constraints = [[] for _ in self.all]
        feeders: list[list[int]] = [[] for _ in self.all]
        for each in self.dependencies:
            between_starts = each.ticks - each.lag * period
            between_ends = between_starts - self.ticks[each.earlier] + self.ticks[each.later]
            constraints[each.later].append((each.earlier, between_ends))
            if not each.closes_loop:
                feeders[each.later].append(each.earlier)
        order = in_order(feeders, self._mirrored(plan.starts))
        ready = [tail - ticks for tail, ticks in zip(self.tails(period), self.ticks, strict=True)]
        return self._mirrored(self._book(period, constraints, order, ready, {}))

    def _mirrored(self, starts: Sequence[int]) -> list[int]:
        """Where the jobs start once the direction of time is reversed."""
        return [-(start + ticks) for start, ticks in zip(starts, self.ticks, strict=True)]

    def _book(
        self,
        period: int,
        constraints: Constraints,
        order: Sequence[int],
        ready: list[int],
        given: Mapping[int, int],
    ) -> list[int]:
        """Give each job in turn the first free ticks from when it is `ready`, a list that this updates."""
        tables = {
            resource: ReservationTable(period, [self.ticks[job] for job in jobs])
            for resource, jobs in self.sharing.items()
        }
        starts = list(ready)
        for job in order:
            if job in given:
                start = ready[job] + (given[job] - ready[job]) % period
            else:
                start = tables[self.resource[job]].take(ready[job], self.ticks[job])
            starts[job] = start
            for later, ticks in constraints[job]:
                ready[later] = max(ready[later], start + ticks)
        return starts

    def plan(self, period: int, booked: Sequence[int]) -> Plan:
        """The earliest plan that keeps each resource's jobs in their `booked` order within the period.

        The loops must allow that order.
        """
        constraints = self.constraints(period)
        starts = list(booked)
        moved = True
        while moved:  # put jobs off by whole periods until all come after what they wait for
            moved = False
            for job in self.order:
                for later, ticks in constraints[job]:
                    too_early_by = starts[job] + ticks - starts[later]
                    if too_early_by > 0:
                        starts[later] += ceil_div(too_early_by, period) * period
                        moved = True
        # Each job may now move up as far as the end of the one before it on its resource.
        for jobs in self.sharing.values():
            for job, following in successive(jobs, starts, period):
                gap = (starts[following] - starts[job] - self.ticks[job]) % period
                constraints[job].append((following, starts[following] - starts[job] - gap))
        starts = self.earliest(constraints)
        return Plan(period, self.problem.last_end(starts), self.places, self.routes, tuple(starts))

    def shortest(self, known: Plan | None = None, bias: Sequence[int] | None = None) -> Plan:
        """The plan with the shortest period that `schedule` finds, if that is shorter than the `known`."""
        failed = self.peak - 1  # the longest period that is known not to work
        step = 1
        while known is None:  # ends by the time that one iteration fits whole into a period
            known = self.schedule(failed + step, bias)
            if known is None:
                failed += step
                step *= 2
        while failed + 1 < known.period:
            middle = (failed + known.period) // 2
            if plan := self.schedule(middle, bias):
                known = plan
            else:
                failed = middle
        return known
