"""Walks, and the spanning trees whose walks close the fundamental cycles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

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


class _Parent(NamedTuple):
    """The node above another in a tree."""

    node: str
    points_down: bool  # whether the link between them leads from the parent to the child


class Forest:
    """A breadth-first tree over each connected part of some weighted links, whichever way they point.

    A node's `height` is the signed weight of the tree's walk to it from its root, and its `level` is the
    number of links in that walk. The `chords` are the links that are not in any tree.
    """

    def __init__(self, nodes: Iterable[str], weights: Mapping[Link, int]) -> None:
        self.weights = weights
        around: dict[str, list[tuple[str, bool]]] = {node: [] for node in nodes}
        for source, target in weights:
            around[source].append((target, True))
        for source, target in weights:
            around[target].append((source, False))
        self.height: dict[str, int] = {}
        self.level: dict[str, int] = {}
        self.parts: list[list[str]] = []
        self._parents: dict[str, _Parent] = {}
        in_tree = set()
        for root in around:
            if root in self.height:
                continue
            self.height[root] = 0
            self.level[root] = 0
            part = [root]
            self.parts.append(part)
            for node in part:
                for child, forward in around[node]:
                    if child not in self.height:
                        link = (node, child) if forward else (child, node)
                        in_tree.add(link)
                        self.height[child] = self.height[node] + weights[link] * (1 if forward else -1)
                        self.level[child] = self.level[node] + 1
                        self._parents[child] = _Parent(node, forward)
                        part.append(child)
        self.links = [link for link in weights if link in in_tree]
        self.chords = [link for link in weights if link not in in_tree]

    def round_trip(self, chord: Link) -> int:
        """The signed weight of `cycle(chord)`, without walking it."""
        source, target = chord
        return self.weights[chord] + self.height[source] - self.height[target]

    def cycle(self, chord: Link) -> Walk:
        """Forwards over a link that is not in the tree, and back through the tree."""
        walk = self.short_cycle(chord, len(self.height))
        assert walk
        return walk

    def short_cycle(self, chord: Link, most_links: int) -> Walk | None:
        """As `cycle`, but gives up on one of more than `most_links` links."""
        source, target = chord
        # Climb from both ends of the chord until the two meet.
        from_target = [target]
        from_source = [source]
        for _ in range(most_links):
            if from_target[-1] == from_source[-1]:
                break
            lower = from_target if self.level[from_target[-1]] >= self.level[from_source[-1]] else from_source
            lower.append(self._parents[lower[-1]].node)
        else:
            return None
        descent = from_source[-2::-1]
        forward = [True]
        forward += [not self._parents[node].points_down for node in from_target[:-1]]
        forward += [self._parents[node].points_down for node in descent]
        return Walk((source, *from_target, *descent), tuple(forward), self.round_trip(chord))

    def unbalanced_cycle(self) -> Walk | None:
        """A short cycle whose signed weight is not zero, if there is any."""
        for (source, target), weight in self.weights.items():
            weight_back = self.weights.get((target, source))
            if weight_back is not None and weight + weight_back != 0:
                return Walk((source, target, source), (True, True), weight + weight_back)
        chords = [chord for chord in self.chords if self.round_trip(chord)]
        if not chords:
            return None
        return self.cycle(min(chords, key=lambda chord: sum(self.level[end] for end in chord)))
