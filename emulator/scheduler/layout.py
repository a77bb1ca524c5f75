"""Where tasks run and which way channels go, by a greedy start and a local search.

Without feedback, the period that a layout allows is exactly the load on its busiest node or link, since a
value can wait anywhere. So layouts are judged by that peak, raised to what their slowest loop needs.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Mapping, Sequence
from random import Random
from typing import NamedTuple

from emulator.scheduler.problem import FAR, Route, SchedulingProblem, in_order, members

BALANCE_STEPS = 16_000_000
TIGHTEN_STEPS = 4_000_000


class Move(NamedTuple):
    """New nodes for some tasks, and new routes for some channels. A route of None is found on the way."""

    places: Mapping[int, int]
    routes: Mapping[int, Route | None]


class Layout:
    """A placement with its routes, which keeps count of the ticks by which resources exceed a cap."""

    def __init__(
        self,
        problem: SchedulingProblem,
        cap: int,
        places: Sequence[int],
        routes: Sequence[Route] | None = None,
    ) -> None:
        self.problem, self.cap = problem, cap
        self.places = list(places)
        self.routes: list[Route] = [()] * len(problem.channels)
        self.delays = [0] * len(problem.channels)
        self.loads = [0] * problem.resources
        self.users: list[dict[int, None]] = [{} for _ in self.loads]  # tasks of a node, channels of a link
        self.weights = [1] * problem.resources  # rises on a resource that stays over the cap
        self.over: dict[int, None] = {}
        self.excess = 0
        self._choices = {domain: list(members(domain)) for domain in set(problem.domains)}
        for task, node in enumerate(places):
            self._charge(node, task, problem.ticks[task])
        channels = range(len(problem.channels))
        for channel in sorted(
            channels, key=lambda each: (not problem.looped[each], -problem.channels[each].frames)
        ):
            self._lay(channel, None if routes is None else routes[channel])

    def peak(self) -> int:
        """The shortest period that this layout might have."""
        return self.problem.slowest_loop(self.delays, max(self.loads))[0]

    def _charge(self, resource: int, user: int, ticks: int) -> None:
        before = self.loads[resource] - self.cap
        self.loads[resource] += ticks
        if ticks > 0:
            self.users[resource][user] = None
        else:
            del self.users[resource][user]
        if before + ticks > 0:
            self.over[resource] = None
            self.excess += self.weights[resource] * (before + ticks - max(before, 0))
        elif before > 0:
            del self.over[resource]
            self.excess -= self.weights[resource] * before

    def insist(self, resource: int) -> None:
        """Make this resource's excess dearer, so that the search will shift it onto others."""
        self.weights[resource] += 1
        self.excess += max(0, self.loads[resource] - self.cap)

    def _lay(self, channel: int, route: Route | None) -> None:
        frames = self.problem.channels[channel].frames
        self.routes[channel] = route = self.route(channel, frames) if route is None else route
        self.delays[channel] = self.problem.delay(channel, route)
        for link in route:
            self._charge(link, channel, frames)

    def route(self, channel: int, frames: int, avoid: int = -1) -> Route:
        """The route on which `frames` more add the least excess, and the shortest of those."""
        problem, loads, room = self.problem, self.loads, self.cap - frames
        origin, goal = (self.places[task] for task in problem.channels[channel][:2])
        left = problem.distances_to(goal)
        frontier: list[tuple[int, int, int, int, int, Route]] = [(0, 0, 0, 0, origin, ())]
        done = set()
        while True:
            excess, _, _, crowding, node, route = heapq.heappop(frontier)
            if node == goal:
                return route
            if node in done:
                continue
            done.add(node)
            problem.steps += 2 + len(problem.leaving[node]) + len(route) // 4
            length = sum([problem.depth[link] for link in route])
            for link, end in problem.leaving[node]:
                if end not in done and left[end] < FAR:
                    load = loads[link]
                    added = self.weights[link] * min(frames, load - room) if load > room else 0
                    estimate = length + problem.depth[link] + left[end]
                    cost = excess + added + (link == avoid)
                    heapq.heappush(
                        frontier, (cost, estimate, left[end], crowding + load, end, (*route, link))
                    )

    def apply(self, move: Move) -> Move:
        """Make a move, and return the one that undoes it."""
        problem = self.problem
        undo = Move(
            {task: self.places[task] for task in move.places},
            {channel: self.routes[channel] for channel in move.routes},
        )
        for channel in move.routes:
            for link in self.routes[channel]:
                self._charge(link, channel, -problem.channels[channel].frames)
        for task, node in move.places.items():
            self._charge(self.places[task], task, -problem.ticks[task])
            self.places[task] = node
            self._charge(node, task, problem.ticks[task])
        for channel, route in move.routes.items():
            self._lay(channel, route)
        return undo

    def shift(self, task: int, random: Random) -> Move | None:
        """A random move of a task, mostly to or near one that it talks to, at times with an exchange."""
        problem, here = self.problem, self.places[task]
        choices = self._choices[problem.domains[task]]
        partner = (
            random.choice(problem.channels[random.choice(problem.incident[task])][:2])
            if problem.incident[task]
            else task
        )
        dice = random.randrange(8)
        if dice < 5:
            node = self.places[partner]
            while (node == here or random.randrange(3) == 0) and problem.leaving[node] and dice >= 0:
                node, dice = random.choice(problem.leaving[node])[1], dice - 2
        else:
            node = min((random.choice(choices) for _ in range(2 * dice - 9)), key=self.loads.__getitem__)
        places = {task: node}
        if self.users[node] and self.loads[node] + problem.ticks[task] > self.cap and random.randrange(4):
            places[random.choice(list(self.users[node]))] = here
        elif partner != task and self.places[partner] == here and random.randrange(4) == 0:
            places[partner] = node
        if node == here or any(~problem.domains[each] >> there & 1 for each, there in places.items()):
            return None
        channels = dict.fromkeys(channel for each in places for channel in problem.incident[each])
        for channel in () if problem.connected else channels:
            origin, goal = (places.get(end, self.places[end]) for end in problem.channels[channel][:2])
            if problem.distances_to(goal)[origin] >= FAR:
                return None
        return Move(places, channels)

    def relieve(self, resource: int, random: Random) -> Move | None:
        """A random move that takes work off a resource."""
        user = random.choice(list(self.users[resource]))
        if resource < self.problem.nodes:
            return self.shift(user, random)
        return self._shift_an_end(user, random) or Move({}, {user: None})

    def hasten(self, channel: int, random: Random) -> Move | None:
        """A random move that may shorten a channel: of one of its tasks, or of what is in its way."""
        if move := self._shift_an_end(channel, random):
            return move
        if not self.routes[channel]:
            return None
        if random.randrange(2):
            return Move({}, {channel: self.route(channel, 0, avoid=random.choice(self.routes[channel]))})
        route = self.route(channel, 0)
        others = [each for each in self.users[random.choice(route)] if each != channel]
        return Move({}, {channel: route} | dict.fromkeys(random.sample(others, min(1, len(others)))))

    def _shift_an_end(self, channel: int, random: Random) -> Move | None:
        task = random.choice(self.problem.channels[channel][:2])
        movable = self.problem.domains[task].bit_count() > 1
        return self.shift(task, random) if movable and random.randrange(3) else None


