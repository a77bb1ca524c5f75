"""`emulator.explore`, and what it returns."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from emulator import api
from emulator.analysis.workers import Pool, Setup
from emulator.config import effects, load
from emulator.config.loading import with_ignored
from emulator.engines.replayed_faults import past_its_boot
from emulator.exploring import smallest
from emulator.exploring.processes import Runs, Worker
from emulator.exploring.schedules import with_outages
from emulator.exploring.search import Search, lasting
from emulator.host import cores
from emulator.model.network import Network
from emulator.model.records import Status
from emulator.programs import checking, loading
from emulator.programs.given import Applications, with_apps
from emulator.report.result import Result
from emulator.store import rundir
from emulator.studies import at_least_one
from emulator.words import count, listing

_IF_A_WORKER_DIES = "If memory ran out, lower --jobs."


class Exploration:
    """What `emulator.explore` found. It prints as `bittide explore` does."""

    def __init__(self, search: Search) -> None:
        finding = search.smallest
        failure = finding.outcome.failure if finding else None
        self.ok = finding is None
        """Whether every run passed."""
        self.status = str(failure.status) if failure else "ok"
        """How the run with the smallest schedule ended."""
        self.message = failure.message if failure else None
        self.runs = search.runs
        """How many runs with outages were made, up to the first that failed. Shrinking is not counted."""
        self.took_hold = {str(kind): number for kind, number in search.took_hold.items()}
        """How many outages of each kind took hold in those runs."""
        self.outages = [str(outage) for outage in finding.schedule] if finding else []
        """The smallest schedule that fails, in words."""
        self.smallest: Path | None = None
        """The configuration that repeats the failure."""
        self.result: Result | None = None
        """A run of the twin from that configuration."""
        self.warnings = [asdict(warning) for warning in search.warnings]
        self.notes: list[str] = []
        self._how_to_repeat: str | None = None
        self._traceback = failure.traceback if failure else None
        self._outages_at_first = len(search.first.schedule) if search.first else 0

    def __repr__(self) -> str:
        return f"<Exploration {self.status} after {count(self.runs, 'run')}>"

    def __str__(self) -> str:
        return "\n".join([self.headline, *self.details])

    @property
    def headline(self) -> str:
        """The verdict in a sentence, which begins with the status."""
        return f"{self.status}: {self.message or count(self.runs, 'run') + ' passed.'}"

    @property
    def details(self) -> list[str]:
        """The lines that follow the headline."""
        lines = [f"  warning: {warning['message']}" for warning in self.warnings]
        if self.message is None:
            counts = [f"{number:,} {kind}" for kind, number in self.took_hold.items()]
            lines.append(f"  Faults that took hold: {listing(counts) or 'none'}.")
        elif self.outages:
            drawn = count(self._outages_at_first, "outage")
            lines.append(f"  Run {self.runs:,} failed, with {drawn}. It takes only this to fail in that way:")
            lines += [f"    {outage}" for outage in self.outages]
        else:
            lines.append("  It fails before any fault is drawn.")
        lines += [f"  {note}" for note in self.notes]
        if self._how_to_repeat:
            lines.append(self._how_to_repeat)
        if self.result:
            lines.append(f"Report: {self.result.directory / 'report.html'}")
        return lines

    @property
    def summary(self) -> dict[str, Any]:
        """What `bittide explore --json` prints."""
        return {
            "status": self.status,
            "error": {"message": self.message, "traceback": self._traceback} if self.message else None,
            "runs": self.runs,
            "took_hold": self.took_hold,
            "outages": self.outages,
            "smallest": str(self.smallest) if self.smallest else None,
            "directory": str(self.result.directory) if self.result else None,
            "warnings": self.warnings,
            "notes": self.notes,
        }

    def _take_run(self, directory: Path) -> None:
        """The run that was written has the last word, as it may know more of a crash in native code."""
        if not (directory / "summary.json").exists():
            return
        self.result = Result(directory)
        if error := self.result.summary["error"]:
            self.status = self.result.status
            self.message = error["message"]
            self._traceback = error["traceback"]
        else:
            self.notes.append(smallest.NOT_REPEATED)


class ExplorationInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped an exploration. `result` tells how far it got, and any finding has been written."""

    def __init__(self, result: Exploration) -> None:
        super().__init__(f"after {count(result.runs, 'run')}")
        self.result = result


