"""What keeps a connected network from ever coming to rest, however still its buffers may look for now.

A buffer that gains one frame in a million ticks looks at rest in any window of a shorter run. So these
tests look at causes, not at occupancies. Each gives its reason as a clause for the user, or None.
"""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from statistics import fmean
from typing import NamedTuple

import numpy as np

from emulator.analysis.window import Window
from emulator.lsn import LSN
from emulator.model.network import ControllerKind, Network, NodeSpec
from emulator.theory import steady
from emulator.words import listing

_SAME_FREQUENCY = 1e-12  # a relative difference that is only rounding


class _Reach(NamedTuple):
    """The frequencies at which a clock can run."""

    node: str
    low_hz: float
    high_hz: float


def in_the_settings(part: Network) -> str | None:
    """An obstacle that is certain however short the run was."""
    for node in part.nodes:
        if node.ramp_ppm_per_s:
            return f"the ramp of {node.name} keeps moving either the buffers or the common frequency"
    for link in part.links:
        if link.drift_s_per_s:
            return f"the latency of {link.name} keeps drifting"
    if moving := _moving_trace(part):
        return moving
    controller = part.controller
    has_no_limit = not part.has_own_controllers and controller.steers and controller.limit_ppm is None
    if has_no_limit and all(part.inputs.values()):
        return None  # every clock can reach every frequency

    reaches = [_reach(part, node) for node in part.nodes]
    fast = max(reaches, key=lambda reach: reach.low_hz)
    slow = min(reaches, key=lambda reach: reach.high_hz)
    if fast.low_hz <= slow.high_hz * (1 + _SAME_FREQUENCY):
        return _wander_past_reach(part, reaches)
    if _is_uncontrolled(part):
        return "nothing steers the clocks, and their oscillators differ"
    gap = _gap(fast.low_hz, slow.high_hz)
    if not (part.controller_of(fast.node).steers or part.controller_of(slow.node).steers):
        return f"nothing steers the clocks of {fast.node} and {slow.node}, which stay {gap} apart"
    if not (part.inputs[fast.node] or part.inputs[slow.node]):
        return f"{fast.node} and {slow.node} hear no other clock, and stay {gap} apart"
    limit = "controller.limit, in whole steps," if part.overall_controller.step_ppm else "controller.limit"
    return f"{limit} keeps the clocks of {fast.node} and {slow.node} at least {gap} apart"


def with_traces_from(part: Network, time_s: float) -> Network:
    """The network with each oscillator where its trace has it at this time, and the rest of that trace."""
    nodes = []
    for node in part.nodes:
        if node.trace:
            offset_ppm = node.offset_ppm + Decimal(node.trace.strayed_ppm(time_s))
            node = replace(node, offset_ppm=offset_ppm, trace=node.trace.from_time(time_s))
        nodes.append(node)
    return replace(part, nodes=tuple(nodes))


def _moving_trace(part: Network) -> str | None:
    """Traces that can still move a buffer by a frame, or a clock by as much as a frame of error does."""
    furthest = max(part.nodes, key=lambda node: node.trace_reach_ppm)
    if not furthest.trace_reach_ppm:
        return None
    # A user's controller has no kp, so nothing is known to be too small for it to notice.
    least_kp = min((each.kp for each in part.controllers if each.steers), default=0.0)
    if sum(node.trace_reach_ppm for node in part.nodes) * len(part.nodes) <= least_kp:
        return None
    return f"the trace of {furthest.name} goes on to move its oscillator by {_ppm(furthest.trace_reach_ppm)}"


def _wander_past_reach(part: Network, reaches: list[_Reach]) -> str | None:
    """Two clocks that can meet now may be unable to, once their oscillators have wandered apart."""
    certain = []  # what each can reach wherever its oscillator wanders
    for node, reach in zip(part.nodes, reaches, strict=True):
        wander_hz = 1e-6 * (node.wander_ppm + node.trace_reach_ppm) * node.uncorrected_hz
        certain.append(_Reach(node.name, reach.low_hz + wander_hz, reach.high_hz - wander_hz))
    for fast in heapq.nlargest(2, certain, key=lambda reach: reach.low_hz):
        for slow in heapq.nsmallest(2, certain, key=lambda reach: reach.high_hz):
            if fast is not slow and fast.low_hz > slow.high_hz * (1 + _SAME_FREQUENCY):
                cause = "a trace" if part.node(fast.node).trace or part.node(slow.node).trace else "wander"
                return f"{cause} can take {fast.node} and {slow.node} further apart than they can be steered"
    return None


