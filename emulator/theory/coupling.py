"""The linear algebra of clocks that listen to each other: where they come to rest, and how fast.

L is the Laplacian of the links: row i has i's in-degree on the diagonal and −1 for each of its sources.
Small groups of nodes are solved with dense matrices. Large ones use conjugate gradients, which need a
symmetric L, so in a large group a one-way link counts as half a link each way and the answer is an estimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.model.network import Network

Reals = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]

DENSE_NODES = 128
DENSE_ONE_WAY_NODES = 1024
_WORK_PER_SOLVE = 10**8  # link visits, after which conjugate gradients return what they have


@dataclass(frozen=True)
class Group:
    """Nodes joined by links, whichever way those point."""

    nodes: Indices  # positions in the network, nearest to the first one first
    links: Indices
    source: Indices  # each link's ends, as positions in `nodes`
    target: Indices

    def gather(self, per_link: Reals) -> Reals:
        """Each node's sum over its incoming links."""
        return np.bincount(self.target, per_link, len(self.nodes)).astype(np.float64)

    @cached_property
    def two_way(self) -> bool:
        count = len(self.nodes)
        return np.array_equal(
            np.sort(self.source * count + self.target), np.sort(self.target * count + self.source)
        )

    @cached_property
    def _matrix(self) -> Reals | None:
        count = len(self.nodes)
        if count > (DENSE_NODES if self.two_way else DENSE_ONE_WAY_NODES):
            return None
        matrix = np.diag(self.gather(np.ones(len(self.links))))
        matrix[self.target, self.source] = -1
        return matrix

    def balance(self, weight: Reals, demand: Reals) -> tuple[Reals, float] | None:
        """The x and the scalar y with L·x + y·weight = demand, or None if there are none."""
        if self._matrix is None or self.two_way:
            common = float(demand.sum() / weight.sum())
            rest = demand - common * weight
            return (
                self._solve(rest) if self._matrix is None else np.linalg.solve(self._matrix + 1, rest)
            ), common
        scale = float(weight.max())
        system = np.column_stack([self._matrix, weight / scale])
        answer = np.linalg.lstsq(system, demand, rcond=None)[0]
        if np.abs(system @ answer - demand).max() > 1e-7 * (1 + np.abs(demand).max()):
            return None
        return answer[:-1], float(answer[-1]) / scale

    @cached_property
    def modes(self) -> NDArray[np.complex128]:
        """L's eigenvalues other than zero. Of a large group: the smallest, and a bound on the largest."""
        if self._matrix is None:
            degree = self.gather(np.ones(len(self.links)))
            return np.array(
                [self._smallest_mode(), (degree[self.source] + degree[self.target]).max()], complex
            )
        values = np.linalg.eigvalsh(self._matrix) if self.two_way else np.linalg.eigvals(self._matrix)
        return np.array(values[np.abs(values) > 1e-9], complex)

    def _apply(self, vector: Reals) -> Reals:
        difference = vector[self.target] - vector[self.source]
        if self.two_way:
            return self.gather(difference)
        return (self.gather(difference) - np.bincount(self.source, difference, len(self.nodes))) / 2

    def _solve(self, demand: Reals, tolerance: float = 1e-10) -> Reals:
        answer = np.zeros_like(demand)
        residual = direction = demand - demand.mean()
        size = start = _dot(residual, residual)
        for _ in range(min(2 * len(demand), _WORK_PER_SOLVE // len(self.links))):
            if size <= tolerance**2 * start:
                break
            applied = self._apply(direction)
            length = size / _dot(direction, applied)
            answer += length * direction
            residual = residual - length * applied
            residual -= residual.mean()
            size, previous = _dot(residual, residual), size
            direction = residual + size / previous * direction
        return answer

    def _smallest_mode(self) -> float:
        """Inverse iteration. It starts from the nodes' order, which resembles the slowest mode."""
        order = np.arange(len(self.nodes), dtype=np.float64)
        vector: Reals = order / len(order) + order * 0.6180339887 % 1 / 4  # and a little of every other mode
        value = np.inf
        for _ in range(30):
            vector = self._solve(vector / np.abs(vector).max(), 1e-5)
            value, previous = _dot(vector, self._apply(vector)) / _dot(vector, vector), value
            if previous - value < 1e-4 * value:
                break
        return value


def _dot(one: Reals, other: Reals) -> float:
    return float((one * other).sum())  # not BLAS, whose threads crawl on a busy host


@dataclass(frozen=True)
class Rest:
    """A network at rest. NaN stands for a group that follows two clocks that disagree, and so has no rest."""

    frequency_hz: Reals  # of each node
    occupancy: Reals  # of each link, as a mean


class Coupling:
    """A network's nodes and links as arrays."""

    def __init__(self, network: Network) -> None:
        index, links = network.index, network.links
        self.source = np.array([index[link.source] for link in links], np.intp)
        self.target = np.array([index[link.target] for link in links], np.intp)
        self.uncorrected_hz = np.array([node.uncorrected_hz for node in network.nodes])
        self.latency_s = np.array([float(link.latency_s) for link in links])
        self.depth = np.array([network.relative_latency(link) for link in links], np.float64)
        self.capacity = np.array([link.capacity for link in links], np.float64)
        self.occupancy = np.array([link.occupancy for link in links], np.float64)
        self.set_point = np.array([link.set_point for link in links], np.float64)
        self.groups = list(self._groups())

    def _groups(self) -> Iterator[Group]:
        sources, targets = self.source.tolist(), self.target.tolist()
        touching: list[list[int]] = [[] for _ in self.uncorrected_hz]
        for link, (source, target) in enumerate(zip(sources, targets, strict=True)):
            touching[source].append(link)
            touching[target].append(link)
        seen: set[int] = set()
        position = np.zeros(len(touching), np.intp)
        for first in range(len(touching)):
            if first in seen or not touching[first]:
                continue
            seen.add(first)
            nodes, incoming = [first], []
            for node in nodes:
                for link in touching[node]:
                    if targets[link] == node:
                        incoming.append(link)
                    if (neighbour := sources[link] + targets[link] - node) not in seen:
                        seen.add(neighbour)
                        nodes.append(neighbour)
            position[nodes] = np.arange(len(nodes))
            links = np.array(incoming, np.intp)
            yield Group(np.array(nodes), links, position[self.source[links]], position[self.target[links]])

    @cached_property
    def modes(self) -> NDArray[np.complex128]:
        return np.concatenate([np.zeros(0, complex), *(group.modes for group in self.groups)])

    def rest(self, kp: float, held_hz: Reals | None = None) -> Rest:
        """Solves ω̄ = ωᵘ + 10⁻⁶·kp·ωᵘ·Σ (β − set_point), with β = λ + θ_source − θ_target − l·ω̄, for kp > 0.

        `held_hz` takes the place of the first ωᵘ, for a controller that adds a constant correction.
        """
        held_hz = self.uncorrected_hz if held_hz is None else held_hz
        frequency_hz, occupancy = held_hz.copy(), self.occupancy.copy()
        for group in self.groups:
            links, near_hz = group.links, float(held_hz[group.nodes].mean())
            hz_per_frame = 1e-6 * kp * self.uncorrected_hz[group.nodes]
            in_phase = self.depth[links] - self.latency_s[links] * near_hz
            balanced = group.balance(
                1 / hz_per_frame + group.gather(self.latency_s[links]),
                (held_hz[group.nodes] - near_hz) / hz_per_frame
                + group.gather(in_phase - self.set_point[links]),
            )
            phase, shift_hz = balanced or (np.zeros(len(group.nodes)), np.nan)
            frequency_hz[group.nodes] = near_hz + shift_hz
            occupancy[links] = (
                in_phase + phase[group.source] - phase[group.target] - self.latency_s[links] * shift_hz
            )
        return Rest(frequency_hz, occupancy)
