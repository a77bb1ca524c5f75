"""One run of a sweep: a prediction, reduced to its settling, the capacity it needs and its slip."""

from __future__ import annotations

from dataclasses import dataclass

from emulator.analysis.capacity import capacity_needed
from emulator.analysis.sweep import boot
from emulator.analysis.sweep.settling import Settling, settling
from emulator.analysis.warnings import warnings_of
from emulator.engines.outcome import Outcome
from emulator.engines.predict import simulate
from emulator.model.network import Network
from emulator.model.records import SLIPS, Status
from emulator.model.warnings import RunWarning
from emulator.store.collect import from_records
from emulator.store.result import Convergence
from emulator.store.samples import in_memory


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
    run = from_records(network, outcome.records, in_memory(outcome.samples), failure)
    if network.boot:
        settled, settling_ticks = boot.settling(run, outcome)
    else:
        settled = (
            Settling(Convergence.NOT_CONVERGED) if failure else settling(network, run.samples, run.events)
        )
        settling_ticks = None if settled.time_s is None else _ticks_by(network, outcome, settled.time_s)
    settling_s = settled.time_s
    slipped = failure is not None and failure.status in SLIPS
    return Measures(
        status=failure.status if failure else Status.OK,
        converged=settling_s is not None,
        settling_time_s=settling_s,
        settling_ticks=settling_ticks,
        depth_needed=(boot.capacity_needed if network.boot else capacity_needed)(network, outcome),
        slips=int(slipped),
        link=failure.link if failure else None,
        tick=failure.tick if failure else None,
        kp=network.controller.kp,
        ki=network.controller.ki,
        message=failure.message if failure else None,
        convergence=settled.convergence,
        convergence_reason=settled.reason,
        ripple_ppm=settled.ripple_ppm,
        warnings=tuple(warnings_of(run)),
    )


def _ticks_by(network: Network, outcome: Outcome, time_s: float) -> int:
    """How many ticks the foremost node had run at its last sample up to that time."""
    samples = max(
        int(rows["k"][rows["time_s"] <= time_s].max(initial=0)) for rows in outcome.samples.values()
    )
    return samples * network.controller.poll_period
