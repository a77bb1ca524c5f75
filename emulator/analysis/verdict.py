"""The verdict on a run is decided here: its status, and whether its clocks converged.

The status is that of the run's one failure, which `store/collect.py` has picked from those that the nodes
reported. The test for convergence is in `convergence.py`, and `report/wording.py` puts the verdict in words.
"""

from __future__ import annotations

from dataclasses import dataclass

from emulator.analysis.convergence import why_not_converged
from emulator.model.records import SLIPS, Status
from emulator.store.collect import Run

CLOCK_FAILURES = (*SLIPS, Status.DIVERGED)
"""The ways in which the clocks and buffers alone end a run. `predict` foresees these."""


@dataclass(frozen=True)
class Verdict:
    """What summary.json says of a run as a whole."""

    status: Status
    converged: bool | None  # None for a run without clocks
    notes: tuple[str, ...] = ()


def judge(run: Run, *, clocked: bool) -> Verdict:
    """The verdict on a run that has ended. `clocked` is false for the twin, which has no clocks to judge."""
    status = run.failure.status if run.failure else Status.OK
    if not clocked:
        return Verdict(status, converged=None)
    if status in CLOCK_FAILURES:
        return Verdict(status, converged=False)
    reason = why_not_converged(run.network, run.samples, run.events)
    if not reason:
        return Verdict(status, converged=True)
    # After any other failure, the state of the clocks would only distract from the cause.
    notes = (f"Not converged: {reason}.",) if status in (Status.OK, Status.INTERRUPTED) else ()
    return Verdict(status, converged=False, notes=notes)
