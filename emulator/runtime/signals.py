"""The signals that stop or suspend a run, and what a process remembers of them."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

STOP_SIGNALS: tuple[signal.Signals, ...] = (signal.SIGINT, signal.SIGTERM)
if sys.platform != "win32":
    STOP_SIGNALS += (signal.SIGHUP,)

_first_stop: signal.Signals | None = None


def on_stop(number: int) -> None:
    """Every handler of a stop signal calls this. A command then stops waiting for a stuck reader."""
    global _first_stop
    _first_stop = _first_stop or signal.Signals(number)


def first_stop() -> signal.Signals | None:
    """The first signal that told this process to stop, if any has."""
    return _first_stop


def is_hangup(number: int) -> bool:
    return sys.platform != "win32" and number == signal.SIGHUP


def heeded_stop_signals() -> list[signal.Signals]:
    """The stop signals to handle. They lack SIGHUP if that is ignored, as it is under `nohup`."""
    return [
        number
        for number in STOP_SIGNALS
        if not (is_hangup(number) and signal.getsignal(number) is signal.SIG_IGN)
    ]


@contextmanager
def handling(numbers: Sequence[int], handle: Callable[[int], None]) -> Iterator[None]:
    """Within the block, these signals call `handle`. On any thread but the main one, this does nothing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = [signal.signal(number, lambda number, frame: handle(number)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def catching_signals(remember: Callable[[int], None]) -> Iterator[None]:
    """Within the block, a stop signal only calls `remember`, so that a run can end in good order."""

    def handle(number: int) -> None:
        on_stop(number)
        remember(number)

    with handling(heeded_stop_signals(), handle):
        if threading.current_thread() is threading.main_thread():
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        yield


def suspend() -> None:
    """Stop this process as Ctrl-Z would if it had no handler, and return once it is continued."""
    handler = signal.signal(signal.SIGTSTP, signal.SIG_DFL)
    try:
        signal.raise_signal(signal.SIGTSTP)
    finally:
        signal.signal(signal.SIGTSTP, handler)
