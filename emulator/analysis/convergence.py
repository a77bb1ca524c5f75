"""Has a run converged, and when did it settle?

The judgement looks at the last quarter of the time since the last disturbance, which is the start, a fault
or a reframing. That window must hold the slowest time constant of the network as the faults have left it,
or the run is too short to tell. Within the window:

- No buffer moves by more than whole frames force it to, plus 2 % of the largest swing in the run.
- The common frequency of each connected component neither moves by more than a frame of error moves it,
  nor keeps up a steady trend, as it does under PI control when the set points cannot be met.

Under jitter or live timing, buffers are judged by their means over parts of the window, and their scatter.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from emulator.analysis.window import PARTS, Window, final_window
from emulator.lsn import LSN
from emulator.model.network import BUNDLED_CONTROLLERS, ControllerKind, FaultKind, LinkSpec, Network, Timing
from emulator.model.records import Event
from emulator.store.samples import Samples
from emulator.theory.faults import after_faults, as_fault
from emulator.theory.steady import slowest_time_constant_ticks

AMPLE_TIME_CONSTANTS = 6  # after these, a mode moves by under 1 % of its swing in the window
SWING_SHARE = 0.02  # of the largest swing in the run: what a settled buffer may still move
SPREAD_SHARE = 0.001  # of the oscillators' spread: a trend in the common frequency that is beneath notice
ROUNDING_FRAMES = 2  # a settled buffer shows a frame either side of its level
LIVE_NOISE_S = 0.0005  # wall time by which a host misdates frames


@dataclass(frozen=True)
class _Judgement:
    """Why a run has not converged or, if it has, the window of each node that survived."""

    why_not: str | None = None
    windows: dict[str, Window] = field(default_factory=dict)


def converged(network: Network, samples: Samples, events: Sequence[Event] = ()) -> bool:
    return why_not_converged(network, samples, events) is None


def why_not_converged(network: Network, samples: Samples, events: Sequence[Event] = ()) -> str | None:
    """The reason as a clause for the user, or None if the run has converged."""
    return _judge(network, samples, events).why_not


def settling_time_s(network: Network, samples: Samples, events: Sequence[Event] = ()) -> float | None:
    """The time from which every buffer stays near its final level. None unless the run converged."""
    judgement = _judge(network, samples, events)
    if judgement.why_not:
        return None
    swing = max(window.swing for window in judgement.windows.values())
    settled_s = 0.0
    for name, window in judgement.windows.items():
        band = np.maximum(ROUNDING_FRAMES / 2 + SWING_SHARE * swing, window.spread)
        for chunk in samples(name):
            occupancy = chunk["occupancy"][:, window.columns].astype(float)
            outside = (abs(occupancy - window.level) > band).any(axis=1)
            settled_s = max(settled_s, float(chunk["time_s"][outside].max(initial=0)))
    return settled_s


def _judge(network: Network, samples: Samples, events: Sequence[Event]) -> _Judgement:
    disturbed_s = max((event.time_s for event in events if event.kind != FaultKind.CORRUPT), default=0.0)
    since = " after the last fault" if disturbed_s else ""
    components = _surviving_components(network, events)
    windows = {}
    for component in components:
        needed_ticks = None
        for node in component.nodes:
            up = {link.source for link in component.inputs[node.name]}
            columns = [column for column, link in enumerate(network.inputs[node.name]) if link.source in up]
            window = final_window(network, samples, node.name, columns, disturbed_s)
            if window is None:
                return _Judgement(f"too few samples were recorded{since} to tell")
            if needed_ticks is None:  # costly on a large network, so not worked out until it is needed
                needed_ticks = _time_constant_ticks(component)
            if window.ticks < needed_ticks:
                return _Judgement(_too_short(network, needed_ticks, since))
            windows[node.name] = window
    if not windows:
        return _Judgement("no node was left running")

    swing = max(window.swing for window in windows.values())
    for component in components:
        own = [windows[node.name] for node in component.nodes]
        if not _buffers_rest(component, own, swing):
            return _Judgement("the buffers were still moving at the end")
        if not _frequency_rests(component, own):
            return _Judgement("the buffers are at rest, but the common frequency was still moving at the end")
    return _Judgement(windows=windows)


def _too_short(network: Network, time_constant_ticks: float, since: str) -> str:
    if network.controller.kind == ControllerKind.NONE:
        return "nothing steers the clocks, and their oscillators differ"
    if network.controller.kind == ControllerKind.REFRAMING and not since:
        since = " after reframing"
    two_digits = f"{AMPLE_TIME_CONSTANTS * time_constant_ticks:.2g}"
    return f"the run is too short to tell; allow about {int(float(two_digits)):,} ticks{since}"


def _surviving_components(network: Network, events: Iterable[Event]) -> list[Network]:
    """The connected networks that the faults have left at the end."""
    left = after_faults(network, map(as_fault, events))
    components = LSN({(link.source, link.target): 0 for link in left.links}, left.index).components()
    component_of = {name: number for number, names in enumerate(components) for name in names}
    links: list[list[LinkSpec]] = [[] for _ in components]
    for link in left.links:
        links[component_of[link.source]].append(link)
    return [
        replace(left, nodes=tuple(map(left.node, names)), links=tuple(own_links))
        for names, own_links in zip(components, links, strict=True)
    ]


def _time_constant_ticks(component: Network) -> float:
    """How long the window must be before it can show that these clocks have settled."""
    if not component.links:
        return 0
    kind = component.controller.kind
    if kind != ControllerKind.NONE and kind in BUNDLED_CONTROLLERS:
        ticks = slowest_time_constant_ticks(component)
        if math.isfinite(ticks):
            return ticks
    # With no theory to go by, wait until oscillators left to themselves would have moved a buffer visibly.
    frames_per_tick = max(
        abs(component.node(link.source).uncorrected_hz / component.node(link.target).uncorrected_hz - 1)
        for link in component.links
    )
    return 2 * ROUNDING_FRAMES / frames_per_tick if frames_per_tick else 0


def _noise_frames(component: Network) -> float:
    """How far jitter and live timing move a settled buffer, from one extreme to the other."""
    frequency_hz = max(node.uncorrected_hz for node in component.nodes)
    noise_s = 2 * max((link.jitter_s for link in component.links), default=0.0)
    if component.run.timing == Timing.LIVE:
        noise_s += LIVE_NOISE_S / (component.run.slowdown or 1)
    return noise_s * frequency_hz


def _buffers_rest(component: Network, windows: Sequence[Window], swing: int) -> bool:
    allowed = ROUNDING_FRAMES + SWING_SHARE * swing
    noise = _noise_frames(component)
    if not noise:
        return all(window.spread.max(initial=0) <= allowed for window in windows)
    return all(
        window.shift.max(initial=0) <= allowed + noise
        and window.scatter.max(initial=0) <= allowed / 2 + noise
        for window in windows
    )


def _frequency_rests(component: Network, windows: Sequence[Window]) -> bool:
    common_hz = np.mean([window.frequency_hz for window in windows], axis=0)  # in each part of the window
    final_hz = float(common_hz.mean())
    moved_hz = abs(common_hz[PARTS // 2 :].mean() - common_hz[: PARTS // 2].mean())

    # Three things may move it in a network that has settled: the tail of the transient, a difference that
    # gains only one tick over the window, and the controllers' hops.
    start_hz = np.array([node.uncorrected_hz for node in component.nodes])
    tail_hz = SWING_SHARE * abs(final_hz - start_hz.mean()) + SPREAD_SHARE * np.ptp(start_hz)
    one_tick_hz = final_hz / min(window.ticks for window in windows)
    hops_hz = _hop_hz(component, windows, final_hz) * (1 + _noise_frames(component) / 2)
    if moved_hz > tail_hz + one_tick_hz + hops_hz:
        return False

    # Hops do not explain a steady trend, so a much smaller one counts.
    steps_hz = np.diff(common_hz)
    steady_trend = (abs(steps_hz - steps_hz.mean()) < abs(steps_hz.mean()) / 2).all()
    if steady_trend and moved_hz > tail_hz + one_tick_hz / 10:
        return False
    return not (component.controller.kind == ControllerKind.PI and _integrals_wind_up(component, windows))


def _hop_hz(component: Network, windows: Sequence[Window], frequency_hz: float) -> float:
    """How far one frame of error, or one step, moves a clock. For a user's controller, it is measured."""
    controller = component.controller
    if controller.kind not in BUNDLED_CONTROLLERS:
        return sum(window.hop_hz for window in windows) / len(windows)
    frame_ppm = 0.0 if controller.kind == ControllerKind.NONE else controller.kp
    return frequency_hz * 1e-6 * max(frame_ppm, controller.step_ppm or 0)


def _integrals_wind_up(component: Network, windows: Sequence[Window]) -> bool:
    """Whether the errors of all nodes add up to something of one sign throughout the window.

    Shared among many nodes, a small error moves the frequency too slowly for a short window to show.
    """
    if any(window.limited for window in windows):
        return False
    total = np.sum([window.error for window in windows], axis=0)  # in each part of the window
    tolerance = 0.25 + 0.05 * len(windows)  # what rounding leaves in a settled network, by experiment
    swing = max(window.swing for window in windows)
    tolerance += SWING_SHARE * swing + _noise_frames(component) * len(component.links)
    pairs_of_parts = total.reshape(-1, 2).sum(axis=1)
    one_sign = (pairs_of_parts * total.mean() > 0).all()
    return bool(abs(total.mean()) > tolerance and one_sign)
