"""The report's plots of frequency and occupancy, with the faults marked on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from emulator.model.network import Network
from emulator.model.records import Event
from emulator.report.chart import Chart
from emulator.report.traces import OPENING, Traces, envelope, smoothed_frequency, smoothed_occupancy
from emulator.report.wording import describe_event, quantity, unit_for
from emulator.store.result import Result
from emulator.store.samples import Chunk
from emulator.words import listing

MOST_MARKS = 60
PPM_UP_TO = 0.02  # clocks further than this from their nominal frequency are plotted in hertz


class Plots:
    def __init__(self, result: Result, network: Network, events: Sequence[Event], traces: Traces) -> None:
        self._network, self._events, self._traces = network, events, traces
        self._status = result.status
        self._error = result.summary.get("error") or {}
        self._reframed_s = self._reframing_time_s()
        self._breaks_s = [*{event.time_s for event in events if event.kind != "corrupt"}, *self._reframed_s]

    def close_up(self) -> Traces | None:
        """The opening of the run, if the buffers had done their moving by its middle."""
        moves = [
            (
                float(np.ptp(each.mean[each.time_s > self._traces.end_s * OPENING / 2])),
                each.mean[-1] - link.occupancy,
            )
            for link, each in self._traces.buffers.items()
            if len(each.time_s) > 1 and each.time_s[-1] > self._traces.end_s * OPENING
        ]
        opening = self._traces.opening
        if not (moves and opening and any(len(each.time_s) > 10 for each in opening.buffers.values())):
            return None
        later, whole = max(move for move, _ in moves), max(abs(move) for _, move in moves)
        return opening if later < max(0.15 * whole, min(whole, 1.5)) else None

    def frequency(self, traces: Traces) -> str:
        network = self._network
        curves = {
            name: smoothed_frequency(network.node(name), phase, self._breaks_s, traces.end_s)
            for name, phase in traces.phases.items()
        }
        low = min(float(values.min()) for _, values in curves.values())
        high = max(float(values.max()) for _, values in curves.values())
        nominal_hz = float(sum(node.frequency_hz for node in network.nodes) / len(network.nodes))
        if max(high / nominal_hz - 1, 1 - low / nominal_hz) < PPM_UP_TO:
            zero, scale, label = nominal_hz, nominal_hz * 1e-6, f"ppm from {quantity(nominal_hz, 'Hz', 9)}"
            middle = (low + high) / 2  # closer than a part in 10⁹, a difference is only rounding
            low, high = min(low, middle - scale / 1000), max(high, middle + scale / 1000)
        else:
            zero, (scale, label) = 0.0, unit_for(high, "Hz")
        chart = self._chart(traces, (low - zero) / scale, (high - zero) / scale, f"frequency, {label}")
        for name, (time_s, values) in curves.items():
            parts = _while_up(time_s, self._outages(name, None, "crash", "restart"))
            chart.line([(time_s[at], (values[at] - zero) / scale) for at in parts], network.index[name], name)
        return chart.svg()

    def occupancy(self, traces: Traces) -> str:
        low = min(float(each.low.min(initial=link.occupancy)) for link, each in traces.buffers.items())
        high = max(float(each.high.max(initial=link.occupancy)) for link, each in traces.buffers.items())
        capacities = sorted({link.capacity for link in traces.buffers})
        slipped = [link for link in traces.buffers if link.name == self._error.get("link")]
        if high - low > capacities[-1] / 3:
            low, high = min(low, 0), max(high, capacities[-1])
        if self._status == "underflow":
            low = min(low, 0)
        elif self._status == "overflow" and slipped:
            high = max(high, slipped[0].capacity)
        chart = self._chart(traces, low, high, "occupancy, frames", whole=True)
        chart.level(0, "empty")
        if len(capacities) == 1:
            chart.level(capacities[0], "full")
        elif slipped:
            chart.level(slipped[0].capacity, f"{slipped[0].source} → {slipped[0].target} is full")
        chart.band(*envelope(traces.buffers.values(), traces.end_s))
        for link, each in traces.buffers.items():
            time_s, frames = smoothed_occupancy(link, each, self._breaks_s, traces.end_s)
            parts = _while_up(time_s, self._outages(link.target, link.source, "cut", "restore"))
            title = f"{link.source} → {link.target}, of capacity {link.capacity}"
            chart.line([(time_s[at], frames[at]) for at in parts], self._network.index[link.target], title)
        return chart.svg()

    def _chart(self, traces: Traces, low: float, high: float, label: str, *, whole: bool = False) -> Chart:
        marks = [(at_s, "reframe", "Reframing", "fault") for at_s in self._reframed_s]
        # The two directions of a link, or a crash and its cuts, take hold within a hair of each other.
        causes = [event for event in self._events if event.time_s <= traces.end_s * 1.01]
        for _, group in groupby(causes, lambda event: round(100 * event.time_s / traces.end_s + 0.31)):
            together = sorted(group, key=lambda event: event.source is not None)
            title = listing([describe_event(event) for event in together], 6)
            marks.append((together[0].time_s, _short(together), title, "fault"))
        marks = sorted(marks)[:MOST_MARKS]
        end_s = traces.end_s
        if traces is self._traces:
            if self._error.get("time_s") is not None:
                marks.append(
                    (self._error["time_s"], self._status, str(self._error.get("message")), "failure")
                )
            end_s = max([end_s, *(mark[0] for mark in marks)])
        chart = Chart(end_s, low, high, label, whole=whole)
        for mark in marks:
            chart.moment(*mark)
        return chart

    def _reframing_time_s(self) -> list[float]:
        control = self._network.controller
        if control.kind != "reframing" or control.reframe_after is None:
            return []
        phases = [each for each in self._traces.phases.values() if len(each.mean)]
        reached = [each for each in phases if each.mean[-1] > control.reframe_after]
        return [float(np.interp(control.reframe_after, each.mean, each.time_s)) for each in reached[:1]]

    def _outages(self, node: str, source: str | None, down: str, up: str) -> list[tuple[float, float]]:
        spans: list[tuple[float, float]] = []
        for event in self._events:
            if (event.node, event.source) == (node, source):
                if event.kind == down:
                    spans.append((event.time_s, math.inf))
                elif event.kind == up and spans:
                    spans[-1] = (spans[-1][0], event.time_s)
        return spans


def _short(together: Sequence[Event]) -> str:
    first = together[0]
    if first.source is None:
        return f"{first.kind} {first.node}"
    pairs = {frozenset((event.source or "", event.node)) for event in together}
    if len(pairs) > 1:
        return f"{first.kind} ×{len(pairs)}"
    ends = f"{first.source}→{first.node}" if len(together) == 1 else "↔".join(sorted(pairs.pop()))
    return f"{first.kind} {ends}"


def _while_up(time_s: Chunk, outages: Sequence[tuple[float, float]]) -> list[slice]:
    """The stretches of a series between its outages."""
    bounds = [0, *time_s.searchsorted([at for outage in outages for at in outage]).tolist(), len(time_s)]
    return [slice(start, stop) for start, stop in zip(bounds[::2], bounds[1::2], strict=True) if stop > start]
