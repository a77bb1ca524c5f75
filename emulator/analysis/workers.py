"""The processes that share the runs of a sweep or an exploration.

They are fresh interpreters, and not those of `multiprocessing`, which would run the user's script again in
each. So a script needs no `__main__` guard, and a class that it defines reaches a worker by value.

A worker is sent pickles on its standard input: a `Setup`, then one piece of work at a time, and last an
empty one. It answers on its standard output. Those are the only pipes that a child can be given on every
platform.

No worker outlives its pool or its caller. Only the caller holds the other end of its standard input, and it
exits when that end is closed.
"""

from __future__ import annotations

import io
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any, NamedTuple, TextIO, cast

import cloudpickle

from emulator.errors import InputError
from emulator.guard import family
from emulator.programs import loading

_WAKE_EVERY_S = 0.5  # so that Ctrl-C is noticed even if another thread received it
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_GREETING = b"bittide worker\n"  # the answers follow it, clear of what Python printed as it started
_NO_MORE = b""
_DIED = object()
_TO_END_CHILDREN_S = 3.0
_STDIN = 0
_STDOUT = 1
_STDERR = 2


class Setup(NamedTuple):
    """What a pool is for."""

    do: Callable[[Any], object]  # is called in a worker with each piece of work, and gives its outcome
    classes: Mapping[str, Any]  # from `loading.pickled`
    noun: str  # as in "sweep"
    if_one_dies: str  # advice
    has_children: bool = False  # whether a worker starts processes, which it must be given time to end


class _Answer(NamedTuple):
    worker: _Worker
    outcome: object


class Pool:
    """Workers that each do one piece of work at a time. They are ended when `stack` is closed."""

    def __init__(self, stack: ExitStack, size: int, setup: Setup) -> None:
        self.size = size
        self._answers: queue.SimpleQueue[_Answer] = queue.SimpleQueue()  # at most two from each worker
        self._workers = [_Worker(stack, self._answers, setup) for _ in range(size)]
        self._labels: dict[_Worker, Any] = {}  # of the work that each busy worker has
        self._setup = setup
        message = pickle.dumps(setup)
        for worker in self._workers:
            worker.send(message)

    @property
    def busy(self) -> int:
        return len(self._labels)

    def give(self, label: Any, work: Any) -> None:
        """Give a piece of work to a worker that is idle. There must be one."""
        worker = next(worker for worker in self._workers if worker not in self._labels)
        self._labels[worker] = label
        worker.send(cloudpickle.dumps(work))

    def take(self) -> tuple[Any, Any]:
        """Wait for some piece of work to end, and give its label and its outcome.

        The outcome may be an `InputError` that the work raised. The death of a worker raises one.
        """
        while True:
            with suppress(queue.Empty):
                worker, outcome = self._answers.get(timeout=_WAKE_EVERY_S)
                if outcome is _DIED:
                    raise InputError(f"A worker of the {self._setup.noun} died. {self._setup.if_one_dies}")
                return self._labels.pop(worker), outcome

    def dismiss(self) -> None:
        """Let the idle workers exit as programs do, closing users' files and running their exit handlers."""
        for worker in self._workers:
            worker.send(_NO_MORE)
        for worker in self._workers:
            worker.process.wait()


class _Worker:
    """The caller's hold on one worker, which is killed when `stack` is closed if it is still running."""

    def __init__(self, stack: ExitStack, answers: queue.SimpleQueue[_Answer], setup: Setup) -> None:
        self._has_children = setup.has_children
        command = [sys.executable, "-u", "-c", _PROGRAM, *map(str, sys.path)]
        with _terminal_signals_blocked():
            try:
                self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            except OSError as error:
                raise InputError(
                    f"The {setup.noun}'s workers cannot start: {error.strerror}. Lower --jobs."
                ) from None
            self._requests = cast(IO[bytes], self.process.stdin)
            stack.callback(self._end)
            threading.Thread(target=self._pass_on, args=(answers,), daemon=True).start()

    def send(self, message: bytes) -> None:
        with suppress(OSError):  # it has died, which its answers will show
            pickle.dump(message, self._requests)
            self._requests.flush()

    def _pass_on(self, answers: queue.SimpleQueue[_Answer]) -> None:
        try:
            with cast(IO[bytes], self.process.stdout) as output, suppress(EOFError, pickle.UnpicklingError):
                for line in output:
                    if line.endswith(_GREETING):
                        break
                while True:
                    answers.put(_Answer(self, pickle.load(output)))
        finally:
            answers.put(_Answer(self, _DIED))

    def _end(self) -> None:
        with suppress(OSError):
            self._requests.close()
        if self._has_children:
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_TO_END_CHILDREN_S)
        self.process.kill()
        self.process.wait()


@contextmanager
def _terminal_signals_blocked() -> Iterator[None]:
    """What starts within the block inherits the mask, so Ctrl-C and a hangup reach only the caller."""
    if sys.platform == "win32":
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def serve() -> None:
    """A worker's whole life."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows has no mask
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()  # at most the setup and one piece of work
    threading.Thread(target=_receive_until_closed, args=(os.dup(_STDIN), inbox), daemon=True).start()
    caller = os.fdopen(os.dup(_STDOUT), "wb")
    # A user's controller reads nothing, and what it prints stays clear of the answers and of a sweep's JSON.
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), _STDIN)
    os.dup2(_STDERR, _STDOUT)
    sys.stdout = _never_failing(sys.stdout)
    sys.stderr = _never_failing(sys.stderr)

    setup: Setup = pickle.loads(inbox.get())
    with suppress(BrokenPipeError), caller, loading.providing(setup.classes):
        caller.write(_GREETING)
        for message in iter(inbox.get, _NO_MORE):
            pickle.dump(_outcome_of(setup.do, pickle.loads(message)), caller)
            caller.flush()


class _LossyFile(io.FileIO):
    """Drops what cannot be written."""

    def write(self, data: Any) -> int:
        with suppress(OSError):
            return super().write(data)
        return len(data)


def _never_failing(stream: TextIO) -> TextIO:
    """A stream that is full, or whose reader has gone, must not fail the runs of a controller that prints."""
    file = _LossyFile(stream.fileno(), "w", closefd=False)
    return io.TextIOWrapper(file, encoding=stream.encoding, errors="backslashreplace", write_through=True)


def _receive_until_closed(descriptor: int, inbox: queue.SimpleQueue[bytes]) -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        with open(descriptor, "rb", closefd=False) as requests:
            while (message := pickle.load(requests)) != _NO_MORE:
                inbox.put(message)
        inbox.put(_NO_MORE)
        os.read(descriptor, 1)  # Python cannot exit while a thread waits in a buffered file
    if hasattr(os, "fork"):
        family.end(lambda: family.descendants(os.getpid()), at_once=True)
    os._exit(1)


def _outcome_of(do: Callable[[Any], object], work: object) -> object:
    try:
        return do(work)
    except InputError as error:
        return error
