"""Capturing all that is written to descriptors 1 and 2, as by native code and child processes.

Each piece is stamped with where the application was when it was written. Looking at the pipe after every
tick would cost more than the tick, so the pipe is made to send SIGIO instead. Python runs the handler before
its next statement, and so within the tick that wrote. A thread reads too, for when the main one is in a
long call and the pipe would fill.

Stamping a piece only counts its bytes. They stay in the pipe until they are handed on, or until it begins to
fill. So if native code crashes the process, the guard still finds what it wrote last, which often says why.
"""

from __future__ import annotations

import ctypes
import os
import select
import signal
import sys
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Generic, NamedTuple, TypeVar

from emulator.guard.pipes import harmless_bytes, unread_bytes

Owner = TypeVar("Owner")

_STANDARD = (1, 2)
_READ_BYTES = 1 << 16
_POLL_S = 0.1
_RECOUNT_S = 0.005  # while a pipe holds bytes, `poll` cannot tell when more come
_LAST_WORDS_S = 0.5  # how long a child that still has the pipe may take to finish, at the end
_LINE_BUFFERED = 1  # _IOLBF


class Piece(NamedTuple, Generic[Owner]):
    """Some bytes that were written, by whom and on which tick."""

    owner: Owner
    tick: int
    data: bytes


class _Mark(NamedTuple, Generic[Owner]):
    """A piece whose bytes are still in their pipe."""

    owner: Owner
    tick: int
    descriptor: int
    length: int


class Pipe(NamedTuple):
    """The two descriptors of a pipe."""

    reading: int
    writing: int


def open_pipe() -> Pipe:
    """A pipe whose reader never waits."""
    pipe = Pipe(*os.pipe())
    os.set_blocking(pipe.reading, False)
    return pipe


