"""What an application prints, handed on line by line. A debugger's own talk goes straight through."""

from __future__ import annotations

import io
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, TextIO

_LONGEST_LINE = 65_536  # characters; a longer one is handed on in parts
_DEBUGGERS = ("bdb", "pdb", "pydevd", "_pydevd_bundle")


def in_debugger(frame: FrameType | None) -> bool:
    """Whether a debugger has stopped the application. One that merely started the process does not count."""
    while frame and (module := str(frame.f_globals.get("__name__"))) != "emulator.programs.program":
        if module.partition(".")[0] in _DEBUGGERS:
            return frame.f_code.co_name != "run"
        frame = frame.f_back
    return False


class _Bytes(io.RawIOBase):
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

    def __init__(self, on_line: Callable[[int, str], None], now: Callable[[], int] = int) -> None:
        """`on_line` takes each line with the tick that it was begun on."""
        self._on_line, self._now = on_line, now
        self._unfinished, self._begun = "", 0
        self._real: tuple[TextIO, TextIO] = sys.stdout, sys.stderr

    @property
    def buffer(self) -> _Bytes:
        return _Bytes(self)

    def reconfigure(self, **options: object) -> None:
        """Lines are handed on as text and at once, so there is no encoding or buffering to set."""

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        """With the terminal's, `input` edits lines and keeps a history at a debugger's prompt."""
        return self._real[0].fileno()

    def write(self, text: str) -> int:
        current: object = sys.stdout
        if current is not self and isinstance(current, LineWriter):
            return current.write(text)  # a logging handler keeps the stream of whichever node made it
        if "bdb" in sys.modules and in_debugger(sys._getframe()):
            self._real[0].write(text)
            self._real[0].flush()
            return len(text)
        if not self._unfinished:
            self._begun = self._now()
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            self._hand_on(line)
            self._begun = self._now()
        if len(self._unfinished) > _LONGEST_LINE:
            self.finish()
        return len(text)

    def finish(self) -> None:
        """Hand on a last line that has no end."""
        line, self._unfinished = self._unfinished, ""
        if line:
            self._hand_on(line)

    def _hand_on(self, line: str) -> None:
        """Whoever takes the line may print it."""
        streams = sys.stdout, sys.stderr
        sys.stdout, sys.stderr = (
            real if isinstance(stream, LineWriter) else stream
            for stream, real in zip(streams, self._real, strict=True)
        )
        try:
            self._on_line(self._begun, line)
        finally:
            sys.stdout, sys.stderr = streams
