"""`predict` for large networks: the timelines of all nodes at once, on arrays.

A round passes the next moment of every node whose sources' horizons allow it. That is not lock-step: a fast
node takes many samples to a slow one's one, and each link follows its source's clock with a cursor of its
own. The earliest node in the network is always among them, so every round makes progress.

The arithmetic and the controllers are those of `model/`, so the result is that of `by_node.simulate`
bit for bit. So is the search for slips. The arrays only clear the links whose buffers stayed well inside
their bounds since the last moment, and the rest go to `ElasticBuffer.first_slip`.

The nodes that faults touch take part in the same rounds, but one at a time. `singled_out.py` says which.
"""

from __future__ import annotations

import itertools
import math
from functools import cache
from typing import Any

import numpy as np

from emulator import progress
from emulator.engines.array_parts import (
    Array,
    Clocks,
    Controllers,
    KeptSamples,
    Oscillators,
    Pieces,
    Selection,
)
from emulator.engines.outcome import Outcome, Unfinished
from emulator.engines.singled_out import SingledOut, need_timelines
from emulator.model.clock import START_PHASE, Clock, corrected_hz, phase_on_piece, time_on_piece
from emulator.model.elastic_buffer import ROUNDING, ElasticBuffer, occupancy_frames
from emulator.model.network import BUNDLED_CONTROLLERS, Fault, FaultKind, Network
from emulator.model.records import NodeRecord, RunFailure, earliest
from emulator.model.timeline import control_failure, slip_failure
from emulator.theory.coupling import latencies_s

_LEAST_NODES = 24  # with fewer to a round, its fixed cost outweighs what arrays save
_LEAD_PERIODS = 16  # a node waits rather than get this far ahead of the earliest, which bounds the history
_FORGET_EVERY = 256  # rounds between dropping the old pieces of oscillators
_ROUNDING_MARGIN = 16 * ROUNDING  # a lead within this share of its phases from a bound gets a search


def suits(network: Network) -> bool:
    """Whether `simulate` can run this network, and faster than node by node."""
    kinds = {controller.kind for controller in (network.controller, *network.controllers)}
    if network.boot or network.run.ticks is None or not kinds.issubset(BUNDLED_CONTROLLERS):
        return False
    apart = need_timelines(network)
    frequencies_hz = [node.uncorrected_hz for node in network.nodes if node.name not in apart]
    # There is a round for each sample of the fastest node, and a timeline costs more here than by itself.
    return sum(frequencies_hz) >= (_LEAST_NODES + len(apart)) * max(
        node.uncorrected_hz for node in network.nodes
    )


def simulate(network: Network) -> Outcome:
    """As `predict.simulate`, for a network with bundled controllers and no boot."""
    rounds = _Rounds(network.as_exact())
    try:
        with np.errstate(over="ignore", invalid="ignore"):  # a controller that overflows has diverged
            rounds.run()
        return Outcome(rounds.records(), rounds.kept_samples(), rounds.failure)
    except KeyboardInterrupt:
        raise Unfinished(Outcome(rounds.records_so_far(), rounds.kept_samples(), None)) from None


