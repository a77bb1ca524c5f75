"""A ring all-reduce: every node ends with the sum of all nodes' vectors, as in data-parallel training.

The vector is cut into one chunk for each of the n nodes, of F frames each. In step s a node sends chunk
(rank − s) to the next node, which adds it to its own for n − 1 steps and then copies it for n − 1 more.
With λ counted from each end's `start_tick`, a step lasts S = max(F, the largest λ on the ring), so a node
whose incoming link has the latency λ holds the sum after exactly (2n − 3)·S + λ + F ticks.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from emulator.errors import InputError
from emulator.programs.app import App

_NUMBER = np.dtype("<f4")
_HEAD_LENGTH = 8  # numbers of the sum that the result shows


class AllReduce(App):
    """Sums a vector over all the nodes of a ring.

    Parameters: `vector`, this node's numbers, or else `length`, how many to draw (1024).
    """

    def setup(self) -> None:
        nodes = self.network.nodes
        latencies = self.network.latencies
        ring = list(pairwise([*nodes, nodes[0]]))
        for source, target in ring:
            if (source, target) not in latencies:
                raise InputError(
                    f"allreduce needs a ring through the nodes in order, but lacks {source}->{target}"
                )
        self.count = len(nodes)
        self.rank = nodes.index(self.node)
        self.previous = nodes[self.rank - 1]
        self.next = nodes[(self.rank + 1) % self.count]
        frame_size = self.outputs[self.next].frame_size
        if frame_size % _NUMBER.itemsize or frame_size != self.inputs[self.previous].frame_size:
            raise InputError("allreduce needs one frame_size all round the ring, and a multiple of 4")

        # Sixty-fourths add up exactly in float32, in whatever order.
        random = np.random.default_rng([self.seed % 2**64, self.rank])
        vector = self.params.get("vector") or random.integers(-64, 65, self.params.get("length", 1024)) / 64
        self.length = len(vector)
        numbers_per_frame = frame_size // _NUMBER.itemsize
        self.frames = math.ceil(self.length / (self.count * numbers_per_frame))  # F, in each chunk
        self.chunks = np.zeros((self.count, self.frames, numbers_per_frame), _NUMBER)
        self.chunks.flat[: self.length] = vector

        starts = self.start_ticks
        relative_latencies = [
            latencies[source, target] + starts[source] - starts[target] for source, target in ring
        ]
        self.step = max(self.frames, *relative_latencies)  # S, in ticks
        self.took: int | None = None  # the ticks after which this node held the sum

    def tick(self, now: int, inbox: Mapping[str, bytes]) -> Mapping[str, bytes] | None:
        adding_steps = self.count - 1
        steps = 2 * adding_steps
        elapsed = now - self.start_ticks[self.node]

        # A frame has no header. The tick on which it was sent says which part of the vector it is.
        sent = now - self.inputs[self.previous].logical_latency
        step, frame = divmod(sent - self.start_ticks[self.previous], self.step)
        if 0 <= step < steps and frame < self.frames:
            own = self.chunks[(self.rank - 1 - step) % self.count, frame]
            theirs = np.frombuffer(inbox[self.previous], _NUMBER)
            own[:] = own + theirs if step < adding_steps else theirs
            if step == steps - 1 and frame == self.frames - 1:
                self.took = elapsed + 1

        step, frame = divmod(elapsed, self.step)
        if step < steps and frame < self.frames:
            return {self.next: self.chunks[(self.rank - step) % self.count, frame].tobytes()}
        return None

    def result(self) -> object:
        vector = self.chunks.ravel()[: self.length]
        head = [float(value) if np.isfinite(value) else None for value in vector[:_HEAD_LENGTH]]
        return {"ticks": self.took, "head": head, "digest": hashlib.sha256(vector.tobytes()).hexdigest()}
