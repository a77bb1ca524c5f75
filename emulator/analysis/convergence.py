"""Has a run converged?

The judgement looks at the nodes that are still running, in each connected part that the faults have left.
Its window is the last quarter of the time since the last disturbance, which is the start, a fault or a
reframing. That window must hold the part's slowest time constant, or the run is too short to tell.

- Nothing keeps the clocks apart or the buffers moving for ever. `obstacles.py` looks for that.
- No buffer moves by more than whole frames force it to, plus 2 % of the largest swing in the run.
- Neighbouring clocks agree: neither is the faster all the while, by enough to matter to their buffer.
- The common frequency neither moves by more than a frame of error moves it, nor keeps up a steady trend,
  as it does under PI control when the set points cannot be met.

Under jitter or live timing, buffers are judged by their means over eighths of the window, and their scatter.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from emulator.analysis import obstacles
from emulator.analysis.window import EIGHTHS, Window, final_window, frequency_in_window
from emulator.model.network import BUNDLED_CONTROLLERS, ControllerKind, FaultKind, Network, Timing
from emulator.model.records import Event
from emulator.store.result import Convergence
from emulator.store.samples import Samples, last
from emulator.theory import gains, stages
from emulator.theory.faults import after_faults, as_fault, connected_parts
from emulator.theory.rounding import rounded
from emulator.theory.steady import slowest_time_constant_ticks

AMPLE_TIME_CONSTANTS = 6  # after these, a mode moves by under 1 % of its swing in the window
SWING_SHARE = 0.02  # of the largest swing in the run: what a settled buffer may still move
SPREAD_SHARE = 0.001  # of the oscillators' spread: a trend in the common frequency that is beneath notice
ROUNDING_FRAMES = 2  # a settled buffer shows a frame either side of its level
LOCKED_FRAMES = 0.01  # by which clocks that have met may still creep in one window
WHOLE_WIRE_FRAMES = 1e-9  # only rounding keeps a wire this near from holding a whole number of frames
LIVE_NOISE_S = 0.0005  # wall time by which a host misdates frames


@dataclass(frozen=True)
class Judgement:
    """Whether a run has converged. If it has, `windows` has that of each running node, and if not, why."""

    convergence: Convergence
    reason: str | None = None  # a clause for the user
    windows: Mapping[str, Window] = field(default_factory=dict)
    may_creep: bool = False  # the clocks will stay together, but their common frequency may not stay put


@dataclass(frozen=True)
class PartFrequency:
    """The clocks of one connected part, over the window by which they are judged."""

    nodes: list[str]
    frequency_hz: float  # the mean of the nodes' mean frequencies
    spread_ppm: float  # from the slowest of those to the fastest
    window_ticks: int


class _TooShortError(Exception):
    """The run cannot show whether a part has converged. The message is the reason, as a clause."""


def surviving_parts(network: Network, events: Iterable[Event]) -> list[Network]:
    """The connected networks that the faults have left at the end."""
    return connected_parts(after_faults(network, map(as_fault, events)))


def judge_clocks(
    network: Network, samples: Samples, events: Sequence[Event] = (), parts: Sequence[Network] | None = None
) -> Judgement:
    """One part that has not converged decides the matter, even if another leaves too little to tell by.

    `parts` are the `surviving_parts`, from a caller that has them already.
    """
    if parts is None:
        parts = surviving_parts(network, events)
    if not parts:
        return Judgement(Convergence.NOT_CONVERGED, "no node was left running")
    disturbed_s = _last_disturbance_s(network, events)
    parts = [_as_the_window_finds_it(part, samples, disturbed_s) for part in parts]
    windows: dict[str, Window] = {}
    too_short = None
    for part in parts:
        try:
            windows |= _long_enough_windows(network, part, samples, disturbed_s)
        except _TooShortError as error:
            too_short = too_short or str(error)

    swing = max((window.swing for window in windows.values()), default=0)
    for part in parts:
        obstacle = obstacles.in_the_settings(part)
        movement = None
        if part.nodes[0].name in windows:
            own = {name: windows[name] for name in part.index}
            obstacle = obstacle or obstacles.in_the_window(part, own)
            movement = _movement(network, part, own, swing)
        if movement or obstacle:
            return Judgement(Convergence.NOT_CONVERGED, ", and ".join(filter(None, [movement, obstacle])))
        if part.nodes[0].name in windows and not _is_known_to_settle(part):
            too_short = too_short or _clocks_yet_to_meet(part, windows)
    if too_short:
        return Judgement(Convergence.TOO_SHORT, too_short)
    may_creep = any(_may_creep(part, windows) for part in parts)
    return Judgement(Convergence.CONVERGED, windows=windows, may_creep=may_creep)


def part_frequencies(
    network: Network, samples: Samples, events: Sequence[Event], parts: Sequence[Network]
) -> list[PartFrequency]:
    """The frequency of each part whose nodes all have a sample since the last disturbance."""
    disturbed_s = _last_disturbance_s(network, events)
    found = []
    for part in parts:
        means = [frequency_in_window(network, samples, name, disturbed_s) for name in part.index]
        frequencies_hz = [mean.hz for mean in means if mean]
        if len(frequencies_hz) == len(part.nodes):
            mean_hz = math.fsum(frequencies_hz) / len(frequencies_hz)
            spread_ppm = 1e6 * (max(frequencies_hz) - min(frequencies_hz)) / mean_hz
            found.append(
                PartFrequency(
                    list(part.index), mean_hz, spread_ppm, min(mean.ticks for mean in means if mean)
                )
            )
    return found


def _last_disturbance_s(network: Network, events: Sequence[Event]) -> float:
    """The time of the last fault that clocks can feel. A node that restarts also reframes again."""
    if not events:
        return 0.0
    reframing_s = {name: s for name, s in stages.reframings_s(network).items() if s < math.inf}
    times_s = [
        event.time_s + reframing_s.get(event.node, 0.0) if event.kind == FaultKind.RESTART else event.time_s
        for event in events
        if event.kind != FaultKind.CORRUPT
    ]
    return max(times_s, default=0.0)


def _as_the_window_finds_it(part: Network, samples: Samples, disturbed_s: float) -> Network:
    """What a trace did before the window is over. All that it does later counts, even after the run."""
    traced = [node.name for node in part.nodes if node.trace]
    if not traced:
        return part
    finals = [last(samples(name)) for name in traced]
    end_s = min(0.0 if final is None else float(final["time_s"]) for final in finals)
    return obstacles.with_traces_from(part, min(end_s, disturbed_s + 0.75 * (end_s - disturbed_s)))


def _long_enough_windows(
    network: Network, part: Network, samples: Samples, disturbed_s: float
) -> dict[str, Window]:
    """The window of each of a part's nodes. Raises `_TooShortError`."""
    controller = network.overall_controller
    since = " after the last fault" if disturbed_s else ""
    if not since and any(each.kind == ControllerKind.REFRAMING for each in network.controllers):
        since = " after reframing"
    needed_ticks = None
    windows = {}
    for name in part.index:
        up = {link.source for link in part.inputs[name]}
        columns = [column for column, link in enumerate(network.inputs[name]) if link.source in up]
        window = final_window(network, samples, name, columns, disturbed_s)
        if window is None:
            raise _TooShortError(f"too few samples were recorded{since} to tell")
        if part.links and window.before_reframing:
            raise _TooShortError(f"the run ended before reframing, at {controller.reframe_after:,} ticks")
        if needed_ticks is None:  # costly on a large network, so not worked out until it is needed
            needed_ticks = _time_constant_ticks(part)
        _require_ticks(window, needed_ticks, since)
        windows[name] = window

    # Clocks that stay at the limit leave all the work to the others, which then take longer.
    responsive = obstacles.responsive(part, windows)
    if responsive is not part:
        shortest = min(windows.values(), key=lambda window: window.ticks)
        _require_ticks(shortest, _time_constant_ticks(responsive), since)
    return windows


