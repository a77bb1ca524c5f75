"""Where tasks run and which way channels go, by a greedy start and a local search.

Without feedback, the period that a layout allows is exactly the load on its busiest node or link, since a
value can wait anywhere. So layouts are judged by that peak, raised to what their slowest loop needs.

The search sets a *cap* on the load, and tries random moves to remove the *excess* over it. Calendars must
stay the same from one release to the next, so the order in which random numbers are drawn must not change.
"""

from __future__ import annotations

import heapq
import operator
from collections.abc import Iterable, Mapping, Sequence
from random import Random
from typing import NamedTuple

from emulator.scheduler.problem import FAR, UNPLACED, Route, SchedulingProblem, has, in_order, members

BALANCE_STEPS = 16_000_000
TIGHTEN_STEPS = 4_000_000
TIGHTEN_ROUNDS = 12

SLOW_LOOP = -1
"""Stands among the overloaded resources for a feedback loop that needs a period above the cap."""


def _one_in(times: int, random: Random) -> bool:
    return random.randrange(times) == 0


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
        self.problem = problem
        self.cap = cap
        self.places = list(places)
        self.routes: list[Route] = [()] * len(problem.channels)
        self.delays = [0] * len(problem.channels)
        self.loads = [0] * problem.resources
        self.users: list[dict[int, None]] = [{} for _ in self.loads]  # tasks of a node, channels of a link
        self.weights = [1] * problem.resources  # rises on a resource that stays over the cap
        self.over: dict[int, None] = {}  # the resources above the cap, as a set that keeps its order
        self.excess = 0  # the weighted sum of their ticks above it
        self._choices = {domain: list(members(domain)) for domain in set(problem.domains)}
        for task, node in enumerate(places):
            self._charge(node, task, problem.ticks[task])
        for channel in problem.routing_order(range(len(problem.channels))):
            self._set_route(channel, None if routes is None else routes[channel])

    def peak(self) -> int:
        """The shortest period that this layout might have."""
        return self.problem.slowest_loop(self.delays, max(self.loads)).period

    def _charge(self, resource: int, user: int, ticks: int) -> None:
        """Add a task's or a channel's ticks to a resource's load. Negative ticks take it off again."""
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

    def penalise(self, resource: int) -> None:
        """Make this resource's excess dearer, so that the search will shift it onto others."""
        self.weights[resource] += 1
        self.excess += max(0, self.loads[resource] - self.cap)

    def _set_route(self, channel: int, route: Route | None) -> None:
        frames = self.problem.channels[channel].frames
        if route is None:
            route = self.route(channel, frames)
        self.routes[channel] = route
        self.delays[channel] = self.problem.delay(channel, route)
        for link in route:
            self._charge(link, channel, frames)

    def route(self, channel: int, frames: int, avoid: int | None = None) -> Route:
        """The route on which `frames` more add the least excess, and the shortest of those, by A* search.

        Crossing the link `avoid` counts as one more tick of excess.
        """
        problem = self.problem
        latency = problem.relative_latency
        room = self.cap - frames
        origin = self.places[problem.channels[channel].source]
        goal = self.places[problem.channels[channel].target]
        to_goal = problem.distances_to(goal)
        # A heap of (excess, estimated length, distance to the goal, load on the way, node, route).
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
            length = sum([latency[link] for link in route])
            for link, end in problem.leaving[node]:
                if end in done or to_goal[end] >= FAR:
                    continue
                load = self.loads[link]
                cost = excess
                if load > room:
                    cost += self.weights[link] * min(frames, load - room)
                if link == avoid:
                    cost += 1
                estimate = length + latency[link] + to_goal[end]
                heapq.heappush(frontier, (cost, estimate, to_goal[end], crowding + load, end, (*route, link)))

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
            self._set_route(channel, route)
        return undo

    def shift(self, task: int, random: Random) -> Move | None:
        """A random move of a task to another node, or None if the one that was drawn is not allowed."""
        problem = self.problem
        here = self.places[task]
        partner = task
        if problem.incident[task]:
            channel = random.choice(problem.incident[task])
            partner = random.choice(problem.channels[channel].ends)
        node = self._destination(task, partner, random)

        places = {task: node}
        full = self.users[node] and self.loads[node] + problem.ticks[task] > self.cap
        if full and not _one_in(4, random):
            places[random.choice(list(self.users[node]))] = here  # an exchange makes room
        elif partner != task and self.places[partner] == here and _one_in(4, random):
            places[partner] = node  # the two move together
        if node == here or not all(has(problem.domains[each], there) for each, there in places.items()):
            return None

        routes = dict.fromkeys(channel for each in places for channel in problem.incident[each])
        if not problem.connected:
            for channel in routes:
                source, target = problem.channels[channel].ends
                origin = places.get(source, self.places[source])
                goal = places.get(target, self.places[target])
                if problem.distances_to(goal)[origin] >= FAR:
                    return None
        return Move(places, routes)

    def _destination(self, task: int, partner: int, random: Random) -> int:
        """A random node for a task: five times in eight one at or near its partner, else an idle one."""
        problem = self.problem
        draw = random.randrange(8)
        if draw >= 5:
            choices = self._choices[problem.domains[task]]
            samples = 1 + 2 * (draw - 5)
            return min([random.choice(choices) for _ in range(samples)], key=self.loads.__getitem__)
        node = self.places[partner]
        hops_left = 1 + draw // 2
        while (node == self.places[task] or _one_in(3, random)) and problem.leaving[node] and hops_left:
            _, node = random.choice(problem.leaving[node])
            hops_left -= 1
        return node

    def unload(self, resource: int, random: Random) -> Move | None:
        """A random move that takes work off a resource."""
        user = random.choice(list(self.users[resource]))
        if resource < self.problem.nodes:
            return self.shift(user, random)
        return self._shift_an_end(user, random) or Move({}, {user: None})

    def shorten(self, channel: int, random: Random) -> Move | None:
        """A random move that may shorten a channel: of one of its tasks, or of what is in its way."""
        if move := self._shift_an_end(channel, random):
            return move
        if not self.routes[channel]:
            return None
        if not _one_in(2, random):
            avoid = random.choice(self.routes[channel])
            return Move({}, {channel: self.route(channel, 0, avoid)})
        # Take the shortest route, and find a new one for some other channel that shares a link with it.
        route = self.route(channel, 0)
        routes: dict[int, Route | None] = {channel: route}
        others = [each for each in self.users[random.choice(route)] if each != channel]
        if others:
            (displaced,) = random.sample(others, 1)
            routes[displaced] = None
        return Move({}, routes)

    def _shift_an_end(self, channel: int, random: Random) -> Move | None:
        task = random.choice(self.problem.channels[channel].ends)
        movable = self.problem.domains[task].bit_count() > 1
        if movable and not _one_in(3, random):
            return self.shift(task, random)
        return None


