"""Schedules of outages, and how they are drawn.

Outages that fall anywhere with equal chance find few bugs. Most bugs need one at the very start, just after
the program has done something, or while it is recovering from another. Some need one too short to notice,
and others one that outlasts a timeout. So each choice here is a mixture, and distances are drawn evenly over
their orders of magnitude, since nothing tells how many ticks a program's timeouts are.

A deep bug needs one outage to lead the program somewhere unusual, and another to strike it there. So half of
the schedules branch off from a *precedent*: an earlier run whose journal was unlike any before it. They keep
its outages up to some moment at which a node did something, and add one just after that moment.
"""

from __future__ import annotations

import random
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from emulator.model.faults import UNDONE_BY
from emulator.model.network import Fault, FaultKind, Network, time_of_tick_s
from emulator.words import listing

_ATTEMPTS = 20  # to draw an outage that can be added to those before it
_RATES = (0.001, 0.01, 0.1, 0.5)  # of a corruption: from the odd bit to nothing but noise


@dataclass(frozen=True)
class Outage:
    """A fault together with its mending. Ticks are counted from each node's start."""

    kind: FaultKind
    start: int
    end: int  # the first tick on which it no longer holds
    nodes: tuple[str, ...]  # the node that crashes, a link's source and target, or a side of a partition
    both_ways: bool = False
    rate: float | None = None

    def __str__(self) -> str:
        if self.kind in (FaultKind.CRASH, FaultKind.PARTITION):
            place = listing(self.nodes)
        else:
            place = ("<->" if self.both_ways else "->").join(self.nodes)
        rate = f" at a rate of {self.rate:g}" if self.rate else ""
        return f"{self.kind} {place}{rate} from tick {self.start} until {self.end}"

    @property
    def links(self) -> list[tuple[str, str]]:
        """The source and target of each link that a cut or a corruption names."""
        if self.kind not in (FaultKind.CUT, FaultKind.CORRUPT):
            return []
        source, target = self.nodes
        return [(source, target), (target, source)] if self.both_ways else [(source, target)]

    def clashes_with(self, other: Outage) -> bool:
        """Whether mending one of the two would mend the other before its time."""
        if self.kind != other.kind or self.start > other.end or other.start > self.end:
            return False
        if self.kind == FaultKind.PARTITION:  # a heal ends them all, and the next may begin on its tick
            return self.end not in (other.end, other.start) and self.start != other.end
        if self.kind == FaultKind.CRASH:
            return self.nodes == other.nodes
        return bool(set(self.links) & set(other.links))


Schedule = tuple[Outage, ...]


def with_outages(network: Network, schedule: Schedule) -> Network:
    """The network with these outages beside its own faults."""
    mendings: dict[Fault, None] = {}  # partitions that end together share a heal
    harms = []
    for outage in schedule:
        for harm in _harms(outage):
            harms.append(_on_tick(network, harm, outage.start))
            if outage.kind == FaultKind.CORRUPT:
                mending = replace(harm, value=0.0)
            else:
                mending = replace(harm, kind=UNDONE_BY[outage.kind], nodes=())
            mendings[_on_tick(network, mending, outage.end)] = None
    faults = sorted([*network.faults, *mendings, *harms], key=lambda fault: fault.at_s)
    return replace(network, faults=tuple(faults))


def _harms(outage: Outage) -> Iterator[Fault]:
    if outage.kind == FaultKind.CRASH:
        yield Fault(0.0, outage.kind, node=outage.nodes[0])
    elif outage.kind == FaultKind.PARTITION:
        yield Fault(0.0, outage.kind, nodes=outage.nodes)
    for source, target in outage.links:
        yield Fault(0.0, outage.kind, source=source, target=target, value=outage.rate)


def _on_tick(network: Network, fault: Fault, tick: int) -> Fault:
    return replace(fault, at_s=time_of_tick_s(network.nodes, tick), tick=tick)


class Moment(NamedTuple):
    """A tick on which a node recorded, printed, sent or received something."""

    tick: int
    node: str


class Precedent(NamedTuple):
    """An earlier run, with some of its moments from its first outage on."""

    schedule: Schedule
    moments: Sequence[Moment]


