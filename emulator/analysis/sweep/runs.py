"""One run of a sweep: a prediction, reduced to its settling, the capacity it needs and its slip."""

from __future__ import annotations

from dataclasses import dataclass

from emulator.analysis.capacity import capacity_needed
from emulator.analysis.sweep.settling import Settling, settling
from emulator.analysis.warnings import warnings_of
from emulator.engines.outcome import Outcome
from emulator.engines.predict import simulate
from emulator.model.network import Network
from emulator.model.records import SLIPS, Status
from emulator.model.warnings import RunWarning
from emulator.store.collect import Run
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
