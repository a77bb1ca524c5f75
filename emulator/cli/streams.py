"""The command's standard streams. They are set up once, here, so that no `print` needs to take care."""

from __future__ import annotations

import io
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TextIO

from emulator import exit_status
from emulator.cli.outlet import Outlet
from emulator.runtime import signals

_STDIN = 0
_STDOUT = 1
_STDERR = 2


@dataclass(frozen=True)
class _Streams:
    """The command's own streams, which stay the same whatever becomes of `sys.stdout` and `sys.stderr`."""

    output: TextIO
    errors: TextIO
    outlets: tuple[Outlet, Outlet]


_own: _Streams | None = None  # None unless this process is the `bittide` command
_reserved_output: int | None = None  # standard output, while descriptor 1 leads to standard error


def take_over() -> None:
    """Put `sys.stdout` and `sys.stderr` on outlets. Call this before anything opens a file."""
    global _own
    closed = _fill_closed_descriptors()
    output = Outlet(_STDOUT, was_closed=_STDOUT in closed, on_loss=_say_output_is_lost)
    errors = Outlet(_STDERR, was_closed=_STDERR in closed, on_loss=lambda cause: None)
    _own = _Streams(_as_text(output, like=sys.stdout), _as_text(errors, like=sys.stderr), (output, errors))
    sys.stdout = _own.output
    sys.stderr = _own.errors


def reserve_output_for_json() -> None:
    """For the rest of the process, only `print_json` reaches standard output.

    All else goes to standard error, be it from `print`, native code, a child process or an exit handler.
    """
    global _reserved_output
    if _own:
        _reserved_output = os.dup(_STDOUT)
        os.dup2(_STDERR, _STDOUT)
        sys.stdout = _own.errors


def hand_back() -> None:
    """Leave the descriptors as they were found, for a program that is to replace this one."""
    if _reserved_output is not None:
        os.dup2(_reserved_output, _STDOUT)


@contextmanager
def before_each_write(action: Callable[[], None]) -> Iterator[None]:
    """Within the block, call `action` before anything is written to either stream."""
    outlets = _own.outlets if _own else ()
    for outlet in outlets:
        outlet.before_write = action
    try:
        yield
    finally:
        for outlet in outlets:
            outlet.before_write = None


def print_json(text: str) -> None:
    """Print a JSON document on standard output, in UTF-8 whatever the locale."""
    output = _own.output if _own else sys.stdout
    output.flush()
    output.buffer.write(text.removesuffix("\n").encode(errors="backslashreplace") + b"\n")


def print_or_stop(line: str, stream: TextIO) -> None:
    """Print a line of a run that may have no end. If the reader has gone, as `head` does, end that run."""
    print(line, file=stream, flush=True)
    outlet = getattr(stream, "buffer", None)
    if isinstance(outlet, Outlet) and outlet.has_no_reader and not signals.first_stop():
        if sys.platform != "win32":
            signals.on_stop(signal.SIGPIPE)
        raise BrokenPipeError


def settle(status: int) -> int:
    """Write what is left, and return the status to exit with, which is not 0 if any output went missing."""
    if _own is None:
        return status
    _own.output.flush()
    _own.errors.flush()
    if status != exit_status.OK:
        return status
    if any(outlet.has_lost for outlet in _own.outlets):
        return exit_status.BAD_INPUT
    if any(outlet.has_no_reader for outlet in _own.outlets):
        return exit_status.FAILED
    return status


def _say_output_is_lost(cause: str) -> None:
    if _own:
        print(f"Cannot write to standard output: {cause}. Some output is lost.", file=_own.errors)


def _fill_closed_descriptors() -> list[int]:
    """Open the null device as each standard descriptor that is closed, so that no file takes its number."""
    closed = []
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= _STDERR:
        os.set_inheritable(descriptor, True)
        closed.append(descriptor)
    os.close(descriptor)
    for descriptor in closed:  # Python has left its stream as None
        name = ("stdin", "stdout", "stderr")[descriptor]
        mode = "r" if descriptor == _STDIN else "w"
        stream = open(descriptor, mode, encoding="utf-8", closefd=False)  # noqa: SIM115
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)
    return closed


def _as_text(outlet: Outlet, *, like: TextIO) -> TextIO:
    """A text stream with the encoding and the buffering that Python chose for the one that it replaces."""
    errors = "backslashreplace"  # λ and µ under an ASCII locale
    if isinstance(like, io.TextIOWrapper):
        like.reconfigure(errors=errors)  # it stays within reach, as `sys.__stdout__` or `sys.__stderr__`
    return io.TextIOWrapper(
        outlet,
        encoding=like.encoding,
        errors=errors,
        line_buffering=bool(like.line_buffering) or outlet.fileno() == _STDERR,
        write_through=getattr(like, "write_through", False),
    )
