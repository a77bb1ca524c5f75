"""What theory expects of a network, without running it.

The theory takes occupancy for a real number. In a run it is a whole one, which can move a buffer by about a
frame and the common frequency by about `kp` ppm for each incoming link.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from emulator.model.control import limit_of
from emulator.model.network import BUNDLED_CONTROLLERS, ControllerKind, ControllerSpec, Network
from emulator.theory import gains
from emulator.theory.coupling import Coupling, Reals, Rest

WINDING_UP = "the integrals may wind up faster than the oscillators can step, and swing ever wider"
SETTLING_TIME_CONSTANTS = 4  # 2 % of a disturbance is left
_ENDLESS_GAIN = 1e6  # times its kp: what an integral amounts to at rest
_OVERDAMPED_RATIO = 100  # above this damping ratio, the integral is too slow to lower the peak


@dataclass(frozen=True)
class SteadyState:
    """Where a network comes to rest, and how soon.

    NaN stands for what never comes to rest, or cannot be known because the controller is the user's.
    """

    frequency_hz: Reals  # in the order of the nodes
    occupancy: Reals  # in the order of the links
    furthest: Reals  # each occupancy before reframing or the integral brings it back
    time_constant_ticks: float
    settling_ticks: float


def slowest_time_constant_ticks(network: Network) -> float:
    """The closed loop's slowest time constant. Infinite if nothing settles, or there is no theory."""
    return gains.time_constant_ticks(network, Coupling(network))


def steady_state(network: Network, coupling: Coupling | None = None) -> SteadyState:
    """The steady state without faults, wander, ramps, jitter or drift. `outlook.py` adds those."""
    controller = network.overall_controller
    coupling = coupling or Coupling(network)
    free_hz = coupling.uncorrected_hz
    time_constant = gains.time_constant_ticks(network, coupling)
    settling = SETTLING_TIME_CONSTANTS * time_constant + (controller.reframe_after or 0)
    if controller.kind not in BUNDLED_CONTROLLERS:
        unknown = coupling.occupancy * np.nan
        return SteadyState(free_hz * np.nan, unknown, unknown, math.inf, math.inf)
    if not controller.kp:  # only a buffer between equal oscillators stays put
        occupancy = np.where(free_hz[coupling.source] == free_hz[coupling.target], coupling.occupancy, np.nan)
        return SteadyState(free_hz, occupancy, occupancy, time_constant, settling)

    limit_ppm = usable_limits_ppm(network)
    rest = coupling.rest(controller.kp, limit_ppm=limit_ppm)
    frequency_hz = rest.frequency_hz
    occupancy = rest.occupancy
    furthest = rest.occupancy
    if network.has_own_controllers:
        last = _after_holding(network, coupling, limit_ppm)
        frequency_hz = last.frequency_hz
        occupancy = last.occupancy
        if controller.ki:
            furthest = occupancy + (furthest - occupancy) * peak_share(network, coupling)
    elif controller.ki or controller.kind == ControllerKind.REFRAMING:
        # Both come to hold the correction that the proportional term had to make.
        held = coupling.rest(
            controller.kp, np.where(np.isnan(frequency_hz), free_hz, frequency_hz), limit_ppm
        )
        occupancy = held.occupancy
        if controller.ki:
            furthest = occupancy + (furthest - occupancy) * peak_share(network, coupling)
        else:
            frequency_hz = held.frequency_hz
    if np.isnan(frequency_hz).any():
        settling = math.inf
    return SteadyState(frequency_hz, occupancy, furthest, time_constant, settling)


def _after_holding(network: Network, coupling: Coupling, limit_ppm: Reals) -> Rest:
    """The rest of nodes whose controllers differ, after each reframing in turn and every integral."""
    kp = coupling.controller.kp
    held_hz = coupling.uncorrected_hz
    moments = np.array(
        [
            (each.reframe_after or 0) if each.kind == ControllerKind.REFRAMING and each.steers else np.nan
            for each in network.controllers
        ]
    )
    for moment in np.unique(moments[~np.isnan(moments)]):
        rest = coupling.rest(kp, with_integrals_hz(coupling, held_hz, limit_ppm), limit_ppm)
        held_hz = np.where((moments == moment) & ~np.isnan(rest.frequency_hz), rest.frequency_hz, held_hz)
    return coupling.rest(kp, with_integrals_hz(coupling, held_hz, limit_ppm), limit_ppm)