def _require_ticks(window: Window, time_constant_ticks: float, since: str) -> None:
    if window.ticks < time_constant_ticks:
        ample = rounded(AMPLE_TIME_CONSTANTS * time_constant_ticks)
        raise _TooShortError(f"the run is too short to tell; allow about {ample:,.0f} ticks{since}")


def _may_creep(part: Network, windows: Mapping[str, Window]) -> bool:
    """Whether PI control may yet move all the clocks together, in steps too rare for a window to show.

    Where a wire on a cycle holds part of a frame, clocks that slide a frame apart give an error that no
    other error cancels. Whether they ever do again cannot be told from the samples so far.
    """
    if len(part.links) < len(part.nodes) or not obstacles.integrals_lead(part):
        return False
    on_wires = np.array([float(link.latency_s) * windows[link.source].mean_hz for link in part.links])
    return bool(abs(on_wires - on_wires.round()).max() > WHOLE_WIRE_FRAMES)


def _is_known_to_settle(part: Network) -> bool:
    """Whether theory vouches for what the loop will do about a difference that it has not yet noticed."""
    controller = part.overall_controller
    if controller.kind not in BUNDLED_CONTROLLERS:
        return False
    return controller.kp * gains.loop_gain_per_kp(part) <= gains.RINGING_LOOP_GAIN


