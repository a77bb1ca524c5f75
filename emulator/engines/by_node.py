"""`predict` for any network: every node's `Timeline` in one process, taken in order of emulated time."""

from __future__ import annotations

import heapq
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.engines import boot
from emulator.engines.outcome import Outcome
from emulator.model.boot.start import Start, with_latencies
from emulator.model.network import Network
from emulator.model.oscillator import Oscillator
from emulator.model.records import NodeRecord, RunFailure, earliest
from emulator.model.samples import sample_dtype
from emulator.model.timeline import ENDLESS, Timeline
from emulator.programs.loading import load_controllers

_TIDY_EVERY = 1024  # moments of one node between packing its rows and forgetting its old pieces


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
    timelines = [
        Timeline(network, name, laws[name], oscillators[name], clocks, booted.handovers.get(name))
        for name in network.index
    ]
    packed: list[list[NDArray[Any]]] = [[] for _ in timelines]
    moments = [0] * len(timelines)
    failure: RunFailure | None = None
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
        moments[i] += 1
        if moments[i] % _TIDY_EVERY == 0:
            packed[i].append(_take_rows(timeline))
            _forget(timeline, timelines)
    records = [
        NodeRecord(
            timeline.name,
            timeline.ticks_gone(),
            failure=failure,
            events=timeline.events,
            faults_not_reached=timeline.faults_not_reached(),
            boot=booted.start.nodes.get(timeline.name),
        )
        for timeline in timelines
    ]
    samples = {
        timeline.name: np.concatenate([*parts, _take_rows(timeline)])
        for timeline, parts in zip(timelines, packed, strict=True)
    }
    return Outcome(records, samples, failure, booted.counters)


def _take_rows(timeline: Timeline) -> NDArray[Any]:
    """Move a timeline's rows into an array, where they take far less memory."""
    rows = np.array(timeline.rows, sample_dtype(len(timeline.buffers)))
    timeline.rows.clear()
    return rows


def _forget(timeline: Timeline, timelines: list[Timeline]) -> None:
    """Drop the pieces of a node's clock that neither it nor any of its targets will look at again."""
    network = timeline.network
    name = timeline.name
    targets = [timelines[network.index[link.target]] for link in network.outputs[name]]
    needed_s = [target.oldest_needed_s(target.buffers[name]) for target in targets if not target.done]
    timeline.clock.forget(min(needed_s, default=timeline.time_s), keep=timeline.history)
