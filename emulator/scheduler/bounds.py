"""Periods that no calendar can beat, each with the reason why."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import accumulate
from typing import NamedTuple

from emulator.scheduler.problem import SchedulingProblem, ceil_div, has, is_remote, members, reachable

MOST_NODES_FOR_ALL_CUTS = 8  # up to here, every way to divide the nodes in two is tried
MOST_NODES_FOR_EXACT_CUTS = 16  # up to here, a cut knows every pair of nodes that it separates
MOST_LINKS_FOR_LINK_CUTS = 600  # up to here, each link suggests cuts of its own
MOST_NAMES_SHOWN = 6


class Bound(NamedTuple):
    """A period that no calendar can beat, and what sets it, in words for the user."""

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
    links = problem.ends if len(problem.ends) <= MOST_LINKS_FOR_LINK_CUTS else {}

    # A side is a mask of nodes, and the links that leave it are a cut.
    if problem.nodes <= MOST_NODES_FOR_ALL_CUTS:
        sides = set(range(1, everywhere))
    else:
        sides = {1 << node for node in range(problem.nodes)}
    for source, target in links.values():
        to_source = problem.distances_to(source)
        to_target = problem.distances_to(target)
        sides.add(sum(1 << node for node in range(problem.nodes) if to_source[node] < to_target[node]))
    sides |= {everywhere ^ side for side in sides}

    found: dict[tuple[int, ...], Cut] = {}
    for link, ends in links.items():
        bridge = _without(problem, (link,))
        if bridge.separates(ends.source, ends.target):
            found[bridge.links] = bridge
    exact = problem.nodes <= MOST_NODES_FOR_EXACT_CUTS
    for side in sorted(sides):
        cut = _around(problem, side)
        if cut.links and cut.links not in found:
            found[cut.links] = _without(problem, cut.links) if exact else cut
    return sorted(found.values(), key=lambda cut: len(cut.links))


def _around(problem: SchedulingProblem, side: int) -> Cut:
    """The links that leave a mask of nodes, found from whichever side is smaller."""
    if 2 * side.bit_count() <= problem.nodes:
        links = [link for node in members(side) for link, end in problem.leaving[node] if not has(side, end)]
    else:
        outside = members((1 << problem.nodes) - 1 - side)
        links = [link for node in outside for link, end in problem.entering[node] if has(side, end)]
    return Cut(tuple(sorted(links)), lambda here, there: has(side, here) and not has(side, there))


def _without(problem: SchedulingProblem, links: tuple[int, ...]) -> Cut:
    """These links as a cut, which separates every pair of nodes that the other links do not connect."""
    rest = [[end for link, end in leaving if link not in links] for leaving in problem.leaving]
    reach = cache(partial(reachable, rest))
    return Cut(links, lambda here, there: not has(reach(here), there))


def _fullest(sizes: Sequence[int], bins: int) -> int:
    """The least that the fullest bin can hold, when items of these sizes are shared among the bins."""
    sums = [0, *accumulate(sorted(sizes, reverse=True))]
    fullest = ceil_div(sums[-1], bins)
    # Of the k × bins + 1 largest items, k + 1 share a bin. At best they are the smallest of those.
    for k, last in enumerate(range(0, len(sizes), bins)):
        fullest = max(fullest, sums[last + 1] - sums[last - k])
    return fullest


def _first_few(names: Sequence[str]) -> str:
    if len(names) <= MOST_NAMES_SHOWN:
        return ", ".join(names)
    shown = names[: MOST_NAMES_SHOWN - 1]
    return f"{', '.join(shown)}, and {len(names) - len(shown)} more"


def _node_bounds(problem: SchedulingProblem, places: Sequence[int]) -> Iterator[Bound]:
    """A period must hold all the tasks of any one node."""
    tasks = problem.network.tasks
    loads = problem.node_loads(places)
    busiest = loads.index(max(loads))
    names = _first_few([task.name for task, node in zip(tasks, places, strict=True) if node == busiest])
    yield Bound(loads[busiest], f"node {problem.network.nodes[busiest].name}, which runs {names}")

    usable = 0  # the mask of the nodes that some unplaced task may take
    for task in problem.free:
        usable |= problem.domains[task]
        least = min(loads[node] for node in members(problem.domains[task]))
        reason = f"task {tasks[task].name}, of {tasks[task].ticks} ticks"
        if least:
            reason += f", on a node that is already busy for {least}"
        yield Bound(least + tasks[task].ticks, reason)
    if usable:
        work = [problem.ticks[task] for task in problem.tasks if problem.domains[task] & usable]
        count = usable.bit_count()
        yield Bound(_fullest(work, count), f"{len(work)} tasks of {sum(work)} ticks in all, on {count} nodes")


def _link_bounds(problem: SchedulingProblem, places: Sequence[int]) -> Iterator[Bound]:
    """A period must hold all the frames that cross a cut, and all those of any one channel."""
    remote = [each for each in problem.channels if is_remote(places[each.source], places[each.target])]
    if not remote:
        return
    for links, separates in cuts(problem):
        crossing = [each.frames for each in remote if separates(places[each.source], places[each.target])]
        names = _first_few([problem.link_spec(link).name for link in links])
        noun = "link" if len(links) == 1 else "links"
        reason = f"{noun} {names}, which {sum(crossing)} frames must cross"
        yield Bound(_fullest(crossing, len(links)), reason)
    tasks = problem.network.tasks
    for source, target, frames, _ in remote:
        reason = f"the channel from {tasks[source].name} to {tasks[target].name}, of {frames} frames"
        yield Bound(frames, reason)


def _loop_bounds(problem: SchedulingProblem, places: Sequence[int]) -> Iterator[Bound]:
    """A value must get round a feedback loop within as many periods as the loop has lag."""
    delays = problem.least_delays(places)
    period, loop = problem.slowest_loop(delays, 1)
    if not loop:
        return
    # The loop is spelt from the task that comes first in the configuration.
    first = min(range(len(loop)), key=lambda step: problem.channels[loop[step]].source)
    specs = [problem.network.channels[channel] for channel in loop[first:] + loop[:first]]
    names = " -> ".join([*(spec.source for spec in specs), specs[0].source])
    ticks = sum(delays[channel] for channel in loop)
    lag = sum(spec.lag for spec in specs)
    yield Bound(period, f"the feedback loop {names}, of at least {ticks} ticks with a lag of {lag}")
