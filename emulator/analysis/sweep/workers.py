"""The processes that share a sweep's runs.

They are fresh interpreters, and not those of `multiprocessing`, which would run the user's script again in
each. So a script needs no `__main__` guard, and a class that it defines reaches a worker by value.

A worker is sent pickles on its standard input: the classes, then one trial at a time, and last an empty one.
It answers on its standard output. Those are the only pipes that a child can be given on every platform.

No worker outlives the sweep or its caller. Only the caller holds the other end of its standard input, and it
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
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any, NamedTuple, TextIO, cast

import cloudpickle

from emulator.analysis.sweep.plan import Plan, Trial
from emulator.analysis.sweep.runs import Measures, measure
from emulator.errors import InputError
from emulator.model.network import Code
from emulator.programs import loading

_WAKE_EVERY_S = 0.5  # so that Ctrl-C is noticed even if another thread received it
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_GREETING = b"bittide sweep worker\n"  # the answers follow it, clear of what Python printed as it started
_NO_MORE = b""
_DIED = "A worker of the sweep died. If memory ran out, lower --jobs or raise run.record_every."
_STDIN = 0
_STDOUT = 1
_STDERR = 2


class _Answer(NamedTuple):
    worker: _Worker
    outcome: Measures | InputError


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_all(plan: Plan, jobs: int, on_done: Callable[[int, Measures], None]) -> None:
    """Measure every trial, and call `on_done` with its position and its measures, in any order."""
    classes = pickle.dumps(loading.pickled(map(Code, plan.controllers)))
    waiting = enumerate(plan.trials)
    running: dict[_Worker, int] = {}  # the position of each busy worker's trial
    answers: queue.SimpleQueue[_Answer] = queue.SimpleQueue()  # at most two from each worker

    def give_work(worker: _Worker) -> None:
        if following := next(waiting, None):
            position, trial = following
            running[worker] = position
            worker.send(cloudpickle.dumps(trial))
        else:
            worker.send(_NO_MORE)

    with ExitStack() as stack:
        workers = [_Worker(stack, answers) for _ in range(min(jobs, len(plan.trials)))]
        for worker in workers:
            worker.send(classes)
            give_work(worker)
        while running:
            try:
                worker, outcome = answers.get(timeout=_WAKE_EVERY_S)
            except queue.Empty:
                continue
            if worker not in running:  # it had no more to do, and has exited
                continue
            if isinstance(outcome, InputError):
                raise outcome
            on_done(running.pop(worker), outcome)
            give_work(worker)
        for worker in workers:
            worker.process.wait()  # it closes a controller's files and runs its exit handlers


class _Worker:
    """The caller's hold on one worker, which is killed when `stack` is closed if it is still running."""

    def __init__(self, stack: ExitStack, answers: queue.SimpleQueue[_Answer]) -> None:
        command = [sys.executable, "-u", "-c", _PROGRAM, *map(str, sys.path)]
        with _terminal_signals_blocked():
            try:
                self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            except OSError as error:
                raise InputError(
                    f"The sweep's workers cannot start: {error.strerror}. Lower --jobs."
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
            answers.put(_Answer(self, InputError(_DIED)))

    def _end(self) -> None:
        self.process.kill()
        self.process.wait()
        with suppress(OSError):
            self._requests.close()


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
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()  # at most the classes and one trial
    threading.Thread(target=_receive_until_closed, args=(os.dup(_STDIN), inbox), daemon=True).start()
    caller = os.fdopen(os.dup(_STDOUT), "wb")
    # A user's controller reads nothing, and what it prints stays clear of the answers and of a sweep's JSON.
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), _STDIN)
    os.dup2(_STDERR, _STDOUT)
    sys.stdout = _never_failing(sys.stdout)
    sys.stderr = _never_failing(sys.stderr)

    with suppress(BrokenPipeError), caller, loading.providing(pickle.loads(inbox.get())):
        caller.write(_GREETING)
        for message in iter(inbox.get, _NO_MORE):
            pickle.dump(_outcome_of(pickle.loads(message)), caller)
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
    os._exit(1)


def _outcome_of(trial: Trial) -> Measures | InputError:
    try:
        return measure(trial.network())
    except InputError as error:
        return error
