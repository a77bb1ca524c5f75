"""The verdict on a run is decided here: its status, its warnings, and whether its clocks converged.

The status is that of the run's one failure, which `store/collect.py` has picked from those that the nodes
reported. The warnings are gathered in `warnings.py`, and the test for convergence is in `convergence.py`.
`report/verdict_text.py` puts the verdict in words.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from emulator.analysis import boot, obstacles
from emulator.analysis.convergence import (
    Judgement,
    PartFrequency,
    judge_clocks,
    part_frequencies,
    surviving_parts,
)
from emulator.analysis.warnings import warnings_of
from emulator.model.records import SLIPS, Status
from emulator.model.warnings import RunWarning
from emulator.store.collect import Run
from emulator.store.result import Convergence

CLOCK_FAILURES = (*SLIPS, Status.DIVERGED, Status.BOOT_FAILED)
"""The ways in which the clocks and buffers alone end a run. `predict` foresees these."""


@dataclass(frozen=True)
class Verdict:
    """What summary.json says of a run as a whole."""

    status: Status
    warnings: Sequence[RunWarning]
    convergence: Convergence | None = None  # None for a run without clocks
    parts: Sequence[PartFrequency] = ()
    notes: Sequence[str] = ()
    reason: str | None = None  # why clocks that were judged are not found converged, as a clause


def judge(run: Run, *, clocked: bool) -> Verdict:
    """The verdict on a run that has ended. `clocked` is false for the twin, which has no clocks to judge."""
    status = run.failure.status if run.failure else Status.OK
    warnings = warnings_of(run)
    if not clocked:
        return Verdict(status, warnings)
    left = surviving_parts(run.network, run.events)
    parts = part_frequencies(run.network, run.samples, run.events, left)
    if status in CLOCK_FAILURES:
        return Verdict(status, warnings, Convergence.NOT_CONVERGED, parts)
    clocks = judge_clocks(run.network, run.samples, run.events, left)
    if clocks.convergence == Convergence.TOO_SHORT and boot.shows_convergence(run):
        may_creep = obstacles.integrals_lead(run.network)
        clocks = Judgement(Convergence.CONVERGED, may_creep=may_creep)
    notes = []
    # After any other failure, the state of the clocks would only distract from the cause.
    if clocks.reason and status in (Status.OK, Status.INTERRUPTED):
        too_short = clocks.convergence == Convergence.TOO_SHORT
        notes.append(f"{'No verdict on the clocks' if too_short else 'Not converged'}: {clocks.reason}.")
    if clocks.may_creep and status in (Status.OK, Status.INTERRUPTED):
        notes.append(
            "The clocks agree and the buffers rest. Under PI control, their common frequency may still creep"
            " in a longer run."
        )
    return Verdict(status, warnings, clocks.convergence, parts, notes, clocks.reason)
