"""A calendar as Gantt charts of one iteration and of one period, for the report or as a picture."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import NamedTuple

from emulator.model.network import Network
from emulator.report.chart import WIDTH, axis_marks, colour
from emulator.scheduler.calendar import Booking, Calendar
from emulator.scheduler.wording import headlines
from emulator.words import listing

MOST_ROWS = 400
MOST_BARS = 8000  # in each chart
MOST_FAINT_BARS = 2000
MOST_LABEL_LETTERS = 28

# In pixels.
ROW = 24
TOP = 24
RIGHT = 930
LETTER = 7

_FULL_WIDTH = ".gantt { display: block; width: 100%; height: auto; }"
_STYLE = (
    "<style>"
    + _FULL_WIDTH
    + """
.gantt text { fill: var(--soft); font-size: 13px; }
.gantt .node { fill: var(--ink); font-weight: 600; }
.gantt .inside { fill: #fff; font-size: 12px; pointer-events: none; }
.gantt .lane { fill: #f4f6f8; }
.gantt .grid { stroke: #dfe4ea; }
.gantt .faint { opacity: .17; }
</style>"""
)


def section(network: Network, calendar: Calendar) -> str:
    facts = "".join(f"<li>{label.capitalize()}: {escape(text)}.</li>" for label, text in headlines(calendar))
    body = "".join(
        f'<h3>{chart.title}</h3><p class="caption">{escape(chart.caption)}</p>'
        f'<div class="scroll">{chart.svg}</div>'
        for chart in _charts(network, calendar)
    )
    return f"<section><h2>Schedule</h2>{_STYLE}<ul>{facts}</ul>{body}</section>"


def picture(network: Network, calendar: Calendar) -> str:
    """Both charts as one SVG file, the one above the other."""
    parts = []
    top = 0
    for chart in _charts(network, calendar):
        parts.append(f'<text x="8" y="{top + ROW}" font-size="15" font-weight="600">{chart.title}</text>')
        place = f'y="{top + ROW + 6}" width="{WIDTH}" height="{chart.height}"'
        parts.append(chart.svg.replace("<svg ", f"<svg {place} ", 1))
        top += 2 * ROW + chart.height
    style = _STYLE.replace(_FULL_WIDTH, "").replace("var(--soft)", "#5c6b7a").replace("var(--ink)", "#1c2530")
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {top}" font-family="sans-serif">'
        f'{style}<rect width="{WIDTH}" height="{top}" fill="#fff"/>{"".join(parts)}</svg>\n'
    )


class _Chart(NamedTuple):
    """One of the two charts, with its height in pixels."""

    title: str
    caption: str
    svg: str
    height: int


def _charts(network: Network, calendar: Calendar) -> list[_Chart]:
    rows: dict[str, list[Booking]] = {node.name: [] for node in network.nodes}
    rows |= {link.name: [] for link in network.links}
    for booking in calendar.bookings(network):
        rows[booking.resource].append(booking)
    loads = {name: sum(booking.ticks for booking in bookings) for name, bookings in rows.items() if bookings}
    busiest = sorted(loads, key=lambda name: -loads[name])[:MOST_ROWS]
    shown = set()
    bars = 0
    for name in busiest:
        bars += len(rows[name])
        if bars <= MOST_BARS:
            shown.add(name)
    chart = _Gantt(network, calendar, {name: bookings for name, bookings in rows.items() if name in shown})

    idle = [name.replace("->", " → ") for name in rows if name not in loads]
    first = (
        "Ticks are counted from each node's start, and later iterations are pale. A link's bar has the "
        "colour of the task whose value it sends, and its line runs on until the last frame is read."
    )
    second = "All iterations overlaid, and the share of its ticks that each node and link uses."
    if idle:
        second += f" Not used: {listing(idle, 12)}."
    if len(shown) < len(loads):
        second += f" Shown: the busiest {len(shown)} of {len(loads)} nodes and links; calendar.json has all."
    return [
        _Chart("The first iteration", first, chart.iteration(), chart.height),
        _Chart("Every period", second, chart.period(), chart.height),
    ]


def _text(x: float, row: int, text: str, attributes: str) -> str:
    return f'<text x="{x:.1f}" y="{TOP + row * ROW + 16}" {attributes}>{escape(text)}</text>'


class _Gantt:
    """Draws a calendar's bookings as bars, with a row for each node and link in `rows`."""

    def __init__(self, network: Network, calendar: Calendar, rows: Mapping[str, Sequence[Booking]]) -> None:
        self.network = network
        self.calendar = calendar
        self.rows = rows
        self.links = {link.name: link for link in network.links}
        self.colours = {task.name: colour(index) for index, task in enumerate(network.tasks)}
        longest_label = max((len(name) + 1 for name in rows), default=0)
        self.left = 16 + LETTER * min(MOST_LABEL_LETTERS, longest_label)
        self.height = TOP + len(rows) * ROW + 4
        self.span = 1  # the ticks across the chart being drawn

    def iteration(self) -> str:
        """The first iteration from start to end, with later ones drawn faintly behind it."""
        period = self.calendar.period
        everything = [booking for bookings in self.rows.values() for booking in bookings]
        self.span = max((each.start + each.ticks + self._flight(each) for each in everything), default=1)
        faint = self.span // period * len(everything) <= MOST_FAINT_BARS
        marks = []
        for row, bookings in enumerate(self.rows.values()):
            for booking in bookings if faint else ():
                for start in range(booking.start + period, self.span, period):
                    marks.append(f'<g class="faint">{self._box(row, booking, start, booking.ticks)}</g>')
            for booking in bookings:
                if booking.reader is not None:
                    end = self._x(booking.start + booking.ticks + self._flight(booking))
                    line = f"M{self._x(booking.start):.1f} {TOP + (row + 1) * ROW - 4}H{end:.1f}v-5"
                    marks.append(f'<path fill="none" stroke="{self.colours[booking.task]}" d="{line}"/>')
            marks += [self._bar(row, booking, booking.start, booking.ticks) for booking in bookings]
        return self._svg("The first iteration", marks)

    def period(self) -> str:
        """One period, with each booking wrapped round into it."""
        period = self.calendar.period
        self.span = period
        marks = [f'<text x="{WIDTH - 16}" y="{TOP - 8}" text-anchor="end">use</text>']
        for row, bookings in enumerate(self.rows.values()):
            for booking in bookings:
                start = booking.start % period
                before_wrap = min(booking.ticks, period - start)
                after_wrap = booking.ticks - before_wrap
                if before_wrap:
                    marks.append(self._bar(row, booking, start, before_wrap))
                if after_wrap:
                    marks.append(self._bar(row, booking, 0, after_wrap))
            share = sum(booking.ticks for booking in bookings) / period
            marks.append(_text(WIDTH - 16, row, f"{share:.0%}", 'text-anchor="end"'))
        return self._svg("Every period", marks)

    def _flight(self, booking: Booking) -> int:
        """The ticks from the end of a link's booking until its last frame is read. A task's has none."""
        if booking.reader is None:
            return 0
        return self.network.relative_latency(self.links[booking.resource]) - 1

    def _x(self, tick: float) -> float:
        return self.left + (RIGHT - self.left) * (min(tick, self.span) / self.span)

    def _box(self, row: int, booking: Booking, start: int, length: int, title: str = "") -> str:
        width = max(1.5, self._x(start + length) - self._x(start) - 0.7)
        return (
            f'<rect x="{self._x(start):.1f}" y="{TOP + row * ROW + 3}" width="{width:.1f}" '
            f'height="{ROW - 6}" fill="{self.colours[booking.task]}">{title}</rect>'
        )

    def _bar(self, row: int, booking: Booking, start: int, length: int) -> str:
        """A box with a title, and with its name inside if that fits."""
        if booking.reader is None:
            name = booking.task
            node = booking.resource
        else:
            name = f"{booking.task} → {booking.reader}"
            node = self.links[booking.resource].source
        first = self.network.node(node).start_tick + booking.start
        title = f"{name}: ticks {first} to {first + booking.ticks - 1} of {node}, in iteration 0"
        bar = self._box(row, booking, start, length, f"<title>{escape(title)}</title>")
        if self._x(start + length) - self._x(start) >= LETTER * len(name) + 4:
            bar += _text(self._x(start) + 4, row, name, 'class="inside"')
        return bar

    def _background(self) -> Iterator[str]:
        size = f'width="{RIGHT - self.left}" height="{ROW - 2}"'
        for row, name in enumerate(self.rows):
            label = name.replace("->", " → ")
            if len(label) > MOST_LABEL_LETTERS:
                label = label[: MOST_LABEL_LETTERS - 1] + "…"
            kind = "link" if name in self.links else "node"
            yield f'<rect class="lane" x="{self.left}" y="{TOP + row * ROW + 1}" {size}/>'
            yield _text(self.left - 8, row, label, f'class="{kind}" text-anchor="end"')
        for tick, text in axis_marks(0, self.span, 10, least_step=1):
            yield f'<path class="grid" d="M{self._x(tick):.1f} {TOP - 4}v{4 + len(self.rows) * ROW}"/>'
            yield f'<text x="{self._x(tick):.1f}" y="{TOP - 8}" text-anchor="middle">{text}</text>'

    def _svg(self, label: str, marks: Sequence[str]) -> str:
        box = f"0 0 {WIDTH} {self.height}"
        body = "".join([*self._background(), *marks])
        return f'<svg class="gantt" viewBox="{box}" role="img" aria-label="{label}">{body}</svg>'
