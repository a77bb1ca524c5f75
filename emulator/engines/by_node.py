"""`predict` for any network: every node's `Timeline` in one process, taken in order of emulated time."""

from __future__ import annotations

import heapq
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator import progress
from emulator.engines import boot
from emulator.engines.outcome import Outcome, Unfinished
from emulator.model.boot.start import Start, with_latencies
from emulator.model.network import Network
from emulator.model.oscillator import Oscillator
from emulator.model.records import NodeRecord, RunFailure, earliest
from emulator.model.samples import as_array, sample_dtype
from emulator.model.timeline import ENDLESS, Timeline
from emulator.programs.loading import load_controllers

_TIDY_EVERY = 1024  # moments of one node between packing its rows and forgetting its old pieces
_TELL_EVERY = 64  # moments of any node between reports of progress


class Recorded:
    """A timeline, with the rows that it has given moved into arrays, where they take far less memory."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self._moments = 0
        self._packed: dict[int, NDArray[Any]] = {}  # by their first sample, so that Ctrl-C cannot double one

    def pack_if_due(self) -> bool:
        """Call this after each moment. Returns whether it was due."""
        self._moments += 1
        if self._moments % _TIDY_EVERY:
            return False
        self._pack()
        return True

    def samples(self) -> NDArray[Any]:
        self._pack()
        return np.concatenate([*self._packed.values(), np.empty(0, self._dtype())])

    def record(self, failure: RunFailure | None) -> NodeRecord:
        timeline = self.timeline
        return NodeRecord(
            timeline.name,
            timeline.ticks_gone(),
            failure=failure,
            events=timeline.events,
            faults_not_reached=timeline.faults_not_reached(),
        )

    def _pack(self) -> None:
        if rows := self.timeline.rows:
            packed = as_array(rows, len(self.timeline.buffers))
            self._packed[int(packed["k"][0])] = packed
            rows.clear()

    def _dtype(self) -> np.dtype[Any]:
        return sample_dtype(len(self.timeline.buffers))


def simulate(network: Network) -> Outcome:
    """Predict a run by always passing the earliest moment in the network, which never has to wait."""
    network = network.as_exact()
    laws = load_controllers(network)
    oscillators = {node.name: Oscillator(node, network.run.seed) for node in network.nodes}
    clocks = {name: oscillator.clock for name, oscillator in oscillators.items()}
    booted = boot.BootOutcome(Start({}, None), {}, {})
    if network.boot:
        booted = boot.simulate(network, laws, oscillators)
        network = with_latencies(network, booted.start.nodes)
    if booted.start.failure:
        records = [
            NodeRecord(name, failure=booted.start.failure, boot=booted.start.nodes.get(name))
            for name in network.index
        ]
        no_rows = {name: np.empty(0, sample_dtype(len(links))) for name, links in network.inputs.items()}
        return Outcome(records, no_rows, booted.start.failure, booted.counters, booted.start.timed_out)
    nodes: dict[str, Recorded] = {}

    def outcome_of(records: list[NodeRecord], failure: RunFailure | None) -> Outcome:
        for record in records:
            record.boot = booted.start.nodes.get(record.name)
        return Outcome(
            records, {name: node.samples() for name, node in nodes.items()}, failure, booted.counters
        )

    try:
        for name, oscillator in oscillators.items():
            handover = booted.handovers.get(name)
            nodes[name] = Recorded(Timeline(network, name, laws[name], oscillator, clocks, handover))
        failure = _pass_moments(network, list(nodes.values()))
        return outcome_of([node.record(failure) for node in nodes.values()], failure)
    except KeyboardInterrupt:
        events = {name: node.timeline.events for name, node in nodes.items()}
        so_far = [NodeRecord(name, events=events.get(name, [])) for name in network.index]
        raise Unfinished(outcome_of(so_far, None)) from None


def _pass_moments(network: Network, nodes: list[Recorded]) -> RunFailure | None:
    """Take every timeline to its end, and return the earliest failure."""
    timelines = [node.timeline for node in nodes]
    failure: RunFailure | None = None
    moments = 0
    likely_moments = len(nodes) * (timelines[0].ticks // network.controller.poll_period + 1)
    # A heap of each unfinished node's next moment and its index. These are plain pairs for speed.
    queue = [(timeline.next_moment_s(), i) for i, timeline in enumerate(timelines)]
    heapq.heapify(queue)
    while queue:
        _, i = heapq.heappop(queue)
        timeline = timelines[i]
        passed = timeline.step(ENDLESS)
        assert passed
        if not timeline.done:
            heapq.heappush(queue, (timeline.next_moment_s(), i))
        if timeline.failure is not failure:  # a new one, which may bring every node's end forward
            failure = earliest([failure, timeline.failure])
            assert failure is not None
            for other in timelines:
                other.stop(failure)
                other.failure = failure
            queue = sorted((timelines[j].next_moment_s(), j) for _, j in queue)
        if nodes[i].pack_if_due():
            _forget(timeline, timelines)
        moments += 1
        if moments % _TELL_EVERY == 0:
            progress.tell("Predicting", moments / likely_moments)
    return failure


def _forget(timeline: Timeline, timelines: list[Timeline]) -> None:
    """Drop the pieces of a node's clock that neither it nor any of its targets will look at again."""
    network = timeline.network
    name = timeline.name
    targets = [timelines[network.index[link.target]] for link in network.outputs[name]]
    needed_s = [target.oldest_needed_s(target.buffers[name]) for target in targets if not target.done]
    timeline.clock.forget(min(needed_s, default=timeline.time_s), keep=timeline.history)
