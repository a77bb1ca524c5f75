"""Has a run converged, and when did it settle?

The judgement looks at the last quarter of the time since the last disturbance, which is the start, a fault
or a reframing. That window must hold the slowest time constant of the network as the faults have left it,
or the run is too short to tell. Within the window:

- No buffer moves by more than whole frames force it to, plus 2 % of the largest swing in the run.
- The common frequency of each connected part neither moves by more than a frame of error moves it, nor
  keeps up a steady trend, as it does under PI control when the set points cannot be met.

Under jitter or live timing, buffers are judged by their means over parts of the window, and their scatter.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from emulator.lsn import LSN
from emulator.model.network import BUNDLED_CONTROLLERS, LinkSpec, Network
from emulator.model.records import DOWN, Event
from emulator.store.samples import Chunk, Samples, last
from emulator.theory.steady import slowest_time_constant_ticks

PARTS = 8
AMPLE_TIME_CONSTANTS = 6  # after these, a mode moves by under 1 % of its swing in the window
SWING_SHARE = 0.02
SPREAD_SHARE = 0.001  # of the oscillators' spread: a trend in the common frequency that is beneath notice
ROUNDING_FRAMES = 2  # a settled buffer shows a frame either side of its level
LIVE_NOISE_S = 0.0005  # wall time by which a host misdates frames


@dataclass
class _Window:
    """One node's samples in the window, reduced. Arrays of frames have one entry for each link that is up."""

    ticks: int
    columns: list[int]  # those links' positions among the node's inputs
    level: Chunk  # mean occupancy
    spread: Chunk  # greatest less least
    shift: Chunk  # the same, of the means of the parts
    scatter: Chunk  # standard deviation
    swing: int  # greatest less least, over the whole run and all these links
    frequency_hz: Chunk  # the mean in each part
    error: Chunk  # the same, of the sum of the buffers' distances from their set points
    limited: bool  # whether the controller met its limit
    hop_hz: float  # the largest change from one sample to the next


def converged(network: Network, samples: Samples, events: Sequence[Event] = ()) -> bool:
    return why_not_converged(network, samples, events) is None


def why_not_converged(network: Network, samples: Samples, events: Sequence[Event] = ()) -> str | None:
    judged = _judge(network, samples, events)
    return judged if isinstance(judged, str) else None


def settling_time_s(network: Network, samples: Samples, events: Sequence[Event] = ()) -> float | None:
    """The time from which every buffer stays near its final level. None unless the run converged."""
    windows = _judge(network, samples, events)
    if isinstance(windows, str):
        return None
    swing = max(window.swing for window in windows.values())
    settled_s = 0.0
    for name, window in windows.items():
        band = np.maximum(ROUNDING_FRAMES / 2 + SWING_SHARE * swing, window.spread)
        for chunk in samples(name):
            occupancy = chunk["occupancy"][:, window.columns].astype(float)
            outside = chunk["time_s"][(abs(occupancy - window.level) > band).any(axis=1)]
            settled_s = max(settled_s, float(outside.max(initial=0)))
    return settled_s


def _judge(network: Network, samples: Samples, events: Sequence[Event]) -> dict[str, _Window] | str:
    """Each surviving node's window if the run has converged, and otherwise the reason."""
    disturbed_s = max((event.time_s for event in events if event.kind != "corrupt"), default=0.0)
    since = " after the last fault" if disturbed_s else ""
    windows = {}
    parts = _surviving_parts(network, events)
    for part in parts:
        needed = None
        for node in part.nodes:
            up = {link.source for link in part.inputs[node.name]}
            columns = [at for at, link in enumerate(network.inputs[node.name]) if link.source in up]
            window = _window(network, samples, node.name, columns, disturbed_s)
            if window is None:
                return f"too few samples were recorded{since} to tell"
            needed = _time_constant_ticks(part) if needed is None else needed
            if window.ticks < needed:
                return _too_short(network, needed, since)
            windows[node.name] = window
    if not windows:
        return "no node was left running"
    swing = max(window.swing for window in windows.values())
    for part in parts:
        own = [windows[node.name] for node in part.nodes]
        if not _buffers_rest(part, own, swing):
            return "the buffers were still moving at the end"
        if not _frequency_rests(part, own):
            return "the buffers are at rest, but the common frequency was still moving at the end"
    return windows


