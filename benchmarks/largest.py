"""The largest cluster that `run` offers."""

from __future__ import annotations

from benchmarks.common import medians
from benchmarks.scale import torus_run


def one_round() -> dict[str, float]:
    cost = torus_run(side=32, ticks=5000)
    return {
        "MB of proportional set size per node, 32×32 torus, equal to predict": cost.node_mb,
        "seconds until all of its nodes tick": cost.starting_s,
        "seconds for the whole run of 5,000 ticks": cost.whole_s,
    }


def measure(rounds: int) -> dict[str, float]:
    return medians(rounds, one_round)
