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
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

EXHAUSTIVE_STEPS = 3_000_000  # enough for a complete graph of 15 nodes; past it, the answer is unproven
_DISTANCES_AT_ONCE = 8_000_000  # 64 MB; more starts than fit go in several batches
_WORK_PER_VISIT = 50  # a visit to a node on arrays must save scanning this many links one by one
_TRIAL_SEARCHES = 4  # so many nodes of a cut are searched from singly, to see what a search costs
_FEWEST_FOR_ARRAYS = 16  # nodes of the cut that are left after those
_ARRAY_BOUND = 2**61  # below this, a distance plus a latency fits into 64 bits


def zero_cycle(arcs: Arcs) -> list[int] | None:
    """A cycle whose latencies are all zero."""
    zero_links = [[(target, 1) for target, latency in links if latency == 0] for links in arcs]
    incoming = reverse(zero_links)
    for component in strong_components(zero_links, incoming, range(len(arcs))):
        if len(component) > 1:
            root = component[0]
            hops, parent = dijkstra(zero_links, {root: 0})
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
                bound = search.bound
                best = [component[node] for node in search.cycle]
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


class _HalfSearch:
    """One direction of a bidirectional Dijkstra search."""

    __slots__ = ("arcs", "distance", "heap", "parent", "work")

    def __init__(self, arcs: Arcs, start: int) -> None:
        self.arcs = arcs
        self.distance = {start: 0}
        self.parent: dict[int, int] = {}
        self.heap = [(0, start)]  # of (distance, node)
        self.work = 0  # nodes and links scanned


