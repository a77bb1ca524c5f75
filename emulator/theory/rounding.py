"""Rounding of derived figures, so that every host derives the same ones."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from typing import Literal


def rounded(value: float, direction: Literal["up", "down", "nearest"] = "nearest", digits: int = 2) -> float:
    """`value` to a few significant digits. Noise in its last bits, which varies by host, changes nothing."""
    if not math.isfinite(value):
        return value
    mode = {"up": ROUND_CEILING, "down": ROUND_FLOOR, "nearest": ROUND_HALF_EVEN}[direction]
    return float(Context(prec=digits, rounding=mode).create_decimal(f"{value:.7e}"))