def _clocks_yet_to_meet(part: Network, windows: Mapping[str, Window]) -> str | None:
    """A controller sees only whole frames, so it may not have been tried by a small difference yet."""
    for link in part.links:
        source = windows[link.source]
        target = windows[link.target]
        gained_hz = source.frequency_hz - target.frequency_hz
        is_steady = (gained_hz > 0).all() or (gained_hz < 0).all()
        gained_frames = abs(source.mean_hz / target.mean_hz - 1) * target.ticks
        if is_steady and gained_frames > LOCKED_FRAMES:
            return f"the clocks of {link.source} and {link.target} have yet to meet; run longer to tell"
    return None


def _movement(network: Network, part: Network, windows: Mapping[str, Window], swing: int) -> str | None:
    """What was still moving in a part at the end, as a clause, or None if all was at rest."""
    if not _buffers_rest(part, list(windows.values()), swing):
        return "the buffers were still moving at the end"
    if creeping := _creeping_buffer(network, windows, swing, _noise_frames(part)):
        return creeping
    if not _frequency_rests(part, list(windows.values())):
        return "the buffers are at rest, but the common frequency was still moving at the end"
    return None


def _creeping_buffer(network: Network, windows: Mapping[str, Window], swing: int, noise: float) -> str | None:
    """A link with one clock ahead of the other in every eighth, if that matters to its buffer.

    It does if it comes to more than a frame, or if the buffer has less room left than it may still move.
    """
    may_move = ROUNDING_FRAMES / 2 + SWING_SHARE * swing
    for name, window in windows.items():
        for position, column in enumerate(window.columns):
            link = network.inputs[name][column]
            source = windows[link.source]
            if (source.frequency_hz < window.frequency_hz).all():
                movement = "draining"
                room = window.low[position]
            elif (source.frequency_hz > window.frequency_hz).all():
                movement = "filling"
                room = link.capacity - window.low[position] - window.spread[position]
            else:
                continue
            moved = abs(source.mean_hz / window.mean_hz - 1) * window.ticks
            if moved > may_move + noise or room <= may_move:
                return f"the buffer of {link.name} was still {movement} at the end"
    return None


def _time_constant_ticks(part: Network) -> float:
    """How long the window must be before it can show that these clocks have settled."""
    if not part.links:
        return 0
    kind = part.overall_controller.kind
    if kind != ControllerKind.NONE and kind in BUNDLED_CONTROLLERS:
        ticks = slowest_time_constant_ticks(part)
        if math.isfinite(ticks):
            return ticks
    # With no theory to go by, wait until oscillators left to themselves would have moved a buffer visibly.
    frames_per_tick = max(
        abs(part.node(link.source).uncorrected_hz / part.node(link.target).uncorrected_hz - 1)
        for link in part.links
    )
    return 2 * ROUNDING_FRAMES / frames_per_tick if frames_per_tick else 0


