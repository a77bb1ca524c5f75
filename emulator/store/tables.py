"""The CSV files of a run directory, written a chunk at a time."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import chain
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec
import numpy as np

from emulator.model.network import LinkSpec, Network
from emulator.model.records import DOWN, Event
from emulator.store.files import replacing
from emulator.store.result import COLUMNS
from emulator.store.samples import Chunk, Samples

_KEPT_ROWS = 1 << 19  # past this, a node's rows are read afresh for each of its links
_BATCH_ROWS = 1 << 18  # of links, that are put together at once


class LinkSamples(NamedTuple):
    """Consecutive samples of one link, as arrays of equal length."""

    k: Chunk
    time_s: Chunk
    occupancy: Chunk


def recorded(network: Network, samples: Samples, name: str) -> Iterator[Chunk]:
    """The samples of a node that clocks.csv holds."""
    every = network.run.record_every
    for chunk in samples(name):
        kept = chunk if every == 1 else chunk[chunk["k"] % every == 0]
        if len(kept):
            yield kept


def recorded_at(network: Network, samples: Samples, link: LinkSpec) -> Iterator[LinkSamples]:
    """The samples of a link that buffers.csv holds: those of its target while the link was up."""
    column = next(at for at, other in enumerate(network.inputs[link.target]) if other is link)
    for chunk in recorded(network, samples, link.target):
        occupancy = chunk["occupancy"][:, column]
        up = occupancy != DOWN
        if up.all():
            yield LinkSamples(chunk["k"], chunk["time_s"], occupancy)
        elif up.any():
            yield LinkSamples(chunk["k"][up], chunk["time_s"][up], occupancy[up])


def write(directory: Path, network: Network, samples: Samples, events: Sequence[Event]) -> None:
    clocks = directory / "clocks.csv"
    _write_samples(clocks, directory / "buffers.csv", network, samples, network.start_ticks)
    with _table(directory / "latencies.csv") as file:
        file.write(
            "".join(
                [f"{link.source},{link.target},{link.logical_latency}\n" for link in network.links]
            ).encode()
        )
    if network.faults or events:
        with _table(directory / "events.csv") as file:
            fields_of = attrgetter(*COLUMNS["events.csv"])
            file.write(_lines(fields_of(event) for event in events))


def write_boot(directory: Path, network: Network, counters: Samples) -> None:
    """The samples before the start. Their times are counted as `power_on` is."""
    from_zero = dict.fromkeys(network.index, 0)
    _write_samples(directory / "boot_clocks.csv", directory / "counters.csv", network, counters, from_zero)


def _write_samples(
    of_nodes: Path, of_links: Path, network: Network, samples: Samples, start_ticks: Mapping[str, int]
) -> None:
    """The table with a row for each sample of a node, and the one with a row for each of a link."""
    period = network.controller.poll_period
    most_rows = 0  # of any node
    with _table(of_nodes) as file:
        for name, start in start_ticks.items():
            rows = 0
            for chunk in recorded(network, samples, name):
                ticks = _ticks(chunk["k"], start, period)
                text = _numbers(ticks, chunk["time_s"].tolist(), chunk["frequency_hz"].tolist())
                prefix = f"{name},".encode()  # a node's name never needs quoting
                file.write(prefix + text.replace(b"],[", b"\n" + prefix) + b"\n")
                rows += len(chunk)
            most_rows = max(most_rows, rows)

    chunks_of: Samples = partial(recorded, network, samples)
    if most_nodes_kept := _KEPT_ROWS // max(most_rows, 1):
        chunks_of = lru_cache(most_nodes_kept)(lambda name: list(recorded(network, samples, name)))
    with _table(of_links) as file:
        batch = _LinkRows(period)
        links_written = dict.fromkeys(network.index, 0)
        for link in network.links:
            target = link.target
            column = links_written[target]
            links_written[target] = column + 1
            for chunk in chunks_of(target):
                batch.add(f"{link.source},{target},".encode(), chunk, column, start_ticks[target])
                if batch.rows >= _BATCH_ROWS:
                    file.write(batch.text())
                    batch = _LinkRows(period)
        if batch.rows:
            file.write(batch.text())


class _LinkRows:
    """Rows of many links, which are put together on arrays. A *part* is one link's column of a chunk.

    The ticks and times are most of a row, and are formatted once for all the links that share a chunk.
    """

    def __init__(self, period: int) -> None:
        self.rows = 0
        self._period = period
        # For each chunk:
        self._positions: dict[int, int] = {}  # by its `id`
        self._chunks: list[Chunk] = []
        self._ticks: list[Iterable[int]] = []
        # For each part:
        self._prefixes: list[bytes] = []
        self._chunk_positions: list[int] = []
        self._columns: list[int] = []

    def add(self, prefix: bytes, chunk: Chunk, column: int, start_tick: int) -> None:
        position = self._positions.get(id(chunk))
        if position is None:
            position = len(self._chunks)
            self._positions[id(chunk)] = position
            self._chunks.append(chunk)
            self._ticks.append(_ticks(chunk["k"], start_tick, self._period))
        self._prefixes.append(prefix)
        self._chunk_positions.append(position)
        self._columns.append(column)
        self.rows += len(chunk)

    def text(self) -> bytes:
        """The rows for which the links were up."""
        times_s = np.concatenate([chunk["time_s"] for chunk in self._chunks])
        stamps = np.array(_numbers(chain.from_iterable(self._ticks), times_s.tolist()).split(b"],["))
        by_column = [chunk["occupancy"].ravel("F") for chunk in self._chunks]
        chunk_rows = np.array([len(chunk) for chunk in self._chunks])
        chunk_cells = np.array([len(cells) for cells in by_column])

        positions = np.array(self._chunk_positions)
        lengths = chunk_rows[positions]
        first_cells = _starts(chunk_cells)[positions] + lengths * self._columns
        occupancies = np.concatenate(by_column).take(_ranges(first_cells, lengths))
        distinct = _distinct(occupancies)
        endings = np.array([b",%d\n" % occupancy for occupancy in distinct.tolist()])
        prefixes = np.array(self._prefixes)

        # Each field is padded with zeros to the width of its longest value.
        rows = np.empty(
            self.rows, [("ends", prefixes.dtype), ("stamp", stamps.dtype), ("ending", endings.dtype)]
        )
        rows["ends"] = prefixes.repeat(lengths)
        rows["stamp"] = stamps.take(_ranges(_starts(chunk_rows)[positions], lengths))
        rows["ending"] = endings.take(distinct.searchsorted(occupancies))
        if DOWN in distinct:
            rows = rows.compress(occupancies != DOWN)
        return rows.tobytes().translate(None, b"\0")


def _distinct(values: Chunk) -> Chunk:
    """In order. `np.unique` takes several times as long."""
    ordered = np.sort(values)
    return ordered.compress(np.append(True, ordered[1:] != ordered[:-1]))


def _starts(lengths: Chunk) -> Chunk:
    """Where each piece begins, if pieces of these lengths are laid end to end."""
    return np.asarray(lengths.cumsum() - lengths)


def _ranges(firsts: Chunk, lengths: Chunk) -> Chunk:
    """range(first, first + length) for each pair, laid end to end."""
    return np.asarray(np.arange(lengths.sum()) + (firsts - _starts(lengths)).repeat(lengths))


@contextmanager
def _table(path: Path) -> Iterator[BinaryIO]:
    """A new CSV file, with its header written."""
    with replacing(path) as file:
        file.write(_lines([COLUMNS[path.name]]))
        yield file


def _lines(rows: Iterable[Iterable[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _ticks(k: Chunk, start: int, period: int) -> Iterable[int]:
    """The tick of each of these sample numbers, as the node labels it."""
    first = int(k[0])
    final = int(k[-1])
    if final - first == len(k) - 1:  # no gaps
        return range(start + first * period, start + final * period + 1, period)
    return [start + each * period for each in k.tolist()]  # Python's integers: labels may pass 64 bits


def _numbers(*columns: Iterable[float]) -> bytes:
    """Rows of numbers with "],[" between them.

    A JSON array of rows is CSV but for its brackets, and msgspec prints the shortest digits that read back
    as the same float several times as fast as `repr` does.
    """
    text = msgspec.json.encode(list(zip(*columns, strict=True)))[2:-2]  # without the outer "[[" and "]]"
    return text.replace(b"null", b"nan") if b"n" in text else text
