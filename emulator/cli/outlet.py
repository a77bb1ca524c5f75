"""The bytes under a command's standard output or standard error, and what becomes of them if none can go.

    the stream is                     a write
    stuck, as behind a pager          waits; after a stop signal, for only `PATIENCE_S` in all
    a pipe whose reader has gone      drops the bytes, which nobody wants
    full, closed or hung up           loses the bytes, and says so

No write raises an error, since that would keep a command from its results, or be blamed on a user's code.

A write that blocks cannot be abandoned, since Python resumes it after a signal's handler has returned. So
an outlet waits until there is room, and then writes no more than is sure to fit.
"""

from __future__ import annotations

import errno
import io
import mmap
import os
import select
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from emulator.runtime import signals

PATIENCE_S = 2.0
_LOOK_FOR_SIGNAL_EVERY_S = 0.1
_CHUNK_BYTES: int = getattr(select, "PIPE_BUF", io.DEFAULT_BUFFER_SIZE)


class Outlet(io.BufferedIOBase):
    """Writes to where a standard descriptor led at the start, wherever that has been pointed since.

    Any thread may write, and so may a signal's handler.
    """

    def __init__(self, descriptor: int, *, was_closed: bool, on_loss: Callable[[str], None]) -> None:
        """`on_loss` is told the cause, once, when bytes are first lost. All later ones are lost too."""
        self.name = "<stdout>" if descriptor == 1 else "<stderr>"
        self.has_no_reader = False
        self.before_write: Callable[[], None] | None = None
        self._loss = mmap.mmap(-1, 1)  # shared with forks, such as the twin's, so that only one tells of it
        self._descriptor = descriptor
        self._was_closed = was_closed
        self._on_loss = on_loss
        self._file = open(_private_copy(descriptor), "wb", buffering=0, closefd=False)  # noqa: SIM115
        self._is_terminal = self._file.isatty()
        self._patience_s = PATIENCE_S
        self._start_afresh()
        if sys.platform != "win32":
            os.register_at_fork(after_in_child=self._start_afresh)

    @property
    def has_lost(self) -> bool:
        return bool(self._loss[0])

    @property
    def own_descriptor(self) -> int:
        """One that leads to the stream even while an application's output is being captured."""
        return self._file.fileno()

    def _start_afresh(self) -> None:
        self._lock = threading.RLock()
        self._pending = bytearray()  # between writes, only what an exception left unwritten

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._is_terminal

    def fileno(self) -> int:
        """The standard number, which a child process may be given, and which a debugger's prompt expects."""
        return self._descriptor

    def close(self) -> None:
        """Stay open, since the command has more to say after a user's code has closed its stream."""

    def is_in_background(self) -> bool:
        """Whether this is a terminal that now belongs to the shell, or to another of its jobs."""
        if sys.platform != "win32":
            with suppress(OSError):
                return os.tcgetpgrp(self._file.fileno()) != os.getpgrp()
        return False

    def write(self, data: Any) -> int:
        if self.before_write:
            self.before_write()
        with self._lock:
            self._pending += data
            self.flush()
        return memoryview(data).nbytes

    def flush(self) -> None:
        with self._lock:
            try:
                while self._pending and not self.has_lost:
                    self._write_some()
            except OSError as error:
                self._fail(error)
            self._pending.clear()

    def _write_some(self) -> None:
        if self._was_closed:
            raise OSError(errno.EBADF, "it is closed")
        self._wait_for_room()
        # The chunk is taken off first, so that a KeyboardInterrupt just after the write cannot repeat it.
        chunk = self._pending[:_CHUNK_BYTES]
        del self._pending[:_CHUNK_BYTES]
        written = self._file.write(chunk) or 0
        self._pending[:0] = chunk[written:]

    def _wait_for_room(self) -> None:
        if sys.platform == "win32":
            return  # it can wait only for sockets
        while True:
            is_stopping = signals.first_stop() is not None
            began_s = time.monotonic()
            _, ready, _ = select.select([], [self._file], [], _LOOK_FOR_SIGNAL_EVERY_S)
            if is_stopping:
                self._spend_patience(time.monotonic() - began_s)
            if ready:
                return

    def _spend_patience(self, waited_s: float) -> None:
        self._patience_s -= waited_s
        if self._patience_s < 0:
            raise TimeoutError(errno.ETIMEDOUT, "it was not being read when the command had to stop")

    def _fail(self, error: OSError) -> None:
        if error.errno == errno.EPIPE or (sys.platform == "win32" and error.errno == errno.EINVAL):
            self.has_no_reader = True
        else:
            self._loss[0] = 1
            self._on_loss(error.strerror or str(error))


def _private_copy(descriptor: int) -> int:
    """A descriptor for the same stream, which no child process inherits.

    A terminal that has some room may still block a write. So it is opened anew, which lets it be made
    non-blocking without the shell's own descriptor becoming so.
    """
    if sys.platform != "win32" and os.isatty(descriptor):
        with suppress(OSError):
            path = os.ttyname(descriptor)
            if not path.endswith("/ptmx"):  # opening that would make a new terminal
                return os.open(path, os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)
    return os.dup(descriptor)