def greedy(problem: SchedulingProblem, cap: int, *, longest_first: bool = False) -> Layout:
    """Put each task in turn where it would start soonest, among the nodes that have room under `cap`."""
    places, domains = problem.fixed_places(), list(problem.domains)
    loads, busy_until, starts = [0] * problem.nodes, [0] * problem.nodes, [0] * len(places)
    for task, node in enumerate(places):
        if node >= 0:
            loads[node] += problem.ticks[task]

    def rate(task: int, node: int) -> tuple[int, int, int, int]:
        start, onward = busy_until[node], 0
        for channel in problem.incident[task]:
            source, target, _, lag = problem.channels[channel]
            if target == task:
                delay = problem.least_delay(channel, places[source], node)
                start = max(start, delay + (0 if lag else starts[source]))
            else:
                onward = max(onward, problem.least_delay(channel, node, places[target]))
        return max(0, loads[node] + problem.ticks[task] - cap), start + onward, loads[node], start

    tails = problem.remaining(problem.least_delays(places))
    order = in_order(problem.forward, [-tail for tail in tails])
    for task in sorted(order, key=lambda task: -problem.ticks[task]) if longest_first else order:
        node = min(members(domains[task]), key=lambda node: rate(task, node))
        starts[task] = rate(task, node)[-1]
        busy_until[node] = starts[task] + problem.ticks[task]
        if places[task] < 0:
            places[task], domains[task] = node, 1 << node
            loads[node] += problem.ticks[task]
            if not problem.narrow(domains, [task]):
                return Layout(problem, cap, problem.some_places)
    return Layout(problem, cap, places)


