"""The typer application: which commands there are, and how each way of ending becomes an exit status."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from emulator import exit_status
from emulator.cli import streams
from emulator.cli.verbose import VerboseOption
from emulator.errors import InputError
from emulator.host import require_unix
from emulator.runtime import signals

# A module for each command, in the order of --help. Each imports what it needs only when it is run.
MODULES = (
    "run",
    "predict",
    "twin",
    "explore",
    "check",
    "node",
    "report",
    "init",
    "lsn",
    "sweep",
    "schedule",
    "up",
    "status",
    "down",
    "export",
    "fault",
)
_NEED_UNIX = ("run", "node", "up", "status", "down", "fault")


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"bittide {version('bittide-emulator')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
    verbose: VerboseOption = False,
) -> None:
    """Emulate bittide networks: real frames between processes that share no clock.

    Start with `bittide run paper`, or write a configuration with `bittide init`.
    """


def build(modules: Sequence[str] = MODULES) -> typer.Typer:
    """The application, with the commands that these modules register."""
    app = typer.Typer(
        name="bittide",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # help speaks of [tables], which rich would take for markup
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in modules:
        import_module(f"emulator.cli.{name}").register(app)
    for command in app.registered_commands:
        if command.callback and command.callback.__name__ in _NEED_UNIX:
            command.callback = _refused_on_windows(command.callback)
    return app


def _refused_on_windows(command: Callable[..., None]) -> Callable[..., None]:
    """The same command, with the same --help."""

    @wraps(command)
    def checked(**arguments: object) -> None:
        require_unix(f"bittide {command.__name__}")
        command(**arguments)

    return checked


def _modules_needed(arguments: Sequence[str]) -> Sequence[str]:
    """Only the module of the command that is named, if one is. Building the others would only cost time."""
    words = [argument for argument in arguments if argument not in ("--verbose", "-v")]
    if words and words[0] in MODULES:
        return [words[0]]
    return MODULES


def main() -> None:
    streams.take_over()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy starts sooner, and the cores are for processes
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _interrupt)
    sys.exit(streams.settle(_run_command()))


def _interrupt(number: int, frame: object) -> NoReturn:
    """As Python's own handler of Ctrl-C, but the streams learn of it."""
    signals.on_stop(number)
    raise KeyboardInterrupt


def _run_command() -> int:
    """Run the command that the arguments name, and return its exit status."""
    try:
        app = build(_modules_needed(sys.argv[1:]))
        app(prog_name="bittide")
    except InputError as error:
        print(error, file=sys.stderr)
        return exit_status.BAD_INPUT
    except SystemExit as leaving:
        if not isinstance(leaving.code, int):
            raise
        return leaving.code
    return exit_status.OK
