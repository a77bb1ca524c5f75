"""Rounding of derived figures, so that every host derives the same ones."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from typing import Literal

_MODES = {"up": ROUND_CEILING, "down": ROUND_FLOOR, "nearest": ROUND_HALF_EVEN}


def rounded(value: float, direction: Literal["up", "down", "nearest"] = "nearest", digits: int = 2) -> float:
    """`value` to a few significant digits. Noise in its last bits, which varies by host, changes nothing."""
    if not math.isfinite(value):
        return value
    without_noise = f"{value:.7e}"
    context = Context(prec=digits, rounding=_MODES[direction])
    return float(context.create_decimal(without_noise))
