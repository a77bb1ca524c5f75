"""Seeded random draws.

Each is a hash of the seed and of what it is for. So it is the same on every host and Python version, and
adding a node changes no other node's draw.
"""

from __future__ import annotations

import hashlib
from decimal import Decimal

from emulator.config.quantities import EXACT


def below(bound: int, seed: int, purpose: str) -> int:
    """A whole number from 0 to `bound` − 1."""
    digest = hashlib.sha256(f"{seed}:{purpose}".encode()).digest()
    return int.from_bytes(digest, "big") % bound


def offset_ppm(spread_ppm: Decimal, seed: int, node: str) -> Decimal:
    """Uniform within ± the spread, in millionths of it, so that it is a short decimal."""
    millionths = below(2_000_001, seed, f"offset:{node}") - 1_000_000
    return EXACT.multiply(spread_ppm, millionths).scaleb(-6, EXACT)


def power_on_s(spread_s: Decimal, seed: int, node: str) -> Decimal:
    """Uniform from 0 to the spread, in millionths of it."""
    return EXACT.multiply(spread_s, below(1_000_001, seed, f"power_on:{node}")).scaleb(-6, EXACT)
