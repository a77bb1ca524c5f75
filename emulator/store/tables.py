"""The CSV files of a run directory, written a chunk at a time."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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

_KEPT_ROWS = 1 << 19  # past this, a node's rows are formatted afresh for each of its links
_WHILE_DOWN = b",%d" % DOWN  # how a row would end if it were written while its link is down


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

    def forms_of(name: str) -> Iterator[_Form]:
        for chunk in recorded(network, samples, name):
            yield _Form(chunk, _ticks(chunk["k"], start_ticks[name], period))

    with _table(of_links) as file:
        _write_links(file, network, forms_of, most_nodes_kept=_KEPT_ROWS // max(most_rows, 1))


class _Form:
    """Consecutive samples of one node as rows of text, with blanks for a link's name and occupancies.

    The ticks and times are most of a row, and all of a node's links have the same.
    """

    def __init__(self, chunk: Chunk, ticks: Iterable[int]) -> None:
        self._text = _numbers(ticks, chunk["time_s"].tolist()).replace(b"],[", b",%d\n") + b",%d"
        self._occupancies = chunk["occupancy"].T
        self._has_outages = self._occupancies.min() == DOWN

    def filled_in(self, prefix: bytes, column: int) -> bytes:
        """The rows of the node's link at this position, while it was up. Each begins with `prefix`."""
        text = self._text % tuple(self._occupancies[column].tolist())
        if self._has_outages:
            return b"".join(prefix + row + b"\n" for row in text.split() if not row.endswith(_WHILE_DOWN))
        return b"".join((prefix, text.replace(b"\n", b"\n" + prefix), b"\n"))


def _write_links(
    file: BinaryIO, network: Network, forms_of: Callable[[str], Iterable[_Form]], most_nodes_kept: int
) -> None:
    """A node's forms are kept from the first of its links to the last, if there is room for them."""
    kept: dict[str, list[_Form]] = {}
    links_written = dict.fromkeys(network.index, 0)
    inputs = network.inputs
    for link in network.links:
        target = link.target
        forms: Iterable[_Form] | None = kept.get(target)
        if forms is None:
            forms = forms_of(target)
            if len(kept) < most_nodes_kept:
                forms = kept[target] = list(forms)
        prefix = f"{link.source},{target},".encode()
        column = links_written[target]
        for form in forms:
            file.write(form.filled_in(prefix, column))
        links_written[target] = column + 1
        if column + 1 == len(inputs[target]):
            kept.pop(target, None)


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
