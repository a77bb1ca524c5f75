"""`emulator.run`, `predict`, `twin` and `schedule`, and the order of a run's steps.

The layers below each do one step. Only this module puts them in order: load, run, verify, judge, store
and report.
"""

from __future__ import annotations

import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from emulator import progress
from emulator.config import effects, load
from emulator.config.loading import with_ignored
from emulator.engines.requirements import require_end
from emulator.guard.client import surroundings
from emulator.host import cores, require_unix
from emulator.model.network import Network
from emulator.model.records import NodeRecord, NodeStatus, RunFailure, Status
from emulator.programs import checking, loading
from emulator.programs.given import Applications, with_apps
from emulator.programs.journal import Journal
from emulator.programs.printing import is_traced_by_debugger
from emulator.report.result import Result, UncheckedResult, with_summary
from emulator.runtime import signals, targets
from emulator.runtime.meanwhile import written_meanwhile
from emulator.store import collect, nodefiles, rundir
from emulator.store.result import Command, Interrupted, Terminated, as_it_ran, dump_summary
from emulator.words import printed_by

if TYPE_CHECKING:
    from emulator.scheduler import Calendar

__all__ = ["Result", "predict", "run", "schedule", "twin"]

Config: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Network
Overrides: TypeAlias = Mapping[str, object] | Sequence[str]
Waveform: TypeAlias = bool | str | Iterable[str] | None
OnPrint: TypeAlias = Callable[[str, int, str], None]

_WRITING_SO_FAR = "Writing the results so far. Another Ctrl-C discards them"
_LINKS_WORTH_A_FORK = 5000
_BRIEF_LINK_SAMPLES = 5_000_000  # of all links together


def run(
    config: Config,
    *,
    app: Applications = None,
    params: Mapping[str, Any] | None = None,
    out: rundir.Folder | None = None,
    overrides: Overrides = (),
    force: bool = False,
    report: bool = True,
    verify: bool = False,
    waveform: Waveform = None,
    waveform_ticks: range | str | None = None,
    waveform_skip_idle: bool = False,
    on_status: Callable[[NodeStatus], None] | None = None,
    on_print: OnPrint | None = None,
) -> Result:
    """Run a process for each node, and write a run directory.

    `app` is an application for every node, or a dictionary of them by node, in place of the configuration's.
    A run that fails is returned like any other: look at `Result.ok`. Bad input raises `InputError`. After
    Ctrl-C the directory is written, and then `KeyboardInterrupt` is raised.
    """
    require_unix("emulator.run")
    from emulator.runtime import twin_process
    from emulator.runtime.launcher import check_can_launch, launch
    from emulator.store.waveform import choose
    from emulator.verify import capture

    loading.refuse_while_loading("run")
    given, classes = with_apps(load(config, overrides), app, params, Path())
    given = with_ignored(given, effects.for_run(overrides))
    network, calendar = following_calendar(given)
    with loading.providing(classes):
        pickled = loading.pickled(loading.code_of(network))
        chosen = choose(network, waveform, waveform_ticks, waveform_skip_idle)
        checking.try_loading(network)
        check_can_launch(network)
        shelter = partial(twin_process.call, network) if _twin_needs_a_child(network) else None
        with rundir.claim(given, out, force, calendar) as directory:
            gather = partial(collect.from_files, directory, network)
            with _kept_if_interrupted(directory, gather, Command.RUN, report):
                targets.write(network, directory)
                with capture.frames(directory, network, chosen, verify=verify) as frames:
                    ending = launch(
                        network,
                        directory,
                        taps=frames.taps,
                        pickled=pickled,
                        on_status=on_status,
                        on_print=on_print or _print_to_stdout(),
                    )
                    ran = gather(ending.failure)
                    for warning in ending.warnings:
                        ran.records[str(warning.node)].warnings.append(warning)
                    checked = frames.finish(ran, shelter)
                result = conclude(
                    directory,
                    checked.run,
                    command=Command.RUN,
                    report=report,
                    verified=checked.verified,
                    notes=checked.notes,
                )
    if ending.signal and result.status != Status.MISMATCH:
        if ending.signal == signal.SIGINT:
            raise Interrupted(result)
        raise Terminated(result, ending.signal)
    stopped_while_verifying = result.status == Status.INTERRUPTED and checked.run.failure != ran.failure
    if stopped_while_verifying:
        raise Interrupted(result)
    return result


