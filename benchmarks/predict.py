"""`predict` on a 22×22×22 torus: its engine, and the whole command.

The engine is set against a plain event queue, and against itself on 8×8×8. Those figures are per sample. The
queue does the least that gives the same samples: it looks for no slip and keeps only the occupancies.
Loading the configuration, which both need, is outside the timing.

The command is set against that of the first release, which is taken from this repository's history.
"""

from __future__ import annotations

import compileall
import filecmp
import heapq
import math
import statistics
import subprocess
import sys
import tempfile
import time
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.common import medians
from emulator import config
from emulator.engines import arrays
from emulator.model.network import Network

SAMPLES = 200  # of each node
RELEASE = "d9e6e96"
REPOSITORY = Path(__file__).parents[1]

TWENTY_SAMPLES = """
run.ticks = 20_000
topology = { kind = "torus", shape = [22, 22, 22] }
controller = { kind = "proportional", kp = 2, poll_period = 1000 }

[defaults.link]
latency = "256 ns"

[defaults.node]
spread = "50 ppm"
"""
ADDITIONS = {
    "as it is": "",
    "with wander": 'wander = "1 ppm"',
    "with a cut": '[[fault]]\nat = "50 us"\nkind = "cut"\nbetween = ["n0", "n1"]',
    "with a frequency fault": '[[fault]]\nat = "50 us"\nkind = "frequency"\nnode = "n1"\noffset = "3 ppm"',
}


def torus(side: int, samples: int = SAMPLES, latency: str = "256 ns") -> Network:
    network = config.load(
        {
            "run": {"ticks": samples * 1000},
            "topology": {"kind": "torus", "shape": [side] * 3},
            "defaults": {"node": {"spread": "50 ppm"}, "link": {"latency": latency}},
            "controller": {"kind": "proportional", "kp": 2, "poll_period": 1000},
        }
    )
    assert network.fingerprint and network.inputs  # worked out once, and then kept
    return network


def event_queue(network: Network) -> list[list[list[int]]]:
    """Each node's occupancies at each sample, under proportional control with no delay."""
    period = network.controller.poll_period
    kp = network.controller.kp
    uncorrected = [node.uncorrected_hz for node in network.nodes]
    times = [[0.0] for _ in uncorrected]
    rates = [[frequency] for frequency in uncorrected]
    inputs = [
        [
            (times[source], rates[source], float(link.latency_s), network.relative_latency(link))
            for link in links
            for source in [network.index[link.source]]
        ]
        for links in network.inputs.values()
    ]
    set_points = [sum(link.set_point for link in links) for links in network.inputs.values()]
    rows: list[list[list[int]]] = [[] for _ in uncorrected]
    queue = sorted((period / frequency, node) for node, frequency in enumerate(uncorrected))
    while queue:
        now, node = heapq.heappop(queue)
        ticks = len(times[node]) * period
        occupancies = []
        for starts, speeds, latency, relative_latency in inputs[node]:
            left = now - latency
            piece = (bisect_left(starts, left) or 1) - 1
            phase = piece * period - 0.5 + (left - starts[piece]) * speeds[piece]
            occupancies.append(relative_latency + math.floor(phase) - ticks + 1)
        rate = uncorrected[node] * (1 + 1e-6 * (kp * (sum(occupancies) - set_points[node])))
        times[node].append(now)
        rates[node].append(rate)
        rows[node].append(occupancies)
        if ticks + period <= network.run.ticks:
            heapq.heappush(queue, (now + period / rate, node))
    return rows


def seconds_per_sample(engine: Callable[[Network], object], network: Network) -> float:
    start = time.process_time()
    engine(network)
    samples = len(network.nodes) * (network.run.ticks // network.controller.poll_period)
    return (time.process_time() - start) / samples


def unpack_release(folder: Path) -> bool:
    """Returns whether the history has it. A shallow clone has not, and nor has a copy without .git."""
    try:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=REPOSITORY, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return False
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    compileall.compile_dir(folder / "emulator", quiet=1)
    return True


def command_s(source: Path, configuration: Path, out: Path) -> float:
    """The wall time of `bittide predict`, with the package that is in the folder `source`."""
    command = [sys.executable, "-m", "emulator", "predict", configuration, "--out", out]
    began_s = time.perf_counter()
    subprocess.run(command, cwd=source, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began_s


def against_the_release(release: Path) -> dict[str, float]:
    ratios = {}
    for name, addition in ADDITIONS.items():
        with tempfile.TemporaryDirectory() as scratch:
            configuration = Path(scratch, "torus.toml")
            configuration.write_text(TWENTY_SAMPLES + addition)
            then = Path(scratch, "then")
            now = Path(scratch, "now")
            ratio = command_s(release, configuration, then) / command_s(REPOSITORY, configuration, now)
            for table in "clocks.csv", "buffers.csv":
                if not filecmp.cmp(then / table, now / table, shallow=False):
                    raise RuntimeError(f"{name}, {table} differs from that of {RELEASE}")
        ratios[f"bittide predict for 20 samples, {name}, speed / that of {RELEASE}"] = ratio
    return ratios


def measure_the_command(rounds: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as release:
        if unpack_release(Path(release)):
            compileall.compile_dir(
                REPOSITORY / "emulator", quiet=1
            )  # as the release is, and any installation
            return medians(rounds, partial(against_the_release, Path(release)))
    print(
        f"  NOT MEASURED: the whole command against {RELEASE}, since git does not find that commit in"
        f" {REPOSITORY}. Use a full clone, or run `git fetch --unshallow`."
    )
    return {}


def measure(rounds: int) -> dict[str, float]:
    return measure_the_engine(rounds) | measure_the_command(rounds)


def measure_the_engine(rounds: int) -> dict[str, float]:
    large = torus(22)
    small = torus(8)
    found = arrays.simulate(small).samples.values()
    if [rows["occupancy"].tolist() for rows in found] != event_queue(small):
        raise RuntimeError("the event queue and predict give different samples")
    faster = []
    dearer = []
    for _ in range(rounds):
        cost = seconds_per_sample(arrays.simulate, large)
        faster.append(seconds_per_sample(event_queue, large) / cost)
        dearer.append(cost / seconds_per_sample(arrays.simulate, small))
    return {
        "predict on 22x22x22, speed / a plain event queue's": statistics.median(faster),
        "predict on 22x22x22, cost per sample / that on 8x8x8": statistics.median(dearer),
    }


if __name__ == "__main__":
    for name, ratio in measure(3).items():
        print(f"{name}: {ratio:.2f}")
