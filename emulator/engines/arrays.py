"""`predict` for large networks: the timelines of all nodes at once, on arrays.

A round passes the next moment of every node whose sources' horizons allow it. That is not lock-step: a fast
node takes many samples to a slow one's one, and each link follows its source's clock with a cursor of its
own. The earliest node in the network is always among them, so every round makes progress.

The arithmetic and the controllers are those of `model/`, so the result is that of `by_node.simulate`
bit for bit. So is the search for slips. The arrays only clear the links whose buffers stayed well inside
their bounds since the last moment, and the rest go to `ElasticBuffer.first_slip`.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from emulator.engines.array_parts import Array, Clocks, Controllers, KeptSamples, Selection
from emulator.engines.outcome import Outcome
from emulator.engines.requirements import has_imperfections
from emulator.model.clock import START_PHASE, Clock, corrected_hz, phase_on_piece, time_on_piece
from emulator.model.elastic_buffer import ROUNDING, ElasticBuffer, occupancy_frames
from emulator.model.network import BUNDLED_CONTROLLERS, Network
from emulator.model.records import NodeRecord, RunFailure, earliest
from emulator.model.timeline import control_failure, slip_failure

_LEAST_NODES = 24  # with fewer to a round, its fixed cost outweighs what arrays save
_LEAD_PERIODS = 16  # a node waits rather than get this far ahead of the earliest, which bounds the history
_ROUNDING_MARGIN = 16 * ROUNDING  # a lead within this share of its phases from a bound gets a search


def suits(network: Network) -> bool:
    """Whether `simulate` can run this network, and faster than node by node."""
    if (
        network.boot
        or network.faults
        or network.has_own_controllers
        or network.controller.kind not in BUNDLED_CONTROLLERS
        or network.run.ticks is None
    ):
        return False
    if has_imperfections(network):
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
        NodeRecord(name, ticks, failure=rounds.failure)
        for name, ticks in zip(network.index, rounds.ticks_gone(), strict=True)
    ]
    samples = dict(zip(network.index, rounds.rows.until(rounds.stop_s), strict=True))
    return Outcome(records, samples, rounds.failure)


class _Rounds:
    """The state of a whole network, and the rounds that advance it.

    A node's *moments* are its samples and then its end. Nodes are numbered as in `network.index`. Links are
    numbered by target, and then as in `network.inputs`. `model/elastic_buffer.py` explains a link's *lead*.
    """

    def __init__(self, network: Network) -> None:
        assert network.run.ticks is not None
        self.network = network
        self.ticks = network.run.ticks
        self.period = network.controller.poll_period
        self.delay = network.controller.delay
        self.samples = self.ticks // self.period  # of each node
        self.failure: RunFailure | None = None
        self.stop_s = math.inf  # the time of the failure

        # For each node:
        node_count = len(network.nodes)
        self.uncorrected_hz = np.array([node.uncorrected_hz for node in network.nodes])
        self.degree = np.array([len(network.inputs[name]) for name in network.index])
        self.set_points = np.array([sum(link.set_point for link in each) for each in network.inputs.values()])

        # For each link:
        links = [link for name in network.index for link in network.inputs[name]]
        self.links = links
        self.target = np.repeat(np.arange(node_count), self.degree)
        self.source = np.array([network.index[link.source] for link in links], np.int64)
        self.latency_s = np.array([float(link.latency_s) for link in links])
        self.relative_latency = np.array([network.relative_latency(link) for link in links], np.int64)
        self.capacity = np.array([link.capacity for link in links], float)

        self.longest_latency_s = float(self.latency_s.max(initial=0))
        # The most by which the phases at the two ends of a link can differ without a slip.
        self.widest_phase_gap = float((np.abs(self.relative_latency) + self.capacity).max(initial=0))

        self.clocks = Clocks(self.uncorrected_hz)
        self.controllers = Controllers(network.controller, node_count)
        self.rows = KeptSamples(network, self.degree)

        # As of each node's last moment:
        self.samples_taken = np.zeros(node_count, np.int64)
        self.last_s = np.zeros(node_count)  # infinite once it has no more moments
        self.last_hz = self.uncorrected_hz.copy()
        self.cursor = self.source.copy()  # the place of the source's piece that was then arriving
        arrived = phase_on_piece(*self.clocks.pieces(self.cursor), -self.latency_s)
        self.lead = arrived - START_PHASE + self.relative_latency

        # Of each node's next moment:
        self.next_s = np.zeros(node_count)
        self.next_hz = self.uncorrected_hz.copy()
        self.horizon_s = np.zeros(node_count)
        self._plan(np.arange(node_count))

    def run(self) -> None:
        ahead_s = _LEAD_PERIODS * self.period / float(self.uncorrected_hz.min())
        while (first_s := self.next_s.min()) <= self.stop_s and first_s < math.inf:
            ready = self.next_s <= min(first_s + ahead_s, self.stop_s)
            left_s = self.next_s.take(self.target) - self.latency_s
            waiting_links = self.horizon_s.take(self.source) < left_s
            ready[self.target[waiting_links]] = False
            self._pass(ready)
        if self.failure:
            self._check_links_to_the_stop()

    def ticks_gone(self) -> list[int]:
        """How many ticks each node ran, up to the failure if there was one."""
        if not self.failure:
            return [self.ticks] * len(self.degree)
        nodes = range(len(self.degree))
        return [min(self.ticks, self._clock_of(node).ticks_before(self.stop_s)) for node in nodes]

    def _clock_of(self, node: int) -> Clock:
        return self.clocks.of(node, int(self.samples_taken[node]))

    def _select(self, chosen: Array) -> Selection:
        nodes = np.flatnonzero(chosen)
        # Most rounds take every node, and a slice then spares the copies that an array of indices costs.
        links = slice(None) if len(nodes) == len(chosen) else np.flatnonzero(chosen.take(self.target))
        return Selection(nodes, links, self.degree[nodes])

    def _pass(self, ready: Array) -> None:
        """Pass the next moment of these nodes: a sample or, after the last whole poll period, the end."""
        ending = ready & (self.samples_taken == self.samples)
        if ending.any():
            part = self._select(ending)
            self._advance_links(
                part, self.next_s[part.nodes], self.ticks + START_PHASE, self.next_hz[part.nodes]
            )
            self.next_s[ending] = math.inf
            self.last_s[ending] = math.inf
            ready &= ~ending
        if ready.any():
            self._sample(self._select(ready))

    def _sample(self, part: Selection) -> None:
        """Read these nodes' buffers, run their controllers, and steer their clocks."""
        nodes = part.nodes
        number = self.samples_taken[nodes] + 1
        time_s = self.next_s[nodes]
        ticks = number * self.period
        arrived = self._advance_links(part, time_s, ticks + START_PHASE, self.next_hz[nodes])
        frames_arrived = np.floor(arrived).astype(np.int64)
        frames_arrived += 1
        occupancy = occupancy_frames(self.relative_latency[part.links], frames_arrived, part.spread(ticks))

        error = part.total(occupancy) - self.set_points[nodes]
        corrections = self.controllers.update(nodes, ticks, error)
        frequency_hz = corrected_hz(self.uncorrected_hz[nodes], corrections.ppm)
        goes_on = np.ones(len(nodes), bool)
        for at, cause in corrections.errors.items():
            node = self.network.nodes[nodes[at]]
            self._fail(control_failure(node.name, node.start_tick + int(ticks[at]), float(time_s[at]), cause))
            goes_on[at] = False
            self.next_s[nodes[at]] = math.inf
        self.rows.add(part, goes_on, number, time_s, frequency_hz, corrections.limited, occupancy)
        self._steer(nodes[goes_on], number[goes_on], frequency_hz[goes_on])

    def _steer(self, nodes: Array, number: Array, frequency_hz: Array) -> None:
        """Give the pieces that these samples steer their rates, and plan the nodes' next moments."""
        # No slip found from now on is earlier than the earliest last moment.
        needed_s = min(self.last_s.min(), self.stop_s) - self.longest_latency_s
        self.clocks.make_room(nodes, number, needed_s)
        self.clocks.rates[self.clocks.slots(nodes, number)] = frequency_hz
        self.samples_taken[nodes] = number
        self._plan(nodes)

    def _plan(self, nodes: Array) -> None:
        """Find the times of these nodes' next moments, and of the pieces that their corrections begin."""
        clocks = self.clocks
        taken = self.samples_taken[nodes]
        sample_ticks = (taken + 1) * self.period
        moment_ticks = np.minimum(sample_ticks, self.ticks)
        # A correction takes effect `delay` ticks after its sample, so the moment may lie on an older piece.
        piece_numbers = np.clip((moment_ticks - self.delay) // self.period, 0, taken)
        pieces = clocks.pieces(clocks.slots(nodes, piece_numbers))
        self.next_s[nodes] = time_on_piece(*pieces, moment_ticks + START_PHASE)
        self.next_hz[nodes] = pieces.rate_hz

        newest = clocks.pieces(clocks.slots(nodes, taken))
        horizon_phase = sample_ticks + self.delay + START_PHASE
        horizon_s = time_on_piece(*newest, horizon_phase)
        horizon_s[sample_ticks > self.ticks] = math.inf
        self.horizon_s[nodes] = horizon_s
        following = clocks.slots(nodes, taken + 1)
        clocks.times[following] = horizon_s
        clocks.phases[following] = horizon_phase

    def _advance_links(self, part: Selection, time_s: Array, phase: Any, rate_hz: Array) -> Array:
        """Bring these nodes' links up to a time, at which the nodes have this phase and this rate.

        Finds the slips since the nodes' last moments. Returns the sources' phases that have arrived by now.
        """
        nodes = part.nodes
        links = part.links
        left_s = part.spread(time_s) - self.latency_s[links]
        sources = self.clocks.follow(self.cursor[links], left_s)
        self.cursor[links] = sources.places
        phase = np.broadcast_to(phase, len(nodes))
        lead = sources.phases - part.spread(phase) + self.relative_latency[links]
        last_lead = self.lead[links]

        # How far the lead may have strayed in between, as in `ElasticBuffer._lead_range`. A poll period spans
        # at most two pieces of the node's own clock.
        last_hz = self.last_hz[nodes]
        quarter_ticks = min(self.period, self.ticks) / 4
        longest_quarter_s = part.spread(quarter_ticks / np.minimum(rate_hz, last_hz))
        shortest_quarter_s = part.spread(quarter_ticks / np.maximum(rate_hz, last_hz))
        bend = sources.fastest_hz * longest_quarter_s - sources.slowest_hz * shortest_quarter_s
        bend += _ROUNDING_MARGIN * (phase.max() + self.widest_phase_gap)

        near_empty = np.minimum(lead, last_lead) < bend
        near_full = np.maximum(lead, last_lead) + bend > self.capacity[links]
        may_slip = near_empty | near_full
        if may_slip.any():
            link_numbers = np.arange(len(self.links))[links]
            self._search(link_numbers[may_slip], part.spread(time_s)[may_slip])
        self.lead[links] = lead
        self.last_s[nodes] = time_s
        self.last_hz[nodes] = rate_hz
        return sources.phases

    def _check_links_to_the_stop(self) -> None:
        """Between a node's last moment and the stop, there may be an earlier slip."""
        behind = self.last_s < self.stop_s
        if behind.any():
            part = self._select(behind)
            pieces = self.clocks.pieces_at(part.nodes, self.samples_taken[part.nodes], self.stop_s)
            time_s = np.full(len(part.nodes), self.stop_s)
            self._advance_links(part, time_s, phase_on_piece(*pieces, time_s), pieces.rate_hz)

    def _search(self, link_numbers: Array, times_s: Array) -> None:
        """Search each of these links for a slip, from its target's last sample up to the link's time."""
        clock_of = cache(self._clock_of)
        for number, time_s in zip(link_numbers.tolist(), times_s.tolist(), strict=True):
            link = self.links[number]
            target = int(self.target[number])
            until_s = min(time_s, self.stop_s)
            if self.last_s[target] > until_s:
                continue
            source_clock = clock_of(int(self.source[number]))
            target_clock = clock_of(target)
            buffer = ElasticBuffer(
                link, int(self.relative_latency[number]), source_clock, self.network.run.seed
            )
            start = int(self.samples_taken[target]) * self.period
            # An overflow shows in the tick after it, so the search takes in one more.
            stop = min(target_clock.ticks_before(until_s) + 1, self.ticks)
            slip = buffer.first_slip(target_clock, start, stop, link.capacity)
            if slip and slip.time_s <= until_s:
                self._fail(slip_failure(self.network, link, slip))

    def _fail(self, failure: RunFailure) -> None:
        assert failure.time_s is not None
        self.failure = earliest([self.failure, failure])
        self.stop_s = min(self.stop_s, failure.time_s)
