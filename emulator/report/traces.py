"""The rows of a run, reduced to as much as a plot can show: a bounded number of series and of points."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from emulator.model.network import ClockStart, LinkSpec, Network, NodeSpec
from emulator.store import tables
from emulator.store.result import StoredRun
from emulator.store.samples import CHUNK_ROWS, Chunk, Samples

MOST_NODES = 64
MOST_LINKS = 256
BINS = 400
OPENING = 1 / 20
"""This much of the run gets as many bins again, for a closer look when a long run settles early."""

_EDGES = np.linspace(0, 1 + 1e-9, BINS + 1)


@dataclass
class Series:
    """For each bin that holds a row: the mean time, and the mean, least and greatest value."""

    time_s: Chunk
    mean: Chunk
    low: Chunk
    high: Chunk


@dataclass
class Traces:
    """What the plots show of a run up to `end_s`. `opening` has its first part in more detail."""

    end_s: float
    phases: dict[str, Series]  # ticks run
    buffers: dict[LinkSpec, Series]
    opening: Traces | None = None


class _Bins:
    """Reduces one series, a chunk at a time, to `BINS` equal stretches of time."""

    def __init__(self, end_s: float) -> None:
        self._edges = _EDGES * end_s
        self._counts = np.zeros(BINS)
        self._times = np.zeros(BINS)  # their sum
        self._sums = np.zeros(BINS)
        self._low = np.full(BINS, np.inf)
        self._high = np.full(BINS, -np.inf)

    def add(self, time_s: Chunk, values: Chunk) -> None:
        bounds = time_s.searchsorted(self._edges)
        filled = np.flatnonzero(bounds[1:] > bounds[:-1])
        if not len(filled):
            return
        starts = bounds[filled]
        time_s = time_s[: bounds[-1]]
        values = values[: bounds[-1]].astype(float)
        self._counts[filled] += bounds[filled + 1] - starts
        self._times[filled] += np.add.reduceat(time_s, starts)
        self._sums[filled] += np.add.reduceat(values, starts)
        self._low[filled] = np.minimum(self._low[filled], np.minimum.reduceat(values, starts))
        self._high[filled] = np.maximum(self._high[filled], np.maximum.reduceat(values, starts))

    def series(self) -> Series:
        at = self._counts > 0
        counts = self._counts[at]
        return Series(self._times[at] / counts, self._sums[at] / counts, self._low[at], self._high[at])


class _Collector:
    """Chooses the nodes and links to plot, and gathers their series into `Traces`."""

    def __init__(self, result: StoredRun, network: Network) -> None:
        self.nodes = _chosen_nodes(result, network)
        self.links = _chosen_links(result, network)
        end_s = result.summary.get("emulated_s") or 0.0
        self._ends_s = [end_s]  # of the whole run, and of its opening if there are samples enough
        most_ticks = max(node["ticks"] for node in result.summary["nodes"].values())
        if most_ticks > BINS * network.controller.poll_period:
            self._ends_s.append(end_s * OPENING)
        self._bins: dict[str | LinkSpec, list[_Bins]] = {}

    def add(self, key: str | LinkSpec, time_s: Chunk, values: Chunk) -> None:
        if key not in self._bins:
            self._bins[key] = [_Bins(end_s) for end_s in self._ends_s]
        for bins in self._bins[key]:
            bins.add(time_s, values)

    def traces(self) -> Traces:
        whole = self._traces_of(0)
        if len(self._ends_s) > 1:
            whole.opening = self._traces_of(1)
        return whole

    def _traces_of(self, stretch: int) -> Traces:
        series = {key: bins[stretch].series() for key, bins in self._bins.items()}
        phases = {node.name: series[node.name] for node in self.nodes if node.name in series}
        buffers = {link: series[link] for link in self.links if link in series}
        return Traces(self._ends_s[stretch], phases, buffers)


def from_samples(result: StoredRun, network: Network, samples: Samples) -> Traces:
    """The traces of a run whose samples are still at hand, which is quicker than reading its tables."""
    collector = _Collector(result, network)
    period = float(network.controller.poll_period)
    for node in collector.nodes:
        for chunk in tables.recorded(network, samples, node.name):
            collector.add(node.name, chunk["time_s"], chunk["k"] * period)
    for link in collector.links:
        for _, time_s, occupancy in tables.recorded_at(network, samples, link):
            collector.add(link, time_s, occupancy)
    return collector.traces()


def from_tables(result: StoredRun, network: Network) -> Traces:
    """The same from the CSV files, for a directory that is finished."""
    collector = _Collector(result, network)
    starts = {node.name: node.start_tick for node in collector.nodes}
    for name, clock_rows in groupby(result.clocks, lambda row: row.node):
        if name in starts:
            for time_s, ticks in _chunks((row.time_s, row.tick - starts[name]) for row in clock_rows):
                collector.add(name, time_s, ticks)
    links = {(link.source, link.target): link for link in collector.links}
    for ends, buffer_rows in groupby(result.buffers, lambda row: (row.source, row.target)):
        if ends in links:
            for time_s, occupancy in _chunks((row.time_s, row.occupancy) for row in buffer_rows):
                collector.add(links[ends], time_s, occupancy)
    return collector.traces()


def _chunks(points: Iterable[tuple[float, int]]) -> Iterator[tuple[Chunk, Chunk]]:
    remaining = iter(points)
    while batch := list(islice(remaining, CHUNK_ROWS)):
        table = np.array(batch, dtype=float)
        table = table[table[:, 0].argsort(kind="stable")]
        yield table[:, 0], table[:, 1]


def _chosen_nodes(result: StoredRun, network: Network) -> list[NodeSpec]:
    """From the slowest oscillator to the fastest, with any that failed or met a fault."""
    named = [(result.summary.get("error") or {}).get("node"), *(event.node for event in result.events)]
    wanted = [name for name in named if name and name in network.index]
    ranked = sorted(network.nodes, key=lambda node: node.uncorrected_hz)
    chosen = _spread(ranked, lambda node: node.name, wanted, MOST_NODES)
    return [node for node in network.nodes if node.name in chosen]


def _chosen_links(result: StoredRun, network: Network) -> list[LinkSpec]:
    """The emptiest and the fullest, and a spread between them, with any that failed or met a fault."""
    entries = [entry for entry in result.summary["links"] if entry.get("occupancy_min") is not None]
    if not entries:
        return []

    def name(entry: dict[str, object]) -> str:
        return f"{entry['source']}->{entry['target']}"

    wanted = [
        (result.summary.get("error") or {}).get("link") or "",
        name(min(entries, key=itemgetter("occupancy_min"))),
        name(max(entries, key=itemgetter("occupancy_max"))),
        *(f"{event.source}->{event.node}" for event in result.events if event.source),
    ]
    entries.sort(key=lambda entry: entry["occupancy_min"] + entry["occupancy_max"])
    chosen = _spread(entries, name, wanted, MOST_LINKS)
    targets = {each.rpartition("->")[2] for each in chosen}
    return [link for link in network.links if link.target in targets and link.name in chosen]


def _spread(ranked: Sequence[Any], name: Callable[[Any], str], wanted: Sequence[str], most: int) -> set[str]:
    """At most so many names: the wanted ones, up to half of them, and the rest evenly from `ranked`."""
    if len(ranked) <= most:
        return set(map(name, ranked))
    first = list(dict.fromkeys(wanted))[: most // 2]
    return {*first, *(name(ranked[round(at)]) for at in np.linspace(0, len(ranked) - 1, most - len(first)))}


def smoothed_frequency(
    start: ClockStart, phase: Series, breaks_s: ArrayLike, end_s: float
) -> tuple[Chunk, Chunk]:
    """Times, and the mean frequency around each: a settled clock still hops from sample to sample."""
    time_s = np.append(start.time_s, phase.time_s)
    ticks = np.append(0.0, phase.mean)
    middle_s = (time_s[1:] + time_s[:-1]) / 2
    first, final = _windows(time_s, middle_s, breaks_s, end_s)
    own = np.arange(len(middle_s))
    first = np.minimum(first, own)
    final = np.maximum(final, own + 1)
    frequency_hz = np.append(
        start.frequency_hz, (ticks[final] - ticks[first]) / (time_s[final] - time_s[first])
    )
    return np.concatenate([[0.0], middle_s, time_s[-1:]]), np.append(frequency_hz, frequency_hz[-1])


def smoothed_occupancy(
    link: LinkSpec, buffer: Series, breaks_s: ArrayLike, end_s: float
) -> tuple[Chunk, Chunk]:
    """Times, and the mean occupancy around each. It stays within a frame of the samples, so ringing shows."""
    time_s = np.append(0.0, buffer.time_s)
    frames = np.append(link.occupancy, buffer.mean)
    first, final = _windows(time_s, time_s, breaks_s, end_s)
    own = np.arange(len(time_s))
    first = np.minimum(first, own)
    final = np.maximum(final, own)
    totals = np.append(0.0, frames.cumsum())
    means = (totals[final + 1] - totals[first]) / (final + 1 - first)
    return time_s, means.clip(frames - 1, frames + 1)


def _windows(time_s: Chunk, around_s: Chunk, breaks_s: ArrayLike, end_s: float) -> tuple[Chunk, Chunk]:
    """The positions of the first and last of `time_s` in a window around each of `around_s`.

    A window widens with the time since the start or the latest break, and reaches across none, so that
    transients stay sharp. The breaks are in order.
    """
    breaks = np.asarray(breaks_s)
    edges = np.concatenate([[0.0], breaks[(breaks > 0) & (breaks < time_s[-1])], time_s[-1:]])
    stretch = edges.searchsorted(around_s, side="right").clip(1, len(edges) - 1)
    opens_s = edges[stretch - 1]
    closes_s = edges[stretch]
    half_s = np.minimum(0.2 * (around_s - opens_s), end_s / 25)
    stop_s = np.minimum(around_s + half_s, closes_s)
    start_s = np.maximum(stop_s - 2 * half_s, opens_s)
    return time_s.searchsorted(start_s), time_s.searchsorted(stop_s, side="right") - 1


def envelope(buffers: Iterable[Series], end_s: float) -> tuple[Chunk, Chunk, Chunk]:
    """Steps in time, with the least and the greatest sample of any buffer in each."""
    series = list(buffers)
    steps = max(1, min(BINS // 2, max(len(each.time_s) for each in series) // 2))
    at = np.concatenate([each.time_s for each in series]) * (steps / end_s)
    at = at.astype(int).clip(0, steps - 1)
    low = np.full(steps, np.inf)
    high = np.full(steps, -np.inf)
    np.minimum.at(low, at, np.concatenate([each.low for each in series]))
    np.maximum.at(high, at, np.concatenate([each.high for each in series]))
    filled = np.flatnonzero(low <= high)
    time_s = np.column_stack([filled, filled + 1]).ravel() * (end_s / steps)
    return time_s, low[filled].repeat(2), high[filled].repeat(2)
