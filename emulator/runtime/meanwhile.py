"""Writing files on a second core, while this process goes on with something else."""

from __future__ import annotations

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NoReturn

from emulator.runtime.signals import STOP_SIGNALS

_LOOK_FOR_PARENT_EVERY_S = 0.1


@contextmanager
def written_meanwhile(write: Callable[[], None]) -> Iterator[None]:
    """Call `write` in a fork while the block runs, and wait for it at the block's end.

    If there can be no fork, or it fails in any way, `write` is called here instead. So its errors are
    raised as usual, and it must be safe to repeat. The fork stops if the block raises, or if this
    process is killed.
    """
    parent = os.getpid()
    pid = None
    wait_status = None
    try:
        with ExitStack() as undo, suppress(OSError):
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
            pid = os.fork()
            if pid == 0:
                _be_the_child(write, parent)
        yield
        if pid:
            with suppress(ChildProcessError):  # SIGCHLD is ignored, so how it ended cannot be known
                _, wait_status = os.waitpid(pid, 0)
            pid = None
    finally:
        if pid:
            with suppress(OSError):
                os.kill(pid, signal.SIGTERM)
                os.waitpid(pid, 0)
    if wait_status != 0:
        write()


def _be_the_child(write: Callable[[], None], parent: int) -> NoReturn:
    """It heeds only the first SIGTERM, so that it has the time to remove a file that is half written."""

    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    def stop_if_orphaned(number: int, frame: object) -> None:
        if os.getppid() != parent:  # an orphan would keep the directory locked
            signal.raise_signal(signal.SIGTERM)

    status = 1
    try:
        signal.signal(signal.SIGTERM, stop)
        signal.signal(signal.SIGALRM, stop_if_orphaned)
        signal.setitimer(signal.ITIMER_REAL, _LOOK_FOR_PARENT_EVERY_S, _LOOK_FOR_PARENT_EVERY_S)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        write()
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        status = 0
    finally:
        os._exit(status)
