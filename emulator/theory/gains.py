"""The controller's figures that a configuration leaves out, derived from its network.

A higher kp settles sooner and keeps buffers nearer their set points. It also makes a settled clock hop
further, and past a point the loop rings. So kp starts gentle, and rises if the network would be
slow to settle, and further only as far as its buffers need.
Results are rounded to two digits, so that every host derives the same.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING

from emulator.model.network import Network
from emulator.theory.rounding import rounded

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from emulator.theory.coupling import Coupling, Reals

GENTLE_LOOP_GAIN = 0.1  # where kp starts
BRISK_LOOP_GAIN = 0.25  # how far it may rise in order to settle sooner
HIGHEST_LOOP_GAIN = 0.4  # how far it may rise in order to keep the buffers from slipping
RINGING_LOOP_GAIN = 0.5  # above this, the loop may ring or run away
BRISK_SAMPLES = 100  # a time constant of this many samples is short enough
SHARE_OF_ROOM = 0.5  # of the frames between a buffer's start and its nearer end, that it may use at rest
SLEW_RATIO = 3.0  # how many times faster than a `step` can follow the derived loop may be
REFRAME_TIME_CONSTANTS = 10
LEAST_REFRAME_SAMPLES = 4
HIGHEST_KI = 1e12
_MOST_MIXED_NODES = 256
_STILL_MODE = 1e-6  # rounding leaves the modes that move all clocks together about this far from zero


def loop_gain_per_kp(network: Network) -> float:
    """10⁻⁶ × the largest in-degree × the ticks round the loop. Times kp, it should stay well under 1."""
    in_degree: float = max(Counter(network.target_positions).values(), default=0)
    if network.has_own_controllers and (highest := network.overall_controller.kp):
        # That kp is the highest, and a node with less of it counts for less.
        laws = zip(network.inputs.values(), network.controllers, strict=True)
        in_degree = max(len(links) * controller.kp / highest for links, controller in laws)
    in_flight = zip(network.controlled_latencies, network.links, strict=True)
    on_wire = max((frames - link.occupancy for frames, link in in_flight), default=0)
    return 1e-6 * max(1, in_degree) * (network.controller.poll_period + network.controller.delay + on_wire)


def with_even_gain(network: Network, kp: float) -> Network:
    """The network with this kp at every node but its references, which is what a kp is derived for."""
    if not (network.has_own_controllers and network.overall_controller.steers):
        return network.with_each_controller(lambda controller: replace(controller, kp=kp))
    return network.with_each_controller(lambda each: replace(each, kp=kp) if each.steers else each)


def highest_kp(network: Network) -> float:
    """The highest kp with which the loop is still well damped."""
    return rounded(HIGHEST_LOOP_GAIN / loop_gain_per_kp(network), "down")


def derive_kp(network: Network, coupling: Coupling) -> float:
    per_kp = loop_gain_per_kp(network)
    kp = GENTLE_LOOP_GAIN / per_kp
    if len(coupling.modes):
        slowest_mode = float(coupling.modes.real.min())
        brisk_kp = 1e6 / (BRISK_SAMPLES * network.controller.poll_period * slowest_mode)
        kp = min(max(kp, brisk_kp), BRISK_LOOP_GAIN / per_kp)
    slew = slew_ticks(network, coupling)
    if slew and len(coupling.modes):
        fastest_mode = float(abs(coupling.modes).max())
        kp = min(kp, SLEW_RATIO * 1e6 / (slew * fastest_mode))
    # How far each buffer moves is very nearly in inverse proportion to kp. So measure from where an
    # enormous kp would leave it, and raise kp by the largest factor by which a buffer moves too far.
    moved = abs(coupling.rest(kp).occupancy - coupling.rest(1e9 * kp).occupancy)
    room = coupling.capacity / 2 - abs(coupling.occupancy - coupling.capacity / 2)
    excess = moved / (SHARE_OF_ROOM * room.clip(min=1))
    needed_kp = kp * float(excess[excess > 1].max(initial=1))
    return min(rounded(needed_kp), highest_kp(network))


def derive_ki(kp: float, coupling: Coupling, own_kp: float | None = None) -> float:
    """The ki that gives the slowest mode a damping ratio of 1/√2, with which all modes fade equally fast.

    `kp` is the network's highest. A node with a lower `own_kp` has a ki that is lower in proportion.
    """
    if not len(coupling.modes):
        return 0.0
    slowest_mode = float(coupling.modes.real.min())
    return rounded(
        min(1e-6 * (kp * (kp if own_kp is None else own_kp)) * slowest_mode / 2, HIGHEST_KI), "down"
    )


def derive_reframe_after(network: Network, coupling: Coupling) -> int:
    """The ticks after which the proportional loop has settled, as a whole number of poll periods."""
    period = network.controller.poll_period
    ticks = time_constant_ticks(network, coupling)
    samples = REFRAME_TIME_CONSTANTS * ticks / period if ticks < math.inf else 0
    return period * max(LEAST_REFRAME_SAMPLES, math.ceil(rounded(samples, "up", digits=3)))


def slew_ticks(network: Network, coupling: Coupling, from_hz: Reals | None = None) -> float:
    """How long the furthest oscillator takes to step to its group's mean, or reference; 0 without a step.

    They set out from their uncorrected frequencies, unless `from_hz` is given.
    """
    if coupling.controller.step_ppm is None:
        return 0.0
    from_hz = coupling.uncorrected_hz if from_hz is None else from_hz
    most_ticks = 0.0
    for group in coupling.groups:
        hz = from_hz[group.nodes]
        common_hz = hz[group.references].mean() if group.references.any() else hz.mean()
        ticks = (
            network.controller.poll_period * (1e6 * abs(common_hz / hz - 1)) / coupling.step_ppm[group.nodes]
        )
        most_ticks = max(most_ticks, float(ticks[~group.references].max(initial=0)))
    return most_ticks


def _mixed_rates(coupling: Coupling) -> NDArray[np.complex128] | None:
    """How fast each mode fades where the nodes' ki differ, from the matrix of phases and integrals together.

    None if some group is too large for that.
    """
    import numpy as np

    unit = 1e-6 * coupling.controller.kp  # time is scaled by this, so that the entries are near 1
    rates = []
    for group in coupling.groups:
        laplacian = group.laplacian
        if laplacian is None or len(laplacian) > _MOST_MIXED_NODES:
            return None
        ki = 1e-6 * coupling.ki[group.nodes] / unit**2
        has_ki = ki > 0
        matrix = np.block(
            [
                [group.share[:, None] * laplacian, -np.eye(len(ki))[:, has_ki]],
                [(ki[:, None] * laplacian)[has_ki], np.zeros((has_ki.sum(), has_ki.sum()))],
            ]
        )
        values = np.linalg.eigvals(matrix).astype(complex)
        rates.append(unit * values[abs(values) > _STILL_MODE])
    found = np.concatenate(rates)
    return found if len(found) else None


def time_constant_ticks(network: Network, coupling: Coupling) -> float:
    """The slowest time constant of the closed loop, or infinity if it has no gain or never dies down."""
    controller = network.overall_controller
    modes = coupling.modes
    if not len(modes):
        return float(controller.poll_period)
    if not controller.kp:
        return math.inf
    gain = 1e-6 * controller.kp * modes
    rates = gain  # at which each mode fades, per tick
    if controller.ki and network.has_own_controllers and (exact := _mixed_rates(coupling)) is not None:
        rates = exact
    elif controller.ki:
        # The slower root of s² + 10⁻⁶·μ·(kp·s + ki), in the form that does not cancel.
        product = 1e-6 * controller.ki * modes
        faster = gain * (1 + (1 - 4 * product / gain**2) ** 0.5) / 2
        rates = product / faster
        rates.real = rates.real.clip(max=faster.real)
    slowest = float(rates.real.min())
    if not slowest > 0:  # true of NaN too
        return math.inf
    # An oscillator that cannot follow the loop overshoots, and each swing is only a little smaller.
    slew = slew_ticks(network, coupling)
    swinging = slew * (1 + slew * float(abs(gain).max()) / 2) / 5
    return max(1 / slowest, swinging, float(controller.poll_period))