def with_integrals_hz(coupling: Coupling, held_hz: Reals, limit_ppm: Reals) -> Reals:
    """`held_hz` once the integrals have taken over, where the nodes' controllers differ.

    An integral that hears a clock without one goes all the way to meet it. Integrals that hear only each
    other share the work in proportion to their ki.
    """
    has_ki = coupling.ki > 0
    if not has_ki.any():
        return held_hz
    factor = np.ones(len(held_hz))
    for group in coupling.groups:
        nodes = group.nodes[has_ki[group.nodes]]
        if group.all_hear(~has_ki[group.nodes]):
            factor[nodes] = _ENDLESS_GAIN
        else:
            factor[nodes] = coupling.ki[nodes] / coupling.controller.ki / coupling.share[nodes]
    frequency_hz = coupling.rest(coupling.controller.kp * factor, held_hz, limit_ppm).frequency_hz
    return np.where(has_ki & ~np.isnan(frequency_hz), frequency_hz, held_hz)


def usable_limits_ppm(network: Network) -> Reals:
    """`usable_limit_ppm` for each node. A reference needs none."""
    return np.array([usable_limit_ppm(each) if each.steers else math.inf for each in network.controllers])


def usable_limit_ppm(controller: ControllerSpec) -> float:
    """The largest correction that an oscillator can take: the limit, or the whole steps that fit in it."""
    limit_ppm = limit_of(controller)
    if controller.step_ppm is None or limit_ppm == math.inf:
        return limit_ppm
    return controller.step_ppm * math.floor(limit_ppm / controller.step_ppm * (1 + 1e-12))


def integral_outruns_step(network: Network, error_frames: float) -> bool:
    """Whether so much error winds an integral up by more than a step in a sample.

    The oscillator then falls ever further behind its controller, and the swings may grow until a slip.
    """
    return any(
        each.step_ppm and each.ki * error_frames * each.poll_period > each.step_ppm
        for each in network.controllers
    )


def damping_ratio(network: Network, coupling: Coupling) -> float:
    """The damping ratio of the slowest mode under PI control. Infinite with no integral."""
    if not (coupling.ki.any() and len(coupling.modes)):
        return math.inf
    # Where the gains differ, this goes by the integral that is strongest for its kp.
    ki = float((coupling.ki / np.where(coupling.share > 0, coupling.share, 1.0)).max())
    return coupling.controller.kp / 2 * math.sqrt(1e-6 * float(coupling.modes.real.min()) / ki)


def peak_share(network: Network, coupling: Coupling) -> float:
    """The slowest mode's peak under PI control, as a share of where kp alone would leave it."""
    ratio = damping_ratio(network, coupling)
    ki_per_kp = coupling.ki[coupling.share > 0] / coupling.share[coupling.share > 0]
    if ratio > _OVERDAMPED_RATIO or ki_per_kp.min() < ki_per_kp.max() / 2:  # weak integrals may not lower it
        return 1.0
    angle = math.acos(ratio) if ratio < 1 else math.acosh(ratio)
    peak_at = angle / math.sqrt(abs(1 - ratio**2)) if ratio != 1 else 1.0
    return 2 * ratio * math.exp(-ratio * peak_at)


def drift_ppm_per_tick(network: Network, coupling: Coupling, errors: Reals) -> float:
    """How fast PI control moves all clocks together, if the links start with these errors, in frames.

    Clocks can only pass frames from buffer to buffer, so what the errors add up to on a cycle stays.
    """
    ki = coupling.controller.ki
    if not ki:
        return 0.0
    surplus = 0.0  # the frames of error at each node that no shift of phases removes
    for group in coupling.groups:
        own_ki = coupling.ki[group.nodes]
        if group.all_hear(own_ki == 0):  # a node with no integral can keep any error
            continue
        frames = group.sum_incoming(errors[group.links])
        balance = group.balance(weight=ki / np.where(own_ki > 0, own_ki, ki), demand=frames)
        if balance is not None:
            surplus = max(surplus, round(balance.common, 9), key=abs)
    return ki * surplus


def duration_s(network: Network, ticks: float) -> float:
    """About how long so many ticks take."""
    return ticks * len(network.nodes) / sum(node.uncorrected_hz for node in network.nodes)