def predict(
    config: Config,
    *,
    out: rundir.Folder | None = None,
    overrides: Overrides = (),
    force: bool = False,
    report: bool = True,
) -> Result:
    """Compute the clocks and buffers alone, in this process: the samples and slips of an exact run.

    After Ctrl-C the samples so far are written, and then `KeyboardInterrupt` is raised.
    """
    from emulator.engines.outcome import Outcome, Unfinished
    from emulator.engines.predict import simulate
    from emulator.store.samples import in_memory

    network = with_ignored(load(config, overrides), effects.for_predict(overrides))
    require_end(network, "predict")
    outcome: Outcome | None = None
    is_whole = False

    def gather(failure: RunFailure | None) -> collect.Run:
        if outcome and is_whole:  # then Ctrl-C came too late to change the verdict
            failure = outcome.failure
        found = outcome or Outcome(list(map(NodeRecord, network.index)), {}, None)
        samples = in_memory(found.samples)
        return collect.from_records(
            network, found.records, samples, failure, counters=in_memory(found.counters)
        )

    # A configuration may be refused as config.toml is made, and a long prediction must not come before that.
    describes_meanwhile = _is_brief(network) and _is_worth_a_fork(network)
    with (
        rundir.claim(network, out, force, empty=describes_meanwhile) as directory,
        _kept_if_interrupted(directory, gather, Command.PREDICT, report),
    ):
        with _describing(directory, network) if describes_meanwhile else nullcontext():
            began_s = time.perf_counter()
            try:
                outcome = simulate(network)
                is_whole = True
            except Unfinished as stopped:
                outcome = stopped.outcome
                raise
            wall_s = time.perf_counter() - began_s
        return conclude(
            directory, gather(outcome.failure), command=Command.PREDICT, report=report, wall_s=wall_s
        )


def twin(
    config: Config,
    *,
    app: Applications = None,
    params: Mapping[str, Any] | None = None,
    out: rundir.Folder | None = None,
    overrides: Overrides = (),
    force: bool = False,
    report: bool = True,
    waveform: Waveform = None,
    waveform_ticks: range | str | None = None,
    waveform_skip_idle: bool = False,
    on_print: OnPrint | None = None,
) -> Result:
    """Run the applications alone, in this process, on the equivalent synchronous system.

    The arguments are those of `run`.
    """
    from emulator.engines.twin import with_predicted_faults
    from emulator.store.waveform import choose
    from emulator.verify import capture

    given, classes = with_apps(load(config, overrides), app, params, Path())
    loading.refuse_while_loading("twin", given)
    given = with_ignored(given, effects.for_twin(given, overrides))
    network, calendar = following_calendar(given)
    with loading.providing(classes):
        chosen = choose(network, waveform, waveform_ticks, waveform_skip_idle)
        checking.try_loading(network)
        with (
            rundir.claim(given, out, force, calendar) as directory,
            _kept_if_interrupted(directory, _gather_nothing(network), Command.TWIN, report),
        ):
            home = directory.absolute()
            with capture.frames(directory, network, chosen, verify=False) as frames:
                simulate = partial(
                    with_predicted_faults,
                    network,
                    taps=frames.taps,
                    on_print=on_print or _print_to_stdout(),
                    folder_of=partial(nodefiles.folder_of, home, network),
                    journal_of=lambda name: Journal(network, name, nodefiles.journal_of(home, network, name)),
                    on_error=surroundings.on_error,
                )
                began_s = time.perf_counter()
                records = _in_safest_process(network, simulate)
                wall_s = time.perf_counter() - began_s
                journals = partial(nodefiles.read_journal, home, network)
                finished = frames.finish(collect.from_records(network, records, journals=journals))
            result = conclude(
                directory,
                finished.run,
                command=Command.TWIN,
                report=report,
                wall_s=wall_s,
                notes=finished.notes,
            )
            nodefiles.remove_journals(directory, network)  # a twin's files are never merged again
    if result.status == Status.INTERRUPTED:
        raise Interrupted(result)
    return result


