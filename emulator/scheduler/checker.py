"""Whether a calendar can be followed on a network.

This shares no logic with the scheduler, so that a bug there cannot hide itself here. It also works in the
nodes' own tick labels and with λ itself, where the scheduler counts from each `start_tick`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from emulator.model.network import Network
from emulator.scheduler.calendar import Calendar
from emulator.words import suggestion


class _Use(NamedTuple):
    """The ticks for which a task holds a node, or a channel holds a link, in iteration 0."""

    start: int
    ticks: int
    user: str  # in words for a message


def check(network: Network, calendar: Calendar) -> list[str]:
    """What is wrong with the calendar, a sentence or two each. Ticks are judged once all names are right."""
    return (
        list(_task_violations(network, calendar))
        or list(_route_violations(network, calendar))
        or [*_order_violations(network, calendar), *_sharing_violations(network, calendar)]
    )


def _name_violations(kind: str, wanted: list[str], listed: list[str]) -> Iterator[str]:
    """Each of the `wanted` names must be listed exactly once, and no other."""
    counts = Counter(listed)
    known = set(wanted)
    for name, count in counts.items():
        if name not in known:
            advice = suggestion(name, wanted) if wanted else "Remove it."
            yield f"The configuration has no {kind} {name!r}. {advice}"
        elif count > 1:
            yield f"The {kind} {name!r} is listed {count} times. Keep one."
    for name in wanted:
        if name not in counts:
            yield f'The {kind} {name!r} is missing. Add it to "{kind}s".'


def _task_violations(network: Network, calendar: Calendar) -> Iterator[str]:
    """The tasks must be those of the configuration, with the lengths and the nodes that it gives them."""
    if calendar.period < 1:
        yield f"The period is {calendar.period}, but must be at least 1."
    specs = {task.name: task for task in network.tasks}
    yield from _name_violations("task", list(specs), [slot.name for slot in calendar.tasks])
    for slot in calendar.tasks:
        if (spec := specs.get(slot.name)) is None:
            continue
        title = f"Task {slot.name!r}"
        if slot.ticks != spec.ticks:
            yield f"{title} is given {slot.ticks} ticks, but the configuration says {spec.ticks}."
        if slot.node not in network.index:
            yield f"{title} is on {slot.node!r}, which is not a node. {suggestion(slot.node, network.index)}"
        elif spec.node not in (None, slot.node):
            yield f"{title} is on {slot.node}, but the configuration places it on {spec.node}."
        elif slot.start < (first := network.node(slot.node).start_tick):
            yield f"{title} starts at tick {slot.start}, but the first tick of {slot.node} is {first}."


def _route_violations(network: Network, calendar: Calendar) -> Iterator[str]:
    """Each channel's hops must lead over existing links from its source's node to its target's."""
    wanted = [f"{channel.source} -> {channel.target}" for channel in network.channels]
    listed = [f"{transfer.source} -> {transfer.target}" for transfer in calendar.channels]
    if absent := list(_name_violations("channel", wanted, listed)):
        yield from absent
        return
    links = {(link.source, link.target) for link in network.links}
    nodes = {slot.name: slot.node for slot in calendar.tasks}
    for name, transfer in zip(listed, calendar.channels, strict=True):
        title = f"The channel {name}"
        node = nodes[transfer.source]
        goal = nodes[transfer.target]
        if node == goal and transfer.hops:
            yield f"{title} lies within {node}, so it must have no hops."
            continue
        for hop in transfer.hops:
            if (hop.source, hop.target) not in links:
                yield f"{title} has a hop {hop.source}->{hop.target}, but there is no such link."
            elif hop.source != node:
                yield f"{title} has a hop from {hop.source}, but its value is then on {node}."
            node = hop.target
        if node != goal:
            yield f"{title} gets as far as {node}, but task {transfer.target!r} is on {goal}. Add hops."


def _order_violations(network: Network, calendar: Calendar) -> Iterator[str]:
    """No value may be sent or read before it is there."""
    latencies = {(link.source, link.target): link.logical_latency for link in network.links}
    slots = {slot.name: slot for slot in calendar.tasks}
    hops = {(transfer.source, transfer.target): transfer.hops for transfer in calendar.channels}
    for channel in network.channels:
        writer = slots[channel.source]
        reader = slots[channel.target]
        # The ticks from which the value's first and last frames are on the node that it has reached.
        first = writer.start + writer.ticks
        last = first
        for hop in hops[channel.source, channel.target]:
            if hop.send < first:
                yield (
                    f"The channel {writer.name} -> {reader.name} is sent on {hop.source}->{hop.target} at "
                    f"tick {hop.send}, before its value is on {hop.source}. Send it at {first} or later."
                )
            first = hop.send + latencies[hop.source, hop.target]
            last = first + channel.frames - 1
        soonest = last - channel.lag * calendar.period
        if reader.start < soonest:
            iteration = f"Iteration {channel.lag} of task" if channel.lag else "Task"
            yield (
                f"{iteration} {reader.name!r} starts at tick {reader.start + channel.lag * calendar.period}, "
                f"but does not have the value from {writer.name!r} until tick {last}. "
                f'Set its "start" to {soonest} or later{", or lengthen the period" if channel.lag else ""}.'
            )


def _sharing_violations(network: Network, calendar: Calendar) -> Iterator[str]:
    """No node and no link may be used twice on one tick, in any iteration."""
    period = calendar.period
    for resource, uses in _uses_by_resource(network, calendar).items():
        load = sum(use.ticks for use in uses)
        if load > period:
            yield (
                f"The period of {period} is too short for {resource}, which needs {load} ticks for "
                f"{', '.join(use.user for use in uses)}."
            )
            continue
        if len(uses) == 1:
            continue
        # If any two overlap in some iteration, then so do two that are neighbours within the period.
        uses.sort(key=lambda use: use.start % period)
        for use, following in zip(uses, uses[1:] + uses[:1], strict=True):
            gap = (following.start - use.start) % period
            if gap < use.ticks:
                tick = max(use.start + gap, following.start)
                yield (
                    f"On {resource}, {use.user} and {following.user} both use tick {tick}. "
                    f"Move {following.user} at least {use.ticks - gap} later, or the other earlier."
                )


def _uses_by_resource(network: Network, calendar: Calendar) -> dict[str, list[_Use]]:
    frames = {(channel.source, channel.target): channel.frames for channel in network.channels}
    uses: dict[str, list[_Use]] = defaultdict(list)
    for slot in calendar.tasks:
        uses[f"node {slot.node}"].append(_Use(slot.start, slot.ticks, f"task {slot.name!r}"))
    for transfer in calendar.channels:
        user = f"the channel {transfer.source} -> {transfer.target}"
        for hop in transfer.hops:
            ticks = frames[transfer.source, transfer.target]
            uses[f"link {hop.source}->{hop.target}"].append(_Use(hop.send, ticks, user))
    return uses
