"""The end of one node's samples, reduced to the few figures by which `convergence.py` judges a run.

The window is the last quarter of the samples since the last disturbance. It is cut into eighths, so
that a trend can be told from noise. Samples are read a chunk at a time, however many there are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from emulator.model.network import LinkSpec, Network
from emulator.model.records import DOWN
from emulator.store.samples import Chunk, Samples, last

EIGHTHS = 8


@dataclass
class Window:
    """One node's samples in the window, reduced."""

    ticks: int  # the window's length
    before_reframing: bool  # whether some controller has yet to reframe
    columns: list[int]  # the positions, among the node's inputs, of the links that are up
    # With an entry for each of those links, in frames:
    level: Chunk  # the mean occupancy
    low: Chunk  # the least
    spread: Chunk  # the greatest occupancy less the least
    shift: Chunk  # the greatest mean of an eighth less the least
    scatter: Chunk  # the standard deviation
    # With an entry for each eighth:
    frequency_hz: Chunk  # the mean frequency
    error: Chunk  # the mean sum of the buffers' distances from their set points
    # For the node as a whole:
    swing: int  # the largest range of occupancy that one of the links had in the whole run
    mean_hz: float
    limited: bool  # whether the controller met its limit
    always_limited: bool  # whether it never left it
    hop_hz: float  # the largest change of frequency from one sample to the next


def final_window(
    network: Network, samples: Samples, name: str, columns: list[int], disturbed_s: float
) -> Window | None:
    """A node's window, or None if it has too few samples since the last disturbance to tell anything."""
    final = last(samples(name))
    if final is None:
        return None
    final_k = int(final["k"])
    first_k = _window_start(network, samples, name, disturbed_s, final_k)
    links = [network.inputs[name][column] for column in columns]
    totals = _Totals(links, edges=np.linspace(first_k, final_k, EIGHTHS + 1))
    totals.edge_s[:] = network.clock_start(name).time_s
    for chunk in samples(name):
        totals.add(chunk, chunk["occupancy"][:, columns])
        if totals.link_was_down:
            return None

    filled = totals.counts > 0  # the eighths that have a sample
    elapsed_s = np.diff(totals.edge_s)[filled]
    if len(elapsed_s) < 2 or elapsed_s.min() <= 0:
        return None
    period = network.controller.poll_period
    frequency_hz = np.diff(totals.edge_k)[filled] * period / elapsed_s
    eighth_means = totals.sums[filled] / totals.counts[filled, None]
    mean = totals.sums.sum(axis=0) / totals.counts.sum()
    variance = totals.squares / totals.counts.sum() - mean**2
    start_error = sum(link.occupancy - link.set_point for link in links)
    # Each eighth's position among the filled ones. An empty one takes the figures of the next that is filled.
    as_filled = filled.cumsum() - filled
    samples_seen = final_k - int(totals.edge_k[0])
    samples_limited = int(final["limited"]) - totals.limited_before
    return Window(
        ticks=(final_k - first_k) * period,
        before_reframing=_reframing_sample(network) >= final_k,
        columns=columns,
        level=totals.start + mean,
        low=totals.start + totals.low,
        spread=totals.high - totals.low,
        shift=eighth_means.max(axis=0) - eighth_means.min(axis=0),
        scatter=np.sqrt(np.maximum(variance, 0)),
        frequency_hz=frequency_hz[as_filled],
        error=eighth_means.sum(axis=1)[as_filled] + start_error,
        swing=int((totals.run_high - totals.run_low).max(initial=0)),
        mean_hz=samples_seen * period / float(totals.edge_s[-1] - totals.edge_s[0]),
        limited=samples_limited > 0,
        always_limited=samples_limited >= samples_seen,
        hop_hz=totals.hop_hz,
    )


class MeanFrequency(NamedTuple):
    """A clock's ticks over time, between two of its samples."""

    hz: float
    ticks: int


def frequency_in_window(
    network: Network, samples: Samples, name: str, disturbed_s: float
) -> MeanFrequency | None:
    """A node's mean frequency over its window, however short that is. None if it has no sample in it."""
    final = last(samples(name))
    if final is None or final["time_s"] <= disturbed_s:
        return None
    first_k = _window_start(network, samples, name, disturbed_s, int(final["k"]))
    return frequency_since(network, samples, name, first_k, final)


