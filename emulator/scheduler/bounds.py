"""Periods that no calendar can beat, each with the reason why."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import accumulate
from typing import NamedTuple

from emulator.scheduler.problem import SchedulingProblem, members, reachable


class Bound(NamedTuple):
    period: int
    reason: str


class Cut(NamedTuple):
    """Links without which there is no way from some nodes to some others."""

    links: tuple[int, ...]
    separates: Callable[[int, int], bool]


def lower_bound(problem: SchedulingProblem) -> Bound:
    """The highest of the bounds that nodes, links and feedback set."""
    places = problem.fixed_places()
    bounds = [*_node_bounds(problem, places), *_link_bounds(problem, places), *_loop_bounds(problem, places)]
    return max(bounds, key=lambda bound: bound.period)


def cuts(problem: SchedulingProblem) -> list[Cut]:
    """The likely bottlenecks, narrowest first. A small network has all; a large one, some for each link."""
    everywhere = (1 << problem.nodes) - 1
    links = problem.ends if len(problem.ends) <= 600 else {}
    sides = set(range(1, everywhere)) if problem.nodes <= 8 else {1 << node for node in range(problem.nodes)}
    for source, target in links.values():
        here, there = problem.distances_to(source), problem.distances_to(target)
        sides.add(sum(1 << node for node in range(problem.nodes) if here[node] < there[node]))
    found: dict[tuple[int, ...], Cut] = {}
    for link, ends in links.items():
        if (bridge := _without(problem, (link,))).separates(*ends):
            found[bridge.links] = bridge
    for side in sorted(sides | {everywhere ^ side for side in sides}):
        cut = _around(problem, side)
        if cut.links and cut.links not in found:
            found[cut.links] = _without(problem, cut.links) if problem.nodes <= 16 else cut
    return sorted(found.values(), key=lambda cut: len(cut.links))


def _around(problem: SchedulingProblem, side: int) -> Cut:
    """The links that leave a mask of nodes, found from whichever side is smaller."""
    if 2 * side.bit_count() <= problem.nodes:
        links = [link for node in members(side) for link, end in problem.leaving[node] if ~side >> end & 1]
    else:
        outside = members((1 << problem.nodes) - 1 - side)
        links = [link for node in outside for link, end in problem.entering[node] if side >> end & 1]
    return Cut(tuple(sorted(links)), lambda here, there: bool(side >> here & ~side >> there & 1))


def _without(problem: SchedulingProblem, links: tuple[int, ...]) -> Cut:
    rest = [[end for link, end in leaving if link not in links] for leaving in problem.leaving]
    reach = cache(partial(reachable, rest))
    return Cut(links, lambda here, there: not reach(here) >> there & 1)


def _fullest(sizes: Sequence[int], bins: int) -> int:
    """The least that the fullest bin can hold: of the k × bins + 1 largest items, k + 1 share a bin."""
    sums = [0, *accumulate(sorted(sizes, reverse=True))]
    crowded = (sums[last + 1] - sums[last - last // bins] for last in range(0, len(sizes), bins))
    return max(-(-sums[-1] // bins), max(crowded, default=0))


def _some(names: Sequence[str]) -> str:
    return ", ".join(names if len(names) <= 6 else [*names[:5], f"and {len(names) - 5} more"])


def _node_bounds(problem: SchedulingProblem, places: Sequence[int]) -> Iterator[Bound]:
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


def _link_bounds(problem: SchedulingProblem, places: Sequence[int]) -> Iterator[Bound]:
    network = problem.network
    remote = [
        (places[source], places[target], frames, spec)
        for (source, target, frames, _), spec in zip(problem.channels, network.channels, strict=True)
        if places[source] != places[target] and min(places[source], places[target]) >= 0
    ]
    for links, separates in cuts(problem) if remote else ():
        crossing = [frames for here, there, frames, _ in remote if separates(here, there)]
        names = _some([network.links[link - problem.nodes].name for link in links])
        kind = "link" if len(links) == 1 else "links"
        yield Bound(
            _fullest(crossing, len(links)), f"{kind} {names}, which {sum(crossing)} frames must cross"
        )
    for _, _, frames, spec in remote:
        yield Bound(frames, f"the channel from {spec.source} to {spec.target}, of {frames} frames")


def _loop_bounds(problem: SchedulingProblem, places: Sequence[int]) -> Iterator[Bound]:
    delays = problem.least_delays(places)
    period, loop = problem.slowest_loop(delays, 1)
    if loop:
        first = min(range(len(loop)), key=lambda step: problem.channels[loop[step]].source)
        specs = [problem.network.channels[channel] for channel in loop[first:] + loop[:first]]
        names = " -> ".join([*(spec.source for spec in specs), specs[0].source])
        ticks, lag = sum(delays[channel] for channel in loop), sum(spec.lag for spec in specs)
        yield Bound(period, f"the feedback loop {names}, of at least {ticks} ticks with a lag of {lag}")
