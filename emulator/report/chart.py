"""A line chart over time, as inline SVG.

matplotlib would take longer to import than a short run takes, and its lines could not answer to the pointer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape

import numpy as np

from emulator.report.wording import unit_for
from emulator.store.samples import Chunk

WIDTH, HEIGHT = 1000, 330
LEFT, RIGHT, TOP, BOTTOM = 72, 984, 30, 284
_FINE = 4  # path coordinates are whole quarters of a pixel
_PALETTE = ("#2a6fdb", "#e8710a", "#1a9c62", "#d6336c", "#7950c9", "#0ca5b8", "#9a6b1f", "#5c6b7a")


def colour(index: int) -> str:
    if index < len(_PALETTE):
        return _PALETTE[index]
    hue = index * 137.508 % 360  # the golden angle keeps neighbours apart
    lightness = (30 if 40 < hue < 190 else 42) + index % 3 * 5  # yellows and greens look lighter
    return f"hsl({hue:.0f} 62% {lightness}%)"


def ticks(low: float, high: float, most: int, least_step: float = 0) -> list[tuple[float, str]]:
    """Round values within a range, and their labels."""
    rough = max((high - low) / most, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough * (1 - 1e-9))
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    values = [at * step for at in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]
    return [(value, f"{value:,.{decimals}f}".replace("-", "−")) for value in values]


class Chart:
    def __init__(self, end_s: float, low: float, high: float, label: str, *, whole: bool = False) -> None:
        """`whole`: the values are whole numbers, and so are the ticks."""
        margin = max((high - low) * 0.05, abs(high) * 1e-12, 0.5 if whole else 0) or 1
        self._end_s, self._low, self._high, self._label = end_s, low - margin, high + margin, label
        self._whole = whole
        self._under: list[str] = []
        self._lines: list[str] = []
        self._over: list[str] = []
        self._labelled_to = -math.inf

    def line(self, pieces: Sequence[tuple[Chunk, Chunk]], node: int, title: str) -> None:
        path = "".join(self._path(time_s, values) for time_s, values in pieces)
        self._lines.append(
            f'<path class="line" data-node="{node}" stroke="{colour(node)}" d="{path}">'
            f"<title>{escape(title)}</title></path>"
        )

    def band(self, time_s: Chunk, low: Chunk, high: Chunk) -> None:
        path = self._path(np.append(time_s, time_s[::-1]), np.append(high, low[::-1]))
        self._under.append(f'<path class="band" transform="scale({1 / _FINE})" d="{path}z"/>')

    def level(self, value: float, label: str) -> None:
        """A bound, if it is in view."""
        if self._low <= value <= self._high:
            y = float(self._y(np.array(value)))
            self._under.append(f'<path class="bound" d="M{LEFT} {y:.1f}H{RIGHT}"/>')
            self._over.append(
                f'<text class="halo" x="{RIGHT - 6}" y="{y - 3:.1f}" text-anchor="end">{escape(label)}</text>'
            )

    def moment(self, time_s: float, label: str, title: str, kind: str) -> None:
        """Mark a time. Call in order of time: a label that would run into the one before is left out."""
        if time_s > self._end_s:
            return
        x = float(self._x(np.array(time_s)))
        width = (8 if kind == "failure" else 6.6) * len(label)
        start = min(max(x - width / 2, self._labelled_to + 8), WIDTH - width)
        text = ""
        if self._labelled_to < start <= x:
            self._labelled_to = start + width
            text = f'<text x="{start:.0f}" y="{TOP - 10}">{escape(label)}</text>'
        self._over.append(
            f'<g class="{kind}"><title>{escape(title)}</title>'
            f'<path d="M{x:.1f} {TOP - 6}V{BOTTOM}"/>{text}</g>'
        )

    def svg(self) -> str:
        scale, unit = unit_for(self._end_s, "s")
        axes = []
        for value, text in ticks(self._low, self._high, 8, 1 if self._whole else 0):
            y = float(self._y(np.array(value)))
            axes.append(f'<path class="grid" d="M{LEFT} {y:.1f}H{RIGHT}"/>')
            axes.append(f'<text x="{LEFT - 8}" y="{y + 4:.1f}" text-anchor="end">{text}</text>')
        for value, text in ticks(0, self._end_s / scale, 10):
            x = float(self._x(np.array(value * scale)))
            axes.append(f'<path class="grid" d="M{x:.1f} {TOP}V{BOTTOM}"/>')
            axes.append(f'<text x="{x:.1f}" y="{BOTTOM + 18}" text-anchor="middle">{text}</text>')
        label = escape(self._label)
        crowd = "many" if len(self._lines) > 40 else "few"
        return (
            f'<svg class="chart" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{label} over time">'
            f'{"".join(axes + self._under)}<path class="axis" d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"/>'
            f'<g text-anchor="middle"><text x="{(LEFT + RIGHT) // 2}" y="{HEIGHT - 6}">emulated time, {unit}'
            f'</text><text transform="translate(13 {(TOP + BOTTOM) // 2}) rotate(-90)">{label}</text></g>'
            f'<g class="{crowd}" transform="scale({1 / _FINE})">{"".join(self._lines)}</g>'
            f"{''.join(self._over)}</svg>"
        )

    def _x(self, time_s: Chunk) -> Chunk:
        return LEFT + time_s / self._end_s * (RIGHT - LEFT)

    def _y(self, values: Chunk) -> Chunk:
        return BOTTOM - (values - self._low) / (self._high - self._low) * (BOTTOM - TOP)

    def _path(self, time_s: Chunk, values: Chunk) -> str:
        points = np.rint(_FINE * np.column_stack([self._x(time_s), self._y(values)])).astype(int)
        turns = np.ones(len(points), bool)
        turns[1:-1] = (points[1:-1, 1] != points[:-2, 1]) | (points[1:-1, 1] != points[2:, 1])
        points = points[turns]
        steps = " ".join(map(str, (points[1:] - points[:-1]).ravel().tolist())) or "0 0"
        return f"M{points[0, 0]} {points[0, 1]}l{steps}"
