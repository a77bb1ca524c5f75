"""Reading a node's samples in passes, so that no reader needs all of them in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray

Chunk: TypeAlias = NDArray[Any]
"""Consecutive samples of one node, with the fields k, time_s, frequency_hz, limited and occupancy."""

Samples: TypeAlias = Callable[[str], Iterable[Chunk]]
"""Gives a node's samples from the first, each time that it is called with the node's name."""

CHUNK_ROWS = 16_384


def no_samples(name: str) -> Iterable[Chunk]:
    """The `Samples` of a run that has none, such as a twin's."""
    return ()


def in_memory(arrays: Mapping[str, Chunk]) -> Samples:
    """Samples that are already in an array for each node, as `predict` leaves them."""

    def read(name: str) -> Iterable[Chunk]:
        rows = arrays.get(name)
        if rows is None or not len(rows):
            return ()
        if len(rows) <= CHUNK_ROWS:  # a large network has many such nodes, which are read many times
            return (rows,)
        return [rows[start : start + CHUNK_ROWS] for start in range(0, len(rows), CHUNK_ROWS)]

    return read


def until(samples: Samples, end_s: float | None) -> Samples:
    """The same samples without those later than `end_s`, and with no empty chunk."""

    def read(name: str) -> Iterable[Chunk]:
        chunks = samples(name)
        return filter(len, chunks) if end_s is None else cut_short(chunks, end_s)

    def cut_short(chunks: Iterable[Chunk], end_s: float) -> Iterator[Chunk]:
        for chunk in chunks:
            if len(chunk) and chunk["time_s"][-1] > end_s:
                chunk = chunk[chunk["time_s"] <= end_s]
            if len(chunk):
                yield chunk

    return read


def last(chunks: Iterable[Chunk]) -> Any:
    """The last sample, or None."""
    found = None
    for chunk in chunks:
        found = chunk[-1]
    return found
