"""The benchmark's network, and ways to run and to watch it."""

from __future__ import annotations

import statistics
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import emulator

SPEED_RING = Path(__file__).parents[1] / "tests" / "cases" / "speed-ring.toml"


class Mark(NamedTuple):
    """A count, such as of ticks or of processor seconds, and the wall time at which it was read."""

    wall_s: float
    count_so_far: float


def rate_between(first: Mark, last: Mark) -> float:
    return (last.count_so_far - first.count_so_far) / max(last.wall_s - first.wall_s, 1e-9)


def medians(rounds: int, one_round: Callable[[], dict[str, float]]) -> dict[str, float]:
    """A round forms its own ratios, so that a slow spell of the host touches both sides of each."""
    results = [one_round() for _ in range(rounds)]
    return {name: statistics.median(result[name] for result in results) for name in results[0]}


def summary_of(config: Any, overrides: Mapping[str, object], **options: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        result = emulator.run(
            config, out=out, overrides=overrides, report=False, on_print=lambda *_: None, **options
        )
    if not result.ok:
        raise RuntimeError(result.summary["error"]["message"])
    return result.summary


def memory_mb(pid: int, field: str = "Pss") -> float:
    """From Linux's own account of a process."""
    for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines():
        if line.startswith(f"{field}:"):
            return int(line.split()[1]) * 1024 / 1e6
    raise ProcessLookupError(pid)


def cpu_s(pid: int) -> float:
    """The processor time of all a process's threads. Each thread's file begins with its nanoseconds."""
    files = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(file.read_text().split()[0]) for file in files) / 1e9
