"""The `lsn` commands on about 10,000 nodes and 60,000 links, in shapes that are hard for them.

Each figure is the processor time of the slowest shape, as a multiple of a process that only reads the same
table into networkx. Run this file by itself to see every shape in seconds.
"""

from __future__ import annotations

import itertools
import os
import random
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from emulator.lsn import LSN

NODES = 10_000
READ_ONLY = """
import csv, sys, networkx
rows = list(csv.reader(open(sys.argv[1])))[1:]
networkx.DiGraph().add_weighted_edges_from((source, target, int(ticks)) for source, target, ticks in rows)
"""

Links = Iterable[tuple[int, int, int]]


def torus(shape: tuple[int, ...], steps: Iterable[tuple[int, ...]], latency: Callable[[], int]) -> Links:
    number = {place: node for node, place in enumerate(itertools.product(*map(range, shape)))}
    for step in steps:
        for place, node in number.items():
            there = tuple((at + by) % size for at, by, size in zip(place, step, shape, strict=True))
            yield node, number[there], latency()


def shapes(draw: random.Random) -> dict[str, Links]:
    def wire() -> int:
        return draw.randint(50, 70)

    axes = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (-1, 0, 0), (0, -1, 0), (0, 0, -1)]
    ahead = [(1, 0), (0, 1), (1, 1), (2, 0), (0, 2), (2, 1)]
    width = 200
    return {
        "random": ((node, end, wire()) for node in range(NODES) for end in draw.sample(range(NODES), 6)),
        "torus": torus((22, 22, 22), axes, wire),
        "one-way torus": torus((100, 100), ahead, wire),
        "two-way ring": torus((NODES,), [(step,) for step in (1, 2, 3, -1, -2, -3)], wire),
        # The most links make the shortest path, which is the slow case of Bellman and Ford's method.
        "one-way ring": (
            (node, (node + step) % NODES, step * step) for node in range(NODES) for step in range(1, 7)
        ),
        "ring of layers": (
            (node, (node // width + 1) * width % NODES + end, wire())
            for node in range(NODES)
            for end in draw.sample(range(width), 6)
        ),
        "negative cycles": torus((22, 22, 22), axes, lambda: draw.randint(-25, 70)),
    }


def disguised(links: Links, draw: random.Random) -> LSN:
    """Shuffled and relabelled, so that half of the latencies are negative and no order is lucky."""
    rows = [((f"n{source}", f"n{target}"), latency) for source, target, latency in links if source != target]
    draw.shuffle(rows)
    network = LSN(dict(rows))
    return network.relabel({node: draw.randint(-(10**9), 10**9) for node in network.nodes})


def seconds(*arguments: object) -> float:
    start = os.times()
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode and "round trip" not in done.stderr:
        raise RuntimeError(done.stderr)
    end = os.times()
    return end.children_user - start.children_user + end.children_system - start.children_system


def timings(rounds: int) -> Iterator[tuple[str, dict[str, float]]]:
    """For each shape, the median seconds of each command and of only reading the table."""
    draw = random.Random(1)
    with tempfile.TemporaryDirectory() as folder:
        table, other, picture = (Path(folder, name) for name in ("table.csv", "other.csv", "picture.png"))
        for shape, links in shapes(draw).items():
            network = disguised(links, draw)
            table.write_text(network.to_csv())
            other.write_text(network.relabel({"n1": 5}).to_csv())
            commands = {
                "show": ["--json"],
                "path": next(iter(network.latencies)),
                "order": ["n0@0", "n5000@0"],
                "relabel": [],
                "equivalent": [other],
                "draw": ["--out", picture, "--force"],
            }
            runs = {name: ["-m", "emulator", "lsn", name, table, *rest] for name, rest in commands.items()}
            runs["read"] = ["-c", READ_ONLY, table]
            yield (
                shape,
                {name: statistics.median(seconds(*run) for _ in range(rounds)) for name, run in runs.items()},
            )


def measure(rounds: int) -> dict[str, float]:
    worst: dict[str, float] = {}
    for _, times in timings(rounds):
        read = times.pop("read")
        for command, took in times.items():
            name = f"lsn {command}, slowest shape / reading the table into networkx"
            worst[name] = max(worst.get(name, 0.0), took / read)
    return worst


if __name__ == "__main__":
    for shape, times in timings(1):
        print(f"{shape:16}", "  ".join(f"{command} {took:.1f} s" for command, took in times.items()))
