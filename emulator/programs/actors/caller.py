"""Runs an actor: turns the frames of a block into events, and calls the handlers on the events' ticks."""

from __future__ import annotations

import math
import operator
from collections.abc import Hashable
from functools import partial
from typing import Any

from emulator.guard.beacon import STEP
from emulator.model.warnings import RunWarning
from emulator.programs.actors.agenda import Agenda, Phase
from emulator.programs.actors.inlet import Inlet
from emulator.programs.actors.outlet import QUEUE_BYTES, Outlet
from emulator.programs.actors.packets import (
    NUMBERS,
    PIECE_BYTES,
    Envelope,
    Kind,
    Packet,
    message_bytes,
    packet_bytes,
)
from emulator.programs.actors.payloads import UnreadableError, pack, preview, unpack
from emulator.programs.actors.router import Router
from emulator.programs.actors.topology import topology_of
from emulator.programs.calls import AppCallError, Caller
from emulator.words import count as count_of
from emulator.words import suggestion

_ACTOR_MODULE = f"{__package__}.actor"  # which imports this one
_EVENTS = {"on_message": "messages", "on_publish": "publications", "on_timer": "timers"}
_REPAIR_TICKS = 1024
_REPAIR_BYTES_PER_NODE = 128  # about ten times a node's share of the news, so that news cannot fill a link


