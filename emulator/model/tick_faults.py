"""Faults that are dated by a tick, and so owe nothing to the clocks.

Such a fault takes hold between a node's tick k - 1 and its tick k. A link is down on just those of its
target's ticks on which some reason holds: a cut, a partition, a crash of the target, or a crash of the
source λ ticks earlier. It keeps its λ, so when it comes back it reads the frame that it would have read
anyway.

The faults of one tick act together, and only what they change in the end becomes an event. A link that
one partition frees and the next one cuts again stays down.
"""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Iterator, Mapping

from emulator.model.clock import START_PHASE, Clock
from emulator.model.elastic_buffer import ElasticBuffer
from emulator.model.faults import UNDOES
from emulator.model.network import Fault, FaultKind, Network
from emulator.model.outages import Outages, reasons_changed
from emulator.model.records import Event

NEVER = 2**63
"""The tick of the next fault, when none is left."""


def _tick(fault: Fault) -> int:
    assert fault.tick is not None
    return fault.tick


class TickFaults:
    """The faults by tick that one node has yet to feel. Ticks are counted from the node's start."""

    def __init__(
        self, network: Network, name: str, buffers: Mapping[str, ElasticBuffer], outages: Outages
    ) -> None:
        self.next_tick = NEVER
        self._name = name
        self._start_tick = network.node(name).start_tick
        self._buffers = buffers
        self._outages = outages
        # Each list is in order of tick. A source's crashes and restarts are under its name, since they
        # count its ticks and not this node's. All other faults are under None.
        self._agendas: dict[str | None, list[Fault]] = {}

    def plan(self, fault: Fault, ticks_run: int = 0) -> None:
        """Put a fault on the agenda, if it concerns this node."""
        is_own = self._name in (fault.node, fault.target)
        if is_own or any(reasons_changed(fault, self._name, self._buffers)):
            source = None if fault.node == self._name else fault.node
            insort(self._agendas.setdefault(source, []), fault, key=_tick)
            self.look_again(ticks_run)

    def look_again(self, ticks_run: int) -> None:
        """Work out `next_tick`, which moves if some λ changes. A fault that is overdue comes at once."""
        firsts = [self._due(source, agenda[0]) for source, agenda in self._agendas.items() if agenda]
        self.next_tick = max(min(firsts, default=NEVER), ticks_run)

    def pending(self) -> Iterator[tuple[int, Fault]]:
        """Each fault that is still to come, with the tick on which this node will feel it."""
        for source, agenda in self._agendas.items():
            for fault in agenda:
                yield self._due(source, fault), fault

    def first_frame_needed(self, source: str) -> float:
        """The earliest of a source's frames with which one of these faults could bring its link back."""
        buffers = {source: self._buffers[source]}
        first: float = math.inf
        for owner in (None, source):
            for fault in self._agendas.get(owner, ()):
                if fault.kind in UNDOES and any(reasons_changed(fault, self._name, buffers)):
                    first = min(first, self._due(owner, fault) - buffers[source].relative_latency)
                    break
        return first

    def apply(self, tick: int, time_s: float, crashed: bool) -> list[Event]:
        """Apply the faults that are due by this tick. `crashed` is the node's state before them."""
        label = self._start_tick + tick
        was_down = {source: bool(buffer.outages) for source, buffer in self._buffers.items()}
        is_crashed = crashed
        events = []
        due = list(self._take_due(tick))
        for fault in due:
            for buffer, reason in reasons_changed(fault, self._name, self._buffers):
                if fault.kind in UNDOES:
                    buffer.outages.discard(reason)
                else:
                    buffer.outages.add(reason)
            if fault.value is not None:
                events.append(Event(fault.kind, self._name, label, time_s, fault.source, value=fault.value))
            elif fault.node == self._name:
                is_crashed = fault.kind == FaultKind.CRASH

        if is_crashed != crashed:
            events.append(
                Event(FaultKind.CRASH if is_crashed else FaultKind.RESTART, self._name, label, time_s)
            )
        for source, buffer in self._buffers.items():
            if bool(buffer.outages) != was_down[source]:
                by_source = any(fault.node == source for fault in due)
                events.append(self._outages.changed_on_tick(buffer, tick, time_s, by_source=by_source))
        self.look_again(tick)
        return events

    def _take_due(self, tick: int) -> Iterator[Fault]:
        for source, agenda in self._agendas.items():
            while agenda and self._due(source, agenda[0]) <= tick:
                yield agenda.pop(0)

    def _due(self, source: str | None, fault: Fault) -> int:
        return _tick(fault) + (0 if source is None else self._buffers[source].relative_latency)


class Unclocked:
    """What a network's faults do at one node if all of them are dated by ticks, worked out with no clocks.

    An event still needs a time. It gets that of its tick by the node's uncorrected oscillator.
    """

    def __init__(self, network: Network, name: str) -> None:
        clock = Clock(network.node(name).uncorrected_hz)
        buffers = {  # only their outages and their λ are used, so any clock will do for their sources
            link.source: ElasticBuffer(link, network.relative_latency(link), clock, network.run.seed)
            for link in network.inputs[name]
        }
        faults = TickFaults(network, name, buffers, Outages(network, name))
        self._faults = {position: network.faults[position] for position in network.faults_near(name)}
        for fault in self._faults.values():
            faults.plan(fault)
        self._due_ticks = {fault: tick for tick, fault in faults.pending()}

        self.events: list[Event] = []
        crashed = False
        while (tick := faults.next_tick) < (network.run.ticks or NEVER):
            for event in faults.apply(tick, clock.time_at(tick + START_PHASE), crashed):
                self.events.append(event)
                if event.kind in (FaultKind.CRASH, FaultKind.RESTART):
                    crashed = event.kind == FaultKind.CRASH

    def faults_not_reached(self, ticks_run: int) -> list[int]:
        """The positions among the network's faults of those that the node would have felt only later."""
        return [
            position
            for position, fault in self._faults.items()
            if self._due_ticks.get(fault, -1) >= ticks_run
        ]
