"""A complete search over the layouts, for small problems. It places every task, then routes every channel.

It stops when its budget runs out. If it ends before then, it has left out no layout that could be better.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from functools import cache

from emulator.scheduler.bounds import cuts
from emulator.scheduler.exhaustive_timing import loops_fit
from emulator.scheduler.problem import (
    FAR,
    UNPLACED,
    Budget,
    Route,
    SchedulingProblem,
    has,
    is_remote,
    members,
)
from emulator.scheduler.timing import Jobs

MOST_CUTS = 64  # the narrowest so many are watched for room


class Layouts:
    """Every layout whose loads and delays do not rule out `period`, with a latency below `latency`.

    `latency` may be lowered on the way. `share` is the most to spend on the routes of one placement.
    """

    def __init__(
        self, problem: SchedulingProblem, period: int, latency: int, budget: Budget, share: int
    ) -> None:
        self.problem = problem
        self.period = period
        self.latency = latency
        self.budget = budget
        self.share = share
        self.places = [UNPLACED] * len(problem.ticks)
        self.routes: list[Route] = [()] * len(problem.channels)
        self.delays = problem.least_delays(self.places)
        for channel, (source, target, frames, _) in enumerate(problem.channels):
            if source != target and problem.ticks[source] + problem.ticks[target] > period:  # must be apart
                self.delays[channel] += min(problem.relative_latency[problem.nodes :], default=0) + frames - 1
        self.loads = [0] * problem.resources
        self.cuts = cuts(problem)[:MOST_CUTS]
        self.room = [period * len(cut.links) for cut in self.cuts]  # for frames that no channel has claimed
        self.crossed = cache(self._crossed)
        self.cuts_with = {
            link: [each for each, cut in enumerate(self.cuts) if link in cut.links] for link in problem.ends
        }
        self.failures = [0] * len(self.routes)  # how often each channel has had no route
        self._stop_at = 0  # what is left of the budget when the current placement has had its share

    def __iter__(self) -> Iterator[Jobs]:
        problem = self.problem
        order = [task for task in problem.tasks if task not in problem.free]

        def difficulty(task: int) -> int:
            """A task's ticks, plus the frames that tie it to the tasks that are placed before it."""
            channels = (problem.channels[channel] for channel in problem.incident[task])
            tied = (each.frames for each in channels if each.source in order or each.target in order)
            return problem.ticks[task] + sum(tied)

        while len(order) < len(problem.ticks):
            order.append(max((task for task in problem.free if task not in order), key=difficulty))
        return self._place(order)

    def _crossed(self, here: int, there: int) -> list[int]:
        """The positions of the cuts that every route between these nodes must cross."""
        return [each for each, cut in enumerate(self.cuts) if cut.separates(here, there)]

    def _in_time(self) -> bool:
        """Whether the delays so far allow both the period and the latency."""
        if self.latency >= FAR and not self.problem.feedback:
            return True
        self.budget.spend(len(self.delays) if self.problem.feedback else len(self.delays) // 2)
        return self.problem.least_latency(self.delays, self.period) < self.latency

    def _place(self, tasks: list[int]) -> Iterator[Jobs]:
        """The layouts that follow from each way to place these tasks."""
        if not tasks:
            yield from self._route_all()
            return
        problem = self.problem
        task = tasks[0]
        for node in sorted(members(problem.domains[task]), key=self.loads.__getitem__):
            if self.loads[node] + problem.ticks[task] > self.period or not self.budget.spend(8):
                break
            saved_room = self.room
            saved_delays = self.delays
            self.room = list(saved_room)
            self.delays = list(saved_delays)
            self.places[task] = node
            self.loads[node] += problem.ticks[task]
            if self._claim_channels(task) and self._in_time():
                yield from self._place(tasks[1:])
            self.loads[node] -= problem.ticks[task]
            self.places[task] = UNPLACED
            self.room = saved_room
            self.delays = saved_delays

    def _claim_channels(self, task: int) -> bool:
        """Count a placed task's channels against the cuts that they must cross. False if one is full."""
        for channel in self.problem.incident[task]:
            source, target, frames, _ = self.problem.channels[channel]
            here = self.places[source]
            there = self.places[target]
            if not is_remote(here, there):
                continue
            self.delays[channel] = self.problem.least_delay(channel, here, there)
            if frames > self.period or self.delays[channel] >= FAR:
                return False
            self.budget.spend(2)
            for cut in self.crossed(here, there):
                self.room[cut] -= frames
                if self.room[cut] < 0:
                    return False
        return True

    def _route_all(self) -> Iterator[Jobs]:
        """The layouts of the current placement, which is complete."""
        problem = self.problem
        remote = problem.routing_order(
            channel
            for channel, spec in enumerate(problem.channels)
            if self.places[spec.source] != self.places[spec.target]
        )
        self._stop_at = self.budget.left - self.share
        if remote and problem.feedback and not self._loops_fit():
            return
        yield from self._route(remote)

    def _route(self, channels: list[int]) -> Iterator[Jobs]:
        """The layouts that follow from each way to route these channels."""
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
        here = self.places[source]
        there = self.places[target]
        room = self.room
        delay = self.delays[channel]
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
                for cut in self.cuts_with[link]:
                    self.room[cut] -= frames
            self.routes[channel] = route
            fits = min(self.room) >= 0
            if fits and rest and problem.looped[channel]:
                fits = self._loops_fit()
            if fits:
                fitted = True
                yield from self._route(rest)
            for link in route:
                self.loads[link] -= frames
        self.room = room
        self.delays[channel] = delay
        self.routes[channel] = ()
        if not fitted:
            self.failures[channel] += 1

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
        to_goal = problem.distances_to(there, usable)
        # A heap of (estimated length, distance to the goal, node, mask of the nodes visited, route).
        frontier: list[tuple[int, int, int, int, Route]] = [
            (to_goal[here], to_goal[here], here, 1 << here, ())
        ]
        while frontier and to_goal[here] < FAR and self.budget.spend(6):
            if self.budget.left < self._stop_at:
                self.budget.cut_short = True
                return
            estimate, _, node, visited, route = heapq.heappop(frontier)
            if node == there:
                yield route
                continue
            for link, end in problem.leaving[node]:
                if not has(visited, end) and to_goal[end] < FAR and usable(link):
                    further = estimate - to_goal[node] + problem.relative_latency[link] + to_goal[end]
                    heapq.heappush(frontier, (further, to_goal[end], end, visited | 1 << end, (*route, link)))
