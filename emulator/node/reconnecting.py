"""A live node that outlasts the streams with its peers: links fall silent, and nodes leave and come back.

However a peer goes, be it silent, stopped or dead, the stream with it is closed and its link is cut after
the last frame that came. However it comes back, it does so on a new stream, which each side begins with a
`Join`. That says which frame comes first and where the sender's clock stands, so nothing of an earlier
stream is needed, or can be mixed up with the new one.

The link is restored, by the rule for any restore, once the old frames have been read and the new ones
are arriving on time. A process that is new to a running cluster takes its own start from a `Join` too.
"""

from __future__ import annotations

import math
from dataclasses import replace

from emulator.errors import InputError
from emulator.model import absence
from emulator.model.absence import ClockMark, Past
from emulator.model.clock import START_PHASE
from emulator.model.control import Controller
from emulator.model.network import FaultKind, Network, OnNodeLost
from emulator.model.records import Absence, Event, NodeRecord, RunFailure, Status, node_lost
from emulator.model.warnings import RunWarning, WarningKind, died, fell_silent, stopped
from emulator.node import credit, messages
from emulator.node.datapath import Computation
from emulator.node.enquiry import Enquiry
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.line import Line
from emulator.node.live import LiveNode
from emulator.node.mailbox import Mailbox
from emulator.node.messages import NOT_HEARD, End, Join, Leave, Message, Power, Stall, encode
from emulator.node.node import Stage

_NO_EARLIER_FILES = (
    "It rejoined with none of its earlier files, so its self.folder began empty, and it may have been"
    " stopped where it says that it died."
)


