"""Grooming: relabelling the nodes' ticks and adding frames to buffers, so that links get wanted latencies.

If each node counts its ticks from its own `offset` on, a link's latency falls by its target's offset and
rises by its source's. The rest of the way to the wanted latency must be inserted in its buffer:

    inserted = wanted − measured + offset of the target − offset of the source

Each buffer bounds what can be inserted in it, which gives two difference constraints for each link. Those are
a shortest-path problem, and have a solution unless some cycle is negative.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from emulator.errors import InputError
from emulator.lsn import paths
from emulator.lsn.network import LSN
from emulator.words import count, listing

Link = tuple[str, str]

# Each round settles the links of one cycle. After this many, the others keep the room that they have by then.
_MOST_ROUNDS = 64


class Gap(NamedTuple):
    """What a link needs and what its buffer allows. To take frames out is to insert fewer than 0."""

    frames: int  # the wanted latency less the measured one
    least: int  # that can be inserted
    most: int | None  # None: any number


class Shortage(NamedTuple):
    """A cycle whose buffers cannot make up the difference, whatever the offsets are."""

    nodes: tuple[str, ...]  # closed: the first is also the last
    forward: tuple[bool, ...]  # for each step, whether it goes the way of its link
    frames: int
    lacks_room: bool  # larger buffers would do. If not, the round trip is too long even with them empty

    def __str__(self) -> str:
        steps = (
            f"{'->' if forward else '<-'}{node}"
            for forward, node in zip(self.forward, self.nodes[1:], strict=True)
        )
        cycle = self.nodes[0] + "".join(steps)
        shortage = f"the buffers on the cycle {cycle} are {count(self.frames, 'frame')} short"
        return f"{shortage} of {'the room that is needed' if self.lacks_room else 'what must be taken out'}"


class Grooming(NamedTuple):
    """The best that can be done. With a `shortage`, some insertions lie outside their bounds."""

    offsets: dict[str, int]  # the least in each connected part is 0
    inserted: dict[Link, int]
    shortage: Shortage | None


@dataclass
class _Bound:
    """One side of a link's bounds: the offset of `head` may exceed that of `tail` by at most `slack`."""

    tail: int
    head: int
    slack: int
    is_upper: bool  # it keeps the buffer from spilling, and runs the way of the link
    is_settled: bool = False  # the room that it gets has been taken off its slack


def gaps_between(measured: LSN, wanted: LSN, least: int, most: int | None) -> dict[Link, Gap]:
    """The gap of each link, for buffers that are all alike."""
    for one, other, which in (measured, wanted, "wanted"), (wanted, measured, "measured"):
        if missing := ["->".join(link) for link in one.latencies if link not in other.latencies]:
            raise InputError(f"the {which} table lacks {listing(missing, 3)}. Both must have the same links.")
    return {
        link: Gap(wanted.latencies[link] - latency, least, most)
        for link, latency in measured.latencies.items()
    }


def groom(nodes: Iterable[str], gaps: Mapping[Link, Gap]) -> Grooming:
    """The offsets that leave the most room in the tightest buffer, then in the next tightest, and so on.

    A buffer with no `most` has no middle to aim for. It gets as few frames as can be, and never too few.
    """
    names = list(nodes)
    number = {name: position for position, name in enumerate(names)}
    far = 1 + sum(abs(gap.frames) + abs(gap.least) + abs(gap.most or 0) for gap in gaps.values())
    bounds = []
    for (source, target), gap in gaps.items():
        most = far if gap.most is None else gap.most
        bounds.append(_Bound(number[source], number[target], most - gap.frames, is_upper=True))
        bounds.append(_Bound(number[target], number[source], gap.frames - gap.least, is_upper=False))

    arcs = _arcs(_tightest(bounds, 0), len(names))
    parts = paths.strong_components(arcs, paths.reverse(arcs), range(len(names)))
    heights, room, cycle = _most_room(bounds, parts)
    shortage = _shortage(cycle, names) if room < 0 else None
    if not shortage:
        for bound, gap in zip(bounds[1::2], gaps.values(), strict=True):
            bound.is_settled = gap.most is None
        heights = _spread(bounds, parts) or heights

    offsets = dict.fromkeys(names, 0)
    for part in parts:
        lowest = min(heights[node] for node in part)
        offsets.update((names[node], heights[node] - lowest) for node in part)
    inserted = {
        (source, target): gap.frames + offsets[target] - offsets[source]
        for (source, target), gap in gaps.items()
    }
    return Grooming(offsets, inserted, shortage)


def _spread(bounds: Sequence[_Bound], parts: Sequence[Sequence[int]]) -> list[int]:
    """Give the tightest cycle all the room that it can have, and go on with the others."""
    heights: list[int] = []
    for _ in range(_MOST_ROUNDS):
        if all(bound.is_settled for bound in bounds):
            break
        heights, room, cycle = _most_room(bounds, parts)
        for bound in cycle:
            if not bound.is_settled:
                bound.slack -= room
                bound.is_settled = True
    return heights


def _most_room(
    bounds: Sequence[_Bound], parts: Sequence[Sequence[int]]
) -> tuple[list[int], int, list[_Bound]]:
    """Offsets that leave the most room at every unsettled bound, that room, and a cycle that limits it.

    It begins with too much. A negative cycle then says how much would do for itself, and that is tried next.
    """
    nodes = sum(map(len, parts))
    room = 1 + sum(abs(bound.slack) for bound in bounds)
    cycle: list[_Bound] = []
    while True:
        tightest = _tightest(bounds, room)
        try:
            return paths.levelling_heights(_arcs(tightest, nodes), parts), room, cycle
        except paths.NegativeCycle as negative:
            cycle = [tightest[step][1] for step in pairwise(negative.nodes)]
            room = sum(bound.slack for bound in cycle) // sum(not bound.is_settled for bound in cycle)


def _tightest(bounds: Iterable[_Bound], room: int) -> dict[tuple[int, int], tuple[int, _Bound]]:
    """For each ordered pair of nodes, the least slack that this room leaves, and the bound that has it."""
    found: dict[tuple[int, int], tuple[int, _Bound]] = {}
    for bound in bounds:
        slack = bound.slack if bound.is_settled else bound.slack - room
        pair = (bound.tail, bound.head)
        if pair not in found or slack < found[pair][0]:
            found[pair] = (slack, bound)
    return found


def _arcs(tightest: Mapping[tuple[int, int], tuple[int, _Bound]], nodes: int) -> paths.Arcs:
    arcs: list[list[tuple[int, int]]] = [[] for _ in range(nodes)]
    for (tail, head), (slack, _) in tightest.items():
        arcs[tail].append((head, slack))
    return arcs


def _shortage(cycle: Sequence[_Bound], names: Sequence[str]) -> Shortage:
    """The cycle is turned to go the way of most of its links, and to begin at its first node."""
    steps = [(bound.tail, bound.is_upper) for bound in cycle]
    if 2 * sum(bound.is_upper for bound in cycle) < len(cycle):
        steps = [(bound.head, not bound.is_upper) for bound in reversed(cycle)]
    first = steps.index(min(steps))
    steps = steps[first:] + steps[:first]
    nodes = tuple(names[node] for node, _ in (*steps, steps[0]))
    frames = -sum(bound.slack for bound in cycle)
    lacks_room = any(bound.is_upper for bound in cycle)
    return Shortage(nodes, tuple(forward for _, forward in steps), frames, lacks_room)
