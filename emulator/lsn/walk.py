"""Walks, and the spanning trees whose walks close the fundamental cycles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

Link: TypeAlias = tuple[str, str]


@dataclass(frozen=True)
class Walk:
    """A way through a network that may cross links backwards. A cycle ends on the node that it starts on."""

    nodes: tuple[str, ...]
    forward: tuple[bool, ...]
    """For each step, whether it follows its link's direction."""
    latency: int
    """The signed sum of the latencies: for a cycle, its signed round trip."""

    @property
    def links(self) -> tuple[Link, ...]:
        """The (source, target) of the link that each step crosses."""
        steps = zip(self.nodes, self.nodes[1:], self.forward, strict=False)
        return tuple((here, there) if forward else (there, here) for here, there, forward in steps)

    def __str__(self) -> str:
        steps = zip(self.forward, self.nodes[1:], strict=True)
        return self.nodes[0] + "".join(f" {'->' if forward else '<-'} {node}" for forward, node in steps)

    def brief(self, steps: int = 24) -> str:
        """As `str`, without the middle of a walk that is longer than `steps`."""
        if len(self.forward) <= steps:
            return str(self)
        half = steps // 2
        head = Walk(self.nodes[: half + 1], self.forward[:half], 0)
        tail = Walk(self.nodes[-half - 1 :], self.forward[-half:], 0)
        return f"{head} ... {tail} ({len(self.forward):,} links)"


class Forest:
    """A breadth-first tree over each connected part of some weighted links, whichever way they point.

    A node's `height` is the signed weight of the tree's walk to it from its root.
    """

    def __init__(self, nodes: Iterable[str], weights: Mapping[Link, int]) -> None:
        self.weights = weights
        around: dict[str, list[tuple[str, bool]]] = {node: [] for node in nodes}
        for source, target in weights:
            around[source].append((target, True))
        for source, target in weights:
            around[target].append((source, False))
        self.height: dict[str, int] = {}
        self.depth: dict[str, int] = {}
        self.parts: list[list[str]] = []
        self._above: dict[str, tuple[str, bool]] = {}  # the parent, and whether the link points down
        in_tree = set()
        for root in around:
            if root in self.height:
                continue
            self.height[root] = self.depth[root] = 0
            self.parts.append(part := [root])
            for node in part:
                for child, forward in around[node]:
                    if child not in self.height:
                        link = (node, child) if forward else (child, node)
                        in_tree.add(link)
                        self.height[child] = self.height[node] + weights[link] * (1 if forward else -1)
                        self.depth[child] = self.depth[node] + 1
                        self._above[child] = (node, forward)
                        part.append(child)
        self.links = [link for link in weights if link in in_tree]
        self.chords = [link for link in weights if link not in in_tree]

    def round_trip(self, chord: Link) -> int:
        """The signed weight of `cycle(chord)`, without walking it."""
        return self.weights[chord] + self.height[chord[0]] - self.height[chord[1]]

    def cycle(self, chord: Link) -> Walk:
        """Forwards over a link that is not in the tree, and back through the tree."""
        walk = self.short_cycle(chord, len(self.height))
        assert walk
        return walk

    def short_cycle(self, chord: Link, most_links: int) -> Walk | None:
        """As `cycle`, but gives up on one of more than `most_links` links."""
        up, down = [chord[1]], [chord[0]]
        for _ in range(most_links):
            if up[-1] == down[-1]:
                break
            deeper = up if self.depth[up[-1]] >= self.depth[down[-1]] else down
            deeper.append(self._above[deeper[-1]][0])
        else:
            return None
        descent = down[-2::-1]
        forward = [not self._above[node][1] for node in up[:-1]] + [self._above[node][1] for node in descent]
        return Walk((chord[0], *up, *descent), (True, *forward), self.round_trip(chord))

    def unbalanced_cycle(self) -> Walk | None:
        """A short cycle whose signed weight is not zero, if there is any."""
        for (source, target), weight in self.weights.items():
            if total := weight + self.weights.get((target, source), -weight):
                return Walk((source, target, source), (True, True), total)
        chords = [chord for chord in self.chords if self.round_trip(chord)]
        if not chords:
            return None
        return self.cycle(min(chords, key=lambda chord: self.depth[chord[0]] + self.depth[chord[1]]))
