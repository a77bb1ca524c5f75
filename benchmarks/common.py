"""The benchmark's network, and ways to run and to watch it."""

from __future__ import annotations

import statistics
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import emulator

SPEED_RING = Path(__file__).parents[1] / "tests" / "cases" / "speed-ring.toml"


def medians(rounds: int, one_round: Callable[[], dict[str, float]]) -> dict[str, float]:
    """A round forms its own ratios, so that a slow spell of the host touches both sides of each."""
    results = [one_round() for _ in range(rounds)]
    return {name: statistics.median(result[name] for result in results) for name in results[0]}


def summary_of(config: Any, overrides: Mapping[str, object], **options: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        result = emulator.run(config, out=out, overrides=overrides, report=False, **options)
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
    return (
        sum(int(task.read_text().split()[0]) for task in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9
    )