class Capture(Generic[Owner]):
    """Collects pieces between `start` and `stop`, for `take`.

    `stamp` is given the owner of a pipe, or None for the common one, and says whose the bytes are and on
    which tick. `arrived` is called, perhaps in a signal handler, once there are pieces, and `idle` every so
    often on the reading thread.
    """

    def __init__(
        self,
        pipe: Pipe,
        stamp: Callable[[Owner | None], tuple[Owner, int]],
        arrived: Callable[[], None],
        idle: Callable[[], None],
    ) -> None:
        self.pieces: deque[Piece[Owner]] = deque()  # those that have left their pipes
        self.is_exact = threading.current_thread() is threading.main_thread()  # only that gets signals
        self._marks: deque[_Mark[Owner]] = deque()  # all later than `pieces`
        self._marked_bytes: Counter[int] = Counter()  # by the reading end of each pipe
        self._pipe = pipe
        self._stamp = stamp
        self._arrived = arrived
        self._idle = idle
        self._owners: dict[int, Owner | None] = {}  # by the reading end of each pipe
        self._writing: int | None = pipe.writing  # what 1 and 2 point to; None once they are given back
        self._originals: list[int] = []
        self._lock = threading.RLock()
        self._is_reading = False
        self._stopping = threading.Event()
        self._resources = ExitStack()

    def start(self) -> None:
        flush_standard_streams()
        _make_streams_line_buffered(self._resources)
        self._originals = [_duplicate(descriptor) for descriptor in _STANDARD]
        if self.is_exact:
            before = signal.signal(signal.SIGIO, lambda number, frame: self.read())
            signal.siginterrupt(signal.SIGIO, False)
            self._resources.callback(signal.signal, signal.SIGIO, before or signal.SIG_DFL)
        self._add(self._pipe.reading, None)
        self._point_at(self._pipe.writing)
        self._thread = threading.Thread(target=self._read_in_background, name="output", daemon=True)
        self._thread.start()

    @property
    def has_pieces(self) -> bool:
        return bool(self.pieces or self._marks)

    def take(self) -> Piece[Owner] | None:
        """The earliest piece, if there is one."""
        with self._lock:
            if self._is_reading:  # a signal, in the middle of `read`
                return None
            self._is_reading = True
            try:
                while self._marks and not self.pieces:
                    self._fetch_earliest()
                return self.pieces.popleft() if self.pieces else None
            finally:
                self._is_reading = False

    def read(self, *, emptying: bool = False) -> None:
        """Stamp what has been written. Until a piece is stamped, the lock keeps the tick from ending."""
        with self._lock:
            if self._is_reading:  # a signal, in the middle of the loop below
                return
            self._is_reading = True
            try:
                for descriptor in _readable(list(self._owners), 0):
                    self._read_from(descriptor, emptying or self._stopping.is_set())
            finally:
                self._is_reading = False

    @contextmanager
    def owned_by(self, owner: Owner) -> Iterator[int | None]:
        """Give a pipe of its own to whatever is started in the block, so that its output stays `owner`'s.

        The block is given the reading end.
        """
        if self._writing is None:
            yield None
            return
        pipe = open_pipe()
        self._add(pipe.reading, owner)
        self._point_at(pipe.writing)
        try:
            yield pipe.reading
        finally:
            if self._writing is not None:
                self._point_at(self._pipe.writing)
            os.close(pipe.writing)
            self.read(emptying=True)

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Within the block, descriptors 1 and 2 are what they were."""
        writing = self._writing
        self.give_back()
        try:
            yield
        finally:
            if writing is not None:
                flush_standard_streams()
                self._point_at(writing)

    def give_back(self) -> None:
        if self._writing is not None:
            self._writing = None
            for original, descriptor in zip(self._originals, _STANDARD, strict=True):
                os.dup2(original, descriptor)

    def stop(self, *, for_good: bool) -> None:
        """Stop collecting. With `for_good` the descriptors stay on the pipe, which another process reads."""
        flush_standard_streams()
        self._stopping.set()
        if not for_good:
            self.give_back()
            for original in self._originals:
                os.close(original)
        os.close(self._pipe.writing)
        self.read()
        deadline_s = time.monotonic() + (0 if for_good else _LAST_WORDS_S)
        while self._owners and time.monotonic() < deadline_s:
            _readable(list(self._owners), _POLL_S)
            self.read()
        with self._lock:
            self._fetch_all()
            still_open = list(self._owners)
            self._owners.clear()
        for descriptor in still_open:
            _signal_on_input(descriptor, False)
            if not for_good:
                threading.Thread(target=_forward, args=(descriptor,), name="output", daemon=True).start()
        self._resources.close()

    def _add(self, descriptor: int, owner: Owner | None) -> None:
        with self._lock:
            self._owners[descriptor] = owner
        if self.is_exact:
            _signal_on_input(descriptor, True)

    def _point_at(self, writing: int) -> None:
        self._writing = writing
        for descriptor in _STANDARD:
            os.dup2(writing, descriptor)

    def _read_from(self, descriptor: int, emptying: bool) -> None:
        unread = unread_bytes(descriptor)
        fresh = unread - self._marked_bytes[descriptor]  # below 0 if a guard has taken some
        if fresh > 0:
            self._marks.append(_Mark(*self._stamp(self._owners[descriptor]), descriptor, fresh))
            self._marked_bytes[descriptor] += fresh
            self._arrived()
        if emptying or fresh < 0 or not 0 < unread <= harmless_bytes(descriptor):
            self._fetch_all()
            self._read_to_end(descriptor)

    def _fetch_earliest(self) -> None:
        owner, tick, descriptor, length = self._marks.popleft()
        self._marked_bytes[descriptor] -= length
        with suppress(BlockingIOError):
            if data := os.read(descriptor, length):
                self.pieces.append(Piece(owner, tick, data))

    def _fetch_all(self) -> None:
        while self._marks:
            self._fetch_earliest()
        self._marked_bytes.clear()

    def _read_to_end(self, descriptor: int) -> None:
        """Take what has come since the last mark, or else find out whether more can come."""
        try:
            data = os.read(descriptor, _READ_BYTES)
        except BlockingIOError:
            return
        if data:
            self.pieces.append(Piece(*self._stamp(self._owners[descriptor]), data))
            self._arrived()
        else:  # its last writer has gone
            del self._owners[descriptor]
            _signal_on_input(descriptor, False)
            os.close(descriptor)

    def _read_in_background(self) -> None:
        while not self._stopping.is_set():
            if self._marks:
                time.sleep(_RECOUNT_S)
            if _readable(list(self._owners), _POLL_S):
                self.read()
            self._idle()


def flush_standard_streams() -> None:
    """Those of Python and those of C."""
    for stream in sys.__stdout__, sys.__stderr__:
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]
    _c_library().fflush(None)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _make_streams_line_buffered(undo: ExitStack) -> None:
    """Both Python and C would hold a pipe's lines back, and so give them to a later tick."""
    stream = sys.__stdout__
    if stream and not stream.closed and not stream.line_buffering:
        stream.reconfigure(line_buffering=True)
        undo.callback(stream.reconfigure, line_buffering=False)
    for name in "stdout", "__stdoutp":  # the second is macOS's
        with suppress(ValueError):
            c_stream = ctypes.c_void_p.in_dll(_c_library(), name)
            _c_library().setvbuf(c_stream, None, _LINE_BUFFERED, ctypes.c_size_t(0))


def _duplicate(descriptor: int) -> int:
    try:
        return os.dup(descriptor)
    except OSError:  # it is closed
        return os.open(os.devnull, os.O_WRONLY)


def _signal_on_input(descriptor: int, wanted: bool) -> None:
    import fcntl

    fcntl.fcntl(descriptor, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(descriptor, fcntl.F_SETFL, os.O_NONBLOCK | (os.O_ASYNC if wanted else 0))


def _readable(descriptors: list[int], wait_s: float) -> list[int]:
    waiting = select.poll()
    for descriptor in descriptors:
        waiting.register(descriptor, select.POLLIN)
    return [descriptor for descriptor, _ in waiting.poll(1000 * wait_s)]


def _forward(descriptor: int) -> None:
    """A child has outlived the run. Its output goes to standard error, since a closed pipe would end it."""
    os.set_blocking(descriptor, True)
    with suppress(OSError), open(descriptor, "rb", buffering=0) as pipe:
        while data := pipe.read(_READ_BYTES):
            os.write(2, data)
