"""Conway's Game of Life on one board that wraps round, with a tile of it on each node of a torus.

A generation takes two exchanges. Tiles first swap their side columns, and then their top and bottom rows
with the new side cells included, which brings the corners along. Every exchange starts on a tick that all
nodes work out from λ, so none ever asks whether a neighbour is ready.
"""

from __future__ import annotations

from itertools import count

import numpy as np

from emulator.errors import InputError
from emulator.programs.app import Frames
from emulator.programs.script import Script


class Life(Script):
    """Parameters: `tile`, its side (16); `generations` (no end); `cells`, live [row, column]s (random)."""

    def setup(self) -> None:
        nodes, side = self.network.nodes, self.params.get("tile", 16)
        widths = [width for width in range(1, len(nodes) + 1) if len(nodes) % width == 0 and self.fits(width)]
        if not widths:
            raise InputError('life needs a two-dimensional torus: [topology] kind = "torus", shape = [3, 3]')
        width = min(widths, key=lambda width: abs(width * width - len(nodes)))
        needed = -(-2 * (side + 2) // 8)
        if any(link.frame_size < needed for link in self.outputs.values()):
            raise InputError(f"life sends two edges in a frame, so tile = {side} needs frame_size = {needed}")
        self.place = row, column = divmod(nodes.index(self.node), width)
        self.neighbours = self.around(self.node, width)

        shape = (len(nodes) // width * side, width * side)
        board = np.random.default_rng(self.seed % 2**64).random(shape) < 0.35
        if "cells" in self.params:
            board[:] = False
            for y, x in self.params["cells"]:
                board[y % shape[0], x % shape[1]] = True
        self.tile = board[row * side :, column * side :][:side, :side].astype(np.uint8)
        self.generation = 0

    def around(self, node: str, width: int) -> list[str]:
        """The nodes to the west, east, north and south, if the torus is so many tiles wide."""
        nodes = self.network.nodes
        row, column = divmod(nodes.index(node), width)
        steps = (0, -1), (0, 1), (-1, 0), (1, 0)
        return [
            nodes[((row + down) * width + (column + right) % width) % len(nodes)] for down, right in steps
        ]

    def fits(self, width: int) -> bool:
        pairs = ((node, other) for node in self.network.nodes for other in self.around(node, width))
        return all(node == other or (node, other) in self.network.latencies for node, other in pairs)

    async def main(self) -> None:
        starts, (west, east, north, south) = self.start_ticks, self.neighbours
        step = max([1, *(ticks + starts[a] - starts[b] for (a, b), ticks in self.network.latencies.items())])
        for generation in count(-((starts[self.node] - self.now) // (2 * step))):
            if generation >= self.params.get("generations", np.inf):
                return
            wide = (await self.exchange(self.tile.T, west, east, 2 * generation * step)).T
            framed = await self.exchange(wide, north, south, (2 * generation + 1) * step)
            block = np.lib.stride_tricks.sliding_window_view(framed, (3, 3)).sum(axis=(2, 3))
            self.tile = ((block == 3) | ((block == 4) & (self.tile == 1))).astype(np.uint8)
            self.generation = generation + 1

    async def exchange(self, rows: Frames, before: str, after: str, elapsed: int) -> Frames:
        """These rows, between the last one of the node `before` and the first one of the node `after`."""
        edges = {self.node: rows[[0, -1]]}
        others = sorted({before, after} - {self.node})
        await self.until(max(self.now, self.start_ticks[self.node] + elapsed))
        for other in others:
            self.send(other, np.packbits(edges[self.node]).tobytes())
        due = {
            other: self.start_ticks[other] + elapsed + self.inputs[other].logical_latency for other in others
        }
        for other in sorted(others, key=due.__getitem__):
            await self.until(max(self.now, due[other]))  # `now` is later only if a fault has changed λ
            frame = np.frombuffer(self.received(other), np.uint8)
            edges[other] = np.unpackbits(frame, count=2 * rows.shape[1]).reshape(2, -1)
        return np.vstack([edges[before][1], rows, edges[after][0]])

    def result(self) -> object:
        cells = ["".join(".#"[cell] for cell in row) for row in self.tile]
        return {"generation": self.generation, "tile": self.place, "cells": cells}
