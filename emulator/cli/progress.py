"""What `bittide run` shows while it runs: a moving view on a terminal, and a few plain lines elsewhere."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from emulator.cli.verbose import is_verbose
from emulator.cli.verdict import printer
from emulator.model.network import Network
from emulator.model.records import NodeStatus
from emulator.report.wording import opening
from emulator.words import count, printed_by

if TYPE_CHECKING:
    from rich.live import Live

REFRESHES_PER_S = 5
FIRST_LINE_S = 5.0  # plain lines of progress come after this long, and then half as often each time


class Plain:
    """Under --json, nothing but the applications' own lines, on standard error."""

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

    def _open(self) -> None:
        """Only once the nodes are up, so that bad input gets its one message and nothing else."""
        if not (self._opened or self._quiet):
            print(opening(self.network), flush=True)
        self._opened = True

    def _show(self) -> None:
        elapsed_s = time.monotonic() - self._began_s
        if elapsed_s < self._next_line_s or len(self.statuses) < len(self.network.nodes):
            return
        self._next_line_s = 2 * elapsed_s
        alive = [status.ticks for status in self.statuses.values() if status.state != "crashed"]
        ticks, total = min(alive, default=0), self.network.run.ticks
        share = f" ({100 * ticks // total} %)" if total else ""
        print(f"{count(ticks, 'tick')}{share} after {elapsed_s:.0f} s", flush=True)


class Moving(Plain):
    _live: Live | None = None

    def on_print(self, node: str, tick: int, line: str) -> None:
        if self._live is None:
            super().on_print(node, tick, line)
        else:
            self._waiting.append(printed_by(node, tick, line))
            self._show()

    def close(self) -> None:
        if self._live:
            self._draw(self._live)
            self._live.stop()

    def _show(self) -> None:
        if self._live is None:
            from rich.console import Console
            from rich.live import Live

            self._waiting: list[str] = []  # printed with the next frame: each print redraws the view
            self._next_frame_s = 0.0
            self._live = Live(
                console=Console(file=sys.stdout, highlight=False),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
                vertical_overflow="crop",
            )
            self._live.start()
        ended = all(status.state in ("done", "crashed") for status in self.statuses.values())
        if time.monotonic() >= self._next_frame_s or (
            ended and len(self.statuses) == len(self.network.nodes)
        ):
            self._draw(self._live)
            self._next_frame_s = time.monotonic() + 1 / REFRESHES_PER_S

    def _draw(self, live: Live) -> None:
        from emulator.cli.terminal import frame

        width, height = live.console.size
        live.update(frame(self.network, self.statuses, time.monotonic() - self._began_s, width, height - 2))
        if self._waiting:
            live.console.out("\n".join(self._waiting))
            self._waiting.clear()
        else:
            live.refresh()


@contextmanager
def watching(network: Network, as_json: bool) -> Iterator[Plain]:
    can_redraw = sys.stdout.isatty() and os.environ.get("TERM") not in ("dumb", "unknown")
    moves = can_redraw and not as_json and not is_verbose()
    view = (Moving if moves else Plain)(network, as_json)
    try:
        yield view
    finally:
        view.close()
