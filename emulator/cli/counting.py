"""The progress of a command that makes many runs."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from emulator.cli.redrawing import Redrawn, can_redraw, on_ctrl_z
from emulator.cli.verbose import is_verbose

_DRAW_EVERY_S = 0.1  # drawing takes longer than a short run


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
    next_draw_s = 0.0

    def advance(done: int, total: int) -> None:
        nonlocal next_draw_s
        bar.update(task, completed=done, total=total)
        if done in (1, total) or time.monotonic() >= next_draw_s:
            screen.draw()
            next_draw_s = time.monotonic() + _DRAW_EVERY_S

    with on_ctrl_z(screen.suspend):
        try:
            yield advance
        finally:
            screen.erase()
