"""Whether a calendar can be followed on a network.

This shares no logic with the scheduler, so that a fault there cannot hide itself here. It also works in the
nodes' own tick labels and with λ itself, where the scheduler counts from each `start_tick`.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from emulator.model.network import Network
from emulator.scheduler.calendar import Calendar
from emulator.words import suggestion


def check(network: Network, calendar: Calendar) -> list[str]:
    """What is wrong with the calendar, a sentence or two each. Ticks are judged once all names are right."""
    return (
        list(_task_faults(network, calendar))
        or list(_route_faults(network, calendar))
        or [*_order_faults(network, calendar), *_sharing_faults(network, calendar)]
    )


def _roll_call(kind: str, wanted: list[str], listed: list[str]) -> Iterator[str]:
    counts, known = Counter(listed), set(wanted)
    for name, count in counts.items():
        if name not in known:
            advice = suggestion(name, wanted) if wanted else "Remove it."
            yield f"The configuration has no {kind} {name!r}. {advice}"
        elif count > 1:
            yield f"The {kind} {name!r} is listed {count} times. Keep one."
    yield from (
        f'The {kind} {name!r} is missing. Add it to "{kind}s".' for name in wanted if name not in counts
    )


def _task_faults(network: Network, calendar: Calendar) -> Iterator[str]:
    if calendar.period < 1:
        yield f"The period is {calendar.period}, but must be at least 1."
    specs = {task.name: task for task in network.tasks}
    yield from _roll_call("task", list(specs), [slot.name for slot in calendar.tasks])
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


def _route_faults(network: Network, calendar: Calendar) -> Iterator[str]:
    wanted = [f"{channel.source} -> {channel.target}" for channel in network.channels]
    listed = [f"{transfer.source} -> {transfer.target}" for transfer in calendar.channels]
    if absent := list(_roll_call("channel", wanted, listed)):
        yield from absent
        return
    links = {(link.source, link.target) for link in network.links}
    nodes = {slot.name: slot.node for slot in calendar.tasks}
    for name, transfer in zip(listed, calendar.channels, strict=True):
        title, node, goal = f"The channel {name}", nodes[transfer.source], nodes[transfer.target]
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


def _order_faults(network: Network, calendar: Calendar) -> Iterator[str]:
    latencies = {(link.source, link.target): link.logical_latency for link in network.links}
    slots = {slot.name: slot for slot in calendar.tasks}
    hops = {(transfer.source, transfer.target): transfer.hops for transfer in calendar.channels}
    for channel in network.channels:
        writer, reader = slots[channel.source], slots[channel.target]
        first = last = writer.start + writer.ticks  # when the first and last frames are there
        for hop in hops[channel.source, channel.target]:
            if hop.send < first:
                yield (
                    f"The channel {writer.name} -> {reader.name} is sent on {hop.source}->{hop.target} at "
                    f"tick {hop.send}, before its value is on {hop.source}. Send it at {first} or later."
                )
            first = hop.send + latencies[hop.source, hop.target]
            last = first + channel.frames - 1
        if reader.start < (soonest := last - channel.lag * calendar.period):
            iteration = f"Iteration {channel.lag} of task" if channel.lag else "Task"
            yield (
                f"{iteration} {reader.name!r} starts at tick {reader.start + channel.lag * calendar.period}, "
                f"but does not have the value from {writer.name!r} until tick {last}. "
                f'Set its "start" to {soonest} or later{", or lengthen the period" if channel.lag else ""}.'
            )


def _sharing_faults(network: Network, calendar: Calendar) -> Iterator[str]:
    period = calendar.period
    frames = {(channel.source, channel.target): channel.frames for channel in network.channels}
    users: dict[str, list[tuple[int, int, str]]] = defaultdict(list)
    for slot in calendar.tasks:
        users[f"node {slot.node}"].append((slot.start, slot.ticks, f"task {slot.name!r}"))
    for transfer in calendar.channels:
        title = f"the channel {transfer.source} -> {transfer.target}"
        for hop in transfer.hops:
            count = frames[transfer.source, transfer.target]
            users[f"link {hop.source}->{hop.target}"].append((hop.send, count, title))
    for resource, uses in users.items():
        if (load := sum(ticks for _, ticks, _ in uses)) > period:
            yield (
                f"The period of {period} is too short for {resource}, which needs {load} ticks for "
                f"{', '.join(title for _, _, title in uses)}."
            )
            continue
        # If any two overlap in some iteration, then so do two that are neighbours within the period.
        uses.sort(key=lambda use: use[0] % period)
        for (start, ticks, title), (other, _, other_title) in zip(uses, uses[1:] + uses[:1], strict=True):
            if len(uses) > 1 and (into := (other - start) % period) < ticks:
                yield (
                    f"On {resource}, {title} and {other_title} both use tick {max(start + into, other)}. "
                    f"Move {other_title} at least {ticks - into} later, or the other earlier."
                )
