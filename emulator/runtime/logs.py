"""Where the emulator's log goes, in each of a run's processes.

It has the warnings of a run that is still going and, at the level DEBUG, the lines of `--verbose`.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from emulator.model.warnings import MOST_SHOWN_OF_A_KIND, RunWarning, WarningKind

_logger = logging.getLogger("emulator")
_STDERR_HANDLER_NAME = "bittide --verbose"


def warn(warning: RunWarning) -> None:
    """Tell the user now. If nobody has set logging up, Python prints the line on standard error."""
    _logger.warning("warning: %s", warning.message, extra={"run_warning": warning})


def rejoined(node: str, tick: int) -> None:
    """This ends what a warning began, and so goes where that went."""
    _logger.warning("%s has rejoined the run, on tick %d.", node, tick, extra={"rejoined": node})


def heard_again(node: str, peer: str) -> None:
    _logger.warning("%s hears from %s again.", node, peer)


def rejoined_without_files(node: str) -> None:
    _logger.warning("warning: %s has none of its earlier files, and its self.folder is empty.", node)


def replaced_files(node: str) -> None:
    """A node that might have been rejoining has found that its run is new. Its user may not expect that."""
    _logger.warning("%s is in a new run, and has replaced its files of the earlier one.", node)


def is_wanted() -> bool:
    """Whether anyone in this process listens, be it through `--verbose` or through `logging` itself."""
    return _logger.isEnabledFor(logging.DEBUG)


def goes_to_stderr() -> bool:
    return any(handler.name == _STDERR_HANDLER_NAME for handler in _logger.handlers)


def send_to_stderr(*, verbose: bool, stream: TextIO | None = None) -> None:
    """`stream` is standard error as it was, if an application's output is being captured."""
    handler = logging.StreamHandler(stream or sys.stderr)
    handler.name = _STDERR_HANDLER_NAME
    handler.setFormatter(logging.Formatter("%(asctime)s.%(msecs)03d %(message)s", datefmt="%H:%M:%S"))
    _send_only_to(handler, verbose)


def send_to_parent(send: Callable[[logging.LogRecord], None], *, verbose: bool) -> None:
    """Hand each record to `send`. Once one has reached the user's process, a `Relay` logs it there."""
    _send_only_to(_Forwarder(send), verbose)


@contextmanager
def shown_by(show: Callable[[str], None]) -> Iterator[None]:
    """Within the block, hand each line to a view that a write to standard error would garble."""
    handler = _Forwarder(lambda record: show(record.getMessage()))
    _logger.addHandler(handler)
    try:
        yield
    finally:
        _logger.removeHandler(handler)


class Relay:
    """Logs the records that one run's other processes make, but not a warning that is already known."""

    def __init__(self) -> None:
        self._nodes_by_kind: dict[str, set[str | None]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        warning: RunWarning | None = getattr(record, "run_warning", None)
        if node := getattr(record, "rejoined", None):  # so that its next absence is news again
            self._nodes_by_kind.get(WarningKind.NODE_DIED, set()).discard(node)
        if warning:
            nodes = self._nodes_by_kind.setdefault(warning.kind, set())
            if warning.node in nodes or len(nodes) >= MOST_SHOWN_OF_A_KIND:
                return
            nodes.add(warning.node)
        logger = logging.getLogger(record.name)
        if logger.isEnabledFor(record.levelno):
            logger.handle(record)


def _send_only_to(handler: logging.Handler, verbose: bool) -> None:
    _logger.handlers = [handler]
    level = logging.DEBUG if verbose else logging.WARNING
    if _logger.level != level:  # setting it writes to every logger, whose pages a forked node then copies
        _logger.setLevel(level)
    # A handler that a user's code puts on the root logger would repeat each line, perhaps into --json.
    _logger.propagate = False


class _Forwarder(logging.Handler):
    """Passes records on in a form that can be pickled."""

    def __init__(self, send: Callable[[logging.LogRecord], None]) -> None:
        super().__init__()
        self._send = send

    def emit(self, record: logging.LogRecord) -> None:
        record.msg = record.getMessage()
        record.args = None
        self._send(record)
