"""A long run with lost datagrams and paused nodes: python -m benchmarks.soak [MINUTES]

`probe` checks every frame that it reads, so one that is lost, repeated or out of place ends the run.
Afterwards every sample is compared with `predict`.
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
from emulator.core.records import NodeStatus

TICKS_PER_S = 4000


def main(minutes: float) -> int:
    ticks = int(60 * minutes * TICKS_PER_S)
    overrides = {"run.ticks": ticks, "run.slowdown": 125e6 / TICKS_PER_S, "transport.loss": 0.1}
    overrides["controller.poll_period"] = 100  # enough pieces and rows for a leak of them to show
    latest: dict[str, NodeStatus] = {}
    memory: list[tuple[float, float]] = []
    pauses_s: list[float] = []
    over = threading.Event()

    def disturb() -> None:
        draw = random.Random(1)
        while not over.wait(draw.uniform(5, 25)):
            if len(latest) < 8 or max(status.ticks for status in latest.values()) > ticks - 10 * TICKS_PER_S:
                continue
            memory.append(
                (max(memory_mb(s.pid, "Rss") for s in latest.values()), memory_mb(os.getpid(), "Rss"))
            )
            pid = latest[draw.choice(sorted(latest))].pid
            pauses_s.append(draw.uniform(0.1, 7))
            os.kill(pid, signal.SIGSTOP)
            time.sleep(pauses_s[-1])
            os.kill(pid, signal.SIGCONT)

    threading.Thread(target=disturb, daemon=True).start()
    with tempfile.TemporaryDirectory() as out:
        ran = emulator.run(
            SPEED_RING,
            out=Path(out, "run"),
            overrides=overrides,
            report=False,
            on_status=lambda status: latest.update({status.name: status}),
        )
        over.set()
        predicted = emulator.predict(SPEED_RING, out=Path(out, "predict"), overrides=overrides, report=False)
        same = (ran.clocks, ran.buffers) == (predicted.clocks, predicted.buffers)
    links, middle = ran.summary["links"], memory[len(memory) // 2]
    print(f"{ran.status} after {ran.summary['wall_s'] / 60:.1f} minutes; equal to predict: {same}")
    print(f"{ticks * len(links):,} frames, {sum(link['retransmits'] for link in links):,} retransmissions")
    print(f"{len(pauses_s)} pauses, the longest {max(pauses_s):.1f} s")
    for i, whose in enumerate(("largest node", "launcher")):
        print(f"{whose}, MB at start, middle, end: {memory[0][i]:.1f}, {middle[i]:.1f}, {memory[-1][i]:.1f}")
    flat = all(end <= 1.05 * half for end, half in zip(memory[-1], middle, strict=True))
    return 0 if ran.ok and same and flat else 1


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if sys.argv[1:] else 20))
