"""The figures of a sweep for a network that boots, whose settling is over before its run begins."""

from __future__ import annotations

import numpy as np

from emulator.analysis.capacity import search_from
from emulator.analysis.sweep.settling import Settling
from emulator.analysis.verdict import judge
from emulator.engines.outcome import Outcome
from emulator.model.network import Network
from emulator.store.collect import Run
from emulator.store.result import Convergence


def settling(run: Run, outcome: Outcome) -> tuple[Settling, int | None]:
    """The time to the start and the ripple at the end of the boot, and the largest count at the start."""
    assert run.network.boot
    verdict = judge(run, clocked=True)
    nodes = [record.boot for record in run.records.values() if record.boot]
    if run.failure:
        return Settling(Convergence.NOT_CONVERGED), None
    if verdict.convergence and verdict.convergence != Convergence.CONVERGED:
        return Settling(verdict.convergence, verdict.reason), None
    started_s = nodes[0].started_s or 0.0
    ripples_ppm = [0.0]
    for rows in outcome.counters.values():
        late_hz = rows["frequency_hz"][rows["time_s"] >= started_s - run.network.boot.stable_for_s / 4]
        if len(late_hz):
            ripples_ppm.append(1e6 * float(np.ptp(late_hz) / late_hz.mean()))
    settled = Settling(Convergence.CONVERGED, time_s=started_s, ripple_ppm=round(max(ripples_ppm), 6))
    return settled, max(node.start_count or 0 for node in nodes)


def capacity_needed(network: Network, outcome: Outcome) -> int | None:
    """The least even capacity with which it boots and then runs with no slip."""
    return None if outcome.boot_timed_out else search_from(network, 2)
