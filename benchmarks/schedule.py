"""How long the scheduler takes over 500 tasks on 64 nodes, and how near it gets to its lower bound."""

from __future__ import annotations

import statistics
import time
from random import Random
from typing import Any

import emulator
from emulator.scheduler import compile

TASKS = 500
LAYER = 25  # tasks in each layer


def configuration(*, placed: bool, loops: int) -> dict[str, Any]:
    """Layers of tasks on an 8 × 8 torus. Each reads two of the layer before; `loops` channels lead back."""
    random = Random(1)
    tasks: list[dict[str, Any]] = [
        {"name": f"t{task}", "ticks": random.randint(5, 60)} for task in range(TASKS)
    ]
    feeders = {
        task: random.sample(range(task - task % LAYER - LAYER, task - task % LAYER), 2)
        for task in range(LAYER, TASKS)
    }
    channels = [
        {"source": f"t{source}", "target": f"t{task}", "frames": random.randint(1, 24)}
        for task, sources in feeders.items()
        for source in sources
    ]
    for task in random.sample(range(3 * LAYER, TASKS), loops):
        ancestor = feeders[feeders[feeders[task][0]][0]][0]
        channels.append({"source": f"t{task}", "target": f"t{ancestor}", "frames": 4, "lag": 3})
    for task in tasks if placed else ():
        task["node"] = f"n{random.randrange(64)}"
    return {"topology": {"kind": "torus", "shape": [8, 8]}, "task": tasks, "channel": channels}


def measure(rounds: int) -> dict[str, float]:
    """For each kind of problem, the median seconds to schedule it and its period over the lower bound."""
    figures = {}
    for name, placed, loops in (("placed", True, 0), ("unplaced", False, 0), ("feedback", False, 20)):
        network = emulator.load(configuration(placed=placed, loops=loops))
        seconds = []
        for _ in range(rounds):
            began = time.perf_counter()
            calendar = compile(network)
            seconds.append(time.perf_counter() - began)
        assert calendar.lower_bound
        figures[f"seconds for 500 tasks on 64 nodes, {name}"] = statistics.median(seconds)
        figures[f"period / its lower bound, {name}"] = calendar.period / calendar.lower_bound
    return figures


if __name__ == "__main__":
    for figure, value in measure(1).items():
        print(f"{figure:50}{value:8.2f}")
