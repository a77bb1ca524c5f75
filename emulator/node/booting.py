"""How nodes with no coordinator boot together. `model/boot/` says what they compute.

Beside the pieces of their clocks, they exchange three things:

    votes     The *candidate* is the earliest meeting that no node has ruled out. A node that gets there
              stable adds itself to the set in favour, and waits. One that is not rules it out, and goes on.
              Both are flooded, so the set becomes whole at the first meeting at which all are stable.
    counts    From there, each node sends its count to its targets, in frames.
    reports   A little later each floods its report, and works out the start from all of them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from emulator.model.boot.link import count_frames
from emulator.model.boot.start import Report, Start, agree
from emulator.model.boot.timeline import BootTimeline, Meetings
from emulator.model.clock import Clock
from emulator.model.control import Controller
from emulator.model.network import Network
from emulator.model.oscillator import Oscillator
from emulator.model.records import BootLinkStatus, BootStatus
from emulator.node import messages
from emulator.node.mailbox import Mailbox
from emulator.node.messages import BadMessageError, Go, Message, Reported, Vote, encode

_MOST_SAMPLES = 256  # in one turn, so that a node which nothing holds up still answers its peers
_PACE_EVERY_S = 0.02  # of wall time
_PIECES_BEFORE_FORGETTING = 64


class Booting:
    """One node's part in a boot. Its node calls `advance` until it fails or `can_hand_over`."""

    def __init__(
        self,
        network: Network,
        name: str,
        law: type[Controller],
        oscillator: Oscillator,
        sources: Mapping[str, Clock],
        mailboxes: Mapping[str, Mailbox],
    ) -> None:
        assert network.boot
        self.timeline = BootTimeline(network, name, law, oscillator, sources)
        self.start: Start | None = None  # as soon as every report is here
        self.unheard = dict.fromkeys(mailboxes)  # the peers that have said nothing yet, as an ordered set
        self._network = network
        self._name = name
        self._mailboxes = mailboxes
        self._meetings = Meetings(network)
        self._slowdown = network.boot_slowdown
        self._began_s: float | None = None  # on the wall clock
        self._pieces_told = -1  # so that the first horizon is told
        self._reached_s = 0.0  # every sample up to this time has been taken

        self._bit = 1 << network.index[name]
        self._everybody = (1 << len(network.nodes)) - 1
        self._vote = Vote(1, 0)
        self._votes_told = dict.fromkeys(mailboxes, Vote(0, 0))
        self._must_reframe = network.reframes_when_stable
        self._stable_meeting: int | None = None
        self._reports: dict[str, Report] = {}
        self._still_telling = set(sources)  # the sources that may yet send pieces in the boot's time

    def advance(self, now_s: float) -> float:
        """Do what can be done. Returns when to come back, on the wall clock, even if nothing arrives."""
        if self._began_s is None:
            self._began_s = now_s
        paced_s = (now_s - self._began_s) / self._slowdown if self._slowdown else math.inf
        wake_s = math.inf
        for _ in range(_MOST_SAMPLES):
            meeting_s = self._meetings.time_s(self._next_meeting())
            sample_s = self.timeline.next_sample_s()
            if min(sample_s, meeting_s) > paced_s:
                self._reached_s = max(self._reached_s, paced_s)
                wake_s = now_s + _PACE_EVERY_S
                break
            if not (self.timeline.step() if sample_s <= meeting_s else self._meet(meeting_s)):
                break
            self._reached_s = min(sample_s, meeting_s)
        else:
            wake_s = -math.inf
        self._tell_clock()
        self._tell_vote()
        return wake_s

    @property
    def can_hand_over(self) -> bool:
        """Whether the start is agreed, and no more pieces of clocks can come in the boot's time."""
        return self.start is not None and not self._still_telling

    def hear(self, peer: str, message: Message | None) -> None:
        """Act on a message if it is the boot's. Raises `BadMessageError` at one that no node would send."""
        match message:
            case Vote():
                self._hear_vote(peer, message)
            case Reported():
                self._hear_report(peer, message)
            case Go():
                raise BadMessageError("the word to go, before this node is up")

    def skip_pause(self, paused_s: float) -> None:
        if self._began_s is not None:
            self._began_s += paused_s

    def forget_old_pieces(self) -> None:
        if self._stable_meeting is not None:  # the measuring looks back to that meeting
            return
        timeline = self.timeline
        if len(timeline.clock.times) > _PIECES_BEFORE_FORGETTING:
            timeline.clock.forget(timeline.time_s)
        for source, link in timeline.links.items():
            if len(link.buffer.source.times) > _PIECES_BEFORE_FORGETTING:
                link.buffer.source.forget(timeline.oldest_needed_s(source))

    def status(self) -> BootStatus:
        timeline = self.timeline
        links = tuple(
            BootLinkStatus(
                source, each.is_up, each.counter, each.occupancy, each.stable_s, each.measured_latency
            )
            for source, each in timeline.links.items()
        )
        count = timeline.next_count - self._network.controller.poll_period
        return BootStatus(timeline.stage_at(self._reached_s), self._reached_s, count, links)

    def awaited_sources(self) -> list[str]:
        """Those whose clocks are not yet known far enough for the next sample or meeting."""
        timeline = self.timeline
        time_s = min(timeline.next_sample_s(), self._meetings.time_s(self._next_meeting()))
        return [source for source, each in timeline.links.items() if not each.is_known_at(time_s)]

    def awaited(self) -> str:
        """What holds this node up, for the log."""
        if unknown := self.awaited_sources():
            return f"news of the clock of {', '.join(unknown)}"
        if self._name in self._reports:
            return "the other nodes' reports on the boot"
        return "the other nodes to be stable" if self._vote.nodes & self._bit else "its next sample"

    def _hear_vote(self, peer: str, vote: Vote) -> None:
        if not (1 <= vote.meeting <= self._meetings.last + 1 and 0 <= vote.nodes <= self._everybody):
            raise BadMessageError("a vote out of range")
        own_share = Vote(vote.meeting, vote.nodes & self._bit)
        if own_share.nodes and _joined(self._vote, own_share) != self._vote:
            raise BadMessageError("a vote that this node has not cast")
        self.unheard.pop(peer, None)
        self._votes_told[peer] = _joined(self._votes_told[peer], vote)
        self._vote = _joined(self._vote, vote)
        if self._vote.nodes == self._everybody:  # at once, before a later vote can take its place
            self._carry()

    def _hear_report(self, peer: str, message: Reported) -> None:
        report = message.report
        if not 0 <= message.node_index < len(self._network.nodes):
            raise BadMessageError("a report of no node")
        name = self._network.nodes[message.node_index].name
        if name == self._name or len(report.links) != len(self._network.inputs[name]):
            raise BadMessageError("a report on other links")
        # The vote that was carried travels ahead of every report.
        was_measured = self._stable_meeting is not None
        if any((link.measured_latency is not None) != was_measured for link in report.links):
            raise BadMessageError("a report that is at odds with the vote")
        if self._reports.get(name, report) != report:
            raise BadMessageError("a second report of one node")
        self._spread(name, report, heard_from=peer)
        if name == peer:
            self._still_telling.discard(peer)

    def _next_meeting(self) -> int:
        if self._stable_meeting is not None:
            return self._stable_meeting + self._meetings.to_measure
        return min(self._vote.meeting, self._meetings.last)

    def _meet(self, time_s: float) -> bool:
        """This node has reached the next meeting. Returns whether it can go on."""
        if self._name in self._reports or not self.timeline.knows_sources_at(time_s):
            return False
        if self._stable_meeting is not None or self._vote.meeting > self._meetings.last:
            self._report(time_s)
            return False
        meeting = self._vote.meeting
        if not self.timeline.is_stable_at(time_s):
            self._vote = Vote(meeting + 1, 0)
            return True
        self._vote = Vote(meeting, self._vote.nodes | self._bit)
        if self._vote.nodes != self._everybody:
            return False
        self._carry()
        return True

    def _carry(self) -> None:
        """All are stable at the candidate, where this node is waiting."""
        if self._stable_meeting is not None:
            return
        meeting = self._vote.meeting
        self._tell_vote()
        if self._must_reframe:
            self._must_reframe = False
            self.timeline.reframe()
            self._vote = Vote(meeting + 1, 0)
            return
        self._stable_meeting = meeting
        count = self.timeline.stop_centring(self._meetings.time_s(meeting))
        for link in self._network.outputs[self._name]:
            self._mailboxes[link.target].frames_out.put(count_frames(count, link.frame_size))

    def _report(self, time_s: float) -> None:
        if self._stable_meeting is None or self._read_counts(self._meetings.time_s(self._stable_meeting)):
            self._tell_clock()  # since a report says that no piece follows it
            self._spread(self._name, self.timeline.report(time_s), heard_from=None)

    def _read_counts(self, sent_from_s: float) -> bool:
        """Measure every link, once all the frames are here. Returns whether they are."""
        inputs = self._network.inputs[self._name]
        lengths = {link.source: len(count_frames(0, link.frame_size)) for link in inputs}
        if any(len(self._mailboxes[source].frames_in) < length for source, length in lengths.items()):
            return False
        for source, length in lengths.items():
            self.timeline.read_count(source, self._mailboxes[source].frames_in.take(length), sent_from_s)
        return True

    def _spread(self, name: str, report: Report, heard_from: str | None) -> None:
        if name in self._reports:
            return
        self._reports[name] = report
        encoded = encode(Reported(self._network.index[name], report))
        for peer, mailbox in self._mailboxes.items():
            if peer not in (heard_from, name):
                mailbox.messages_out += encoded
        # At once, since news that the boot has failed may come right behind the last report, and end the run.
        if len(self._reports) == len(self._network.nodes):
            reports = {name: self._reports[name] for name in self._network.index}
            self.start = agree(self._network, reports, is_stable=self._stable_meeting is not None)

    def _tell_vote(self) -> None:
        for peer, mailbox in self._mailboxes.items():
            told = self._votes_told[peer]
            if _joined(told, self._vote) != told:
                self._votes_told[peer] = _joined(told, self._vote)
                mailbox.messages_out += encode(self._vote)

    def _tell_clock(self) -> None:
        timeline = self.timeline
        pieces_made = timeline.oscillator.pieces_made
        if pieces_made != self._pieces_told:
            encoded = messages.encode_clock(
                timeline.clock, pieces_made - max(self._pieces_told, 0), is_final=True
            )
            self._pieces_told = pieces_made
            for link in self._network.outputs[self._name]:
                self._mailboxes[link.target].messages_out += encoded


def _joined(one: Vote, other: Vote) -> Vote:
    """What two votes say together. A later candidate rules an earlier one out."""
    if one.meeting == other.meeting:
        return Vote(one.meeting, one.nodes | other.nodes)
    return max(one, other)
