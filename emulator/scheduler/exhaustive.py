"""Complete searches for small problems: over the layouts, and over the timings of one layout.

Both stop when their budget runs out. One that ends before then has proved that nothing better exists.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

from emulator.scheduler.bounds import cuts
from emulator.scheduler.problem import FAR, Budget, Plan, Route, SchedulingProblem, members
from emulator.scheduler.timing import Arrows, Jobs


class Layouts:
    """Every layout whose loads and delays do not rule out `period`, with a latency below `latency`.

    `latency` may be lowered on the way. `share` is the most to spend on the routes of one placement.
    """

    def __init__(
        self, problem: SchedulingProblem, period: int, latency: int, budget: Budget, share: int
    ) -> None:
        self.problem, self.period, self.latency = problem, period, latency
        self.budget, self.share = budget, share
        self.places = [-1] * len(problem.ticks)
        self.routes: list[Route] = [()] * len(problem.channels)
        self.delays = problem.least_delays(self.places)
        for channel, (source, target, frames, _) in enumerate(problem.channels):
            if source != target and problem.ticks[source] + problem.ticks[target] > period:  # must be apart
                self.delays[channel] += min(problem.depth[problem.nodes :], default=0) + frames - 1
        self.loads = [0] * problem.resources
        self.cuts = cuts(problem)[:64]
        self.room = [period * len(cut.links) for cut in self.cuts]  # for frames that no channel has claimed
        self.crossed = cache(self._crossed)
        self.part_of = {
            link: [each for each, cut in enumerate(self.cuts) if link in cut.links] for link in problem.ends
        }
        self.failures = [0] * len(self.routes)  # how often each channel has had no route
        self._stop_at = 0

    def __iter__(self) -> Iterator[Jobs]:
        problem = self.problem
        order = [task for task in problem.tasks if task not in problem.free]

        def constraint(task: int) -> int:
            channels = (problem.channels[channel] for channel in problem.incident[task])
            tied = (each.frames for each in channels if each.source in order or each.target in order)
            return problem.ticks[task] + sum(tied)

        while len(order) < len(problem.ticks):
            order.append(max((task for task in problem.free if task not in order), key=constraint))
        return self._place(order)

    def _crossed(self, here: int, there: int) -> list[int]:
        return [each for each, cut in enumerate(self.cuts) if cut.separates(here, there)]

    def _in_time(self) -> bool:
        if self.latency >= FAR and not self.problem.feedback:
            return True
        self.budget.spend(len(self.delays) * (2 if self.problem.feedback else 1) // 2)
        return self.problem.least_latency(self.delays, self.period) < self.latency

    def _place(self, tasks: list[int]) -> Iterator[Jobs]:
        problem, places, loads = self.problem, self.places, self.loads
        if not tasks:
            remote = [
                each
                for each, (one, other, _, _) in enumerate(problem.channels)
                if places[one] != places[other]
            ]
            self._stop_at = self.budget.left - self.share
            remote.sort(key=lambda channel: (not problem.looped[channel], -problem.channels[channel].frames))
            if not (remote and problem.feedback) or self._loops_fit():
                yield from self._route(remote)
            return
        task = tasks[0]
        for node in sorted(members(problem.domains[task]), key=loads.__getitem__):
            if loads[node] + problem.ticks[task] > self.period or not self.budget.spend(8):
                break
            room, delays = self.room, self.delays
            self.room, self.delays = list(room), list(delays)
            places[task] = node
            loads[node] += problem.ticks[task]
            if all(self._claim(channel) for channel in problem.incident[task]) and self._in_time():
                yield from self._place(tasks[1:])
            loads[node] -= problem.ticks[task]
            places[task] = -1
            self.room, self.delays = room, delays

    def _claim(self, channel: int) -> bool:
        """Count a channel against the cuts that it must cross, once both its tasks are placed."""
        source, target, frames, _ = self.problem.channels[channel]
        here, there = self.places[source], self.places[target]
        if here == there or here < 0 or there < 0:
            return True
        self.delays[channel] = self.problem.least_delay(channel, here, there)
        if frames > self.period or self.delays[channel] >= FAR:
            return False
        self.budget.spend(2)
        for cut in self.crossed(here, there):
            self.room[cut] -= frames
            if self.room[cut] < 0:
                return False
        return True

    def _route(self, channels: list[int]) -> Iterator[Jobs]:
        problem = self.problem
        if not channels:
            self.budget.spend(10 * (len(self.places) + len(self.routes)))
            yield Jobs(problem, self.places, self.routes)
            return
        # Those that have found no room before go first, so that a hopeless start is soon given up.
        channel = max(channels, key=self.failures.__getitem__)
        rest = [each for each in channels if each != channel]
        fitted = False
        source, target, frames, _ = problem.channels[channel]
        here, there = self.places[source], self.places[target]
        room, delay = self.room, self.delays[channel]
        for route in self._paths(here, there, frames):
            self.delays[channel] = problem.delay(channel, route)
            if self.delays[channel] > delay and not self._in_time():
                break
            # A route that crosses a cut more often than it must takes room that others may need.
            self.room = list(room)
            for cut in self.crossed(here, there):
                self.room[cut] += frames
            for link in route:
                self.loads[link] += frames
                for cut in self.part_of[link]:
                    self.room[cut] -= frames
            self.routes[channel] = route
            if min(self.room) >= 0 and (not (rest and problem.looped[channel]) or self._loops_fit()):
                fitted = True
                yield from self._route(rest)
            for link in route:
                self.loads[link] -= frames
        self.room, self.delays[channel], self.routes[channel] = room, delay, ()
        self.failures[channel] += not fitted

    def _loops_fit(self) -> bool:
        """Whether the loops could be timed if the channels that have no route yet met no other traffic."""
        if self.latency < FAR:
            return True
        self.budget.spend(10 * (len(self.places) + len(self.routes)))
        with self.budget.share(self.share) as part:
            return loops_fit(Jobs(self.problem, self.places, self.routes, self.delays), self.period, part)

    def _paths(self, here: int, there: int, frames: int) -> Iterator[Route]:
        """The routes that have room for `frames` and visit no node twice, shortest first."""
        problem = self.problem

        def usable(link: int) -> bool:
            return self.loads[link] + frames <= self.period

        self.budget.spend(problem.resources // 2)
        left = problem.distances_to(there, usable)
        frontier: list[tuple[int, int, int, int, Route]] = [(left[here], left[here], here, 1 << here, ())]
        while frontier and left[here] < FAR and self.budget.spend(6):
            if self.budget.left < self._stop_at:
                self.budget.cut_short = True
                return
            estimate, _, node, visited, route = heapq.heappop(frontier)
            if node == there:
                yield route
                continue
            for link, end in problem.leaving[node]:
                if ~visited >> end & 1 and left[end] < FAR and usable(link):
                    further = estimate - left[node] + problem.depth[link] + left[end]
                    heapq.heappush(frontier, (further, left[end], end, visited | 1 << end, (*route, link)))


def _any_starts(jobs: Jobs, period: int, wheels: list[list[int]], budget: Budget) -> list[int] | None:
    # Any job outside a loop, and any whole loop, can be put off by some periods afterwards. So only the
    # arrows within loops count, and everything is looked for from the first period on.
    span = period * (1 + sum(lag for _, _, _, lag, looped in jobs.edges if looped))
    ceilings = [span if looped else period - 1 for looped in jobs.looped]
    return next(_untangle(jobs, period, jobs.arrows(period, loops_only=True), wheels, ceilings, budget), None)


def loops_fit(jobs: Jobs, period: int, budget: Budget) -> bool:
    """Whether the loops' own jobs can be timed. They are few, and most failures show among them."""
    wheels = [[job for job in wheel if jobs.looped[job]] for wheel in jobs.sharing.values()]
    return period >= jobs.peak and _any_starts(jobs, period, wheels, budget) is not None