def in_the_window(part: Network, windows: Mapping[str, Window]) -> str | None:
    """An obstacle that shows in the frequencies that the clocks have come to.

    A group of nodes that responds to no clock outside it sets its own frequency, and *leads* those that
    hear it. All leaders must run at one frequency, and every other clock must be able to reach that.
    """
    # Even a settled buffer is a frame out now and then, and that may be enough to start the swings.
    most_error = max(float(np.maximum(window.spread, 1).sum()) for window in windows.values())
    if steady.integral_outruns_step(part, most_error):
        return steady.WINDING_UP

    leaders = _leaders(responsive(part, windows))
    frequencies_hz = [fmean(windows[name].mean_hz for name in group) for group in leaders]
    fastest_hz = max(frequencies_hz)
    slowest_hz = min(frequencies_hz)
    if fastest_hz > slowest_hz * (1 + _SAME_FREQUENCY):
        fast = leaders[frequencies_hz.index(fastest_hz)][0]
        slow = leaders[frequencies_hz.index(slowest_hz)][0]
        held = [name for name in (fast, slow) if windows[name].always_limited]
        why = f"controller.limit was holding {listing(held)}" if held else "neither follows the other"
        return f"the clocks of {fast} and {slow} were {_gap(fastest_hz, slowest_hz)} apart, as {why}"

    leading = {name for group in leaders for name in group}
    # The mean of clocks that steer each other is known only to within one tick over the window.
    steer_each_other = len(leading) > len(leaders)
    doubt_hz = fastest_hz / min(window.ticks for window in windows.values()) if steer_each_other else 0.0
    rounding_hz = fastest_hz * _SAME_FREQUENCY
    for node in part.nodes:
        reach = _reach(part, node)
        room_hz = min(fastest_hz - reach.low_hz, reach.high_hz - fastest_hz) + rounding_hz
        if node.name not in leading and room_hz < doubt_hz:
            return (
                f"{node.name} was at or near the end of its room to follow {leaders[0][0]} within the limit"
            )
    return None


def responsive(part: Network, windows: Mapping[str, Window]) -> Network:
    """The network without the links that move no clock, as their targets are fixed or stay at the limit."""
    if _is_uncontrolled(part):
        return replace(part, links=())
    links = tuple(
        link
        for link in part.links
        if part.controller_of(link.target).steers and not windows[link.target].always_limited
    )
    return part if len(links) == len(part.links) else replace(part, links=links)


def _is_uncontrolled(part: Network) -> bool:
    return not part.overall_controller.steers


def integrals_lead(part: Network) -> bool:
    """Whether some clocks under PI control hear none but each other, so that nothing stops them creeping."""
    is_pi = {name: part.controller_of(name).kind == ControllerKind.PI for name in part.index}
    if len(set(is_pi.values())) == 1:
        return all(is_pi.values())
    return any(all(is_pi[name] for name in group) for group in _leaders(part))


def _reach(part: Network, node: NodeSpec) -> _Reach:
    controller = part.controller_of(node.name)
    # Any other controller may hold a correction that it made before its links were cut.
    has_nothing_to_go_by = controller.kind == ControllerKind.PROPORTIONAL and not part.inputs[node.name]
    cannot_move = not controller.steers or has_nothing_to_go_by
    most_ppm = 0.0 if cannot_move else steady.usable_limit_ppm(controller)
    most_hz = node.uncorrected_hz * 1e-6 * most_ppm
    return _Reach(node.name, node.uncorrected_hz - most_hz, node.uncorrected_hz + most_hz)


def _leaders(network: Network) -> list[list[str]]:
    """The strongly connected groups that no link enters."""
    graph = LSN({(link.source, link.target): 0 for link in network.links}, network.index)
    groups = [list(group) for group in graph.components(strong=True)]
    group_of = {name: number for number, group in enumerate(groups) for name in group}
    entered = {
        group_of[link.target] for link in network.links if group_of[link.source] != group_of[link.target]
    }
    return [group for number, group in enumerate(groups) if number not in entered]


def _gap(fast_hz: float, slow_hz: float) -> str:
    return _ppm(1e6 * (fast_hz / slow_hz - 1))


def _ppm(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g} ppm"
