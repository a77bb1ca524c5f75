"""`app_timeout` for applications that run in the caller's own process."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from emulator.programs.printing import in_debugger

_SIGNAL = signal.SIGURG  # ignored by default, and unlike SIGALRM not wanted by test runners
_POLLS_PER_TIMEOUT = 8
_LONGEST_POLL_S = 0.25


class Overdue(KeyboardInterrupt):
    """Raised in the code that did not return. Like Ctrl-C, it passes `except Exception`."""


@contextmanager
def watching(place: Callable[[], object], timeout_s: float) -> Iterator[None]:
    """Raise `Overdue` once `place()` has stayed the same for too long, not counting time in a debugger.

    Only the main thread can be interrupted, so on any other this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    watched_thread = threading.get_ident()
    over = threading.Event()
    stuck_at: list[object] = []  # the place that the watcher found stuck, until the handler takes it

    def interrupt(*_: object) -> None:
        # The code may have moved on while the signal was on its way.
        if stuck_at and stuck_at.pop() == place() and not over.is_set():
            raise Overdue

    def watch() -> None:
        # Polls are counted, and not the clock read, so that a process suspended by Ctrl-Z loses no time.
        poll_s = min(timeout_s / _POLLS_PER_TIMEOUT, _LONGEST_POLL_S)
        waited_s = 0.0
        last_place = place()
        while not over.wait(poll_s):
            waited_s += poll_s
            if place() != last_place or in_debugger(sys._current_frames().get(watched_thread)):
                waited_s = 0.0
                last_place = place()
            elif waited_s >= timeout_s:
                stuck_at[:] = [last_place]
                signal.pthread_kill(watched_thread, _SIGNAL)

    previous = signal.signal(_SIGNAL, interrupt)
    thread = threading.Thread(target=watch, name="app_timeout", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        signal.signal(_SIGNAL, signal.SIG_DFL if previous is None else previous)
