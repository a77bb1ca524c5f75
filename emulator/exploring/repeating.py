"""Exploring with a test's own function, which is called once for each schedule.

The runs are made one after another in the test's process, since its assertions and fixtures live there.
"""

from __future__ import annotations

import shutil
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from emulator import api
from emulator.engines.replayed_faults import past_its_boot
from emulator.exploring import smallest, trial
from emulator.exploring.schedules import Schedule, with_outages
from emulator.exploring.search import Finding, Search, lasting
from emulator.exploring.trial import Outcome
from emulator.model.network import Network
from emulator.model.warnings import RunWarning, setting_ignored
from emulator.report.result import Result
from emulator.store import rundir
from emulator.tracebacks import users_frames

_ANOTHER_NETWORK = setting_ignored(
    "explore draws faults for the network of a test's first call of emulate(). A later call had other nodes,"
    " links or faults, and was run without them."
)


class Repeater:
    """Calls a test again and again, and gives the test's calls of `emulate` the outages of each repetition.

    `failures` are the exceptions that fail a test, and `skips` those by which it declines a schedule.
    """

    def __init__(
        self,
        test: Callable[[], object],
        scratch: Path,
        failures: tuple[type[BaseException], ...],
        skips: tuple[type[BaseException], ...],
    ) -> None:
        self.search = Search(self._runs)
        self.warnings: list[RunWarning] = []
        self._test = test
        self._scratch = scratch
        self._failures = failures
        self._skips = skips
        self._network: Network | None = None  # of the first call
        self._given: Network | None = None  # of the latest call ...
        self._prepared: Network  # ... and the same as its nodes run it
        self._is_last = False  # the finding is being repeated, for pytest to show

        # Of the present repetition.
        self._ticks: int | None = None
        self._schedule: Schedule = ()
        self._outcomes: list[Outcome] = []  # of its calls that had the outages
        self._calls = 0
        self._notes: list[str] = []

    @property
    def is_first(self) -> bool:
        """Whether this is the repetition with no outages, which is an ordinary run of the test."""
        return not self._schedule

    def explore(self, runs: int) -> None:
        """Raises what the test raises under the smallest schedule that fails it, if there is one."""
        __tracebackhide__ = True
        plain = self.search.begin()
        if self._network is None:
            self.warnings.append(
                setting_ignored("explore does nothing, since the test did not call emulate().")
            )
            return
        self.search.go_on(self._network, plain, runs)
        self.warnings += self.search.warnings
        if self.search.smallest:
            self._repeat(self.search.smallest)

    def run(self, network: Network, **waveform_options: Any) -> Result:
        """One call of `emulate`. It stays in memory, unless it is to be looked at."""
        is_explored = self._is_explored(network)
        self._calls += 1
        if any(waveform_options.values()) or self._is_last:
            return self._run_and_write(network, is_explored, **waveform_options)
        if self._given != network:  # compiling tasks may take far longer than a run
            self._given = network
            prepared, _ = api.following_calendar(network)
            self._prepared = past_its_boot(prepared)
        schedule = self._schedule if is_explored else ()
        result = trial.run(lasting(self._prepared, self._ticks), schedule, self._scratch / str(self._calls))
        if is_explored:
            self._outcomes.append(trial.outcome_of(result.ended, schedule))
        return result

    def _run_and_write(self, network: Network, is_explored: bool, **options: Any) -> Result:
        directory = self._scratch / str(self._calls)
        if is_explored:
            network = with_outages(lasting(network, self._ticks), self._schedule)
        if is_explored and self._is_last:
            network, notes = smallest.for_a_cluster(network)
            path = smallest.write(rundir.make_folder(network.name, directory), network, self._schedule)
            self._notes += [*notes, smallest.how_to_repeat(network, path)]
        result = api.twin(network, out=directory / smallest.RUN_FOLDER, report=self._is_last, **options)
        if is_explored:
            ticks = max(node["ticks"] for node in result.summary["nodes"].values())
            self._outcomes.append(Outcome(ticks=ticks))
        if is_explored and self._is_last:
            self._notes.append(f"Report: {result.directory / 'report.html'}")
        return result

    def _is_explored(self, network: Network) -> bool:
        self._network = self._network or network
        if _shape(network) == _shape(self._network):
            return True
        if _ANOTHER_NETWORK not in self.warnings:
            self.warnings.append(_ANOTHER_NETWORK)
        return False

    def _runs(self, ticks: int | None, schedules: Iterable[Schedule]) -> Iterator[tuple[Schedule, Outcome]]:
        __tracebackhide__ = True
        for schedule in schedules:
            self._prepare(ticks, schedule)
            way = None
            try:
                self._test()
            except self._skips:
                if not schedule:
                    raise
            except self._failures as error:
                if not schedule:
                    raise
                way = self._way_of(error)
            finally:
                if schedule:
                    shutil.rmtree(self._scratch, ignore_errors=True)
            outcome = self._outcomes[0] if self._outcomes else Outcome()
            yield schedule, replace(outcome, way=way, warnings=())  # `emulate` has told of them

    def _prepare(self, ticks: int | None, schedule: Schedule) -> None:
        self._ticks = ticks
        self._schedule = schedule
        self._outcomes = []

    def _way_of(self, error: BaseException) -> tuple[object, ...]:
        """That of a run which failed, or else the exception and the lines of the test that led to it."""
        if ways := [outcome.way for outcome in self._outcomes if outcome.way]:
            return ways[-1]
        frames = traceback.walk_tb(users_frames(error))
        return type(error), *((frame.f_code.co_filename, line) for frame, line in frames)

    def _repeat(self, finding: Finding) -> None:
        __tracebackhide__ = True
        self._prepare(self.search.ticks, finding.schedule)
        self._is_last = True
        lines = [f"Explored run {self.search.runs:,} failed. It takes only this to fail in that way:"]
        lines += [f"  {outage}" for outage in finding.schedule]
        try:
            self._test()
        except self._failures as error:
            error.add_note("\n".join([*lines, *self._notes]))
            raise
        raise AssertionError("\n".join([*lines, smallest.NOT_REPEATED, *self._notes]))


def _shape(network: Network) -> object:
    return list(network.index), [link.name for link in network.links], network.faults
