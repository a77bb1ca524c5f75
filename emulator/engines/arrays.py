"""`predict` for large networks: the timelines of all nodes at once, on arrays.

A round passes the next moment of every node whose sources' horizons allow it. That is not lock-step: a fast
node takes many samples to a slow one's one, and each link follows its source's clock with a cursor of its
own. The earliest node in the network is always among them, so every round makes progress.

The arithmetic and the controllers are the core's, so the result is that of `by_node.simulate` bit
for bit. Slips are the core's too. The arrays only clear the links whose buffers stayed well inside their
bounds since the last moment, and the rest go to `ElasticBuffer.first_slip`.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from emulator.engines.array_parts import Array, Clocks, Controllers, Rows, Selection
from emulator.engines.outcome import Outcome
from emulator.model.clock import START_PHASE, corrected_hz, phase_on_piece, time_on_piece
from emulator.model.control import BUNDLED
from emulator.model.elastic_buffer import ROUNDING, ElasticBuffer
from emulator.model.network import Network
from emulator.model.records import NodeRecord, RunFailure, earliest
from emulator.model.timeline import control_failure, slip_failure

_LEAST_NODES = 24  # with fewer to a round, its fixed cost outweighs what arrays save
_LEAD_PERIODS = 16  # a node waits rather than get this far ahead of the earliest, which bounds the history


def suits(network: Network) -> bool:
    """Whether `simulate` can run this network, and faster than node by node."""
    if network.faults or network.controller.kind not in BUNDLED or network.run.ticks is None:
        return False
    if any(node.wander_ppm or node.ramp_ppm_per_s for node in network.nodes):
        return False
    if any(link.jitter_s or link.drift_s_per_s for link in network.links):
        return False
    # There is a round for each sample of the fastest node.
    frequencies_hz = [node.uncorrected_hz for node in network.nodes]
    return sum(frequencies_hz) >= _LEAST_NODES * max(frequencies_hz)


def simulate(network: Network) -> Outcome:
    """As `predict.simulate`, for a network with a bundled controller and no faults or imperfections."""
    rounds = _Rounds(network)
    with np.errstate(over="ignore", invalid="ignore"):  # a controller that overflows has diverged
        rounds.run()
    records = [
        NodeRecord(name, ticks, failure=rounds.failure, fingerprint=network.fingerprint)
        for name, ticks in zip(network.index, rounds.ticks_gone(), strict=True)
    ]
    samples = dict(zip(network.index, rounds.rows.until(rounds.stop_s), strict=True))
    return Outcome(records, samples, rounds.failure)


class _Rounds:
    """Links are numbered by target, and then as in `network.inputs`."""

    def __init__(self, network: Network) -> None:
        assert network.run.ticks is not None
        self.network, self.ticks = network, network.run.ticks
        self.period, self.delay = network.controller.poll_period, network.controller.delay
        self.samples = self.ticks // self.period
        self.failure: RunFailure | None = None
        self.stop_s = math.inf

        self.uncorrected_hz = np.array([node.uncorrected_hz for node in network.nodes])
        self.degree = np.array([len(network.inputs[name]) for name in network.index])
        self.links = links = [link for name in network.index for link in network.inputs[name]]
        self.target = np.repeat(np.arange(len(self.degree)), self.degree)
        self.source = np.array([network.index[link.source] for link in links], np.int64)
        self.latency_s = np.array([float(link.latency_s) for link in links])
        self.depth = np.array([network.relative_latency(link) for link in links], np.int64)
        self.capacity = np.array([link.capacity for link in links], float)
        self.set_points = np.array([sum(link.set_point for link in each) for each in network.inputs.values()])
        self.reach = float((np.abs(self.depth) + self.capacity).max(initial=0))
        self.longest_s = float(self.latency_s.max(initial=0))

        self.clocks = Clocks(self.uncorrected_hz)
        self.controllers = Controllers(network.controller, len(self.degree))
        self.rows = Rows(network, self.degree)
        # As of each node's last moment:
        self.taken = np.zeros(len(self.degree), np.int64)  # samples
        self.last_s = np.zeros(len(self.degree))  # infinite once it has no more moments
        self.last_hz = self.uncorrected_hz.copy()
        self.cursor = self.source.copy()  # the slot of the source's piece that was then arriving
        arrived = phase_on_piece(*self.clocks.piece(self.cursor), -self.latency_s)
        self.lead = arrived - START_PHASE + self.depth  # as in `model.elastic_buffer`
        # And its next:
        self.next_s = np.zeros(len(self.degree))
        self.next_hz = self.uncorrected_hz.copy()
        self.horizon_s = np.zeros(len(self.degree))
        self._plan(np.arange(len(self.degree)))

    def run(self) -> None:
        ahead_s = _LEAD_PERIODS * self.period / float(self.uncorrected_hz.min())
        while (first_s := self.next_s.min()) <= self.stop_s and first_s < math.inf:
            ready = self.next_s <= min(first_s + ahead_s, self.stop_s)
            waiting = self.horizon_s.take(self.source) < self.next_s.take(self.target) - self.latency_s
            ready[self.target[waiting]] = False
            self._pass(ready)
        if self.failure:
            self._look_to_the_stop()

    def ticks_gone(self) -> list[int]:
        if not self.failure:
            return [self.ticks] * len(self.degree)
        clocks = (self.clocks.of(node, taken) for node, taken in enumerate(self.taken.tolist()))
        return [min(self.ticks, clock.ticks_before(self.stop_s)) for clock in clocks]

    def _select(self, chosen: Array) -> Selection:
        nodes = np.flatnonzero(chosen)
        links = slice(None) if len(nodes) == len(chosen) else np.flatnonzero(chosen.take(self.target))
        return Selection(nodes, links, self.degree[nodes])

    def _pass(self, ready: Array) -> None:
        """The next moment of these nodes: a sample or, after the last whole poll period, the end."""
        ending = ready & (self.taken == self.samples)
        if ending.any():
            part = self._select(ending)
            self._look(part, self.next_s[part.nodes], self.ticks + START_PHASE, self.next_hz[part.nodes])
            self.next_s[ending] = self.last_s[ending] = math.inf
            ready &= ~ending
        if ready.any():
            self._sample(self._select(ready))

    def _sample(self, part: Selection) -> None:
        nodes = part.nodes
        number, time_s = self.taken[nodes] + 1, self.next_s[nodes]
        ticks = number * self.period
        arrived = self._look(part, time_s, ticks + START_PHASE, self.next_hz[nodes])
        occupancy = self.depth[part.links] + np.floor(arrived).astype(np.int64) - part.spread(ticks - 1)
        error = part.total(occupancy) - self.set_points[nodes]
        correction_ppm, limited, errors = self.controllers.update(nodes, ticks, error)
        frequency_hz = corrected_hz(self.uncorrected_hz[nodes], correction_ppm)
        going = np.ones(len(nodes), bool)
        for at, cause in errors.items():
            node = self.network.nodes[nodes[at]]
            self._fail(control_failure(node.name, node.start_tick + int(ticks[at]), float(time_s[at]), cause))
            going[at], self.next_s[nodes[at]] = False, math.inf
        self.rows.add(part, going, number, time_s, frequency_hz, limited, occupancy)
        nodes, number = nodes[going], number[going]
        # No slip found from now on is earlier than the earliest last moment.
        self.clocks.make_room(nodes, number, min(self.last_s.min(), self.stop_s) - self.longest_s)
        self.clocks.rates[self.clocks.slots(nodes, number)] = frequency_hz[going]
        self.taken[nodes] = number
        self._plan(nodes)

    def _plan(self, nodes: Array) -> None:
        """Date these nodes' next moments, and the pieces that their next corrections will begin."""
        clocks, taken = self.clocks, self.taken[nodes]
        due = (taken + 1) * self.period
        ticks = np.minimum(due, self.ticks)
        own = clocks.piece(clocks.slots(nodes, np.clip((ticks - self.delay) // self.period, 0, taken)))
        self.next_s[nodes], self.next_hz[nodes] = time_on_piece(*own, ticks + START_PHASE), own[2]
        phase = due + self.delay + START_PHASE
        horizon_s = time_on_piece(*clocks.piece(clocks.slots(nodes, taken)), phase)
        horizon_s[due > self.ticks] = math.inf
        following = clocks.slots(nodes, taken + 1)
        self.horizon_s[nodes] = clocks.times[following] = horizon_s
        clocks.phases[following] = phase

    def _look(self, part: Selection, time_s: Array, phase: Any, rate_hz: Array) -> Array:
        """Find the slips since these nodes' last moments. Returns the phases that have arrived by now."""
        nodes, links = part.nodes, part.links
        left_s = part.spread(time_s) - self.latency_s[links]
        self.cursor[links], arrived, slow, fast = self.clocks.follow(self.cursor[links], left_s)
        phase = np.broadcast_to(phase, len(nodes))
        lead, before = arrived - part.spread(phase) + self.depth[links], self.lead[links]
        # The bound of `ElasticBuffer.first_slip`.
        # A poll period spans at most two pieces of the node's own clock.
        own_slow, own_fast = (
            np.minimum(rate_hz, self.last_hz[nodes]),
            np.maximum(rate_hz, self.last_hz[nodes]),
        )
        span = min(self.period, self.ticks) / 4
        bend = fast * part.spread(span / own_slow) - slow * part.spread(span / own_fast)
        bend += 16 * ROUNDING * (phase.max() + self.reach)
        near = (np.minimum(lead, before) < bend) | (np.maximum(lead, before) + bend > self.capacity[links])
        if near.any():
            self._search(np.arange(len(self.links))[links][near], part.spread(time_s)[near])
        self.lead[links], self.last_s[nodes], self.last_hz[nodes] = lead, time_s, rate_hz
        return arrived

    def _look_to_the_stop(self) -> None:
        """Between a node's last moment and the stop, there may be an earlier slip."""
        behind = self.last_s < self.stop_s
        if behind.any():
            part = self._select(behind)
            pieces = self.clocks.piece_at(part.nodes, self.taken[part.nodes], self.stop_s)
            time_s = np.full(len(part.nodes), self.stop_s)
            self._look(part, time_s, phase_on_piece(*pieces, time_s), pieces[2])

    def _search(self, numbers: Array, times_s: Array) -> None:
        clock_of = cache(lambda node: self.clocks.of(node, int(self.taken[node])))
        for number, time_s in zip(numbers.tolist(), times_s.tolist(), strict=True):
            link, target, until_s = self.links[number], int(self.target[number]), min(time_s, self.stop_s)
            if self.last_s[target] > until_s:
                continue
            source, clock = clock_of(int(self.source[number])), clock_of(target)
            inlet = ElasticBuffer(link, int(self.depth[number]), source, self.network.run.seed)
            # An overflow shows in the tick after it, so the search takes in one more.
            start, stop = int(self.taken[target]) * self.period, clock.ticks_before(until_s) + 1
            slip = inlet.first_slip(clock, start, min(stop, self.ticks), link.capacity)
            if slip and slip.time_s <= until_s:
                self._fail(slip_failure(self.network, link, slip))

    def _fail(self, failure: RunFailure) -> None:
        assert failure.time_s is not None
        self.failure = earliest([self.failure, failure])
        self.stop_s = min(self.stop_s, failure.time_s)
