"""Many predictions on all cores, each reduced to its settling time, the depth it needs and its slip."""

from __future__ import annotations

import itertools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection

import numpy as np

from emulator.analysis import convergence
from emulator.analysis.networks import with_capacity
from emulator.analysis.sweep.plan import Trial
from emulator.engines.outcome import Outcome
from emulator.engines.predict import simulate
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import DOWN
from emulator.store.samples import in_memory

SLIPS = ("underflow", "overflow")
BOTTOMLESS = 2**40  # frames


@dataclass(frozen=True)
class Measures:
    """The columns of sweep.csv, after the varied keys and the seed."""

    status: str
    converged: bool
    settling_time_s: float | None
    settling_ticks: int | None
    depth_needed: int | None
    slips: int
    link: str | None
    tick: int | None
    kp: float
    ki: float
    message: str | None


def measure(network: Network) -> Measures:
    outcome = simulate(network)
    failure, settling_s = outcome.failure, None
    if failure is None:
        events = sorted(
            (event for record in outcome.records for event in record.events), key=lambda e: e.time_s
        )
        settling_s = convergence.settling_time_s(network, in_memory(outcome.samples), events)
    slipped = failure is not None and failure.status in SLIPS
    roomy = with_capacity(network, BOTTOMLESS) if slipped else network
    return Measures(
        status=failure.status if failure else "ok",
        converged=settling_s is not None,
        settling_time_s=settling_s,
        settling_ticks=None if settling_s is None else _ticks_by(network, outcome, settling_s),
        depth_needed=_depth_needed(roomy, simulate(roomy) if slipped else outcome),
        slips=int(slipped),
        link=failure.link if failure else None,
        tick=failure.tick if failure else None,
        kp=network.controller.kp,
        ki=network.controller.ki,
        message=failure.message if failure else None,
    )


def _ticks_by(network: Network, outcome: Outcome, time_s: float) -> int:
    """How many ticks the foremost node had run at its last sample up to that time."""
    samples = max(
        int(rows["k"][rows["time_s"] <= time_s].max(initial=0)) for rows in outcome.samples.values()
    )
    return samples * network.controller.poll_period


def _depth_needed(network: Network, outcome: Outcome) -> int | None:
    """A capacity with which buffers that start half full never slip. None if the run fails with any."""
    if outcome.failure:
        return None
    furthest = 0
    for name, rows in outcome.samples.items():
        starts = np.array([link.occupancy for link in network.inputs[name]], int)
        occupancy = np.where(rows["occupancy"] == DOWN, starts, rows["occupancy"])
        furthest = max(furthest, int(abs(occupancy - starts).max(initial=0)))
    # Samples fall half-way between ticks, and so may be a frame short of what a tick or an arrival meets.
    depth = 2 * (furthest + 1)
    if all((link.capacity, link.occupancy) == (2 * furthest, furthest) for link in network.links):
        return 2 * furthest  # this very run has shown that it is enough
    if _samples_tell_all(network, outcome):
        return depth
    too_few, step = depth - 2, 2
    while failure := simulate(with_capacity(network, depth)).failure:
        if failure.status not in SLIPS or depth > BOTTOMLESS:
            return None
        too_few, depth, step = depth, depth + step, 2 * step
    while depth - too_few > 2:
        middle = (depth + too_few) // 4 * 2
        too_few, depth = (
            (middle, depth) if simulate(with_capacity(network, middle)).failure else (too_few, middle)
        )
    return depth


def _samples_tell_all(network: Network, outcome: Outcome) -> bool:
    """Whether no two clocks can part by half a frame between one sample and the next."""
    if network.faults or network.run.record_every > 1:
        return False
    if any(link.jitter_s or link.drift_s_per_s for link in network.links):
        return False
    if any(node.wander_ppm or node.ramp_ppm_per_s for node in network.nodes):
        return False
    rates_hz = np.concatenate(
        [
            [node.uncorrected_hz for node in network.nodes],
            *(rows["frequency_hz"] for rows in outcome.samples.values()),
        ]
    )
    return bool((rates_hz.max() / rates_hz.min() - 1) * network.controller.poll_period < 0.5)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(trials: Sequence[Trial], jobs: int, on_done: Callable[[int, Measures], None]) -> None:
    """Calls `on_done` with each trial's position, in any order. No worker outlives the call or the caller."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    jobs = min(jobs, len(trials))
    waiting = enumerate(trials)
    running: dict[Future[Measures], int] = {}
    pool = ProcessPoolExecutor(jobs, context, _hold_on, (lifeline,))
    try:
        while True:
            # A worker inherits the mask, so Ctrl-C reaches only this process.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                for position, trial in itertools.islice(waiting, 2 * jobs - len(running)):
                    running[pool.submit(_work, trial)] = position
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            if not running:
                break
            for future in wait(running, 0.5, FIRST_COMPLETED).done:
                on_done(running.pop(future), future.result())
        pool.shutdown()
    except BrokenProcessPool:
        raise InputError(
            "A worker of the sweep died. If memory ran out, lower --jobs or raise run.record_every."
        ) from None
    except OSError as error:
        raise InputError(f"The sweep's workers cannot start: {error.strerror}. Lower --jobs.") from None
    finally:
        held.close()
        pool.shutdown()
        lifeline.close()


def _hold_on(lifeline: Connection) -> None:
    def watch() -> None:
        with suppress(EOFError):
            lifeline.recv()
        os._exit(1)

    os.dup2(2, 1)  # what a user's controller prints stays clear of the sweep's JSON
    threading.Thread(target=watch, daemon=True).start()


def _work(trial: Trial) -> Measures:
    return measure(trial.network())
