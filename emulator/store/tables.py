"""The CSV files of a run directory, written a chunk at a time."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

from emulator.model.network import LinkSpec, Network
from emulator.model.records import DOWN, Event
from emulator.store.files import replacing
from emulator.store.result import COLUMNS
from emulator.store.samples import Chunk, Samples

_KEPT_ROWS = 1 << 19  # past this, a node's rows are read afresh for each of its links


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


def write(directory: Path, network: Network, samples: Samples) -> None:
    """The tables that every run has, and that grow with the network."""
    clocks = directory / "clocks.csv"
    _write_samples(clocks, directory / "buffers.csv", network, samples, network.start_ticks)
    with _table(directory / "latencies.csv") as file:
        file.write(
            "".join(
                [f"{link.source},{link.target},{link.logical_latency}\n" for link in network.links]
            ).encode()
        )


def write_events(directory: Path, network: Network, events: Sequence[Event]) -> None:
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

    def link_rows_of(name: str) -> Iterable[_LinkRows]:
        return (_LinkRows(chunk, start_ticks[name], period) for chunk in recorded(network, samples, name))

    rows_of = link_rows_of
    if most_nodes_kept := _KEPT_ROWS // max(most_rows, 1):
        rows_of = lru_cache(most_nodes_kept)(lambda name: list(link_rows_of(name)))
    with _table(of_links) as file:
        links_written = dict.fromkeys(network.index, 0)
        for link in network.links:
            target = link.target
            column = links_written[target]
            links_written[target] = column + 1
            ends = f"{link.source},{target},".encode()
            for link_rows in rows_of(target):
                file.write(link_rows.text(ends, column))


class _LinkRows:
    """The rows that one chunk of a node's samples gives each of its incoming links.

    The ticks and times are most of a row, and are formatted once for all those links.
    """

    def __init__(self, chunk: Chunk, start_tick: int, period: int) -> None:
        stamps = _numbers(_ticks(chunk["k"], start_tick, period), chunk["time_s"].tolist())
        self._template = b"@" + stamps.replace(b"],[", b",%d\n@") + b",%d\n"  # "@" is for the link's ends
        self._by_link = chunk["occupancy"].T

    def text(self, ends: bytes, column: int) -> bytes:
        """The rows for which the link was up."""
        occupancies = tuple(self._by_link[column].tolist())
        text = (self._template % occupancies).replace(b"@", ends)
        if DOWN in occupancies:
            lines = zip(text.splitlines(keepends=True), occupancies, strict=True)
            return b"".join(line for line, occupancy in lines if occupancy != DOWN)
        return text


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
