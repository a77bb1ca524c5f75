"""Live timing: a node's oscillator is its host's clock, and nothing waits for agreement.

The node wakes every quantum, and runs the ticks and takes the samples that it owes, each as of its own
time. Its copy of a source's clock is placed on its own time axis by the arrival stamps of datagrams, so
frames are dated by when they left, however late either process woke.

A tick whose frame is not here, or has not yet crossed the emulated wire, is a *stall*: the clock stands
at that tick until the node next finds the frame there. A buffer that goes past its capacity is an
*overrun*, counted once until it has come back.
"""

from __future__ import annotations

import math
from itertools import pairwise

from emulator.model.control import Controller
from emulator.model.elastic_buffer import ElasticBuffer, Slip
from emulator.model.network import Fault, FaultKind, Network
from emulator.model.records import Event, RunFailure, Status
from emulator.model.timeline import slip_failure
from emulator.node import messages
from emulator.node.datapath import Computation, ProgramError
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.mailbox import Mailbox
from emulator.node.messages import Note
from emulator.node.node import Node

_MOST_BLOCKS = 64  # in one `advance`, so that a node far behind still sends what it has


class LiveNode(Node):
    def __init__(self, network: Network, name: str, program: Computation, law: type[Controller]) -> None:
        super().__init__(network, name, program, law)
        assert network.run.slowdown
        self._slowdown = network.run.slowdown
        covers = [
            network.relative_latency(link) / network.node(link.target).uncorrected_hz
            for link in network.links
        ]
        self.quantum_s = min(max(min(covers, default=math.inf) * self._slowdown / 10, 0.001), 0.025)
        self.held = False
        self._now_s = 0.0  # emulated
        self._epochs_s: dict[str, float] = {}  # each on its own node's wall clock
        self._source_held: dict[str, int] = {}  # at which tick
        self._overrun: set[str] = set()
        self._broken: RunFailure | None = None
        self.timeline.discarded = self._discarded
        for inlet in self.timeline.buffers.values():
            inlet.source.horizon_s = math.inf

    def advance(self, now_s: float) -> None:
        self._listen(now_s)
        self._news = False
        if self.running and self._broken:
            self.fail(self._broken)
        if not self.running or self.crashing:
            self.wake_s = math.inf
        elif self.held or now_s >= self.wake_s:
            assert self.epoch_s is not None
            self.first_tick_s, self._now_s = self.epoch_s, (now_s - self.epoch_s) / self._slowdown
            self._place_sources()
            enough = self.datapath.ticks_run + self.block
            blocks = (self._run_owed() for _ in range(_MOST_BLOCKS) if self.datapath.ticks_run < enough)
            behind = all(blocks)
            self._grants.renew()
            if self.timeline.done and self.running and not self.crashing:
                self._halt(now_s)
            elif self.running:
                self.wake_s = now_s if behind else self._next_quantum_s(now_s)

    def emulated_s(self, now_s: float) -> float:
        return 0.0 if self.epoch_s is None else max(now_s - self.epoch_s, 0.0) / self._slowdown

    def position(self, now_s: float) -> tuple[float, float]:
        return (self.datapath.ticks_run, self.emulated_s(now_s)) if self.held else super().position(now_s)

    def inject(self, fault: Fault) -> None:
        """Suffer a fault that the configuration did not plan."""
        self.timeline.plan(fault)
        self.timeline.oscillator.finalise()
        self._tell_clock()
        self.wake_s = -math.inf

    def _start(self, epoch_s: float) -> None:
        """Around a cycle with no frame in it, every node would stall for the one before, for ever."""
        super()._start(epoch_s)
        empty = [link for link in self.network.inputs[self.name] if not self.network.relative_latency(link)]
        cycle = self.network.lsn.offending_cycle() if empty else None
        for link in empty:
            if cycle and (link.source, link.target) in pairwise(cycle.nodes):
                self.fail(slip_failure(self.network, link, Slip(Status.UNDERFLOW, 0, 0.0)))

    def _application_failed(self, failure: RunFailure) -> None:
        self._broken = failure
        if self.running:
            self.fail(failure)

    def _discarded(self, source: str) -> int:
        return self.datapath.queues[source].first

    def _take_event(self, event: Event) -> None:
        if event.kind in ("crash", "restart"):
            self._tell_targets(messages.encode(messages.POWER, event.kind == "restart", event.time_s))
        super()._take_event(event)

    def _hear(self, mailbox: Mailbox, note: Note) -> None:
        super()._hear(mailbox, note)
        kind, source = note[0], mailbox.peer
        if kind == messages.GO:
            self._epochs_s[source] = note[1]
        elif source not in self.timeline.buffers:
            return
        elif kind == messages.HOLD:
            self._source_held[source] = note[1]
        elif kind == messages.RESUME:
            self._source_held.pop(source, None)
            self.timeline.buffers[source].source.hold(note[1], note[2])
        elif kind == messages.POWER:
            self._place_sources()
            self.timeline.plan(Fault(note[2], FaultKind.RESTART if note[1] else FaultKind.CRASH, source))

    def _place_sources(self) -> None:
        """Bring the estimate of each source's clock up to date."""
        assert self.epoch_s is not None
        for source, inlet in self.timeline.buffers.items():
            if source in self._epochs_s:
                their_epoch_s = self._epochs_s[source] + self.mailboxes[source].offset_s
                inlet.skew_s = (their_epoch_s - self.epoch_s) / self._slowdown
            # A source that has gone quiet is taken to run on, but no further than would starve this node.
            received = self.datapath.queues[source].received()
            inlet.ceiling = (
                received + self.network.relative_latency(inlet.link) + 1
                if received < self.timeline.ticks
                else math.inf
            )
            if source in self._source_held:
                inlet.ceiling = min(inlet.ceiling, self._source_held[source] - 0.5)

    def _run_owed(self) -> bool:
        """Run one block of the ticks that are owed. Returns whether there may be more."""
        timeline, datapath, clock = self.timeline, self.datapath, self.timeline.clock
        self._catch_up(self._now_s)
        if not self.running or self.crashing or timeline.done:
            return False
        start = datapath.ticks_run
        if self.held and not self._resume(start):
            return False
        owed = min(
            clock.ticks_before(self._now_s), timeline.next_tick, timeline.tick_limit(), start + self.block
        )
        if owed <= start:
            return False
        stop = min(owed, start + datapath.runnable(), *self._credits.values())
        inlets = [inlet for inlet in timeline.buffers.values() if not inlet.down]
        for inlet in inlets:
            slip = inlet.first_slip(
                clock, start, stop, inlet.link.capacity if self.network.run.strict else math.inf
            )
            if slip:
                stop = slip.tick
        if stop > start:
            try:
                datapath.run(stop - start)
            except ProgramError as error:
                self._application_failed(error.failure)
                return False
            self._count_overruns(inlets, stop)
            return True
        self._stall(start, inlets)
        return False

    def _count_overruns(self, inlets: list[ElasticBuffer], ticks_run: int) -> None:
        time_s = self.timeline.clock.time_at(ticks_run - 1)
        for inlet in inlets:
            source = inlet.link.source
            if inlet.occupancy(time_s, ticks_run) < inlet.link.capacity:
                self._overrun.discard(source)
            elif source not in self._overrun:
                self._overrun.add(source)
                self.record.overruns[source] += 1

    def _stall(self, tick: int, inlets: list[ElasticBuffer]) -> None:
        if self.network.run.strict:
            clock = self.timeline.clock
            for inlet in inlets:
                slip = inlet.first_slip(clock, tick, tick + 1, inlet.link.capacity)
                if not slip and self.datapath.queues[inlet.link.source].reach() <= tick:
                    slip = Slip(Status.UNDERFLOW, tick, clock.time_at(tick))
                if slip:
                    self.fail(slip_failure(self.network, inlet.link, slip))
                    return
        self.held = True
        self.record.stalls += 1
        self._tell_targets(messages.encode(messages.HOLD, tick))

    def _resume(self, tick: int) -> bool:
        if not self.datapath.runnable() or min(self._credits.values(), default=UNBOUNDED) <= tick:
            return False
        for inlet in self.timeline.buffers.values():
            if not inlet.down and inlet.arrived(self._now_s) < tick - inlet.relative_latency:
                return False
        self.held = False
        self.timeline.clock.hold(tick, self._now_s)
        self.timeline.oscillator.finalise()
        self._tell_targets(messages.encode(messages.RESUME, tick, self._now_s))
        return True
