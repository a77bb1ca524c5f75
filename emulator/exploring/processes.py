"""Making explored runs on all cores, each in a process of its own.

A worker forks for each piece of work. So no run finds what another has left in a global or a library, and
what it does cannot depend on which worker had it. A run that crashes or hangs in native code takes only its
fork with it. The worker stands in for the run's guard, since starting one would cost more than a short run.
"""

from __future__ import annotations

import gc
import importlib
import mmap
import os
import pickle
import select
import shutil
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from emulator.analysis.workers import Pool
from emulator.errors import InputError
from emulator.exploring import trial
from emulator.exploring.schedules import Schedule
from emulator.exploring.search import lasting
from emulator.exploring.trial import Outcome
from emulator.guard import beacon, family
from emulator.guard.beacon import Beacon
from emulator.guard.client import surroundings
from emulator.guard.findings import Cause, Finding, how_it_ended
from emulator.guard.watch import Watch
from emulator.model.network import Network
from emulator.model.records import RunFailure, Status
from emulator.programs.folders import is_library

_POLL_S = 0.05
_EXIT_S = 0.0002
_READ_BYTES = 1 << 16
_LEAD_PER_WORKER = 64  # how many runs may end while an earlier one is still awaited


class _Trial(NamedTuple):
    """The work of one explored run. Any other work is a function."""

    ticks: int | None
    schedule: Schedule


class Runs:
    """The caller's side: a `Runner` that keeps a pool busy."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    def __call__(
        self, ticks: int | None, schedules: Iterable[Schedule]
    ) -> Iterator[tuple[Schedule, Outcome]]:
        for work, outcome in self._in_order(_Trial(ticks, schedule) for schedule in schedules):
            yield work.schedule, outcome

    def call(self, function: Callable[[], object]) -> Any:
        """What a function that may run users' code returns, or else the `Outcome` of its process's death."""
        _, returned = next(self._in_order([function]))
        return returned

    def _in_order(self, works: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        pool = self._pool
        batch = object()  # workers may still be busy with an earlier batch, whose outcomes are not wanted
        waiting = enumerate(works)
        given: dict[int, Any] = {}  # the work that has not been handed back, in order
        ended: dict[int, Any] = {}
        is_all_given = False
        while given or not is_all_given:
            has_room = pool.busy < pool.size and len(given) < _LEAD_PER_WORKER * pool.size
            if has_room and not is_all_given:
                if following := next(waiting, None):
                    position, given[position] = following
                    pool.give((batch, position), given[position])
                is_all_given = following is None
            elif given and (first := next(iter(given))) in ended:
                if isinstance(ended[first], BaseException):
                    raise ended[first]
                yield given.pop(first), ended.pop(first)
            else:
                (its_batch, position), outcome = pool.take()
                if its_batch is batch:
                    ended[position] = outcome


@dataclass
class Worker:
    """A worker's side. It is called with each piece of work."""

    network: Network
    scratch: Path
    has_libraries: bool = False

    def __call__(self, work: _Trial | Callable[[], object]) -> object:
        scratch = self.scratch / str(os.getpid())
        try:
            if not hasattr(os, "fork"):
                return self._do(work, scratch, nullcontext)
            return self._in_a_fork(partial(self._do, work, scratch))
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _do(self, work: _Trial | Callable[[], object], scratch: Path, watched: trial.Watched) -> object:
        if not isinstance(work, _Trial):
            return work()
        result = trial.run(lasting(self.network, work.ticks), work.schedule, scratch, watched)
        return trial.outcome_of(result.ended, work.schedule)

    def _in_a_fork(self, do: Callable[[trial.Watched], object]) -> object:
        gc.freeze()  # or else the child's collections would copy every page
        family.adopt_orphans()
        child = _Child(self.network, do, names_libraries=not self.has_libraries)
        answer = child.wait()
        if not self.has_libraries:
            self.has_libraries = True
            for name in answer.libraries:
                with suppress(Exception):
                    importlib.import_module(name)
        return answer.outcome


class _Answer(NamedTuple):
    """What a fork tells its worker."""

    outcome: object
    libraries: Sequence[str] = ()  # that it had to import, which the worker can spare those after it


