"""Where to draw each node, so that distance on the page follows distance in links.

networkx's layouts either need SciPy or take minutes on thousands of nodes. Here distances from a few pivots
give the shape (Brandes and Pich's pivot MDS), and stress majorisation then tidies a small network.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from emulator.lsn.network import LSN

Points: TypeAlias = NDArray[np.float64]

_PIVOTS = 24
_MOST_TIDIED = 300  # nodes; a larger network keeps the rough shape
_TIDYING_ROUNDS = 150
_DENSE = 0.7  # a part with this share of all possible links is drawn as a circle
_WIDTH_PER_SIDE = 1.3  # the page is this much wider than a square of the same area


def positions(network: LSN) -> Points:
    """An (x, y) for each of `network.nodes`, with links about 1 long. The same network gives the same."""
    number = {node: position for position, node in enumerate(network.nodes)}
    around: dict[str, set[str]] = {node: set() for node in network.nodes}
    for source, target in network.latencies:
        around[source].add(target)
        around[target].add(source)
    parts = []
    for part in sorted(network.components(), key=len, reverse=True):
        local = {node: position for position, node in enumerate(part)}
        points = _place([[local[end] for end in around[node]] for node in part], len(number) <= _MOST_TIDIED)
        parts.append(([number[node] for node in part], points - points.min(axis=0)))

    # The connected parts are set out in rows, largest first.
    placed = np.zeros((len(number), 2))
    width = _WIDTH_PER_SIDE * math.sqrt(sum(float(np.prod(points.max(axis=0) + 1)) for _, points in parts))
    left = 0.0
    top = 0.0
    row_height = 0.0
    for members, points in parts:
        across, down = points.max(axis=0) + 1
        if left and left + across > width + 1:
            left = 0.0
            top = top + row_height
            row_height = 0.0
        placed[members] = points + np.array([left, -top - down])
        left = left + across
        row_height = max(row_height, down)
    return placed


def _place(around: list[list[int]], tidy: bool) -> Points:
    """The points of one connected part. `around` lists each node's neighbours."""
    count = len(around)
    if sum(map(len, around)) >= _DENSE * count * (count - 1):
        angles = math.pi / 2 + math.pi / count - 2 * math.pi * np.arange(count) / count
        return np.asarray(np.column_stack([np.cos(angles), np.sin(angles)]) * max(0.55, count / 6))

    # Each pivot is the node furthest from the pivots before it. `rows` holds the distances from each.
    rows = [_hops(around, 0)]
    nearest = rows[0]
    while len(rows) < min(count, _PIVOTS):
        rows.append(_hops(around, int(nearest.argmax())))
        nearest = np.minimum(nearest, rows[-1])
    squares = np.array(rows).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    points = centred @ _main_axes(centred)
    points *= rows[0].max() / np.hypot(*(points - points[0]).T).max()
    points += np.random.default_rng(0).normal(0, 0.1, points.shape)  # separates nodes that coincide
    if tidy:
        points = _tidied(points, np.array([_hops(around, node) for node in range(count)]))
    return np.asarray(points)


def _main_axes(data: Points) -> Points:
    """The two directions in which the rows of `data` vary most, as columns, with the greater first."""
    _, ascending = np.linalg.eigh(data.T @ data)
    return np.asarray(ascending[:, :-3:-1])


def _hops(around: list[list[int]], start: int) -> Points:
    """The fewest links from `start` to each node."""
    hops = [-1] * len(around)
    hops[start] = 0
    queue = [start]
    for node in queue:
        for end in around[node]:
            if hops[end] < 0:
                hops[end] = hops[node] + 1
                queue.append(end)
    return np.array(hops, float)


def _tidied(points: Points, hops: Points) -> Points:
    """Stress majorisation: move the points until their distances are nearer to their `hops`."""
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(_TIDYING_ROUNDS):
        gaps = np.hypot(*(axis[:, None] - axis for axis in points.T))
        pulls = weights * hops / np.maximum(gaps, 1e-9)
        points = inverse @ (pulls.sum(axis=1, keepdims=True) * points - pulls @ points)
    turned = points @ _main_axes(points)
    return np.asarray(turned * np.where(turned[0] * (1, -1) > 0, -1, 1))  # lying flat, first node top left
