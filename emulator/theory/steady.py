"""What theory expects of a network, without running it.

The theory takes occupancy for a real number. In a run it is a whole one, which can move a buffer by about a
frame and the common frequency by about `kp` ppm for each incoming link.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from emulator.model.network import BUNDLED_CONTROLLERS, Network
from emulator.theory import gains
from emulator.theory.coupling import Coupling, Reals

SETTLING_TIME_CONSTANTS = 4  # 2 % of a disturbance is left


@dataclass(frozen=True)
class SteadyState:
    """NaN stands for what never comes to rest, or cannot be known because the controller is the user's."""

    frequency_hz: Reals  # in the order of the nodes
    occupancy: Reals  # in the order of the links
    furthest: Reals  # each occupancy before reframing or the integral brings it back
    time_constant_ticks: float
    settling_ticks: float


def slowest_time_constant_ticks(network: Network) -> float:
    """Of the closed loop as configured. Infinite if nothing settles, or if the controller is the user's."""
    return gains.time_constant_ticks(network, Coupling(network))


def steady_state(network: Network, coupling: Coupling | None = None) -> SteadyState:
    """Leaves out faults, wander, ramps, jitter and drift; see `aged`."""
    controller, coupling = network.controller, coupling or Coupling(network)
    free_hz = coupling.uncorrected_hz
    time_constant = gains.time_constant_ticks(network, coupling)
    settling = SETTLING_TIME_CONSTANTS * time_constant + (controller.reframe_after or 0)
    if controller.kind not in BUNDLED_CONTROLLERS:
        unknown = coupling.occupancy * np.nan
        return SteadyState(free_hz * np.nan, unknown, unknown, math.inf, math.inf)
    if not controller.kp:
        occupancy = np.where(free_hz[coupling.source] == free_hz[coupling.target], coupling.occupancy, np.nan)
        return SteadyState(free_hz, occupancy, occupancy, time_constant, settling)

    rest = coupling.rest(controller.kp)
    frequency_hz, occupancy, furthest = rest.frequency_hz, rest.occupancy, rest.occupancy
    if controller.ki or controller.kind == "reframing":
        # Both come to hold the correction that the proportional term had to make.
        held = coupling.rest(controller.kp, np.where(np.isnan(frequency_hz), free_hz, frequency_hz))
        occupancy = held.occupancy
        if controller.ki:
            furthest = occupancy + (furthest - occupancy) * _peak_share(network, coupling)
        else:
            frequency_hz = held.frequency_hz
    if controller.limit_ppm is not None:
        for group in coupling.groups:
            low_hz = free_hz[group.nodes].max() * (1 - 1e-6 * controller.limit_ppm)
            high_hz = free_hz[group.nodes].min() * (1 + 1e-6 * controller.limit_ppm)
            if low_hz > high_hz:
                frequency_hz[group.nodes] = occupancy[group.links] = furthest[group.links] = np.nan
            frequency_hz[group.nodes] = frequency_hz[group.nodes].clip(low_hz, high_hz)
    if np.isnan(frequency_hz).any():
        settling = math.inf
    return SteadyState(frequency_hz, occupancy, furthest, time_constant, settling)


def damping_ratio(network: Network, coupling: Coupling) -> float:
    """Of the slowest mode under PI control. Infinite with no integral."""
    controller = network.controller
    if not controller.ki or not coupling.groups:
        return math.inf
    return controller.kp / 2 * math.sqrt(1e-6 * float(coupling.modes.real.min()) / controller.ki)


def _peak_share(network: Network, coupling: Coupling) -> float:
    """The slowest mode's peak under PI control, as a share of where kp alone would leave it."""
    ratio = damping_ratio(network, coupling)
    if ratio > 100:
        return 1.0
    angle = math.acos(ratio) if ratio < 1 else math.acosh(ratio)
    peak_at = angle / math.sqrt(abs(1 - ratio**2)) if ratio != 1 else 1.0
    return 2 * ratio * math.exp(-ratio * peak_at)


def drift_ppm_per_tick(network: Network, coupling: Coupling, errors: Reals) -> float:
    """How fast PI control moves all clocks together, if the links start with these errors, in frames.

    Clocks can only pass frames from buffer to buffer, so what the errors add up to on a cycle stays.
    """
    surplus = 0.0
    for group in coupling.groups if network.controller.ki else ():
        frames = group.gather(errors[group.links])
        if balanced := group.balance(np.ones(len(frames)), frames):
            surplus = max(surplus, round(balanced[1], 9), key=abs)
    return network.controller.ki * surplus


def duration_s(network: Network, ticks: float) -> float:
    """About how long so many ticks take."""
    return ticks * len(network.nodes) / sum(node.uncorrected_hz for node in network.nodes)


def aged(network: Network, time_s: float) -> Network:
    """The network as its faults, ramps and drifts have left it at this time, with every λ as it was."""
    offsets = {node.name: float(node.offset_ppm) for node in network.nodes}
    latencies = {(link.source, link.target): float(link.latency_s) for link in network.links}
    down: set[object] = set()
    for fault in (fault for fault in network.faults if fault.at_s <= time_s):
        ends = fault.source or "", fault.target or ""
        if fault.kind in ("cut", "crash", "restore", "restart"):
            down ^= {fault.node or ends}
        elif fault.kind == "frequency":
            offsets[fault.node or ""] = fault.value or 0.0
        elif fault.kind == "latency":
            latencies[ends] = fault.value or 0.0
    nodes = tuple(
        replace(node, offset_ppm=Decimal(max(offsets[node.name] + node.ramp_ppm_per_s * time_s, -999_000)))
        for node in network.nodes
    )
    links = tuple(
        replace(
            link, latency_s=Decimal(max(latencies[link.source, link.target] + link.drift_s_per_s * time_s, 0))
        )
        for link in network.links
        if down.isdisjoint((link.source, link.target, (link.source, link.target)))
    )
    return replace(network, nodes=nodes, links=links, faults=())
