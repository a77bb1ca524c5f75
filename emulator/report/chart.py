"""A line chart over time, as inline SVG.

matplotlib would take longer to import than a short run takes, and its lines could not answer to the pointer.
It draws a chart only when one is saved to a file, in figure.py.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from emulator.report.wording import unit_for
from emulator.store.samples import Chunk

# In pixels: the whole picture, and the edges of the area inside the axes.
WIDTH = 1000
HEIGHT = 330
LEFT = 72
RIGHT = 984
TOP = 30
BOTTOM = 284

_FINE = 4  # path coordinates are whole quarters of a pixel
MOST_IN_LEGEND = 16  # more colours than this cannot be told apart
_PALETTE = ("#2a6fdb", "#e8710a", "#1a9c62", "#d6336c", "#7950c9", "#0ca5b8", "#9a6b1f", "#5c6b7a")


class Moment(NamedTuple):
    """A time to mark on a chart, with a short label above it and a title that shows under the pointer."""

    time_s: float
    label: str
    title: str
    is_failure: bool = False


class Line(NamedTuple):
    """A line in a node's colour. Each piece has times and values, and gaps are left between pieces."""

    pieces: Sequence[tuple[Chunk, Chunk]]
    node: int
    title: str


class Band(NamedTuple):
    """A shaded area between two series."""

    time_s: Chunk
    low: Chunk
    high: Chunk


class Level(NamedTuple):
    """A horizontal line, with a label."""

    value: float
    label: str


def colour(index: int) -> str:
    """The colour of the node or task with this index, the same in every picture."""
    if index < len(_PALETTE):
        return _PALETTE[index]
    hue = index * 137.508 % 360  # the golden angle keeps neighbours apart
    lightness = (30 if 40 < hue < 190 else 42) + index % 3 * 5  # yellows and greens look lighter
    return f"hsl({hue:.0f} 62% {lightness}%)"


def axis_marks(low: float, high: float, most: int, least_step: float = 0) -> list[tuple[float, str]]:
    """Round values within a range, and their labels. They are 1, 2 or 5 times a power of ten apart."""
    rough = max((high - low) / most, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough * (1 - 1e-9))
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    first = math.ceil(low / step - 1e-9)
    last = math.floor(high / step + 1e-9)
    values = [multiple * step for multiple in range(first, last + 1)]
    return [(value, f"{value:,.{decimals}f}".replace("-", "−")) for value in values]


