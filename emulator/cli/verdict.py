"""How a command that makes a run directory ends: the verdict, where to look, and the exit status."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from typing import TYPE_CHECKING, NoReturn

import typer

from emulator.words import printed_by

if TYPE_CHECKING:
    from emulator.store.result import Result


def conclude(work: Callable[[], Result], as_json: bool) -> NoReturn:
    """Call one of the API's functions, and `finish` with its result even if a signal stops it."""
    from emulator.store.result import Interrupted, Terminated

    # Under --json, what a user's controller prints goes to standard error.
    with terminating_like_ctrl_c() as received, redirect_stdout(sys.stderr) if as_json else nullcontext():
        try:
            result, status = work(), None
        except (Interrupted, Terminated) as stopped:
            result, status = stopped.result, 128 + received[0] if received else stopped.status
    finish(result, as_json, status)


@contextmanager
def terminating_like_ctrl_c() -> Iterator[list[int]]:
    """Within the block SIGTERM raises `KeyboardInterrupt`, and is noted. If that gets out, exit with 143."""
    received: list[int] = []

    def stop(number: int, frame: object) -> NoReturn:
        received.append(number)
        raise KeyboardInterrupt

    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield received
    except KeyboardInterrupt:
        raise typer.Exit(128 + (received[0] if received else signal.SIGINT)) from None
    finally:
        signal.signal(signal.SIGTERM, before)


def finish(result: Result, as_json: bool, status: int | None = None) -> NoReturn:
    """Print the verdict, or the summary as JSON, and exit: with `status`, or else 0 or 1 as the run went."""
    from emulator.report.wording import findings, headline, result_lines

    summary = result.summary
    error = summary.get("error") or {}
    if error.get("traceback"):
        print(error["traceback"].rstrip(), file=sys.stderr)
    if as_json:
        sys.stdout.write((result.directory / "summary.json").read_text(encoding="utf-8-sig"))
        if error:
            print(headline(summary), file=sys.stderr)
    else:
        colour = "red" if not result.ok else "yellow" if summary.get("converged") is False else "green"
        for line in result_lines(summary):
            print(line)
        typer.secho(headline(summary), fg=colour, bold=True)
        for line in findings(summary):
            print(f"  {line}")
        for waveform in result.directory / "waveform.vcd", result.directory / "waveform.csv":
            if waveform.exists():
                print(f"Waveform: {waveform}")
        report = result.directory / "report.html"
        print(f"Report: {report}" if report.exists() else f"Results: {result.directory}")
    raise typer.Exit(int(not result.ok) if status is None else status)


def printer(as_json: bool) -> Callable[[str, int, str], None]:
    """An `on_print` that shows an application's lines with their node and tick, clear of any JSON."""
    stream = sys.stderr if as_json else sys.stdout
    return lambda node, tick, line: print(printed_by(node, tick, line), file=stream, flush=True)