def frequency_since(network: Network, samples: Samples, name: str, from_k: int, final: Any) -> MeanFrequency:
    """From the last sample kept that is no later than `from_k`, to `final`. The start counts as a sample."""
    final_k = int(final["k"])
    first_k = 0
    first_s = None
    for chunk in samples(name):
        numbers = chunk["k"]
        if rows_before := int(numbers.searchsorted(min(from_k, final_k - 1), "right")):
            first_k = int(numbers[rows_before - 1])
            first_s = float(chunk["time_s"][rows_before - 1])
    if first_s is None:
        first_s = network.clock_start(name).time_s
    ticks = (final_k - first_k) * network.controller.poll_period
    elapsed_s = float(final["time_s"]) - first_s
    return MeanFrequency(ticks / elapsed_s if elapsed_s > 0 else float(final["frequency_hz"]), ticks)


def _window_start(network: Network, samples: Samples, name: str, disturbed_s: float, final_k: int) -> int:
    """The number of the sample that is three quarters of the way from the last disturbance to the end."""
    calm_k = 0
    if disturbed_s:
        calm_k = final_k
        for chunk in samples(name):
            rows_before = chunk["time_s"].searchsorted(disturbed_s)
            if rows_before < len(chunk):
                calm_k = int(chunk["k"][rows_before])
                break
    if calm_k < (reframing_k := _reframing_sample(network)) < final_k:
        calm_k = reframing_k
    return calm_k + 3 * (final_k - calm_k) // 4


def _reframing_sample(network: Network) -> int:
    """The number of the sample by which all controllers that began with the run reframe, or else 0."""
    controller = network.overall_controller
    if controller.reframe_after is None or not (controller.reframes_at or network.has_own_controllers):
        return 0
    return -(-controller.reframe_after // controller.poll_period)  # rounded up


class _Totals:
    """What is added up over one node's chunks of samples. `edges` are the sample numbers between eighths."""

    def __init__(self, links: Sequence[LinkSpec], edges: Chunk) -> None:
        self._edges = edges
        self.start = np.array([link.occupancy for link in links], dtype=np.int64)
        # Each link's extremes in the whole run:
        self.run_low = self.start
        self.run_high = self.start
        # The last sample at or before each edge:
        self.edge_k = np.zeros(EIGHTHS + 1)
        self.edge_s = np.zeros(EIGHTHS + 1)
        self.limited_before = 0  # the samples at the controller's limit before the window
        # Within the window, with occupancies counted from `start`:
        self.low = np.full(len(links), np.inf)
        self.high = np.full(len(links), -np.inf)
        self.squares = np.zeros(len(links))
        self.sums = np.zeros((EIGHTHS, len(links)))
        self.counts = np.zeros(EIGHTHS)
        self.hop_hz = 0.0
        self.link_was_down = False

    def add(self, chunk: Chunk, occupancy: Chunk) -> None:
        """Take in the next chunk. `occupancy` is its columns for the links that are judged."""
        self.run_high = np.maximum(self.run_high, occupancy.max(axis=0))
        self.run_low = np.minimum(
            self.run_low, np.where(occupancy == DOWN, self.start, occupancy).min(axis=0)
        )

        rows_to_edge = chunk["k"].searchsorted(self._edges, side="right")
        reached = rows_to_edge > 0
        at_edges = chunk[rows_to_edge[reached] - 1]
        self.edge_k[reached] = at_edges["k"]
        self.edge_s[reached] = at_edges["time_s"]
        if reached[0]:
            self.limited_before = int(at_edges["limited"][0])

        first_row = rows_to_edge[0]  # the first that lies in the window
        if first_row == len(chunk):
            return
        if (occupancy[first_row:] == DOWN).any():
            self.link_was_down = True
            return
        inside = (occupancy[first_row:] - self.start).astype(float)
        self.low = np.minimum(self.low, inside.min(axis=0))
        self.high = np.maximum(self.high, inside.max(axis=0))
        self.squares += (inside * inside).sum(axis=0)

        running_sums = np.zeros((len(inside) + 1, len(self.start)))
        inside.cumsum(axis=0, out=running_sums[1:])
        sums_to_edge = running_sums[rows_to_edge - first_row]
        self.sums += sums_to_edge[1:] - sums_to_edge[:-1]
        self.counts += rows_to_edge[1:] - rows_to_edge[:-1]

        chosen_hz = chunk["frequency_hz"][first_row:]
        self.hop_hz = max(self.hop_hz, float(abs(chosen_hz[1:] - chosen_hz[:-1]).max(initial=0)))