def schedule(config: Config, *, overrides: Overrides = (), solver: bool = True) -> Calendar:
    """Compile the tasks and channels of a configuration to a checked calendar."""
    from emulator.scheduler import compile

    return compile(load(config, overrides), solver=solver)


def conclude(
    directory: Path,
    ended: collect.Run,
    *,
    command: Command,
    report: bool = True,
    wall_s: float | None = None,
    verified: list[str] | None = None,
    notes: Sequence[str] = (),
) -> Result:
    """The last steps of every kind of run: judge it, store its tables and summary, and draw its report."""
    from emulator.analysis.summary import summarise

    was_stopped = ended.failure and ended.failure.status == Status.INTERRUPTED
    progress.tell(_WRITING_SO_FAR if was_stopped else "Writing the results")
    summary_of = partial(summarise, command=command, wall_s=wall_s, verified=verified, notes=notes)
    if command == Command.PREDICT and _is_worth_a_fork(ended.network):
        return _conclude_on_two_cores(directory, ended, summary_of, report)
    summary = summary_of(ended)
    rundir.write_tables(directory, ended)
    check = ended.network.run.check
    if check and not ended.failure and command != Command.PREDICT:
        if failure := checking.failure_of(ended.network, UncheckedResult(directory, summary)):
            # The run itself was whole, so what it left undone may be just why the check fails.
            summary = summary_of(replace(ended, failure=failure)) | {"warnings": summary["warnings"]}
        else:
            summary["checked"] = check.portable().use
    dumped = dump_summary(summary)
    rundir.write_summary(directory, dumped)
    result = with_summary(directory, dumped.as_read)
    if report:
        rundir.write_report(directory, _report_of(result, ended))
    return result


def _conclude_on_two_cores(
    directory: Path, ended: collect.Run, summary_of: Callable[[collect.Run], dict[str, Any]], report: bool
) -> Result:
    """A large prediction's tables take about as long to write as its summary and its report take to make."""
    draws_meanwhile = report and not signals.first_stop()  # a second Ctrl-C must not wait for the tables
    with ExitStack() as large_tables:
        large_tables.enter_context(written_meanwhile(partial(rundir.write_large_tables, directory, ended)))
        rundir.write_other_tables(directory, ended)
        dumped = dump_summary(summary_of(ended))
        result = with_summary(directory, dumped.as_read)
        try:
            html = _report_of(result, ended) if draws_meanwhile else None
        finally:  # the results are whole without a report, so they are kept whatever becomes of that
            large_tables.close()
            rundir.write_summary(directory, dumped)
    if report:
        rundir.write_report(directory, html or _report_of(result, ended))
    return result


def _report_of(result: Result, ended: collect.Run) -> str:
    from emulator.report import page, traces

    return page.draw(result, ended.network, traces.from_samples(result, ended.network, ended.samples))


def merge(
    directory: Path,
    network: Network | None = None,
    *,
    failure: RunFailure | None = None,
    command: Command = Command.NODE,
    report: bool = True,
) -> Result:
    """Conclude a run from the files that its nodes wrote, as after containers or nodes started by hand.

    `network` is by default that of config.toml, and `failure` is what the nodes could not know themselves.
    """
    ended = rundir.read_run(directory, network or rundir.load_config(directory), failure)
    return conclude(directory, ended, command=command, report=report)


