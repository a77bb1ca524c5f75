"""A complete search over the timings of one layout, for small problems.

It stops when its budget runs out. If it ends before then, it has proved that nothing better exists.
A *group* here is a list of jobs that share a resource, and a job's *deadline* is its latest useful start.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from emulator.scheduler.problem import Budget, Plan
from emulator.scheduler.timing import Constraints, Jobs, successive


class _Ordering(NamedTuple):
    """One way to part two jobs that overlap: `later` starts at least `ticks` after `earlier` does."""

    earlier: int
    later: int
    ticks: int


class _Branch(NamedTuple):
    """A choice that the search has yet to try."""

    level: int  # how many orderings were chosen on the way to it
    starts: list[int]  # as those orderings left them
    ordering: _Ordering | None  # None at the root


def loops_fit(jobs: Jobs, period: int, budget: Budget) -> bool:
    """Whether the loops' own jobs can be timed. They are few, and most failures show among them."""
    groups = [[job for job in group if jobs.looped[job]] for group in jobs.sharing.values()]
    return period >= jobs.peak and _any_starts(jobs, period, groups, budget) is not None


def any_timing(jobs: Jobs, period: int, budget: Budget) -> Plan | None:
    """A plan with this period, if there is one."""
    if period < jobs.peak or not jobs.problem.feedback:
        return jobs.schedule(period)
    if not loops_fit(jobs, period, budget):
        return None
    budget.spend(25 * len(jobs.ticks))
    if plan := jobs.schedule(period):
        return plan

    # Only loops can fail, so only the resources that they use matter.
    groups = [group for group in jobs.sharing.values() if any(jobs.looped[job] for job in group)]
    starts = _any_starts(jobs, period, groups, budget)
    if starts is None:
        return None
    given = {job: starts[job] for group in groups for job in group}
    for group in jobs.sharing.values():
        if group[0] not in given:  # the jobs of any other resource can simply run back to back
            for job, following in pairwise(group):
                starts[following] = starts[job] + jobs.ticks[job]
    return jobs.schedule(period, given=given) or jobs.plan(period, starts)


def quickest_timing(jobs: Jobs, period: int, latency: int, budget: Budget) -> Plan | None:
    """The plan of least latency with this period, if that is below `latency`."""
    budget.spend(10 * len(jobs.ticks))
    constraints = jobs.constraints(period)
    earliest = jobs.earliest(constraints)
    tails = jobs.tails(period)
    groups = list(jobs.sharing.values())
    for group in groups:
        before = min(earliest[job] for job in group)
        work = sum(jobs.ticks[job] for job in group)
        after = min(tails[job] - jobs.ticks[job] for job in group)
        if before + work + after >= latency:
            return None
    best = None
    deadlines = [latency - 1 - tail for tail in tails]
    for starts in _starts_without_overlap(jobs, period, constraints, groups, deadlines, budget):
        best = jobs.plan(period, starts)
        deadlines[:] = [best.latency - 1 - tail for tail in tails]  # the search goes on with these
    return best


def _any_starts(jobs: Jobs, period: int, groups: list[list[int]], budget: Budget) -> list[int] | None:
    """Starts that meet the feedback loops and at which no two jobs of a group overlap, if there are any."""
    # Any job outside a loop, and any whole loop, can be put off by some periods afterwards. So only the
    # constraints within loops count, and everything is looked for from the first period on.
    span = period * (1 + sum(each.lag for each in jobs.dependencies if each.looped))
    deadlines = [span if looped else period - 1 for looped in jobs.looped]
    constraints = jobs.constraints(period, loops_only=True)
    return next(_starts_without_overlap(jobs, period, constraints, groups, deadlines, budget), None)


def _starts_without_overlap(
    jobs: Jobs,
    period: int,
    constraints: Constraints,
    groups: list[list[int]],
    deadlines: list[int],
    budget: Budget,
) -> Iterator[list[int]]:
    """Starts at which no two jobs of a group overlap, and none is past its deadline.

    Every job starts as early as the constraints allow. Where two overlap, one of them must follow the other,
    which is one more constraint, and both choices are tried.
    """
    groups = [group for group in groups if len(group) > 1]
    chosen: list[_Ordering] = []  # those that are now among the constraints
    branches = [_Branch(0, jobs.earliest(constraints), None)]
    while branches and budget.spend(4 + len(deadlines)):
        level, starts, ordering = branches.pop()
        while len(chosen) > level:
            constraints[chosen.pop().earlier].pop()
        if ordering:
            starts = list(starts)
            constraints[ordering.earlier].append((ordering.later, ordering.ticks))
            chosen.append(ordering)
            if not _propagate_from(ordering.earlier, constraints, starts, deadlines):
                continue
        if any(map(operator.gt, starts, deadlines)):
            continue
        overlap = _first_overlap(jobs, period, groups, starts)
        if overlap is None:
            yield list(starts)
            continue

        first, second = overlap
        whole_periods = (starts[second] - starts[first]) // period * period
        orderings = [
            _Ordering(first, second, whole_periods + jobs.ticks[first]),
            _Ordering(second, first, jobs.ticks[second] - whole_periods),
        ]
        # The one that leaves more slack goes on top of the stack, and so is tried first.
        orderings.sort(key=lambda each: deadlines[each.later] - starts[each.earlier] - each.ticks)
        branches += [_Branch(len(chosen), starts, each) for each in orderings]


def _first_overlap(
    jobs: Jobs, period: int, groups: list[list[int]], starts: list[int]
) -> tuple[int, int] | None:
    """Two jobs of which the second starts while the first runs. Loops come first, and then early jobs."""
    overlaps = []
    for group in groups:
        for first, second in successive(group, starts, period):
            if (starts[second] - starts[first]) % period < jobs.ticks[first]:
                in_loops = jobs.looped[first] + jobs.looped[second]
                overlaps.append((-in_loops, max(starts[first], starts[second]), first, second))
    if not overlaps:
        return None
    _, _, first, second = min(overlaps)
    return first, second


def _propagate_from(origin: int, constraints: Constraints, starts: list[int], deadlines: list[int]) -> bool:
    """Meet a new constraint from `origin`. False if that comes back round to it, or breaks a deadline."""
    moved = [origin]
    for job in moved:
        for later, ticks in constraints[job]:
            if starts[job] + ticks > starts[later]:
                starts[later] = starts[job] + ticks
                if later == origin or starts[later] > deadlines[later]:
                    return False
                moved.append(later)
    return True
