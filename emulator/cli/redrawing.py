"""A picture that is redrawn in place on a terminal, and that gives the terminal back for Ctrl-Z."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, TextIO

from emulator.cli.outlet import Outlet
from emulator.runtime import signals

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.live import Live


def can_redraw(stream: TextIO) -> bool:
    return stream.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")


def is_in_background(stream: TextIO) -> bool:
    outlet = getattr(stream, "buffer", None)
    return isinstance(outlet, Outlet) and outlet.is_in_background()


def on_ctrl_z(suspend: Callable[[], None]) -> AbstractContextManager[None]:
    """Within the block, Ctrl-Z calls `suspend`, which must stop the process. One that is ignored stays so."""
    if sys.platform == "win32" or signal.getsignal(signal.SIGTSTP) is signal.SIG_IGN:
        return nullcontext()
    return signals.handling([signal.SIGTSTP], lambda number: suspend())


class Redrawn:
    """Keeps a picture below the lines that are printed, with the cursor hidden.

    While the command is a background job the terminal is the shell's, and only the lines are printed.
    """

    def __init__(self, stream: TextIO, picture: Callable[[int, int], RenderableType]) -> None:
        """`picture` takes the window's width and height."""
        self._stream = stream
        self._picture = picture
        self._live: Live | None = None  # None while no picture is on the screen
        self._is_drawing = False
        self._owes_suspension = False

    def draw(self, lines: Sequence[str] = ()) -> None:
        """Print any lines, and draw the picture afresh below them."""
        with self._undisturbed():
            if is_in_background(self._stream):
                self._live = None  # the shell has written since, so there is nothing of ours to erase
                self._stream.writelines(f"{line}\n" for line in lines)
                return
            live = self._live or self._start()
            live.update(self._picture(*live.console.size))
            if lines:
                live.console.out("\n".join(lines))
            else:
                live.refresh()

    def erase(self) -> None:
        """Remove the picture, and show the cursor."""
        with self._undisturbed():
            if self._live and not is_in_background(self._stream):
                self._live.stop()
            self._live = None

    def suspend(self) -> None:
        """Stop the process with the terminal as the shell expects it. The next `draw` takes it again."""
        if self._is_drawing:
            self._owes_suspension = True
        else:
            self.erase()
            signals.suspend()

    @contextmanager
    def _undisturbed(self) -> Iterator[None]:
        """Put off a Ctrl-Z that comes within the block, since half a picture cannot be erased."""
        self._is_drawing = True
        try:
            yield
        finally:
            self._is_drawing = False
        if self._owes_suspension:
            self._owes_suspension = False
            signal.raise_signal(signal.SIGTSTP)  # and not `suspend`, since a run's handler has more to do

    def _start(self) -> Live:
        from rich.console import Console
        from rich.live import Live

        self._live = Live(
            console=Console(file=self._stream, highlight=False),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
            vertical_overflow="crop",
        )
        self._live.start()
        return self._live
