"""Many predictions on all cores, each reduced to its settling, the capacity it needs and its slip."""

from __future__ import annotations

import itertools
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection

from emulator.analysis.capacity import capacity_needed
from emulator.analysis.sweep.plan import Trial
from emulator.analysis.sweep.settling import Settling, settling
from emulator.analysis.warnings import warnings_of
from emulator.engines.outcome import Outcome
from emulator.engines.predict import simulate
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import SLIPS, Status
from emulator.model.warnings import RunWarning
from emulator.store.collect import Run
from emulator.store.result import Convergence
from emulator.store.samples import in_memory

_QUEUED_PER_WORKER = 2  # enough that no worker waits for its next trial
_MOST_WORKERS_ON_WINDOWS = 61  # Python's pool refuses more
_WAKE_EVERY_S = 0.5  # so that Ctrl-C is noticed even if another thread received it


@dataclass(frozen=True)
class Measures:
    """The columns of sweep.csv, after the varied keys and the seed."""

    status: Status
    converged: bool
    settling_time_s: float | None
    settling_ticks: int | None
    depth_needed: int | None  # the capacity that the buffers need
    slips: int  # 1 or 0, since the first slip ends a run
    link: str | None
    tick: int | None
    kp: float
    ki: float
    message: str | None
    convergence: Convergence
    convergence_reason: str | None  # why a run that did not fail has not converged
    ripple_ppm: float | None
    warnings: tuple[RunWarning, ...]


def measure(network: Network) -> Measures:
    outcome = simulate(network)
    failure = outcome.failure
    events = sorted(
        (event for record in outcome.records for event in record.events), key=lambda event: event.time_s
    )
    samples = in_memory(outcome.samples)
    settled = Settling(Convergence.NOT_CONVERGED) if failure else settling(network, samples, events)
    settling_s = settled.time_s
    records = {record.name: record for record in outcome.records}
    slipped = failure is not None and failure.status in SLIPS
    return Measures(
        status=failure.status if failure else Status.OK,
        converged=settling_s is not None,
        settling_time_s=settling_s,
        settling_ticks=None if settling_s is None else _ticks_by(network, outcome, settling_s),
        depth_needed=capacity_needed(network, outcome),
        slips=int(slipped),
        link=failure.link if failure else None,
        tick=failure.tick if failure else None,
        kp=network.controller.kp,
        ki=network.controller.ki,
        message=failure.message if failure else None,
        convergence=settled.convergence,
        convergence_reason=settled.reason,
        ripple_ppm=settled.ripple_ppm,
        warnings=tuple(warnings_of(Run(network, records, samples, events, failure))),
    )


def _ticks_by(network: Network, outcome: Outcome, time_s: float) -> int:
    """How many ticks the foremost node had run at its last sample up to that time."""
    samples = max(
        int(rows["k"][rows["time_s"] <= time_s].max(initial=0)) for rows in outcome.samples.values()
    )
    return samples * network.controller.poll_period


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_all(trials: Sequence[Trial], jobs: int, on_done: Callable[[int, Measures], None]) -> None:
    """Measure every trial, and call `on_done` with its position and its measures, in any order.

    No worker outlives the call or the caller. Each watches a pipe whose other end only this process holds,
    and exits when that end is closed.
    """
    context = multiprocessing.get_context("spawn")
    workers_end, own_end = context.Pipe(duplex=False)
    jobs = min(jobs, len(trials))
    if sys.platform == "win32":
        jobs = min(jobs, _MOST_WORKERS_ON_WINDOWS)
    waiting = enumerate(trials)
    running: dict[Future[Measures], int] = {}
    with _terminal_signals_blocked():  # the pool starts a process that tracks its semaphores
        pool = ProcessPoolExecutor(
            jobs, mp_context=context, initializer=_set_up_worker, initargs=(workers_end,)
        )
    try:
        while True:
            with _terminal_signals_blocked():
                for position, trial in itertools.islice(waiting, _QUEUED_PER_WORKER * jobs - len(running)):
                    running[pool.submit(_work, trial)] = position
            if not running:
                break
            for future in wait(running, timeout=_WAKE_EVERY_S, return_when=FIRST_COMPLETED).done:
                on_done(running.pop(future), future.result())
        pool.shutdown()
    except BrokenProcessPool:
        raise InputError(
            "A worker of the sweep died. If memory ran out, lower --jobs or raise run.record_every."
        ) from None
    except OSError as error:
        raise InputError(f"The sweep's workers cannot start: {error.strerror}. Lower --jobs.") from None
    finally:
        own_end.close()
        pool.shutdown()
        workers_end.close()


@contextmanager
def _terminal_signals_blocked() -> Iterator[None]:
    """A process started within the block inherits the mask, so Ctrl-C and a hangup reach only this one."""
    if sys.platform == "win32":
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _set_up_worker(pipe: Connection) -> None:
    def exit_once_closed() -> None:
        with suppress(EOFError, OSError):
            pipe.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows has no mask
    # What a user's controller prints goes to standard error, clear of the sweep's JSON.
    os.dup2(2, 1)
    threading.Thread(target=exit_once_closed, daemon=True).start()


def _work(trial: Trial) -> Measures:
    return measure(trial.network())
