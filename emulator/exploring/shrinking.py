"""The simpler schedules to try in place of one that fails, the simplest first."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from emulator.exploring.schedules import Outage, Schedule
from emulator.model.network import FaultKind

_MOST_NODES_TRIED_SINGLY = 8  # of a partition's side


def with_fewer_outages(schedule: Schedule) -> Iterator[Schedule]:
    """Each outage alone, and then the schedule without each. Two may matter only as a pair that cancels."""
    if len(schedule) > 2:
        yield from ((outage,) for outage in schedule)
    if len(schedule) > 1:
        yield from (schedule[:position] + schedule[position + 1 :] for position in range(len(schedule)))


def with_a_milder_outage(schedule: Schedule) -> Iterator[Schedule]:
    for position, outage in enumerate(schedule):
        for milder in _milder(outage):
            changed = (*schedule[:position], milder, *schedule[position + 1 :])
            yield tuple(sorted(changed, key=lambda each: each.start))


def _milder(outage: Outage) -> Iterator[Outage]:
    """The same outage on fewer links, or for less long."""
    if outage.both_ways:
        yield from (replace(outage, nodes=link, both_ways=False) for link in outage.links)
    side = outage.nodes
    if outage.kind == FaultKind.PARTITION and len(side) > 1:
        if len(side) <= _MOST_NODES_TRIED_SINGLY:
            yield from (replace(outage, nodes=side[:i] + side[i + 1 :]) for i in range(len(side)))
        else:
            yield replace(outage, nodes=side[: len(side) // 2])
            yield replace(outage, nodes=side[len(side) // 2 :])
    length = outage.end - outage.start
    if length > 1:
        for shorter in dict.fromkeys((1, length // 2)):
            yield replace(outage, end=outage.start + shorter)
        yield replace(outage, start=outage.end - length // 2)
