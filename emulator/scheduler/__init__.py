"""Compiling tasks and channels to a calendar, and making a network's nodes follow it."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TYPE_CHECKING

from emulator.errors import InputError
from emulator.model.network import Code, Network
from emulator.programs.loading import FOLLOWER
from emulator.scheduler.calendar import Calendar, Hop, Slot, Transfer
from emulator.scheduler.checker import check
from emulator.scheduler.parts import parts
from emulator.text import read_text

if TYPE_CHECKING:
    from emulator.scheduler.problem import Plan, SchedulingProblem

__all__ = ["Calendar", "check", "compile", "read", "with_calendar"]

MAX_CALENDAR_BYTES = 64 * 2**20
MOST_VIOLATIONS_SHOWN = 10


def compile(network: Network, *, solver: bool = True) -> Calendar:
    """The network's checked calendar: the one that `[run] calendar` names, or else the best one found.

    With `solver=False` the answer is the same whether or not OR-Tools is installed.
    """
    if network.run.calendar is not None:
        return read(network.run.calendar, network)
    # These are imported late, because a node that is handed its part of a calendar does not need them.
    from emulator.scheduler.bounds import lower_bound
    from emulator.scheduler.problem import SchedulingProblem
    from emulator.scheduler.search import Search

    try:
        problem = SchedulingProblem(network)
        bound = lower_bound(problem)
        search = Search(problem, bound.period, solver=solver)
        search.run()
    except InputError as error:
        raise InputError(f"{network.name}: {error}") from None
    calendar = _labelled(problem, search.plan)
    if violations := check(network, calendar):
        raise AssertionError(f"the scheduler made a calendar that fails its check: {violations}")
    return replace(
        calendar,
        latency=search.plan.latency,
        lower_bound=bound.period,
        limited_by=bound.reason,
        optimal=search.proved,
    )


def read(path: str | os.PathLike[str], network: Network) -> Calendar:
    """A stored calendar, checked against the network, with its latency and lower bound worked out afresh."""
    from emulator.scheduler.bounds import lower_bound
    from emulator.scheduler.problem import SchedulingProblem

    calendar = Calendar.from_json(read_text(path, limit_bytes=MAX_CALENDAR_BYTES), os.fspath(path))
    bound = lower_bound(SchedulingProblem(network))
    if violations := check(network, calendar):
        shown = violations[:MOST_VIOLATIONS_SHOWN]
        if len(violations) > len(shown):
            shown.append(f"… and {len(violations) - len(shown)} more.")
        raise InputError("\n  ".join([f"{os.fspath(path)}: this calendar cannot be followed.", *shown]))
    starts = [slot.start - network.node(slot.node).start_tick for slot in calendar.tasks]
    ends = [start + slot.ticks for start, slot in zip(starts, calendar.tasks, strict=True)]
    return replace(
        calendar,
        latency=max(ends) - min(starts),
        lower_bound=bound.period,
        limited_by=bound.reason,
        optimal=calendar.period == bound.period,
    )


def with_calendar(network: Network, *, solver: bool = True) -> tuple[Network, Calendar]:
    """The network with every node's application replaced by its part of the calendar, and that calendar."""
    if idle := [repr(task.name) for task in network.tasks if task.code is None]:
        tasks = "task" if len(idle) == 1 else "tasks"
        raise InputError(
            f"{network.name}: There is no code to run for the {tasks} {', '.join(idle)}.\n"
            'Give each [[task]] a function, as in use = "tasks.py:smooth". `bittide schedule` needs none.'
        )
    for node in network.nodes:
        if node.app.use not in ("probe", FOLLOWER):
            raise InputError(
                f"{network.name}: Node {node.name} has the application {node.app.portable().use}, "
                "but where there are tasks every node follows the calendar.\n"
                "Remove [app] and the nodes' `app`, or else the tasks."
            )
    calendar = compile(network, solver=solver)
    params = parts(network, calendar)
    nodes = tuple(
        replace(node, app=Code(FOLLOWER, params[node.name], isolate=node.app.isolate))
        for node in network.nodes
    )
    return replace(network, nodes=nodes), calendar


def _labelled(problem: SchedulingProblem, plan: Plan) -> Calendar:
    """A plan with names for its numbers, and with every tick in its own node's labels."""
    network = problem.network
    starts = iter(plan.starts)
    slots = []
    for task, place in zip(network.tasks, plan.places, strict=True):
        node = network.nodes[place]
        slots.append(Slot(task.name, node.name, node.start_tick + next(starts), task.ticks))
    transfers = []
    for channel, route in zip(network.channels, plan.routes, strict=True):
        hops = []
        for resource in route:
            link = problem.link_spec(resource)
            hops.append(Hop(link.source, link.target, network.node(link.source).start_tick + next(starts)))
        transfers.append(Transfer(channel.source, channel.target, tuple(hops)))
    return Calendar(plan.period, tuple(slots), tuple(transfers))