def any_timing(jobs: Jobs, period: int, budget: Budget) -> Plan | None:
    """A plan with this period, if there is one."""
    if period < jobs.peak or not jobs.problem.feedback:
        return jobs.schedule(period)
    if not loops_fit(jobs, period, budget):
        return None
    budget.spend(25 * len(jobs.ticks))
    if plan := jobs.schedule(period):
        return plan
    # Only loops can fail, so only the resources that they use matter.
    wheels = [each for each in jobs.sharing.values() if any(jobs.looped[job] for job in each)]
    starts = _any_starts(jobs, period, wheels, budget)
    if starts is None:
        return None
    given = {job: starts[job] for wheel in wheels for job in wheel}
    for wheel in jobs.sharing.values():
        for job, following in pairwise(wheel) if wheel[0] not in given else ():
            starts[following] = starts[job] + jobs.ticks[job]
    return jobs.schedule(period, given=given) or jobs.plan(period, starts)


def quickest_timing(jobs: Jobs, period: int, latency: int, budget: Budget) -> Plan | None:
    """The plan of least latency with this period, if that is below `latency`."""
    budget.spend(10 * len(jobs.ticks))
    arrows, tails = jobs.arrows(period), jobs.tails(period)
    heads = jobs.earliest(arrows)
    wheels = list(jobs.sharing.values())
    for wheel in wheels:
        work = sum(jobs.ticks[job] for job in wheel)
        if (
            min(heads[job] for job in wheel) + work + min(tails[job] - jobs.ticks[job] for job in wheel)
            >= latency
        ):
            return None
    best = None
    ceilings = [latency - 1 - tail for tail in tails]
    for starts in _untangle(jobs, period, arrows, wheels, ceilings, budget):
        best = jobs.plan(period, starts)
        ceilings[:] = [best.latency - 1 - tail for tail in tails]
    return best


