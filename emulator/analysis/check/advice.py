"""All that `bittide check` has to say of a network, as plain data."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from emulator.analysis.check.boot import BootStudy, study_of
from emulator.analysis.check.figures import Figures, expected_figures
from emulator.analysis.check.remedies import Reload, mend
from emulator.analysis.check.risks import Risk, Study
from emulator.config.faults import when
from emulator.model.network import BUNDLED_CONTROLLERS, ControllerKind, ControllerSpec, Network, Timing
from emulator.model.warnings import RunWarning
from emulator.theory import steady
from emulator.theory.rounding import rounded
from emulator.theory.stages import felt_faults

CONVERGED_SETTLING_TIMES = 2  # so that the last quarter of the run is at rest, and long enough to judge


def assess(network: Network, reload: Reload) -> dict[str, Any]:
    """What `check --json` prints. A figure that does not apply is None."""
    study = study_of(network)
    figures = expected_figures(study)
    if network.boot:  # theory gives the counters, and the buffers end up wherever grooming puts them
        figures = replace(
            figures, occupancy=figures.occupancy * np.nan, occupancy_doubt=figures.occupancy_doubt * np.nan
        )
    state = study.state
    warnings: list[RunWarning | Risk] = [*network.setting_warnings, *study.risks]
    fix = mend(study, reload) if study.risks else None
    frequency_hz, doubt_ppm = _common_frequency(figures, has_reference=not study.coupling.share.all())
    settling_ticks = _whole_or_none(state.settling_ticks)
    return {
        "format": 1,
        "name": network.name,
        "timing": network.run.timing,
        "ticks": network.run.ticks,
        "slowdown": network.run.slowdown,
        "controller": _controller(network.controller),
        "frequency_hz": frequency_hz,
        "frequency_uncertainty_ppm": doubt_ppm,
        "figures_from": figures.basis,
        "figures_hold_for_ever": _figures_hold_for_ever(study),
        "time_constant_ticks": _whole_or_none(state.time_constant_ticks),
        "settling_ticks": settling_ticks,
        "settling_time_s": None if settling_ticks is None else steady.duration_s(network, settling_ticks),
        "predicted_ticks": study.trial_ticks,
        "prediction_failed": study.prediction_failed,
        "only_this_run": study.only_this_run,
        "boot": study.facts() if isinstance(study, BootStudy) else None,
        "nodes": {
            node.name: {
                "offset_ppm": float(node.offset_ppm),
                "uncorrected_hz": node.uncorrected_hz,
                "controller": _controller(node.controller) if node.controller else None,
                "frequency_hz": _finite_or_none(figures.frequency_hz[position]),
                "frequency_uncertainty_ppm": _rounded_up(figures.frequency_doubt_ppm[position]),
            }
            for position, node in enumerate(network.nodes)
        },
        "links": [
            {
                "source": link.source,
                "target": link.target,
                "logical_latency": link.logical_latency,
                "capacity": link.capacity,
                "start_occupancy": link.occupancy,
                "occupancy": _finite_or_none(round(figures.occupancy[position], 3)),
                "occupancy_uncertainty": _rounded_up(figures.occupancy_doubt[position]),
            }
            for position, link in enumerate(network.links)
        ],
        "warnings": [{"kind": each.kind, "message": each.message} for each in warnings],
        "fix": fix,
        "notes": [*_notes_on_the_network(study), *_notes_on_the_length(study)],
    }


def _controller(controller: ControllerSpec) -> dict[str, Any]:
    has_kp = controller.kind in BUNDLED_CONTROLLERS and controller.kind != ControllerKind.NONE
    return {
        "kind": controller.kind,
        "kp": controller.kp if has_kp else None,
        "ki": controller.ki if controller.kind == ControllerKind.PI else None,
        "poll_period": controller.poll_period,
        "delay": controller.delay,
        "reframe_after": controller.reframe_after,
        "step_ppm": controller.step_ppm,
        "limit_ppm": controller.limit_ppm,
    }


def _common_frequency(figures: Figures, *, has_reference: bool) -> tuple[float | None, float | None]:
    """The frequency of all running clocks and its uncertainty in ppm, if they agree to within that."""
    known = ~np.isnan(figures.frequency_hz)
    if not known.any() or figures.restless:
        return None, None
    frequencies_hz = figures.frequency_hz[known]
    mean_hz = float(frequencies_hz.mean())
    doubts_ppm = figures.frequency_doubt_ppm[known]
    if has_reference:  # whose frequency is known far better than the others'
        mean_hz = float(frequencies_hz[doubts_ppm.argmin()])
    apart_ppm = 1e6 * abs(frequencies_hz / mean_hz - 1)
    if (apart_ppm > doubts_ppm).any():
        return None, None
    return mean_hz, _rounded_up((apart_ppm + doubts_ppm).max())


def _figures_hold_for_ever(study: Study) -> bool:
    """Whether a longer run keeps to the figures. Otherwise they are those of this run's end."""
    network = study.network
    ages = any(node.ramp_ppm_per_s for node in network.nodes) or any(
        link.drift_s_per_s for link in network.links
    )
    return not (ages or study.controller.ki or study.has_later_faults)


def _rounded_up(uncertainty: float) -> float | None:
    return _finite_or_none(rounded(float(uncertainty), "up"))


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
    if network.boot and not network.boot.groom and network.links:
        yield "With groom = false, the logical latencies are whatever the boot leaves, and not those above."
    if study.held_back and not study.never_rests:
        yield "A clock will come to the controller's limit, and the others will have to meet it there."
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
    if any(fault.at_s <= study.end_s for fault in felt_faults(network)):
        yield "The figures are those after the run's last fault, but the settling time is that of its start."
    if network.run.timing == Timing.LIVE:
        yield "All this is for exact timing. Under live timing, a late host can still make nodes stall."


def _notes_on_the_length(study: Study) -> Iterator[str]:
    """What the run will end too soon to show."""
    network = study.network
    controller = study.controller
    ticks = network.run.ticks
    if ticks is None:
        return
    late = [
        fault
        for fault in network.faults
        if (fault.at_s > study.end_s if fault.tick is None else fault.tick >= ticks)
    ]
    if late:
        yield f'The "{late[0].kind}" fault {when(late[0])} comes after the run has ended.'
    if network.boot:  # the clocks have met before the run begins
        return
    if controller.poll_period > ticks:
        yield f"The run ends before its first sample, at {controller.poll_period:,} ticks."
    if (controller.reframe_after or 0) >= ticks:
        yield f"The run ends before it reframes, at {controller.reframe_after:,} ticks."
    if network.links and ticks < study.state.settling_ticks < math.inf:
        enough = rounded(CONVERGED_SETTLING_TIMES * study.state.settling_ticks, "up")
        yield f"The run ends before the clocks settle. To see them converge, set run.ticks = {enough:_.0f}."
