"""The linear algebra of clocks that listen to each other: where they come to rest, and how fast.

L is the Laplacian of the links: row i has i's in-degree on the diagonal and −1 for each of its sources.
Small groups of nodes are solved with dense matrices. Large ones use conjugate gradients, which need a
symmetric L, so in a large group a one-way link counts as half a link each way and the answer is an estimate.

Where the nodes' gains differ, each row of L is scaled by its node's *share* of the highest kp. A node whose
share is 0 is a *reference*: its phase is fixed, and the others are solved for around it.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from emulator.model.network import ControllerSpec, LinkSpec, Network

Reals = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]

DENSE_NODES = 128  # the largest group that is solved with a dense matrix ...
DENSE_ONE_WAY_NODES = 1024  # ... unless it has one-way links, for which only a dense matrix is exact
_WORK_PER_SOLVE = 10**8  # link visits, after which conjugate gradients return what they have
_INVERSE_ITERATIONS = 30
_LEAST_SHARE = 1e-4  # of a node that has an integral and no kp, and so is no reference
_SAME_FREQUENCY = 1e-14  # a relative difference that is only rounding
_GOLDEN_FRACTION = 0.6180339887  # its multiples, modulo 1, scatter evenly and are the same on every host


class Balance(NamedTuple):
    """A solution of L·x + y·weight = demand."""

    per_node: Reals  # x
    common: float  # y


@dataclass(frozen=True)
class Group:
    """Nodes joined by links, whichever way those point."""

    nodes: Indices  # positions in the network, in order of distance from the group's first node
    links: Indices  # positions in the network
    source: Indices  # each link's ends, as positions in `nodes`
    target: Indices
    share: Reals  # of each node: its kp over the network's highest

    @cached_property
    def references(self) -> Flags:
        """The nodes that nothing steers."""
        return np.asarray(self.share == 0)

    def sum_incoming(self, per_link: Reals) -> Reals:
        """Each node's sum over its incoming links."""
        return np.bincount(self.target, per_link, len(self.nodes)).astype(np.float64)

    @cached_property
    def two_way(self) -> bool:
        """Whether every link has one in the opposite direction, which makes L symmetric."""
        count = len(self.nodes)
        forward = np.sort(self.source * count + self.target)
        backward = np.sort(self.target * count + self.source)
        return np.array_equal(forward, backward)

    @property
    def is_exact(self) -> bool:
        """Whether its one-way links, if it has any, are solved for as what they are."""
        return self.two_way or self.laplacian is not None

    def _in_degrees(self) -> Reals:
        return self.sum_incoming(np.ones(len(self.links)))

    @cached_property
    def laplacian(self) -> Reals | None:
        """L as a dense matrix, or None if the group is too large for one."""
        most_nodes = DENSE_NODES if self.two_way else DENSE_ONE_WAY_NODES
        if len(self.nodes) > most_nodes:
            return None
        matrix = np.diag(self._in_degrees())
        matrix[self.target, self.source] = -1
        return matrix

    def balance(self, weight: Reals, demand: Reals) -> Balance | None:
        """The x and the scalar y with L·x + y·weight = demand, or None if there are none."""
        if self.laplacian is None or self.two_way:
            # The columns of a symmetric L sum to zero, so the sum of all the equations gives y.
            common = float(demand.sum() / weight.sum())
            remainder = demand - common * weight
            if self.laplacian is None:
                return Balance(self._conjugate_gradients(remainder), common)
            # L is singular. Adding 1 to every entry picks the x whose entries sum to zero.
            return Balance(np.linalg.solve(self.laplacian + 1, remainder), common)
        scale = float(weight.max())
        system = np.column_stack([self.laplacian, weight / scale])
        answer, *_ = np.linalg.lstsq(system, demand, rcond=None)
        misfit = np.abs(system @ answer - demand).max()
        if misfit > 1e-7 * (1 + np.abs(demand).max()):  # more than rounding explains
            return None
        return Balance(answer[:-1], float(answer[-1]) / scale)

    def around(self, fixed: Flags, demand: Reals) -> Reals | None:
        """The x that is 0 at the `fixed` nodes and has L·x = demand at the others, if there is one."""
        if self.laplacian is None:
            return self._conjugate_gradients(demand, fixed=fixed)
        answer = np.zeros(len(demand))
        free = ~fixed
        system = self.laplacian[np.ix_(free, free)]
        answer[free], *_ = np.linalg.lstsq(system, demand[free], rcond=None)
        misfit = np.abs(system @ answer[free] - demand[free]).max(initial=0)
        return None if misfit > 1e-7 * (1 + np.abs(demand[free]).max(initial=0)) else answer

    def all_hear(self, leaders: Flags) -> bool:
        """Whether links lead from these nodes to every other."""
        return bool(leaders.any()) and (
            self.two_way or self.around(leaders, np.ones(len(leaders))) is not None
        )

    @cached_property
    def modes(self) -> NDArray[np.complex128]:
        """L's eigenvalues other than zero. Of a large group: the smallest, and a bound on the largest."""
        if self.references.all():
            return np.zeros(0, complex)
        if self.laplacian is None:
            degree = self._in_degrees() * self.share
            largest_bound = (degree[self.source] + degree[self.target]).max()
            return np.array([self._smallest_mode(), largest_bound], complex)
        root = np.sqrt(self.share)
        scaled = root[:, None] * self.laplacian * root  # has the same eigenvalues, and keeps any symmetry
        values = np.linalg.eigvalsh(scaled) if self.two_way else np.linalg.eigvals(scaled)
        return np.array(values[np.abs(values) > 1e-9], complex)

    def _times_laplacian(self, vector: Reals) -> Reals:
        """L·vector without the matrix. A one-way link counts as half a link each way."""
        difference = vector.take(self.target) - vector.take(self.source)
        if self.two_way:
            return self.sum_incoming(difference)
        outgoing = np.bincount(self.source, difference, len(self.nodes))
        return (self.sum_incoming(difference) - outgoing) / 2

    def _conjugate_gradients(
        self, demand: Reals, tolerance: float = 1e-10, fixed: Flags | None = None
    ) -> Reals:
        """The x with L·x = demand, as for `around` if some nodes are `fixed`."""

        def solvable(vector: Reals) -> Reals:
            """With no fixed node, L cannot produce a mean."""
            if fixed is None or not fixed.any():
                return np.asarray(vector - vector.mean())
            return np.where(fixed, 0.0, vector)

        answer = np.zeros_like(demand)
        residual = solvable(demand)
        direction = residual
        first_square = _dot(residual, residual)
        square = first_square
        most_steps = min(2 * len(demand), _WORK_PER_SOLVE // len(self.links))
        for _ in range(most_steps):
            if square <= tolerance**2 * first_square:
                break
            applied = self._times_laplacian(direction)
            length = square / _dot(direction, applied)
            answer += length * direction
            residual = solvable(residual - length * applied)
            previous_square = square
            square = _dot(residual, residual)
            direction = residual + square / previous_square * direction
        return answer

    def _smallest_mode(self) -> float:
        """By inverse iteration, to about four digits.

        It starts from the nodes' order, which resembles the slowest mode, with a little of every other mode.
        """
        order = np.arange(len(self.nodes), dtype=np.float64)
        scattered = (order * _GOLDEN_FRACTION) % 1
        vector: Reals = order / len(order) + scattered / 4
        inertia = np.divide(1, self.share, out=np.zeros(len(order)), where=~self.references)

        def centred(vector: Reals) -> Reals:
            """Without the part that moves all clocks together, which a reference rules out anyway."""
            return vector if self.references.any() else vector - _dot(inertia, vector) / inertia.sum()

        value = np.inf
        for _ in range(_INVERSE_ITERATIONS):
            demand = inertia * centred(vector / np.abs(vector).max())
            vector = centred(self._conjugate_gradients(demand, tolerance=1e-5, fixed=self.references))
            previous = value
            value = _dot(vector, self._times_laplacian(vector)) / _dot(vector, inertia * vector)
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
    phase: Reals  # of each node, in ticks ahead of some point of its group


def latencies_s(links: Iterable[LinkSpec]) -> Reals:
    """Most links share their latency with others, and a decimal is slow to convert."""
    as_float = cache(float)
    return np.array([as_float(link.latency_s) for link in links])


class Coupling:
    """A network's nodes and links as arrays."""

    def __init__(self, network: Network) -> None:
        links = network.links
        self.source = np.array(network.source_positions, np.intp)
        self.target = np.array(network.target_positions, np.intp)
        self.uncorrected_hz = np.array([node.uncorrected_hz for node in network.nodes])
        self.latency_s = latencies_s(links)
        self.relative_latency = np.array(network.controlled_latencies, np.float64)
        self.capacity = np.array([link.capacity for link in links], np.float64)
        self.occupancy = np.array([link.occupancy for link in links], np.float64)
        self.set_point = np.array([link.set_point for link in links], np.float64)
        self.controller = network.overall_controller
        self.share = np.ones(len(network.nodes))
        if network.has_own_controllers and self.controller.kp:
            self.share = np.array([_share(each, self.controller.kp) for each in network.controllers])
        self.ki = np.array([each.ki if each.steers else 0.0 for each in network.controllers])
        self.step_ppm = np.array([each.step_ppm or math.inf for each in network.controllers])
        self.groups = list(self._groups())

    def _groups(self) -> Iterator[Group]:
        """Finds each group by a breadth-first search. A node with no links is in none."""
        count = len(self.uncorrected_hz)
        # Both ends of each link, sorted by node and then by link. End i's other end is i ^ 1.
        ends = np.column_stack([self.source, self.target]).ravel()
        by_node = ends.argsort(kind="stable")
        neighbours = ends[by_node ^ 1].tolist()
        bounds = [0, *np.bincount(ends, minlength=count).cumsum().tolist()]
        seen = [False] * count
        searches = []
        for first in range(count):
            if seen[first] or bounds[first] == bounds[first + 1]:
                continue
            seen[first] = True
            nodes = [first]
            for node in nodes:  # the list grows as the search goes
                for neighbour in neighbours[bounds[node] : bounds[node + 1]]:
                    if not seen[neighbour]:
                        seen[neighbour] = True
                        nodes.append(neighbour)
            searches.append(nodes)

        # A group's links are in the order in which the search came to their targets.
        rank = np.zeros(count, np.intp)
        found = [node for nodes in searches for node in nodes]
        rank[found] = np.arange(len(found))
        links_in_order = rank[self.target].argsort(kind="stable")
        target_ranks = rank[self.target[links_in_order]]
        for nodes in searches:
            first_rank = rank[nodes[0]]
            start, stop = target_ranks.searchsorted([first_rank, first_rank + len(nodes)])
            links = links_in_order[start:stop]
            yield Group(
                nodes=np.array(nodes),
                links=links,
                source=rank[self.source[links]] - first_rank,
                target=rank[self.target[links]] - first_rank,
                share=self.share[nodes],
            )

    @cached_property
    def modes(self) -> NDArray[np.complex128]:
        """The modes of all groups together."""
        return np.concatenate([np.zeros(0, complex), *(group.modes for group in self.groups)])

    def rest(
        self, kp: Reals | float, held_hz: Reals | None = None, limit_ppm: Reals | float = math.inf
    ) -> Rest:
        """Solves ω̄ = ωᵘ + 10⁻⁶·kp·ωᵘ·Σ (β − set_point), with β = λ + θ_source − θ_target − l·ω̄, for kp > 0.

        Each node has its share of `kp`, which like `limit_ppm` may also be given node by node.
        `held_hz` takes the place of the first ωᵘ, for a controller that adds a constant correction.
        If some clock cannot reach that ω̄ within the limit, the others have to come to it, and its buffers
        take up the error that it no longer acts on.
        """
        held_hz = self.uncorrected_hz if held_hz is None else held_hz
        frequency_hz = held_hz.copy()
        occupancy = self.occupancy.copy()
        phases = np.zeros(len(held_hz))
        gain = kp * np.where(self.share > 0, self.share, 1.0)  # a reference's equation is never used
        lowest_hz, highest_hz = _reach_hz(self.uncorrected_hz, limit_ppm)
        for group in self.groups:
            links = group.links
            latency_s = self.latency_s[links]
            # The unknown is ω̄'s small distance from the group's mean, which keeps the precision.
            mean_hz = float(held_hz[group.nodes].mean())
            hz_per_frame = 1e-6 * gain[group.nodes] * self.uncorrected_hz[group.nodes]
            # What each buffer would hold if all clocks ran in phase at that mean.
            in_phase = self.relative_latency[links] - latency_s * mean_hz
            offset_frames = (held_hz[group.nodes] - mean_hz) / hz_per_frame
            weight = 1 / hz_per_frame + group.sum_incoming(latency_s)
            demand = offset_frames + group.sum_incoming(in_phase - self.set_point[links])
            lowest = lowest_hz[group.nodes] - mean_hz
            highest = highest_hz[group.nodes] - mean_hz
            if group.references.any():
                held = held_hz[group.nodes] - mean_hz
                rounding_hz = _SAME_FREQUENCY * mean_hz
                balance = _following_references(group, weight, demand, held, lowest, highest, rounding_hz)
            else:
                balance = group.balance(weight, demand)
                if balance is not None and np.isfinite(highest).any():
                    balance = _within_reach(group, weight, demand, balance, lowest, highest)
            if balance is None:
                balance = Balance(np.zeros(len(group.nodes)), np.nan)
            phase, shift_hz = balance
            frequency_hz[group.nodes] = mean_hz + shift_hz
            phases[group.nodes] = np.where(np.isnan(shift_hz), np.nan, phase)
            occupancy[links] = in_phase + phase[group.source] - phase[group.target] - latency_s * shift_hz
        return Rest(frequency_hz.clip(lowest_hz, highest_hz), occupancy, phases)


def _share(controller: ControllerSpec, highest_kp: float) -> float:
    if not controller.steers:
        return 0.0
    return controller.kp / highest_kp or _LEAST_SHARE


def _following_references(
    group: Group, weight: Reals, demand: Reals, held: Reals, lowest: Reals, highest: Reals, rounding_hz: float
) -> Balance | None:
    """The balance at the references' frequency. None if they disagree, or some clock cannot follow them.

    Several references are taken to have kept the phases with which they began.
    """
    fixed = group.references | (group.sum_incoming(np.ones(len(group.links))) == 0)
    common = float(held[group.references][0])
    if (
        np.ptp(held[fixed]) > rounding_hz
        or not lowest.max() - rounding_hz <= common <= highest.min() + rounding_hz
    ):
        return None
    phases = group.around(fixed, demand - common * weight)
    return None if phases is None else Balance(phases, common)


def _reach_hz(free_hz: Reals, limit_ppm: Reals | float) -> tuple[Reals, Reals]:
    """The lowest and the highest frequency that each clock can be steered to."""
    return free_hz * (1 - 1e-6 * limit_ppm), free_hz * (1 + 1e-6 * limit_ppm)


def _within_reach(
    group: Group, weight: Reals, demand: Reals, unlimited: Balance, lowest: Reals, highest: Reals
) -> Balance | None:
    """The balance whose common part is within every node's bounds. None if the clocks cannot meet."""
    if lowest.max() > highest.min():
        return None
    common = float(np.clip(unlimited.common, lowest.max(), highest.min()))
    if common == unlimited.common:
        return unlimited
    at_limit = (lowest == common) | (highest == common)
    # There is no solution if the others do not hear those that are at the limit.
    balance = group.balance(at_limit.astype(np.float64), demand - common * weight)
    return None if balance is None else Balance(balance.per_node, common)
