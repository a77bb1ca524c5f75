"""Logical synchrony networks: directed graphs with a whole number of ticks on each link."""

from emulator.lsn.network import LSN

__all__ = ["LSN"]
