"""Pictures of a network and of its extended graph. The larger one is, the less of it is labelled."""

from __future__ import annotations

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from emulator.errors import InputError
from emulator.lsn.layout import Points, positions
from emulator.lsn.network import LSN
from emulator.lsn.walk import Link

FORMATS = ("svg", "png", "pdf")
MAX_DRAWN = 1_000_000  # events and links times ticks
_MOST_LABELLED = 130  # links
_MOST_ARROWS = 500
_MOST_NAMED = 150  # nodes
_MOST_DOTS = 20_000  # events
_MARGIN = 0.35  # around the nodes, in lengths of a link
_INK = "#1f2933"
_LINK = "#3b6ea5"
_NEGATIVE = "#b8741a"
_OFFENDING = "#d0312d"
_SOURCE_COLOURS = ("#3b6ea5", "#d9822b", "#2f8f5b", "#c0392b", "#7d5ba6", "#8c6239", "#c2569b", "#1b9aaa")


def network_figure(network: LSN, title: str = "") -> Figure:
    """Each link as an arrow, with its logical latency near its tail."""
    points = positions(network)
    at = dict(zip(network.nodes, points, strict=True))
    cycle = network.offending_cycle()
    offending = set(cycle.links if cycle else ())
    colours = {link: _NEGATIVE if latency < 0 else _LINK for link, latency in network.latencies.items()}
    colours.update(dict.fromkeys(offending, _OFFENDING))

    figure, axes = _canvas_around(points, len(colours))
    boxes = _draw_nodes(axes, at, points)
    if len(colours) > _MOST_ARROWS:
        links = sorted(colours, key=lambda link: link in offending)  # the offending ones are drawn on top
        segments = [(at[source], at[target]) for source, target in links]
        _lines(axes, segments, [colours[link] for link in links])
    else:
        labelled = len(colours) <= _MOST_LABELLED
        usual_width = 1.0 if labelled else 0.6
        for (source, target), colour in colours.items():
            bend = _bend(at[source], at[target]) if (target, source) in colours else 0.0
            ends = {"patchA": boxes.get(source), "patchB": boxes.get(target)}
            width = 2.2 if (source, target) in offending else usual_width
            _arrow(axes, at[source], at[target], colour, width, connectionstyle=f"arc3,rad={bend}", **ends)
        if labelled:
            _label_links(axes, network, at, colours, _font_size(len(at)) - 1)

    notes = [f"{len(at):,} nodes, {len(colours):,} links"]
    if _NEGATIVE in colours.values():
        notes.append("brown: negative latency")
    if cycle:
        notes.append(f"red: a round trip of {cycle.latency}")
    _title(axes, title, "; ".join(notes))
    return figure


def _canvas_around(points: Points, links: int) -> tuple[Figure, Axes]:
    """An empty figure of the points' shape, large enough for the labels of so many links."""
    low = points.min(axis=0) - _MARGIN if len(points) else np.zeros(2)
    high = points.max(axis=0) + _MARGIN if len(points) else np.ones(2)
    extent = high - low
    longest_in = 11.0
    if links <= _MOST_LABELLED:
        longest_in = min(14, max(5, 1.6 * max(extent), 1.6 * links**0.5))
    across_in, down_in = extent * longest_in / max(extent)
    figure, axes = _canvas(max(across_in, 5), max(down_in, 1) + 0.7)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()
    return figure, axes


def _font_size(nodes: int) -> int:
    if nodes <= 24:
        return 10
    return 8 if nodes <= 64 else 6


def _draw_nodes(axes: Axes, at: dict[str, Points], points: Points) -> dict[str, Any]:
    """Draw each node's name in a box, and return the boxes. Too many nodes get only a dot each."""
    if len(at) > _MOST_NAMED:
        area = min(14, 12_000 / len(at))
        axes.scatter(points[:, 0], points[:, 1], s=area, color=_INK, lw=0, zorder=4, rasterized=True)
        return {}
    size = _font_size(len(at))
    box = {"boxstyle": "round,pad=0.4", "facecolor": "#f3f6fa", "edgecolor": _INK}
    return {node: _text(axes, point, _short(node), size, _INK, box, layer=4) for node, point in at.items()}


def _bend(start: Points, end: Points) -> float:
    """How far each arrow of a two-way link bows out, as a share of its length."""
    return float(0.12 / max(1.0, np.hypot(*(end - start))) ** 1.5)


def _label_links(
    axes: Axes, network: LSN, at: dict[str, Points], colours: dict[Link, str], size: int
) -> None:
    """Each label goes to the place on its arrow that is clearest of nodes and of earlier labels."""
    taken = list(at.values())
    shares = np.array([0.36, 0.3, 0.42, 0.24, 0.5, 0.18])[:, None]  # of the way along, best first
    box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none"}
    for (source, target), latency in network.latencies.items():
        start = at[source]
        end = at[target]
        bend = _bend(start, end) if (target, source) in colours else 0.0
        # A bent arrow is a quadratic Bézier curve.
        control = (start + end) / 2 + bend * (end - start)[::-1] * (1, -1)
        places = (1 - shares) ** 2 * start + 2 * shares * (1 - shares) * control + shares**2 * end
        label_size = (0.04 * len(str(latency)) + 0.06, 0.1)
        gaps = np.abs(places[:, None] - np.array(taken)) / label_size
        clearances = np.minimum(gaps.max(axis=2).min(axis=1), 1.2)  # any more is no better
        place = places[clearances.argmax()]
        taken.append(place)
        _text(axes, place, _short(str(latency)), size, colours[source, target], box, layer=3)


