"""What applications write, by whatever route, made into lines that each have a node and a tick.

For the length of a run, an `Output` stands in for this process's standard streams, both Python's objects
and the descriptors under them. It gives each piece to the `Console` of the node that wrote it.
"""

from __future__ import annotations

import codecs
import io
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import FrameType
from typing import Any, NamedTuple, TextIO
from weakref import WeakKeyDictionary, WeakSet

from emulator.programs.descriptors import Capture, Pipe

_MOST_LINE_CHARACTERS = 65_536  # a longer line is handed on in parts
_MOST_WAITING_PIECES = 1024  # past this, the reading thread hands them on, and so holds their writer back
_LONGEST_WAIT_S = 0.03  # the reading thread waits so long, since a crash would lose a line in its hands
_DEBUGGERS = ("bdb", "pdb", "pydevd", "_pydevd_bundle")
_CALL_APPLICATIONS = ("emulator.programs.calls", "emulator.programs.program")  # a search up the stack ends


def in_debugger(frame: FrameType | None) -> bool:
    """Whether a debugger has stopped the application. One that merely started the process does not count."""
    while frame:
        module = str(frame.f_globals.get("__name__"))
        if module in _CALL_APPLICATIONS:
            return False
        if module.partition(".")[0] in _DEBUGGERS:
            return frame.f_code.co_name != "run"
        frame = frame.f_back
    return False


def is_traced_by_debugger() -> bool:
    """Whether pdb was here first. It keeps the real standard output, and so needs its descriptor."""
    debugger = getattr(sys.gettrace(), "__self__", None)
    return isinstance(debugger, getattr(sys.modules.get("bdb"), "Bdb", ()))


class Console:
    """Joins what one node writes into lines. `on_line` takes each with the tick that it was begun on."""

    def __init__(self, on_line: Callable[[int, str], None], now: Callable[[], int]) -> None:
        self.now = now
        self.on_line = on_line
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="backslashreplace")
        self._unfinished = ""  # the text since the last line end
        self._begun_tick = 0

    def write(self, tick: int, written: str | bytes) -> None:
        text = written if isinstance(written, str) else self._decoder.decode(written)
        if not self._unfinished:
            self._begun_tick = tick
        self._unfinished += text
        if "\n" in text:
            *lines, self._unfinished = self._unfinished.split("\n")
            for line in lines:
                self.on_line(self._begun_tick, line)
                self._begun_tick = tick
        if len(self._unfinished) > _MOST_LINE_CHARACTERS:
            self.finish()

    def finish(self) -> None:
        """Hand on a last line that has no end."""
        line = self._unfinished
        self._unfinished = ""
        if line:
            self.on_line(self._begun_tick, line)


class Streams(NamedTuple):
    """What `sys.stdout` and `sys.stderr` are, or were."""

    stdout: Any
    stderr: Any

    @staticmethod
    def present() -> Streams:
        return Streams(sys.stdout, sys.stderr)

    def install(self) -> None:
        sys.stdout = self.stdout
        sys.stderr = self.stderr