class Space:
    """The schedules that can be drawn for one network.

    Outages are over by the tick `until`. `busy_until` and `moments` are of the run without outages. None is
    drawn at a place where the network has faults of the same kind of its own.
    """

    def __init__(self, network: Network, until: int, busy_until: int, moments: Sequence[Moment]) -> None:
        self.until = until
        self._network = network
        self._busy_until = max(min(busy_until, until), 1)
        self._moments = [moment for moment in moments if moment.tick < self._busy_until]
        self._longest_latency = max(map(network.relative_latency, network.links), default=1)

        taken = {(fault.kind, fault.node or (fault.source, fault.target)) for fault in network.faults}
        # A link cannot have outages both by time and by tick, and a heal would undo anyone's partition.
        may_partition = not any(
            fault.kind == FaultKind.PARTITION or (fault.kind == FaultKind.CUT and fault.tick is None)
            for fault in network.faults
        )
        has_timed_partition = any(
            fault.kind == FaultKind.PARTITION and fault.tick is None for fault in network.faults
        )
        links = [(link.source, link.target) for link in network.links]
        places: dict[FaultKind, Sequence[tuple[str, ...]]] = {
            FaultKind.CRASH: [(name,) for name in network.index if (FaultKind.CRASH, name) not in taken],
            FaultKind.CUT: [] if has_timed_partition else _free(links, FaultKind.CUT, taken),
            FaultKind.PARTITION: links if may_partition else [],  # a link for it to lie across
            FaultKind.CORRUPT: _free(links, FaultKind.CORRUPT, taken),
        }
        self._places = {kind: places[kind] for kind in network.explore.faults if places[kind]}

    @property
    def kinds(self) -> list[FaultKind]:
        """Those of the kinds that were asked for which have somewhere to strike."""
        return list(self._places)

    def draw(self, run: int, precedents: Sequence[Precedent] = ()) -> Schedule:
        """The schedule of the run with this number."""
        dice = random.Random(f"{self._network.run.seed}:explore:{run}")
        most = self._network.explore.most
        # One kind can hide the bugs that another would show, so half of the runs do without some kinds.
        kinds = self.kinds
        if dice.random() < 0.5:
            kinds = dice.sample(kinds, dice.randint(1, len(kinds)))
        schedule: list[Outage] = []
        size = max(dice.randint(1, most), dice.randint(1, most))
        branching = None
        if precedents and dice.random() < 0.5:
            precedent = dice.choice(precedents)
            branching = dice.choice(precedent.moments)
            schedule = [outage for outage in precedent.schedule if outage.start <= branching.tick][: most - 1]
            size = dice.randint(len(schedule) + 1, most)
        for _ in range(size - len(schedule)):
            for _ in range(_ATTEMPTS):
                start, node = self._just_after(dice, branching) if branching else self._start(dice, schedule)
                # What a node has just learnt or promised is at stake in a crash above all.
                is_crash = node is not None and FaultKind.CRASH in kinds and dice.random() < 0.5
                kind = FaultKind.CRASH if is_crash else dice.choice(kinds)
                outage = self._outage(dice, kind, start, node, schedule)
                if self.allows((*schedule, outage)):
                    schedule.append(outage)
                    break
            branching = None
        return tuple(sorted(schedule, key=lambda outage: outage.start))

    def allows(self, schedule: Schedule) -> bool:
        """Whether every outage strikes something, and none is in the way of another."""
        for position, outage in enumerate(schedule):
            if any(map(outage.clashes_with, schedule[:position])):
                return False
            if outage.kind == FaultKind.PARTITION:
                side = set(outage.nodes)
                if all((link.source in side) == (link.target in side) for link in self._network.links):
                    return False
        return True

    def _outage(
        self, dice: random.Random, kind: FaultKind, start: int, node: str | None, earlier: Sequence[Outage]
    ) -> Outage:
        start = min(max(start, 0), self.until - 1)
        end = self._end(dice, start)
        places = self._places[kind]
        place = dice.choice([place for place in places if node in place] or places)
        if kind == FaultKind.CRASH:
            return Outage(kind, start, end, place)
        if kind == FaultKind.PARTITION:
            others = (each for each in earlier if each.kind == kind and each.start <= start < each.end)
            end = next((other.end for other in others), end)
            return Outage(kind, start, end, self._side(dice, place, node))
        both_ways = dice.random() < 0.5 and place[::-1] in places
        rate = dice.choice(_RATES) if kind == FaultKind.CORRUPT else None
        return Outage(kind, start, end, place, both_ways, rate)

    def _start(self, dice: random.Random, earlier: Sequence[Outage]) -> tuple[int, str | None]:
        """When an outage begins, and perhaps a node that it should touch."""
        if earlier and dice.random() < 0.5:
            other = dice.choice(earlier)
            tick = dice.choice((other.start, other.end))
            if dice.random() < 0.8:
                tick += _of_any_magnitude(dice, self.until - tick)
            return tick, dice.choice(other.nodes) if dice.random() < 0.4 else None
        if self._moments and dice.random() < 0.4:
            return self._just_after(dice, dice.choice(self._moments))
        way = dice.random()
        if way < 0.12:
            return 0, None
        if way < 0.3:
            return _of_any_magnitude(dice, self._busy_until), None
        return dice.randrange(self._busy_until), None

    def _just_after(self, dice: random.Random, moment: Moment) -> tuple[int, str | None]:
        """Within a couple of round trips, and mostly at the same node."""
        tick = moment.tick + _of_any_magnitude(dice, 4 * self._longest_latency)
        return tick, moment.node if dice.random() < 0.7 else None

    def _end(self, dice: random.Random, start: int) -> int:
        way = dice.random()
        if way < 0.5:
            return start + _of_any_magnitude(dice, self.until - start)
        return dice.randint(start + 1, self.until) if way < 0.9 else self.until

    def _side(self, dice: random.Random, link: tuple[str, ...], node: str | None) -> tuple[str, ...]:
        """One end of a link, alone or with any of the nodes that are at neither end."""
        inside = node if node in link else dice.choice(link)
        share = dice.choice((0, 0.5))
        names = self._network.index
        return tuple(name for name in names if name == inside or (name not in link and dice.random() < share))


def _free(
    links: Sequence[tuple[str, str]], kind: FaultKind, taken: Collection[object]
) -> list[tuple[str, str]]:
    return [link for link in links if (kind, link) not in taken]


def _of_any_magnitude(dice: random.Random, most: int) -> int:
    """From 1 to `most`, with each number of binary digits as likely as any other."""
    most = max(most, 1)
    digits = dice.randint(1, most.bit_length())
    return dice.randint(1 << (digits - 1), min((1 << digits) - 1, most))
