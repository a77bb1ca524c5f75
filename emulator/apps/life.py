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

_LIVE_SHARE = 0.35  # of a random board


class Life(Script):
    """Plays one square tile of the board.

    Parameters: `tile`, the side of a tile (16); `generations`, how many to play (no end); `cells`, the live
    cells at the start, each as [row, column] (random).
    """

    def setup(self) -> None:
        nodes = self.network.nodes
        side = self.params.get("tile", 16)
        widths = [width for width in range(1, len(nodes) + 1) if len(nodes) % width == 0 and self.fits(width)]
        if not widths:
            raise InputError('life needs a two-dimensional torus: [topology] kind = "torus", shape = [3, 3]')
        width = min(widths, key=lambda width: abs(width * width - len(nodes)))  # the squarest
        height = len(nodes) // width
        edge_bits = 2 * (side + 2)  # two edges, each with a corner at either end
        needed = (edge_bits + 7) // 8
        if any(link.frame_size < needed for link in self.outputs.values()):
            raise InputError(f"life sends two edges in a frame, so tile = {side} needs frame_size = {needed}")
        row, column = divmod(nodes.index(self.node), width)
        self.place = (row, column)
        self.neighbours = self.around(self.node, width)

        # Every node makes the same whole board, and keeps its own tile of it.
        board_rows = height * side
        board_columns = width * side
        board = np.random.default_rng(self.seed % 2**64).random((board_rows, board_columns)) < _LIVE_SHARE
        if "cells" in self.params:
            board[:] = False
            for y, x in self.params["cells"]:
                board[y % board_rows, x % board_columns] = True
        top = row * side
        left = column * side
        self.tile = board[top : top + side, left : left + side].astype(np.uint8)
        self.generation = 0

    def around(self, node: str, width: int) -> list[str]:
        """The nodes to the west, east, north and south, if the torus is so many tiles wide."""
        nodes = self.network.nodes
        row, column = divmod(nodes.index(node), width)

        def node_at(y: int, x: int) -> str:
            return nodes[(y * width + x % width) % len(nodes)]

        return [
            node_at(row, column - 1),
            node_at(row, column + 1),
            node_at(row - 1, column),
            node_at(row + 1, column),
        ]

    def fits(self, width: int) -> bool:
        """Whether the network has every link that a torus of this width needs."""
        for node in self.network.nodes:
            for other in self.around(node, width):
                if other != node and (node, other) not in self.network.latencies:
                    return False
        return True

    async def main(self) -> None:
        starts = self.start_ticks
        west, east, north, south = self.neighbours
        relative_latencies = [
            latency + starts[source] - starts[target]
            for (source, target), latency in self.network.latencies.items()
        ]
        exchange_ticks = max([1, *relative_latencies])
        generation_ticks = 2 * exchange_ticks
        # A node that has been restarted joins in with the next generation to begin.
        elapsed = self.now - starts[self.node]
        first_generation = (elapsed + generation_ticks - 1) // generation_ticks
        for generation in count(first_generation):
            if generation >= self.params.get("generations", np.inf):
                return
            begins = generation * generation_ticks
            columns = await self.exchange(self.tile.T, west, east, begins)
            bordered = await self.exchange(columns.T, north, south, begins + exchange_ticks)
            # The live cells in the 3 × 3 square round each cell, itself included.
            live = np.lib.stride_tricks.sliding_window_view(bordered, (3, 3)).sum(axis=(2, 3))
            self.tile = ((live == 3) | ((live == 4) & (self.tile == 1))).astype(np.uint8)
            self.generation = generation + 1

    async def exchange(self, rows: Frames, before: str, after: str, elapsed: int) -> Frames:
        """These rows, between the last one of the node `before` and the first one of the node `after`.

        Every node sends its first and last rows `elapsed` ticks after its own start.
        """
        edges = {self.node: rows[[0, -1]]}
        others = sorted({before, after} - {self.node})
        await self.until(max(self.now, self.start_ticks[self.node] + elapsed))
        for other in others:
            self.send(other, np.packbits(edges[self.node]).tobytes())
        due = {
            other: self.start_ticks[other] + elapsed + self.inputs[other].logical_latency for other in others
        }
        for other in sorted(others, key=lambda other: due[other]):
            await self.until(max(self.now, due[other]))  # `now` is later only if a fault has changed λ
            frame = np.frombuffer(self.received(other), np.uint8)
            edges[other] = np.unpackbits(frame, count=2 * rows.shape[1]).reshape(2, -1)
        return np.vstack([edges[before][-1], rows, edges[after][0]])

    def result(self) -> object:
        cells = ["".join("#" if cell else "." for cell in row) for row in self.tile]
        return {"generation": self.generation, "tile": self.place, "cells": cells}