class Output:
    """This process's standard output and error, from `start` to `stop`.

    In a process that is ours, lines go to a connection or to private copies of the streams. In the user's
    own, their `on_print` may well write to the standard ones, so it is lent them for each line.
    """

    def __init__(self, *, in_our_process: bool) -> None:
        self.current: Console | None = None  # that of the node whose code is running
        self.thread_owners: WeakKeyDictionary[threading.Thread, Console] = WeakKeyDictionary()
        self.has_news = False  # `hand_on` is due
        self.listener_is_busy = False  # the application waits for its reader, which is not its fault
        self.stand_ins = Streams(_StandIn(self, 1), _StandIn(self, 2))
        self._in_our_process = in_our_process
        self._consoles: list[Console] = []
        self._real: Streams | None = None  # None unless it has started
        self._capture: Capture[Console] | None = None
        self._bystanders: WeakSet[threading.Thread] = WeakSet()  # the threads that were here before
        self._starting_thread: int | None = None
        self._lock = threading.RLock()
        self._listening_thread: int | None = None  # the one that is in `on_print`
        self._listeners_error: BaseException | None = None  # raised on the reading thread, and kept
        self._waiting_since_s: float | None = None  # when the reading thread found pieces to hand on
        self._forked_stream: TextIO | None = None

    @property
    def real_streams(self) -> Streams:
        return self._real or Streams.present()

    def console(self, on_line: Callable[[int, str], None], now: Callable[[], int]) -> Console:
        """A console for one node."""

        def deliver(tick: int, line: str) -> None:
            with self.as_listener():
                on_line(tick, line)

        self.current = Console(deliver, now)
        self._consoles.append(self.current)
        return self.current

    def start(self, pipe: Pipe | None) -> None:
        """Take the streams over. With no `pipe`, as on Windows, the descriptors are left alone."""
        self._real = Streams.present()
        for stream in self._real:
            _flush(stream)
        self._bystanders.update(threading.enumerate())
        self._bystanders.discard(threading.current_thread())
        self._starting_thread = threading.get_ident()
        self.stand_ins.install()
        if pipe:
            self._capture = Capture(pipe, self._stamp, self._note_news, self._hand_on_if_overdue)
            self._capture.start()
            self.has_news = not self._capture.is_exact

    def stop(self, *, for_good: bool = False) -> None:
        """Give the streams back. With `for_good` this process is about to end, and another reads its pipe."""
        if self._real is None:
            return
        try:
            if self._capture:
                self._capture.stop(for_good=for_good)
            self.hand_on()
            for console in self._consoles:
                console.finish()
        finally:
            self._real.install()
            self._real = None
            self._capture = None

    def owned_by(self, console: Console) -> AbstractContextManager[int | None]:
        """The output of a child that is started in the block is this console's, whenever it comes."""
        return self._capture.owned_by(console) if self._capture else nullcontext()

    def console_of_this_thread(self) -> Console | None:
        """None for a thread that was here before the run, and so is no application's."""
        if threading.get_ident() == self._starting_thread:  # the usual case, which needs no search
            return self.current
        thread = threading.current_thread()
        return None if thread in self._bystanders else self.thread_owners.get(thread, self.current)

    def hand_on(self) -> None:
        """Give the consoles what has been written to the descriptors."""
        capture = self._capture
        if capture is None:
            return
        with self._lock:
            self.has_news = not capture.is_exact
            self._waiting_since_s = None
            if error := self._listeners_error:
                self._listeners_error = None
                raise error
            if not capture.is_exact:
                capture.read()
            while piece := capture.take():
                piece.owner.write(piece.tick, piece.data)

    def in_forked_child(self) -> None:
        """A child of a fork has none of our threads, and must not use our connection. It has the pipe."""
        if self._capture:
            self._forked_stream = open(  # noqa: SIM115 (it lasts as long as the process)
                1, "w", buffering=1, encoding="utf-8", errors="backslashreplace", closefd=False
            )

    def write(self, descriptor: int, written: str | bytes) -> None:
        """Take what was written to one of the stand-ins."""
        if self._forked_stream:
            _write_text(self._forked_stream, written)
        elif self._real is None:  # the run is over, and something such as a logging handler kept a stand-in
            stream = Streams.present()[descriptor - 1]
            _write_text(sys.__stderr__ if stream in self.stand_ins else stream, written)
        elif threading.get_ident() == self._listening_thread:
            _write_text(self._real[descriptor - 1], written)
        elif "bdb" in sys.modules and in_debugger(sys._getframe()):
            self._write_for_debugger(self._real.stdout, written)
        elif console := self.console_of_this_thread():
            with self._lock:
                if self.has_news:
                    self.hand_on()
                console.write(console.now(), written)
        else:
            with self.as_listener():
                _write_text(self._real[descriptor - 1], written)

    def flush(self, descriptor: int) -> None:
        if self._forked_stream:
            self._forked_stream.flush()
        elif self._real and threading.get_ident() == self._listening_thread:
            _flush(self._real[descriptor - 1])

    def _write_for_debugger(self, stream: TextIO, written: str | bytes) -> None:
        """From here on the descriptors are the terminal's, without which a prompt has no line editing."""
        if self._capture:
            self._capture.give_back()
        _write_text(stream, written)
        _flush(stream)

    @contextmanager
    def as_listener(self) -> Iterator[None]:
        """What this thread writes within the block is no application's."""
        lending = self._capture.lent() if self._capture and not self._in_our_process else nullcontext()
        with self._lock, lending:
            applications = Streams.present()  # it may have redirected them
            if self._real:
                self.stand_ins.install()
            self._listening_thread = threading.get_ident()
            self.listener_is_busy = True
            try:
                yield
            finally:
                self.listener_is_busy = False
                self._listening_thread = None
                applications.install()

    def _stamp(self, owner: Console | None) -> tuple[Console, int]:
        console = owner or self.current
        assert console
        return console, console.now()

    def _note_news(self) -> None:
        self.has_news = True

    def _hand_on_if_overdue(self) -> None:
        """On the reading thread, for what a long call writes. Lending the descriptors from here is a last
        resort, since the application's own writes would meanwhile escape."""
        capture = self._capture
        if capture is None or not capture.has_pieces:
            return
        since_s = self._waiting_since_s or time.monotonic()
        self._waiting_since_s = since_s
        has_waited = time.monotonic() - since_s > _LONGEST_WAIT_S
        is_due = has_waited or bool(capture.pieces)  # their pipe was filling, so hold its writer back
        if (is_due and self._in_our_process) or len(capture.pieces) > _MOST_WAITING_PIECES:
            try:
                self.hand_on()
            except BaseException as error:
                self._listeners_error = error
                self.has_news = True


class _StandIn(io.TextIOBase):
    """Takes the place of `sys.stdout` or `sys.stderr`."""

    encoding = "utf-8"
    errors = "backslashreplace"
    line_buffering = True
    mode = "w"

    def __init__(self, output: Output, descriptor: int) -> None:
        self.name = "<stdout>" if descriptor == 1 else "<stderr>"
        self._output = output
        self._descriptor = descriptor
        self.buffer = _BinaryStandIn(output, descriptor)

    def reconfigure(self, **options: object) -> None:
        """Lines are handed on as text and at once, so there is no encoding or buffering to set."""

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError(f"write() argument must be str, not {type(text).__name__}")
        self._output.write(self._descriptor, text)
        return len(text)

    def flush(self) -> None:
        self._output.flush(self._descriptor)


class _BinaryStandIn(io.RawIOBase):
    """Takes the place of `sys.stdout.buffer`."""

    def __init__(self, output: Output, descriptor: int) -> None:
        self._output = output
        self._descriptor = descriptor

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def write(self, data: Any) -> int:
        written = bytes(data)
        self._output.write(self._descriptor, written)
        return len(written)

    def close(self) -> None:
        """A text stream that an application wraps around this would close it for every other node."""


def _write_text(stream: TextIO | None, written: str | bytes) -> None:
    if stream:
        stream.write(written if isinstance(written, str) else written.decode(errors="backslashreplace"))


def _flush(stream: TextIO | None) -> None:
    if stream and not getattr(stream, "closed", False) and hasattr(stream, "flush"):
        stream.flush()