class _Rating(NamedTuple):
    """How well a node suits a task. Less is better, and an earlier field counts before a later one."""

    excess: int  # the ticks by which the node would exceed the cap
    delivery: int  # the start, plus the longest delay to a task that reads this one
    load: int
    start: int


def greedy(problem: SchedulingProblem, cap: int, *, longest_first: bool = False) -> Layout:
    """Put each task in turn where it would start soonest, among the nodes that have room under `cap`."""
    places = problem.fixed_places()
    domains = list(problem.domains)
    loads = problem.node_loads(places)
    busy_until = [0] * problem.nodes
    starts = [0] * len(places)

    def rate(task: int, node: int) -> _Rating:
        start = busy_until[node]
        onward = 0
        for channel in problem.incident[task]:
            source, target, _, lag = problem.channels[channel]
            if target == task:
                delay = problem.least_delay(channel, places[source], node)
                start = max(start, delay + (0 if lag else starts[source]))
            else:
                onward = max(onward, problem.least_delay(channel, node, places[target]))
        excess = max(0, loads[node] + problem.ticks[task] - cap)
        return _Rating(excess, start + onward, loads[node], start)

    tails = problem.remaining(problem.least_delays(places))
    order = in_order(problem.forward, [-tail for tail in tails])
    if longest_first:
        order.sort(key=lambda task: -problem.ticks[task])
    for task in order:
        node = min(members(domains[task]), key=lambda node: rate(task, node))
        starts[task] = rate(task, node).start
        busy_until[node] = starts[task] + problem.ticks[task]
        if places[task] == UNPLACED:
            places[task] = node
            domains[task] = 1 << node
            loads[node] += problem.ticks[task]
            if not problem.narrow(domains, [task]):
                return Layout(problem, cap, problem.some_places)
    return Layout(problem, cap, places)


def first_layouts(problem: SchedulingProblem, bound: int) -> list[Layout]:
    """Greedy layouts under ever higher caps, which use ever fewer nodes. The most promising comes first."""
    layouts = [greedy(problem, bound)]
    if problem.free:
        layouts.append(greedy(problem, bound, longest_first=True))
    cap = bound
    while True:
        cap += cap // 3 + 1
        if cap >= min(layout.peak() for layout in layouts):
            return sorted(layouts, key=Layout.peak)
        layouts.append(greedy(problem, cap))


