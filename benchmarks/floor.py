"""The floor: a ring of bare processes that do nothing but exchange one batch of frames each round."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import time


def ticks_per_s(nodes: int, latency: int, rounds: int) -> float:
    """In an interpreter of its own, which has imported nothing."""
    command = [sys.executable, "-S", "-P", __file__, str(nodes), str(latency), str(rounds)]
    return rounds * latency / float(subprocess.run(command, capture_output=True, check=True).stdout)


def _ring_s(nodes: int, latency: int, rounds: int) -> float:
    ends = [[socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2)] for _ in range(nodes)]
    for pair in ends:
        for end in pair:
            end.bind(("127.0.0.1", 0))
    for i in range(nodes):
        ends[i][0].connect(ends[i - 1][1].getsockname())
        ends[i - 1][1].connect(ends[i][0].getsockname())
    wait, go = os.pipe()
    for left, right in ends:
        if os.fork() == 0:
            frames = bytes(8 * latency)
            os.close(go)
            os.read(wait, 1)
            for _ in range(rounds):
                left.send(frames)
                right.send(frames)
                left.recv(65536)
                right.recv(65536)
            os._exit(0)
    start_s = time.perf_counter()
    os.close(go)
    for _ in range(nodes):
        os.wait()
    return time.perf_counter() - start_s


if __name__ == "__main__":
    print(_ring_s(*map(int, sys.argv[1:])))