class _Child:
    """A fork that does one piece of work, and its worker's hold on it."""

    def __init__(
        self, network: Network, do: Callable[[trial.Watched], object], *, names_libraries: bool
    ) -> None:
        self._network = network
        self._beacon = Beacon(mmap.mmap(-1, beacon.SIZE_BYTES))
        self._is_watched = mmap.mmap(-1, 1)  # set while applications run, which is when the beacon moves
        self._reading, writing = os.pipe()
        try:
            self._pid = os.fork()
        except OSError as error:
            raise InputError(f"A run cannot start: {error.strerror}. Lower --jobs.") from None
        if self._pid == 0:
            self._be_the_child(do, writing, names_libraries)
        os.close(writing)

    def wait(self) -> _Answer:
        """Its own children may keep the pipe open, so the end of that does not mark the end of the answer."""
        watch = Watch(self._pid, self._beacon, self._network.run.app_timeout_s)
        received = bytearray()
        is_overdue = False
        ended = 0
        while True:
            is_readable = select.select([self._reading], [], [], 0 if ended else _POLL_S)[0]
            if is_readable and (data := os.read(self._reading, _READ_BYTES)):
                received += data
                continue
            if ended:
                break
            if not self._is_watched[0]:
                self._beacon.beat()
            watch.look()
            if watch.is_overdue:
                is_overdue = True
                os.kill(self._pid, signal.SIGKILL)
            if is_readable:  # the pipe has closed, so the exit is all but complete
                time.sleep(_EXIT_S)
            ended, wait_status = os.waitpid(self._pid, os.WNOHANG)
        os.close(self._reading)
        _end_orphans()
        if wait_status == 0 and received:
            answer: _Answer = pickle.loads(received)
            return answer
        return _Answer(self._death(how_it_ended(wait_status), is_overdue))

    def _death(self, how: str, is_overdue: bool) -> Outcome:
        network = self._network
        if self._is_watched[0]:
            node = network.nodes[self._beacon.cells[beacon.NODE]]
            tick = node.start_tick + self._beacon.ticks_gone
            finding = Finding(Cause.OVERDUE if is_overdue else Cause.ENDED, node.name, tick, None)
            message = finding.message(network.run.app_timeout_s, how)
            failure = RunFailure(Status.APP_ERROR, message, node.name, tick=tick)
        else:
            failure = RunFailure(Status.APP_ERROR, f"The run was being checked when {how}.")
        return Outcome(trial.way_of(failure, network), failure)

    @contextmanager
    def _watched(self) -> Iterator[None]:
        surroundings.parents_beacon = self._beacon
        self._is_watched[0] = 1
        yield
        self._is_watched[0] = 0
        surroundings.parents_beacon = None

    def _be_the_child(
        self, do: Callable[[trial.Watched], object], writing: int, names_libraries: bool
    ) -> NoReturn:
        status = 1
        try:
            with open(os.devnull, "wb") as nowhere:  # a check that prints would do so on every run
                os.dup2(nowhere.fileno(), 1)
                os.dup2(nowhere.fileno(), 2)
            known = set(sys.modules)
            try:
                outcome = do(self._watched)
            except InputError as error:
                outcome = error
            except KeyboardInterrupt:  # no Ctrl-C reaches a worker
                outcome = InputError("An application or a check raised KeyboardInterrupt.")
            except BaseException:  # a bug of ours, whose traceback would not survive pickling
                outcome = RuntimeError(f"An explored run failed.\n{traceback.format_exc()}")
            libraries = _libraries(known) if names_libraries else []
            with open(writing, "wb", closefd=False) as pipe:
                pickle.dump(_Answer(outcome, libraries), pipe)
            status = 0
        finally:
            os._exit(status)


def _libraries(known: set[str]) -> list[str]:
    """The modules that have been imported since, and are not the user's own."""
    return [
        name
        for name, module in list(sys.modules.items())
        if name not in known
        and (
            name.partition(".")[0] in (*sys.stdlib_module_names, "emulator")
            or is_library(getattr(module, "__file__", None))
        )
    ]


def _end_orphans() -> None:
    """End what a run has left running. Asking for children is far cheaper than listing all processes."""
    with suppress(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)
        family.end(lambda: family.descendants(os.getpid()), at_once=True)
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