def balance(layout: Layout, bound: int, random: Random) -> Layout:
    """Lower a layout's peak towards `bound`, by bisecting on the cap."""
    problem = layout.problem
    stop = problem.steps + BALANCE_STEPS
    while True:
        peak = layout.peak()
        steps_left = stop - problem.steps
        if peak <= bound or steps_left <= 0:
            return Layout(problem, peak, layout.places, layout.routes)
        trial = Layout(problem, (bound + peak - 1) // 2, layout.places, layout.routes)
        if not _fit(trial, random, stop - steps_left * 2 // 3):  # it may use a third of what is left
            bound = trial.cap + 1
        layout = min(layout, trial, key=Layout.peak)


def _fit(layout: Layout, random: Random, stop: int) -> bool:
    """Move things until nothing exceeds the layout's cap, or until that stops getting nearer.

    It also stops once `problem.steps` passes `stop`. Returns whether the layout fits.
    """
    problem = layout.problem
    patience = 400 + 2 * (len(problem.free) + len(problem.channels))  # in moves that get no nearer
    slowest = problem.slowest_loop(layout.delays, layout.cap)
    loop_weight = 1  # is to the slowest loop what `layout.weights` is to the resources
    nearest = FAR
    idle = 0
    for _ in range(12 * patience):
        late = slowest.period - layout.cap
        distance = late + sum(layout.loads[resource] - layout.cap for resource in layout.over)
        idle = 0 if distance < nearest else idle + 1
        nearest = min(nearest, distance)
        if not distance or idle > patience or problem.steps > stop:
            break

        resource = random.choice([*layout.over, SLOW_LOOP] if slowest.loop else list(layout.over))
        if resource == SLOW_LOOP:
            move = layout.shorten(random.choice(slowest.loop), random)
        else:
            move = layout.unload(resource, random)
        if move:
            old_cost = layout.excess + loop_weight * late
            old_delay = _total_delay(layout, move.routes)
            undo = layout.apply(move)
            new_slowest = slowest
            if layout.excess <= old_cost and any(problem.looped[channel] for channel in move.routes):
                new_slowest = problem.slowest_loop(layout.delays, layout.cap)
            cost = layout.excess + loop_weight * (new_slowest.period - layout.cap)
            if cost < old_cost:
                slowest = new_slowest
                continue
            if cost == old_cost and (_total_delay(layout, move.routes) <= old_delay or _one_in(4, random)):
                slowest = new_slowest
            else:
                layout.apply(undo)

        # Nothing was gained. Now and then, raise the price of what stays over the cap.
        if _one_in(8, random):
            if resource == SLOW_LOOP:
                loop_weight += 1
            else:
                layout.penalise(resource)
    return layout.peak() <= layout.cap


def _total_delay(layout: Layout, channels: Iterable[int]) -> int:
    return sum(layout.delays[channel] for channel in channels)


def tighten(layout: Layout, random: Random) -> None:
    """Shorten the channels on the longest chains of tasks, as far as the layout's cap allows."""
    problem = layout.problem
    if not problem.channels:
        return
    urgency = [1] * len(problem.channels)
    stop = problem.steps + TIGHTEN_STEPS

    def weighted_delay(channels: Iterable[int]) -> int:
        return sum(urgency[channel] * layout.delays[channel] for channel in channels)

    for _ in range(TIGHTEN_ROUNDS):
        starts = problem.earliest(layout.delays, layout.cap).starts
        tails = problem.remaining(layout.delays)
        longest = max(map(operator.add, starts, tails))
        for channel, (source, target, _, lag) in enumerate(problem.channels):
            chain = 0 if lag else starts[source] + layout.delays[channel] + tails[target]
            urgency[channel] += 30 * chain**8 // longest**8  # next to nothing unless it is near the longest
        for channel in random.choices(range(len(urgency)), urgency, k=2 * len(urgency)):
            if problem.steps > stop:
                return
            move = layout.shorten(channel, random)
            if move is None:
                continue
            before = weighted_delay(move.routes)
            undo = layout.apply(move)
            if (
                layout.excess
                or weighted_delay(move.routes) > before
                or (any(problem.looped[each] for each in move.routes) and layout.peak() > layout.cap)
            ):
                layout.apply(undo)
