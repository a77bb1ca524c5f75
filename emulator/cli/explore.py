"""`bittide explore`."""

from __future__ import annotations

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.cli.counting import counting_runs
from emulator.cli.ending import terminating_like_ctrl_c
from emulator.cli.options import ConfigArgument, FailOnWarningOption, ForceOption, JsonOption, SetOption

if TYPE_CHECKING:
    from emulator.exploring.exploration import Exploration


def register(app: typer.Typer) -> None:
    app.command(short_help="Look for faults under which the applications fail.")(explore)


def explore(
    config: ConfigArgument,
    runs: Annotated[int, typer.Option(min=1, metavar="N", help="How many schedules of faults to try.")] = 500,
    jobs: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes. Default: one per core.")
    ] = None,
    overrides: SetOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", readable=False, help="Where to write a finding. Default: a new folder under runs/."
        ),
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
    fail_on_warning: FailOnWarningOption = False,
) -> None:
    """Run the twin under many schedules of faults, drawn from run.seed.

    The first under which a run is not ok is made as small as it can be, and written as smallest.toml.
    """
    from emulator.exploring import exploration

    if as_json:
        streams.reserve_output_for_json()
    with terminating_like_ctrl_c():
        try:
            # What a user's file prints as it loads goes to standard error.
            with redirect_stdout(sys.stderr), counting_runs(as_json) as advance:
                found = exploration.explore(
                    config,
                    runs=runs,
                    jobs=jobs,
                    overrides=overrides or (),
                    out=out,
                    force=force,
                    on_progress=advance,
                )
        except exploration.ExplorationInterrupted as stopped:
            _show(stopped.result, as_json)
            raise
    _show(found, as_json)
    if not found.ok or (fail_on_warning and found.warnings):
        raise typer.Exit(exit_status.FAILED)


def _show(found: Exploration, as_json: bool) -> None:
    if traceback := (found.summary["error"] or {}).get("traceback"):
        print(traceback.rstrip(), file=sys.stderr)
    if as_json:
        streams.print_json(json.dumps(found.summary, indent=2))
        return
    typer.secho(found.headline, fg="green" if found.ok else "red", bold=True)
    for line in found.details:
        typer.secho(line, fg="yellow" if line.startswith("  warning: ") else None)
