"""One node's physics: its clock, its samples, its faults and its slips, in order of emulated time.

Nothing here touches a frame. A controller sees occupancies, and those are arithmetic on clocks, so the
same class serves `predict`, where a node's sources are the other timelines' clocks, and a running node,
where they are copies kept up by messages.

The timeline moves from one *moment* to the next: a sample, a fault, the end of the run, or the time at
which the run is to stop. A moment waits for two things: the ticks before it must have run, and each
source's clock must be final up to when the frames then arriving had left. The earliest moment in the
whole network never waits on a clock, so there is no deadlock and no need of a coordinator. Passing a
moment searches the ticks since the last one for a slip.

A slip sets `failure`, and with it the time to stop. It need not be the network's earliest, so the driver
tells every node of every failure through `stop`, and each goes on up to the least time that it hears of.
"""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Callable, Mapping
from typing import NamedTuple

from emulator.model import outages
from emulator.model.clock import START_PHASE, Clock
from emulator.model.control import Controller, Sample
from emulator.model.elastic_buffer import ElasticBuffer, Slip
from emulator.model.network import Fault, LinkSpec, Network
from emulator.model.oscillator import Oscillator
from emulator.model.records import DOWN, Event, RunFailure, earliest
from emulator.model.samples import Row, SampleFilter, landmarks
from emulator.model.steering import ControlError, Steering

ENDLESS = 2**62
"""The ticks of a run that has no end."""


class _Planned(NamedTuple):
    time_s: float  # when it reaches this node
    fault: Fault


def slip_failure(network: Network, link: LinkSpec, slip: Slip) -> RunFailure:
    tick = network.node(link.target).start_tick + slip.tick
    if slip.kind == "underflow":
        what = f"ran dry: the frame that {link.target} needs for tick {tick} had not arrived"
    else:
        what = (
            f"spilled: a frame arrived before {link.target}'s tick {tick} with {link.capacity} already held"
        )
    return RunFailure(
        slip.kind, f"The buffer of {link.name} {what}.", link.target, link.name, tick, slip.time_s
    )


def control_failure(name: str, tick: int, time_s: float, error: ControlError) -> RunFailure:
    message = f"At tick {tick} the controller of {name} {error.cause}."
    return RunFailure(error.status, message, name, None, tick, time_s, error.traceback)


