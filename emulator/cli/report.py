"""`bittide report`."""

from pathlib import Path
from typing import Annotated

import typer

from emulator import exit_status
from emulator.cli.ending import finish
from emulator.cli.options import JsonOption


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A run directory.", show_default=False)],
    as_json: JsonOption = False,
) -> None:
    """Draw report.html, merging the nodes' own files if needed.

    After merging, the exit status is that of the run. After only drawing, it is 0.
    """
    from emulator import api

    result, merged = api.report_on(directory)
    finish(result, as_json, status=None if merged else exit_status.OK)
