"""Charts as picture files, drawn by matplotlib.

Nothing here goes through pyplot, so the user's backend and open figures are left alone.
"""

from __future__ import annotations

import colorsys
import math
import os
import re
from collections.abc import Callable
from pathlib import Path

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from emulator.errors import InputError
from emulator.lsn.picture import FORMATS, render
from emulator.report.chart import Chart, colour
from emulator.report.wording import unit_for
from emulator.store.files import atomic_file
from emulator.words import shortened

_MOST_IN_LEGEND = 16
_LABEL_CHARACTERS = 28
_CHARACTERS_ACROSS = 140  # of the labels above a chart
_LABEL_ROWS = (1.02, 1.08)  # as a share of the height of the axes
_SPARE_ROW = 1.14
_SOFT = "#5c6b7a"
_FAULT = "#a86200"
_FAILURE = "#c22b2b"
_STYLE = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}


def picture(draw: Callable[[], Figure], kind: str) -> bytes:
    """A figure as a file of one of `FORMATS`. It looks the same whatever style the user has chosen."""
    with matplotlib.style.context(["default", _STYLE]):
        return render(draw(), kind)


def save(draw: Callable[[], Figure], file: str | os.PathLike[str]) -> Path:
    """Write a figure in the format that the file's suffix names."""
    path = Path(file).expanduser()
    kind = path.suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise InputError(f"{path}: the suffix chooses the format. End the name with .png, .svg or .pdf.")
    data = picture(draw, kind)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_file(path) as output:
            output.write(data)
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}.\nChoose another place.") from None
    return path


def of_chart(chart: Chart, title: str, names: dict[int, str]) -> Figure:
    """What `Chart.svg` shows, with a title and a legend. `names` are those of the nodes, by their index."""
    scale, unit = unit_for(chart.end_s, "s")
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes = figure.add_subplot()
    for band in chart.bands:
        axes.fill_between(band.time_s / scale, band.low, band.high, color=_SOFT, alpha=0.1, linewidth=0)
    for level in chart.levels:
        axes.axhline(level.value, color=_FAILURE, linestyle=":", linewidth=1)
        across = axes.get_yaxis_transform()
        axes.text(0.01, level.value, level.label, transform=across, va="bottom", color=_SOFT)
    for line in chart.lines:
        for time_s, values in line.pieces:
            axes.plot(time_s / scale, values, color=_colour(line.node), linewidth=0.8 if chart.dense else 1.4)
    _mark_moments(axes, chart, scale)

    axes.set(xlim=(0, chart.end_s / scale), ylim=(chart.low, chart.high))
    axes.set(xlabel=f"emulated time, {unit}", ylabel=chart.label)
    axes.ticklabel_format(style="plain", useOffset=False)
    if chart.whole:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(color="#edf0f3")
    axes.set_axisbelow(True)
    figure.suptitle(title, fontweight="bold")
    nodes = sorted({line.node for line in chart.lines})
    if len(nodes) <= _MOST_IN_LEGEND:
        swatches = [Line2D([], [], color=_colour(node)) for node in nodes]
        labels = [shortened(names[node], _LABEL_CHARACTERS) for node in nodes]
        figure.legend(swatches, labels, loc="outside right center", frameon=False)
    return figure


def _mark_moments(axes: Axes, chart: Chart, scale: float) -> None:
    """A label goes on the lowest row that has room. If none has, it is left out, unless it is a failure's."""
    labelled_to = dict.fromkeys(_LABEL_ROWS, -math.inf)  # as a share of the width
    for moment in chart.moments:
        shade = _FAILURE if moment.is_failure else _FAULT
        share = moment.time_s / chart.end_s
        axes.axvline(moment.time_s / scale, color=shade, ls="-" if moment.is_failure else "--", clip_on=False)
        label = shortened(moment.label, _LABEL_CHARACTERS)
        half_width = (len(label) + 2) / _CHARACTERS_ACROSS / 2
        free_rows = [row for row, end in labelled_to.items() if share - half_width > end]
        if free_rows or moment.is_failure:
            row = free_rows[0] if free_rows else _SPARE_ROW
            axes.text(share, row, label, transform=axes.transAxes, ha="center", color=shade, fontsize=9)
            labelled_to[row] = share + half_width


def _colour(node: int) -> str | tuple[float, float, float]:
    """A node's colour in the report. matplotlib does not read those that CSS writes as hsl()."""
    css = colour(node)
    if not css.startswith("hsl"):
        return css
    hue, saturation, lightness = map(float, re.findall(r"\d+", css))
    return colorsys.hls_to_rgb(hue / 360, lightness / 100, saturation / 100)
