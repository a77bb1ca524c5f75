"""The progress of a command that makes many runs."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from emulator.cli.redrawing import Redrawn, can_redraw, on_ctrl_z
from emulator.cli.verbose import is_verbose


@contextmanager
def counting_runs(quiet: bool) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and elsewhere a line at each quarter, on standard error."""
    if is_verbose() or not can_redraw(sys.stderr):

        def line(done: int, total: int) -> None:
            quarters = 4 * done // total
            quarters_before = 4 * (done - 1) // total
            if done and not quiet and quarters > quarters_before:
                print(f"{done:,} of {total:,} runs", file=sys.stderr)

        yield line
        return
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    parts = (BarColumn(), MofNCompleteColumn(), "runs", TimeRemainingColumn(), "left")
    bar = Progress(*parts)
    task = bar.add_task("", total=None)
    screen = Redrawn(sys.stderr, lambda width, height: bar.get_renderable())

    def advance(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        screen.draw()

    with on_ctrl_z(screen.suspend):
        try:
            yield advance
        finally:
            screen.erase()
