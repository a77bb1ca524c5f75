"""The times of a boot that a configuration leaves out, derived from how fast its clocks settle."""

from __future__ import annotations

import math

from emulator.model.network import BUNDLED_CONTROLLERS, Network
from emulator.theory import gains
from emulator.theory.coupling import Coupling
from emulator.theory.rounding import rounded

STABLE_TIME_CONSTANTS = 3
"""A counter that has crossed at most its two margins in this long has a twentieth of that still to go."""
USUAL_MARGIN_FRAMES = 4
"""A wider margin than this needs more time constants, to leave no more frames to go."""
LEAST_STABLE_SAMPLES = 16
UNKNOWN_STABLE_SAMPLES = 1000  # for a controller of which theory knows nothing
TIMEOUT_WINDOWS = 12  # times `stable_for`: at 3 time constants each, any transient has died many times over


def derive_stable_for_s(network: Network, stable_margin: int) -> float:
    """Long enough that a counter which stays within its margin has come to rest."""
    period = network.controller.poll_period
    ticks = math.inf
    if network.overall_controller.kind in BUNDLED_CONTROLLERS and network.links:
        coupling = Coupling(network)
        time_constants = STABLE_TIME_CONSTANTS + math.log(max(stable_margin / USUAL_MARGIN_FRAMES, 1))
        # A counter that its stepping clocks turn round stands still for a while, but not for the whole slew.
        ticks = max(
            time_constants * gains.time_constant_ticks(network, coupling),
            gains.slew_ticks(network, coupling),
        )
    if not math.isfinite(ticks):
        ticks = max(UNKNOWN_STABLE_SAMPLES * period, _ticks_to_drift(network, 4 * (stable_margin + 1)))
    ticks = max(ticks, LEAST_STABLE_SAMPLES * period) if network.links else period
    return rounded(ticks / _slowest_hz(network), "up")


def derive_timeout_s(network: Network, stable_for_s: float) -> float:
    assert stable_for_s > 0
    window_s = max(stable_for_s, derive_stable_for_s(network, 0))
    last_up_s = max(node.power_on_s for node in network.nodes)
    last_up_s += max((float(link.latency_s) for link in network.links), default=0.0)
    rounds = 2 if network.reframes_when_stable else 1
    return rounded(last_up_s + rounds * TIMEOUT_WINDOWS * window_s, "up")


def _ticks_to_drift(network: Network, frames: int) -> float:
    """How long free oscillators take to move some counter this far, or 0 if they never do."""
    rates = (
        network.node(link.source).uncorrected_hz / network.node(link.target).uncorrected_hz
        for link in network.links
    )
    frames_per_tick = max((abs(rate - 1) for rate in rates), default=0.0)
    return frames / frames_per_tick if frames_per_tick else 0.0


def _slowest_hz(network: Network) -> float:
    return min(float(node.frequency_hz) for node in network.nodes)