class ActorCaller(Caller):
    """Does nothing on the ticks between events. `now` is a label, and `_tick` is counted from the start."""

    app: Any  # an Actor
    may_sleep = True

    def __init__(self, actor: Any) -> None:
        super().__init__(actor)
        actor._caller = self
        topology = topology_of(actor._resolved)
        self._topology = topology
        self._node = topology.index[actor.node]
        self._origin: int = actor.start_ticks[actor.node]
        self._agenda = Agenda()
        self._own_bytes = 0  # of messages to itself that have yet to arrive
        self._report_ticks: set[int] = set()  # those that are on the agenda
        self._called: set[str] = set()  # the handlers that have had an event
        self._first_due: int | None = None  # the label on which this actor's first publication is due
        self._repair_ticks = (
            _REPAIR_TICKS + _REPAIR_BYTES_PER_NODE * len(topology.names) // topology.smallest_frame
        )

        longest_bytes = packet_bytes(PIECE_BYTES, detours=len(topology.names))
        self._inlets = {
            source: Inlet(link.frame_size, longest_bytes)
            for source, link in actor.inputs.items()
            if topology.index[source] in topology.actors
        }
        self._outlets = [Outlet(size) for size in self._sizes.values()]
        outlets = zip((topology.index[target] for target in self._sizes), self._outlets, strict=True)
        to_actors = {target: outlet for target, outlet in outlets if target in topology.actors}
        self._router = Router(topology, self._node, to_actors)
        if self._tick or not all(link.up for link in actor.inputs.values()):  # as after a restart
            self._plan_report(self._tick)

    @property
    def _tick(self) -> int:
        return self.now - self._origin

    def wake_tick(self, tick: int) -> float:
        if any(outlet.is_busy for outlet in self._outlets):
            return tick
        if any(inlet.unfinished for inlet in self._inlets.values()):
            return tick
        next_tick = self._agenda.next_tick
        return self._origin + next_tick if isinstance(next_tick, int) else math.inf

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        first = tick - self._origin
        for rank, (source, frames) in enumerate(zip(self._sources, inputs, strict=False)):
            inlet = self._inlets.get(source)
            if inlet and (inlet.unfinished or frames != bytes(len(frames))):
                self._read(inlet, rank, first, frames)
        agenda = self._agenda
        while agenda.next_tick < first + count:
            self.now = self._origin + int(agenda.next_tick)
            self._cells[STEP] = self.now - tick
            action = agenda.pop()
            action()
        self.now = tick + count - 1
        return self._frames(first, count)

    def sent_before_failure(self, tick: int) -> tuple[int, list[bytes]]:
        count = self.now - tick
        return count, self._frames(tick - self._origin, count)

    def link_changed(self, source: str) -> None:
        if source in self._inlets:
            self._inlets[source].unfinished = b""
            self._plan_report(self._tick)

    def work_left_undone(self) -> list[RunWarning]:
        """An actor that keeps publishing always has some under way, so only the first is worth a note."""
        if self._first_due is not None and self._first_due > self.now and "on_publish" not in self._called:
            short = count_of(self._first_due - self.now, "tick")
            self._host.note(self.now, f"The run ended {short} before its first publication was due.")
        return []

    def release(self) -> None:
        super().release()
        self._agenda = Agenda()

    # What the actor asks for

    def send(self, target: str, message: object) -> int:
        index = self._topology.index
        if not isinstance(target, str) or target not in index:
            hint = suggestion(target, index) if isinstance(target, str) else "A target is a node's name."
            raise AppCallError(f"sent a message to {target!r:.80}, which is no node. {hint}")
        payload = pack(message)
        if index[target] == self._node:
            envelope, arrival = self._send_to_itself(payload)
        else:
            envelope, arrival = self._router.send(self._tick, index[target], payload)
        self._note("send", envelope, payload, target=target, due=arrival, text=preview(payload))
        start_tick: int = self.app.start_ticks[target]
        return start_tick + arrival

    def broadcast(self, message: object) -> None:
        payload = pack(message)
        envelope = self._router.broadcast(self._tick, payload)
        self._note("broadcast", envelope, payload, text=preview(payload))

    def publish(self, message: object) -> int:
        payload = pack(message)
        envelope = self._router.publish(self._tick, payload)
        self._plan_delivery(envelope, payload)
        due = self._router.due(envelope)
        self._note("announce", envelope, payload, due=due, text=preview(payload))
        if self._first_due is None:
            self._first_due = self._origin + due
        return self._origin + due

    def set_timer(self, name: Hashable, ticks: int) -> None:
        _check_timer_name(name)
        try:
            wait_ticks = operator.index(ticks)
        except TypeError:
            raise AppCallError(
                f"set the timer {name!r:.80} for {ticks!r:.80} ticks, which is no integer."
                " Write set_timer(name, ticks) with a whole number of ticks"
            ) from None
        if wait_ticks < 0:
            raise AppCallError(f"set the timer {name!r:.80} for {wait_ticks} ticks, which is in the past")
        self._agenda.set(name, self._tick + wait_ticks, Phase.TIMER, partial(self._call, "on_timer", name))

    def cancel_timer(self, name: Hashable) -> None:
        _check_timer_name(name)
        self._agenda.cancel(name)

    def _send_to_itself(self, payload: bytes) -> tuple[Envelope, int]:
        cost_bytes = message_bytes(len(payload))
        if self._own_bytes + cost_bytes > QUEUE_BYTES:
            raise AppCallError(
                f"could not send a message: its queue to itself is full. That holds {QUEUE_BYTES:,} bytes."
                " Send less on one tick"
            )
        envelope = self._router.envelope(Kind.MESSAGE, self._tick, self._node)

        def arrive() -> None:
            self._own_bytes -= cost_bytes
            self._deliver(envelope, payload)

        self._own_bytes += cost_bytes
        self._agenda.add(self._tick + 1, Phase.MESSAGE, self._node, arrive)
        return envelope, self._tick + 1

    # What comes over the links

    def _read(self, inlet: Inlet, rank: int, first: int, frames: bytes) -> None:
        for tick, line in inlet.read(first, frames):
            if packet := self._router.parse(line):
                self._agenda.add(tick, Phase.PACKET, rank, partial(self._receive, tick, packet, line))
            else:
                self._plan_repair(tick)

    def _receive(self, tick: int, packet: Packet, line: bytes) -> None:
        try:
            payload = self._router.receive(tick, packet, line)
        except UnreadableError:
            self._plan_repair(tick)
            return
        if payload is not None:
            self._plan_delivery(packet.envelope, payload)

    def _plan_delivery(self, envelope: Envelope, payload: bytes) -> None:
        deliver = partial(self._deliver, envelope, payload)
        if envelope.kind is not Kind.PUBLICATION:
            self._agenda.add(self._tick, Phase.MESSAGE, envelope.source, deliver)
        elif (due := self._router.due(envelope)) >= self._tick:
            # Those of one source and tick may have come by different routes, so their numbers order them.
            self._agenda.add(due, Phase.PUBLICATION, envelope.source * NUMBERS + envelope.number, deliver)

    def _deliver(self, envelope: Envelope, payload: bytes) -> None:
        try:
            message = unpack(payload)
        except UnreadableError:  # no Actor sent it, since `pack` would have refused
            return
        source = self._topology.names[envelope.source]
        sent = self.app.start_ticks[source] + envelope.sent
        if envelope.kind is Kind.PUBLICATION:
            self._note("publish", envelope, payload, source=source, sent=sent)
            self._call("on_publish", source, message)
        else:
            self._note("message", envelope, payload, source=source, sent=sent)
            self._call("on_message", source, message)

    def _call(self, name: str, *arguments: object) -> None:
        """Call a handler. An actor may ignore events on purpose, so the lack of one is only noted."""
        handler = getattr(self.app, name)
        if name not in self._called:
            self._called.add(name)
            if getattr(handler, "__module__", None) == _ACTOR_MODULE:
                self._host.note(self.now, f"Its Actor has no {name}, so {_EVENTS[name]} went unheard.")
        handler(*arguments)

    def _note(self, kind: str, envelope: Envelope, payload: bytes, **fields: object) -> None:
        """For `store/messages.py`."""
        self._host.trace(self.now, kind, {"number": envelope.number, "bytes": len(payload), **fields})

    def _frames(self, first: int, count: int) -> list[bytes]:
        return [
            outlet.take(first, count) if outlet.is_busy else bytes(count * outlet.frame_size)
            for outlet in self._outlets
        ]

    # Faults

    def _plan_repair(self, damage_tick: int) -> None:
        """What was damaged may have been news, which a report brings again. One in each period is enough."""
        self._plan_report((damage_tick // self._repair_ticks + 1) * self._repair_ticks)

    def _plan_report(self, tick: int) -> None:
        if tick not in self._report_ticks:
            self._report_ticks.add(tick)
            self._agenda.add(tick, Phase.REPORT, 0, self._report)

    def _report(self) -> None:
        self._report_ticks.remove(self._tick)
        topology = self._topology
        changes = {}
        for source in self._inlets:
            link = self.app.inputs[source]
            number = topology.hop_between[topology.index[source], self._node]
            latency = link.logical_latency + self.app.start_ticks[source] - self._origin if link.up else None
            if latency != topology.hops[number].latency:
                changes[number] = latency
        self._router.report(self._tick, changes)


def _check_timer_name(name: object) -> None:
    try:
        hash(name)
    except TypeError:
        raise AppCallError(
            f"named a timer {name!r:.80}, which cannot be a dict's key. Use a string, a number or a tuple"
        ) from None
