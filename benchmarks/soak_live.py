"""A long live run whose nodes are killed, stopped and paused: python -m benchmarks.soak_live [MINUTES]

It is the demo, with a tenth of its datagrams lost. `probe` checks every frame against the λ in force, so one
that is out of place ends the run. The nodes with even numbers are never struck. They see every outage of
their neighbours, and it is their memory that must stay flat.
"""

from __future__ import annotations

import os
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

import emulator
from benchmarks.common import memory_mb
from emulator.model.network import FaultKind
from emulator.model.records import Status
from emulator.runtime import process_control
from emulator.store.result import Interrupted

SETTINGS = {"transport.loss": 0.1, "run.link_timeout": "0.25 s"}
STRUCK = ["n1", "n3", "n5", "n7"]
WITNESSES = ["n0", "n2", "n4", "n6"]


class Disturber:
    """Strikes one node after another, and reads the memory of the rest between two outages."""

    def __init__(self, directory: Path) -> None:
        self.pids: dict[str, int] = {}
        self.outages: Counter[str] = Counter()
        self.memory: list[tuple[float, float]] = []  # of the largest witness, and of the launcher
        self.has_finished = False
        self._directory = directory
        self._network = emulator.load("demo", SETTINGS)
        self._draw = random.Random(1)

    def run(self, minutes: float) -> None:
        try:
            time.sleep(10)
            end_s = time.monotonic() + 60 * minutes
            while time.monotonic() < end_s:
                self._strike(self._draw.choice(STRUCK), self._draw.choice(["kill", "stop", "pause"]))
                time.sleep(self._draw.uniform(3, 6))
                witness_mb = max(memory_mb(self.pids[name], "Rss") for name in WITNESSES)
                self.memory.append((witness_mb, memory_mb(os.getpid(), "Rss")))
            time.sleep(10)  # for the last links to come back
            self.has_finished = True
        finally:
            os.kill(os.getpid(), signal.SIGINT)

    def _strike(self, name: str, how: str) -> None:
        self.outages[how] += 1
        away_s = self._draw.uniform(0.1, 7)
        if how == "pause":
            os.kill(self.pids[name], signal.SIGSTOP)
            time.sleep(away_s)
            os.kill(self.pids[name], signal.SIGCONT)
        else:
            process_control.control(self._directory, self._network, how, name)
            time.sleep(away_s)
            process_control.control(self._directory, self._network, "start", name)


def main(minutes: float) -> int:
    with tempfile.TemporaryDirectory() as out:
        disturber = Disturber(Path(out))
        threading.Thread(target=disturber.run, args=[minutes], daemon=True).start()
        try:
            ran = emulator.run(
                "demo",
                out=out,
                overrides=SETTINGS,
                report=False,
                on_status=lambda status: disturber.pids.update({status.name: status.pid}),
            )
        except Interrupted as stopped:
            ran = stopped.result
        events = Counter(event.kind for event in ran.events)
    outages = disturber.outages
    nodes = ran.summary["nodes"].values()
    all_came_back = events[FaultKind.RESTART] == outages["kill"] + outages["stop"]
    all_came_back &= events[FaultKind.RESTORE] == events[FaultKind.CUT]
    print(f"{ran.status} after {ran.summary['wall_s'] / 60:.1f} minutes; all came back: {all_came_back}")
    print(f"{outages['kill']} kills, {outages['stop']} stops and {outages['pause']} pauses")
    print(f"{events[FaultKind.CUT]} cuts and {events[FaultKind.RESTORE]} restores")
    overruns = sum(link["overruns"] for link in ran.summary["links"])
    print(f"{sum(node['stalls'] for node in nodes)} stalls and {overruns} overruns")
    memory = disturber.memory
    middle = memory[len(memory) // 2]
    for i, whose in enumerate(("largest witness", "launcher")):
        print(f"{whose}, MB at start, middle, end: {memory[0][i]:.1f}, {middle[i]:.1f}, {memory[-1][i]:.1f}")
    flat = all(end <= 1.05 * half for end, half in zip(memory[-1], middle, strict=True))
    return 0 if ran.status == Status.INTERRUPTED and disturber.has_finished and all_came_back and flat else 1


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if sys.argv[1:] else 20))
