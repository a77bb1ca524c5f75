"""What an application prints, handed on line by line. A debugger's own output goes straight through."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple, TextIO

_MOST_LINE_CHARACTERS = 65_536  # a longer line is handed on in parts
_DEBUGGERS = ("bdb", "pdb", "pydevd", "_pydevd_bundle")
_CALLS_APPLICATIONS = "emulator.programs.program"  # a search up the stack stops at this module


def in_debugger(frame: FrameType | None) -> bool:
    """Whether a debugger has stopped the application. One that merely started the process does not count."""
    while frame:
        module = str(frame.f_globals.get("__name__"))
        if module == _CALLS_APPLICATIONS:
            return False
        if module.partition(".")[0] in _DEBUGGERS:
            return frame.f_code.co_name != "run"
        frame = frame.f_back
    return False


class _Streams(NamedTuple):
    """What `sys.stdout` and `sys.stderr` were at some moment."""

    stdout: TextIO
    stderr: TextIO


class _BinaryWriter(io.RawIOBase):
    """Stands in for `sys.stdout.buffer`. It passes what is written to a `LineWriter`, as text."""

    def __init__(self, text: LineWriter) -> None:
        self._text = text

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._text.write(bytes(data).decode(errors="backslashreplace"))
        return len(data)


class LineWriter(io.TextIOBase):
    """Stands in for standard output and standard error while an application runs."""

    encoding = "utf-8"
    errors = "backslashreplace"

    def __init__(self, on_line: Callable[[int, str], None], now: Callable[[], int] = lambda: 0) -> None:
        """`on_line` takes each line with the tick that it was begun on."""
        self._on_line = on_line
        self._now = now
        self._unfinished = ""  # the text since the last line end
        self._begun_tick = 0
        self._real = _Streams(sys.stdout, sys.stderr)

    @property
    def buffer(self) -> _BinaryWriter:
        return _BinaryWriter(self)

    def reconfigure(self, **options: object) -> None:
        """Lines are handed on as text and at once, so there is no encoding or buffering to set."""

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        """The real stream's descriptor, with which a debugger's prompt has line editing and a history."""
        return self._real.stdout.fileno()

    def write(self, text: str) -> int:
        current: object = sys.stdout
        if current is not self and isinstance(current, LineWriter):
            # A logging handler keeps the stream of whichever node made it. The text is the running node's.
            return current.write(text)
        if "bdb" in sys.modules and in_debugger(sys._getframe()):
            self._real.stdout.write(text)
            self._real.stdout.flush()
            return len(text)
        if not self._unfinished:
            self._begun_tick = self._now()
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            self._hand_on(line)
            self._begun_tick = self._now()
        if len(self._unfinished) > _MOST_LINE_CHARACTERS:
            self.finish()
        return len(text)

    def finish(self) -> None:
        """Hand on a last line that has no end."""
        line = self._unfinished
        self._unfinished = ""
        if line:
            self._hand_on(line)

    def _hand_on(self, line: str) -> None:
        """Call `on_line` with the real streams in place, since it may well print the line."""
        before = _Streams(sys.stdout, sys.stderr)
        if isinstance(before.stdout, LineWriter):
            sys.stdout = self._real.stdout
        if isinstance(before.stderr, LineWriter):
            sys.stderr = self._real.stderr
        try:
            self._on_line(self._begun_tick, line)
        finally:
            sys.stdout = before.stdout
            sys.stderr = before.stderr
