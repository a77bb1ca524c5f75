"""One node's physics: its clock, its samples, its faults and its slips, in order of emulated time.

Nothing here touches a frame. A controller sees occupancies, and those are arithmetic on clocks. So the same
class serves `predict`, where a node's sources are the other timelines' clocks, and a running node, where
they are copies that messages keep up to date.

The timeline moves from one *moment* to the next. A moment is a sample, a fault, the end of the run, or the
time at which a failure stops the run. It waits for two things: the ticks before it must have run, and each
source's clock must be final up to when the frames then arriving had left. The earliest moment in the whole
network never has to wait for a clock, so there is no deadlock and no need for a coordinator. Passing a
moment searches the ticks since the last one for a slip.

A slip sets `failure`, and with it the time to stop. Another node may have failed earlier, so the caller
tells every timeline of every failure through `stop`, and each goes on up to the least time that it hears of.
"""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Mapping, Sequence
from dataclasses import replace
from struct import pack
from typing import NamedTuple

from emulator.model.absence import lasting_faults
from emulator.model.clock import START_PHASE, Clock
from emulator.model.control import Controller, Sample
from emulator.model.elastic_buffer import ElasticBuffer, Outage, Slip
from emulator.model.faults import PARTITION_FAULTS, UNDOES
from emulator.model.network import Fault, FaultKind, LinkSpec, Network, Timing
from emulator.model.oscillator import Oscillator
from emulator.model.outages import Outages, reasons_changed
from emulator.model.records import DOWN, BootedLink, Event, RunFailure, Status, earliest
from emulator.model.samples import SampleFilter, landmarks, sample_format
from emulator.model.steering import ControlError, Steering
from emulator.model.tick_faults import NEVER, TickFaults

ENDLESS = 2**62
"""The ticks of a run that has no end."""

_HISTORY_PIECES = 4096


class _PlannedFault(NamedTuple):
    """A fault, and the time at which this node feels it. A source's crash has to cross the wire first."""

    time_s: float
    fault: Fault


class Handover(NamedTuple):
    """What a node's boot passes on to its run, beside the clocks."""

    steering: Steering
    started_s: float
    start_count: int
    links: Sequence[BootedLink]


def _is_timed_latency(fault: Fault) -> bool:
    return fault.kind == FaultKind.LATENCY and fault.tick is None


def slip_failure(network: Network, link: LinkSpec, slip: Slip) -> RunFailure:
    """A slip, as the user is told of it."""
    tick = network.node(link.target).start_tick + slip.tick
    if slip.kind == Status.UNDERFLOW:
        what = f"ran dry: the frame that {link.target} needs for tick {tick} had not arrived"
    else:
        what = (
            f"spilled: a frame arrived before {link.target}'s tick {tick} with {link.capacity} already held"
        )
    message = f"The buffer of {link.name} {what}."
    return RunFailure(slip.kind, message, node=link.target, link=link.name, tick=tick, time_s=slip.time_s)


def control_failure(name: str, tick: int, time_s: float, error: ControlError) -> RunFailure:
    """A controller's error, as the user is told of it."""
    message = f"At tick {tick} the controller of {name} {error.cause}."
    return RunFailure(error.status, message, node=name, tick=tick, time_s=time_s, traceback=error.traceback)


