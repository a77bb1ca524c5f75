"""All that `bittide check` has to say of a network, as plain data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from emulator.analysis.check.remedies import Reload, mend
from emulator.analysis.check.risks import Study
from emulator.config.quantities import format_quantity
from emulator.model.network import Network
from emulator.theory import steady
from emulator.theory.rounding import rounded

CONVERGED_SETTLING_TIMES = 2  # so that the last quarter of the run is at rest, and long enough to judge


def assess(network: Network, reload: Reload) -> dict[str, Any]:
    """`reload` gives the same configuration with more overrides. What does not apply is None."""
    study = Study(network)
    state, controller, troubles = study.state, network.controller, study.troubles
    fix = mend(study, reload) if troubles else None
    one_frequency = bool((state.frequency_hz == state.frequency_hz[0]).all())
    settling_ticks = _whole(state.settling_ticks)
    return {
        "format": 1,
        "name": network.name,
        "timing": network.run.timing,
        "ticks": network.run.ticks,
        "slowdown": network.run.slowdown,
        "controller": {
            "kind": controller.kind,
            "kp": controller.kp if study.has_theory and controller.kind != "none" else None,
            "ki": controller.ki if controller.kind == "pi" else None,
            "poll_period": controller.poll_period,
            "delay": controller.delay,
            "reframe_after": controller.reframe_after,
            "step_ppm": controller.step_ppm,
            "limit_ppm": controller.limit_ppm,
        },
        "frequency_hz": _real(state.frequency_hz[0]) if one_frequency else None,
        "time_constant_ticks": _whole(state.time_constant_ticks),
        "settling_ticks": settling_ticks,
        "settling_time_s": settling_ticks and steady.duration_s(network, settling_ticks),
        "predicted_ticks": study.trial_ticks,
        "nodes": {
            node.name: {
                "offset_ppm": float(node.offset_ppm),
                "uncorrected_hz": node.uncorrected_hz,
                "frequency_hz": _real(frequency_hz),
            }
            for node, frequency_hz in zip(network.nodes, state.frequency_hz, strict=True)
        },
        "links": [
            {
                "source": link.source,
                "target": link.target,
                "logical_latency": link.logical_latency,
                "capacity": link.capacity,
                "start_occupancy": link.occupancy,
                "occupancy": _real(round(occupancy, 3)),
            }
            for link, occupancy in zip(network.links, state.occupancy.tolist(), strict=True)
        ],
        "warnings": [{"kind": trouble.kind, "message": trouble.message} for trouble in troubles],
        "fix": fix,
        "notes": list(_notes(study)),
    }


def _real(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _whole(value: float) -> int | None:
    return round(value) if math.isfinite(value) else None


def _notes(study: Study) -> Iterator[str]:
    """What is no fault, but may not be what the user meant."""
    network, controller, ticks = study.network, study.controller, study.network.run.ticks
    groups = study.coupling.groups
    parts = len(groups) + len(network.nodes) - sum(len(group.nodes) for group in groups)
    if parts > 1:
        yield f"The network is in {parts:,} parts with no link between them. Each keeps its own frequency."
    if not study.has_theory:
        yield "There is no theory for a controller of your own: `bittide predict` shows what it does."
    limit_ppm = controller.limit_ppm
    if (
        limit_ppm is not None
        and study.needed_ppm > limit_ppm
        and not np.isnan(study.state.frequency_hz).any()
    ):
        yield "A clock will stay at the controller's limit, so the buffers may rest elsewhere than shown."
    coupling = study.coupling
    if controller.ki and network.links:
        # A wire that holds a fraction of a frame leaves its buffer that far from a whole set point.
        fractions = (
            coupling.depth
            - coupling.occupancy
            - coupling.latency_s * coupling.uncorrected_hz[coupling.source]
        )
        if creep := steady.drift_ppm_per_tick(network, coupling, fractions.round(1)):
            yield (
                "Under PI control, wires that do not hold a whole number of frames can make all clocks creep "
                f"together, here by up to {1e6 * creep:+.2g} ppm in a million ticks. Reframing does not."
            )
    if network.faults:
        yield "The frequencies and occupancies shown are those without the faults."
    if ticks is None:
        return
    late = [fault for fault in network.faults if fault.at_s > ticks / study.coupling.uncorrected_hz.min()]
    if late:
        at = format_quantity(late[0].at_s, "time")
        yield f'The "{late[0].kind}" fault at {at} comes after the run has ended.'
    if controller.poll_period > ticks:
        yield f"The run ends before its first sample, at {controller.poll_period:,} ticks."
    if (controller.reframe_after or 0) >= ticks:
        yield f"The run ends before it reframes, at {controller.reframe_after:,} ticks."
    if network.links and ticks < study.state.settling_ticks < math.inf:
        enough = rounded(CONVERGED_SETTLING_TIMES * study.state.settling_ticks, "up")
        yield f"The run ends before the clocks settle. To see them converge, set run.ticks = {enough:_.0f}."
