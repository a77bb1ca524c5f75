"""A reliable, ordered stream between two nodes, which carries their mailboxes both ways.

`Stream.flush` is where frames enter datagrams, and `Stream.receive` is where they come out again.

Every datagram acknowledges all that has arrived in order. A receiver that sees a gap says so at once, and
the sender fills it. Since neighbours send in rounds, that repairs most losses within one round. A timer
catches the rest. The timer is slow until the path has shown that it loses datagrams, because on a busy
host a late answer is far more common than a lost one.

A datagram has either bytes of frames or a count of zero bytes, which stands for idle frames.

`receive` and `flush` run for every datagram, so they call as few other functions as they can.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from emulator.node.mailbox import Mailbox
from emulator.transport.datagrams import ACK_ONLY, OVERHEAD, VERSION, BadDatagramError, ReplayWindow, pack

# What may be unacknowledged. When the window is full, frames wait in the mailbox, which credit bounds.
WINDOW = 64  # datagrams
WINDOW_BYTES = 1 << 18
# A datagram's *weight* is its bytes of frames plus this, so that one sum keeps to both of those limits.
_BASE_WEIGHT = WINDOW_BYTES // WINDOW
_ACK_AT_WEIGHT = WINDOW_BYTES // 4

# A count takes no memory and no time, however large. These only keep a line's length within a machine word.
MOST_ZEROS = 1 << 56  # in one datagram
_LONGEST_LINE = 1 << 60

_ROUND_TRIP_SMOOTHING = 0.125  # the share of a new measurement in the estimate, as in TCP
_MOST_BACKOFF = 1024
# A timeout below the round trip repeats every datagram, and so none ever measures it. After this many, the
# timeout stays backed off until one does. That is Karn's rule, which at once would make heavy loss crawl.
_MOST_UNMEASURED = 24
_OFFSET_PERIOD_S = 1.0

Outgoing = tuple[Any, bytes]
"""Where a datagram goes, and its bytes. It goes to a `Stream`'s peer, or to a hello's origin."""


class Timers(NamedTuple):
    """How long a stream may keep quiet, in wall seconds."""

    ack_delay_s: float  # with an acknowledgement to send, on a path that loses datagrams
    heartbeat_s: float  # with nothing to send

    @property
    def overdue_s(self) -> float:
        """A wait that is too long to be put down to a busy host."""
        return 4 * self.heartbeat_s


class Sent(Enum):
    """How a datagram was sent. Only one that was sent `ONCE` says how long a round trip takes."""

    ONCE = auto()
    BEHIND_A_REPAIR = auto()  # its acknowledgement also waits for another datagram to be sent again
    AGAIN = auto()


_ONCE = Sent.ONCE  # looking up an enum's member is slow, and every datagram needs this one twice


@dataclass(slots=True)
class InFlight:
    """A datagram that is not acknowledged yet, kept in case it has to be sent again."""

    frames: bytes | int
    messages: bytes | bytearray
    weight: int
    sent_s: float  # the last time that it was sent
    state: Sent


class ClockOffset:
    """Relates a peer's wall clock to ours, by the quickest datagram of the last second or two."""

    def __init__(self) -> None:
        self._period_began_s = -math.inf
        self._least_s = math.inf
        self._least_before_s = math.inf  # in the period before this one

    def update(self, sent_s: float, arrived_s: float) -> float:
        """Take in one datagram's times, each on its own host's clock, and return the estimate."""
        if arrived_s - self._period_began_s > _OFFSET_PERIOD_S:
            self._period_began_s = arrived_s
            self._least_before_s = self._least_s
            self._least_s = math.inf
        self._least_s = min(self._least_s, arrived_s - sent_s)
        return min(self._least_s, self._least_before_s)