class Chart:
    """Collects lines and marks, and then draws them. With `whole`, the vertical axis has whole numbers."""

    def __init__(self, end_s: float, low: float, high: float, label: str, *, whole: bool = False) -> None:
        margin = max((high - low) * 0.05, abs(high) * 1e-12, 0.5 if whole else 0) or 1
        self.end_s = end_s
        self.low = low - margin
        self.high = high + margin
        self.label = label
        self.whole = whole
        self.lines: list[Line] = []
        self.bands: list[Band] = []
        self.levels: list[Level] = []
        self.moments: list[Moment] = []

    @property
    def dense(self) -> bool:
        """Whether there are so many lines that they should be thin."""
        return len(self.lines) > 40

    def line(self, pieces: Sequence[tuple[Chunk, Chunk]], node: int, title: str) -> None:
        self.lines.append(Line(pieces, node, title))

    def band(self, time_s: Chunk, low: Chunk, high: Chunk) -> None:
        self.bands.append(Band(time_s, low, high))

    def level(self, value: float, label: str) -> None:
        """Add a horizontal line at a value, if that is in view."""
        if self.low <= value <= self.high:
            self.levels.append(Level(value, label))

    def mark(self, moment: Moment) -> None:
        """Mark a time, if that is in view. Call in order of time."""
        if moment.time_s <= self.end_s:
            self.moments.append(moment)

    def svg(self) -> str:
        scale, unit = unit_for(self.end_s, "s")
        axes = []
        for value, text in axis_marks(self.low, self.high, 8, 1 if self.whole else 0):
            y = float(self._y(np.array(value)))
            axes.append(f'<path class="grid" d="M{LEFT} {y:.1f}H{RIGHT}"/>')
            axes.append(f'<text x="{LEFT - 8}" y="{y + 4:.1f}" text-anchor="end">{text}</text>')
        for value, text in axis_marks(0, self.end_s / scale, 10):
            x = float(self._x(np.array(value * scale)))
            axes.append(f'<path class="grid" d="M{x:.1f} {TOP}V{BOTTOM}"/>')
            axes.append(f'<text x="{x:.1f}" y="{BOTTOM + 18}" text-anchor="middle">{text}</text>')
        label = escape(self.label)
        density = "many" if self.dense else "few"
        under = [*map(self._level_svg, self.levels), *map(self._band_svg, self.bands)]
        lines = map(self._line_svg, self.lines)
        over = [*self._moments_svg(), *map(self._level_label_svg, self.levels)]
        return (
            f'<svg class="chart" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{label} over time">'
            f'{"".join(axes + under)}<path class="axis" d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"/>'
            f'<g text-anchor="middle"><text x="{(LEFT + RIGHT) // 2}" y="{HEIGHT - 6}">emulated time, {unit}'
            f'</text><text transform="translate(13 {(TOP + BOTTOM) // 2}) rotate(-90)">{label}</text></g>'
            f'<g class="{density}" transform="scale({1 / _FINE})">{"".join(lines)}</g>'
            f"{''.join(over)}</svg>"
        )

    def _line_svg(self, line: Line) -> str:
        path = "".join(self._path(time_s, values) for time_s, values in line.pieces)
        return (
            f'<path class="line" data-node="{line.node}" stroke="{colour(line.node)}" d="{path}">'
            f"<title>{escape(line.title)}</title></path>"
        )

    def _band_svg(self, band: Band) -> str:
        path = self._path(np.append(band.time_s, band.time_s[::-1]), np.append(band.high, band.low[::-1]))
        return f'<path class="band" transform="scale({1 / _FINE})" d="{path}z"/>'

    def _level_svg(self, level: Level) -> str:
        y = float(self._y(np.array(level.value)))
        return f'<path class="bound" d="M{LEFT} {y:.1f}H{RIGHT}"/>'

    def _level_label_svg(self, level: Level) -> str:
        y = float(self._y(np.array(level.value)))
        label = escape(level.label)
        return f'<text class="halo" x="{RIGHT - 6}" y="{y - 3:.1f}" text-anchor="end">{label}</text>'

    def _moments_svg(self) -> Iterator[str]:
        """A label that would run into the one before is left out."""
        labelled_to = -math.inf  # the right edge of the last label
        for moment in self.moments:
            x = float(self._x(np.array(moment.time_s)))
            letter_width = 8 if moment.is_failure else 6.6
            width = letter_width * len(moment.label)
            start = min(max(x - width / 2, labelled_to + 8), WIDTH - width)
            text = ""
            if labelled_to < start <= x:
                labelled_to = start + width
                text = f'<text x="{start:.0f}" y="{TOP - 10}">{escape(moment.label)}</text>'
            style = "failure" if moment.is_failure else "fault"
            yield (
                f'<g class="{style}"><title>{escape(moment.title)}</title>'
                f'<path d="M{x:.1f} {TOP - 6}V{BOTTOM}"/>{text}</g>'
            )

    def _x(self, time_s: Chunk) -> Chunk:
        return LEFT + time_s / self.end_s * (RIGHT - LEFT)

    def _y(self, values: Chunk) -> Chunk:
        return BOTTOM - (values - self.low) / (self.high - self.low) * (BOTTOM - TOP)

    def _path(self, time_s: Chunk, values: Chunk) -> str:
        """SVG path data, in steps from point to point. Points within a level stretch are left out."""
        points = np.rint(_FINE * np.column_stack([self._x(time_s), self._y(values)])).astype(int)
        y = points[:, 1]
        needed = np.ones(len(points), bool)
        needed[1:-1] = (y[1:-1] != y[:-2]) | (y[1:-1] != y[2:])
        points = points[needed]
        steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())) or "0 0"
        start_x, start_y = points[0]
        return f"M{start_x} {start_y}l{steps}"