class _Rounds:
    """The state of a whole network, and the rounds that advance it.

    A node's *moments* are its samples and then its end. Nodes are numbered as in `network.index`. Links are
    numbered by target, and then as in `network.inputs`. `model/elastic_buffer.py` explains a link's *lead*.
    A node that has a timeline has a clock here, but no links and no moments.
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

        self.singled_out = SingledOut(network)

        # For each node:
        node_count = len(network.nodes)
        self.has_timeline = np.isin(np.arange(node_count), list(self.singled_out.timelines))
        self.has_oscillator = np.isin(np.arange(node_count), list(self.singled_out.oscillators))
        self.oscillators = Oscillators(network)

        # For each link:
        target = np.array(network.target_positions, np.int64)
        order = target.argsort(kind="stable")
        order = order[~self.has_timeline[target[order]]]
        self.positions = order  # in `network.links`
        self.target = target[order]
        self.source = np.array(network.source_positions, np.int64)[order]
        self.latency_s = latencies_s(network.links)[order]
        self.relative_latency = np.array(network.relative_latencies, np.int64)[order]
        self.capacity = np.array([link.capacity for link in network.links], float)[order]

        self.degree = np.bincount(self.target, minlength=node_count)
        set_point = np.array([link.set_point for link in network.links], np.int64)[order]
        self.set_points = Selection(np.arange(node_count), slice(None), self.degree).total(set_point)
        self.longest_latency_s = float(self.latency_s.max(initial=0))
        # The most by which the phases at the two ends of a link can differ without a slip.
        self.widest_phase_gap = float((np.abs(self.relative_latency) + self.capacity).max(initial=0))

        self.clocks = Clocks(self.oscillators.base_hz)
        self.controllers = Controllers(network.controller, node_count)
        self.rows = KeptSamples(network, self.degree)

        # As of each node's last moment:
        self.samples_taken = np.zeros(node_count, np.int64)
        self.last_s = np.where(self.has_timeline, math.inf, 0.0)  # infinite once it has no more moments
        self.end_s = np.full(node_count, math.inf)  # the time of its end, once that has been passed
        self.cursor = self.source.copy()  # the place of the source's piece that was then arriving
        arrived = phase_on_piece(*self.clocks.pieces(self.cursor), -self.latency_s)
        self.lead = arrived - START_PHASE + self.relative_latency

        # Of each node's next moment:
        self.next_s = self.last_s.copy()
        self.next_hz = self.oscillators.base_hz.copy()
        self.slowest_hz = self.next_hz.copy()  # on the way there from the last
        self.fastest_hz = self.next_hz.copy()
        self.horizon_phase = np.zeros(node_count)
        self._plan(np.flatnonzero(~self.has_timeline))

    def run(self) -> None:
        singled_out = self.singled_out
        ahead_s = _LEAD_PERIODS * self.period / float(self.oscillators.base_hz.min())
        all_samples = max(self.samples * int((~self.has_timeline).sum()), 1)
        until_s = 0.0
        for number in itertools.count(1):
            first_s = self.next_s.min()
            first_s = min(first_s if first_s <= self.stop_s else math.inf, singled_out.next_moment_s())
            if first_s == math.inf:
                break
            until_s = first_s + ahead_s
            for failure in singled_out.step(until_s):
                self._fail(failure)
            needed_s = self._oldest_needed_s()
            self._copy_pieces(until_s, needed_s)

            ready = self.next_s <= min(until_s, self.stop_s)
            left_s = self.next_s.take(self.target) - self.latency_s
            waiting_links = self.clocks.horizon_s.take(self.source) < left_s
            ready[self.target[waiting_links]] = False
            self._pass(ready, needed_s)

            if number % _FORGET_EVERY == 0:
                singled_out.forget(needed_s)
            if progress.is_heard():
                progress.tell("Predicting", int(self.samples_taken.sum()) / all_samples)
        if self.failure:
            self._copy_pieces(until_s, self._oldest_needed_s())
            self._check_links_to_the_stop()
            for own_clock in singled_out.own_clocks.values():
                own_clock.pass_faults()

    def records(self) -> list[NodeRecord]:
        """Those of a run that has ended."""
        records = self.records_so_far()
        for node, record in enumerate(records):
            record.failure = self.failure
            record.ticks = self.ticks
            if self.failure:
                record.ticks = min(self.ticks, self._clock_of(node).ticks_before(self.stop_s))
        for position, fault in enumerate(self.network.faults):
            for node in self._ended_before(fault):
                records[node].faults_not_reached.append(position)
        for node, recorded in self.singled_out.timelines.items():
            records[node] = recorded.record(self.failure)
        return records

    def records_so_far(self) -> list[NodeRecord]:
        """With nothing but the events."""
        records = [NodeRecord(name) for name in self.network.index]
        for node, own_clock in self.singled_out.own_clocks.items():
            records[node].events = own_clock.events
        for node, recorded in self.singled_out.timelines.items():
            records[node].events = recorded.timeline.events
        return records

    def kept_samples(self) -> dict[str, Array]:
        """Each node's, up to the failure if there was one."""
        by_node = self.rows.until(self.stop_s)
        for node, recorded in self.singled_out.timelines.items():
            rows = recorded.samples()
            by_node[node] = rows[rows["time_s"] <= self.stop_s]
        return dict(zip(self.network.index, by_node, strict=True))

    def _ended_before(self, fault: Fault) -> list[int]:
        """The nodes that waited for a fault in vain. Without a timeline, a node waits for only two kinds."""
        if fault.kind == FaultKind.HEAL:
            nodes: list[int] = np.flatnonzero(self.degree).tolist()
        elif fault.kind == FaultKind.FREQUENCY and fault.node is not None:
            nodes = [self.network.index[fault.node]]
        else:
            return []
        if fault.tick is not None:
            return nodes if fault.tick >= self.ticks else []
        return (
            nodes if self.stop_s < fault.at_s else [node for node in nodes if self.end_s[node] < fault.at_s]
        )

    def _clock_of(self, node: int) -> Clock:
        oscillator = self.singled_out.oscillators.get(node)
        return oscillator.clock if oscillator else self.clocks.of(node)

    def _oldest_needed_s(self) -> float:
        """No slip found from now on is earlier than the earliest last moment."""
        needed_s = min(self.last_s.min(), self.stop_s) - self.longest_latency_s
        return float(min(needed_s, self.singled_out.oldest_needed_s()))

    def _copy_pieces(self, until_s: float, needed_s: float) -> None:
        """Bring the oscillators' new pieces into the ring, as far as they begin by `until_s`."""
        nodes = np.flatnonzero(self.has_oscillator)
        while len(nodes):
            copied = self.clocks.newest[nodes].tolist()
            pieces = np.array(list(map(self.singled_out.piece_after, nodes.tolist(), copied)))
            time_s, phase, rate_hz = pieces.T
            self.clocks.set_horizons(nodes, time_s)
            is_due = (time_s <= until_s) & (rate_hz > 0)
            nodes = nodes[is_due]
            self.clocks.append(nodes, Pieces(time_s[is_due], phase[is_due], rate_hz[is_due]), needed_s)

    def _select(self, chosen: Array) -> Selection:
        nodes = np.flatnonzero(chosen)
        # Most rounds take every node, and a slice then spares the copies that an array of indices costs.
        degree = self.degree[nodes]
        links = slice(None) if degree.sum() == len(self.target) else np.flatnonzero(chosen.take(self.target))
        return Selection(nodes, links, degree)

    def _pass(self, ready: Array, needed_s: float) -> None:
        """Pass the next moment of these nodes: a sample or, after the last whole poll period, the end."""
        ending = ready & (self.samples_taken == self.samples)
        if ending.any():
            part = self._select(ending)
            self._advance_links(part, self.next_s[part.nodes], self.ticks + START_PHASE)
            for node in np.flatnonzero(ending & self.has_oscillator).tolist():
                self.singled_out.own_clocks[node].pass_faults()
            self.end_s[ending] = self.next_s[ending]
            self.next_s[ending] = math.inf
            self.last_s[ending] = math.inf
            ready &= ~ending
        if ready.any():
            self._sample(self._select(ready), needed_s)

    def _sample(self, part: Selection, needed_s: float) -> None:
        """Read these nodes' buffers, run their controllers, and steer their clocks."""
        nodes = part.nodes
        number = self.samples_taken[nodes] + 1
        time_s = self.next_s[nodes]
        ticks = number * self.period
        arrived = self._advance_links(part, time_s, ticks + START_PHASE)
        frames_arrived = np.floor(arrived).astype(np.int64)
        frames_arrived += 1
        occupancy = occupancy_frames(self.relative_latency[part.links], frames_arrived, part.spread(ticks))

        error = part.total(occupancy) - self.set_points[nodes]
        corrections = self.controllers.update(nodes, ticks, error)
        goes_on = np.ones(len(nodes), bool)
        for at, cause in corrections.errors.items():
            node = self.network.nodes[nodes[at]]
            self._fail(control_failure(node.name, node.start_tick + int(ticks[at]), float(time_s[at]), cause))
            goes_on[at] = False
            self.next_s[nodes[at]] = math.inf
        frequency_hz = np.zeros(len(nodes))
        frequency_hz[goes_on] = self._steer(nodes[goes_on], corrections.ppm[goes_on], needed_s)
        self.rows.add(part, goes_on, number, time_s, frequency_hz, corrections.limited, occupancy)
        self._plan(nodes[goes_on])

    def _steer(self, nodes: Array, correction_ppm: Array, needed_s: float) -> Array:
        """Begin the pieces that these nodes' samples steer, and return their rates."""
        self.samples_taken[nodes] += 1
        start_s = self.clocks.horizon_s[nodes]
        rate_hz: Array = corrected_hz(self.oscillators.uncorrected_hz(nodes, start_s), correction_ppm)
        is_own = self.has_oscillator[nodes]
        plain = nodes[~is_own]
        self.clocks.append(
            plain, Pieces(start_s[~is_own], self.horizon_phase[plain], rate_hz[~is_own]), needed_s
        )
        if is_own.any():
            own = nodes[is_own]
            samples = zip(
                own.tolist(), self.samples_taken[own].tolist(), correction_ppm[is_own].tolist(), strict=True
            )
            rate_hz[is_own] = [
                self.singled_out.own_clocks[node].steer(number, ppm) for node, number, ppm in samples
            ]
        return rate_hz

    def _plan(self, nodes: Array) -> None:
        """Find the times of these nodes' next moments, and their frequencies on the way."""
        is_own = self.has_oscillator[nodes]
        self._plan_on_arrays(nodes[~is_own])
        if is_own.any():
            own = nodes[is_own]
            counts = zip(own.tolist(), self.samples_taken[own].tolist(), strict=True)
            plans = np.array([self.singled_out.own_clocks[node].plan(taken) for node, taken in counts])
            self.next_s[own], self.slowest_hz[own], self.fastest_hz[own] = plans.T

    def _plan_on_arrays(self, nodes: Array) -> None:
        """Piece k of such a node is the one that its sample k steers, so a poll period spans at most two."""
        clocks = self.clocks
        taken = self.samples_taken[nodes]
        sample_ticks = (taken + 1) * self.period
        moment_ticks = np.minimum(sample_ticks, self.ticks)
        # A correction takes effect `delay` ticks after its sample, so the moment may lie on an older piece.
        piece_numbers = np.clip((moment_ticks - self.delay) // self.period, 0, taken)
        pieces = clocks.pieces(clocks.slots(nodes, piece_numbers))
        self.next_s[nodes] = time_on_piece(*pieces, moment_ticks + START_PHASE)
        last_hz = self.next_hz[nodes]
        self.slowest_hz[nodes] = np.minimum(last_hz, pieces.rate_hz)
        self.fastest_hz[nodes] = np.maximum(last_hz, pieces.rate_hz)
        self.next_hz[nodes] = pieces.rate_hz

        newest = clocks.pieces(clocks.slots(nodes, taken))
        horizon_phase = sample_ticks + self.delay + START_PHASE
        horizon_s = time_on_piece(*newest, horizon_phase)
        horizon_s[sample_ticks > self.ticks] = math.inf
        clocks.set_horizons(nodes, horizon_s)
        self.horizon_phase[nodes] = horizon_phase

    def _advance_links(self, part: Selection, time_s: Array, phase: Any) -> Array:
        """Bring these nodes' links up to a time, no later than their next moments, when they have this phase.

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

        # How far the lead may have strayed in between, as in `ElasticBuffer._lead_range`.
        quarter_ticks = min(self.period, self.ticks) / 4
        longest_quarter_s = part.spread(quarter_ticks / self.slowest_hz[nodes])
        shortest_quarter_s = part.spread(quarter_ticks / self.fastest_hz[nodes])
        bend = sources.fastest_hz * longest_quarter_s - sources.slowest_hz * shortest_quarter_s
        bend += _ROUNDING_MARGIN * (phase.max() + self.widest_phase_gap)

        near_empty = np.minimum(lead, last_lead) < bend
        near_full = np.maximum(lead, last_lead) + bend > self.capacity[links]
        may_slip = near_empty | near_full
        if may_slip.any():
            link_numbers = np.arange(len(self.target))[links]
            self._search(link_numbers[may_slip], part.spread(time_s)[may_slip])
        self.lead[links] = lead
        self.last_s[nodes] = time_s
        return sources.phases

    def _check_links_to_the_stop(self) -> None:
        """Between a node's last moment and the stop, there may be an earlier slip."""
        behind = self.last_s < self.stop_s
        if behind.any():
            part = self._select(behind)
            pieces = self.clocks.pieces_at(part.nodes, self.stop_s)
            time_s = np.full(len(part.nodes), self.stop_s)
            self._advance_links(part, time_s, phase_on_piece(*pieces, time_s))

    def _search(self, link_numbers: Array, times_s: Array) -> None:
        """Search each of these links for a slip, from its target's last sample up to the link's time."""
        clock_of = cache(self._clock_of)
        for number, time_s in zip(link_numbers.tolist(), times_s.tolist(), strict=True):
            link = self.network.links[self.positions[number]]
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
        if earliest([self.failure, failure]) is not self.failure:
            self.failure = failure
            self.stop_s = failure.time_s
            self.singled_out.stop(failure)
