"""A ring all-reduce: every node ends with the sum of all nodes' vectors, as in data-parallel training.

The vector is cut into one chunk for each of the n nodes, of F frames each. In step s a node sends chunk
(rank − s) to the next node, which adds it to its own for n − 1 steps and then copies it for n − 1 more.
With λ counted from each end's `start_tick`, a step lasts S = max(F, the largest λ on the ring), so a node
whose incoming link has the latency λ holds the sum after exactly (2n − 3)·S + λ + F ticks.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping

import numpy as np

from emulator.errors import InputError
from emulator.programs.app import App


class AllReduce(App):
    """Parameters: `vector`, this node's numbers, or else `length`, how many to draw (1024)."""

    def setup(self) -> None:
        nodes, starts = self.network.nodes, self.start_ticks
        ring = list(zip(nodes, nodes[1:] + nodes[:1], strict=True))
        if missing := [f"{a}->{b}" for a, b in ring if (a, b) not in self.network.latencies]:
            raise InputError(f"allreduce needs a ring through the nodes in order, but lacks {missing[0]}")
        self.count, self.rank = len(nodes), nodes.index(self.node)
        self.previous, self.next = ring[self.rank - 1][0], ring[self.rank][1]
        size = self.outputs[self.next].frame_size
        if size % 4 or size != self.inputs[self.previous].frame_size:
            raise InputError("allreduce needs one frame_size all round the ring, and a multiple of 4")

        # Sixty-fourths add up exactly in float32, in whatever order.
        random = np.random.default_rng([self.seed % 2**64, self.rank])
        vector = self.params.get("vector") or random.integers(-64, 65, self.params.get("length", 1024)) / 64
        self.length = len(vector)
        self.frames = -(-4 * self.length // (self.count * size))
        self.chunks = np.zeros((self.count, self.frames, size // 4), "<f4")
        self.chunks.flat[: self.length] = vector
        self.step = max(self.frames, *(self.network.latencies[a, b] + starts[a] - starts[b] for a, b in ring))
        self.took: int | None = None

    def tick(self, now: int, inbox: Mapping[str, bytes]) -> Mapping[str, bytes] | None:
        steps = 2 * (self.count - 1)
        # A frame has no header. The tick on which it was sent says which part of the vector it is.
        sent = now - self.inputs[self.previous].logical_latency
        step, frame = divmod(sent - self.start_ticks[self.previous], self.step)
        if 0 <= step < steps and frame < self.frames:
            own = self.chunks[(self.rank - 1 - step) % self.count, frame]
            theirs = np.frombuffer(inbox[self.previous], "<f4")
            own[:] = own + theirs if step < self.count - 1 else theirs
            if (step, frame) == (steps - 1, self.frames - 1):
                self.took = now - self.start_ticks[self.node] + 1

        step, frame = divmod(now - self.start_ticks[self.node], self.step)
        if step < steps and frame < self.frames:
            return {self.next: self.chunks[(self.rank - step) % self.count, frame].tobytes()}
        return None

    def result(self) -> object:
        vector = self.chunks.ravel()[: self.length]
        head = [float(value) if np.isfinite(value) else None for value in vector[:8]]
        return {"ticks": self.took, "head": head, "digest": hashlib.sha256(vector.tobytes()).hexdigest()}
