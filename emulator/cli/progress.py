"""What `bittide run` shows while it runs: a moving view on a terminal, and a few plain lines elsewhere."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

from emulator.cli import boot_view, streams
from emulator.cli.ending import printer
from emulator.cli.redrawing import Redrawn, can_redraw, on_ctrl_z
from emulator.cli.verbose import is_verbose
from emulator.model.network import Network
from emulator.model.records import NodeState, NodeStatus
from emulator.report.wording import opening
from emulator.runtime import logs, signals
from emulator.words import count, printed_by

if TYPE_CHECKING:
    from rich.text import Text

REFRESHES_PER_S = 5
SPARE_LINES = 2  # of the window, which the moving view leaves free
FIRST_LINE_S = 5.0  # plain lines of progress come after this long, and then half as often each time


class Plain:
    """Shows a run as plain lines: an opening, what the applications print, and now and then the progress.

    Under --json it shows only the applications' lines, on standard error.
    """

    def __init__(self, network: Network, as_json: bool) -> None:
        self.network = network
        self.statuses: dict[str, NodeStatus] = {}
        self._quiet = as_json
        self._print = printer(as_json)
        self._began_s = time.monotonic()
        self._next_line_s = FIRST_LINE_S
        self._opened = False

    def on_status(self, status: NodeStatus) -> None:
        self._open()
        self.statuses[status.name] = status
        self._show()

    def on_print(self, node: str, tick: int, line: str) -> None:
        self._open()
        self._print(node, tick, line)

    def close(self) -> None:
        pass

    def suspend(self) -> None:
        """Stop the process, for Ctrl-Z. The pause does not count towards the time that is shown."""
        stopped_s = time.monotonic()
        self._stop_process()
        self._began_s += time.monotonic() - stopped_s

    def _stop_process(self) -> None:
        signals.suspend()

    def _open(self) -> None:
        """Print the opening line. It waits until the nodes are up, so that bad input gets only its error."""
        if not (self._opened or self._quiet):
            streams.print_or_stop(opening(self.network), sys.stdout)
        self._opened = True

    def _all_have_reported(self) -> bool:
        return len(self.statuses) == len(self.network.nodes)

    def _show(self) -> None:
        elapsed_s = time.monotonic() - self._began_s
        if elapsed_s < self._next_line_s or not self._all_have_reported():
            return
        self._next_line_s = 2 * elapsed_s
        nodes = list(self.statuses.values())
        if boot_view.is_booting(nodes):
            streams.print_or_stop(
                f"{boot_view.progress(self.network, nodes)}, after {elapsed_s:.0f} s", sys.stdout
            )
            return
        alive = [status.ticks for status in self.statuses.values() if status.state != NodeState.CRASHED]
        ticks = min(alive, default=0)
        total = self.network.run.ticks
        share = f" ({100 * ticks // total} %)" if total else ""
        streams.print_or_stop(f"{count(ticks, 'tick')}{share} after {elapsed_s:.0f} s", sys.stdout)


class Moving(Plain):
    """Shows a run on a terminal, as a view that is redrawn in place below what the applications print."""

    def __init__(self, network: Network, as_json: bool) -> None:
        super().__init__(network, as_json)
        self._screen = Redrawn(sys.stdout, self._picture)
        self._waiting: list[str] = []  # lines to print with the next redraw, since each print costs one
        self._next_redraw_s = 0.0

    def on_print(self, node: str, tick: int, line: str) -> None:
        if self.statuses:
            self._waiting.append(printed_by(node, tick, line))
            self._show()
        else:
            super().on_print(node, tick, line)

    def on_warning(self, line: str) -> None:
        if self.statuses:
            self._waiting.append(line)
            self._draw()
        else:
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self.statuses:
            self._draw()
            self._screen.erase()

    def _stop_process(self) -> None:
        self._screen.suspend()

    def _show(self) -> None:
        from emulator.cli.terminal import ENDED_STATES

        states = [status.state for status in self.statuses.values()]
        ended = self._all_have_reported() and all(state in ENDED_STATES for state in states)
        if ended or time.monotonic() >= self._next_redraw_s:
            self._draw()
            self._next_redraw_s = time.monotonic() + 1 / REFRESHES_PER_S

    def _draw(self) -> None:
        lines = self._waiting
        self._waiting = []
        self._screen.draw(lines)

    def _picture(self, width: int, height: int) -> Text:
        from emulator.cli.terminal import picture

        elapsed_s = time.monotonic() - self._began_s
        return picture(self.network, self.statuses, elapsed_s, width, height - SPARE_LINES)


@contextmanager
def watching(network: Network, as_json: bool) -> Iterator[Plain]:
    """The view that suits standard output, for the length of one run."""
    moves = can_redraw(sys.stdout) and not as_json and not is_verbose()
    view = Moving(network, as_json) if moves else Plain(network, as_json)
    warnings = logs.shown_by(view.on_warning) if isinstance(view, Moving) else nullcontext()
    with on_ctrl_z(view.suspend), warnings:
        try:
            yield view
        finally:
            view.close()
