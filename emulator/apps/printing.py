"""What an application prints, handed on line by line."""

from __future__ import annotations

import io
from collections.abc import Callable

_LONGEST_LINE = 65_536  # characters; a longer one is handed on in parts


class LineWriter(io.TextIOBase):
    """Stands in for standard output and standard error while an application runs."""

    encoding = "utf-8"

    def __init__(self, on_line: Callable[[str], None]) -> None:
        self._on_line = on_line
        self._unfinished = ""

    def writable(self) -> bool:
        return True

    def write(self, text: str) -> int:
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            self._on_line(line)
        if len(self._unfinished) > _LONGEST_LINE:
            self.finish()
        return len(text)

    def finish(self) -> None:
        """Hand on a last line that has no end."""
        if self._unfinished:
            self.write("\n")
