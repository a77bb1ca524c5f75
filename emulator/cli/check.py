"""`bittide check`: validate a configuration, and say what to expect of it."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.cli.collecting import collect_rarely
from emulator.cli.options import ConfigArgument, FailOnWarningOption, JsonOption, SetOption
from emulator.cli.time_left import showing_time_left

_ROWS = 64


def register(app: typer.Typer) -> None:
    app.command(short_help="Validate a configuration, and say what to expect of it.")(check)


def check(
    config: ConfigArgument,
    overrides: SetOption = None,
    every_row: Annotated[bool, typer.Option("--all", help=f"List every node and link, not {_ROWS}.")] = False,
    as_json: JsonOption = False,
    fail_on_warning: FailOnWarningOption = False,
) -> None:
    """Validate a configuration, say what to expect, and warn if buffers will slip or clocks oscillate."""
    collect_rarely()
    from emulator import studies

    if as_json:
        streams.reserve_output_for_json()
    with showing_time_left(), redirect_stdout(sys.stderr):  # what the user's own code prints
        found = studies.check(config, overrides=overrides or ())
    if as_json:
        streams.print_json(json.dumps(found.summary, indent=2))
    else:
        _print_facts(found.summary, sys.maxsize if every_row else _ROWS)
    if fail_on_warning and found.warnings:
        raise typer.Exit(exit_status.FAILED)


def _print_facts(facts: Mapping[str, Any], most_rows: int) -> None:
    from emulator.report import check_text

    print(*check_text.overview(facts, most_rows), *check_text.remarks(facts), sep="\n")
    for line in check_text.warning_lines(facts):
        typer.secho(line, fg="yellow")
    conclusion = check_text.conclusion(facts)
    if not check_text.risks(facts):
        typer.secho(conclusion, fg="green", bold=True)
    elif conclusion:
        print(conclusion)
