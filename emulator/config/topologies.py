"""The graphs that [topology] can make, as pairs of node numbers. Each pair is a two-way link."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, islice, pairwise

from emulator.config import draws, limits
from emulator.config.errors import ConfigError
from emulator.config.schema import Topology, TopologyKind

Pairs = Iterator[tuple[int, int]]

GRIDS = (TopologyKind.MESH, TopologyKind.TORUS)
"""The kinds that are sized by a shape, and not by a number of nodes."""


def build(topology: Topology, seed: int) -> tuple[int, list[tuple[int, int]]]:
    """The number of nodes, and the pairs."""
    count = _node_count(topology)
    # One pair too many is enough to refuse the topology, so the rest are never made.
    pairs = list(islice(_pairs(topology, count, seed), limits.LINKS // 2 + 1))
    if 2 * len(pairs) > limits.LINKS:
        raise ConfigError(
            ("topology", "shape" if topology.shape else "nodes"),
            f"this {topology.kind} topology is past the limit of {limits.LINKS:,} links. "
            "Use fewer nodes, or a sparser kind.",
        )
    return count, pairs


def _node_count(topology: Topology) -> int:
    kind = topology.kind
    count = topology.nodes
    shape = topology.shape
    if kind in GRIDS:
        if shape is None:
            raise ConfigError(
                ("topology", "kind"), f"a {kind} is sized by its shape. Add one: shape = [4, 4]."
            )
        product = math.prod(shape)
        if count not in (None, product):
            raise ConfigError(
                ("topology", "nodes"), f"the shape makes {product:,} nodes, not {count}. Remove nodes."
            )
        if product > limits.NODES:
            raise ConfigError(
                ("topology", "shape"),
                f"this makes {product:,} nodes, past the limit of {limits.NODES:,}. Use a smaller shape.",
            )
        return product
    if shape is not None:
        fix = f"nodes = {math.prod(shape)}"
        raise ConfigError(("topology", "shape"), f"only a mesh or a torus has a shape. Write {fix} instead.")
    if count is None:
        raise ConfigError(("topology", "kind"), f'"{kind}" needs a number of nodes. Add one: nodes = 8.')
    if kind == TopologyKind.HYPERCUBE and count.bit_count() != 1:
        fewer = 1 << (count.bit_length() - 1)
        raise ConfigError(
            ("topology", "nodes"),
            f"a hypercube has a power of two nodes, not {count}. Use {fewer} or {2 * fewer}.",
        )
    return count


def _pairs(topology: Topology, count: int, seed: int) -> Pairs:
    assert topology.kind
    match topology.kind:
        case TopologyKind.LINE | TopologyKind.MESH:
            return _grid(topology.shape or [count], wrap=False)
        case TopologyKind.RING | TopologyKind.TORUS:
            return _grid(topology.shape or [count], wrap=True)
        case TopologyKind.HYPERCUBE:
            return _grid([2] * (count.bit_length() - 1), wrap=False)
        case TopologyKind.STAR:
            return ((0, node) for node in range(1, count))
        case TopologyKind.TREE:
            return (((node - 1) // 2, node) for node in range(1, count))
        case TopologyKind.COMPLETE:
            return combinations(range(count), 2)
        case TopologyKind.HOURGLASS:
            return _two_bells(count, (count + 1) // 2, count // 2)
        case TopologyKind.DUMBBELL:
            bell = max(1, min(math.ceil(count / 3), (count - 1) // 2))
            return _two_bells(count, bell, bell)
        case TopologyKind.RANDOM:
            return _random(count, seed)


def _grid(shape: Sequence[int], wrap: bool) -> Pairs:
    """Each node with the next along every axis. Nodes are numbered with the last axis changing fastest."""
    strides = [(size, math.prod(shape[axis + 1 :])) for axis, size in enumerate(shape) if size > 1]
    for node in range(math.prod(shape)):
        for size, stride in reversed(strides):
            position = node // stride % size
            if position < size - 1:
                yield node, node + stride
            elif wrap and size > 2:  # with two, the link round the back is the one already made
                yield node, node - (size - 1) * stride


def _two_bells(count: int, first: int, last: int) -> Pairs:
    """Complete graphs on the `first` and the `last` nodes, joined by a line through any between."""
    yield from combinations(range(first), 2)
    yield from pairwise(range(first - 1, min(count, count - last + 1)))
    yield from combinations(range(count - last, count), 2)


def _random(count: int, seed: int) -> Pairs:
    """A random tree, so that it is connected, and more links until a node has three on average."""
    pairs = {(draws.below(node, seed, f"tree:{node}"), node) for node in range(1, count)}
    attempt = 0
    wanted = min(3 * count // 2, math.comb(count, 2))
    while len(pairs) < wanted:
        attempt += 1
        drawn = draws.below(count * count, seed, f"link:{attempt}")
        one, other = sorted(divmod(drawn, count))
        if one != other:
            pairs.add((one, other))
    return iter(sorted(pairs))
