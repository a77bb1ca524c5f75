"""A long run with lost datagrams and paused nodes: python -m benchmarks.soak [MINUTES]

`probe` checks every frame that it reads, so one that is lost, repeated or out of place ends the run.
It is stopped when the time is up, and every sample is compared with `predict`.
"""

from __future__ import annotations

import os
import random
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import emulator
from benchmarks.common import SPEED_RING, memory_mb
from emulator.model.records import Status
from emulator.store.result import Interrupted

TICKS_PER_S = 4000
SETTINGS = {
    "run.slowdown": 125e6 / TICKS_PER_S,
    "transport.loss": 0.1,
    "controller.poll_period": 100,  # enough pieces and rows for a leak of them to show
}


def main(minutes: float) -> int:
    pids: dict[str, int] = {}
    memory: list[tuple[float, float]] = []
    pauses_s: list[float] = []

    def disturb() -> None:
        draw = random.Random(1)
        end_s = time.monotonic() + 60 * minutes + 10
        while time.monotonic() < end_s:
            time.sleep(draw.uniform(5, 20))
            memory.append(
                (max(memory_mb(pid, "Rss") for pid in pids.values()), memory_mb(os.getpid(), "Rss"))
            )
            pid = pids[draw.choice(sorted(pids))]
            pauses_s.append(draw.uniform(0.1, 7))
            os.kill(pid, signal.SIGSTOP)
            time.sleep(pauses_s[-1])
            os.kill(pid, signal.SIGCONT)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=disturb, daemon=True).start()
    with tempfile.TemporaryDirectory() as out:
        try:
            ran = emulator.run(
                SPEED_RING,
                out=Path(out, "run"),
                overrides=SETTINGS | {"run.ticks": 10**12},
                report=False,
                on_status=lambda status: pids.update({status.name: status.pid}),
            )
        except Interrupted as stopped:
            ran = stopped.result
        ticks = min(node["ticks"] for node in ran.summary["nodes"].values()) - 1000  # samples trail ticks
        overrides = SETTINGS | {"run.ticks": ticks}
        predicted = emulator.predict(SPEED_RING, out=Path(out, "predict"), overrides=overrides, report=False)
        same = predicted.clocks == [row for row in ran.clocks if row.tick <= ticks]
        same &= predicted.buffers == [row for row in ran.buffers if row.tick <= ticks]
    links = ran.summary["links"]
    middle = memory[len(memory) // 2]
    print(f"{ran.status} after {ran.summary['wall_s'] / 60:.1f} minutes; equal to predict: {same}")
    print(f"{ticks * len(links):,} frames, {sum(link['retransmits'] for link in links):,} retransmissions")
    print(f"{len(pauses_s)} pauses, the longest {max(pauses_s):.1f} s")
    for i, whose in enumerate(("largest node", "launcher")):
        print(f"{whose}, MB at start, middle, end: {memory[0][i]:.1f}, {middle[i]:.1f}, {memory[-1][i]:.1f}")
    flat = all(end <= 1.05 * half for end, half in zip(memory[-1], middle, strict=True))
    return 0 if ran.status == Status.INTERRUPTED and same and flat else 1


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if sys.argv[1:] else 20))
