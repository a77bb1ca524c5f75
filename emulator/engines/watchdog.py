"""`app_timeout` for applications that run in the caller's own process."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from emulator.programs.printing import in_debugger

_SIGNAL = signal.SIGURG  # ignored by default, and unlike SIGALRM not wanted by test runners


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
    watched, over = threading.get_ident(), threading.Event()
    stuck_at: list[object] = []

    def interrupt(*_: object) -> None:
        if stuck_at and stuck_at.pop() == place() and not over.is_set():
            raise Overdue

    def watch() -> None:
        # Polls are counted, and not the clock read, so that a process suspended by Ctrl-Z loses no time.
        poll_s, waited_s, last = min(timeout_s / 8, 0.25), 0.0, place()
        while not over.wait(poll_s):
            waited_s += poll_s
            if place() != last or in_debugger(sys._current_frames().get(watched)):
                waited_s, last = 0.0, place()
            elif waited_s >= timeout_s:
                stuck_at[:] = [last]
                signal.pthread_kill(watched, _SIGNAL)

    previous = signal.signal(_SIGNAL, interrupt)
    thread = threading.Thread(target=watch, name="app_timeout", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
        signal.signal(_SIGNAL, signal.SIG_DFL if previous is None else previous)
