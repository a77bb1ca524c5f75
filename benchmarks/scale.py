"""Many nodes, long runs, and the cost of starting and of waiting."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import emulator
from benchmarks.common import SPEED_RING, Mark, cpu_s, medians, memory_mb, rate_between, summary_of
from emulator.model.records import NodeStatus


class TorusCost(NamedTuple):
    """What a run of a torus takes."""

    node_mb: float  # the most that any node holds once it is half-way
    starting_s: float
    whole_s: float


def torus_run(side: int, ticks: int) -> TorusCost:
    """Run a square torus on default settings. Its rows must equal those of `predict`."""
    config = {
        "run": {"ticks": ticks},
        "topology": {"kind": "torus", "shape": [side, side]},
        "defaults": {"node": {"spread": "50 ppm"}},
    }
    seen: dict[str, float] = {}

    def watch(status: NodeStatus) -> None:
        if status.ticks > ticks // 2 and status.name not in seen:
            with suppress(OSError):
                seen[status.name] = memory_mb(status.pid)

    with tempfile.TemporaryDirectory() as out:
        began_s = time.time()
        ran = emulator.run(config, out=Path(out, "run"), report=False, on_status=watch)
        whole_s = time.time() - began_s
        predicted = emulator.predict(config, out=Path(out, "predict"), report=False)
        if not ran.ok or (ran.clocks, ran.buffers) != (predicted.clocks, predicted.buffers):
            raise RuntimeError(f"the {side}×{side} torus does not equal predict: {ran.summary['error']}")
        return TorusCost(max(seen.values()), all_ticking_s(ran.directory) - began_s, whole_s)


def all_ticking_s(directory: Path) -> float:
    """The Unix time at which the last node of a run began to tick."""
    return max(json.loads(path.read_text())["first_tick_unix_s"] for path in directory.glob("nodes/*.json"))


def command(out: str, *overrides: str) -> list[str]:
    settings = [word for override in overrides for word in ("--set", override)]
    return [sys.executable, "-m", "emulator", "run", str(SPEED_RING), "--out", out, *settings]


def starting() -> dict[str, float]:
    began_s = time.time()
    subprocess.run([sys.executable, "-c", "import trio, numpy"], check=True)
    import_s = time.time() - began_s
    began_s = time.time()
    with tempfile.TemporaryDirectory() as out:
        subprocess.run(
            command(out, "topology.nodes=64", "run.ticks=10"), check=True, stdout=subprocess.DEVNULL
        )
        whole_s = time.time() - began_s
        ticking_s = all_ticking_s(Path(out))
    return {
        "64 nodes, from the command to all ticking / import trio, numpy": (ticking_s - began_s) / import_s,
        "64 nodes, the whole command with its report / import trio, numpy": whole_s / import_s,
    }


class Footprint(NamedTuple):
    """What one run costs."""

    wall_s: float
    launcher_mb: float  # its peak resident size
    node_mb: float  # the most that any node was seen to hold


def footprint(ticks: int) -> Footprint:
    with tempfile.TemporaryDirectory() as out:
        launcher = subprocess.Popen(command(out, f"run.ticks={ticks}"), stdout=subprocess.DEVNULL)
        node_mb = 0.0
        while True:
            ended, _, usage = os.wait4(launcher.pid, os.WNOHANG)
            if ended:
                break
            time.sleep(0.2)
            for path in Path(out).glob("nodes/*.json"):
                with suppress(OSError):
                    node_mb = max(node_mb, memory_mb(json.loads(path.read_text())["pid"], "Rss"))
        launcher.wait()
        return Footprint(emulator.Result(out).summary["wall_s"], usage.ru_maxrss * 1024 / 1e6, node_mb)


def paced_load() -> float:
    """The share of one core that each of eight nodes takes at 1,000 ticks a second."""
    marks: dict[str, list[Mark]] = {}

    def watch(status: NodeStatus) -> None:
        if 500 < status.ticks < 2500:
            marks.setdefault(status.name, []).append(Mark(time.monotonic(), cpu_s(status.pid)))

    summary_of(SPEED_RING, {"run.ticks": 3000, "run.slowdown": 125_000}, on_status=watch)
    return max(rate_between(seen[0], seen[-1]) for seen in marks.values())


def one_round() -> dict[str, float]:
    short = footprint(500_000)
    long = footprint(5_000_000)
    return {
        "MB of proportional set size per node, 16×16 torus, equal to predict": torus_run(16, 20_000).node_mb,
        **starting(),
        "ten times the ticks: time": long.wall_s / short.wall_s,
        "ten times the ticks: the launcher's memory": long.launcher_mb / short.launcher_mb,
        "ten times the ticks: a node's memory": long.node_mb / short.node_mb,
        "% of a core for a node paced at 1,000 ticks/s": 100 * paced_load(),
    }


def measure(rounds: int) -> dict[str, float]:
    return medians(rounds, one_round)
