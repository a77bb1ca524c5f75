"""Shortest paths on numbered nodes, in exact integers that may be negative.

A node process may ask its network for the order of two events, and imports no graph library. So the few
algorithms needed are here, each in the form that stays fast on a long ring.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from heapq import heapify, heappop, heappush
from typing import TypeAlias

Arcs: TypeAlias = Sequence[Sequence[tuple[int, int]]]
"""For each node, the (neighbour, latency) of each of its links."""


class NegativeCycle(Exception):
    """A cycle has a negative round trip, so shortest paths do not exist."""

    def __init__(self, nodes: list[int]) -> None:
        self.nodes = nodes  # closed: the first is also the last


def reverse(arcs: Arcs) -> Arcs:
    """The same links, pointing the other way."""
    turned: list[list[tuple[int, int]]] = [[] for _ in arcs]
    for source, links in enumerate(arcs):
        for target, latency in links:
            turned[target].append((source, latency))
    return turned


def within(arcs: Arcs, nodes: Sequence[int]) -> Arcs:
    """The links among `nodes`, which are numbered afresh in that order."""
    number = {node: position for position, node in enumerate(nodes)}
    return [[(number[end], latency) for end, latency in arcs[node] if end in number] for node in nodes]


def reweigh(arcs: Arcs, heights: Sequence[int]) -> Arcs:
    """Each latency plus its source's height, less its target's. Round trips stay what they were."""
    return [
        [(target, latency + height - heights[target]) for target, latency in links]
        for links, height in zip(arcs, heights, strict=True)
    ]


def finishing_order(outgoing: Arcs, nodes: Collection[int]) -> list[int]:
    """`nodes` as a depth-first search leaves them: links that lie on no cycle lead only to earlier ones."""
    unseen = set(nodes)
    finished = []
    for root in nodes:
        if root not in unseen:
            continue
        unseen.remove(root)
        stack = [(root, iter(outgoing[root]))]
        while stack:
            node, links_left = stack[-1]
            for target, _ in links_left:
                if target in unseen:
                    unseen.remove(target)
                    stack.append((target, iter(outgoing[target])))
                    break
            else:
                stack.pop()
                finished.append(node)
    return finished


def strong_components(outgoing: Arcs, incoming: Arcs, nodes: Collection[int]) -> list[list[int]]:
    """Kosaraju's method, on the part that `nodes` span. Links lead only to later components."""
    unseen = set(nodes)
    components = []
    for root in reversed(finishing_order(outgoing, nodes)):
        if root not in unseen:
            continue
        unseen.remove(root)
        component = [root]
        for node in component:
            for source, _ in incoming[node]:
                if source in unseen:
                    unseen.remove(source)
                    component.append(source)
        components.append(component)
    return components


def levelling_heights(arcs: Arcs, components: Iterable[Sequence[int]]) -> list[int]:
    """Heights under which `reweigh` leaves no negative latency. Raises `NegativeCycle` if there are none."""
    heights = [0] * len(arcs)
    for component in reversed(list(components)):
        try:
            inside = _bellman_ford(within(arcs, component)) if len(component) > 1 else [0]
        except NegativeCycle as cycle:
            raise NegativeCycle([component[node] for node in cycle.nodes]) from None
        local = dict(zip(component, inside, strict=True))
        # The whole component is lifted until no link that leaves it is negative either.
        shortfalls = (
            heights[target] - latency - height
            for source, height in local.items()
            for target, latency in arcs[source]
            if target not in local
        )
        lift = max(shortfalls, default=0)
        for node, height in local.items():
            heights[node] = height + lift
    return heights


def _bellman_ford(arcs: Arcs) -> list[int]:
    """Distances from node 0, which must reach all others, with Tarjan's subtree disassembly.

    When a node's distance falls, those of its descendants are known to be stale, so they leave the tree and
    are not scanned. That stops wave after wave from running down a long graph, and shows a negative cycle
    at once: a node improves one of its own ancestors. Starting from one root, rather than from zero at
    every node, makes the work the same under every relabelling.
    """
    distance = {0: 0}
    parent = {0: 0}  # of the nodes now in the tree
    children: list[set[int]] = [set() for _ in arcs]
    queue = deque([0])
    queued = {0}
    while queue:
        node = queue.popleft()
        queued.remove(node)
        if node not in parent:
            continue
        here = distance[node]
        for target, latency in arcs[node]:
            if target in distance and distance[target] <= here + latency:
                continue
            if target in parent:
                subtree = [target]
                for member in subtree:
                    if member == node:
                        raise NegativeCycle([*trace(parent, node, target), target])
                    subtree.extend(children[member])
                children[parent[target]].discard(target)
                for member in subtree:
                    children[member].clear()
                    del parent[member]
            distance[target] = here + latency
            parent[target] = node
            children[node].add(target)
            if target not in queued:
                queued.add(target)
                queue.append(target)
    return [distance[node] for node in range(len(arcs))]


def dijkstra(arcs: Arcs, starts: Mapping[int, int]) -> tuple[dict[int, int], dict[int, int]]:
    """The distance and the predecessor of each node that `starts` reach. No latency may be negative."""
    distance = dict(starts)
    parent: dict[int, int] = {}
    heap = [(start, node) for node, start in starts.items()]
    heapify(heap)
    while heap:
        here, node = heappop(heap)
        if here > distance[node]:
            continue
        for target, latency in arcs[node]:
            if target not in distance or here + latency < distance[target]:
                distance[target] = here + latency
                parent[target] = node
                heappush(heap, (here + latency, target))
    return distance, parent


def trace(parent: Mapping[int, int], node: int, ancestor: int) -> list[int]:
    """The nodes of a tree from `ancestor` down to `node`."""
    nodes = [node]
    while nodes[-1] != ancestor:
        nodes.append(parent[nodes[-1]])
    return nodes[::-1]
