"""Logical synchrony networks: directed graphs with a whole number of ticks on each link."""

from emulator.lsn.answers import Equivalence, Order, RoundTripError, RoundTrips
from emulator.lsn.network import LSN
from emulator.lsn.walk import Walk

__all__ = ["LSN", "Equivalence", "Order", "RoundTripError", "RoundTrips", "Walk"]