class Timeline:
    """One node's oscillator, elastic buffers and controller, which `step` moves through emulated time.

    Ticks here are counted from the node's start, except in events and failures, which the user sees.
    """

    # Without these, Python is slower to find each of so many attributes, and every method too.
    __slots__ = (
        "_agenda", "_controller_began", "_delay", "_exact", "_filter", "_last_sample_taken", "_period",
        "_reads_counters", "_row_format", "_start_tick", "awaits_successor", "buffers", "changes_process",
        "clock", "crashed", "done", "events", "events_by_tick", "failure", "history", "name", "network",
        "next_tick", "occupancies", "oscillator", "outages", "rows", "steering", "stop_s", "tick_faults",
        "ticks", "time_s",
    )  # fmt: skip

    def __init__(
        self,
        network: Network,
        name: str,
        law: type[Controller],
        oscillator: Oscillator,
        sources: Mapping[str, Clock],
        boot: Handover | None = None,
    ) -> None:
        inputs = network.inputs[name]
        origin_s = boot.started_s if boot else 0.0
        self.network = network
        self.name = name
        self.oscillator = oscillator
        self.clock = oscillator.clock
        self.steering = boot.steering if boot else Steering(network, name, law)
        self.outages = Outages(network, name)
        self.buffers = {
            link.source: ElasticBuffer(
                link, network.relative_latency(link), sources[link.source], network.run.seed, origin_s
            )
            for link in inputs
        }
        self.ticks = ENDLESS if network.run.ticks is None else network.run.ticks
        self._exact = network.run.timing == Timing.EXACT
        self._start_tick = network.node(name).start_tick
        self._period = network.controller.poll_period
        self._delay = network.controller.delay
        self.history = _HISTORY_PIECES + self._delay // self._period
        """The pieces of its clock to keep, so that it can still count its ticks up to a stop in its past."""

        # Where it has got to.
        self.time_s = self.clock.time_at(START_PHASE)  # of the last moment passed
        self.next_tick = 0  # the ticks before the next sample, or before the end
        self.stop_s = math.inf  # the time of the earliest failure known
        self.done = False
        self.crashed = False
        self.changes_process = False  # set by a running node, whose process ends with each crash
        self.awaits_successor = False  # the node clears this once a new process has taken it over
        self._last_sample_taken = False
        self._controller_began = -boot.start_count if boot else 0  # the ticks run when the controller began
        self._agenda: list[_PlannedFault] = []  # in order of time
        self.tick_faults = TickFaults(network, name, self.buffers, self.outages)
        self.events_by_tick: set[Event] = set()  # those of the events that `tick_faults` gave

        # What has come of it.
        self.occupancies = [link.occupancy for link in inputs]  # at the latest sample
        self.rows: list[bytes] = []  # for the caller to take away
        self._row_format = sample_format(len(inputs))
        self.events: list[Event] = []
        self.failure: RunFailure | None = None
        every = network.run.record_every
        self._filter = SampleFilter(every, landmarks(network), len(inputs)) if every > 1 else None

        self._reads_counters = boot is not None
        if boot:
            self.occupancies = [link.occupancy or 0 for link in boot.links]
            for booted in boot.links:
                self.buffers[booted.source].added = booted.added

        # Changes of latency are planned first, as they decide when a source's crash is felt.
        near = (network.faults[position] for position in network.faults_near(name))
        for fault in sorted(near, key=_is_timed_latency, reverse=True):
            # Under live timing a source announces its own crash when that happens, unless its tick is known.
            if self._exact or fault.node in (None, name) or fault.tick is not None:
                self.plan(fault)
        oscillator.finalise(self._plan_next_sample())

    def plan(self, fault: Fault, ticks_run: int = 0) -> None:
        """Put a fault on the agenda, if it concerns this node. A source's is dated by the source's clock."""
        if fault.tick is not None:
            if fault.node == self.name and fault.kind != FaultKind.RESTART and fault.tick < self.ticks:
                self.oscillator.plan(fault)
            self.tick_faults.plan(fault, ticks_run)
            return
        time_s = fault.at_s
        if fault.kind in PARTITION_FAULTS:
            if not any(reasons_changed(fault, self.name, self.buffers)):
                return
        elif fault.node == self.name:
            if fault.kind != FaultKind.RESTART:
                self.oscillator.plan(fault)
        elif fault.node in self.buffers and fault.kind != FaultKind.FREQUENCY:
            buffer = self.buffers[fault.node]
            time_s = buffer.wire.arrival(fault.at_s + buffer.skew_s)
        elif fault.target != self.name:
            return
        elif fault.kind == FaultKind.LATENCY:
            assert fault.source is not None and fault.value is not None
            self.buffers[fault.source].wire.change(fault.at_s, fault.value)
        insort(self._agenda, _PlannedFault(time_s, fault), key=lambda planned: planned.time_s)

    def stop(self, failure: RunFailure) -> None:
        """Go no further than a failure's time, if it is the earliest so far."""
        assert failure.time_s is not None
        self.failure = earliest([self.failure, failure])
        self.stop_s = min(self.stop_s, failure.time_s)

    def end_at(self, ticks: int) -> None:
        """Go on as if the run had had this length from its start. No later tick may have run."""
        self.ticks = ticks
        self.oscillator.drop_faults_from(ticks)
        if self._filter:
            self._filter.keep_also(ticks // self._period)
        if self.next_tick > ticks:
            self.next_tick = ticks
            self._last_sample_taken = True
            self.oscillator.finalise(math.inf)

    def resume(self, ticks: int, time_s: float, earlier: list[Event]) -> list[Event]:
        """Live timing: go on from this tick and time, with every link lost, as a node that rejoins does.

        `earlier` are the node's events so far. The faults that are past leave no events, but those of their
        changes of frequency, latency and error rate that are still in force are returned.
        """
        for fault in lasting_faults(earlier):
            self.plan(fault)
        for buffer in self.buffers.values():
            buffer.outages.add(Outage.SOURCE_LOST)
        for event in earlier:
            if event.source and event.logical_latency is not None:
                source_start = self.network.start_ticks[event.source]
                self.buffers[event.source].relative_latency = (
                    event.logical_latency + source_start - self._start_tick
                )
        while self._agenda and self._agenda[0].time_s <= time_s:
            self._apply_fault(self._agenda.pop(0).fault, time_s, ticks)
        self._apply_tick_faults(time_s, ticks)
        changes = {(event.kind, event.source): event for event in self.events if event.value is not None}
        self.events.clear()

        self.awaits_successor = False  # this process has no application to lose
        self.time_s = time_s
        self._controller_began = ticks
        self.next_tick = ticks - ticks % self._period
        self._last_sample_taken = False
        self.oscillator.resume(time_s, ticks + START_PHASE)
        self.oscillator.finalise(self._plan_next_sample())
        return [replace(event, time_s=time_s) for event in changes.values()]

    def planned_outage_ticks(self, source: str) -> list[int]:
        """The ticks from which a source's link is to be down, by its crashes and by faults by tick.

        Only what is still to come is counted. A source that has crashed goes on sending idle frames.
        """
        buffer = self.buffers[source]
        ticks = [
            tick
            for tick, fault in self.tick_faults.pending()
            if fault.kind not in UNDOES and any(reasons_changed(fault, self.name, {source: buffer}))
        ]
        for planned in self._agenda:
            if planned.fault.node == source and planned.fault.kind == FaultKind.CRASH:
                ticks.append(buffer.source.ticks_before(planned.fault.at_s) + buffer.relative_latency)
        return ticks

    def set_source_crashed(self, source: str, crashed: bool) -> None:
        """Live timing: take a source's word for its state, in place of all that it announced before."""
        self._agenda = [planned for planned in self._agenda if planned.fault.node != source]
        outages = self.buffers[source].outages
        if crashed:
            outages.add(Outage.SOURCE_CRASHED)
        else:
            outages.discard(Outage.SOURCE_CRASHED)

    def restore_lost_source(self, source: str, ticks_run: int, first_frame: int) -> None:
        """Live timing: a source that was lost speaks again, and no frame before this one may be read."""
        time_s = max(self.clock.time_at(ticks_run + START_PHASE), self.time_s)
        event = self.outages.restore(self.buffers[source], Outage.SOURCE_LOST, time_s, ticks_run, first_frame)
        self._record(event)
        self.tick_faults.look_again(ticks_run)
        if event and self._reads_counters:
            self._restart_counters([event], time_s, ticks_run)

    def next_moment_s(self) -> float:
        ticks = min(self.next_tick, self.tick_faults.next_tick)
        return min(self.clock.time_at(ticks + START_PHASE), self._next_fault_or_stop_s())

    def tick_limit(self) -> int:
        """The ticks that may run before a fault or the stop has to be dealt with."""
        limit = min(self.ticks, self.tick_faults.next_tick)
        if not self._agenda and self.stop_s == math.inf:
            return limit
        time_s = min(self._next_fault_or_stop_s(), self.clock.horizon_s, self.clock.time_at(self.ticks))
        return min(limit, self.clock.ticks_before(time_s))

    def ticks_gone(self) -> int:
        """The ticks that come before the end or the stop."""
        if self.stop_s == math.inf:
            return self.ticks
        return min(self.ticks, self.clock.ticks_before(self.stop_s))

    def faults_not_reached(self) -> list[int]:
        """The positions among the network's faults of those that concern this node, and have not come yet."""
        if not self._agenda and self.tick_faults.next_tick == NEVER:
            return []
        pending = {planned.fault for planned in self._agenda}
        pending |= {fault for _, fault in self.tick_faults.pending()}
        faults = self.network.faults
        return [position for position in self.network.faults_near(self.name) if faults[position] in pending]

    def working_buffers(self) -> list[ElasticBuffer]:
        """The buffers of the links that are up."""
        return [buffer for buffer in self.buffers.values() if not buffer.outages]

    def oldest_needed_s(self, buffer: ElasticBuffer) -> float:
        """The earliest time at which this buffer's source can still be asked for its phase."""
        two_ticks_ago_s = self.clock.time_at(self.clock.phase_at(self.time_s) - 2)
        return buffer.departure(two_ticks_ago_s)

    def step(self, ticks_run: int) -> bool:
        """Pass the next moment if nothing holds it up. Returns whether it did."""
        ticks = self.next_tick
        fault_tick = self.tick_faults.next_tick
        if not (self._agenda or self.failure or self._last_sample_taken or fault_tick <= ticks):
            # The usual case, in which the next moment can only be a sample.
            return ticks <= ticks_run and self._take_sample(self.clock.time_at(ticks + START_PHASE), ticks)
        if self.done:
            return False

        time_s = self.clock.time_at(ticks + START_PHASE)
        tick_fault_is_next = fault_tick <= ticks and fault_tick < self.ticks
        if tick_fault_is_next:
            time_s = max(self.clock.time_at(fault_tick + START_PHASE), self.time_s)
        fault_is_next = bool(self._agenda) and self._agenda[0].time_s <= time_s
        if fault_is_next:
            time_s = max(self._agenda[0].time_s, self.time_s)
        if time_s > self.stop_s:
            stop_s = max(self.stop_s, self.time_s)
            return self._pass_end(stop_s, self.clock.ticks_before(stop_s), ticks_run)
        if fault_is_next:
            return self._pass_fault(time_s, self.clock.ticks_before(time_s), ticks_run)
        if tick_fault_is_next:
            return self._pass_fault(time_s, fault_tick, ticks_run, by_tick=True)
        if self._last_sample_taken:
            return self._pass_end(time_s, ticks, ticks_run)
        return ticks <= ticks_run and self._take_sample(time_s, ticks)

    def look_ahead(self, tick: int) -> None:
        """Search up to a tick whose frame is awaited. If it underflows, the frame may never come."""
        if self.done or tick >= min(self.next_tick, self.tick_limit()):
            return
        time_s = self.clock.time_at(tick)
        for buffer in self.working_buffers():
            if buffer.source.horizon_s >= buffer.wire.departure(time_s):
                self._search(buffer, tick + 1)

    def _next_fault_or_stop_s(self) -> float:
        return min(self._agenda[0].time_s, self.stop_s) if self._agenda else self.stop_s

    # The three kinds of moment. In each, `ticks` come before the moment, and it returns whether it passed.

    def _take_sample(self, time_s: float, ticks: int) -> bool:
        occupancies = []  # of every link, for the record
        visible = {}  # of the links that are up, for the controller
        error = 0
        for source, buffer in self.buffers.items():
            if buffer.outages:
                occupancies.append(DOWN)
                continue
            if self._exact:
                occupancy = buffer.sample(self.clock, time_s, ticks, self._period)
                if occupancy is None:
                    return False
                if buffer.checked < ticks:
                    self._search(buffer, ticks)
            else:
                occupancy = buffer.occupancy(time_s, ticks)
            occupancies.append(occupancy)
            occupancy -= buffer.added
            visible[source] = occupancy
            error += occupancy - buffer.link.set_point

        self.time_s = time_s
        if time_s > self.stop_s:  # the search has just found a slip
            self.done = True
        elif self.crashed:
            self.oscillator.apply_correction(0.0, time_s, self._plan_next_sample())
        else:
            sample = Sample(self._start_tick + ticks, ticks - self._controller_began, error, visible)
            self._steer(sample, time_s, ticks, occupancies)
        return True

    def _pass_fault(self, time_s: float, ticks: int, ticks_run: int, by_tick: bool = False) -> bool:
        # A restart must wait for the new process: a controller made in the old one would be lost with it.
        if self.awaits_successor:
            return False
        # A fault may bring a link back, so the links that are down are waited for as well.
        awaited = list(self.buffers.values())
        if ticks > ticks_run or not self._advance_to(time_s, ticks, awaited, before_tick=True):
            return False
        if time_s > self.stop_s:  # the search has just found a slip
            self.done = True
            return True
        if not self._exact:  # a live node may hear of a fault after the fact
            ticks = ticks_run
            time_s = max(time_s, self.clock.time_at(ticks_run - 1))
        events_before = len(self.events)
        if by_tick:
            self._apply_tick_faults(time_s, ticks)
        else:
            self._apply_fault(self._agenda.pop(0).fault, time_s, ticks)
            self.tick_faults.look_again(ticks)
        if self._reads_counters:
            self._restart_counters(self.events[events_before:], time_s, ticks)
        return True

    def _pass_end(self, time_s: float, ticks: int, ticks_run: int) -> bool:
        if ticks > ticks_run or not self._advance_to(time_s, ticks, self.working_buffers()):
            return False
        self.done = True
        return True

    def _advance_to(
        self, time_s: float, ticks: int, awaited: list[ElasticBuffer], before_tick: bool = False
    ) -> bool:
        """Search for slips up to a time and move there, unless an awaited source's clock is not yet final."""
        if self._exact:
            if any(buffer.source.horizon_s < buffer.departure(time_s) for buffer in awaited):
                return False
            self._search_until(time_s, ticks, before_tick)
        self.time_s = time_s
        return True

    # Control.

    def _steer(self, sample: Sample, time_s: float, ticks: int, occupancies: list[int]) -> None:
        """Ask the controller for a correction, apply it, and record the sample."""
        try:
            correction_ppm = self.steering.correction_ppm(sample)
        except ControlError as error:
            self.stop(control_failure(self.name, sample.tick, time_s, error))
            if self._exact:
                self._search_until(time_s, ticks)
            self.done = True
            return
        frequency_hz = self.oscillator.apply_correction(correction_ppm, time_s, self._plan_next_sample())
        self.occupancies = occupancies
        number = ticks // self._period
        if self._filter is None or self._filter.keeps(number, occupancies):
            limited = self.steering.samples_limited
            self.rows.append(pack(self._row_format, number, time_s, frequency_hz, limited, *occupancies))

    def _plan_next_sample(self) -> float:
        """Move `next_tick` on, and return the phase from which that sample's correction will hold."""
        self.next_tick += self._period
        if self.next_tick > self.ticks:
            self.next_tick = self.ticks
            self._last_sample_taken = True
            return math.inf
        return self.next_tick + self._delay + START_PHASE

    # Slips.

    def _search_until(self, until_s: float, ticks: int, before_tick: bool = False) -> None:
        """Search the ticks before a time, and find what overflows between the last of them and then.

        A tick at that very time is searched too, unless `before_tick`: a fault comes first, and may spare it.
        """
        for buffer in self.working_buffers():
            self._search(buffer, ticks)
            if buffer.checked == ticks and ticks < self.ticks:
                slip = buffer.first_slip(self.clock, ticks, ticks + 1, buffer.link.capacity)
                if slip and slip.time_s <= until_s and not (before_tick and slip.kind == Status.UNDERFLOW):
                    self.stop(slip_failure(self.network, buffer.link, slip))

    def _search(self, buffer: ElasticBuffer, ticks: int) -> None:
        slip = buffer.first_slip(self.clock, buffer.checked, ticks, buffer.link.capacity)
        if slip:
            buffer.checked = ENDLESS  # only its first slip matters
            self.stop(slip_failure(self.network, buffer.link, slip))
        else:
            buffer.checked = max(buffer.checked, ticks)

    # Faults. Those on a frequency or a latency are already part of the clock or the wire, from `plan`.

    def _apply_fault(self, fault: Fault, time_s: float, ticks: int) -> None:
        if fault.node == self.name:
            self._apply_own_fault(fault, time_s, ticks)
        elif fault.node is not None:
            buffer = self.buffers[fault.node]
            sent = buffer.source.ticks_before(fault.at_s)
            switch = self.outages.restore if fault.kind == FaultKind.RESTART else self.outages.cut
            self._record(switch(buffer, Outage.SOURCE_CRASHED, time_s, ticks, sent))
        elif fault.value is None:
            switch = self.outages.restore if fault.kind in UNDOES else self.outages.cut
            for buffer, reason in reasons_changed(fault, self.name, self.buffers):
                self._record(switch(buffer, reason, time_s, ticks))
        else:
            tick = self._start_tick + ticks
            self._record(Event(fault.kind, self.name, tick, time_s, fault.source, value=fault.value))

    def _apply_own_fault(self, fault: Fault, time_s: float, ticks: int) -> None:
        event = Event(fault.kind, self.name, self._start_tick + ticks, fault.at_s, value=fault.value)
        if fault.kind == FaultKind.FREQUENCY:
            self._record(event)
            return
        crashes = fault.kind == FaultKind.CRASH
        if crashes == self.crashed:  # `bittide fault` got there before the configuration did
            return
        self._record(event)
        self._set_crashed(crashes, ticks)
        switch = self.outages.cut if crashes else self.outages.restore
        for buffer in self.buffers.values():
            self._record(switch(buffer, Outage.TARGET_CRASHED, time_s, ticks))

    def _apply_tick_faults(self, time_s: float, ticks: int) -> None:
        for event in self.tick_faults.apply(ticks, time_s, self.crashed):
            self._record(event)
            self.events_by_tick.add(event)
            if event.kind in (FaultKind.CRASH, FaultKind.RESTART):
                self._set_crashed(event.kind == FaultKind.CRASH, ticks)
            elif event.kind == FaultKind.LATENCY:
                assert event.source is not None and event.value is not None
                self._change_wire(event.source, time_s, event.value)

    def _restart_counters(self, events: list[Event], time_s: float, ticks: int) -> None:
        """After a boot, a link that comes back begins its counter again at 0."""
        for event in events:
            if event.kind == FaultKind.RESTORE and event.source:
                buffer = self.buffers[event.source]
                buffer.added = buffer.occupancy(time_s, ticks) - buffer.link.occupancy

    def _change_wire(self, source: str, time_s: float, latency_s: float) -> None:
        """Change a latency whose time was not known beforehand, and date anew what has to cross that wire."""
        self.buffers[source].wire.change(time_s, latency_s)
        crossing = [planned.fault for planned in self._agenda if planned.fault.node == source]
        self._agenda = [planned for planned in self._agenda if planned.fault.node != source]
        for fault in crossing:
            self.plan(fault)

    def _set_crashed(self, crashed: bool, ticks: int) -> None:
        self.crashed = crashed
        self.awaits_successor = crashed and self.changes_process
        self._controller_began = ticks
        self.steering.reset()

    def _record(self, event: Event | None) -> None:
        if event:
            self.events.append(event)
