"""How a command that makes a run directory ends: the verdict, where to look, and the exit status."""

from __future__ import annotations

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.runtime import signals
from emulator.words import printed_by

if TYPE_CHECKING:
    from emulator.model.network import Network
    from emulator.store.result import StoredRun

_COLOURS = {"good": "green", "fair": "yellow", "bad": "red"}


def run_and_finish(work: Callable[[], StoredRun], as_json: bool, fail_on_warning: bool) -> NoReturn:
    """Call one of the API's functions, and `finish` with its result even if a signal stops it."""
    from emulator.store.result import Interrupted, Terminated

    if as_json:
        streams.reserve_output_for_json()
    with terminating_like_ctrl_c():
        try:
            result = work()
            status = None
        except (Interrupted, Terminated) as stopped:
            result = stopped.result
            stopper = signals.first_stop()
            status = exit_status.after_signal(stopper) if stopper else stopped.status
    finish(result, as_json, fail_on_warning, status)


@contextmanager
def terminating_like_ctrl_c() -> Iterator[list[int]]:
    """Within the block, SIGTERM and SIGHUP raise `KeyboardInterrupt`, and join the list that is yielded.

    If the exception leaves the block, the command exits with the status for the signal that caused it.
    """
    received: list[int] = []

    def stop(number: int) -> None:
        # A terminal that closes may send SIGHUP twice. Unlike a second Ctrl-C, that is no call for haste.
        if signals.is_hangup(number) and signals.first_stop():
            return
        signals.on_stop(number)
        received.append(number)
        raise KeyboardInterrupt

    numbers = [number for number in signals.heeded_stop_signals() if number != signal.SIGINT]
    try:
        with signals.handling(numbers, stop):
            yield received
    except KeyboardInterrupt:
        stopper = received[0] if received else signal.SIGINT
        raise typer.Exit(exit_status.after_signal(stopper)) from None
    finally:
        if signals.first_stop() and sys.platform != "win32":
            signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the command is ending already


def finish(result: StoredRun, as_json: bool, fail_on_warning: bool, status: int | None = None) -> NoReturn:
    """Print the verdict, or the summary as JSON, and exit: with `status`, or else 0 or 1 as the run went."""
    from emulator.report.verdict_text import headline, warning_lines

    summary = result.summary
    error = summary.get("error") or {}
    if error.get("traceback"):
        print(error["traceback"].rstrip(), file=sys.stderr)
    if as_json:
        streams.print_json((result.directory / "summary.json").read_text(encoding="utf-8-sig"))
        if error:
            print(headline(summary), file=sys.stderr)
        for line in warning_lines(summary):
            print(line, file=sys.stderr)
    else:
        _print_verdict(result)
    if status is None:
        passed = result.ok and not (fail_on_warning and result.warnings)
        status = exit_status.OK if passed else exit_status.FAILED
    raise typer.Exit(status)


def _print_verdict(result: StoredRun) -> None:
    from emulator.report.verdict_text import findings, headline, result_lines, tone, warning_lines
    from emulator.store.journal import JOURNAL_FILE
    from emulator.store.rundir import WAVEFORM_FILES

    summary = result.summary
    for line in result_lines(summary):
        print(line)
    typer.secho(headline(summary), fg=_COLOURS[tone(summary)], bold=True)
    for line in warning_lines(summary):
        typer.secho(f"  {line}", fg="yellow")
    for line in findings(summary):
        print(f"  {line}")
    if (result.directory / JOURNAL_FILE).exists():
        print(f"Journal: {result.directory / JOURNAL_FILE}")
    for name in WAVEFORM_FILES:
        if (result.directory / name).exists():
            print(f"Waveform: {result.directory / name}")
    report = result.directory / "report.html"
    print(f"Report: {report}" if report.exists() else f"Results: {result.directory}")


def printer(as_json: bool) -> Callable[[str, int, str], None]:
    """An `on_print` that shows an application's lines with their node and tick, clear of any JSON."""
    stream = sys.stderr if as_json else sys.stdout
    return lambda node, tick, line: streams.print_or_stop(printed_by(node, tick, line), stream)


def say_setting_warnings(network: Network) -> None:
    """For a command that makes no summary of the network that it loaded, which would list these."""
    for warning in network.setting_warnings:
        typer.secho(f"warning: {warning.message}", fg="yellow", err=True)
