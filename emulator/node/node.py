"""One node, from waiting for the others to parting from them. It takes a wall time and fills mailboxes.

A node has two halves. The *timeline* is its physics: clock, samples, faults and slips. The *datapath*
is its frames: buffers and the application. A tick takes one frame from each buffer and sends one on each
link. Frames are counted, never timed, so a late datagram cannot change which tick reads it. The halves
meet in two places: a sample waits for the ticks before it, and a fault tells the datapath on which tick
it takes hold. The subclasses, one per timing, decide when ticks may run.

A node's life has four stages. It *waits* until the first node has heard that all are up and floods the
moment to start. It *runs* until its last tick or the time of a failure. It is then *halted*, but goes on
passing notes along until all are, since an earlier failure may yet turn up. Then it is *over*. A failure
with no place in emulated time, such as a lost node, takes every node straight there.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import asdict

from emulator.model import outages
from emulator.model.clock import Clock
from emulator.model.control import Controller
from emulator.model.network import FaultKind, Network
from emulator.model.oscillator import Oscillator
from emulator.model.records import Event, NodeRecord, RunFailure, Status, earliest
from emulator.model.timeline import Timeline
from emulator.node import credit, messages
from emulator.node.barriers import Barriers
from emulator.node.datapath import Computation, Datapath, ProgramError
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.mailbox import Mailbox
from emulator.node.messages import Note


class Node:
    quantum_s = 0.0
    """A paced node runs its ticks in batches this far apart on the wall clock."""

    def __init__(self, network: Network, name: str, program: Computation, law: type[Controller]) -> None:
        self.network, self.name = network, name
        self.mailboxes = {peer: Mailbox(peer) for peer in network.peers[name]}
        inputs, outputs = network.inputs[name], network.outputs[name]
        sources = {link.source: Clock(network.node(link.source).uncorrected_hz) for link in inputs}
        self.timeline = Timeline(
            network, name, law, Oscillator(network.node(name), network.run.seed), sources
        )
        self._senders = [(mailbox, sources.get(peer)) for peer, mailbox in self.mailboxes.items()]
        lanes = {link.source: self.mailboxes[link.source].frames_in for link in inputs}
        outlets = {link.target: self.mailboxes[link.target].frames_out for link in outputs}
        self.datapath = Datapath(network, name, program, lanes, outlets)
        self.roll = Barriers(network, name, self.mailboxes)
        self.record = NodeRecord(name, finished=False, fingerprint=network.fingerprint)
        self.record.events = self.timeline.events
        self.record.overruns = dict.fromkeys(sources, 0)
        self.epoch_s: float | None = None  # the wall time of emulated time 0
        self.wake_s = -math.inf  # when `advance` is next due, even if nothing arrives
        self.running = self.halted = self.aborted = self.crashing = False
        self.first_tick_s: float | None = None
        self.last_tick_s: float | None = None
        self._grants = credit.Grants(self.timeline, self.datapath, self.mailboxes)
        self._credits = {link.target: credit.allowance(network, link) for link in outputs}
        self._targets = [self.mailboxes[link.target] for link in outputs]
        widest = max((link.frame_size for link in (*inputs, *outputs)), default=1)
        self.largest_block = max(1, min(16384, 2**20 // widest))
        self.block = self.largest_block  # the most ticks to run at once; a driver may lower it
        self._pieces_told = self._events_told = self._crashes = 0
        self._horizon_told_s = 0.0
        self._news = False  # some note has come that is more than a piece of a clock
        self._exact = network.run.timing == "exact"
        self._waiting_s = math.inf  # since when

    @property
    def over(self) -> bool:
        return self.aborted or self.roll.all_done

    @property
    def fault_counts(self) -> dict[str, int]:
        return Counter(event.kind for event in self.timeline.events)

    def advance(self, now_s: float) -> None:
        """Read the notes that have come, and run what ticks can run."""
        raise NotImplementedError

    def handle_timers(self, now_s: float) -> None:
        """What can wait, and so is kept off the path of every batch."""
        timeline = self.timeline
        if self.epoch_s is None and now_s - self._waiting_s > self.network.run.start_timeout_s:
            self.fail(self._never_came())
        if self.halted:
            self._grants.release()
        if len(timeline.clock.times) > 2 * timeline.history:
            timeline.clock.forget(timeline.time_s, timeline.history)
        keep = 8 + self.network.controller.delay // self.network.controller.poll_period
        for inlet in timeline.buffers.values():
            if len(inlet.source.times) > 8 * keep:
                inlet.source.forget(math.inf if self.halted else timeline.oldest_needed_s(inlet), keep)

    def position(self, now_s: float) -> tuple[float, float]:
        """A phase that the clock has reached for certain, and its emulated time."""
        clock = self.timeline.clock
        time_s = min(clock.time_at(self.datapath.ticks_run), clock.horizon_s)
        return clock.phase_at(time_s), time_s

    def fail(self, failure: RunFailure) -> None:
        """End the run: at the failure's time under exact timing, if it has one, and otherwise at once."""
        at_once = failure.time_s is None or not self._exact
        if failure.status == "node_lost" and failure.node in self.mailboxes:
            self.mailboxes[failure.node].lost = True  # there is no parting from it
        first = earliest([self.record.failure, failure])
        if self.over or not (at_once or first is not self.record.failure):
            return
        self.record.failure = first
        self._tell_all(messages.encode(messages.FAILURE, asdict(failure)))
        if at_once:
            self.aborted, self.running, self.wake_s = True, False, math.inf
        else:
            self.timeline.stop(failure)
            self.wake_s = -math.inf

    def lose(self, name: str, how: str) -> None:
        """Another node is dead. That ends the run, or under `on_node_lost = "continue"` counts as a crash."""
        mailbox = self.mailboxes.get(name)
        if mailbox:
            if mailbox.lost:
                return
            mailbox.lost = True
        if self.network.run.on_node_lost == "stop" or self.epoch_s is None:
            self.fail(RunFailure(Status.NODE_LOST, f"Node {name} was lost: {how}.", name))
        if self.over:
            return
        self.roll.lose(name)
        self.roll.tell(True)
        if mailbox:
            self.record.lost[name] = self.network.node(name).start_tick + self._sever(name)
        if name in self._credits:
            self._credits[name] = UNBOUNDED
        self.wake_s = -math.inf

    def change_process(self, away: bool) -> None:
        """A crash ends this node's process; another then carries its oscillator and its links on."""
        self._tell_all(messages.encode(messages.AWAY, away))
        self.crashing, self.wake_s = away, -math.inf

    def conclude(self) -> NodeRecord:
        self.record.ticks = min(self.datapath.ticks_run, self.timeline.ticks_gone())
        self.record.finished = True
        return self.record

    def _listen(self, now_s: float) -> None:
        """Act on the notes that have come. Another thread may add more meanwhile."""
        for mailbox, source in self._senders:
            try:
                while mailbox.messages_in and (note := messages.take(mailbox.messages_in, source)):
                    if not mailbox.lost:
                        self._hear(mailbox, note)
                        self._news = True
            except (ValueError, TypeError):
                mailbox.messages_in.clear()
                self.lose(mailbox.peer, f"{self.name} cannot read what it sends")
        if self.epoch_s is None:
            self._wait(now_s)
        if self._news or self.epoch_s is None:
            self.roll.tell(self.epoch_s is not None)

    def _hear(self, mailbox: Mailbox, note: Note) -> None:
        kind, peer = note[0], mailbox.peer
        if kind == messages.HORIZON and peer in self.timeline.buffers:
            self.timeline.buffers[peer].source.horizon_s = note[1]
        elif kind == messages.CREDIT and peer in self._credits:
            self._credits[peer] = note[1]
        elif kind in (messages.UP, messages.DONE):
            self.roll.hear(mailbox, note)
        elif kind == messages.GO and self.epoch_s is None:
            self._start(note[1] + mailbox.offset_s)
        elif kind == messages.FAILURE:
            failure = RunFailure(**note[1])
            mailbox.parted |= failure.time_s is None or not self._exact
            self.fail(failure)
        elif kind == messages.AWAY:
            mailbox.away = note[1]

    def _wait(self, now_s: float) -> None:
        self.wake_s = math.inf
        if self._waiting_s == math.inf:
            self._waiting_s = now_s
            try:
                self.datapath.program.start()
            except ProgramError as error:
                self._application_failed(error.failure)
        if self.roll.all_up and self.network.index[self.name] == 0:
            # A paced run leaves time for the word to spread, so that all clocks start together.
            self._start(now_s + (0.2 + 0.004 * len(self.network.nodes) if self.quantum_s else 0.0))

    def _start(self, epoch_s: float) -> None:
        self.epoch_s = epoch_s
        self._tell_all(messages.encode(messages.GO, float(epoch_s)))
        self.running, self.wake_s = not self.aborted, -math.inf

    def _never_came(self) -> RunFailure:
        missing = self.roll.missing() or [self.network.nodes[0].name]
        names = ", ".join(missing[:8]) + (" and others" if len(missing) > 8 else "")
        message = (
            f"{self.name} heard nothing of {names} within run.start_timeout"
            f" ({self.network.run.start_timeout_s:g} s). Start every node, with one file and one key,"
            " and check that UDP passes between their addresses."
        )
        return RunFailure(Status.NODE_LOST, message, missing[0])

    def _application_failed(self, failure: RunFailure) -> None:
        raise NotImplementedError

    def _catch_up(self, until_s: float = math.inf) -> None:
        """Pass every moment that can be passed, and tell the targets and the datapath what came of it."""
        timeline, datapath = self.timeline, self.datapath
        while (self._exact or timeline.next_moment_s() <= until_s) and timeline.step(datapath.ticks_run):
            pass
        self._tell_clock()
        while self._events_told < len(timeline.events):
            self._take_event(timeline.events[self._events_told])
            self._events_told += 1
        if timeline.failure and timeline.failure is not self.record.failure:
            self.fail(timeline.failure)
        if datapath.crashes != self._crashes:
            self._crashes = datapath.crashes
            self.change_process(True)

    def _take_event(self, event: Event) -> None:
        self.datapath.schedule(event)

    def _tell_clock(self) -> None:
        clock, made = self.timeline.clock, self.timeline.oscillator.pieces_made
        horizon_s = clock.horizon_s if self._exact else math.inf
        if made != self._pieces_told:
            pieces = b""
            for i in range(self._pieces_told - made, 0):
                final_s = horizon_s if i == -1 or not self._exact else clock.times[i]
                pieces += messages.encode_piece(
                    messages.PIECE, clock.times[i], clock.phases[i], clock.rates[i], final_s
                )
            self._tell_targets(pieces)
        elif horizon_s != self._horizon_told_s:
            self._tell_targets(messages.encode(messages.HORIZON, horizon_s))
        self._pieces_told, self._horizon_told_s = made, horizon_s

    def _tell_targets(self, note: bytes) -> None:
        for mailbox in self._targets:
            mailbox.messages_out += note

    def _tell_all(self, note: bytes) -> None:
        for mailbox in self.mailboxes.values():
            mailbox.messages_out += note

    def _halt(self, now_s: float) -> None:
        self.running, self.halted, self.wake_s, self.last_tick_s = False, True, math.inf, now_s
        self.take_result()
        self._grants.release()
        self.roll.finish()
        self.roll.tell(True)

    def take_result(self) -> None:
        try:
            self.record.result = self.datapath.program.result()
        except ProgramError as error:
            if self.record.failure is None:
                self.fail(error.failure)

    def _sever(self, source: str) -> int:
        """Cut the link from a lost node after the frames that are here. Returns how many there were."""
        if source not in self.timeline.buffers:
            return 0
        timeline, datapath = self.timeline, self.datapath
        inlet, buffer = timeline.buffers[source], datapath.queues[source]
        inlet.down.add(outages.SOURCE_LOST)
        inlet.source.horizon_s = math.inf
        # A cut or a restore that was still to take hold may count on frames that will now never come.
        void = [event for event in datapath.pending if event.source == source and event.kind != "corrupt"]
        for event in void:
            datapath.pending.remove(event)
            timeline.events.remove(event)
        if buffer.up:
            tick = self.network.node(self.name).start_tick + max(
                buffer.received() + buffer.depth, datapath.ticks_run
            )
            tick = min([tick, *(event.tick for event in void if event.kind == "cut")])
            time_s = timeline.clock.time_at(datapath.ticks_run)
            timeline.events.append(Event(FaultKind.CUT, self.name, tick, time_s, source))
            datapath.schedule(timeline.events[-1])
        self._events_told = len(timeline.events)
        datapath.take_hold()
        return buffer.received()

    def _next_quantum_s(self, now_s: float) -> float:
        """The first moment on the grid of batches at which a tick will be owed."""
        assert self.epoch_s is not None and self.network.run.slowdown
        tick_s = self.timeline.clock.time_at(self.datapath.ticks_run) * self.network.run.slowdown
        elapsed_s = max(now_s - self.epoch_s, min(tick_s, now_s - self.epoch_s + 0.1))
        return self.epoch_s + (math.floor(elapsed_s / self.quantum_s + 1e-6) + 1) * self.quantum_s