class _Search:
    """Looks in a strongly connected graph for the shortest cycle below `bound`, which falls as it goes.

    A node is *alive* until it has been searched from. After that, no cycle through it can beat the bound.
    """

    def __init__(self, arcs: Arcs, bound: int) -> None:
        # Each node's links are sorted by latency, so that a scan can stop at the first that is too long.
        self.outgoing = [sorted(links, key=itemgetter(1)) for links in arcs]
        self.incoming = [sorted(links, key=itemgetter(1)) for links in reverse(arcs)]
        self.bound = bound
        self.cycle: list[int] | None = None

    def run(self) -> None:
        pieces = [list(range(len(self.outgoing)))]
        while pieces:
            alive = self._search_some(pieces.pop())
            parts = strong_components(self.outgoing, self.incoming, alive)
            pieces += [part for part in parts if len(part) > 1]

    def _search_some(self, piece: list[int]) -> set[int]:
        """Search from a strongly connected piece's nodes until it pays to split it. Returns those left."""
        alive = set(piece)
        links = sum(len(self.outgoing[node]) for node in piece)
        cut = self._separator(piece, alive)
        piece.sort(key=lambda node: (node not in cut, -len(self.outgoing[node])))
        work = 0
        for searches, start in enumerate(piece):
            # Splitting costs a few passes over the links, so it waits for the searches to cost as much.
            # It waits much longer while some of the cut is left, since the piece may not fall apart yet.
            left_in_cut = len(cut) - searches
            passes = 40 if left_in_cut > 0 else 2
            if work >= passes * links:
                break
            if searches == _TRIAL_SEARCHES and left_in_cut >= _FEWEST_FOR_ARRAYS:
                searches_are_wide = work * 10 > searches * links  # each scans over a tenth of the links
                if searches_are_wide and self.bound < _ARRAY_BOUND:
                    visits = work // searches * left_in_cut // _WORK_PER_VISIT
                    if self._through_all(piece[searches : len(cut)], alive, visits):
                        break
            work += self._through(start, alive)
            alive.remove(start)
        return alive

    def _separator(self, piece: list[int], alive: set[int]) -> set[int]:
        """The level of a breadth-first search that cuts off the most nodes for its size."""
        levels = [[piece[0]]]
        seen = {piece[0]}
        while len(seen) < len(piece):
            reached = (target for node in levels[-1] for target, _ in self.outgoing[node])
            levels.append([node for node in dict.fromkeys(reached) if node in alive and node not in seen])
            seen.update(levels[-1])
        before = 0
        gains = []
        for level in levels:
            after = len(piece) - before - len(level)
            gains.append(min(before, after) / len(level))
            before += len(level)
        return set(levels[gains.index(max(gains))])

    def _through(self, start: int, alive: set[int]) -> int:
        """Dijkstra's search out of `start` and into it, until the two meet. Returns the work done."""
        outward = _HalfSearch(self.outgoing, start)
        inward = _HalfSearch(self.incoming, start)
        bound = self.bound
        meeting = None  # the link that joins the two halves of the best cycle
        while outward.heap and inward.heap and outward.heap[0][0] + inward.heap[0][0] < bound:
            side = inward if inward.work < outward.work else outward
            other = outward if side is inward else inward
            near = side.distance
            far = other.distance
            here, node = heappop(side.heap)
            if here > near[node]:
                continue
            beyond = other.heap[0][0]  # no node that the other side has yet to scan is closer than this
            links = side.arcs[node]
            side.work += len(links) + 1
            for end, latency in links:
                total = here + latency
                if total >= bound:
                    break
                if end in far and total + far[end] < bound:
                    bound = total + far[end]
                    meeting = (node, end) if side is outward else (end, node)
                if total < near.get(end, bound) and total + beyond < bound and end in alive:
                    near[end] = total
                    side.parent[end] = node
                    heappush(side.heap, (total, end))
        if meeting:
            source, target = meeting
            self.bound = bound
            self.cycle = trace(outward.parent, source, start) + trace(inward.parent, target, start)[::-1]
        return outward.work + inward.work

    def _through_all(self, starts: list[int], alive: set[int], visits: int) -> bool:
        """Search from all of `starts` and delete them, or return False after so many visits to a node."""
        alive.difference_update(starts)
        order = [*reversed(finishing_order(self.outgoing, alive)), *starts]
        alive.update(starts)
        arrays = _ArraySearch(self, order, visits)
        width = max(1, _DISTANCES_AT_ONCE // len(order))
        for first in range(0, len(starts), width):
            batch = starts[first : first + width]
            trips = arrays.round_trips(batch, self.bound)
            if trips is None:
                return False
            if min(trips) < self.bound:  # the arrays give only its length, so find the cycle itself
                self._through(batch[trips.index(min(trips))], alive)
        alive.difference_update(starts)
        return True


class _ArraySearch:
    """Searches from many nodes at once, by Bellman and Ford's method on a table of distances.

    The table has a row for each node and a column for each start. The rows are in an `order` that follows
    the links' direction, so a few sweeps are usually enough.
    """

    def __init__(self, search: _Search, order: list[int], visits: int) -> None:
        import numpy as np

        row = {node: position for position, node in enumerate(order)}
        self.row = row
        self.visits_left = visits
        # By row: where its outgoing links lead, and the sources and the latencies of its incoming ones.
        self.targets = [[row[end] for end, _ in search.outgoing[node] if end in row] for node in order]
        self.sources: list[NDArray[np.int64]] = []
        self.latencies: list[NDArray[np.int64]] = []
        for node in order:
            incoming = search.incoming[node]
            links = [(row[end], ticks) for end, ticks in incoming if end in row and ticks < search.bound]
            table = np.array(links, np.int64).reshape(-1, 2)
            self.sources.append(table[:, 0])
            self.latencies.append(table[:, 1:])

    def round_trips(self, starts: list[int], bound: int) -> list[int] | None:
        """The shortest round trip through each start, at most `bound`. None if the visits run out."""
        import numpy as np

        start_rows = [self.row[start] for start in starts]
        distance = np.full((len(self.row), len(starts)), bound, np.int64)
        stale = [False] * len(self.row)
        for column, row in enumerate(start_rows):
            distance[row, column] = 0
            for target in self.targets[row]:
                stale[target] = True
        while any(stale):
            for row in compress(range(len(stale)), stale):
                self.visits_left -= 1
                if self.visits_left < 0:
                    return None
                stale[row] = False
                offered = (distance[self.sources[row]] + self.latencies[row]).min(axis=0, initial=bound)
                if (offered < distance[row]).any():
                    np.minimum(distance[row], offered, out=distance[row])
                    for target in self.targets[row]:
                        stale[target] = True
        trips = []
        for column, row in enumerate(start_rows):
            ways_back = distance[self.sources[row], column] + self.latencies[row][:, 0]
            trips.append(ways_back.min(initial=bound))
        return trips


def exhaustive(arcs: Arcs, components: Iterable[Sequence[int]], bound: int) -> tuple[list[int] | None, bool]:
    """The shortest cycle below `bound` that was found, and whether every cycle was tried.

    Paths from one node grow a link at a time, and of those with the same nodes and the same end only the
    shortest is kept (Held and Karp).
    """
    best = None
    incoming = reverse(arcs)
    for source, links in enumerate(incoming):  # cycles of two links are cheap, so all are always tried
        back = dict(links)
        for target, latency in arcs[source]:
            if target in back and latency + back[target] < bound:
                bound = latency + back[target]
                best = [source, target, source]
    steps = EXHAUSTIVE_STEPS
    pieces = deque(sorted((piece for piece in components if len(piece) > 1), key=len))
    while pieces:
        piece = pieces.popleft()
        inside = within(arcs, piece)
        step_cost = 1 + len(piece) // 100  # sets of nodes are integers of this many bits
        steps -= 10 * sum(map(len, inside))
        # (the mask of a path's nodes, its end) → (its length, its nodes). All paths begin at node 0.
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
                        bound = total
                        best = [piece[node] for node in [*nodes, 0]]
                    if not visited >> target & 1:
                        key = (visited | 1 << target, target)
                        if key not in longer or total < longer[key][0]:
                            longer[key] = (total, [*nodes, target])
            paths = longer
        pieces += [part for part in strong_components(arcs, incoming, piece[1:]) if len(part) > 1]
    return best, True
