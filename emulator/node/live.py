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
from emulator.model.timeline import Timeline, slip_failure
from emulator.node.datapath import Computation, ProgramError
from emulator.node.mailbox import Mailbox
from emulator.node.messages import Go, Message, Power, Resume, Stall, encode
from emulator.node.node import Node, Stage

_WAKES_PER_FLIGHT = 10
_SHORTEST_QUANTUM_S = 0.001
_LONGEST_QUANTUM_S = 0.025
_MOST_BLOCKS = 64  # in one `advance`, so that a node far behind still sends what it has


def _quantum_s(network: Network, slowdown: float) -> float:
    """A node must wake several times before the frames in flight on the shortest link have all been read."""
    flights_s = [
        network.relative_latency(link) / network.node(link.target).uncorrected_hz for link in network.links
    ]
    wanted_s = min(flights_s, default=math.inf) * slowdown / _WAKES_PER_FLIGHT
    return min(max(wanted_s, _SHORTEST_QUANTUM_S), _LONGEST_QUANTUM_S)


class LiveNode(Node):
    """A node whose ticks are driven by the wall clock, so that real delay and drift affect its buffers."""

    def __init__(self, network: Network, name: str, program: Computation, law: type[Controller]) -> None:
        super().__init__(network, name, program, law)
        assert network.run.slowdown
        self._slowdown = network.run.slowdown
        self.quantum_s = _quantum_s(network, self._slowdown)
        self.stalled = False
        self._emulated_now_s = 0.0
        self._peer_epochs_s: dict[str, float] = {}  # each on its own node's wall clock
        self._stalled_sources: dict[str, int] = {}  # and the tick at which each stands
        self._overrunning: set[str] = set()  # the sources whose buffers are past their capacity
        self._app_failure: RunFailure | None = None  # one in `setup` is kept until the run starts

    def _prepare_run(self, timeline: Timeline) -> None:
        super()._prepare_run(timeline)
        timeline.outages.discarded = self._discarded

    def advance(self, now_s: float) -> None:
        if self._listen(now_s):
            return
        self._has_news = False
        if self.stage is Stage.RUNNING and self._app_failure:
            self.fail(self._app_failure)
        if not self._can_tick():
            self.wake_s = math.inf
            return
        if not self.stalled and now_s < self.wake_s:
            return

        assert self.epoch_s is not None
        self.first_tick_s = self.epoch_s
        self._emulated_now_s = (now_s - self.epoch_s) / self._slowdown
        self._place_sources()
        still_behind = self._run_owed_ticks()
        self._grants.renew()
        if self.timeline.done and self._can_tick():
            self._halt(now_s)
        elif self.stage is Stage.RUNNING:
            self.wake_s = now_s if still_behind else self._next_quantum_s(now_s)

    def emulated_s(self, now_s: float) -> float:
        """The emulated time at a wall time. It is 0 until the start."""
        if self.epoch_s is None:
            return 0.0
        return max(now_s - self.epoch_s, 0.0) / self._slowdown

    def position(self, now_s: float) -> tuple[float, float]:
        if self.stalled:
            return self.datapath.ticks_run, self.emulated_s(now_s)
        return super().position(now_s)

    def skip_pause(self, paused_s: float) -> None:
        super().skip_pause(paused_s)
        for peer in self._peer_epochs_s:
            self._peer_epochs_s[peer] += paused_s

    def inject(self, fault: Fault) -> None:
        """Apply a fault that the configuration did not plan."""
        self.timeline.plan(fault, self.datapath.ticks_run)
        self.timeline.oscillator.finalise()
        self._tell_clock()
        self.wake_s = -math.inf

    def _can_tick(self) -> bool:
        return self.stage is Stage.RUNNING and not self.handing_over

    def _start(self, epoch_s: float, run_key: float) -> None:
        super()._start(epoch_s, run_key)
        for clock in self._source_clocks.values():
            clock.horizon_s = math.inf
        # Around a cycle with no frame in it, every node would stall for the one before, for ever.
        empty = [link for link in self.network.inputs[self.name] if self.network.relative_latency(link) == 0]
        cycle = self.network.lsn.offending_cycle() if empty else None
        for link in empty:
            if cycle and (link.source, link.target) in pairwise(cycle.nodes):
                self.fail(slip_failure(self.network, link, Slip(Status.UNDERFLOW, tick=0, time_s=0.0)))

    def _application_failed(self, failure: RunFailure) -> None:
        self._app_failure = failure
        if self.stage is Stage.RUNNING:
            self.fail(failure)

    def _discarded(self, source: str) -> int:
        return self.datapath.queues[source].first

    def _schedule(self, event: Event) -> None:
        if event.kind in (FaultKind.CRASH, FaultKind.RESTART) and event not in self.timeline.events_by_tick:
            self._tell_targets(encode(Power(on=event.kind == FaultKind.RESTART, time_s=event.time_s)))
        super()._schedule(event)

    def _hear(self, mailbox: Mailbox, message: Message) -> None:
        super()._hear(mailbox, message)
        peer = mailbox.peer
        is_source = peer in self._source_clocks
        match message:
            case Go(epoch_s):
                self._peer_epochs_s[peer] = epoch_s
            case Stall(tick) if is_source:
                self._stalled_sources[peer] = tick
            case Resume(tick, time_s) if is_source:
                self._stalled_sources.pop(peer, None)
                self._source_clocks[peer].hold(tick, time_s)
            case Power(on, time_s) if is_source:
                self._place_sources()
                self.timeline.plan(Fault(time_s, FaultKind.RESTART if on else FaultKind.CRASH, node=peer))

    def _place_sources(self) -> None:
        """Bring the estimate of each source's clock up to date."""
        assert self.epoch_s is not None
        for source, buffer in self.timeline.buffers.items():
            if source in self._peer_epochs_s:
                their_epoch_s = self._peer_epochs_s[source] + self.mailboxes[source].offset_s
                buffer.skew_s = (their_epoch_s - self.epoch_s) / self._slowdown
            # A source that has gone quiet is taken to run on, but no further than would starve this node.
            ceiling = math.inf
            received = self.datapath.queues[source].received()
            if received < self.timeline.ticks:
                ceiling = received + self.network.relative_latency(buffer.link) + 1
            if source in self._stalled_sources:
                ceiling = min(ceiling, self._stalled_sources[source] - 0.5)
            buffer.phase_ceiling = ceiling

    def _run_owed_ticks(self) -> bool:
        """Run the ticks that the wall clock has reached, within bounds. Returns whether more may be owed."""
        enough = self.datapath.ticks_run + self.block
        for _ in range(_MOST_BLOCKS):
            if self.datapath.ticks_run >= enough:
                break
            if not self._run_block():
                return False
        return True

    def _run_block(self) -> bool:
        """Run owed ticks up to the next sample, fault or stall. Returns whether any ran."""
        timeline = self.timeline
        datapath = self.datapath
        self._catch_up(self._emulated_now_s)
        if not self._can_tick() or timeline.done:
            return False
        start = datapath.ticks_run
        if self.stalled and not self._try_to_resume(start):
            return False
        owed = min(
            timeline.clock.ticks_before(self._emulated_now_s),
            timeline.next_tick,
            timeline.tick_limit(),
            start + self.block,
        )
        if owed <= start:
            return False

        stop = min(owed, start + datapath.runnable(), *self._credits.values())
        buffers = timeline.working_buffers()
        for buffer in buffers:
            capacity = buffer.link.capacity if self.network.run.strict else math.inf
            slip = buffer.first_slip(timeline.clock, start, stop, capacity)
            if slip:
                stop = slip.tick
        if stop <= start:
            self._stall(start, buffers)
            return False

        try:
            datapath.run(stop - start)
        except ProgramError as error:
            self._application_failed(error.failure)
            return False
        self._count_overruns(buffers, stop)
        return True

    def _count_overruns(self, buffers: list[ElasticBuffer], ticks_run: int) -> None:
        time_s = self.timeline.clock.time_at(ticks_run - 1)
        for buffer in buffers:
            source = buffer.link.source
            if buffer.occupancy(time_s, ticks_run) < buffer.link.capacity:
                self._overrunning.discard(source)
            elif source not in self._overrunning:
                self._overrunning.add(source)
                self.record.overruns[source] += 1

    def _stall(self, tick: int, buffers: list[ElasticBuffer]) -> None:
        """Hold the clock at a tick that cannot run. Under `strict`, a slip there ends the run instead."""
        if self.network.run.strict:
            clock = self.timeline.clock
            for buffer in buffers:
                slip = buffer.first_slip(clock, tick, tick + 1, buffer.link.capacity)
                if not slip and self.datapath.queues[buffer.link.source].reach() <= tick:
                    slip = Slip(Status.UNDERFLOW, tick, clock.time_at(tick))
                if slip:
                    self.fail(slip_failure(self.network, buffer.link, slip))
                    return
        self.stalled = True
        self.record.stalls += 1
        self._tell_targets(encode(Stall(tick)))

    def _try_to_resume(self, tick: int) -> bool:
        """End the stall if the tick's frames are here and have crossed their emulated wires."""
        if not self.datapath.runnable() or self.out_of_credit():
            return False
        for buffer in self.timeline.working_buffers():
            if buffer.arrived_phase(self._emulated_now_s) < tick - buffer.relative_latency:
                return False
        self.stalled = False
        self.timeline.clock.hold(tick, self._emulated_now_s)
        self.timeline.oscillator.finalise()
        self._tell_targets(encode(Resume(tick, self._emulated_now_s)))
        return True
