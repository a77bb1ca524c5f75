"""All that `bittide check` has to say of a network, as plain data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from emulator.analysis.check.remedies import Reload, mend
from emulator.analysis.check.risks import Study
from emulator.config.quantities import format_quantity
from emulator.model.network import ControllerKind, Network
from emulator.theory import steady
from emulator.theory.rounding import rounded

CONVERGED_SETTLING_TIMES = 2  # so that the last quarter of the run is at rest, and long enough to judge


def assess(network: Network, reload: Reload) -> dict[str, Any]:
    """What `check --json` prints. A figure that does not apply is None."""
    study = Study(network)
    state = study.state
    controller = network.controller
    fix = mend(study, reload) if study.risks else None
    has_kp = study.has_theory and controller.kind != ControllerKind.NONE
    one_frequency = bool((state.frequency_hz == state.frequency_hz[0]).all())
    settling_ticks = _whole_or_none(state.settling_ticks)
    return {
        "format": 1,
        "name": network.name,
        "timing": network.run.timing,
        "ticks": network.run.ticks,
        "slowdown": network.run.slowdown,
        "controller": {
            "kind": controller.kind,
            "kp": controller.kp if has_kp else None,
            "ki": controller.ki if controller.kind == ControllerKind.PI else None,
            "poll_period": controller.poll_period,
            "delay": controller.delay,
            "reframe_after": controller.reframe_after,
            "step_ppm": controller.step_ppm,
            "limit_ppm": controller.limit_ppm,
        },
        "frequency_hz": _finite_or_none(state.frequency_hz[0]) if one_frequency else None,
        "time_constant_ticks": _whole_or_none(state.time_constant_ticks),
        "settling_ticks": settling_ticks,
        "settling_time_s": None if settling_ticks is None else steady.duration_s(network, settling_ticks),
        "predicted_ticks": study.trial_ticks,
        "nodes": {
            node.name: {
                "offset_ppm": float(node.offset_ppm),
                "uncorrected_hz": node.uncorrected_hz,
                "frequency_hz": _finite_or_none(frequency_hz),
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
                "occupancy": _finite_or_none(round(occupancy, 3)),
            }
            for link, occupancy in zip(network.links, state.occupancy.tolist(), strict=True)
        ],
        "warnings": [{"kind": risk.kind, "message": risk.message} for risk in study.risks],
        "fix": fix,
        "notes": [*_notes_on_the_network(study), *_notes_on_the_length(study)],
    }


def _finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _whole_or_none(value: float) -> int | None:
    return round(value) if math.isfinite(value) else None


def _notes_on_the_network(study: Study) -> Iterator[str]:
    """What is no risk, but may not be what the user meant."""
    network = study.network
    controller = study.controller
    coupling = study.coupling
    lone_nodes = len(network.nodes) - sum(len(group.nodes) for group in coupling.groups)
    parts = len(coupling.groups) + lone_nodes
    if parts > 1:
        yield f"The network is in {parts:,} parts with no link between them. Each keeps its own frequency."
    if not study.has_theory:
        yield "There is no theory for a controller of your own: `bittide predict` shows what it does."
    clocks_meet = not np.isnan(study.state.frequency_hz).any()
    if controller.limit_ppm is not None and study.needed_ppm > controller.limit_ppm and clocks_meet:
        yield "A clock will stay at the controller's limit, so the buffers may rest elsewhere than shown."
    if controller.ki and network.links:
        # A wire that holds a fraction of a frame leaves its buffer that far from a whole set point.
        on_wire = coupling.latency_s * coupling.uncorrected_hz[coupling.source]
        fractions = coupling.relative_latency - coupling.occupancy - on_wire
        creep = steady.drift_ppm_per_tick(network, coupling, fractions.round(1))
        if creep:
            yield (
                "Under PI control, wires that do not hold a whole number of frames can make all clocks creep "
                f"together, here by up to {1e6 * creep:+.2g} ppm in a million ticks. Reframing does not."
            )
    if network.faults:
        yield "The frequencies and occupancies shown are those without the faults."


def _notes_on_the_length(study: Study) -> Iterator[str]:
    """What the run will end too soon to show."""
    network = study.network
    controller = study.controller
    ticks = network.run.ticks
    if ticks is None:
        return
    end_s = ticks / study.coupling.uncorrected_hz.min()
    late = [fault for fault in network.faults if fault.at_s > end_s]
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
