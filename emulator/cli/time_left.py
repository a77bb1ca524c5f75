"""One line on the terminal that says how far `predict`, `twin` or `check` has got, and how long it will take.

The line is erased before anything else is printed. The cursor stays visible and at the line's start, so the
terminal needs no mending however the process ends or is suspended.
"""

from __future__ import annotations

import mmap
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from emulator import progress
from emulator.cli import streams
from emulator.cli.redrawing import can_redraw, is_in_background
from emulator.words import count

_QUIET_S = 1.0  # a command that takes less shows nothing
_DRAW_EVERY_S = 0.2
_LEAST_MEASURED_S = 0.5  # the pace over less than this says little of the time left
_ERASE = "\x1b[K"
_UNITS = (("year", 365 * 86_400), ("day", 86_400), ("hour", 3_600), ("minute", 60))


@contextmanager
def showing_time_left() -> Iterator[None]:
    """Show the progress of the block on standard error, if that is a terminal."""
    if not can_redraw(sys.stderr):
        yield
        return
    line = ProgressLine(sys.stderr, time.monotonic)
    with progress.heard_by(line.update), streams.before_each_write(line.erase):
        try:
            yield
        finally:
            line.erase()


class ProgressLine:
    """Times each stretch of work from its first report. A share that falls begins a new stretch."""

    def __init__(self, stream: TextIO, clock_s: Callable[[], float]) -> None:
        self._stream = stream
        self._clock_s = clock_s
        self._is_shown = mmap.mmap(-1, 1)  # shared with the twin's fork, which may die with the line shown
        self._quiet_until_s = clock_s() + _QUIET_S
        self._next_draw_s = self._quiet_until_s
        self._doing = ""
        self._share = 0.0
        self._first_share = 0.0
        self._began_s = 0.0

    def update(self, doing: str, share: float | None) -> None:
        now_s = self._clock_s()
        done = share or 0.0
        if doing != self._doing:
            self._next_draw_s = self._quiet_until_s  # this may be the only report for a long while
        if doing != self._doing or done < self._share:
            self._doing = doing
            self._first_share = done
            self._began_s = now_s
        self._share = done
        if now_s >= self._next_draw_s:
            self._next_draw_s = now_s + _DRAW_EVERY_S
            self._draw(doing + self._figures(share, now_s - self._began_s))

    def erase(self) -> None:
        if self._is_shown[0]:
            self._is_shown[0] = False
            self._write(f"\r{_ERASE}")

    def _figures(self, share: float | None, taken_s: float) -> str:
        if share is None:
            return f": {duration(taken_s)} so far" if taken_s >= 1 else ""
        share = min(share, 1.0)
        text = f": {int(100 * share)} %"
        if taken_s >= _LEAST_MEASURED_S and share > self._first_share:
            text += f", about {duration(taken_s * (1 - share) / (share - self._first_share))} left"
        return text

    def _draw(self, text: str) -> None:
        with suppress(OSError, ValueError):  # a line that wraps could not be erased
            columns = os.get_terminal_size(getattr(self._stream.buffer, "own_descriptor", -1)).columns
            text = text[: columns - 1] if columns else text
        self._is_shown[0] = False
        self._is_shown[0] = self._write(f"\r{text}{_ERASE}\r")

    def _write(self, text: str) -> bool:
        """Returns whether it could. While the command is a background job, the terminal is the shell's."""
        if is_in_background(self._stream):
            return False
        self._stream.write(text)
        self._stream.flush()
        return True


def duration(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    for unit, unit_s in _UNITS:
        if seconds >= 2 * unit_s:
            return count(round(seconds / unit_s), unit)
    return count(max(round(seconds), 1), "second")
