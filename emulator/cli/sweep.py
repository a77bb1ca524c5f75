"""`bittide sweep`."""

from __future__ import annotations

import json
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Annotated

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.cli.counting import counting_runs
from emulator.cli.ending import terminating_like_ctrl_c
from emulator.cli.options import (
    ConfigArgument,
    FailOnWarningOption,
    ForceOption,
    JsonOption,
    OutOption,
    SetOption,
)

if TYPE_CHECKING:
    from emulator.report.sweep import Sweep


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
    from emulator import studies

    if as_json:
        streams.reserve_output_for_json()
    show = _print_json if as_json else _print_table
    with terminating_like_ctrl_c():
        try:
            # What a user's controller prints as it loads goes to standard error.
            with redirect_stdout(sys.stderr), counting_runs(as_json) as advance:
                swept = studies.sweep(
                    config,
                    vary=vary or (),
                    seeds=seeds,
                    jobs=jobs,
                    overrides=overrides or (),
                    out=out,
                    force=force,
                    on_progress=advance,
                )
        except (studies.SweepInterrupted, studies.SweepFailed) as stopped:
            show(stopped.result)
            raise
        show(swept)
    if fail_on_warning and swept.warnings:
        raise typer.Exit(exit_status.FAILED)


def _print_json(swept: Sweep) -> None:
    found = {"directory": str(swept.directory), "planned": swept.planned, "runs": swept.runs}
    streams.print_json(json.dumps(found, indent=2))


def _print_table(swept: Sweep) -> None:
    for line in str(swept).splitlines():
        typer.secho(line, fg="yellow" if line.startswith("warning: ") else None)
