"""How a command that made a run directory ends: the verdict, where to look, and the exit status."""

from __future__ import annotations

import json
import sys
from typing import TYPE_CHECKING, NoReturn

import typer

if TYPE_CHECKING:
    from emulator.observe.result import Result


def finish(result: Result, as_json: bool) -> NoReturn:
    """Print the verdict, or the summary as JSON, and exit with 0, 1, or 128 + the signal that stopped it."""
    from emulator.observe.wording import findings, headline

    error = result.summary["error"] or {}
    if error.get("traceback"):
        print(error["traceback"].rstrip(), file=sys.stderr)
    if as_json:
        print(json.dumps(result.summary, indent=2))
        if error:
            print(headline(result.summary), file=sys.stderr)
    else:
        typer.secho(headline(result.summary), fg="green" if result.ok else "red", bold=True)
        for line in findings(result.summary):
            print(f"  {line}")
        report = result.directory / "report.html"
        print(f"Report: {report}" if report.exists() else f"Results: {result.directory}")
    raise typer.Exit(result.exit_status)


def print_from_app(as_json: bool, node: str, tick: int | None, line: str) -> None:
    """Show a line that an application printed. Bind `as_json` to make an `on_print`."""
    place = node if tick is None else f"{node} @ {tick}"
    print(f"[{place}] {line}", file=sys.stderr if as_json else sys.stdout, flush=True)