class Stream:
    """One node's end of its stream with one peer. What it sends, it appends to its endpoint's `outbox`."""

    __slots__ = (
        "_ack_owed_since_s",
        "_acked",
        "_backoff",
        "_expected",
        "_held",
        "_in_flight",
        "_outbox",
        "_room",
        "_round_trip_s",
        "_sent_s",
        "_timers",
        "_unmeasured",
        "_weight_in_flight",
        "_weight_to_ack",
        "ack_now",
        "clock_offset",
        "datagrams",
        "heard",
        "lossy",
        "mailbox",
        "peer_retransmits",
        "peer_token",
        "replays",
        "retransmits",
        "sealed",
        "silent_s",
        "token",
        "window_full",
    )

    def __init__(
        self, mailbox: Mailbox, token: int, size: int, timers: Timers, outbox: list[Outgoing]
    ) -> None:
        self.mailbox = mailbox
        self._timers = timers
        self._outbox = outbox
        self._room = size - OVERHEAD  # for frames and messages, in one datagram

        # Who the peer is, and whether it is there.
        self.token = token  # what the peer puts in its datagrams
        self.peer_token = 0  # what we put in ours; 0 until the two have met
        self.sealed = 0  # how many datagrams we have sealed
        self.replays = ReplayWindow()
        self.clock_offset = ClockOffset()
        self.heard = False  # since the endpoint last looked
        self.silent_s = 0.0
        self.lossy = False  # the path has shown that it loses or reorders datagrams

        # Sending.
        self.datagrams = 0
        self.retransmits = 0
        self.window_full = False  # at the last flush
        self._acked = 0  # the sequence number of the first datagram in flight
        self._in_flight: deque[InFlight] = deque()
        self._weight_in_flight = 0
        self._sent_s = -math.inf
        self._round_trip_s = 0.0
        self._unmeasured = 0  # the acknowledgements in a row that gave no round-trip time
        self._backoff = 1

        # Receiving.
        self.peer_retransmits = 0
        self.ack_now = False  # the peer should hear from us at the next flush
        self._expected = 0  # the sequence number that comes next in order
        self._held: dict[int, tuple[bytes | int, bytes]] = {}  # what came beyond a gap; fewer than WINDOW
        self._weight_to_ack = 0
        self._ack_owed_since_s = 0.0

    @property
    def idle(self) -> bool:
        """Whether the peer has acknowledged all that there is to send."""
        return not (self._in_flight or self.mailbox.messages_out or self.mailbox.frames_out)

    def waiting_since_s(self) -> float:
        """Since when an acknowledgement has been owed, in either direction. Infinite if none is."""
        since_s = self._in_flight[0].sent_s if self._in_flight else math.inf
        return min(since_s, self._ack_owed_since_s) if self._weight_to_ack else since_s

    def receive(self, ack: int, sequence: int, frames: bytes | int, messages: bytes, now_s: float) -> None:
        """Act on the fields of one datagram. Raises `BadDatagramError` for what no peer could have sent."""
        line = self.mailbox.frames_in
        if not isinstance(frames, bytes) and not (
            sequence >= 0 and 0 < frames <= MOST_ZEROS and line.end - line.start <= _LONGEST_LINE
        ):
            raise BadDatagramError("it has an impossible count of idle frames")
        newly_acked = ack - self._acked
        if newly_acked > 0:
            in_flight = self._in_flight
            if newly_acked > len(in_flight):
                raise BadDatagramError("it acknowledges what was never sent")
            self._acked = ack
            while newly_acked:
                datagram = in_flight.popleft()
                self._weight_in_flight -= datagram.weight
                newly_acked -= 1
            if datagram.state is _ONCE:
                share = _ROUND_TRIP_SMOOTHING if self._unmeasured < _MOST_UNMEASURED else 1.0
                self._round_trip_s += (now_s - datagram.sent_s - self._round_trip_s) * share
                self._unmeasured = 0
                self._backoff = 1
            else:
                self._unmeasured += 1
                if self._unmeasured < _MOST_UNMEASURED:
                    self._backoff = 1

        if sequence == self._expected:
            if not self._weight_to_ack:
                self._ack_owed_since_s = now_s
            while True:  # this datagram, and then those that were held behind it
                if messages:
                    self.mailbox.messages_in += messages
                if isinstance(frames, bytes):
                    line.put(frames)
                    self._weight_to_ack += len(frames) + _BASE_WEIGHT
                else:
                    line.end += frames
                    self._weight_to_ack += _BASE_WEIGHT
                sequence += 1
                if sequence not in self._held:
                    break
                frames, messages = self._held.pop(sequence)
            self._expected = sequence
            if self._weight_to_ack >= _ACK_AT_WEIGHT or self._held:
                self.ack_now = True
        elif sequence == ACK_ONLY:
            # In place of frames, an acknowledgement has a bit mask of what the peer holds beyond a gap.
            if frames and isinstance(frames, bytes) and ack == self._acked:
                self._fill_gaps(int.from_bytes(frames[: WINDOW // 8], "little"), now_s)
        elif 0 <= sequence < self._expected + WINDOW:
            if sequence > self._expected:
                self._held[sequence] = (frames, messages)
                self.lossy = True
            self.ack_now = True
        else:
            raise BadDatagramError("its sequence number is outside the window")
        self.heard = True

    def flush(self, now_s: float) -> None:
        """Put what the mailbox holds into datagrams, messages first, as far as the window allows."""
        mailbox = self.mailbox
        frames_out = mailbox.frames_out
        messages_out = mailbox.messages_out
        if mailbox.lost:
            messages_out.clear()
            frames_out.clear()
            return
        if not self.peer_token:  # the peer's hello has not come yet
            return
        while (frames_out.start < frames_out.end or messages_out) and self._weight_in_flight < WINDOW_BYTES:
            room = self._room
            messages: bytes | bytearray = b""
            if messages_out:
                messages = messages_out[:room]
                del messages_out[:room]
                room -= len(messages)
            frames = frames_out.take_run(room, MOST_ZEROS)
            weight = len(frames) + _BASE_WEIGHT if isinstance(frames, bytes) else _BASE_WEIGHT
            self._send(self._acked + len(self._in_flight), frames, messages, now_s)
            self._weight_in_flight += weight
            self._in_flight.append(InFlight(frames, messages, weight, now_s, _ONCE))
        self.window_full = self._weight_in_flight >= WINDOW_BYTES
        if self.ack_now:
            self.acknowledge(now_s)

    def acknowledge(self, now_s: float) -> None:
        """Send a datagram that only says what has arrived. It also serves as a heartbeat."""
        held = sum(1 << (sequence - self._expected) for sequence in self._held)
        mask = held.to_bytes((held.bit_length() + 7) // 8, "little")
        self._send(ACK_ONLY, mask, b"", now_s)
        self.ack_now = False

    def acknowledge_if_owed(self, now_s: float) -> None:
        """Acknowledge what has arrived now, without waiting for data that goes the same way."""
        if self._weight_to_ack:
            self.acknowledge(now_s)

    def handle_timers(self, now_s: float) -> float:
        """Retransmit, acknowledge or send a heartbeat, as the time requires. Returns when to come back."""
        retransmit_at_s = math.inf
        if self._in_flight:
            retransmit_at_s = self._in_flight[0].sent_s + self._retransmit_timeout_s()
            if now_s >= retransmit_at_s:
                self._resend(0, now_s)
                if len(self._in_flight) > 1:  # the arrival of the last makes the peer name every gap
                    self._resend(len(self._in_flight) - 1, now_s)
                self._backoff = min(2 * self._backoff, _MOST_BACKOFF)
                retransmit_at_s = now_s + self._retransmit_timeout_s()

        if self._weight_to_ack and self.lossy:
            ack_at_s = self._ack_owed_since_s + self._timers.ack_delay_s
        elif not self.lossy and now_s >= self._sent_s + self._timers.heartbeat_s / 2:
            ack_at_s = now_s  # early, so that the node wakes once for the heartbeats of all its streams
        else:
            ack_at_s = self._sent_s + self._timers.heartbeat_s
        if self.ack_now or now_s >= ack_at_s:
            self.acknowledge(now_s)
            ack_at_s = now_s + self._timers.heartbeat_s
        return min(retransmit_at_s, ack_at_s)

    def _retransmit_timeout_s(self) -> float:
        wait_for_ack_s = 1.5 * self._timers.ack_delay_s if self.lossy else self._timers.overdue_s
        timeout_s = (wait_for_ack_s + 1.5 * self._round_trip_s) * self._backoff
        longest_s = max(self._timers.overdue_s, 4 * self._round_trip_s)
        return min(timeout_s, longest_s)

    def _send(self, sequence: int, frames: bytes | int, messages: bytes | bytearray, now_s: float) -> None:
        ack = self._expected
        datagram = pack((VERSION, self.peer_token, ack, sequence, frames, messages, now_s, self.retransmits))
        self._outbox.append((self, datagram))
        self.datagrams += 1
        self._weight_to_ack = 0
        self._sent_s = now_s
        if not self._held:  # a gap can only be reported by a separate acknowledgement
            self.ack_now = False

    def _resend(self, position: int, now_s: float) -> None:
        datagram = self._in_flight[position]
        self.retransmits += 1
        self._send(self._acked + position, datagram.frames, datagram.messages, now_s)
        datagram.sent_s = now_s
        datagram.state = Sent.AGAIN
        for other in self._in_flight:
            if other.state is _ONCE:
                other.state = Sent.BEHIND_A_REPAIR

    def _fill_gaps(self, held: int, now_s: float) -> None:
        """Send again what is missing before the last datagram that the peer holds."""
        self.lossy = True
        for position in range(min(held.bit_length(), len(self._in_flight))):
            datagram = self._in_flight[position]
            has_arrived = held & (1 << position)
            repair_under_way = datagram.state is Sent.AGAIN and now_s - datagram.sent_s <= self._round_trip_s
            if not has_arrived and not repair_under_way:
                self._resend(position, now_s)