def _too_short(network: Network, time_constant_ticks: float, since: str) -> str:
    if network.controller.kind == "none":
        return "nothing steers the clocks, and their oscillators differ"
    if network.controller.kind == "reframing" and not since:
        since = " after reframing"
    ticks = int(float(f"{AMPLE_TIME_CONSTANTS * time_constant_ticks:.2g}"))
    return f"the run is too short to tell; allow about {ticks:,} ticks{since}"


def _surviving_parts(network: Network, events: Iterable[Event]) -> list[Network]:
    """The connected networks that are left at the end, with their oscillators as the faults set them."""
    nodes = {node.name: node for node in network.nodes}
    dead, cut = set(), set()
    for event in events:
        if event.kind == "crash":
            dead.add(event.node)
        elif event.kind == "restart":
            dead.discard(event.node)
        elif event.kind == "cut":
            cut.add((event.source, event.node))
        elif event.kind == "restore":
            cut.discard((event.source, event.node))
        elif event.kind == "frequency" and event.value is not None:
            nodes[event.node] = replace(nodes[event.node], offset_ppm=Decimal(event.value))
    links = [
        link
        for link in network.links
        if (link.source, link.target) not in cut and link.source not in dead and link.target not in dead
    ]
    alive = [name for name in nodes if name not in dead]
    parts = LSN({(link.source, link.target): 0 for link in links}, alive).components()
    wires: list[list[LinkSpec]] = [[] for _ in parts]
    wires_of = {name: own for part, own in zip(parts, wires, strict=True) for name in part}
    for link in links:
        wires_of[link.source].append(link)
    return [
        replace(network, nodes=tuple(nodes[name] for name in part), links=tuple(own), faults=())
        for part, own in zip(parts, wires, strict=True)
    ]


def _time_constant_ticks(part: Network) -> float:
    if not part.links:
        return 0
    kind = part.controller.kind
    if kind != "none" and kind in BUNDLED_CONTROLLERS:
        ticks = slowest_time_constant_ticks(part)
        if math.isfinite(ticks):
            return ticks
    # With no theory to go by, wait until oscillators left to themselves would have moved a buffer visibly.
    mismatch = max(
        abs(part.node(link.source).uncorrected_hz / part.node(link.target).uncorrected_hz - 1)
        for link in part.links
    )
    return 2 * ROUNDING_FRAMES / mismatch if mismatch else 0


def _window(
    network: Network, samples: Samples, name: str, columns: list[int], disturbed_s: float
) -> _Window | None:
    """None if the node has too few samples since the last disturbance to tell anything."""
    final = last(samples(name))
    if final is None:
        return None
    control = network.controller
    final_k, calm_k = int(final["k"]), 0
    if disturbed_s:
        calm_k = final_k
        for chunk in samples(name):
            later = chunk["k"][chunk["time_s"] >= disturbed_s]
            if len(later):
                calm_k = int(later[0])
                break
    if control.kind == "reframing" and control.reframe_after is not None:
        reframed_k = -(-control.reframe_after // control.poll_period)
        if reframed_k < final_k:
            calm_k = max(calm_k, reframed_k)
    first_k = calm_k + 3 * (final_k - calm_k) // 4
    edges = np.linspace(first_k, final_k, PARTS + 1)

    links = [network.inputs[name][at] for at in columns]
    start = np.array([link.occupancy for link in links], dtype=np.int64)
    run_low, run_high = start, start
    low, high = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)
    counts, sums, squares = np.zeros(PARTS), np.zeros((PARTS, len(columns))), np.zeros(len(columns))
    knot_k, knot_s = np.zeros(PARTS + 1), np.zeros(PARTS + 1)  # the last sample at or before each edge
    hop_hz, limited_before = 0.0, 0
    for chunk in samples(name):
        occupancy = chunk["occupancy"][:, columns]
        run_high = np.maximum(run_high, occupancy.max(axis=0))
        run_low = np.minimum(run_low, np.where(occupancy == DOWN, start, occupancy).min(axis=0))
        bounds = chunk["k"].searchsorted(edges, side="right")
        reached = bounds > 0
        knots = chunk[bounds[reached] - 1]
        knot_k[reached], knot_s[reached] = knots["k"], knots["time_s"]
        if reached[0]:
            limited_before = int(knots["limited"][0])
        if bounds[0] == len(chunk):
            continue
        if (occupancy[bounds[0] :] == DOWN).any():
            return None
        inside = (occupancy[bounds[0] :] - start).astype(float)
        low, high = np.minimum(low, inside.min(axis=0)), np.maximum(high, inside.max(axis=0))
        totals = np.zeros((len(inside) + 1, len(columns)))
        inside.cumsum(axis=0, out=totals[1:])
        totals = totals[bounds - bounds[0]]
        sums += totals[1:] - totals[:-1]
        counts += bounds[1:] - bounds[:-1]
        squares += (inside * inside).sum(axis=0)
        chosen_hz = chunk["frequency_hz"][bounds[0] :]
        hop_hz = max(hop_hz, float(abs(chosen_hz[1:] - chosen_hz[:-1]).max(initial=0)))
    filled = counts > 0
    elapsed_s = (knot_s[1:] - knot_s[:-1])[filled]
    if len(elapsed_s) < 2 or elapsed_s.min() <= 0:
        return None
    means, level = sums[filled] / counts[filled, None], sums.sum(axis=0) / counts.sum()
    frequency_hz = (knot_k[1:] - knot_k[:-1])[filled] * control.poll_period / elapsed_s
    within = filled.cumsum() - filled  # a part with no sample of its own lies within the next one that has
    return _Window(
        ticks=(final_k - first_k) * control.poll_period,
        columns=columns,
        level=start + level,
        spread=high - low,
        shift=means.max(axis=0) - means.min(axis=0),
        scatter=np.sqrt(np.maximum(squares / counts.sum() - level**2, 0)),
        swing=int((run_high - run_low).max(initial=0)),
        frequency_hz=frequency_hz[within],
        error=means.sum(axis=1)[within] + sum(link.occupancy - link.set_point for link in links),
        limited=int(final["limited"]) > limited_before,
        hop_hz=hop_hz,
    )


