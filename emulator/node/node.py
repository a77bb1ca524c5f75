"""One node, from waiting for the others to parting from them. It is given wall times and fills mailboxes.

A node has two halves. The *timeline* is its physics: clock, samples, faults and slips. The *datapath* is
its frames: queues and the application. A tick takes one frame from each queue and sends one on each link.
Frames are counted, never timed, so a late datagram cannot change which tick reads it. The halves meet in
two places: a sample waits for the ticks before it, and a fault tells the datapath on which tick it takes
hold. The subclasses, one for each timing, decide when ticks may run.

The stages of a node:

    stage     what it does                          until                                    then
    -------   -----------------------------------   --------------------------------------   -------
    any       asks whether the run has started:     it knows. If the run has, it rejoins,    itself
              see `enquiry.py`                      and is RUNNING
    BOOTING   with [boot] only: see `booting.py`    the nodes have agreed on the start       WAITING
    WAITING   sets its application up, and floods   the first node has heard that all are    RUNNING
              that it is up                         up, and its word to go has come
    RUNNING   runs ticks and takes samples          its last tick, or the time of the        HALTED
                                                    earliest failure that it knows of
    HALTED    takes its result, and passes          every node that it can reach is halted   (over)
              messages on, since an earlier
              failure may yet turn up
    any                                             a failure that ends the run at once      ABORTED
    ABORTED   nothing more                                                                   (over)

A failure ends the run at once if it has no place in emulated time, as with a lost node or Ctrl-C, and
always under live timing.

A "crash" fault is no stage. The node stays RUNNING, but is `handing_over` until a new process, without
the application, has taken it over to keep its oscillator and its links going. Its restart
waits for that, however soon it is due, so no application or controller ever has to change processes.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum

from emulator.model import ending
from emulator.model.boot.start import with_latencies
from emulator.model.clock import START_PHASE, Clock
from emulator.model.control import Controller
from emulator.model.elastic_buffer import Outage
from emulator.model.network import FaultKind, Network, OnNodeLost, Timing
from emulator.model.oscillator import Oscillator
from emulator.model.records import (
    Booted,
    BootStage,
    BootStatus,
    EndRequest,
    Event,
    NodeRecord,
    RunFailure,
    Status,
    earliest,
    node_lost,
)
from emulator.model.timeline import Timeline
from emulator.model.warnings import died, late_stop
from emulator.node import credit, messages
from emulator.node.barriers import Barriers, start_timeout_failure
from emulator.node.booting import Booting
from emulator.node.datapath import Computation, Datapath, ProgramError
from emulator.node.enquiry import ClaimFiles, Enquiry, cannot_rejoin
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.mailbox import Mailbox
from emulator.node.messages import (
    Asleep,
    Away,
    BadMessageError,
    Credit,
    Done,
    End,
    Go,
    Horizon,
    Join,
    Leap,
    Message,
    Up,
)

_MOST_BLOCK_TICKS = 16_384
_MOST_BLOCK_BYTES = 2**20  # on one link
_LONGEST_SLEEP_S = 0.1  # of a paced node, even if no tick will be owed by then

_SPARE_PIECES = 8  # of a source's clock, kept beyond those that can still be needed
_GROWTH_BEFORE_FORGETTING = 8

# A paced run leaves time for the word to go to spread, so that all clocks start together.
_START_DELAY_S = 0.2
_START_DELAY_PER_NODE_S = 0.004


class Stage(Enum):
    """Where a node is in its life. The table at the top of this file says what moves it on."""

    BOOTING = "booting"
    WAITING = "waiting"
    RUNNING = "running"
    HALTED = "halted"
    ABORTED = "aborted"


RUNNING = Stage.RUNNING
"""For the code that runs in every round, since looking a member up on its enum is slow."""


class Node:
    """What a node does under either timing: it starts and ends with its peers, and tells them of its clock.

    Its driver calls `advance` whenever something has arrived or `wake_s` has come, and `handle_timers` now
    and then.
    """

    # Without these, Python is slower to find each of so many attributes, and every method too.
    __slots__ = (
        "_crashes_handled", "_credits", "_events_scheduled", "_exact", "_grants", "_has_news",
        "_horizon_told_s", "_pieces_told", "_source_clocks", "_target_mailboxes", "_waiting_since_s",
        "barriers", "block", "boot_rows", "boot_status", "booting", "datapath", "enquiry", "epoch_s",
        "first_tick_s", "given_up", "handing_over", "largest_block", "last_tick_s", "mailboxes", "name",
        "network", "quantum_s", "record", "rejected_for_key", "result_taken", "run_key", "stage", "timeline",
        "wake_s",
    )  # fmt: skip

    def __init__(self, network: Network, name: str, program: Computation, law: type[Controller]) -> None:
        inputs = network.inputs[name]
        outputs = network.outputs[name]
        self.network = network
        self.name = name
        self._exact = network.run.timing == Timing.EXACT
        self.quantum_s = 0.0
        """If the node is paced, it runs its ticks in batches this far apart on the wall clock."""

        # Its parts.
        self.mailboxes = {peer: Mailbox(peer) for peer in network.peers[name]}
        self._target_mailboxes = [self.mailboxes[link.target] for link in outputs]
        sources = [network.node(link.source) for link in inputs]
        self._source_clocks = {node.name: Clock(node.uncorrected_hz, node.power_on_s) for node in sources}
        incoming = {link.source: self.mailboxes[link.source].frames_in for link in inputs}
        outgoing = {link.target: self.mailboxes[link.target].frames_out for link in outputs}
        self.datapath = Datapath(network, name, program, incoming, outgoing)
        self.datapath.on_end_run = self._end_run
        self.barriers = Barriers(network, name, self.mailboxes)
        self.record = NodeRecord(
            name,
            finished=False,
            overruns=dict.fromkeys(self._source_clocks, 0),
            fingerprint=network.fingerprint,
            warnings=program.warnings,
        )
        self.booting: Booting | None = None  # None again once the boot has gone well
        self.boot_status: BootStatus | None = None  # as it was by then
        self.boot_rows: list[bytes] = []  # for the driver to take away
        oscillator = Oscillator(network.node(name), network.run.seed)
        if network.boot:
            self.booting = Booting(network, name, law, oscillator, self._source_clocks, self.mailboxes)
            self.boot_rows = self.booting.timeline.rows
            oscillator = Oscillator(network.node(name), network.run.seed)  # for a timeline that never moves

        # Where it has got to. Times are on the wall clock.
        self.stage = Stage.BOOTING if network.boot else Stage.WAITING
        self.enquiry: Enquiry | None = None  # while it asks whether the run has started
        self.given_up: list[str] = []  # peers that may only hang, in order; its driver takes them away
        self.run_key = 0.0
        self.handing_over = False
        self.result_taken = False
        self.epoch_s: float | None = None  # emulated time 0, once the run has started
        self.wake_s = -math.inf  # when `advance` is next due, even if nothing arrives
        self.first_tick_s: float | None = None
        self.last_tick_s: float | None = None
        self.rejected_for_key = 0  # datagrams, as its driver reports them, to explain a start that fails
        self._waiting_since_s = math.inf
        self._has_news = False  # a message has come that is neither a piece of a clock nor about sleep

        # How much of what the timeline and the datapath have done has been acted on.
        self._events_scheduled = 0
        self._crashes_handled = 0
        self._prepare_run(Timeline(network, name, law, oscillator, self._source_clocks))

    def _prepare_run(self, timeline: Timeline) -> None:
        """Make all that depends on the latencies. With [boot], that is done again once they are known."""
        network = timeline.network
        outputs = network.outputs[self.name]
        self.network = network
        self.timeline = timeline
        timeline.changes_process = True
        self.record.events = timeline.events
        self._grants = credit.Grants(timeline, self.datapath, self.mailboxes)
        self._credits = {link.target: credit.allowance(network, link) for link in outputs}
        self._pieces_told = 0
        self._horizon_told_s = -math.inf

        widest = max((link.frame_size for link in (*network.inputs[self.name], *outputs)), default=1)
        most_ticks = min(_MOST_BLOCK_TICKS, _MOST_BLOCK_BYTES // widest, ending.stop_delay(network))
        self.largest_block = max(1, most_ticks)
        self.block = self.largest_block  # the most ticks to run at once; a driver may lower it

    @property
    def over(self) -> bool:
        return self.stage is Stage.ABORTED or self.barriers.all_done

    @property
    def rejoining(self) -> bool:
        """Whether it has yet to hear if its run has started without it."""
        return self.enquiry is not None

    @property
    def fault_counts(self) -> dict[str, int]:
        return Counter(event.kind for event in self.timeline.events)

    def enquire(self, claim: ClaimFiles) -> None:
        """Do nothing else until it is known whether the run has started, and then call `claim`."""
        self.enquiry = Enquiry(self.network, self.name, self.mailboxes, claim)

    def advance(self, now_s: float) -> None:
        """Read the messages that have come, and run what ticks can run."""
        raise NotImplementedError

    def handle_timers(self, now_s: float) -> None:
        """Do what can wait, and so is kept off the path of every batch."""
        is_late = now_s - self._waiting_since_s > self.network.run.start_timeout_s
        if is_late and (missing := self._not_heard_from()):
            self.fail(start_timeout_failure(self.network, self.name, missing, self.rejected_for_key))
        if self.booting:
            self.booting.forget_old_pieces()
            return
        if self.stage is Stage.HALTED:
            self._grants.release()
        if self.barriers.has_withheld and not self.over:
            self.barriers.tell(started=self.epoch_s is not None, in_full=True)
        self._forget_old_pieces()

    def position(self, now_s: float) -> tuple[float, float]:
        """A phase that the clock has reached for certain, and its emulated time."""
        clock = self.timeline.clock
        time_s = min(clock.time_at(self.datapath.ticks_run), clock.horizon_s)
        return clock.phase_at(time_s), time_s

    def out_of_credit(self) -> list[str]:
        """The targets that must grant more before this node can run another tick."""
        return [target for target, frames in self._credits.items() if frames <= self.datapath.ticks_run]

    def fail(self, failure: RunFailure) -> None:
        """End the run, at once or at the failure's time, and pass the failure on if it is news."""
        if failure.status == Status.NODE_LOST and failure.node in self.mailboxes:
            self.mailboxes[failure.node].lost = True  # so that no last word is awaited from it
        at_once = self._ends_at_once(failure)
        first = earliest([self.record.failure, failure])
        is_news = at_once or first is not self.record.failure
        if self.over or not is_news:
            return
        self.record.failure = first
        self._tell_all(failure)
        if at_once:
            self.stage = Stage.ABORTED
            self.wake_s = math.inf
        else:
            self.timeline.stop(failure)
            self.wake_s = -math.inf

    def leave(self, otherwise: RunFailure) -> None:
        """Go, and let the run go on. Where it cannot, end it with this failure."""
        self.fail(otherwise)

    def lose(self, name: str, how: str) -> None:
        """Another node is dead. That ends the run, or under `on_node_lost = "continue"` counts as a crash."""
        mailbox = self.mailboxes.get(name)
        if mailbox:
            if mailbox.lost:
                return
            mailbox.lost = True
        if self.network.run.on_node_lost == OnNodeLost.STOP or self.epoch_s is None:
            self.fail(node_lost(name, how))
        if self.over:
            return
        self.barriers.lose(name)
        self.barriers.tell(started=True)
        if mailbox:
            frames_heard = self._cut_lost_source(name) if name in self.timeline.buffers else 0
            self.record.lost[name] = self.network.node(name).start_tick + frames_heard
            self.record.warnings.append(died(name, how))
            self.given_up.append(name)
        if name in self._credits:
            self._credits[name] = UNBOUNDED
        self.wake_s = -math.inf

    def set_handing_over(self, handing_over: bool) -> None:
        """Begin or end the change of process that follows a crash, and warn the peers of the silence."""
        self._tell_all(Away(handing_over))
        self.handing_over = handing_over
        self.timeline.awaits_successor = handing_over
        self.wake_s = -math.inf

    def take_result(self) -> None:
        """Take the application's result, and end it. An error fails the run, unless it has failed already."""
        self.result_taken = True
        try:
            if self.booting is None and self.enquiry is None:
                self.record.result = self.datapath.program.result()
        except ProgramError as error:
            if self.record.failure is None:
                self.fail(error.failure)
        try:
            self.datapath.program.end()
        except ProgramError as error:
            if self.record.failure:
                self.record.notes.append(error.failure.message)
            else:
                self.fail(error.failure)

    def skip_pause(self, paused_s: float) -> None:
        """Every node of the run has been stopped for this long, and emulated time is to stop with them."""
        self._waiting_since_s += paused_s
        if self.booting:
            self.booting.skip_pause(paused_s)
        if self.epoch_s is not None:
            self.epoch_s += paused_s

    def conclude(self) -> NodeRecord:
        """The final record. Ticks that ran past the time of a failure are not counted."""
        self.record.ticks = min(self.datapath.ticks_run, self.timeline.ticks_gone())
        self.record.faults_not_reached = self.timeline.faults_not_reached()
        if self.record.ended_by and not self.record.failure:
            self._account_for_lateness(ending.ticks_after(self.network, self.record.ended_by))
        self.record.finished = True
        return self.record

    # Messages from peers.

    def _listen(self, now_s: float) -> bool:
        """Act on the messages that have come, as another thread may add more. True if no tick may run."""
        if self.enquiry and not self._enquire(self.enquiry, now_s):
            return True
        for mailbox in self.mailboxes.values():
            while mailbox.messages_in:
                try:
                    message = messages.take(mailbox.messages_in, self._source_clocks.get(mailbox.peer))
                    if self.booting:
                        self.booting.hear(mailbox.peer, message)
                except BadMessageError:
                    mailbox.messages_in.clear()
                    self.lose(mailbox.peer, f"{self.name} cannot read what it sends")
                    break
                if message is None:
                    break
                if not mailbox.lost:
                    self._hear(mailbox, message)
                    self._has_news |= not isinstance(message, Asleep | Leap)
        if self.booting:
            self._boot(self.booting, now_s)
            return True
        if self.epoch_s is None:
            self._wait(now_s)
        if self._has_news or self.epoch_s is None:
            self.barriers.tell(started=self.epoch_s is not None)
        return False

    def _hear(self, mailbox: Mailbox, message: Message) -> None:
        peer = mailbox.peer
        match message:
            case Horizon(time_s) if peer in self._source_clocks:
                self._source_clocks[peer].horizon_s = time_s
            case Credit(frames) if peer in self._credits:
                self._credits[peer] = max(self._credits[peer], frames)
            case Up() | Done():
                self.barriers.hear(mailbox, message)
            case Go(epoch_s, run_key) if self.epoch_s is None:
                self._start(epoch_s + mailbox.offset_s, run_key)
            case RunFailure():
                mailbox.finished |= self._ends_at_once(message)
                self.fail(message)
            case Away(away):
                mailbox.away = away
            case End(index, ticks) if 0 <= index < len(self.network.nodes) and ticks >= 0:
                caller = self.network.nodes[index]
                self._obey(EndRequest(caller.name, caller.start_tick + ticks))

    # `end_run`.

    def _end_run(self, tick: int) -> None:
        self._obey(EndRequest(self.name, tick))

    def _obey(self, request: EndRequest) -> None:
        """Shorten the run and pass the word on, unless an earlier call is known. Too late, stop at once."""
        network = self.network
        known = self.record.ended_by
        if ending.first_request(network, [known, request]) is known:
            return
        self.record.ended_by = request
        self._tell_all(End(network.index[request.node], request.tick - network.start_ticks[request.node]))
        ticks = ending.ticks_after(network, request)
        self.timeline.end_at(max(ticks, self.datapath.ticks_run))
        self.datapath.end_at(ticks)
        self._has_news = True
        self.wake_s = -math.inf

    def _account_for_lateness(self, ticks_due: int) -> None:
        """A crashed node waits for no frames, so it runs ahead. If it stayed down, nothing came of that."""
        record = self.record
        if record.ticks <= ticks_due:
            return
        start_tick = self.network.start_ticks[self.name]
        crashes = [event.tick - start_tick for event in record.events if event.kind == FaultKind.CRASH]
        if self.timeline.crashed and crashes[-1] < ticks_due:
            record.ticks = ticks_due
            end_s = self.timeline.clock.time_at(ticks_due + START_PHASE)
            record.events[:] = [event for event in record.events if event.time_s <= end_s]
            return
        warning = late_stop(self.name, record.ticks, ticks_due)
        if warning not in record.warnings:
            record.warnings.append(warning)

    # From stage to stage.

    def _enquire(self, enquiry: Enquiry, now_s: float) -> bool:
        """Returns whether the answer has come."""
        self._waiting_since_s = min(self._waiting_since_s, now_s)
        self.wake_s = math.inf
        if self.over:
            return False
        match enquiry.advance():
            case mailbox, RunFailure() as failure:
                mailbox.finished = True
                self.fail(failure.untimed())
                return False
            case mailbox, Join() as join:
                self._rejoin(enquiry, mailbox, join, now_s)
            case None if enquiry.run_is_new:
                enquiry.claim(None)
            case _:
                return False
        self.enquiry = None
        self._waiting_since_s = math.inf
        return True

    def _rejoin(self, enquiry: Enquiry, mailbox: Mailbox, join: Join, now_s: float) -> None:
        raise cannot_rejoin(self.network, self.name, mailbox.peer)

    def _boot(self, booting: Booting, now_s: float) -> None:
        if not self.over:
            self._waiting_since_s = min(self._waiting_since_s, now_s)
            self.wake_s = booting.advance(now_s)
        start = booting.start
        if start:
            self.record.boot = start.nodes[self.name]
        if failure := booting.timeline.failure or (start and start.failure):
            self.fail(failure)
        elif start and booting.can_hand_over and not self.over:
            self._end_boot(booting, start.nodes)

    def _end_boot(self, booting: Booting, nodes: Mapping[str, Booted]) -> None:
        """Restate the clocks in the run's time and ticks, and go on as a node that has just come up."""
        boot = booting.timeline
        handover = boot.hand_over(nodes[self.name])
        for source, clock in self._source_clocks.items():
            clock.rebase(handover.started_s, nodes[source].start_count or 0)
        network = with_latencies(self.network, nodes)
        self.datapath.use(network)
        law = boot.steering.law
        assert law
        pieces_told = boot.oscillator.pieces_made
        block = self.block
        self._prepare_run(Timeline(network, self.name, law, boot.oscillator, self._source_clocks, handover))
        self._pieces_told = pieces_told
        self.block = min(block, self.block)
        self.boot_status = replace(booting.status(), stage=BootStage.STARTED, time_s=handover.started_s)
        self.booting = None
        self.stage = Stage.WAITING
        self._waiting_since_s = math.inf
        self.wake_s = -math.inf

    def _wait(self, now_s: float) -> None:
        self.wake_s = math.inf
        if self._waiting_since_s == math.inf:
            self._waiting_since_s = now_s
            try:
                self.datapath.program.start()
            except ProgramError as error:
                self._application_failed(error.failure)
        if self.barriers.all_up and self.network.index[self.name] == 0:
            delay_s = _START_DELAY_S + _START_DELAY_PER_NODE_S * len(self.network.nodes)
            epoch_s = float(now_s + delay_s if self.quantum_s else now_s)
            self._start(epoch_s, run_key=epoch_s)

    def _start(self, epoch_s: float, run_key: float) -> None:
        self.epoch_s = epoch_s
        self.run_key = run_key
        if self.network.nodes_may_rejoin:
            self.record.run_key = run_key
        self._tell_all(Go(float(epoch_s), run_key))
        if self.stage is Stage.WAITING:
            self.stage = Stage.RUNNING
        self.wake_s = -math.inf

    def _halt(self, now_s: float) -> None:
        if self.stage is Stage.RUNNING:
            self.stage = Stage.HALTED
        self.wake_s = math.inf
        self.last_tick_s = now_s
        self.take_result()
        self._grants.release()
        self.barriers.finish()
        self.barriers.tell(started=True)

    # Failures.

    def _ends_at_once(self, failure: RunFailure) -> bool:
        return failure.time_s is None or not self._exact

    def _application_failed(self, failure: RunFailure) -> None:
        raise NotImplementedError

    def _not_heard_from(self) -> list[str]:
        """The nodes whose silence holds up the boot or the start."""
        if self.enquiry:
            return self.enquiry.unheard()
        if self.booting:
            return list(self.booting.unheard)
        if self.epoch_s is not None:
            return []
        # If all are up, what is missing is the first node's word to go.
        return self.barriers.not_up() or [self.network.nodes[0].name]

    def _cut_lost_source(self, source: str) -> int:
        """Cut the link from a lost node after the frames that are here. Returns how many have come in all."""
        timeline = self.timeline
        datapath = self.datapath
        queue = datapath.queues[source]
        timeline.buffers[source].outages.add(Outage.SOURCE_LOST)
        self._source_clocks[source].horizon_s = math.inf

        # A cut or a restore that was still to take hold may count on frames that will now never come.
        cancelled = [
            event for event in datapath.pending if event.source == source and event.kind != FaultKind.CORRUPT
        ]
        for event in cancelled:
            datapath.pending.remove(event)
            timeline.events.remove(event)

        if queue.up:
            # From now on the link counts as down, so no planned fault will add a cut of its own.
            ends = [queue.received() + queue.relative_latency, *timeline.planned_outage_ticks(source)]
            first_idle = max(min(ends), datapath.ticks_run)
            planned_cuts = [event.tick for event in cancelled if event.kind == FaultKind.CUT]
            tick = min([self.network.node(self.name).start_tick + first_idle, *planned_cuts])
            cut = Event(FaultKind.CUT, self.name, tick, timeline.clock.time_at(datapath.ticks_run), source)
            timeline.events.append(cut)
            datapath.schedule(cut)
        self._events_scheduled = len(timeline.events)
        datapath.apply_due_events()
        return queue.received()

    # The timeline.

    def _catch_up(self, until_s: float = math.inf) -> None:
        """Pass every moment that can be passed, and tell the targets and the datapath what came of it.

        Under live timing, a moment must also be no later than `until_s`, the emulated time now.
        """
        timeline = self.timeline
        datapath = self.datapath
        while self._exact or timeline.next_moment_s() <= until_s:
            if not timeline.step(datapath.ticks_run):
                break
        self._tell_clock()
        if self._events_scheduled < len(timeline.events):
            self._schedule_new_events()
        if timeline.failure and timeline.failure is not self.record.failure:
            self.fail(timeline.failure)
        if datapath.crashes != self._crashes_handled:
            self._crashes_handled = datapath.crashes
            self.set_handing_over(True)

    def _schedule_new_events(self) -> None:
        events = self.timeline.events
        while self._events_scheduled < len(events):
            self._schedule(events[self._events_scheduled])
            self._events_scheduled += 1

    def _schedule(self, event: Event) -> None:
        self.datapath.schedule(event)

    def _forget_old_pieces(self) -> None:
        """Keep the clocks short in a long run. Each is left to grow for a while, so that this is cheap."""
        timeline = self.timeline
        if len(timeline.clock.times) > 2 * timeline.history:
            timeline.clock.forget(timeline.time_s, timeline.history)
        controller = self.network.controller
        keep = _SPARE_PIECES + controller.delay // controller.poll_period
        for buffer in timeline.buffers.values():
            if len(buffer.source.times) > _GROWTH_BEFORE_FORGETTING * keep:
                needed_s = math.inf if self.stage is Stage.HALTED else timeline.oldest_needed_s(buffer)
                buffer.source.forget(needed_s, keep)

    def _next_quantum_s(self, now_s: float) -> float:
        """The next wall time, a whole number of quanta after the start, at which a tick will be owed."""
        assert self.epoch_s is not None and self.network.run.slowdown
        elapsed_s = now_s - self.epoch_s
        next_tick_s = self.timeline.clock.time_at(self.datapath.ticks_run) * self.network.run.slowdown
        owed_s = max(elapsed_s, min(next_tick_s, elapsed_s + _LONGEST_SLEEP_S))
        quanta = math.floor(owed_s / self.quantum_s + 1e-6) + 1  # a hair short of a whole one counts as it
        return self.epoch_s + quanta * self.quantum_s

    # Messages to peers.

    def _tell_clock(self) -> None:
        """Send the targets the new pieces of this node's clock, or else its new horizon."""
        clock = self.timeline.clock
        new_pieces = self.timeline.oscillator.pieces_made - self._pieces_told
        horizon_s = clock.horizon_s if self._exact else math.inf  # no live node waits for a clock
        if new_pieces or horizon_s != self._horizon_told_s:
            self._tell_targets(messages.encode_clock(clock, new_pieces, is_final=self._exact))
        self._pieces_told += new_pieces
        self._horizon_told_s = horizon_s

    def _tell_targets(self, encoded: bytes) -> None:
        for mailbox in self._target_mailboxes:
            mailbox.messages_out += encoded

    def _tell_all(self, message: Message) -> None:
        encoded = messages.encode(message)
        for mailbox in self.mailboxes.values():
            mailbox.messages_out += encoded
