"""The highest tick rate that a ring of eight live nodes holds without a stall."""

from __future__ import annotations

import emulator
from benchmarks.common import SPEED_RING, medians, summary_of

SECONDS = 3


def highest_rate(first_rate: int, **overrides: object) -> float:
    """Doubles the rate until a run of a few seconds stalls."""
    held = 0
    rate = first_rate
    while True:
        pace = {"run.timing": "live", "run.slowdown": 125e6 / rate, "run.ticks": SECONDS * rate}
        summary = summary_of(SPEED_RING, pace | overrides)
        if any(node["stalls"] for node in summary["nodes"].values()) or summary["wall_s"] > 1.05 * SECONDS:
            return held
        held = rate
        rate *= 2


def default_rate(**overrides: object) -> float:
    return 125e6 / (emulator.load(SPEED_RING, {"run.timing": "live", **overrides}).run.slowdown or 1)


def one_round() -> dict[str, float]:
    large_buffers = {"defaults.link.capacity": 2**18}
    short = highest_rate(500)
    long = highest_rate(50_000, **large_buffers)
    return {
        "ticks/s without a stall, λ = 64": short,
        "the default pace / that": default_rate() / max(short, 1),
        "ticks/s without a stall, λ = 131,104": long,
        "the default pace / that, for the large buffers": default_rate(**large_buffers) / max(long, 1),
    }


def measure(rounds: int) -> dict[str, float]:
    return medians(rounds, one_round)
