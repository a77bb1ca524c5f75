"""The directed cycle with the smallest round trip.

The plain method searches from every node for the shortest way back to it, which takes minutes on ten
thousand nodes. Three things shorten that. A node that has been searched from is deleted. Nodes are taken in
an order that cuts the graph apart, so that most soon lie on no cycle and need no search. And each search runs
from both ends, only as far as could beat the best cycle so far. Where cycles are so long that every search
still covers the graph, all those of one cut run together on arrays.

Once a round trip is negative, the problem is as hard as finding a Hamiltonian cycle. `exhaustive` then tries
everything within a fixed amount of work, and says whether it finished.

A cycle here is a list of nodes whose first is also its last.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from heapq import heappop, heappush
from itertools import compress
from operator import itemgetter

from emulator.lsn.paths import (
    Arcs,
    dijkstra,
    finishing_order,
    reverse,
    reweigh,
    strong_components,
    trace,
    within,
)

EXHAUSTIVE_STEPS = 3_000_000  # enough for a complete graph of 15 nodes; past it, the answer is unproven
_DISTANCES_AT_ONCE = 8_000_000  # 64 MB; more starts than fit go in several batches
_WORK_PER_VISIT = 50  # a visit to a node on arrays must save scanning this many links one by one


def zero_cycle(arcs: Arcs) -> list[int] | None:
    """A cycle whose latencies are all zero."""
    level = [[(target, 1) for target, latency in links if latency == 0] for links in arcs]
    incoming = reverse(level)
    for component in strong_components(level, incoming, range(len(arcs))):
        if len(component) > 1:
            root = component[0]
            hops, parent = dijkstra(level, {root: 0})
            last = min((source for source, _ in incoming[root] if source in hops), key=hops.__getitem__)
            return [*trace(parent, last, root), root]
    return None


def shortest(arcs: Arcs, components: Iterable[Sequence[int]]) -> list[int] | None:
    """The shortest cycle, given that no latency is negative and that no round trip is zero."""
    bound = 2 * sum(latency for links in arcs for _, latency in links) + 1
    best = None
    for component in components:
        if len(component) > 1:
            search = _Search(_doubled_and_evened(within(arcs, component)), bound)
            search.run()
            if search.cycle:
                bound, best = search.bound, [component[node] for node in search.cycle]
    return best


def _doubled_and_evened(arcs: Arcs) -> Arcs:
    """The sum of two relabellings: one that zeroes the paths from a node, and one the paths to it.

    Either alone leaves long runs of zeros, along which no bound stops a search. In their sum the two
    directions of a two-way link weigh about the same.
    """
    outward, _ = dijkstra(arcs, {0: 0})
    inward, _ = dijkstra(reverse(arcs), {0: 0})
    doubled = [[(target, 2 * latency) for target, latency in links] for links in arcs]
    return reweigh(doubled, [outward[node] - inward[node] for node in range(len(arcs))])


class _Search:
    """Looks in a strongly connected graph for the shortest cycle below `bound`, which falls as it goes."""

    def __init__(self, arcs: Arcs, bound: int) -> None:
        self.outgoing = [sorted(links, key=itemgetter(1)) for links in arcs]
        self.incoming = [sorted(links, key=itemgetter(1)) for links in reverse(arcs)]
        self.bound = bound
        self.cycle: list[int] | None = None

    def run(self) -> None:
        pieces = [list(range(len(self.outgoing)))]
        while pieces:
            piece = pieces.pop()
            alive = set(piece)
            links = sum(len(self.outgoing[node]) for node in piece)
            cut = self._separator(piece, alive)
            piece.sort(key=lambda node: (node not in cut, -len(self.outgoing[node])))
            work = searches = 0
            # Splitting costs a few passes over the links, so it waits for the searches to cost as much.
            while alive and work < (40 * links if searches < len(cut) else 2 * links):
                left = len(cut) - searches
                if searches == 4 and left >= 16 and work * 10 > searches * links and self.bound < 2**61:
                    visits = work // searches * left // _WORK_PER_VISIT
                    if self._through_all(piece[searches : len(cut)], alive, visits):
                        break
                work += self._through(piece[searches], alive)
                alive.remove(piece[searches])
                searches += 1
            pieces += [
                part for part in strong_components(self.outgoing, self.incoming, alive) if len(part) > 1
            ]

    def _separator(self, piece: list[int], alive: set[int]) -> set[int]:
        """The level of a breadth-first search that cuts off the most nodes for its size."""
        levels, seen = [[piece[0]]], {piece[0]}
        while len(seen) < len(piece):
            reached = (target for node in levels[-1] for target, _ in self.outgoing[node])
            levels.append([node for node in dict.fromkeys(reached) if node in alive and node not in seen])
            seen.update(levels[-1])
        before, gains = 0, []
        for level in levels:
            gains.append(min(before, len(piece) - before - len(level)) / len(level))
            before += len(level)
        return set(levels[gains.index(max(gains))])

    def _through(self, start: int, alive: set[int]) -> int:
        """Dijkstra's search out of `start` and into it, until the two meet. Returns the work done."""
        arcs = (self.outgoing, self.incoming)
        distances = ({start: 0}, {start: 0})
        parents: tuple[dict[int, int], dict[int, int]] = ({}, {})
        heaps = ([(0, start)], [(0, start)])
        work = [0, 0]
        bound = self.bound
        meeting = None
        while heaps[0] and heaps[1] and heaps[0][0][0] + heaps[1][0][0] < bound:
            side = int(work[1] < work[0])
            heap, near, far, parent = heaps[side], distances[side], distances[1 - side], parents[side]
            here, node = heappop(heap)
            if here > near[node]:
                continue
            beyond = heaps[1 - side][0][0]  # no node that the other side has yet to scan is closer than this
            links = arcs[side][node]
            work[side] += len(links) + 1
            for end, latency in links:
                total = here + latency
                if total >= bound:
                    break
                if end in far and total + far[end] < bound:
                    bound = total + far[end]
                    meeting = (end, node) if side else (node, end)
                if total < near.get(end, bound) and total + beyond < bound and end in alive:
                    near[end] = total
                    parent[end] = node
                    heappush(heap, (total, end))
        if meeting:
            self.bound = bound
            self.cycle = trace(parents[0], meeting[0], start) + trace(parents[1], meeting[1], start)[::-1]
        return sum(work)

    def _through_all(self, starts: list[int], alive: set[int], visits: int) -> bool:
        """Searches from all of `starts` and deletes them. Each node holds an array of its distances.

        Sweeps of Bellman and Ford's method follow the links' direction, so a few are usually enough. It
        gives up, and returns False, after so many visits to a node.
        """
        import numpy as np

        alive.difference_update(starts)
        order = [*reversed(finishing_order(self.outgoing, alive)), *starts]
        alive.update(starts)
        row = {node: position for position, node in enumerate(order)}
        targets = [[row[end] for end, _ in self.outgoing[node] if end in row] for node in order]
        sources, latencies = [], []
        for node in order:
            links = [
                (row[end], ticks) for end, ticks in self.incoming[node] if end in row and ticks < self.bound
            ]
            table = np.array(links, np.int64).reshape(-1, 2)
            sources.append(table[:, 0])
            latencies.append(table[:, 1:])
        width = max(1, _DISTANCES_AT_ONCE // len(order))
        for first in range(0, len(starts), width):
            batch = starts[first : first + width]
            distance = np.full((len(order), len(batch)), self.bound, np.int64)
            stale = [False] * len(order)
            for column, start in enumerate(batch):
                distance[row[start], column] = 0
                for target in targets[row[start]]:
                    stale[target] = True
            while any(stale):
                for node in compress(range(len(order)), stale):
                    if (visits := visits - 1) < 0:
                        return False
                    stale[node] = False
                    offered = (distance[sources[node]] + latencies[node]).min(axis=0, initial=self.bound)
                    if (offered < distance[node]).any():
                        np.minimum(distance[node], offered, out=distance[node])
                        for target in targets[node]:
                            stale[target] = True
            trips = [
                (distance[sources[row[start]], column] + latencies[row[start]][:, 0]).min(initial=self.bound)
                for column, start in enumerate(batch)
            ]
            if min(trips) < self.bound:
                self._through(batch[trips.index(min(trips))], alive)
        alive.difference_update(starts)
        return True


def exhaustive(arcs: Arcs, components: Iterable[Sequence[int]], bound: int) -> tuple[list[int] | None, bool]:
    """The shortest cycle below `bound` that was found, and whether every cycle was tried.

    Paths from one node grow a link at a time, and of those with the same nodes and the same end only the
    shortest is kept (Held and Karp).
    """
    best = None
    for source, links in enumerate(incoming := reverse(arcs)):
        back = dict(links)
        for target, latency in arcs[source]:
            if target in back and latency + back[target] < bound:
                bound, best = latency + back[target], [source, target, source]
    steps = EXHAUSTIVE_STEPS
    pieces = deque(sorted((piece for piece in components if len(piece) > 1), key=len))
    while pieces:
        piece = pieces.popleft()
        inside = within(arcs, piece)
        step_cost = 1 + len(piece) // 100  # sets of nodes are integers of this many bits
        steps -= 10 * sum(map(len, inside))
        paths = {(1, 0): (0, [0])}
        while paths:
            longer: dict[tuple[int, int], tuple[int, list[int]]] = {}
            for (visited, end), (length, nodes) in paths.items():
                steps -= step_cost * len(inside[end])
                if steps < 0:
                    return best, False
                for target, latency in inside[end]:
                    total = length + latency
                    if target == 0 and total < bound:
                        bound, best = total, [piece[node] for node in [*nodes, 0]]
                    if not visited >> target & 1:
                        key = (visited | 1 << target, target)
                        if key not in longer or total < longer[key][0]:
                            longer[key] = (total, [*nodes, target])
            paths = longer
        pieces += [part for part in strong_components(arcs, incoming, piece[1:]) if len(part) > 1]
    return best, True
