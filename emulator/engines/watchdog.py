"""`app_timeout` for applications that run in the caller's own process."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from emulator.programs.interrupting import INTERRUPT, Overdue
from emulator.programs.printing import in_debugger

_POLLS_PER_TIMEOUT = 8
_LONGEST_POLL_S = 0.25


@contextmanager
def watching(
    place: Callable[[], object], timeout_s: float, is_excused: Callable[[], bool], beat: Callable[[], None]
) -> Iterator[None]:
    """Raise `Overdue` once `place()` has stayed the same for too long.

    Time in a debugger does not count, nor any for which it `is_excused`, and the guard is told of such time
    by `beat`. Only the main thread can be interrupted, so on any other nothing is raised.
    """
    can_interrupt = bool(INTERRUPT) and threading.current_thread() is threading.main_thread()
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
            if (
                place() != last_place
                or is_excused()
                or in_debugger(sys._current_frames().get(watched_thread))
            ):
                waited_s = 0.0
                last_place = place()
                beat()
            elif waited_s >= timeout_s and can_interrupt:
                stuck_at[:] = [last_place]
                signal.pthread_kill(watched_thread, INTERRUPT)

    with ExitStack() as undo:
        if can_interrupt:
            previous = signal.signal(INTERRUPT, interrupt)
            undo.callback(signal.signal, INTERRUPT, signal.SIG_DFL if previous is None else previous)
        thread = threading.Thread(target=watch, name="app_timeout", daemon=True)
        thread.start()
        undo.callback(thread.join)
        undo.callback(over.set)
        yield