class ReconnectingNode(LiveNode):
    """The node of a live run that has a `link_timeout`, or that goes on when a node is lost."""

    def __init__(self, network: Network, name: str, program: Computation, law: type[Controller]) -> None:
        super().__init__(network, name, program, law)
        self._has_left = False

        # Peers, by how far each is in going and coming back.
        self._gone: set[str] = set()  # not merely silent
        self._yet_to_join: set[str] = set()  # nothing that it says counts before its `Join`
        self._first_frames: dict[str, int] = {}  # of its new stream, while the old frames are being read
        self._to_restore: dict[str, int] = {}  # with the first frame that its application can have sent
        self._came_back: set[str] = set()

        self._last_heard: dict[str, ClockMark] = {}  # the end of each source's latest closed stream
        self._warnings_of: dict[str, RunWarning] = {}  # each holds until more is known of that peer

    @property
    def may_reconnect(self) -> bool:
        return not (self.over or self.handing_over or self.booting)

    def skip_pause(self, paused_s: float) -> None:
        super().skip_pause(paused_s)
        for mailbox in self.mailboxes.values():
            mailbox.heard_s += paused_s

    # Leaving.

    def leave(self, otherwise: RunFailure) -> None:
        if self.epoch_s is None or not self.network.nodes_may_leave:
            super().leave(otherwise)
            return
        if self.over:
            return
        if self.stage is Stage.RUNNING:
            ticks = self.datapath.ticks_run
            time_s = self.timeline.clock.time_at(ticks + START_PHASE)
            tick = self.network.start_ticks[self.name] + ticks
            self.record.absences.append(Absence(tick, time_s, was_stopped=True))
        self._tell_all(Leave())
        for mailbox in self.mailboxes.values():
            mailbox.finished = True  # nothing more is needed from it
        self._has_left = True
        self.stage = Stage.ABORTED

    def fail(self, failure: RunFailure) -> None:
        if self._has_left and failure.status == Status.APP_ERROR:  # in `result` or `teardown`
            self.record.failure = self.record.failure or failure
        super().fail(failure)

    def conclude(self) -> NodeRecord:
        record = super().conclude()
        if self._has_left:
            record.faults_not_reached = []  # the run may yet reach them
        return record

    # Peers that go.

    def lose(self, name: str, how: str) -> None:
        if self.epoch_s is None and not self.enquiry:
            super().lose(name, how)
            return
        mailbox = self.mailboxes.get(name)
        if mailbox:
            self.disconnect(name)
        if self.enquiry or self.over or name in self._gone:
            return
        if mailbox and mailbox.finished:  # it does not wait for a node that has ever been lost
            self._go_on_without(name, None)
        elif self.network.run.on_node_lost == OnNodeLost.STOP:
            self.fail(node_lost(name, how))
        else:
            self.given_up.append(name)
            self._go_on_without(name, died(name, how))

    def disconnect(self, peer: str) -> None:
        """Close the stream with a peer, and cut any link from it."""
        mailbox = self.mailboxes[peer]
        if mailbox.lost:
            return
        mailbox.lost = True
        if self.epoch_s is None:
            return
        self._first_frames.pop(peer, None)
        self._to_restore.pop(peer, None)
        if peer in self._credits:
            self._credits[peer] = UNBOUNDED
        queue = self.datapath.queues.get(peer)
        if queue and queue.line is mailbox.frames_in:
            buffer = self.timeline.buffers[peer]
            frames = queue.received()
            self._last_heard[peer] = ClockMark(
                frames, buffer.source.time_at(frames + START_PHASE) + buffer.skew_s
            )
            if frames < queue.source_ticks:
                self._cut_lost_source(peer)
        self.wake_s = -math.inf

    def _go_on_without(self, name: str, warning: RunWarning | None) -> None:
        self.barriers.lose(name)
        self.barriers.tell(started=True)
        if name not in self.mailboxes:
            return
        self._gone.add(name)
        if warning:
            heard = self._last_heard.get(name)
            tick = self.network.start_ticks[name] + (heard.ticks if heard else 0)
            self.record.lost[name] = max(tick, self.record.lost.get(name, tick))
            self._warn_of(name, warning)

    def _cut_silent_links(self, now_s: float) -> None:
        timeout_s = self.network.run.link_timeout_s
        if timeout_s is None or self.stage is not Stage.RUNNING:
            return
        assert self.epoch_s is not None
        for peer, mailbox in self.mailboxes.items():
            # The word to start may have come by another way, before these two had met.
            silent_s = now_s - max(mailbox.heard_s, self.epoch_s)
            if silent_s > timeout_s and not (mailbox.lost or mailbox.away):
                self.disconnect(peer)
                if not mailbox.finished:
                    self._warn_of(peer, fell_silent(self.name, peer, timeout_s))

    def _warn_of(self, peer: str, warning: RunWarning | None) -> None:
        """Replace what was last said of this absence of a peer."""
        warnings = self.record.warnings
        if earlier := self._warnings_of.pop(peer, None):
            warnings.remove(earlier)
        if warning and warning not in warnings:
            self._warnings_of[peer] = warning
            warnings.append(warning)

    # Peers that come back.

    def reconnect(self, peer: str, now_s: float, *, is_new_process: bool) -> None:
        """Begin a new stream with a peer, whose last is closed. Nothing may be arriving meanwhile."""
        self._tell_clock()  # so that no piece is still owed, to be told twice
        mailbox = self.mailboxes[peer]
        mailbox.reset(now_s)
        self.barriers.tell_again(peer)
        self.wake_s = -math.inf
        if self.enquiry:
            self.enquiry.tell_again(peer)
        if self.epoch_s is None:
            return
        mailbox.frames_in = Line()  # the queue keeps the old one, until it has read what is left there
        if is_new_process:
            self._warn_of(peer, None)  # that process tells the story itself
        elif peer in self._gone:
            timeout_s = self.network.run.link_timeout_s or self.network.run.peer_timeout_s
            self._warn_of(peer, fell_silent(self.name, peer, timeout_s))
        self._warnings_of.pop(peer, None)
        self._join(mailbox)

    def _join(self, mailbox: Mailbox) -> None:
        """Tell a peer all that it has to know of this node's run so far."""
        assert self.epoch_s is not None
        peer = mailbox.peer
        self._gone.discard(peer)
        self.record.lost.pop(peer, None)
        self._yet_to_join.add(peer)
        self._came_back.add(peer)
        self.timeline.outages.once_lost.add(peer)
        frame = self.datapath.ticks_run
        clock = self.timeline.clock.from_phase(frame)
        heard = self._last_heard.get(peer, ClockMark(NOT_HEARD, 0.0))
        join = Join(
            self.epoch_s, self.run_key, frame, clock.times[0], clock.rates[0], self.timeline.crashed, *heard
        )
        mailbox.messages_out += encode(join)
        for link in self.network.outputs[self.name]:
            if link.target == peer:
                self._credits[peer] = frame + credit.allowance(self.network, link)
                mailbox.messages_out += messages.encode_clock(clock, len(clock.times) - 1, is_final=False)
        if self.stalled:
            mailbox.messages_out += encode(Stall(frame))
        if request := self.record.ended_by:
            ticks = request.tick - self.network.start_ticks[request.node]
            mailbox.messages_out += encode(End(self.network.index[request.node], ticks))
        self.barriers.tell(started=True)

    def _listen(self, now_s: float) -> bool:
        if super()._listen(now_s):
            return True
        self._cut_silent_links(now_s)
        if self._first_frames or self._to_restore:
            self._restore_links()
        return False

    def _hear(self, mailbox: Mailbox, message: Message) -> None:
        peer = mailbox.peer
        if isinstance(message, Join):
            self._hear_join(mailbox, message)
        elif peer in self._yet_to_join:
            return
        elif isinstance(message, Leave) and self.epoch_s is not None and self.network.nodes_may_leave:
            self.disconnect(peer)
            self._go_on_without(peer, stopped(peer))
        else:
            super()._hear(mailbox, message)
        if isinstance(message, Power) and message.on and peer in self._to_restore:
            self._to_restore[peer] = self._source_clocks[peer].ticks_before(message.time_s)

    def _hear_join(self, mailbox: Mailbox, join: Join) -> None:
        peer = mailbox.peer
        if self.booting:
            return
        if self.epoch_s is None:  # the word to go was lost with a stream
            self._start(join.epoch_s + mailbox.offset_s, join.run_key)
        if peer not in self._yet_to_join:  # the two disagree on what this stream is, so they begin another
            self.disconnect(peer)
            return
        self._yet_to_join.remove(peer)
        self._peer_epochs_s[peer] = join.epoch_s
        if peer in self._source_clocks:
            self._stalled_sources.pop(peer, None)
            self._source_clocks[peer].restart(join.time_s, join.first_frame, join.frequency_hz)
            self.timeline.set_source_crashed(peer, join.crashed)
            self._grants.restart(peer, join.first_frame)
            self._first_frames[peer] = join.first_frame
            self._to_restore[peer] = join.first_frame

    def _restore_links(self) -> None:
        datapath = self.datapath
        for source, first_frame in list(self._first_frames.items()):
            queue = datapath.queues[source]
            is_drained = not queue.up and all(event.source != source for event in datapath.pending)
            if is_drained or self.stage is Stage.HALTED:
                queue.line = self.mailboxes[source].frames_in
                queue.first = first_frame
                del self._first_frames[source]
        if self.stage is not Stage.RUNNING:
            return
        self._place_sources()
        for source in [source for source in self._to_restore if source not in self._first_frames]:
            if self._is_on_time(source):
                self.timeline.restore_lost_source(source, datapath.ticks_run, self._to_restore.pop(source))
                self._schedule_new_events()

    def _is_on_time(self, source: str) -> bool:
        """Whether its first frame has crossed the wire, and it is not still making up for a pause."""
        buffer = self.timeline.buffers[source]
        queue = self.datapath.queues[source]
        if queue.received() >= queue.source_ticks:  # it has nothing more to say
            return False
        time_s = self.timeline.clock.time_at(self.datapath.ticks_run + START_PHASE)
        leeway = max(1, min(buffer.link.capacity // 4, self.network.relative_latency(buffer.link)))
        due = buffer.source.phase_at(buffer.departure(time_s))
        keeps_up = source in self._stalled_sources or queue.received() + leeway >= due
        return keeps_up and due >= self._to_restore[source]

    def _schedule(self, event: Event) -> None:
        # A target works out a crash by tick from its λ, which is out of date while its link is lost.
        if event.kind in (FaultKind.CRASH, FaultKind.RESTART) and event in self.timeline.events_by_tick:
            for mailbox in self._target_mailboxes:
                if mailbox.peer in self._came_back:
                    mailbox.messages_out += encode(Power(event.kind == FaultKind.RESTART, event.time_s))
        super()._schedule(event)

    # Rejoining.

    def _rejoin(self, enquiry: Enquiry, mailbox: Mailbox, join: Join, now_s: float) -> None:
        network = self.network
        if not network.nodes_may_rejoin:
            super()._rejoin(enquiry, mailbox, join, now_s)
        epoch_s = join.epoch_s + mailbox.offset_s
        pace = network.node(self.name).uncorrected_hz / network.node(mailbox.peer).uncorrected_hz
        now = ClockMark(round(join.first_frame * pace), max(now_s - epoch_s, 0.0) / self._slowdown)
        heard = None if join.frames_heard == NOT_HEARD else ClockMark(join.frames_heard, join.heard_until_s)
        past = enquiry.claim(join)
        missed = absence.absence_of(network, self.name, past, heard, now)
        assert missed.returned_tick is not None
        if missed.returned_tick - network.start_ticks[self.name] >= self.timeline.ticks:
            raise InputError(f"{self.name} cannot rejoin: its last tick went by while it was away.")

        self._resume(past, missed)
        self.epoch_s = epoch_s
        self.run_key = join.run_key
        self.record.run_key = join.run_key
        self.stage = Stage.RUNNING
        for each in self.mailboxes.values():
            if each.heard_s > -math.inf and not each.lost:
                self._warn_of(each.peer, None)
                self._join(each)
            else:
                each.lost = True
        self.wake_s = -math.inf

    def _resume(self, past: Past, missed: Absence) -> None:
        """Put the record, the timeline and the datapath where a crash and a restart would have left them."""
        assert missed.returned_tick is not None and missed.returned_s is not None
        timeline = self.timeline
        datapath = self.datapath
        earlier = absence.before(past.record.events, missed) if past.record else []
        if past.record:
            absence.carry_over(past.record, self.record)
        else:
            self.record.notes.append(_NO_EARLIER_FILES)
        for warning in self.record.warnings:  # a peer that was lost then may be back by now
            if warning.kind == WarningKind.NODE_DIED and warning.node in self.record.lost:
                self._warnings_of[warning.node] = warning
        self.record.absences.append(missed)

        ticks = missed.returned_tick - self.network.start_ticks[self.name]
        changes = timeline.resume(ticks, missed.returned_s, earlier)
        timeline.steering.samples_limited = past.samples_limited
        self._pieces_told = timeline.oscillator.pieces_made
        kind = FaultKind.CRASH if timeline.crashed else FaultKind.RESTART
        power = Event(kind, self.name, missed.returned_tick, missed.returned_s)
        timeline.events += earlier + absence.crash_events(self.network, self.name, earlier, missed)
        timeline.events += absence.news_among(changes, earlier)
        if not timeline.crashed:
            timeline.events.append(power)
        self._events_scheduled = len(timeline.events)

        datapath.ticks_run = ticks
        for source, queue in datapath.queues.items():
            queue.line = Line()  # the mailbox's is numbered only by a `Join`
            datapath.schedule(replace(power, kind=FaultKind.CUT, source=source))
        for event in changes:
            datapath.schedule(event)
        datapath.program.tell(power)
        self._credits = dict.fromkeys(self._credits, UNBOUNDED)
        for clock in self._source_clocks.values():
            clock.horizon_s = math.inf
