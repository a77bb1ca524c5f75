"""A reliable, ordered stream between two nodes, which carries their mailboxes both ways.

Every datagram acknowledges all that has arrived in order. A receiver that sees a gap says so at once,
and the sender fills it; as neighbours send in rounds, that mends most losses within one. A timer
catches the rest. It is slow until the path has shown that it loses datagrams, because on a busy host a
late answer is far more common than a lost one.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

from emulator.node.mailbox import Mailbox
from emulator.transport.datagrams import ACK_ONLY, OVERHEAD, VERSION, ReplayWindow, pack

WINDOW = 64  # datagrams in flight; when it is full, frames wait in the mailbox, bounded by credit
WINDOW_BYTES = 1 << 18
_ACK_EVERY_BYTES = WINDOW_BYTES // 4
_LEAST_WEIGHT = WINDOW_BYTES // WINDOW  # what a small datagram counts for, so one sum bounds both
# Only a datagram that was sent once, and waited behind no repair, says how long a round trip takes.
_FRESH, _WAITED, _RESENT = range(3)


class Timers(NamedTuple):
    pulse_s: float  # how long an acknowledgement waits for a ride, on a path that loses datagrams
    heartbeat_s: float


class Stream:
    __slots__ = (
        *("_acked", "_backoff", "_expected", "_flight", "_held", "_in_flight"),
        *("_offsets_s", "_outbox", "_owed", "_owed_s", "_room", "_round_trip_s", "_sent_s", "_timers"),
        *("backlog", "datagrams", "heard", "lossy", "mailbox", "peer_retransmits", "peer_token", "replays"),
        *("retransmits", "sealed", "silent_s", "token", "urgent"),
    )

    def __init__(
        self, mailbox: Mailbox, token: int, size: int, timers: Timers, outbox: list[tuple[Any, bytes]]
    ) -> None:
        self.mailbox = mailbox
        self.token = token  # what the peer puts in its datagrams
        self.peer_token = 0  # what we put in ours; 0 until the two have met
        self.datagrams = self.retransmits = self.peer_retransmits = 0
        self.lossy = False
        self.heard = False  # since the endpoint last looked
        self.silent_s = 0.0
        self.urgent = False  # the peer should hear from us at the next flush
        self.backlog = False  # the window was full at the last flush
        self.sealed = 0  # how many datagrams we have sealed
        self.replays = ReplayWindow()
        self._timers, self._outbox, self._room = timers, outbox, size - OVERHEAD
        self._flight: deque[list[Any]] = deque()  # frames, notes, weight, when last sent, state
        self._acked = self._in_flight = 0
        self._sent_s = -math.inf
        self._round_trip_s = 0.0
        self._backoff = 1
        self._expected = 0
        self._held: dict[int, tuple[bytes, bytes]] = {}  # arrived beyond a gap; fewer than WINDOW
        self._owed = 0  # the weight that has arrived and is not yet acknowledged
        self._owed_s = 0.0
        self._offsets_s = [-math.inf, math.inf, math.inf]  # since when, and the least now and before

    @property
    def idle(self) -> bool:
        """Whether the peer has acknowledged all that there is to send."""
        return not (self._flight or self.mailbox.messages_out or self.mailbox.frames_out)

    def receive(self, ack: int, sequence: int, frames: bytes, notes: bytes, now_s: float) -> None:
        """Raises ValueError for what no peer could have sent."""
        count = ack - self._acked
        if count > 0:
            flight = self._flight
            if count > len(flight):
                raise ValueError("acknowledges what was never sent")
            self._acked, self._backoff = ack, 1
            while count:
                entry = flight.popleft()
                self._in_flight -= entry[2]
                count -= 1
            if entry[4] == _FRESH:
                self._round_trip_s += (now_s - entry[3] - self._round_trip_s) * 0.125
        if sequence == self._expected:
            if not self._owed:
                self._owed_s = now_s
            while True:
                self.mailbox.messages_in += notes
                self.mailbox.frames_in += frames
                self._owed += len(frames) + _LEAST_WEIGHT
                self._expected = sequence = sequence + 1
                if sequence not in self._held:
                    break
                frames, notes = self._held.pop(sequence)
            if self._owed >= _ACK_EVERY_BYTES or self._held:
                self.urgent = True
        elif sequence == ACK_ONLY:
            if frames and ack == self._acked:
                self._fill_gaps(int.from_bytes(frames[: WINDOW // 8], "little"), now_s)
        elif 0 <= sequence < self._expected + WINDOW:
            if sequence > self._expected:
                self._held[sequence] = frames, notes
                self.lossy = True
            self.urgent = True
        else:
            raise ValueError("outside the window")
        self.heard = True

    def clock(self, sent_s: float, arrived_s: float) -> None:
        """Relate the peer's wall clock to ours, by the quickest datagram of the last second or two."""
        offsets_s = self._offsets_s
        if arrived_s - offsets_s[0] > 1.0:
            offsets_s[:] = arrived_s, math.inf, offsets_s[1]
        offsets_s[1] = min(offsets_s[1], arrived_s - sent_s)
        self.mailbox.offset_s = min(offsets_s[1:])

    def flush(self, now_s: float) -> None:
        """Send what the mailbox holds, as far as the window allows, with notes ahead of frames."""
        mailbox = self.mailbox
        waiting, pending = mailbox.frames_out, mailbox.messages_out
        if mailbox.lost:
            pending.clear()
            waiting.clear()
        if mailbox.lost or not self.peer_token:
            return
        while (waiting or pending) and self._in_flight < WINDOW_BYTES:
            notes = pending[: self._room]
            room = self._room - len(notes)
            frames = waiting[:room]
            del pending[: self._room], waiting[:room]
            weight = len(frames) + _LEAST_WEIGHT
            self._in_flight += weight
            self._send(self._acked + len(self._flight), frames, notes, now_s)
            self._flight.append([frames, notes, weight, now_s, _FRESH])
        self.backlog = self._in_flight >= WINDOW_BYTES
        if self.urgent:
            self.acknowledge(now_s)

    def settle(self, now_s: float) -> None:
        """Acknowledge what has come without waiting for a ride."""
        if self._owed:
            self.acknowledge(now_s)

    def acknowledge(self, now_s: float) -> None:
        held = sum(1 << (sequence - self._expected) for sequence in self._held)
        self._send(ACK_ONLY, held.to_bytes((held.bit_length() + 7) // 8, "little"), b"", now_s)
        self.urgent = False

    def handle_timers(self, now_s: float) -> float:
        """Retransmit, acknowledge and beat as the time requires. Returns when to come back."""
        pulse_s, heartbeat_s = self._timers
        due_s = math.inf
        if self._flight:
            due_s = self._flight[0][3] + self._patience_s()
            if now_s >= due_s:
                self._resend(0, now_s)
                if len(self._flight) > 1:  # its arrival makes the peer name every gap before it
                    self._resend(len(self._flight) - 1, now_s)
                self._backoff = min(2 * self._backoff, 1024)
                due_s = now_s + self._patience_s()
        speak_s = self._owed_s + pulse_s if self._owed and self.lossy else self._sent_s + heartbeat_s
        if self.urgent or now_s >= speak_s:
            self.acknowledge(now_s)
            speak_s = now_s + heartbeat_s
        return min(due_s, speak_s)

    def _patience_s(self) -> float:
        pulse_s, heartbeat_s = self._timers
        least_s = 1.5 * pulse_s if self.lossy else 4 * heartbeat_s
        return min(
            (least_s + 1.5 * self._round_trip_s) * self._backoff, max(4 * heartbeat_s, 4 * self._round_trip_s)
        )

    def _send(self, sequence: int, frames: bytes | bytearray, notes: bytes | bytearray, now_s: float) -> None:
        fields = VERSION, self.peer_token, self._expected, sequence, frames, notes, now_s, self.retransmits
        self._outbox.append((self, pack(fields)))
        self.datagrams += 1
        self._owed, self._sent_s = 0, now_s
        if not self._held:
            self.urgent = False

    def _resend(self, position: int, now_s: float) -> None:
        entry = self._flight[position]
        self.retransmits += 1
        self._send(self._acked + position, entry[0], entry[1], now_s)
        entry[3] = now_s
        for waited in self._flight:
            waited[4] = waited[4] or _WAITED
        entry[4] = _RESENT

    def _fill_gaps(self, held: int, now_s: float) -> None:
        self.lossy = True
        for position in range(min(held.bit_length(), len(self._flight))):
            entry = self._flight[position]
            if not held >> position & 1 and (entry[4] != _RESENT or now_s - entry[3] > self._round_trip_s):
                self._resend(position, now_s)
