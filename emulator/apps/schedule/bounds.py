"""Periods that no calendar can beat, each with the reason why."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from emulator.apps.schedule.problem import Problem, members, reachable


class Bound(NamedTuple):
    period: int
    reason: str


class Cut(NamedTuple):
    """A set of nodes, as a mask, and the links that leave it."""

    inside: int
    links: tuple[int, ...]


def lower_bound(problem: Problem) -> Bound:
    """The highest of the bounds that nodes, links and feedback set."""
    places = problem.fixed_places()
    bounds = [*_node_bounds(problem, places), *_link_bounds(problem, places), *_loop_bounds(problem, places)]
    return max(bounds, key=lambda bound: bound.period)


def cuts(problem: Problem) -> list[Cut]:
    """The likely bottlenecks: every cut of a small network, and of a large one those near a node or link."""
    everywhere = (1 << problem.nodes) - 1
    if problem.nodes <= 8:
        sides = set(range(1, everywhere))
    else:
        sides = {1 << node for node in range(problem.nodes)}
        for link, (source, target) in problem.ends.items() if len(problem.ends) <= 600 else ():
            here, there = problem.distances_to(source), problem.distances_to(target)
            nearer = sum(1 << node for node in range(problem.nodes) if here[node] < there[node])
            sides |= {reachable(_without(problem, link), source), nearer}
        sides |= {everywhere ^ side for side in sides}
    found = []
    for side in sorted(sides):
        if 2 * side.bit_count() <= problem.nodes:
            links = [
                link for node in members(side) for link, end in problem.leaving[node] if ~side >> end & 1
            ]
        else:
            outside = members(everywhere ^ side)
            links = [link for node in outside for link, end in problem.entering[node] if side >> end & 1]
        if links:
            found.append(Cut(side, tuple(sorted(links))))
    return sorted(found, key=lambda cut: len(cut.links))


def _without(problem: Problem, link: int) -> list[list[int]]:
    return [[end for each, end in links if each != link] for links in problem.leaving]


def _fullest(sizes: Sequence[int], bins: int) -> int:
    """The least that the fullest bin can hold: of the k × bins + 1 largest items, k + 1 share a bin."""
    sums = [0, *accumulate(sorted(sizes, reverse=True))]
    crowded = (sums[last + 1] - sums[last - last // bins] for last in range(0, len(sizes), bins))
    return max(-(-sums[-1] // bins), max(crowded, default=0))


def _some(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 6 else [*names[:5], f"and {len(names) - 5} more"])


def _node_bounds(problem: Problem, places: Sequence[int]) -> Iterator[Bound]:
    tasks, nodes = problem.network.tasks, problem.network.nodes
    loads = [0] * problem.nodes
    for task, node in enumerate(places):
        if node >= 0:
            loads[node] += problem.ticks[task]
    busiest = loads.index(max(loads))
    names = _some([task.name for task, node in zip(tasks, places, strict=True) if node == busiest])
    yield Bound(loads[busiest], f"node {nodes[busiest].name}, which runs {names}")
    usable = 0
    for task in problem.free:
        usable |= problem.domains[task]
        least = min(loads[node] for node in members(problem.domains[task]))
        beside = f", on a node that is already busy for {least}" if least else ""
        yield Bound(
            least + tasks[task].ticks, f"task {tasks[task].name}, of {tasks[task].ticks} ticks{beside}"
        )
    if usable:
        work = [problem.ticks[task] for task in problem.tasks if problem.domains[task] & usable]
        count = usable.bit_count()
        yield Bound(_fullest(work, count), f"{len(work)} tasks of {sum(work)} ticks in all, on {count} nodes")


def _link_bounds(problem: Problem, places: Sequence[int]) -> Iterator[Bound]:
    network = problem.network
    remote = [
        (places[source], places[target], frames, spec)
        for (source, target, frames, _), spec in zip(problem.channels, network.channels, strict=True)
        if places[source] != places[target] and min(places[source], places[target]) >= 0
    ]
    for inside, links in cuts(problem) if remote else ():
        crossing = [frames for here, there, frames, _ in remote if inside >> here & ~inside >> there & 1]
        names = _some([network.links[link - problem.nodes].name for link in links])
        kind = "link" if len(links) == 1 else "links"
        yield Bound(
            _fullest(crossing, len(links)), f"{kind} {names}, which {sum(crossing)} frames must cross"
        )
    for link, (source, target) in problem.ends.items() if remote and len(problem.ends) <= 600 else ():
        without = _without(problem, link)
        if ~reachable(without, source) >> target & 1:
            reach = {here: reachable(without, here) for here in {channel[0] for channel in remote}}
            forced = sum(frames for here, there, frames, _ in remote if ~reach[here] >> there & 1)
            yield Bound(
                forced, f"link {network.links[link - problem.nodes].name}, which {forced} frames must cross"
            )
    for _, _, frames, spec in remote:
        yield Bound(frames, f"the channel from {spec.source} to {spec.target}, of {frames} frames")


def _loop_bounds(problem: Problem, places: Sequence[int]) -> Iterator[Bound]:
    delays = problem.least_delays(places)
    period, loop = problem.slowest_loop(delays, 1)
    if loop:
        first = min(range(len(loop)), key=lambda step: problem.channels[loop[step]].source)
        specs = [problem.network.channels[channel] for channel in loop[first:] + loop[:first]]
        names = " -> ".join([*(spec.source for spec in specs), specs[0].source])
        ticks, lag = sum(delays[channel] for channel in loop), sum(spec.lag for spec in specs)
        yield Bound(period, f"the feedback loop {names}, of at least {ticks} ticks with a lag of {lag}")