class Timeline:
    def __init__(
        self,
        network: Network,
        name: str,
        law: type[Controller],
        oscillator: Oscillator,
        sources: Mapping[str, Clock],
    ) -> None:
        self.network, self.name = network, name
        self.oscillator, self.clock = oscillator, oscillator.clock
        self.steering = Steering(network, name, law)
        self.buffers = {
            link.source: ElasticBuffer(
                link, network.relative_latency(link), sources[link.source], network.run.seed
            )
            for link in network.inputs[name]
        }
        self._inlets = list(self.buffers.values())
        self.ticks = ENDLESS if network.run.ticks is None else network.run.ticks
        self.time_s = 0.0  # of the last moment passed
        self.next_tick = 0  # the ticks before the next sample, or before the end
        self.occupancies = [link.occupancy for link in network.inputs[name]]
        self.rows: list[Row] = []  # for the driver to take
        self.events: list[Event] = []
        self.failure: RunFailure | None = None
        self.stop_s = math.inf
        self.done = False
        self.crashed = False
        self.discarded: Callable[[str], int] | None = None  # frames of a source that are no longer held
        self._exact = network.run.timing == "exact"
        self._start_tick = network.node(name).start_tick
        self._period, self._delay = network.controller.poll_period, network.controller.delay
        # Pieces of its own clock to keep, so that it can still count its ticks up to a stop in its past.
        self.history = 4096 + self._delay // self._period
        self._ending = False  # no sample is left
        self._began = 0  # the ticks run when the controller began
        self._agenda: list[_Planned] = []
        self._outages = outages.Outages(network, name)
        every = network.run.record_every
        self._sieve = SampleFilter(every, landmarks(network), len(self.buffers)) if every > 1 else None
        # Wires first, as they decide when a source's crash is felt. A live source announces its own.
        for fault in sorted(network.faults, key=lambda fault: fault.kind != "latency"):
            if self._exact or fault.node in (None, name):
                self.plan(fault)
        oscillator.finalise(self._plan_next_sample())

    def plan(self, fault: Fault) -> None:
        """Put a fault on the agenda, if it concerns this node. A source's is dated by the source's clock."""
        time_s = fault.at_s
        if fault.node == self.name:
            if fault.kind != "restart":
                self.oscillator.plan(fault)
        elif fault.node in self.buffers and fault.kind != "frequency":
            inlet = self.buffers[fault.node]
            time_s = inlet.wire.arrival(fault.at_s + inlet.skew_s)
        elif fault.target != self.name:
            return
        elif fault.kind == "latency":
            assert fault.source is not None and fault.value is not None
            self.buffers[fault.source].wire.change(fault.at_s, fault.value)
        insort(self._agenda, _Planned(time_s, fault), key=lambda planned: planned.time_s)

    def stop(self, failure: RunFailure) -> None:
        """Go no further than a failure's time, if it is the earliest so far."""
        assert failure.time_s is not None
        self.failure = earliest([self.failure, failure])
        self.stop_s = min(self.stop_s, failure.time_s)

    def next_moment_s(self) -> float:
        time_s = min(self.clock.time_at(self.next_tick + START_PHASE), self.stop_s)
        return min(time_s, self._agenda[0].time_s) if self._agenda else time_s

    def tick_limit(self) -> int:
        """The ticks that may run before a fault or the stop has to be dealt with."""
        time_s = min(self._agenda[0].time_s, self.stop_s) if self._agenda else self.stop_s
        if time_s == math.inf:
            return self.ticks
        time_s = min(time_s, self.clock.horizon_s, self.clock.time_at(self.ticks))
        return min(self.ticks, self.clock.ticks_before(time_s))

    def ticks_gone(self) -> int:
        """The ticks that come before the end or the stop."""
        if self.stop_s == math.inf:
            return self.ticks
        return min(self.ticks, self.clock.ticks_before(self.stop_s))

    def step(self, ticks_run: int) -> bool:
        """Pass the next moment if nothing holds it up. Returns whether it did."""
        ticks = self.next_tick
        if not (self._agenda or self.failure or self._ending):
            return ticks <= ticks_run and self._take_sample(self.clock.time_at(ticks + START_PHASE), ticks)
        if self.done:
            return False
        time_s = self.clock.time_at(ticks + START_PHASE)
        planned = self._agenda[0] if self._agenda and self._agenda[0].time_s <= time_s else None
        if planned:
            time_s = max(planned.time_s, self.time_s)
        if stopping := time_s > self.stop_s:
            time_s, planned = max(self.stop_s, self.time_s), None
        if planned or stopping:
            ticks = self.clock.ticks_before(time_s)
        if ticks > ticks_run:
            return False
        if not (planned or stopping or self._ending):
            return self._take_sample(time_s, ticks)
        if self._exact:
            for inlet in self._inlets:
                if (planned or not inlet.down) and inlet.source.horizon_s < inlet.departure(time_s):
                    return False
            self._search_until(time_s, ticks)
        self.time_s = time_s
        if not planned or time_s > self.stop_s:
            self.done = True
            return True
        if not self._exact:  # a live node may hear of a fault after the fact
            ticks, time_s = ticks_run, max(time_s, self.clock.time_at(ticks_run - 1))
        self._suffer(self._agenda.pop(0).fault, time_s, ticks)
        return True

    def look_ahead(self, tick: int) -> None:
        """Search up to a tick whose frame is awaited. If it underflows, the frame may never come."""
        if self.done or tick >= min(self.next_tick, self.tick_limit()):
            return
        time_s = self.clock.time_at(tick)
        for inlet in self.buffers.values():
            if not inlet.down and inlet.source.horizon_s >= inlet.wire.departure(time_s):
                self._search(inlet, tick + 1)

    def oldest_needed_s(self, inlet: ElasticBuffer) -> float:
        """The earliest time at which this inlet's source can still be asked for its phase."""
        return inlet.departure(self.clock.time_at(self.clock.phase_at(self.time_s) - 2))

    def _search_until(self, until_s: float, ticks: int) -> None:
        """Search the ticks before a time, and find what overflows between the last of them and then."""
        for inlet in self.buffers.values():
            if not inlet.down:
                self._search(inlet, ticks)
                if inlet.checked == ticks < self.ticks:
                    slip = inlet.first_slip(self.clock, ticks, ticks + 1, inlet.link.capacity)
                    if slip and slip.time_s <= until_s:
                        self.stop(slip_failure(self.network, inlet.link, slip))

    def _search(self, inlet: ElasticBuffer, ticks: int) -> None:
        slip = inlet.first_slip(self.clock, inlet.checked, ticks, inlet.link.capacity)
        inlet.checked = ENDLESS if slip else max(inlet.checked, ticks)
        if slip:
            self.stop(slip_failure(self.network, inlet.link, slip))

    def _take_sample(self, time_s: float, ticks: int) -> bool:
        clock, occupancies, seen, error = self.clock, [], {}, 0
        for inlet in self._inlets:
            if inlet.down:
                occupancies.append(DOWN)
                continue
            if not self._exact:
                occupancy = inlet.occupancy(time_s, ticks)
            elif (surveyed := inlet.survey(clock, time_s, ticks, self._period)) is None:
                return False
            else:
                occupancy = surveyed
                if inlet.checked < ticks:
                    self._search(inlet, ticks)
            link = inlet.link
            occupancies.append(occupancy)
            seen[link.source] = occupancy
            error += occupancy - link.set_point
        self.time_s = time_s
        if time_s > self.stop_s:
            self.done = True
        elif self.crashed:
            self.oscillator.steer(0.0, time_s, self._plan_next_sample())
        else:
            tick, steering = self._start_tick + ticks, self.steering
            try:
                correction_ppm = steering.correction_ppm(Sample(tick, ticks - self._began, error, seen))
            except ControlError as cause:
                self.stop(control_failure(self.name, tick, time_s, cause))
                if self._exact:
                    self._search_until(time_s, ticks)
                self.done = True
                return True
            frequency_hz = self.oscillator.steer(correction_ppm, time_s, self._plan_next_sample())
            self.occupancies, number = occupancies, ticks // self._period
            if self._sieve is None or self._sieve.keeps(number, occupancies):
                self.rows.append((number, time_s, frequency_hz, steering.samples_limited, occupancies))
        return True

    def _plan_next_sample(self) -> float:
        """Returns the phase from which its correction will hold."""
        self.next_tick = ticks = self.next_tick + self._period
        if ticks > self.ticks:
            self.next_tick, self._ending = self.ticks, True
            return math.inf
        return ticks + self._delay + START_PHASE

    def _suffer(self, fault: Fault, time_s: float, ticks: int) -> None:
        kind = fault.kind
        if fault.node == self.name:
            if kind != "frequency" and self.crashed == (kind == "crash"):
                return
            self.events.append(
                Event(kind, self.name, self._start_tick + ticks, fault.at_s, value=fault.value)
            )
            if kind != "frequency":
                self.crashed, self._began = kind == "crash", ticks
                self.steering.reset()
                for inlet in self.buffers.values():
                    self.switch(inlet, not self.crashed, outages.TARGET_DOWN, time_s, ticks)
        elif fault.node is not None:
            inlet = self.buffers[fault.node]
            sent = inlet.source.ticks_before(fault.at_s)
            self.switch(inlet, kind == "restart", outages.SOURCE_DOWN, time_s, ticks, sent)
        elif kind in ("cut", "restore"):
            assert fault.source is not None
            self.switch(self.buffers[fault.source], kind == "restore", outages.CUT, time_s, ticks)
        else:
            tick = self._start_tick + ticks
            self.events.append(Event(kind, self.name, tick, time_s, fault.source, value=fault.value))

    def switch(
        self, inlet: ElasticBuffer, up: bool, reason: str, time_s: float, ticks: int, sent: int | None = None
    ) -> None:
        """Add or remove one reason for a link to be down, when `ticks` have run."""
        if up:
            discarded = self.discarded(inlet.link.source) if self.discarded else 0
            event = self._outages.restore(inlet, reason, time_s, ticks, sent, discarded)
        else:
            event = self._outages.cut(inlet, reason, time_s, ticks, sent)
        if event:
            self.events.append(event)
