"""How a process that has run applications ends, and how a child that one of them has forked begins."""

from __future__ import annotations

import ctypes
import faulthandler
import gc
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NoReturn

from emulator.model.warnings import RunWarning, WarningKind
from emulator.programs.printing import Output
from emulator.words import listing

LONGEST_EXIT_S = 10.0
"""Python would wait for ever for a thread that never ends. Slow work belongs in `teardown`."""

_POLL_S = 0.05
_BUFFERED = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
_FORKS_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")
_hosted: list[Output] = []  # the outputs of the runs that this process is in


def exit_limit_s(app_timeout_s: float) -> float:
    return min(app_timeout_s, LONGEST_EXIT_S)


def flush_files() -> None:
    """Write out what every open file holds, before an end that would not close them in good order."""
    candidates = [each for each in gc.get_objects() if issubclass(type(each), _BUFFERED)]
    # Text goes into a buffer, which may be a compressor's, and only that goes into a file.
    for kind in _BUFFERED:
        for candidate in candidates:
            if isinstance(candidate, kind):
                with suppress(Exception):
                    candidate.flush()


def finish_multiprocessing() -> None:
    """Have it end its pools and wait for its processes now. Its own exit handler may come after ours."""
    if finish := getattr(sys.modules.get("multiprocessing.util"), "_exit_function", None):
        finish()


def holding_up_exit(threads: Iterable[threading.Thread]) -> list[threading.Thread]:
    """Those of these threads that Python would wait for. The workers of a pool end when it tells them to."""
    return [
        thread
        for thread in threads
        if thread.is_alive()
        and not (thread.daemon or thread is threading.main_thread() or _works_for_a_pool(thread))
    ]


def unclean_exit(node: str, threads: list[threading.Thread], limit_s: float) -> RunWarning:
    """The warning for an application that was not waited for any longer."""
    names = listing([thread.name for thread in threads])
    what = f"its thread {names}" if threads else "an exit handler or a child process"
    message = (
        f"The application of {node} was given up, as {what} was still running {limit_s:g} s after the run."
        " Its files may be incomplete. Stop such work, or wait for it, in teardown()."
    )
    return RunWarning(WarningKind.UNCLEAN_EXIT, message, node)


def wait_until(condition: Callable[[], object], limit_s: float) -> bool:
    """Polls are counted, and not the clock read, so that a process suspended by Ctrl-Z loses no time."""
    waited_s = 0.0
    while not condition():
        if waited_s >= limit_s:
            return False
        time.sleep(_POLL_S)
        waited_s += _POLL_S
    return True


def limit_exit(status: int, limit_s: float, when_overdue: Callable[[], None]) -> None:
    """Python's own exit is about to begin. If that takes too long, end the process with this status."""

    def watch() -> None:
        wait_until(lambda: False, limit_s)
        try:
            flush_files()
            when_overdue()
        finally:
            os._exit(status)

    threading.Thread(target=watch, name="exit", daemon=True).start()


def exit_from_here(status: int) -> NoReturn:
    """End as Python does at the end of a program, but without returning through the callers.

    In the child of a fork those are the parent's, and so is all that they would clear up on the way.
    """
    ctypes.pythonapi.Py_Exit(status)
    raise AssertionError("Py_Exit returned")


def leave_forked_child(error: BaseException) -> NoReturn:
    """An application's own `os.fork` has raised, or called `sys.exit`. It must not go on as a second node."""
    status = 1
    if isinstance(error, SystemExit) and (error.code is None or isinstance(error.code, int)):
        status = error.code or 0
    else:
        sys.excepthook(type(error), error, error.__traceback__)
    sys.stdout.flush()
    os._exit(status)


def prepare_forks(output: Output) -> Callable[[], None]:
    """Until the function that this returns is called, the child of a fork sheds what belongs to the run."""
    _hosted.append(output)
    return lambda: _hosted.remove(output)


def _works_for_a_pool(thread: threading.Thread) -> bool:
    code = getattr(thread, "_target", None) or type(thread)
    return str(getattr(code, "__module__", "")).startswith("concurrent.futures")


def _after_fork() -> None:
    if not _hosted:
        return
    for output in _hosted:
        output.in_forked_child()
    if faulthandler.is_enabled():
        faulthandler.enable(2)
    # A pool ends its workers with SIGTERM, which a handler of ours would take for the end of the run.
    for number in (getattr(signal, name) for name in _FORKS_SIGNALS):
        handler = signal.getsignal(number)
        function = getattr(handler, "func", handler)  # it may be a partial
        if str(getattr(function, "__module__", "")).startswith("emulator."):
            signal.signal(number, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