def explore(
    config: api.Config,
    *,
    runs: int = 500,
    app: Applications = None,
    params: Mapping[str, Any] | None = None,
    out: rundir.Folder | None = None,
    overrides: api.Overrides = (),
    force: bool = False,
    jobs: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Exploration:
    """Run the twin under `runs` schedules of faults, and shrink the first under which it is not `ok`.

    Only a finding is written, as smallest.toml in `out`. `app` and `params` are those of `emulator.twin`.
    `jobs` is the number of processes, by default one for each core, and has no effect on the finding.
    `on_progress` is given how many runs have ended and how many there are.
    """
    runs = at_least_one("runs", runs)
    jobs = cores() if jobs is None else at_least_one("jobs", jobs)
    loading.refuse_while_loading("explore")
    given, classes = with_apps(load(config, overrides), app, params, Path())
    given = with_ignored(effects.without_seed_warning(given), effects.for_explore(given, overrides))
    network, _ = api.following_calendar(given)
    folder = None if out is None else Path(out)
    smallest.check_room(folder or Path("runs", "new"), given, config, force)

    with ExitStack() as stack:
        stack.enter_context(loading.providing(classes))
        checking.try_loading(network)
        network = past_its_boot(network)
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="bittide-", ignore_cleanup_errors=True)
        )
        pickled = loading.pickled(loading.code_of(network))
        setup = Setup(
            Worker(network, Path(scratch)), pickled, "exploration", _IF_A_WORKER_DIES, has_children=True
        )
        runner = Runs(Pool(stack, min(jobs, runs), setup))
        search = Search(runner)
        try:
            if on_progress:
                on_progress(0, runs)
            plain = search.begin()
            if not search.first:
                search.go_on(network, plain, runs, on_progress)
        except KeyboardInterrupt:
            raise ExplorationInterrupted(_conclude(search, given, folder, force, runner=None)) from None
        return _conclude(search, given, folder, force, runner)


def _conclude(
    search: Search, given: Network, out: Path | None, force: bool, runner: Runs | None
) -> Exploration:
    """Write any finding. With no `runner`, as after Ctrl-C, nothing more is run."""
    found = Exploration(search)
    if search.smallest is None:
        if runner is None:
            found.ok = False
            found.status = str(Status.INTERRUPTED)
        elif given.run.check is None:
            found.notes.append(
                "There is no run.check, so only an exception, a hang or a crash could fail a run."
            )
        if out and (out / smallest.FILE).exists():
            found.notes.append(f"{out / smallest.FILE} is from an earlier exploration, and has been kept.")
        return found

    schedule = search.smallest.schedule
    network = with_outages(lasting(replace(given, setting_warnings=()), search.ticks), schedule)
    directory = rundir.make_folder(given.name, out)
    found.smallest = smallest.write(directory, network, schedule)
    found._how_to_repeat = smallest.how_to_repeat(network, found.smallest)
    if runner is None:
        found.notes.append("Shrinking was cut short, so less may do.")
        return found
    try:
        repeatable = runner.call(partial(smallest.for_a_cluster, network))
        if isinstance(repeatable, smallest.Repeatable):
            network = repeatable.network
            found.notes += repeatable.notes
            smallest.write(directory, network, schedule)
        run_folder = directory / smallest.RUN_FOLDER
        if runner.call(partial(smallest.run_twin, network, run_folder.absolute(), force)) is None:
            found._take_run(run_folder)
    except KeyboardInterrupt:
        raise ExplorationInterrupted(found) from None
    return found