def _untangle(
    jobs: Jobs, period: int, arrows: Arrows, wheels: list[list[int]], ceilings: list[int], budget: Budget
) -> Iterator[list[int]]:
    """Starts at which no two jobs of a wheel overlap, and none is past its ceiling.

    Every job starts as early as the arrows allow. Where two overlap, one of them must follow the other,
    which is one more arrow, and both choices are tried.
    """
    wheels = [wheel for wheel in wheels if len(wheel) > 1]
    added: list[int] = []  # the jobs from which the arrows of the current choices leave
    choices: list[tuple[int, list[int], tuple[int, int, int] | None]] = [(0, jobs.earliest(arrows), None)]
    while choices and budget.spend(4 + len(ceilings)):
        depth, starts, arrow = choices.pop()
        while len(added) > depth:
            arrows[added.pop()].pop()
        if arrow:
            starts = list(starts)
            arrows[arrow[0]].append(arrow[1:])
            added.append(arrow[0])
            if not _push_from(arrow[0], arrows, starts, ceilings):
                continue
        if any(map(int.__gt__, starts, ceilings)):
            continue
        clash = min(_clashes(jobs, period, wheels, starts), default=None)
        if clash is None:
            yield list(starts)
            continue
        first, second = clash[-2:]
        turns = starts[second] - starts[first] - (starts[second] - starts[first]) % period
        ways = [(first, second, turns + jobs.ticks[first]), (second, first, jobs.ticks[second] - turns)]
        ways.sort(key=lambda way: ceilings[way[1]] - starts[way[0]] - way[2])  # the roomier is tried first
        choices += [(len(added), starts, way) for way in ways]


def _clashes(
    jobs: Jobs, period: int, wheels: list[list[int]], starts: list[int]
) -> Iterator[tuple[int, int, int, int]]:
    """Pairs in which the second job starts while the first runs, after keys that put loops first."""
    for wheel in wheels:
        around = sorted(wheel, key=lambda job: starts[job] % period)
        for first, second in zip(around, around[1:] + around[:1], strict=True):
            if (starts[second] - starts[first]) % period < jobs.ticks[first]:
                yield (
                    -jobs.looped[first] - jobs.looped[second],
                    max(starts[first], starts[second]),
                    first,
                    second,
                )


def _push_from(origin: int, arrows: Arrows, starts: list[int], ceilings: list[int]) -> bool:
    """Meet a new arrow from `origin`. False if that comes back round to it, or breaks a ceiling."""
    moved = [origin]
    for job in moved:
        for later, ticks in arrows[job]:
            if starts[job] + ticks > starts[later]:
                starts[later] = starts[job] + ticks
                if later == origin or starts[later] > ceilings[later]:
                    return False
                moved.append(later)
    return True
