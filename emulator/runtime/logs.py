"""Where the emulator's log goes, in each of a run's processes."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable

_logger = logging.getLogger("emulator")
_STDERR_HANDLER_NAME = "bittide --verbose"


def is_wanted() -> bool:
    """Whether anyone in this process listens, be it through `--verbose` or through `logging` itself."""
    return _logger.isEnabledFor(logging.DEBUG)


def goes_to_stderr() -> bool:
    return any(handler.name == _STDERR_HANDLER_NAME for handler in _logger.handlers)


def send_to_stderr() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.name = _STDERR_HANDLER_NAME
    handler.setFormatter(logging.Formatter("%(asctime)s.%(msecs)03d %(message)s", datefmt="%H:%M:%S"))
    _send_only_to(handler)


def send_to_parent(send: Callable[[logging.LogRecord], None]) -> None:
    """Hand each record to `send`. Once one has reached the user's process, `emit` logs it there."""
    _send_only_to(_Forwarder(send))


def emit(record: logging.LogRecord) -> None:
    """Log a record that another process made, with the time at which it did."""
    logging.getLogger(record.name).handle(record)


def _send_only_to(handler: logging.Handler) -> None:
    _logger.handlers = [handler]
    _logger.setLevel(logging.DEBUG)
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