def _noise_frames(part: Network) -> float:
    """How far jitter and live timing move a settled buffer, from one extreme to the other."""
    frequency_hz = max(node.uncorrected_hz for node in part.nodes)
    noise_s = 2 * max((link.jitter_s for link in part.links), default=0.0)
    if part.run.timing == "live":
        noise_s += LIVE_NOISE_S / (part.run.slowdown or 1)
    return noise_s * frequency_hz


def _buffers_rest(part: Network, windows: Sequence[_Window], swing: int) -> bool:
    allowed, noise = ROUNDING_FRAMES + SWING_SHARE * swing, _noise_frames(part)
    if not noise:
        return all(window.spread.max(initial=0) <= allowed for window in windows)
    return all(
        window.shift.max(initial=0) <= allowed + noise
        and window.scatter.max(initial=0) <= allowed / 2 + noise
        for window in windows
    )


def _frequency_rests(part: Network, windows: Sequence[_Window]) -> bool:
    control = part.controller
    common_hz = np.mean([window.frequency_hz for window in windows], axis=0)
    final_hz = float(common_hz.mean())
    start_hz = np.array([node.uncorrected_hz for node in part.nodes])
    tick_hz = final_hz / min(window.ticks for window in windows)  # gains one tick over the window
    tail_hz = SWING_SHARE * abs(final_hz - start_hz.mean()) + SPREAD_SHARE * np.ptp(start_hz)
    if control.kind in BUNDLED_CONTROLLERS:
        hop_hz = final_hz * 1e-6 * max(control.kp * (control.kind != "none"), control.step_ppm or 0)
    else:
        hop_hz = sum(window.hop_hz for window in windows) / len(windows)
    moved_hz = abs(common_hz[PARTS // 2 :].mean() - common_hz[: PARTS // 2].mean())
    if moved_hz > tail_hz + tick_hz + hop_hz * (1 + _noise_frames(part) / 2):
        return False
    steps_hz = np.diff(common_hz)
    steady = (abs(steps_hz - steps_hz.mean()) < abs(steps_hz.mean()) / 2).all()
    if steady and moved_hz > tail_hz + tick_hz / 10:
        return False
    return not (control.kind == "pi" and _integrals_wind(part, windows))


def _integrals_wind(part: Network, windows: Sequence[_Window]) -> bool:
    """Whether the errors of all nodes add up to something of one sign throughout the window.

    Shared among many nodes, a small error moves the frequency too slowly for a short window to show.
    """
    if any(window.limited for window in windows):
        return False
    total = np.sum([window.error for window in windows], axis=0)
    unsure = 0.25 + 0.05 * len(windows)  # what rounding leaves in a settled network, by experiment
    unsure += SWING_SHARE * max(window.swing for window in windows) + _noise_frames(part) * len(part.links)
    return bool(abs(total.mean()) > unsure and (total.reshape(-1, 2).sum(axis=1) * total.mean() > 0).all())
