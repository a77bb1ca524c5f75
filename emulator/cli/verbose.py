"""`--verbose`: the emulator's log on standard error, for finding out why a cluster hangs."""

from typing import Annotated

import typer

from emulator.runtime import logs


def is_verbose() -> bool:
    """Whether log lines may appear at any moment. A view that redraws itself would garble them."""
    return logs.goes_to_stderr()


def _start_logging(wanted: bool) -> None:
    if wanted:
        logs.send_to_stderr(verbose=True)


VerboseOption = Annotated[
    bool,
    typer.Option("--verbose", "-v", callback=_start_logging, help="Log each step on standard error."),
]
"""The option does its work as it is parsed, so a command that takes it need not look at its value."""
