"""The logical synchrony network, and the questions that can be put to it."""

from __future__ import annotations

import operator
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

from emulator.errors import InputError
from emulator.lsn import cycles, paths
from emulator.lsn.answers import Equivalence, Order, Relation, RoundTripError, RoundTrips
from emulator.lsn.walk import Forest, Link, Walk
from emulator.words import suggestion

MAX_MATRIX_ENTRIES = 10_000_000
MAX_EXTENDED_ARROWS = 2_000_000


class LSN:
    """A directed graph with an integer logical latency λ on each link. It never changes.

    `latencies` maps (source, target) to λ. `nodes` sets their order, and adds any that have no link.
    An event is a (node, tick).
    """

    def __init__(self, latencies: Mapping[Link, int], nodes: Iterable[str] = ()) -> None:
        self._latencies = {link: _whole(latency, "latency", link) for link, latency in latencies.items()}
        self._nodes = tuple(dict.fromkeys([*nodes, *(end for link in latencies for end in link)]))
        for node in self._nodes:
            if not isinstance(node, str):
                raise InputError(f"a node's name is a string, and {node!r} is not. Write {str(node)!r}.")
        for source, target in latencies:
            if source == target:
                raise InputError(f"the link {source}->{target} joins a node to itself. Remove it.")

    @property
    def nodes(self) -> tuple[str, ...]:
        return self._nodes

    @property
    def latencies(self) -> Mapping[Link, int]:
        return MappingProxyType(self._latencies)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LSN):
            return NotImplemented
        return self._latencies == other._latencies and set(self._nodes) == set(other._nodes)

    def __hash__(self) -> int:
        return hash(frozenset(self._latencies.items()))

    def __repr__(self) -> str:
        return f"LSN({self._latencies!r}, nodes={self._nodes!r})"

    # Conversions

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str]) -> LSN:
        """Read a table with the columns source, target and logical_latency."""
        from emulator.lsn.table import read_latencies, warn_of_lookalikes

        network = cls(read_latencies(path))
        warn_of_lookalikes(network.nodes, os.fspath(path))
        return network

    def to_csv(self) -> str:
        """The text of a table that `from_csv` reads."""
        from emulator.lsn.table import format_latencies

        return format_latencies(self._latencies)

    @classmethod
    def from_networkx(cls, graph: Any, attribute: str = "logical_latency") -> LSN:
        """Nodes are named by `str`. An undirected edge is a link each way."""
        if len({str(node) for node in graph}) < len(graph):
            raise InputError("two nodes of the graph have the same name as text. Rename one of them.")
        latencies = {}
        for source, target, latency in graph.to_directed(as_view=True).edges(data=attribute):
            link = (str(source), str(target))
            if latency is None:
                raise InputError(
                    f"the edge {source}->{target} has no {attribute!r}. Set it, or name another."
                )
            if link in latencies:
                raise InputError(f"the graph has two edges {source}->{target}. Keep one.")
            latencies[link] = latency
        return cls(latencies, map(str, graph))

    def to_networkx(self, attribute: str = "logical_latency") -> Any:
        """A `networkx.DiGraph`."""
        import networkx

        graph = networkx.DiGraph()
        graph.add_nodes_from(self._nodes)
        graph.add_edges_from((*link, {attribute: latency}) for link, latency in self._latencies.items())
        return graph

    def subnetwork(self, nodes: Iterable[str]) -> LSN:
        """These nodes, and the links among them."""
        kept = {node: self._number(node) for node in nodes}
        latencies = {
            (source, target): latency
            for (source, target), latency in self._latencies.items()
            if source in kept and target in kept
        }
        return LSN(latencies, kept)

    # Walks and cycles

    def walk(self, nodes: Iterable[str], forward: Iterable[bool | None] | None = None) -> Walk:
        """The walk through `nodes`, with its signed latency.

        A step crosses a link backwards if its entry in `forward` is False or, with no entry or None, if no
        link points its way.
        """
        nodes = tuple(nodes)
        wishes = [None] * (len(nodes) - 1) if forward is None else list(forward)
        if len(wishes) != len(nodes) - 1:
            raise InputError("a walk needs at least one node, and one direction for each step if it has any.")
        self._number(nodes[0])
        directions = []
        total = 0
        for here, there, wish in zip(nodes, nodes[1:], wishes, strict=False):
            self._number(there)
            ahead = (here, there) in self._latencies if wish is None else bool(wish)
            link = (here, there) if ahead else (there, here)
            if link not in self._latencies:
                if link[::-1] in self._latencies:
                    raise InputError(
                        f"there is no link {link[0]}->{link[1]}, only the reverse. Turn that step."
                    )
                raise InputError(f"no link joins {here} and {there}. Name the nodes between them too.")
            directions.append(ahead)
            total += self._latencies[link] if ahead else -self._latencies[link]
        return Walk(nodes, tuple(directions), total)

    def spanning_tree(self) -> tuple[Link, ...]:
        """The links of a spanning tree of each connected part."""
        return tuple(self._forest.links)

    def fundamental_cycles(self, tree: Iterable[Link] | None = None) -> Iterator[Walk]:
        """For each link outside a spanning tree, the cycle that crosses it first and returns by the tree."""
        if tree is None:
            return map(self._forest.cycle, self._forest.chords)
        forest = Forest(self._nodes, {link: self._latency(link) for link in tree})
        if forest.chords:
            cycle = forest.cycle(forest.chords[0])
            raise InputError(f"the tree holds the cycle {cycle.brief()}. Leave out one of its links.")
        if missing := len(self._forest.links) - len(forest.links):
            raise InputError(f"the tree does not span the network. Add {missing} more of its links.")
        given = forest.weights
        forest.weights = self._latencies  # so that it can close cycles over the other links too
        return (forest.cycle(link) for link in self._latencies if link not in given)

    def incidence_matrix(self) -> list[list[int]]:
        """B: a row for each node and a column for each link, with 1 at its source and −1 at its target."""
        if len(self._nodes) * len(self._latencies) > MAX_MATRIX_ENTRIES:
            raise InputError(
                f"the incidence matrix would pass the limit of {MAX_MATRIX_ENTRIES:,} entries. "
                "For a sparse one, give to_networkx() to networkx.incidence_matrix."
            )
        rows = {node: [0] * len(self._latencies) for node in self._nodes}
        for column, (source, target) in enumerate(self._latencies):
            rows[source][column] = 1
            rows[target][column] = -1
        return list(rows.values())

    def components(self, *, strong: bool = False) -> list[tuple[str, ...]]:
        """The connected parts or, with `strong`, those within which every node reaches every other."""
        if strong:
            return [tuple(self._nodes[node] for node in sorted(part)) for part in self._strong_components]
        return [tuple(sorted(part, key=self._number)) for part in self._forest.parts]

    def offending_cycle(self) -> Walk | None:
        """A directed cycle whose round trip is not positive. Quicker than `round_trips`."""
        return self._offending_cycle

    def round_trips(self) -> RoundTrips:
        """Whether every directed cycle's round trip is positive, and which is the smallest."""
        offending = self._offending_cycle
        if offending is None:
            cycle = cycles.shortest(self._levelled, self._strong_components)
            return RoundTrips(True, self._cycle(cycle) if cycle else None)
        if offending.latency == 0:
            return RoundTrips(False, offending)
        cycle, proven = cycles.exhaustive(self._arcs, self._strong_components, offending.latency)
        return RoundTrips(False, self._cycle(cycle) if cycle else offending, proven)

    # Order

    def shortest_path(self, source: str, target: str) -> Walk | None:
        """The directed path with the smallest latency; None if there is no path."""
        start = self._number(source)
        end = self._number(target)
        distance, parent = paths.dijkstra(self._levelled, {start: 0})
        if end not in distance:
            return None
        return self.walk(self._nodes[node] for node in paths.trace(parent, end, start))

    def order(self, first: tuple[str, int], second: tuple[str, int]) -> Order:
        """How two events stand in the happens-before order, which needs positive round trips."""
        first_node = first[0]
        second_node = second[0]
        gap = _whole(second[1], "tick", second_node) - _whole(first[1], "tick", first_node)
        if cycle := self._offending_cycle:
            raise RoundTripError(
                f"events have no order, because the round trip of {cycle.brief()} is {cycle.latency}: an "
                "event on it happens before itself. Check the latencies on that cycle.",
                cycle,
            )
        there = self.shortest_path(first_node, second_node)
        back = self.shortest_path(second_node, first_node)
        if first_node == second_node and gap == 0:
            relation = Relation.SAME
        elif there and there.latency <= gap:
            relation = Relation.BEFORE
        elif back and back.latency <= -gap:
            relation = Relation.AFTER
        else:
            relation = Relation.CONCURRENT
        return Order(relation, there, back)

    def happens_before(self, first: tuple[str, int], second: tuple[str, int]) -> bool:
        """Whether the first event can affect the second."""
        return self.order(first, second).relation == Relation.BEFORE

    def extended_graph(self, ticks: range) -> Any:
        """A `networkx.DiGraph` of the events on `ticks`, with the arrows that begin and end among them."""
        import networkx

        if ticks.step != 1:
            raise InputError(f"an extended graph is over consecutive ticks, not {ticks}. Drop the step.")
        if (ticks.stop - ticks.start) * (len(self._nodes) + len(self._latencies)) > MAX_EXTENDED_ARROWS:
            raise InputError(
                f"the extended graph passes the limit of {MAX_EXTENDED_ARROWS:,} arrows. Take fewer ticks."
            )
        graph = networkx.DiGraph()
        graph.add_nodes_from((node, tick) for node in self._nodes for tick in ticks)
        next_ticks = {(node, node): 1 for node in self._nodes}  # each event also leads to its node's next
        for (source, target), step in (next_ticks | self._latencies).items():
            graph.add_edges_from(((source, t), (target, t + step)) for t in ticks if t + step in ticks)
        return graph

    # Relabelling

    def relabel(self, offsets: Mapping[str, int]) -> LSN:
        """The network with `offsets` added to its nodes' ticks. A node left out keeps its labels."""
        shift = dict.fromkeys(self._nodes, 0)
        for node, offset in offsets.items():
            self._number(node)
            shift[node] = _whole(offset, "offset", node)
        latencies = {
            (source, target): latency + shift[target] - shift[source]
            for (source, target), latency in self._latencies.items()
        }
        return LSN(latencies, self._nodes)

    def nonnegative_offsets(self, root: str | None = None) -> dict[str, int]:
        """Offsets that leave no latency negative, which gives the equivalent synchronous system.

        They are the smallest that are not negative themselves. With a `root`, they zero the shortest paths
        from it instead.
        """
        heights = self._heights
        starts = range(len(heights)) if root is None else [self._number(root)]
        distance, _ = paths.dijkstra(self._levelled, {node: -heights[node] for node in starts})
        unreached = max(distance.values(), default=0)
        return {name: -distance.get(node, unreached) - heights[node] for node, name in enumerate(self._nodes)}

    def tree_offsets(self, values: Mapping[Link, int]) -> dict[str, int]:
        """Offsets that give the links of a spanning tree, or of part of one, the latencies in `values`."""
        changes = {link: _whole(new, "latency", link) - self._latency(link) for link, new in values.items()}
        forest = Forest(self._nodes, changes)
        if cycle := forest.unbalanced_cycle():
            kept = self.walk(cycle.nodes, cycle.forward).latency
            raise InputError(
                f"these values give the cycle {cycle.brief()} a signed round trip of {kept + cycle.latency}, "
                f"but every relabelling keeps it at {kept}. Leave out one of its links."
            )
        return {node: forest.height[node] for node in self._nodes}

    def equivalence(self, other: LSN) -> Equivalence:
        """Whether a relabelling of this network gives `other`. Nodes without links play no part."""
        if unshared := self._latencies.keys() ^ other._latencies.keys():
            return Equivalence(unshared=tuple(sorted(unshared)))
        changes = {link: other._latencies[link] - old for link, old in self._latencies.items()}
        forest = Forest(self._nodes, changes)
        if cycle := forest.unbalanced_cycle():
            ours = self.walk(cycle.nodes, cycle.forward)
            theirs = other.walk(cycle.nodes, cycle.forward)
            return Equivalence(cycle=(ours, theirs))
        return Equivalence({node: forest.height[node] for node in self._nodes})

    # The same network on numbered nodes

    def _number(self, node: str) -> int:
        """A node's position. It is also called just to raise InputError for an unknown name."""
        if node not in self._numbers:
            raise InputError(f"there is no node {node!r}. {suggestion(str(node), self._nodes)}")
        return self._numbers[node]

    def _latency(self, link: Link) -> int:
        """A link's λ. Going through `walk` gives a helpful error if there is no such link."""
        return self.walk(link, [True]).latency

    def _cycle(self, numbers: Sequence[int]) -> Walk:
        """A cycle of numbered nodes as a walk, which begins at the lowest of them."""
        first = numbers.index(min(numbers))
        return self.walk(self._nodes[node] for node in [*numbers[first:-1], *numbers[: first + 1]])

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {node: number for number, node in enumerate(self._nodes)}

    @cached_property
    def _forest(self) -> Forest:
        return Forest(self._nodes, self._latencies)

    @cached_property
    def _arcs(self) -> paths.Arcs:
        arcs: list[list[tuple[int, int]]] = [[] for _ in self._nodes]
        for (source, target), latency in self._latencies.items():
            arcs[self._numbers[source]].append((self._numbers[target], latency))
        return arcs

    @cached_property
    def _strong_components(self) -> list[list[int]]:
        return paths.strong_components(self._arcs, paths.reverse(self._arcs), range(len(self._nodes)))

    @cached_property
    def _heights(self) -> list[int]:
        """A relabelling that leaves no latency negative. Raises RoundTripError if there is none."""
        try:
            return paths.levelling_heights(self._arcs, self._strong_components)
        except paths.NegativeCycle as found:
            cycle = self._cycle(found.nodes)
        raise RoundTripError(
            f"the round trip of {cycle.brief()} is {cycle.latency} under every relabelling, and a network "
            "that can be built has no negative one. Check the latencies on that cycle.",
            cycle,
        )

    @cached_property
    def _levelled(self) -> paths.Arcs:
        """The links under that relabelling, on which Dijkstra's method works."""
        return paths.reweigh(self._arcs, self._heights)

    @cached_property
    def _offending_cycle(self) -> Walk | None:
        try:
            cycle = cycles.zero_cycle(self._levelled)
        except RoundTripError as error:
            return error.cycle
        return self._cycle(cycle) if cycle else None


def _whole(value: Any, what: str, owner: str | Link) -> int:
    """The value as an int. `what` and `owner` say in the error whose value it is."""
    try:
        return operator.index(value)
    except TypeError:
        name = "->".join(map(str, owner)) if isinstance(owner, tuple) else owner
        raise InputError(f"the {what} of {name} is {value!r}. It counts ticks, so give an int.") from None
