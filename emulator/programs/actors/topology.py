"""The network as it was configured, and the routes through it. Every node works out the same ones.

All that a node sends follows one tree: that of the least latencies from it. A packet that has to go round a
fault names the links by which its sender's tree then differs, its *detours*. So a relay's own idea of the
faults plays no part. Each node has one way in, and no packet can go in a circle or reach a node twice.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from emulator.lsn.paths import dijkstra
from emulator.model.network import Network, NodeSpec

Tree: TypeAlias = Mapping[int, int]
"""For each node that a source can reach, the link by which it does. Nearer nodes come first."""

Changes: TypeAlias = Mapping[int, int | None]
"""The links that are not as they were configured: each with its latency, or with None if it is down."""


class Hop(NamedTuple):
    """A link between two actors."""

    source: int
    target: int
    latency: int  # relative
    frame_size: int


class Topology:
    """The nodes and the links between actors. A node that was given no application takes no part."""

    def __init__(self, network: Network) -> None:
        self.made_from = (network.nodes, network.links)
        self.names = list(network.index)
        self.index = index = network.index
        self.actors = {index[node.name] for node in network.nodes if node.app.use != NodeSpec.app.use}
        self.hops = [
            Hop(index[link.source], index[link.target], network.relative_latency(link), link.frame_size)
            for link in network.links
            if index[link.source] in self.actors and index[link.target] in self.actors
        ]
        self.hop_between = {(hop.source, hop.target): number for number, hop in enumerate(self.hops)}
        self.smallest_frame = min((hop.frame_size for hop in self.hops), default=1)
        self.usual_tree = lru_cache(maxsize=None)(lambda source: self.tree(source, {}))

    def tree(self, source: int, changes: Changes) -> Tree:
        """The routes of least latency from a source, and among those the ones with the fewest hops."""
        arcs: list[list[tuple[int, int]]] = [[] for _ in self.names]
        for number, hop in enumerate(self.hops):
            latency = changes.get(number, hop.latency)
            if latency is not None:
                # A restore can make a latency negative, and stale news could then show a negative cycle.
                arcs[hop.source].append((hop.target, max(latency, 0) * len(self.names) + 1))
        distance, parent = dijkstra(arcs, {source: 0})
        return {
            node: self.hop_between[parent[node], node] for node in sorted(parent, key=distance.__getitem__)
        }

    def tree_with(self, source: int, detours: tuple[int, ...]) -> Tree:
        """The tree that a packet follows. Its nodes are in no particular order."""
        usual = self.usual_tree(source)
        return {**usual, **{self.hops[number].target: number for number in detours}} if detours else usual

    def route(self, tree: Tree, source: int, target: int) -> list[int]:
        """The links from `source` to `target`, or none if the tree does not lead from one to the other."""
        route: list[int] = []
        node = target
        while node != source:
            if node not in tree or len(route) == len(tree):
                return []
            route.append(tree[node])
            node = self.hops[tree[node]].source
        return route[::-1]


_latest: list[Topology] = []


def topology_of(network: Network) -> Topology:
    """The nodes of a twin share one, and so do runs of one network under different faults."""
    for topology in _latest:
        if topology.made_from == (network.nodes, network.links):
            return topology
    topology = Topology(network)
    _latest[:] = [topology]
    return topology
