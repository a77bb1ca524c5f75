"""`bittide sweep`."""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.cli.ending import terminating_like_ctrl_c
from emulator.cli.options import (
    ConfigArgument,
    FailOnWarningOption,
    ForceOption,
    JsonOption,
    OutOption,
    SetOption,
)
from emulator.cli.redrawing import Redrawn, can_redraw, on_ctrl_z
from emulator.cli.verbose import is_verbose
from emulator.words import columns, count

if TYPE_CHECKING:
    from pathlib import Path

    from emulator.analysis.sweep.plan import Plan
    from emulator.analysis.sweep.runs import Measures
    from emulator.report.sweeps import Done

MOST_LINES = 40
MOST_WARNINGS = 5


def register(app: typer.Typer) -> None:
    app.command()(sweep)


def sweep(
    config: ConfigArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,…",
            help="Values to try, as in controller.kp=0.5,1,2, or a range: 1..8, 0.5..2:4, 0.1..10:5log. "
            "Repeat it to try every combination.",
        ),
    ] = None,
    seeds: Annotated[
        int, typer.Option(min=1, metavar="N", help="Seeds for each setting, from run.seed up.")
    ] = 1,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes. Default: one per core.")
    ] = None,
    overrides: SetOption = None,
    out: OutOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
    fail_on_warning: FailOnWarningOption = False,
) -> None:
    """Predict over ranges of settings and seeds.

    Writes a CSV file and a plot of settling time, ripple, the buffer depth needed and slips.
    """
    from emulator.analysis.sweep import plan as planning
    from emulator.analysis.sweep.runs import cores, run_all
    from emulator.report import sweeps

    if as_json:
        streams.reserve_output_for_json()
    done: dict[int, Measures] = {}
    with terminating_like_ctrl_c():
        with redirect_stdout(sys.stderr):  # what a user's controller prints as it loads
            plan = planning.plan(config, overrides or (), vary or (), seeds)
        directory = sweeps.create(plan, out, force, config)
        try:
            with _progress(len(plan.trials), as_json) as advance:

                def keep(position: int, measures: Measures) -> None:
                    done[position] = measures
                    advance(len(done))

                run_all(plan.trials, jobs or cores(), keep)
        finally:  # what had ended is kept, whatever stopped the rest
            if done:
                sweeps.write(directory, plan, done)
                show = _print_json if as_json else _print_table
                show(directory, plan, done)
            else:
                sweeps.withdraw(directory, made=out is None)
    if fail_on_warning and any(run.warnings for run in done.values()):
        raise typer.Exit(exit_status.FAILED)


@contextmanager
def _progress(total: int, quiet: bool) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal, and elsewhere a line at each quarter, on standard error."""
    if is_verbose() or not can_redraw(sys.stderr):

        def line(done: int) -> None:
            quarters = 4 * done // total
            quarters_before = 4 * (done - 1) // total
            if not quiet and quarters > quarters_before:
                print(f"{done:,} of {total:,} runs", file=sys.stderr)

        yield line
        return
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    parts = (BarColumn(), MofNCompleteColumn(), "runs", TimeRemainingColumn(), "left")
    bar = Progress(*parts)
    task = bar.add_task("", total=total)
    screen = Redrawn(sys.stderr, lambda width, height: bar.get_renderable())

    def advance(done: int) -> None:
        bar.update(task, completed=done)
        screen.draw()

    with on_ctrl_z(screen.suspend):
        try:
            screen.draw()
            yield advance
        finally:
            screen.erase()


def _print_json(directory: Path, plan: Plan, done: Done) -> None:
    runs = []
    for position, trial in enumerate(plan.trials):
        if position in done:
            setting = dict(zip(plan.keys, trial.setting, strict=True))
            runs.append({"setting": setting, "seed": trial.seed, **asdict(done[position])})
    streams.print_json(
        json.dumps({"directory": str(directory), "planned": len(plan.trials), "runs": runs}, indent=2)
    )


def _print_table(directory: Path, plan: Plan, done: Done) -> None:
    from statistics import median

    from emulator.model.records import Status
    from emulator.report import sweeps
    from emulator.report.wording import quantity, significant
    from emulator.store.result import Convergence

    groups = sweeps.groups(plan, done)
    rows = [
        [*plan.keys, "converged", "too short", "slipped", "median settling", "median ripple", "depth needed"]
    ]
    for group in groups[:MOST_LINES]:
        runs = len(group.runs)
        settling = quantity(median(group.settling_s), "s", 3) if group.settling_s else "-"
        capacity = f"{max(group.capacities):,}" if len(group.capacities) == runs else "-"
        converged = f"{len(group.settling_s)}/{runs}"
        slipped = f"{group.slips}/{runs}"
        too_short = f"{group.too_short}/{runs}"
        ripple = f"{significant(median(group.ripples_ppm), 3)} ppm" if group.ripples_ppm else "-"
        rows.append([*group.setting, converged, too_short, slipped, settling, ripple, capacity])
    print(*columns(rows, ">" * len(rows[0])), sep="\n")
    warnings = list(dict.fromkeys(warning.message for run in done.values() for warning in run.warnings))
    for message in warnings[:MOST_WARNINGS]:
        typer.secho(f"warning: {message}", fg="yellow")
    notes = list(plan.notes)
    if len(warnings) > MOST_WARNINGS:
        notes.append(f"{count(len(warnings) - MOST_WARNINGS, 'more warning')} in {sweeps.TABLE}.")
    if len(groups) > MOST_LINES:
        notes.append(f"{count(len(groups) - MOST_LINES, 'more setting')} in {sweeps.TABLE}.")
    ended = [done[position] for position in sorted(done) if done[position].status == Status.OK]
    for convergence, words in (
        (Convergence.TOO_SHORT, "gave no verdict"),
        (Convergence.NOT_CONVERGED, "did not converge"),
    ):
        if reasons := [run.convergence_reason for run in ended if run.convergence == convergence]:
            notes.append(f"{count(len(reasons), 'run')} {words}. In the first, {reasons[0]}.")
    failed = [run for run in done.values() if run.status != Status.OK and not run.slips]
    if failed:
        notes.append(f"{count(len(failed), 'run')} ended as {failed[0].status}, such as: {failed[0].message}")
    if len(done) < len(plan.trials):
        notes.append(f"Stopped after {len(done):,} of {count(len(plan.trials), 'run')}.")
    print(*notes, f"Table: {directory / sweeps.TABLE}", f"Plot: {directory / sweeps.PLOT}", sep="\n")
