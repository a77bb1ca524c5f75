"""The scheduling problem in numbers: tasks, channels, nodes and links by position, and ticks without labels.

Every tick is counted from its node's `start_tick`, so a link takes its relative latency, which is never
negative, and relabelling the nodes cannot change what the scheduler does.

A *resource* is a node or a link. The nodes are numbered first, and the links from `len(nodes)` on. A task's
*place* is its node, and its *domain* is the set of nodes that it may take, as a bit mask. A channel's *delay*
is the time from the start of its source to the start of its target, if nothing has to wait.
"""

from __future__ import annotations

import heapq
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from emulator.errors import InputError
from emulator.model.network import LinkSpec, Network
from emulator.scheduler.rules import refuse_malformed

FAR = 1 << 200
"""The distance to a node that cannot be reached."""

UNPLACED = -1
"""The place of a task whose node is not yet chosen."""

Route = tuple[int, ...]
"""The links that a channel crosses, as resources."""


class Channel(NamedTuple):
    """A channel between two tasks, which are given by their positions."""

    source: int
    target: int
    frames: int
    lag: int  # the target reads the value of this many iterations before

    @property
    def ends(self) -> tuple[int, int]:
        return self.source, self.target


class Ends(NamedTuple):
    """The nodes that a link joins."""

    source: int
    target: int


class Earliest(NamedTuple):
    """When the tasks could start if nothing had to wait for a resource."""

    starts: list[int]  # meaningless if there is a slow loop
    slow_loop: list[int]  # the channels of a feedback loop that needs a longer period, if there is one


class LoopBound(NamedTuple):
    """A period that all feedback allows."""

    period: int
    loop: list[int]  # the channels of the loop that rules out a shorter one, if there is such a loop


@dataclass(frozen=True)
class Plan:
    """A whole solution. `starts` holds the tasks' ticks, then those of each channel's hops in turn."""

    period: int
    latency: int
    places: tuple[int, ...]
    routes: tuple[Route, ...]
    starts: tuple[int, ...]

    @property
    def cost(self) -> tuple[int, int]:
        """What plans are compared by: the period first, and then the latency."""
        return self.period, self.latency


class Budget:
    """Effort, counted in steps and never in seconds, so that a busy machine finds the same calendar."""

    def __init__(self, steps: int) -> None:
        self.left = steps
        self.cut_short = False  # some part of the search was left out, so it proves nothing

    def spend(self, steps: int) -> bool:
        """Count these steps, and return whether they were within the budget."""
        self.left -= steps
        self.cut_short |= self.left < 0
        return self.left >= 0

    @contextmanager
    def share(self, steps: int) -> Iterator[Budget]:
        """Lend a part of this budget. Whatever the borrower does not spend comes back."""
        granted = min(steps, self.left)
        part = Budget(granted)
        yield part
        self.spend(granted - part.left)
        self.cut_short |= part.cut_short


