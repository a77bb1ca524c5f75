"""The search for a schedule that fails, and then for a simpler one.

Every step asks one question: which is the first of these schedules to fail? The answer is the same however
many are tried at once, and so is the finding. Schedules are drawn a round at a time, from what the rounds
before have shown, and the size of a round does not depend on the cores either.
"""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from emulator.errors import InputError
from emulator.exploring import shrinking
from emulator.exploring.schedules import Precedent, Schedule, Space
from emulator.exploring.trial import Outcome
from emulator.model.network import FaultKind, Network
from emulator.model.warnings import RunWarning, WarningKind, setting_ignored
from emulator.words import count, listing

_MOST_SHRINKING_RUNS = 300
_LEAST_ROUND_RUNS = 24
_MOST_PRECEDENTS = 500  # full: the oldest goes
_PATIENCE = 10  # in lengths of the run without outages: how long `end_run` is awaited after all is mended

Runner = Callable[[int | None, Iterable[Schedule]], Iterator[tuple[Schedule, Outcome]]]
"""Takes `run.ticks` and schedules, and gives each with its outcome, in order. It may be left unfinished."""


class Finding(NamedTuple):
    """A schedule that fails."""

    schedule: Schedule
    outcome: Outcome


class Search:
    """One exploration as far as it has got, which is worth telling even if it is interrupted."""

    def __init__(self, runner: Runner) -> None:
        self.runs = 0  # with outages, not counting those for shrinking
        self.took_hold: Counter[FaultKind] = Counter()
        self.first: Finding | None = None
        self.smallest: Finding | None = None
        self.ticks: int | None = None  # of each run with outages
        self.space: Space | None = None
        self._runner = runner
        self._warnings: list[RunWarning] = []
        self._never_ended = 0  # runs that `end_run` should have ended
        self._lost_entries = 0  # runs that passed on part of their journal

    def begin(self) -> Outcome:
        """Make the run without outages."""
        _, outcome = next(self._runner(None, [()]))
        self._warnings += outcome.warnings
        if outcome.way:
            self.first = Finding((), outcome)
            self.smallest = self.first
        return outcome

    def go_on(
        self,
        network: Network,
        plain: Outcome,
        runs: int,
        on_progress: Callable[[int, int], None] | None = None,
    ) -> None:
        """Make up to so many runs with outages, and shrink the first that fails. `plain` is from `begin`."""
        self.space = self._space_of(network, plain)
        self.ticks = network.run.ticks or self.space.until + _PATIENCE * plain.ticks
        self.took_hold.update(dict.fromkeys(self.space.kinds, 0))
        for schedule, outcome in self._rounds(self.space, runs, plain):
            self.runs += 1
            self.took_hold.update(outcome.took_hold)
            if on_progress:
                on_progress(self.runs, runs)
            if outcome.way:
                self.first = Finding(schedule, outcome)
                self._shrink(self.first, self.space)
                return
            self._never_ended += network.run.ticks is None and outcome.end_run_tick is None
            self._lost_entries += outcome.lost_entries

    @property
    def warnings(self) -> list[RunWarning]:
        found = list(self._warnings)
        if self._lost_entries:
            message = (
                f"In {count(self._lost_entries, 'run')}, the journal went past its limit, so what was checked"
                " lacked the later entries. Record and print less."
            )
            found.append(RunWarning(WarningKind.JOURNAL_FULL, message))
        if self._never_ended:
            message = (
                f"In {count(self._never_ended, 'run')}, end_run was not called within {self.ticks:,} ticks."
                ' To count that as a failure, have run.check assert result.summary["ended_by"].'
            )
            found.append(RunWarning(WarningKind.NEVER_ENDED, message))
        return found

    def _rounds(self, space: Space, runs: int, plain: Outcome) -> Iterator[tuple[Schedule, Outcome]]:
        """The rounds grow, so that a long exploration keeps many cores busy."""
        precedents: deque[Precedent] = deque(maxlen=_MOST_PRECEDENTS)
        stories = {plain.story}
        done = 0
        while done < runs:
            numbers = range(done + 1, min(done + max(done // 4, _LEAST_ROUND_RUNS), runs) + 1)
            known = list(precedents)
            for schedule, outcome in self._runner(
                self.ticks, map(partial(space.draw, precedents=known), numbers)
            ):
                yield schedule, outcome
                moments = [moment for moment in outcome.moments if moment.tick < space.until]
                if moments and outcome.story not in stories:
                    stories.add(outcome.story)
                    precedents.append(Precedent(schedule, moments))
            done += len(numbers)

    def _space_of(self, network: Network, plain: Outcome) -> Space:
        length = network.run.ticks or plain.ticks
        until = network.explore.until or max(length // 2, 1)
        if network.run.ticks and until >= length:
            until = max(length - 1, 1)
            message = f"explore.until is not before the run's end, so outages go on only until tick {until}."
            self._warnings.append(setting_ignored(message))
        busy_until = until if plain.end_run_tick is None else plain.end_run_tick + 1
        space = Space(network, until, busy_until, plain.moments)
        if idle := [f'"{kind}"' for kind in network.explore.faults if kind not in space.kinds]:
            why = (
                "the network has no links" if not network.links else "the [[fault]] entries leave it no room"
            )
            if not space.kinds:
                raise InputError(f"{network.name}: explore can draw no {listing(idle)} fault, since {why}.")
            if network.links:
                self._warnings.append(setting_ignored(f"No {listing(idle)} fault was drawn, since {why}."))
        return space

    def _shrink(self, finding: Finding, space: Space) -> None:
        self.smallest = finding
        tried = {finding.schedule}
        while len(tried) < _MOST_SHRINKING_RUNS:
            schedule = self.smallest.schedule
            simpler = shrinking.with_fewer_outages(schedule)
            if not finding.outcome.timed_out:
                simpler = chain(simpler, shrinking.with_a_milder_outage(schedule))
            untried = [each for each in dict.fromkeys(simpler) if each not in tried and space.allows(each)]
            for candidate, outcome in self._runner(self.ticks, untried):
                tried.add(candidate)
                if outcome.way == finding.outcome.way:
                    self.smallest = Finding(candidate, outcome)
                    break
            else:
                return


def lasting(network: Network, ticks: int | None) -> Network:
    """The network with the length that a `Runner` is given, if it has none of its own."""
    if network.run.ticks or ticks is None:
        return network
    return replace(network, run=replace(network.run, ticks=ticks))
