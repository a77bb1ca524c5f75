"""The CSV files of a run directory, written a chunk at a time."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec

from emulator.model.network import LinkSpec, Network
from emulator.model.records import DOWN, Event
from emulator.store.files import replacing
from emulator.store.result import COLUMNS
from emulator.store.samples import Chunk, Samples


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
    with _table(directory / "clocks.csv") as file:
        for node in network.nodes:
            for chunk in recorded(network, samples, node.name):
                ticks = _ticks(network, node.name, chunk["k"])
                _write_numbers(file, [node.name], ticks, chunk["time_s"], chunk["frequency_hz"])
    with _table(directory / "buffers.csv") as file:
        for link in network.links:
            for k, time_s, occupancy in recorded_at(network, samples, link):
                ticks = _ticks(network, link.target, k)
                _write_numbers(file, [link.source, link.target], ticks, time_s, occupancy)
    with _table(directory / "latencies.csv") as file:
        file.write(_lines((link.source, link.target, link.logical_latency) for link in network.links))
    if network.faults or events:
        with _table(directory / "events.csv") as file:
            fields_of = attrgetter(*COLUMNS["events.csv"])
            file.write(_lines(fields_of(event) for event in events))


def write_boot(directory: Path, network: Network, counters: Samples) -> None:
    """The samples before the start. Their times are counted as `power_on` is."""
    period = network.controller.poll_period
    with _table(directory / "boot_clocks.csv") as file:
        for name in network.index:
            for chunk in recorded(network, counters, name):
                _write_numbers(
                    file, [name], (chunk["k"] * period).tolist(), chunk["time_s"], chunk["frequency_hz"]
                )
    with _table(directory / "counters.csv") as file:
        for link in network.links:
            for k, time_s, counter in recorded_at(network, counters, link):
                _write_numbers(file, [link.source, link.target], (k * period).tolist(), time_s, counter)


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


def _ticks(network: Network, name: str, k: Chunk) -> Iterable[int]:
    """The tick of each of these sample numbers, as the node labels it."""
    start = network.node(name).start_tick
    period = network.controller.poll_period
    first = int(k[0])
    final = int(k[-1])
    if final - first == len(k) - 1:  # no gaps
        return range(start + first * period, start + final * period + 1, period)
    return [start + each * period for each in k.tolist()]  # Python's integers: labels may pass 64 bits


def _write_numbers(
    file: BinaryIO, names: Sequence[str], ticks: Iterable[int], time_s: Chunk, values: Chunk
) -> None:
    """Write rows that all begin with `names`.

    A JSON array of rows is CSV but for its brackets, and msgspec prints the shortest digits that read back
    as the same float several times as fast as `repr` does.
    """
    prefix = "".join(f"{name}," for name in names).encode()  # a node's name never needs quoting
    rows = list(zip(ticks, time_s.tolist(), values.tolist(), strict=True))
    body = msgspec.json.encode(rows)[2:-2]  # without the outer "[[" and "]]"
    body = body.replace(b"null", b"nan")
    file.write(prefix + body.replace(b"],[", b"\n" + prefix) + b"\n")
