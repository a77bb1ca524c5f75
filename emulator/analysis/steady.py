"""What theory expects of a network, without running it."""

from __future__ import annotations

from emulator.config import gains
from emulator.config.coupling import Coupling
from emulator.core.network import Network


def slowest_time_constant_ticks(network: Network) -> float:
    """Of the closed loop as configured. Infinite if nothing settles, or if the controller is the user's."""
    return gains.time_constant_ticks(network, Coupling(network))