def _noise_frames(part: Network) -> float:
    """How far jitter and live timing move a settled buffer, from one extreme to the other."""
    frequency_hz = max(node.uncorrected_hz for node in part.nodes)
    noise_s = 2 * max((link.jitter_s for link in part.links), default=0.0)
    if part.run.timing == Timing.LIVE:
        noise_s += LIVE_NOISE_S / (part.run.slowdown or 1)
    return noise_s * frequency_hz


def _buffers_rest(part: Network, windows: Sequence[Window], swing: int) -> bool:
    allowed = ROUNDING_FRAMES + SWING_SHARE * swing
    noise = _noise_frames(part)
    if not noise:
        return all(window.spread.max(initial=0) <= allowed for window in windows)
    return all(
        window.shift.max(initial=0) <= allowed + noise
        and window.scatter.max(initial=0) <= allowed / 2 + noise
        for window in windows
    )


def _frequency_rests(part: Network, windows: Sequence[Window]) -> bool:
    common_hz = np.mean([window.frequency_hz for window in windows], axis=0)  # in each eighth of the window
    final_hz = float(common_hz.mean())
    moved_hz = abs(common_hz[EIGHTHS // 2 :].mean() - common_hz[: EIGHTHS // 2].mean())

    # Three things may move it in a network that has settled: the tail of the transient, a difference that
    # gains only one tick over the window, and the controllers' hops.
    start_hz = np.array([node.uncorrected_hz for node in part.nodes])
    tail_hz = SWING_SHARE * abs(final_hz - start_hz.mean()) + SPREAD_SHARE * np.ptp(start_hz)
    one_tick_hz = final_hz / min(window.ticks for window in windows)
    hops_hz = _hop_hz(part, windows, final_hz) * (1 + _noise_frames(part) / 2)
    if moved_hz > tail_hz + one_tick_hz + hops_hz:
        return False

    # Hops do not explain a steady trend, so a much smaller one counts.
    steps_hz = np.diff(common_hz)
    steady_trend = (abs(steps_hz - steps_hz.mean()) < abs(steps_hz.mean()) / 2).all()
    if steady_trend and moved_hz > tail_hz + one_tick_hz / 10:
        return False
    return not (obstacles.integrals_lead(part) and _integrals_wind_up(part, windows))


def _hop_hz(part: Network, windows: Sequence[Window], frequency_hz: float) -> float:
    """How far one frame of error, or one step, moves a clock. For a user's controller, it is measured."""
    controller = part.overall_controller
    if controller.kind not in BUNDLED_CONTROLLERS:
        return sum(window.hop_hz for window in windows) / len(windows)
    frame_ppm = 0.0 if controller.kind == ControllerKind.NONE else controller.kp
    return frequency_hz * 1e-6 * max(frame_ppm, controller.step_ppm or 0)


def _integrals_wind_up(part: Network, windows: Sequence[Window]) -> bool:
    """Whether the errors of all nodes add up to something of one sign throughout the window.

    Shared among many nodes, a small error moves the frequency too slowly for a short window to show.
    """
    laws = zip(windows, part.controllers, strict=True)
    windows = [window for window, controller in laws if controller.kind == ControllerKind.PI]
    if any(window.limited for window in windows):
        return False
    # Where wires hold parts of frames, rare errors of one frame can push every integral the same way.
    errors = np.array([window.error for window in windows])
    if errors.any(axis=1).all() and ((errors <= 0).all() or (errors >= 0).all()):
        return True
    total = errors.sum(axis=0)  # in each eighth of the window
    tolerance = 0.25 + 0.05 * len(windows)  # what rounding leaves in a settled network, by experiment
    swing = max(window.swing for window in windows)
    tolerance += SWING_SHARE * swing + _noise_frames(part) * len(part.links)
    pairs_of_parts = total.reshape(-1, 2).sum(axis=1)
    one_sign = (pairs_of_parts * total.mean() > 0).all()
    return bool(abs(total.mean()) > tolerance and one_sign)