def arrows_within(network: LSN, ticks: range) -> dict[Link, range]:
    """For each link, the ticks on which it sends a frame that is also read within `ticks`."""
    return {
        link: range(ticks.start + max(0, -latency), ticks.stop - max(0, latency))
        for link, latency in network.latencies.items()
    }


def extended_figure(network: LSN, ticks: range, title: str = "") -> Figure:
    """A row of events for each node, and an arrow from each frame's sending to its reading."""
    count = ticks.stop - ticks.start
    rows = len(network.nodes)
    if count * max(1, rows + len(network.latencies)) > MAX_DRAWN:
        raise InputError(
            f"{count:,} ticks of this network pass the limit of {MAX_DRAWN:,} events and arrows. "
            "Draw fewer ticks, or fewer nodes with --node."
        )
    row = {node: position for position, node in enumerate(network.nodes)}
    figure, axes = _canvas(min(18, max(5.5, 0.6 * count + 1.5)), min(14, 0.9 * rows + 1.3))
    axes.set(xlim=(-0.6, count - 0.4), ylim=(rows - 0.6, -0.5), xlabel="each node's own tick")
    segments = [np.zeros((0, 2, 2))]
    colours = []
    for (source, target), sent in arrows_within(network, ticks).items():
        if sent:
            latency = network.latencies[source, target]
            # Ticks may be too large for a float, so the axis counts from the first.
            columns = np.arange(sent.start - ticks.start, sent.stop - ticks.start)[:, None, None] * (1, 0)
            segments.append(columns + np.array([(0, row[source]), (latency, row[target])]))
            colours += [_SOURCE_COLOURS[row[source] % len(_SOURCE_COLOURS)]] * len(sent)
    arrows = np.concatenate(segments)
    small = len(arrows) <= _MOST_ARROWS and count * rows <= _MOST_ARROWS
    axes.hlines(range(rows), -0.4, count - 0.6, color="#9aa5b1", lw=min(1, 100 / max(rows, 1)), zorder=0)
    if count * rows <= _MOST_DOTS:
        events = np.meshgrid(range(count), range(rows))
        axes.scatter(*events, s=22 if small else 3, color=_INK, lw=0, zorder=4, rasterized=not small)
    if small:
        for (start, end), colour in zip(arrows, colours, strict=True):
            # A straight arrow over several rows can run through events that it does not touch.
            bend = 0.08 if abs(end[1] - start[1]) > 1 or start[0] == end[0] else 0.0
            _arrow(axes, start, end, colour, 1.0, connectionstyle=f"arc3,rad={bend}", shrinkA=3, shrinkB=3)
    else:
        _lines(axes, arrows, colours)

    # Only as many ticks and nodes are labelled as have room.
    widest = max(len(str(ticks.start)), len(str(ticks.stop)))
    marked = range(0, count, 1 + count * (widest + 2) // int(figure.get_figwidth() * 9))
    axes.set_xticks(marked, [str(ticks.start + column) for column in marked])
    named = range(0, rows, 1 + rows // 70)
    axes.set_yticks(named, [_short(network.nodes[position]) for position in named], parse_math=False)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    _title(axes, title, f"extended graph, ticks {ticks.start} to {ticks.stop - 1}")
    return figure


def render(figure: Figure, kind: str) -> bytes:
    """The bytes of a file of one of `FORMATS`. In SVG, names stay text that can be searched."""
    data = io.BytesIO()
    undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "lsn"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format=kind, dpi=110, metadata=undated)
    return data.getvalue()


def _canvas(across_in: float, down_in: float) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(across_in, down_in), layout="constrained")
    return figure, figure.add_subplot()


def _title(axes: Axes, title: str, note: str) -> None:
    axes.set_title(f"{_short(title, 60)}\n{note}".strip(), fontsize=10, color=_INK, parse_math=False)


def _short(text: str, most: int = 24) -> str:
    """Printable text of at most so many characters, which keeps both ends of a longer one."""
    text = "".join(character if character.isprintable() else "?" for character in text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _text(axes: Axes, point: Points, text: str, size: int, colour: str, box: Any, layer: int) -> Any:
    """Draw centred text, and return the box around it."""
    style: Any = {"ha": "center", "va": "center", "fontsize": size, "color": colour, "zorder": layer}
    return axes.text(point[0], point[1], text, bbox=box, parse_math=False, **style).get_bbox_patch()


def _arrow(axes: Axes, start: Any, end: Any, colour: str, width: float, **style: Any) -> None:
    arrow = FancyArrowPatch(start, end, arrowstyle="-|>", mutation_scale=11, color=colour, lw=width, **style)
    axes.add_artist(arrow).set_in_layout(False)


def _lines(axes: Axes, segments: Any, colours: Sequence[str]) -> None:
    """Draw links too many for arrows as plain lines, which are the thinner the more there are."""
    width = min(0.8, max(0.1, 40 / max(len(colours), 1) ** 0.5))
    axes.add_collection(LineCollection(segments, colors=colours, linewidths=width, rasterized=True))