def first_layouts(problem: SchedulingProblem, bound: int) -> list[Layout]:
    """Greedy layouts, from spread out to huddled together, with the most promising first."""
    layouts = [greedy(problem, bound)]
    if problem.free:
        layouts.append(greedy(problem, bound, longest_first=True))
    cap = bound
    while (cap := cap + cap // 3 + 1) < min(layout.peak() for layout in layouts):
        layouts.append(greedy(problem, cap))
    return sorted(layouts, key=Layout.peak)


def balance(layout: Layout, bound: int, random: Random) -> Layout:
    """Lower a layout's peak towards `bound`, by bisecting on the cap."""
    stop = layout.problem.steps + BALANCE_STEPS
    while bound < (peak := layout.peak()) and (left := stop - layout.problem.steps) > 0:
        trial = Layout(layout.problem, (bound + peak - 1) // 2, layout.places, layout.routes)
        if not _fit(trial, random, stop - left * 2 // 3):
            bound = trial.cap + 1
        layout = min(layout, trial, key=Layout.peak)
    return Layout(layout.problem, peak, layout.places, layout.routes)


def _fit(layout: Layout, random: Random, stop: int) -> bool:
    """Move things until nothing exceeds the layout's cap, or until that stops getting nearer."""
    problem = layout.problem
    patience = 400 + 2 * (len(problem.free) + len(problem.channels))
    period, loop = problem.slowest_loop(layout.delays, layout.cap)
    loop_weight, nearest, idle = 1, FAR, 0
    for _ in range(12 * patience):
        late = period - layout.cap
        distance = late + sum(layout.loads[resource] - layout.cap for resource in layout.over)
        nearest, idle = (distance, 0) if distance < nearest else (nearest, idle + 1)
        if not distance or idle > patience or problem.steps > stop:
            break
        resource = random.choice([*layout.over, *([-1] if loop else [])])
        move = (
            layout.hasten(random.choice(loop), random) if resource < 0 else layout.relieve(resource, random)
        )
        if move:
            before = layout.excess + loop_weight * late, _length(layout, move.routes)
            undo = layout.apply(move)
            slowest = period, loop
            if layout.excess <= before[0] and any(problem.looped[channel] for channel in move.routes):
                slowest = problem.slowest_loop(layout.delays, layout.cap)
            after = layout.excess + loop_weight * (slowest[0] - layout.cap), _length(layout, move.routes)
            if after <= before or (after[0] == before[0] and random.randrange(4) == 0):
                period, loop = slowest
                if after[0] < before[0]:
                    continue
            else:
                layout.apply(undo)
        if random.randrange(8) == 0:
            if resource < 0:
                loop_weight += 1
            else:
                layout.insist(resource)
    return layout.peak() <= layout.cap


def _length(layout: Layout, channels: Iterable[int]) -> int:
    return sum(layout.delays[channel] for channel in channels)


def tighten(layout: Layout, random: Random) -> None:
    """Shorten the channels on the longest chains of tasks, as far as the layout's cap allows."""
    problem = layout.problem
    urgency = [1] * len(problem.channels)
    stop = problem.steps + TIGHTEN_STEPS
    for _ in range(12):
        starts, tails = problem.earliest(layout.delays, layout.cap)[0], problem.remaining(layout.delays)
        longest = max(map(int.__add__, starts, tails))
        for channel, (source, target, _, lag) in enumerate(problem.channels):
            through = 0 if lag else starts[source] + layout.delays[channel] + tails[target]
            urgency[channel] += 30 * through**8 // longest**8
        for channel in random.choices(range(len(urgency)), urgency, k=2 * len(urgency)) if urgency else ():
            if problem.steps > stop:
                return
            if move := layout.hasten(channel, random):
                before = sum(urgency[each] * layout.delays[each] for each in move.routes)
                undo = layout.apply(move)
                if (
                    layout.excess
                    or sum(urgency[each] * layout.delays[each] for each in move.routes) > before
                    or (any(problem.looped[each] for each in move.routes) and layout.peak() > layout.cap)
                ):
                    layout.apply(undo)
