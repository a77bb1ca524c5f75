"""The scheduling problem in numbers: tasks, channels, nodes and links by position, and ticks without labels.

Every tick is counted from its node's `start_tick`, so a link's latency is its depth, which is never
negative, and relabelling the nodes cannot change what the scheduler does. A resource is a node or, from
`len(nodes)` on, a link.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.scheduler.rules import refuse_malformed

FAR = 1 << 200
"""The distance to a node that cannot be reached."""

Route = tuple[int, ...]
"""The links that a channel crosses, as resources."""


class Channel(NamedTuple):
    source: int
    target: int
    frames: int
    lag: int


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
        return self.period, self.latency


class Budget:
    """Effort, counted in steps and never in seconds, so that a busy machine finds the same calendar."""

    def __init__(self, steps: int) -> None:
        self.left = steps
        self.cut_short = False  # some part of the search was left out, so it proves nothing

    def spend(self, steps: int) -> bool:
        self.left -= steps
        self.cut_short |= self.left < 0
        return self.left >= 0

    @contextmanager
    def share(self, steps: int) -> Iterator[Budget]:
        """A part of this budget, to which what is left of it returns."""
        part = Budget(granted := min(steps, self.left))
        yield part
        self.spend(granted - part.left)
        self.cut_short |= part.cut_short


def members(mask: int) -> Iterator[int]:
    """The positions of a bit mask's ones."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def reachable(successors: Sequence[Iterable[int]], origin: int) -> int:
    """The mask of the vertices that `origin` leads to, itself included."""
    seen, frontier = {origin}, [origin]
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
        order.append(heapq.heappop(ready)[1])
        for vertex in successors[order[-1]]:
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
        self.ends: dict[int, tuple[int, int]] = {}
        self.depth = [0] * self.nodes + [network.relative_latency(link) for link in network.links]
        self.leaving: list[list[tuple[int, int]]] = [[] for _ in network.nodes]  # (link, its target)
        self.entering: list[list[tuple[int, int]]] = [[] for _ in network.nodes]  # (link, its source)
        for link, spec in enumerate(network.links, self.nodes):
            source, target = self.ends[link] = network.index[spec.source], network.index[spec.target]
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
        self.incident: list[list[int]] = [[] for _ in self.tasks]
        for channel, (source, target, _, _) in enumerate(self.channels):
            for task in {source, target}:
                self.incident[task].append(channel)
        self._find_loops()
        self._find_domains()

    def _find_loops(self) -> None:
        """Which channels lie on a cycle, and an order that only the lagged ones among them run against."""
        readers: list[list[int]] = [[] for _ in self.tasks]
        for source, target, _, _ in self.channels:
            readers[source].append(target)
        downstream = [reachable(readers, task) for task in self.tasks]
        self.looped = [bool(downstream[each.target] >> each.source & 1) for each in self.channels]
        self.feedback = any(self.looped)
        self.forward: list[list[int]] = [[] for _ in self.tasks]
        for looped, (source, target, _, lag) in zip(self.looped, self.channels, strict=True):
            if not (looped and lag):
                self.forward[source].append(target)
        self.order = in_order(self.forward, self.tasks)
        rank = {task: rank for rank, task in enumerate(self.order)}
        self.arcs = sorted(enumerate(self.channels), key=lambda arc: rank[arc[1].source])
        self.loop_arcs = [arc for arc in self.arcs if self.looped[arc[0]]]

    def _find_domains(self) -> None:
        """The mask of the nodes that each task may take, and one placement in which all have routes."""
        everywhere = (1 << self.nodes) - 1
        ahead = [[target for _, target in links] for links in self.leaving]
        behind = [[source for _, source in links] for links in self.entering]
        self.connected = reachable(ahead, 0) == reachable(behind, 0) == everywhere
        self._ahead, self._behind = (
            [everywhere if self.connected else reachable(graph, node) for node in range(self.nodes)]
            for graph in (ahead, behind)
        )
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
                other, reach = (target, self._ahead) if task == source else (source, self._behind)
                allowed = 0
                for node in members(domains[task]):
                    allowed |= reach[node]
                if domains[other] & ~allowed:
                    domains[other] &= allowed
                    if not domains[other]:
                        self._stuck = channel
                        return False
                    pending.append(other)
        return True

    def _any_placement(self) -> list[int]:
        choices = [self.domains]
        while choices:
            domains = choices.pop()
            task = next((task for task in self.free if domains[task].bit_count() > 1), None)
            if task is None or self.connected:
                return [next(members(domain)) for domain in domains]
            # Nodes that reach one another are alike here, so one of them stands for all.
            node = next(members(domains[task]))
            for domain in (domains[task] & ~(self._ahead[node] & self._behind[node]), 1 << node):
                choice = [*domains[:task], domain, *domains[task + 1 :]]
                if domain and self.narrow(choice, [task]):
                    choices.append(choice)
        raise InputError(self._no_route())

    def _no_route(self) -> str:
        tasks, index = self.network.tasks, self.network.index
        for source, target, _, _ in self.channels:
            here, there = tasks[source].node, tasks[target].node
            if here is not None and there is not None and not self._ahead[index[here]] >> index[there] & 1:
                return (
                    f"The channel from task {tasks[source].name!r} to task {tasks[target].name!r} has no "
                    f"route: no chain of links leads from node {here!r} to node {there!r}.\n"
                    "Add a link, or move one of the two tasks."
                )
        # The tasks concerned are the unplaced ones around the channel that failed, and the placed ones
        # that hem them in.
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
        """The least total depth from each node to `target`, over all links or only the `usable` ones."""
        if usable is None and target in self._distances:
            return self._distances[target]
        distances = [FAR] * self.nodes
        distances[target] = 0
        frontier = [(0, target)]
        while frontier:
            distance, node = heapq.heappop(frontier)
            for link, source in self.entering[node] if distance == distances[node] else ():
                further = distance + self.depth[link]
                if further < distances[source] and (usable is None or usable(link)):
                    distances[source] = further
                    heapq.heappush(frontier, (further, source))
        if usable is None:
            self._distances[target] = distances
        return distances

    def delay(self, channel: int, route: Route) -> int:
        """The ticks from the start of a channel's source to that of its target, if nothing waits."""
        source, _, frames, _ = self.channels[channel]
        return self.ticks[source] + (sum(self.depth[link] for link in route) + frames - 1 if route else 0)

    def least_delay(self, channel: int, here: int, there: int) -> int:
        """The same by the shortest route between two nodes. A node that is not yet chosen is −1."""
        source, _, frames, _ = self.channels[channel]
        if here == there or here < 0 or there < 0:
            return self.ticks[source]
        return self.ticks[source] + self.distances_to(there)[here] + frames - 1

    def fixed_places(self) -> list[int]:
        """Each task's node if it has only one to choose from, and −1 otherwise."""
        return [domain.bit_length() - 1 if domain.bit_count() == 1 else -1 for domain in self.domains]

    def least_delays(self, places: Sequence[int]) -> list[int]:
        return [
            self.least_delay(channel, places[source], places[target])
            for channel, (source, target, _, _) in enumerate(self.channels)
        ]

    def earliest(
        self, delays: Sequence[int], period: int, *, loops_only: bool = False
    ) -> tuple[list[int], list[int]]:
        """Each task's earliest start if nothing waits, and the channels of a loop too slow for `period`."""
        starts, via = [0] * len(self.ticks), [-1] * len(self.ticks)
        while True:
            moved = []
            self.steps += len(self.loop_arcs) // 4
            for channel, (source, target, _, lag) in self.loop_arcs if loops_only else self.arcs:
                start = starts[source] + delays[channel] - lag * period
                if start > starts[target]:
                    starts[target], via[target] = start, channel
                    moved.append(target)
            if not moved or not self.feedback:
                return starts, []
            visitor: dict[int, int] = {}
            for walk, task in enumerate(moved):
                while via[task] >= 0 and task not in visitor:
                    visitor[task] = walk
                    task = self.channels[via[task]].source
                if visitor.get(task) == walk:
                    loop = [via[task]]
                    while self.channels[loop[-1]].source != task:
                        loop.append(via[self.channels[loop[-1]].source])
                    return starts, loop[::-1]

    def slowest_loop(self, delays: Sequence[int], period: int) -> tuple[int, list[int]]:
        """The least period from `period` on that all feedback allows, and the loop that raised it, if any."""
        slowest: list[int] = []
        while self.feedback and (loop := self.earliest(delays, period, loops_only=True)[1]):
            slowest = loop
            period = -(-sum(delays[each] for each in loop) // sum(self.channels[each].lag for each in loop))
        return period, slowest

    def least_latency(self, delays: Sequence[int], period: int) -> int:
        """The latency if nothing waits, or FAR if feedback does not allow this period."""
        starts, loop = self.earliest(delays, period)
        return FAR if loop else max(map(int.__add__, starts, self.ticks))

    def remaining(self, delays: Sequence[int]) -> list[int]:
        """The ticks from each task's start to the end of all that it feeds in the same iteration."""
        tails = list(self.ticks)
        for channel, (source, target, _, lag) in reversed(self.arcs):
            if not lag:
                tails[source] = max(tails[source], delays[channel] + tails[target])
        return tails
