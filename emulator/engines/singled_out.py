"""The few nodes of a large network that `arrays` leaves to the classes of `model/`, in part or in whole.

    a node that                                          has its clock in     has its buffers in
    nothing below applies to                             the arrays           the arrays
    changes frequency, follows a trace,                  an `Oscillator`      the arrays
      or is the source of a node in the next row
    meets any other fault, or has an input that          an `Oscillator`      a `Timeline`
      jitters or drifts, or its own controller

So the rules of faults are written only once. Every piece that an `Oscillator` makes is copied to the arrays.
Nothing is copied the other way, since all the clocks that a `Timeline` reads are those of oscillators.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from emulator.engines.by_node import Recorded
from emulator.model import control
from emulator.model.clock import START_PHASE
from emulator.model.network import Fault, FaultKind, Network, NodeSpec
from emulator.model.oscillator import Oscillator
from emulator.model.records import Event, RunFailure
from emulator.model.timeline import ENDLESS, Timeline


def need_timelines(network: Network) -> set[str]:
    """The nodes for which the arrays can do nothing."""
    names = {node.name for node in network.nodes if node.controller}
    names.update(link.target for link in network.links if link.jitter_s or link.drift_s_per_s)
    for fault in network.faults:
        names.update(_struck_by(network, fault))
    return names


def _struck_by(network: Network, fault: Fault) -> Iterator[str]:
    """The nodes at whose buffers a fault acts. A "heal" acts only where a partition has."""
    if fault.target is not None:
        yield fault.target
    elif fault.node is not None and fault.kind != FaultKind.FREQUENCY:
        yield fault.node
        yield from (link.target for link in network.outputs[fault.node])
    for name in fault.nodes:
        for link in (*network.inputs[name], *network.outputs[name]):
            if fault.separates(link.source, link.target):
                yield link.target


class OwnClock:
    """The oscillator of a node whose samples the arrays take, and the changes of its frequency."""

    def __init__(self, network: Network, node: NodeSpec, oscillator: Oscillator) -> None:
        assert network.run.ticks is not None
        self.events: list[Event] = []
        self._node = node
        self._oscillator = oscillator
        self._ticks = network.run.ticks
        self._period = network.controller.poll_period
        self._delay = network.controller.delay
        self._moment_ticks = 0  # the ticks before its next moment
        self._moment_s = 0.0
        near = (network.faults[position] for position in network.faults_near(node.name))
        own = [fault for fault in near if fault.node == node.name]
        # Those that have yet to become events, with the next at the end of each list.
        self._timed = sorted((fault for fault in own if fault.tick is None), key=lambda fault: fault.at_s)
        by_tick = ((fault.tick, fault) for fault in own if fault.tick is not None)
        self._by_tick = sorted((pair for pair in by_tick if pair[0] < self._ticks), key=lambda pair: pair[0])
        for fault in (*self._timed, *(fault for _, fault in self._by_tick)):
            oscillator.plan(fault)
        self._timed.reverse()
        self._by_tick.reverse()
        oscillator.finalise(self._phase_of_correction(1))

    def plan(self, samples_taken: int) -> tuple[float, float, float]:
        """The time of the next moment, and the least and the greatest frequency from the last until then."""
        clock = self._oscillator.clock
        last_s = self._moment_s
        self._moment_ticks = min((samples_taken + 1) * self._period, self._ticks)
        self._moment_s = clock.time_at(self._moment_ticks + START_PHASE)
        return self._moment_s, *clock.rate_range(last_s, self._moment_s)

    def steer(self, number: int, correction_ppm: float) -> float:
        """Pass the sample with this number, and return the frequency that its correction gives."""
        if self._timed or self._by_tick:
            self.pass_faults()
        until_phase = self._phase_of_correction(number + 1)
        return self._oscillator.apply_correction(correction_ppm, self._moment_s, until_phase)

    def pass_faults(self) -> None:
        """Make events of the faults up to the next moment. At one time, those by tick come last."""
        clock = self._oscillator.clock
        due = []
        while self._timed and self._timed[-1].at_s <= self._moment_s:
            fault = self._timed.pop()
            due.append(self._event(fault, clock.ticks_before(fault.at_s), fault.at_s))
        while self._by_tick and self._by_tick[-1][0] <= self._moment_ticks:
            tick, fault = self._by_tick.pop()
            due.append(self._event(fault, tick, clock.time_at(tick + START_PHASE)))
        self.events += sorted(due, key=lambda event: event.time_s)

    def _event(self, fault: Fault, ticks: int, time_s: float) -> Event:
        return Event(fault.kind, self._node.name, self._node.start_tick + ticks, time_s, value=fault.value)

    def _phase_of_correction(self, number: int) -> float:
        ticks = number * self._period
        return math.inf if ticks > self._ticks else ticks + self._delay + START_PHASE


class SingledOut:
    """The oscillators and the timelines of one network, each under its node's position."""

    def __init__(self, network: Network) -> None:
        whole = need_timelines(network)
        names = whole | {link.source for name in whole for link in network.inputs[name]}
        names.update(node.name for node in network.nodes if node.trace)
        names.update(fault.node for fault in network.faults if fault.node is not None)
        nodes = {position: node for position, node in enumerate(network.nodes) if node.name in names}

        self.oscillators = {position: Oscillator(node, network.run.seed) for position, node in nodes.items()}
        self.own_clocks: dict[int, OwnClock] = {}
        self.timelines: dict[int, Recorded] = {}
        clocks = {node.name: self.oscillators[position].clock for position, node in nodes.items()}
        for position, node in nodes.items():
            oscillator = self.oscillators[position]
            if node.name in whole:
                law = control.BUNDLED[network.controller_of(node.name).kind]
                self.timelines[position] = Recorded(Timeline(network, node.name, law, oscillator, clocks))
            else:
                self.own_clocks[position] = OwnClock(network, node, oscillator)
        self._running = list(self.timelines.values())

    def next_moment_s(self) -> float:
        """That of the earliest timeline, or infinity once all are done."""
        return min((each.timeline.next_moment_s() for each in self._running), default=math.inf)

    def oldest_needed_s(self) -> float:
        """The earliest time at which a timeline can still find a slip, or ask a source for its phase."""
        needed_s = math.inf
        for recorded in self._running:
            timeline = recorded.timeline
            needed_s = min(
                needed_s, timeline.time_s, *map(timeline.oldest_needed_s, timeline.buffers.values())
            )
        return needed_s

    def step(self, until_s: float) -> list[RunFailure]:
        """Take each timeline as far towards a time as its sources allow. Returns any failures."""
        for recorded in self._running:
            timeline = recorded.timeline
            while not timeline.done and timeline.next_moment_s() <= until_s and timeline.step(ENDLESS):
                recorded.pack_if_due()
        failures = [each.timeline.failure for each in self._running if each.timeline.failure]
        self._running = [each for each in self._running if not each.timeline.done]
        return failures

    def piece_after(self, position: int, number: int) -> tuple[float, float, float]:
        """The time, phase and rate of an oscillator's next piece. Past its last: the horizon, and no rate."""
        oscillator = self.oscillators[position]
        clock = oscillator.clock
        from_end = number - oscillator.pieces_made  # a clock's first piece is number 0, and is not counted
        if from_end == 0:
            return clock.horizon_s, 0.0, 0.0
        return clock.times[from_end], clock.phases[from_end], clock.rates[from_end]

    def stop(self, failure: RunFailure) -> None:
        for recorded in self.timelines.values():
            recorded.timeline.stop(failure)

    def forget(self, before_s: float) -> None:
        for oscillator in self.oscillators.values():
            oscillator.clock.forget(before_s)
