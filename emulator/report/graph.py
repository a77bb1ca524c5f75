"""The report's picture of the network, as inline SVG."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from emulator.lsn import LSN
from emulator.lsn.layout import positions
from emulator.model.network import LinkSpec, Network, NodeSpec
from emulator.model.records import Event
from emulator.report.chart import colour
from emulator.report.wording import quantity
from emulator.store.samples import Chunk
from emulator.words import shortened

MOST_NODES = 256
MOST_PAIRS = 2100  # a complete graph of 64 nodes
MOST_LABELS = 24  # pairs of nodes whose logical latencies are written on the picture
WIDTH = 1000

_ARROW = (
    '<defs><marker id="arrow" viewBox="0 0 10 10" refX="9" refY="5" markerWidth="11" markerHeight="11" '
    'markerUnits="userSpaceOnUse" orient="auto"><path d="M0 1L10 5L0 9z" fill="#7d8896"/></marker></defs>'
)


def picture(network: Network, events: Sequence[Event], error: Mapping[str, Any]) -> tuple[str, str]:
    """The SVG and its caption."""
    names = _neighbourhood(network, error.get("node"))
    pairs: dict[frozenset[str], list[LinkSpec]] = {}  # the one or two links between two nodes
    for name in names:
        for link in network.outputs[name]:
            ends = frozenset((link.source, link.target))
            if link.target in names and (len(pairs) < MOST_PAIRS or ends in pairs):
                pairs.setdefault(ends, []).append(link)
    links = [link for pair in pairs.values() for link in pair]
    grid = _grid(network) if len(names) == len(network.nodes) else None
    graph = LSN({(link.source, link.target): 1 for link in links}, names)
    points, height = _fit(positions(graph) if grid is None else grid)
    place = dict(zip(names, points, strict=True))
    radius = _radius(points)
    labelled = len(pairs) <= MOST_LABELS and all(len(str(link.logical_latency)) < 12 for link in links)
    harmed = {(event.source, event.node) for event in events}
    wires = []
    labels = []
    any_wraps = False
    for pair in pairs.values():
        failed = any(link.name == error.get("link") for link in pair)
        faulty = any((link.source, link.target) in harmed for link in pair)
        style = _style(failed=failed, faulty=faulty)
        ends_at = [network.index[pair[0].source], network.index[pair[0].target]]
        wraps = grid is not None and math.dist(*grid[ends_at]) > 1
        if wraps:
            any_wraps = True
            wire, latencies = _stubs(pair, place, radius, style)
        else:
            wire, latencies = _wire(pair, place, points, radius, style)
        wires.append(wire)
        if labelled:
            labels += latencies
    nodes = []
    for name in names:
        style = _style(failed=name == error.get("node"), faulty=(None, name) in harmed)
        nodes.append(_node(network.node(name), network.index[name], place[name], radius, style))
    svg = (
        f'<svg class="graph{" dense" if len(pairs) > 4 * len(names) else ""}" viewBox="0 0 {WIDTH} {height}" '
        f'role="img" aria-label="The nodes and their links">{_ARROW}{"".join(wires + labels + nodes)}</svg>'
    )
    caption = ["A line is a link each way, and an arrow a link one way."]
    if len(links) < len(network.links) or len(names) < len(network.nodes):
        caption.insert(
            0, f"The {len(names)} nodes nearest to {next(iter(names))}, with {len(links):,} of the links."
        )
    if any_wraps:
        caption.append("Dashes go round to the far side.")
    if labelled and links:
        caption.append("Each number is the logical latency into the node beside it.")
    if harmed:
        caption.append("Amber marks what a fault touched.")
    return svg, " ".join(caption)


def _style(*, failed: bool, faulty: bool) -> str:
    """The CSS class of a node or a link."""
    if failed:
        return "failed"
    return "harmed" if faulty else ""


def _neighbourhood(network: Network, centre: str | None) -> dict[str, None]:
    """Every node, or else those nearest to where the run failed."""
    if len(network.nodes) <= MOST_NODES:
        return dict.fromkeys(network.index)
    if centre is None or centre not in network.index:
        centre = network.nodes[0].name
    queue = [centre]
    found = dict.fromkeys(queue)
    for name in queue:
        for link in (*network.outputs[name], *network.inputs[name]):
            for end in link.source, link.target:
                if end not in found and len(found) < MOST_NODES // 4:
                    found[end] = None
                    queue.append(end)
    return found


def _grid(network: Network) -> Chunk | None:
    """Each node's column and row, if this is a flat mesh or torus in row-major order."""
    count = len(network.nodes)
    ends = np.array([(network.index[link.source], network.index[link.target]) for link in network.links])
    for columns in range(3, count // 3 + 1):
        rows = count // columns
        links_in_a_mesh = 2 * (2 * count - rows - columns)
        if count % columns or len(ends) < links_in_a_mesh:
            continue
        cells = np.column_stack([np.arange(count) % columns, np.arange(count) // columns])
        steps = abs(cells[ends[:, 0]] - cells[ends[:, 1]])
        distances = np.minimum(steps, (columns, rows) - steps).sum(axis=1)  # round the back, if shorter
        if (distances == 1).all():
            return cells.astype(float)
    return None


def _fit(points: Chunk) -> tuple[Chunk, int]:
    """Scaled into the picture, long side across, and the height that this takes."""
    points = points - points.min(axis=0)
    if points[:, 1].max() > 1.2 * points[:, 0].max():
        points = points[:, ::-1]
    across, down = (max(float(extent), 1e-9) for extent in points.max(axis=0))
    count = len(points)
    most_across = min(WIDTH - 140, 220 * count)
    if count <= 5:
        most_down = 250
    elif count <= 16:
        most_down = 340
    else:
        most_down = 620
    scale = min(most_across / across, most_down / down)
    margin = 56
    return points * scale + ((WIDTH - across * scale) / 2, margin), round(down * scale) + 2 * margin


def _radius(points: Chunk) -> float:
    """A size for the nodes at which three quarters of them are clear of their nearest neighbours."""
    gaps = np.linalg.norm(points[:, None] - points[None], axis=2)
    np.fill_diagonal(gaps, 1000)
    gap = np.sort(gaps.min(axis=1))[len(points) // 4]
    largest = 22 if len(points) <= 16 else 17
    return float(np.clip(gap * 0.42, 4, largest))


def _wire(
    pair: Sequence[LinkSpec], place: Mapping[str, Chunk], points: Chunk, radius: float, style: str
) -> tuple[str, list[str]]:
    """A curve that bows out if a straight line would run through a third node, and its labels."""
    start = place[pair[0].source]
    end = place[pair[0].target]
    length = max(math.dist(start, end), 1e-9)
    along = (end - start) / length
    across = np.array([-along[1], along[0]])
    ahead = (points - start) @ along
    aside = (points - start) @ across
    blocked = ((ahead > radius) & (ahead < length - radius) & (abs(aside) < radius)).any()
    control = (start + end) / 2 + across * (min(4.2 * radius, 70) if blocked else 0)
    # Each end stops just short of its node's circle.
    start, end = (
        tip + (control - tip) * min(1, (radius + 2) / max(math.dist(control, tip), 1e-9))
        for tip in (start, end)
    )
    arrow = ' marker-end="url(#arrow)"' if len(pair) == 1 else ""
    wire = (
        f'<path class="wire {style}" d="M{_at(start)}Q{_at(control)} {_at(end)}"{arrow}>{_title(pair)}</path>'
    )
    labels = []
    shares = (0.76, 0.24) if len(pair) == 2 else (0.62,)  # of the way along the curve, so nearer the target
    for link, share in zip(pair, shares, strict=True):
        spot = (1 - share) ** 2 * start + 2 * share * (1 - share) * control + share**2 * end
        labels.append(_label(link, spot))
    return wire, labels


def _stubs(
    pair: Sequence[LinkSpec], place: Mapping[str, Chunk], radius: float, style: str
) -> tuple[str, list[str]]:
    """A link round the back of a torus leaves the picture at one edge and comes in at the other."""
    start = place[pair[0].source]
    end = place[pair[0].target]
    outward = (end - start) / math.dist(start, end) * (radius + 18)
    path = f"M{_at(start)}l{_at(-outward)}M{_at(end)}l{_at(outward)}"
    spots = (end + 1.15 * outward, start - 1.15 * outward)
    labels = [_label(link, spot) for link, spot in zip(pair, spots, strict=False)]
    return f'<path class="wire wraps {style}" d="{path}">{_title(pair)}</path>', labels


def _title(pair: Sequence[LinkSpec]) -> str:
    lines = (
        f"{link.source} → {link.target}: λ = {link.logical_latency}, {quantity(float(link.latency_s), 's')}"
        for link in pair
    )
    return "<title>" + escape("\n".join(lines)) + "</title>"


def _label(link: LinkSpec, point: Chunk) -> str:
    return f'<text class="halo" x="{point[0]:.0f}" y="{point[1] + 4:.0f}">{link.logical_latency}</text>'


def _node(node: NodeSpec, index: int, point: Chunk, radius: float, style: str) -> str:
    size = min(13.0, 2.7 * radius / max(len(node.name), 3))
    if size >= 7:
        label = f'<text class="name" y="{size * 0.35:.1f}" font-size="{size:.1f}">{escape(node.name)}</text>'
    elif radius >= 12:
        label = f'<text class="halo" y="{radius + 16:.0f}">{escape(shortened(node.name, 20))}</text>'
    else:
        label = ""
    title = f"{node.name}: {quantity(float(node.frequency_hz), 'Hz', 9)} {float(node.offset_ppm):+g} ppm"
    return (
        f'<g class="node {style}" data-node="{index}" transform="translate({_at(point)})">'
        f'<title>{escape(title)}</title><circle r="{radius:.1f}" fill="{colour(index)}"/>{label}</g>'
    )


def _at(point: Chunk) -> str:
    return f"{point[0]:.1f} {point[1]:.1f}"
