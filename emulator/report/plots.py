"""The report's plots of frequency and occupancy, with the faults marked on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from emulator.model.network import FaultKind, Network
from emulator.model.records import Event, Status
from emulator.report.chart import Chart, Moment
from emulator.report.traces import OPENING, Traces, envelope, smoothed_frequency, smoothed_occupancy
from emulator.report.wording import describe_event, quantity, unit_for
from emulator.store.result import StoredRun
from emulator.store.samples import Chunk
from emulator.words import listing

MOST_MARKS = 60
PPM_UP_TO = 0.02  # clocks further than this from their nominal frequency are plotted in hertz


class Plot(NamedTuple):
    """A chart with what it needs to stand outside the report."""

    title: str
    chart: Chart
    nodes: dict[int, str]  # those whose colours it uses, by their index


class Plots:
    """Draws the charts of one run, for the whole of it or for its opening."""

    def __init__(self, result: StoredRun, network: Network, events: Sequence[Event], traces: Traces) -> None:
        self._network = network
        self._events = events
        self._traces = traces
        self._status = result.status
        self._error = result.summary.get("error") or {}
        self._reframed_s = self._reframing_time_s()
        fault_times_s = {event.time_s for event in events if event.kind != FaultKind.CORRUPT}
        self._breaks_s = np.sort([*fault_times_s, *self._reframed_s])  # no smoothing reaches across these
        self._events_at: dict[tuple[str, str | None], list[Event]] = {}  # by node, and a link's source
        for event in events:
            self._events_at.setdefault((event.node, event.source), []).append(event)

    def by_name(self) -> dict[str, Plot]:
        """Every chart that the report has of this run."""
        traces = self._traces
        close_up = self.close_up()
        plots = {}
        for name, draw, shown, total, things in (
            ("frequency", self.frequency, len(traces.phases), len(self._network.nodes), "nodes"),
            ("occupancy", self.occupancy, len(traces.buffers), len(self._network.links), "links"),
        ):
            if not shown:
                continue
            chart = draw(traces)
            nodes = {line.node: self._network.nodes[line.node].name for line in chart.lines}
            title = name if shown == total else f"{name} of {shown} of the {total:,} {things}"
            plots[name] = Plot(title, chart, nodes)
            if close_up:
                opening = f"{title} in the first {quantity(close_up.end_s, 's', 3)}"
                plots[f"{name}_start"] = Plot(opening, draw(close_up), nodes)
        return plots

    def close_up(self) -> Traces | None:
        """The opening of the run, if the buffers had done their moving by its middle."""
        opening = self._traces.opening
        if not (opening and any(len(each.time_s) > 10 for each in opening.buffers.values())):
            return None
        opening_s = self._traces.end_s * OPENING
        late_moves = []
        whole_moves = []
        for link, series in self._traces.buffers.items():
            if len(series.time_s) > 1 and series.time_s[-1] > opening_s:
                late_moves.append(float(np.ptp(series.mean[series.time_s > opening_s / 2])))
                whole_moves.append(abs(series.mean[-1] - link.occupancy))
        if not late_moves:
            return None
        whole = max(whole_moves)
        negligible = max(0.15 * whole, min(whole, 1.5))  # in frames
        return opening if max(late_moves) < negligible else None

    def frequency(self, traces: Traces) -> Chart:
        network = self._network
        curves = {
            name: smoothed_frequency(network.clock_start(name), phase, self._breaks_s, traces.end_s)
            for name, phase in traces.phases.items()
        }
        low = min(float(values.min()) for _, values in curves.values())
        high = max(float(values.max()) for _, values in curves.values())
        nominal_hz = float(sum(node.frequency_hz for node in network.nodes) / len(network.nodes))
        if max(high / nominal_hz - 1, 1 - low / nominal_hz) < PPM_UP_TO:
            zero = nominal_hz
            scale = nominal_hz * 1e-6
            label = f"ppm from {quantity(nominal_hz, 'Hz', 9)}"
            middle = (low + high) / 2  # closer than a part in 10⁹, a difference is only rounding
            low = min(low, middle - scale / 1000)
            high = max(high, middle + scale / 1000)
        else:
            zero = 0.0
            scale, label = unit_for(high, "Hz")
        chart = self._chart(traces, (low - zero) / scale, (high - zero) / scale, f"frequency, {label}")
        for name, (time_s, values) in curves.items():
            parts = _while_up(time_s, self._outages(name, None, FaultKind.CRASH, FaultKind.RESTART))
            chart.line([(time_s[at], (values[at] - zero) / scale) for at in parts], network.index[name], name)
        return chart

    def occupancy(self, traces: Traces) -> Chart:
        low = min(float(each.low.min(initial=link.occupancy)) for link, each in traces.buffers.items())
        high = max(float(each.high.max(initial=link.occupancy)) for link, each in traces.buffers.items())
        capacities = sorted({link.capacity for link in traces.buffers})
        slipped = [link for link in traces.buffers if link.name == self._error.get("link")]
        if high - low > capacities[-1] / 3:
            low = min(low, 0)
            high = max(high, capacities[-1])
        if self._status == Status.UNDERFLOW:
            low = min(low, 0)
        elif self._status == Status.OVERFLOW and slipped:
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
            parts = _while_up(
                time_s, self._outages(link.target, link.source, FaultKind.CUT, FaultKind.RESTORE)
            )
            title = f"{link.source} → {link.target}, of capacity {link.capacity}"
            chart.line([(time_s[at], frames[at]) for at in parts], self._network.index[link.target], title)
        return chart

    def _chart(self, traces: Traces, low: float, high: float, label: str, *, whole: bool = False) -> Chart:
        """An empty chart with the faults marked, and with the run's failure if it shows the whole run."""
        moments = self._fault_moments(traces.end_s)
        end_s = traces.end_s
        if traces is self._traces:
            if self._error.get("time_s") is not None:
                message = str(self._error.get("message"))
                moments.append(Moment(self._error["time_s"], self._status, message, is_failure=True))
            end_s = max([end_s, *(moment.time_s for moment in moments)])
        chart = Chart(end_s, low, high, label, whole=whole)
        for moment in moments:
            chart.mark(moment)
        return chart

    def _fault_moments(self, end_s: float) -> list[Moment]:
        """Events in one hundredth of the chart share a mark, as the two directions of a cut link should."""

        def hundredth(event: Event) -> int:
            return round(100 * event.time_s / end_s + 0.31)  # shifted, so that no round time is on an edge

        moments = [Moment(time_s, "reframe", "Reframing") for time_s in self._reframed_s]
        in_view = [event for event in self._events if event.time_s <= end_s * 1.01]
        for _, group in groupby(in_view, hundredth):
            together = sorted(group, key=lambda event: event.source is not None)  # a crash before its cuts
            title = listing([describe_event(event) for event in together], 6)
            moments.append(Moment(together[0].time_s, _short_label(together), title))
        return sorted(moments)[:MOST_MARKS]

    def _reframing_time_s(self) -> list[float]:
        """When the first node that reframed did so, or nothing if none did."""
        times_s = []
        for name, phase in self._traces.phases.items():
            ticks = self._network.controller_of(name).reframes_at
            if ticks is not None and len(phase.mean) and phase.mean[-1] > ticks:
                times_s.append(float(np.interp(ticks, phase.mean, phase.time_s)))
        return sorted(times_s)[:1]

    def _outages(
        self, node: str, source: str | None, down: FaultKind, up: FaultKind
    ) -> list[tuple[float, float]]:
        """The start and end of each time for which a node, or its link from a source, was down."""
        spans: list[tuple[float, float]] = []
        for event in self._events_at.get((node, source), ()):
            if event.kind == down:
                spans.append((event.time_s, math.inf))
            elif event.kind == up and spans:
                start_s, _ = spans.pop()
                spans.append((start_s, event.time_s))
        return spans


def _short_label(together: Sequence[Event]) -> str:
    """One label for events that share a mark."""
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