def report_on(directory: Path) -> tuple[Result, bool]:
    """Draw the report of an earlier run. Also says whether its nodes' files had to be merged first."""
    from emulator.report import page, traces

    with rundir.reopen(directory) as (network, stored):
        if stored is None:
            return merge(directory, network), True
        result = Result(directory)
        network = as_it_ran(network, result)
        rundir.write_report(directory, page.draw(result, network, traces.from_tables(result, network)))
        return result, False


def prepare(network: Network, *, solver: bool = True) -> Network:
    """The network as its nodes run it: following the calendar if it has tasks, with code that loads."""
    prepared, _ = prepare_with_calendar(network, solver=solver)
    return prepared


def prepare_with_calendar(network: Network, *, solver: bool = True) -> tuple[Network, Calendar | None]:
    """As `prepare`, together with the calendar if the network has tasks."""
    network, calendar = following_calendar(network, solver=solver)
    loading.try_loading(network)
    return network, calendar


def following_calendar(network: Network, *, solver: bool = True) -> tuple[Network, Calendar | None]:
    """A network with tasks gets a calendar, and applications that follow it."""
    if not network.tasks:
        return network, None
    from emulator.scheduler import with_calendar

    return with_calendar(network, solver=solver)


def _twin_needs_a_child(network: Network) -> bool:
    """A command runs users' code in a child, so that it can report even a crash in native code."""
    may_fork = surroundings.is_command and hasattr(os, "fork") and not is_traced_by_debugger()
    return may_fork and loading.runs_users_code(network)


def _in_safest_process(network: Network, simulate: Callable[[], list[NodeRecord]]) -> list[NodeRecord]:
    if not _twin_needs_a_child(network):
        return simulate()
    from emulator.runtime import twin_process

    return twin_process.run(network, simulate)


def _is_worth_a_fork(network: Network) -> bool:
    """Whether a prediction's files should be written on a second core. Only a command forks its process."""
    may_fork = surroundings.is_command and hasattr(os, "fork")
    return may_fork and len(network.links) >= _LINKS_WORTH_A_FORK and cores() > 1


def _is_brief(network: Network) -> bool:
    """Whether its prediction is over within moments. A boot lasts for as long as it needs."""
    samples = (network.run.ticks or 0) // network.controller.poll_period
    return network.boot is None and samples * len(network.links) <= _BRIEF_LINK_SAMPLES


@contextmanager
def _describing(directory: Path, network: Network) -> Iterator[None]:
    """config.toml is written by the block's end, even if Ctrl-C ends it."""
    write = partial(rundir.describe, directory.absolute(), network)
    try:
        with written_meanwhile(write):
            yield
    except KeyboardInterrupt:
        write()
        raise


@contextmanager
def _kept_if_interrupted(
    directory: Path, gather: Callable[[RunFailure], collect.Run], command: Command, report: bool
) -> Iterator[None]:
    """Ctrl-C within the block still leaves a finished directory. A second one does not wait for that."""
    try:
        yield
    except KeyboardInterrupt:
        if (directory / "summary.json").exists():
            raise Interrupted(Result(directory)) from None
        progress.tell(_WRITING_SO_FAR)
        ended = gather(RunFailure(Status.INTERRUPTED, "Stopped before the results were complete."))
        raise Interrupted(conclude(directory, ended, command=command, report=report)) from None


def _gather_nothing(network: Network) -> Callable[[RunFailure], collect.Run]:
    """Gathers an empty run, which is all that Ctrl-C leaves of `twin` outside its ticks."""
    return lambda failure: collect.from_records(network, map(NodeRecord, network.index), failure=failure)


def _print_to_stdout() -> OnPrint:
    """What an application prints goes where the caller's own prints go."""
    stream = sys.stdout  # taken now: while a twin's application runs, sys.stdout is its stand-in

    def write(node: str, tick: int, line: str) -> None:
        stream.write(printed_by(node, tick, line) + "\n")

    return write
