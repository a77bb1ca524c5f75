"""`--verbose`: the emulator's log on standard error, for finding out why a cluster hangs."""

import logging
import sys
from typing import Annotated

import typer

_logger = logging.getLogger("emulator")
_HANDLER_NAME = "bittide --verbose"


def is_verbose() -> bool:
    """Whether log lines may appear at any moment. A view that redraws itself would garble them."""
    return any(handler.name == _HANDLER_NAME for handler in _logger.handlers)


def _start_logging(wanted: bool) -> None:
    if not wanted or is_verbose():  # the option may stand both before and after the command
        return
    handler = logging.StreamHandler(sys.stderr)
    handler.name = _HANDLER_NAME
    handler.setFormatter(logging.Formatter("%(asctime)s.%(msecs)03d %(message)s", datefmt="%H:%M:%S"))
    _logger.addHandler(handler)
    _logger.setLevel(logging.DEBUG)
    # A handler that a user's code puts on the root logger would repeat each line, perhaps into --json.
    _logger.propagate = False


VerboseOption = Annotated[
    bool,
    typer.Option("--verbose", "-v", callback=_start_logging, help="Log each step on standard error."),
]
"""The option does its work as it is parsed, so a command that takes it need not look at its value."""
