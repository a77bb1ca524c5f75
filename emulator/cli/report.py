"""`bittide report`."""

from pathlib import Path
from typing import Annotated

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.cli.ending import finish
from emulator.cli.options import FailOnWarningOption, JsonOption


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.", show_default=False)],
    as_json: JsonOption = False,
    fail_on_warning: FailOnWarningOption = False,
) -> None:
    """Draw report.html, merging the nodes' own files if needed.

    After merging, or with --fail-on-warning, the exit status is that of the run. Otherwise it is 0.
    """
    from emulator import api

    if as_json:
        streams.reserve_output_for_json()
    result, merged = api.report_on(directory)
    judged = merged or fail_on_warning
    finish(result, as_json, fail_on_warning, status=None if judged else exit_status.OK)
