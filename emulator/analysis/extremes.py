"""The least and the greatest sample of every link.

A large network has thousands of short chunks, and a call of numpy costs more than such a chunk's arithmetic.
So the chunks that have the same shape are reduced together.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from emulator.model.network import Network
from emulator.model.records import DOWN
from emulator.store.samples import Chunk, Samples

_ABOVE_ANY_OCCUPANCY = np.iinfo(np.int64).max
_MOST_HELD = 1 << 16  # occupancies; past this, all that are held are reduced


@dataclass
class _Batch:
    """The occupancies of chunks with the same shape, and the position of each one's node."""

    nodes: list[int] = field(default_factory=list)
    occupancies: list[Chunk] = field(default_factory=list)


def extremes(network: Network, samples: Samples) -> tuple[list[int], list[int]]:
    """In the order of the links. One that no sample found up has the occupancy with which it started."""
    targets = np.array(network.target_positions, np.intp)
    by_target = targets.argsort(kind="stable")  # a node's columns are its incoming links, in their order
    first_columns = targets[by_target].searchsorted(np.arange(len(network.nodes)))
    least = np.full(len(targets), _ABOVE_ANY_OCCUPANCY)
    most = np.full(len(targets), DOWN)  # which is below any occupancy
    for batch in _batches(map(samples, network.index)):
        held = np.array(batch.occupancies).transpose(1, 0, 2).copy()  # by row, chunk and column
        links = by_target[first_columns[batch.nodes, None] + np.arange(held.shape[2])]
        np.maximum.at(most, links, held.max(axis=0))
        held[held == DOWN] = _ABOVE_ANY_OCCUPANCY
        np.minimum.at(least, links, held.min(axis=0))
    for position in np.flatnonzero(most == DOWN).tolist():
        least[position] = network.links[position].occupancy
        most[position] = network.links[position].occupancy
    return least.tolist(), most.tolist()


def _batches(chunks_by_node: Iterable[Iterable[Chunk]]) -> Iterator[_Batch]:
    by_shape: defaultdict[tuple[int, ...], _Batch] = defaultdict(_Batch)
    held = 0
    for node, chunks in enumerate(chunks_by_node):
        for chunk in chunks:
            occupancy = chunk["occupancy"]
            batch = by_shape[occupancy.shape]
            batch.nodes.append(node)
            batch.occupancies.append(occupancy)
            held += occupancy.size + len(chunk)  # so that the chunks of a node with no links count too
            if held > _MOST_HELD:
                yield from by_shape.values()
                by_shape.clear()
                held = 0
    yield from by_shape.values()