def members(mask: int) -> Iterator[int]:
    """The positions of a bit mask's ones."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def has(mask: int, position: int) -> bool:
    """Whether a bit mask has a one at this position."""
    return mask >> position & 1 == 1


def is_remote(here: int, there: int) -> bool:
    """Whether a channel between these two places is known to need a route."""
    return here != there and here != UNPLACED and there != UNPLACED


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def reachable(successors: Sequence[Iterable[int]], origin: int) -> int:
    """The mask of the vertices that `origin` leads to, itself included."""
    seen = {origin}
    frontier = [origin]
    while frontier:
        for vertex in successors[frontier.pop()]:
            if vertex not in seen:
                seen.add(vertex)
                frontier.append(vertex)
    return sum(1 << vertex for vertex in seen)


def in_order(successors: Sequence[Sequence[int]], priority: Sequence[int]) -> list[int]:
    """A topological order that takes the lowest `priority` whenever there is a choice."""
    waiting = [0] * len(successors)
    for later in successors:
        for vertex in later:
            waiting[vertex] += 1
    ready = sorted((priority[vertex], vertex) for vertex, count in enumerate(waiting) if not count)
    order = []
    while ready:
        _, taken = heapq.heappop(ready)
        order.append(taken)
        for vertex in successors[taken]:
            waiting[vertex] -= 1
            if not waiting[vertex]:
                heapq.heappush(ready, (priority[vertex], vertex))
    return order


class SchedulingProblem:
    """A network's tasks and channels. Raises InputError if no calendar can exist."""

    def __init__(self, network: Network) -> None:
        refuse_malformed(network)
        self.network = network
        self.nodes = len(network.nodes)
        self.resources = self.nodes + len(network.links)
        self.ends: dict[int, Ends] = {}  # by link
        self.relative_latency = [0] * self.nodes  # by resource
        self.relative_latency += [network.relative_latency(link) for link in network.links]
        self.leaving: list[list[tuple[int, int]]] = [[] for _ in network.nodes]  # (link, its target)
        self.entering: list[list[tuple[int, int]]] = [[] for _ in network.nodes]  # (link, its source)
        for link, spec in enumerate(network.links, self.nodes):
            source = network.index[spec.source]
            target = network.index[spec.target]
            self.ends[link] = Ends(source, target)
            self.leaving[source].append((link, target))
            self.entering[target].append((link, source))
        self._distances: dict[int, list[int]] = {}
        self.steps = 0  # spent on finding routes and slow loops; local searches stop by this count

        position = {task.name: task_id for task_id, task in enumerate(network.tasks)}
        self.ticks = [task.ticks for task in network.tasks]
        self.tasks = range(len(self.ticks))
        self.channels = [
            Channel(position[each.source], position[each.target], each.frames, each.lag)
            for each in network.channels
        ]
        self.incident: list[list[int]] = [[] for _ in self.tasks]  # each task's channels, in and out
        for channel, (source, target, _, _) in enumerate(self.channels):
            for task in {source, target}:
                self.incident[task].append(channel)
        self._find_loops()
        self._find_domains()

    def link_spec(self, link: int) -> LinkSpec:
        """The configuration of the link that has this resource number."""
        return self.network.links[link - self.nodes]

    def routing_order(self, channels: Iterable[int]) -> list[int]:
        """The channels with the hardest to route first: those in loops, and then those with most frames."""
        return sorted(
            channels, key=lambda channel: (not self.looped[channel], -self.channels[channel].frames)
        )

    def _find_loops(self) -> None:
        """Which channels lie on a cycle, and an order that only the lagged ones among them run against."""
        readers: list[list[int]] = [[] for _ in self.tasks]
        for source, target, _, _ in self.channels:
            readers[source].append(target)
        downstream = [reachable(readers, task) for task in self.tasks]
        self.looped = [has(downstream[each.target], each.source) for each in self.channels]
        self.feedback = any(self.looped)
        self.forward: list[list[int]] = [[] for _ in self.tasks]
        for looped, (source, target, _, lag) in zip(self.looped, self.channels, strict=True):
            if not (looped and lag):
                self.forward[source].append(target)
        self.order = in_order(self.forward, self.tasks)
        rank = {task: rank for rank, task in enumerate(self.order)}
        by_source = sorted(range(len(self.channels)), key=lambda channel: rank[self.channels[channel].source])
        # An arc is a channel together with its number. Their sources are in `order`.
        self.arcs = [(channel, self.channels[channel]) for channel in by_source]
        self.loop_arcs = [(channel, spec) for channel, spec in self.arcs if self.looped[channel]]

    def _find_domains(self) -> None:
        """The mask of the nodes that each task may take, and one placement in which all have routes."""
        everywhere = (1 << self.nodes) - 1
        ahead = [[target for _, target in links] for links in self.leaving]
        behind = [[source for _, source in links] for links in self.entering]
        self.connected = reachable(ahead, 0) == reachable(behind, 0) == everywhere
        # For each node, the mask of the nodes that it can reach, and of those that can reach it.
        if self.connected:
            self._ahead = [everywhere] * self.nodes
            self._behind = [everywhere] * self.nodes
        else:
            self._ahead = [reachable(ahead, node) for node in range(self.nodes)]
            self._behind = [reachable(behind, node) for node in range(self.nodes)]
        self.domains = [
            everywhere if task.node is None else 1 << self.network.index[task.node]
            for task in self.network.tasks
        ]
        if not self.narrow(self.domains, self.tasks):
            raise InputError(self._no_route())
        self.free = [task for task in self.tasks if self.domains[task].bit_count() > 1]
        self.some_places = self._any_placement()

    def narrow(self, domains: list[int], changed: Iterable[int]) -> bool:
        """Drop the nodes from which a task would have no route to or from another. False if none is left."""
        pending = [] if self.connected else list(changed)
        while pending:
            task = pending.pop()
            for channel in self.incident[task]:
                source, target, _, _ = self.channels[channel]
                other = target if task == source else source
                reach = self._ahead if task == source else self._behind
                allowed = 0
                for node in members(domains[task]):
                    allowed |= reach[node]
                if domains[other] & ~allowed:
                    domains[other] &= allowed
                    if not domains[other]:
                        self._stuck = channel  # for the error message
                        return False
                    pending.append(other)
        return True

    def _any_placement(self) -> list[int]:
        """A node for each task such that every channel has a route, found by backtracking."""
        choices = [self.domains]
        while choices:
            domains = choices.pop()
            task = next((task for task in self.free if domains[task].bit_count() > 1), None)
            if task is None or self.connected:
                return [next(members(domain)) for domain in domains]
            # Nodes that reach one another are alike here, so one of them stands for all.
            node = next(members(domains[task]))
            alike = self._ahead[node] & self._behind[node]
            for domain in (domains[task] & ~alike, 1 << node):
                choice = [*domains[:task], domain, *domains[task + 1 :]]
                if domain and self.narrow(choice, [task]):
                    choices.append(choice)
        raise InputError(self._no_route())

    def _no_route(self) -> str:
        """The message for tasks that cannot be placed so that every channel has a route."""
        tasks = self.network.tasks
        index = self.network.index
        for source, target, _, _ in self.channels:
            here = tasks[source].node
            there = tasks[target].node
            if here is not None and there is not None and not has(self._ahead[index[here]], index[there]):
                return (
                    f"The channel from task {tasks[source].name!r} to task {tasks[target].name!r} has no "
                    f"route: no chain of links leads from node {here!r} to node {there!r}.\n"
                    "Add a link, or move one of the two tasks."
                )
        # The tasks concerned are the unplaced ones around the channel that failed, and the placed ones
        # next to those.
        around: list[list[int]] = [[] for _ in tasks]
        for source, target, _, _ in self.channels:
            for task, other in ((source, target), (target, source)):
                if tasks[task].node is None:
                    around[task].append(other)
        source, target, _, _ = self.channels[self._stuck]
        concerned = [tasks[task] for task in members(reachable(around, source) | reachable(around, target))]
        unplaced = ", ".join(repr(task.name) for task in concerned if task.node is None)
        placed = ", ".join(f"{task.name!r} on {task.node}" for task in concerned if task.node is not None)
        return (
            f"Wherever {unplaced} may be placed, some channel has no route, given {placed}.\n"
            "Add a link, or move one of the placed tasks."
        )

    def distances_to(self, target: int, usable: Callable[[int], bool] | None = None) -> list[int]:
        """The least total latency from each node to `target`, over all links or only the `usable` ones."""
        if usable is None and target in self._distances:
            return self._distances[target]
        distances = [FAR] * self.nodes
        distances[target] = 0
        frontier = [(0, target)]
        while frontier:
            distance, node = heapq.heappop(frontier)
            if distance > distances[node]:
                continue
            for link, source in self.entering[node]:
                further = distance + self.relative_latency[link]
                if further < distances[source] and (usable is None or usable(link)):
                    distances[source] = further
                    heapq.heappush(frontier, (further, source))
        if usable is None:
            self._distances[target] = distances
        return distances

    def delay(self, channel: int, route: Route) -> int:
        """The ticks from the start of a channel's source to that of its target, if nothing waits."""
        source, _, frames, _ = self.channels[channel]
        if not route:
            return self.ticks[source]
        return self.ticks[source] + sum(self.relative_latency[link] for link in route) + frames - 1

    def least_delay(self, channel: int, here: int, there: int) -> int:
        """A channel's delay by the shortest route between two places, either of which may be UNPLACED."""
        source, _, frames, _ = self.channels[channel]
        if not is_remote(here, there):
            return self.ticks[source]
        return self.ticks[source] + self.distances_to(there)[here] + frames - 1

    def fixed_places(self) -> list[int]:
        """Each task's node if it has only one to choose from, and UNPLACED otherwise."""
        return [domain.bit_length() - 1 if domain.bit_count() == 1 else UNPLACED for domain in self.domains]

    def node_loads(self, places: Sequence[int]) -> list[int]:
        """The ticks for which each node is busy with the tasks that have a place."""
        loads = [0] * self.nodes
        for task, node in enumerate(places):
            if node != UNPLACED:
                loads[node] += self.ticks[task]
        return loads

    def least_delays(self, places: Sequence[int]) -> list[int]:
        return [
            self.least_delay(channel, places[source], places[target])
            for channel, (source, target, _, _) in enumerate(self.channels)
        ]

    def earliest(self, delays: Sequence[int], period: int, *, loops_only: bool = False) -> Earliest:
        """Each task's earliest start if nothing waits, by Bellman and Ford's method."""
        arcs = self.loop_arcs if loops_only else self.arcs
        starts = [0] * len(self.ticks)
        via = [-1] * len(self.ticks)  # the channel that last delayed each task, or -1
        while True:
            moved = []
            self.steps += len(self.loop_arcs) // 4
            for channel, (source, target, _, lag) in arcs:
                start = starts[source] + delays[channel] - lag * period
                if start > starts[target]:
                    starts[target] = start
                    via[target] = channel
                    moved.append(target)
            if not moved or not self.feedback:
                return Earliest(starts, [])
            if loop := self._loop_behind(moved, via):
                return Earliest(starts, loop)

    def _loop_behind(self, tasks: list[int], via: list[int]) -> list[int]:
        """The channels of a cycle that is met on following `via` back from these tasks, if there is one."""
        visited_by: dict[int, int] = {}
        for walk, task in enumerate(tasks):
            while via[task] >= 0 and task not in visited_by:
                visited_by[task] = walk
                task = self.channels[via[task]].source
            if visited_by.get(task) == walk:
                loop = [via[task]]
                while self.channels[loop[-1]].source != task:
                    loop.append(via[self.channels[loop[-1]].source])
                return loop[::-1]
        return []

    def slowest_loop(self, delays: Sequence[int], period: int) -> LoopBound:
        """The least period from `period` on that all feedback allows, and the loop that raised it, if any."""
        slowest: list[int] = []
        while self.feedback:
            loop = self.earliest(delays, period, loops_only=True).slow_loop
            if not loop:
                break
            slowest = loop
            ticks = sum(delays[channel] for channel in loop)
            lag = sum(self.channels[channel].lag for channel in loop)
            period = ceil_div(ticks, lag)
        return LoopBound(period, slowest)

    def least_latency(self, delays: Sequence[int], period: int) -> int:
        """The latency if nothing waits, or FAR if feedback does not allow this period."""
        earliest = self.earliest(delays, period)
        return FAR if earliest.slow_loop else self.last_end(earliest.starts)

    def last_end(self, starts: Sequence[int]) -> int:
        """The tick by which every task has ended. Any starts after those of the tasks are ignored."""
        end: int = max(map(operator.add, starts, self.ticks))
        return end

    def remaining(self, delays: Sequence[int]) -> list[int]:
        """The ticks from each task's start to the end of all that it feeds in the same iteration."""
        tails = list(self.ticks)
        for channel, (source, target, _, lag) in reversed(self.arcs):
            if not lag:
                tails[source] = max(tails[source], delays[channel] + tails[target])
        return tails
