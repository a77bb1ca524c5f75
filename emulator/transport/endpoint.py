"""All of one node's streams behind one socket: sorting, sealing and noticing silence.

Each stream has a random token, which `greeter.py` settles with the peer, and which is in every datagram. So
nothing from another run, or from an earlier stream of this one, is ever taken for this stream's.
"""

from __future__ import annotations

import math
import random
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from emulator.model.network import Network
from emulator.model.noise import key_for
from emulator.node.mailbox import Mailbox
from emulator.transport.datagrams import (
    HELLO,
    VERSION,
    BadDatagramError,
    Seal,
    WrongKeyError,
    is_sealed,
    unpack,
)
from emulator.transport.greeter import Greeter, Meeting
from emulator.transport.impairment import Impairment
from emulator.transport.stream import Outgoing, Stream, Timers

_MOST_EARLY_DATAGRAMS = 64  # kept for a stream that is about to open; full: the oldest goes


class Endpoint:
    """The transport of one node. It is given datagrams and wall times, and hands back datagrams to send.

    Its driver calls `receive` for each datagram, `flush` once the node has filled its mailboxes,
    `handle_timers` when `due_s` has come, and `take` after any of those. `sizes` has the largest datagram
    that may go to each peer.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        mailboxes: Mapping[str, Mailbox],
        sizes: Mapping[str, int],
        timers: Timers,
        tokens: random.Random,
        run_id: int = 0,
        key: bytes | None = None,
    ) -> None:
        self.timers = timers
        self._network = network
        self._sizes = sizes
        self.reconnects = network.reconnects
        self.key = key
        self._seal = None if key is None else Seal(key)

        self._outbox: list[Outgoing] = []
        self.streams: dict[str, Stream] = {}
        self.greeter = Greeter(
            network, name, self.streams, self._outbox, tokens, run_id, timers, sealed=key is not None
        )
        for peer, mailbox in mailboxes.items():
            token = self.greeter.first_token(peer)
            self.streams[peer] = Stream(mailbox, token, sizes[peer], timers, self._outbox)
        self._stream_list = list(self.streams.values())
        self._by_token = {} if self.reconnects else {stream.token: stream for stream in self._stream_list}

        self.meetings: dict[str, Meeting] = {}  # by peer, for the driver to `reopen`
        self.origins: dict[str, Any] = {}  # where each peer that came back spoke from, for the driver to take
        self._opened_s: dict[str, float] = {}
        self._early: deque[tuple[bytes, float | None]] = deque(maxlen=_MOST_EARLY_DATAGRAMS)

        spec = network.transport
        self._impairment: Impairment[Outgoing] | None = None
        if spec.loss or spec.duplicate or spec.reorder:
            # The word is part of the seed: another would change which datagrams a stored run loses.
            self._impairment = Impairment(spec, key_for(network.run.seed, "harm", name))
        self.lossy = spec.loss > 0 or spec.reorder > 0  # until a path is, a heartbeat is timer enough
        for stream in self._stream_list:
            stream.lossy = self.lossy

        self.rejected = 0
        self.rejected_for_key = 0  # of those
        self.last_rejection = ""  # why, for the log
        self.wants_flush = False  # something has arrived that calls for an answer now

        # Given a silent peer and when it was last heard, says whether it is only waiting for a processor.
        self.is_starved: Callable[[str, float], bool] | None = None
        self._heard_s = dict.fromkeys(mailboxes, -math.inf)  # as `handle_timers` noticed it

        self.due_s = -math.inf  # when `handle_timers` is next needed
        self._timers_idle = False  # `due_s` is further off than new traffic on a lossy path would allow
        self._timers_handled_s = math.inf
        self._next_hello_s = -math.inf

    def receive(
        self, datagram: bytes, now_s: float, arrived_s: float | None = None, origin: Any = None
    ) -> None:
        """Take any bytes. `arrived_s` is needed while wall clocks matter, and `origin` before the start."""
        try:
            body = datagram
            counter = 0
            if self._seal:
                body, counter = self._seal.open(datagram)
            try:
                fields = unpack(body)
                version, token, ack, sequence, frames, messages, sent_s, retransmits = fields
            except (ValueError, TypeError):
                if not self._seal and is_sealed(datagram):
                    raise WrongKeyError("it is sealed with a key that this node lacks") from None
                raise BadDatagramError("it is malformed") from None
            if version != VERSION:
                raise BadDatagramError("it is of another version")
            if token == HELLO:
                self._receive_hello(fields, counter, origin, now_s)
                return
            try:
                stream = self._by_token[token]
            except (KeyError, TypeError):
                if self._awaits_a_stream():
                    self._early.append((datagram, arrived_s))
                    return
                raise BadDatagramError("its token is unknown, so it is from another run") from None
            if not (
                type(ack) is type(sequence) is type(retransmits) is int
                and type(messages) is bytes
                and (type(frames) is bytes or type(frames) is int)
            ):
                raise BadDatagramError("a field has the wrong type")
            if stream.mailbox.lost:
                if self.reconnects:
                    return
                raise BadDatagramError(f"it is from {stream.mailbox.peer}, which was given up")
            if self._seal and not stream.replays.admits(counter):
                raise BadDatagramError("it is a repeat of a sealed datagram")
            if arrived_s is not None:
                if type(sent_s) is not float or not math.isfinite(sent_s):
                    raise BadDatagramError("it has no time")
                stream.mailbox.offset_s = stream.clock_offset.update(sent_s, arrived_s)
                stream.mailbox.heard_s = arrived_s
            stream.receive(ack, sequence, frames, messages, now_s)
        except BadDatagramError as error:
            self.rejected += 1
            if isinstance(error, WrongKeyError):
                self.rejected_for_key += 1
            self.last_rejection = str(error)
            return

        if stream.ack_now or stream.window_full or not frames:
            self.wants_flush = True
            if stream.lossy and not self.lossy:
                self.lossy = True
                self._timers_idle = True
        if retransmits > stream.peer_retransmits:
            stream.peer_retransmits = retransmits
        if self._timers_idle:
            self._arm_timers(now_s)

    def flush(self, now_s: float) -> None:
        """Turn what the mailboxes hold into datagrams."""
        self.wants_flush = False
        for stream in self._stream_list:
            stream.flush(now_s)
        if self.lossy and self._outbox:
            if self._timers_idle:
                self._arm_timers(now_s)
            else:
                self._put_timers_off(now_s)

    def take(self) -> list[Outgoing]:
        """The datagrams to send now."""
        outgoing = self._outbox[:]
        self._outbox.clear()
        if self._seal:
            outgoing = [(to, self._sealed(self._seal, to, body)) for to, body in outgoing]
        impairment = self._impairment
        # A delayed datagram waits for another to overtake it, or else until the timers have been handled.
        if impairment and (outgoing or (self._timers_idle and impairment.delayed)):
            outgoing = impairment.apply(outgoing)
        return outgoing

    def handle_timers(self, now_s: float) -> list[str]:
        """Greet the peers not yet met, and keep the rest in touch. Returns those silent for too long."""
        heartbeat_s = self.timers.heartbeat_s
        # Time for which this process itself was not running is not held against its peers.
        passed_s = min(max(now_s - self._timers_handled_s, 0.0), self.timers.overdue_s)
        self._timers_handled_s = now_s
        hello_is_due = now_s >= self._next_hello_s
        if hello_is_due:
            self._next_hello_s = now_s + heartbeat_s
        self.due_s = now_s + heartbeat_s
        self._timers_idle = self.lossy

        silent = []
        for peer, stream in self.streams.items():
            if stream.heard:
                stream.heard = False
                stream.silent_s = 0.0
                self._heard_s[peer] = now_s
            elif not self._has_excuse(peer, stream.silent_s + passed_s):
                stream.silent_s += passed_s
            is_open = stream.peer_token and not stream.mailbox.lost
            if is_open:
                self.due_s = min(self.due_s, stream.handle_timers(now_s))
            if hello_is_due and self._wants_hello(peer, stream):
                self.greeter.greet(peer)
            if not (is_open or (self.reconnects and self.greeter.has_started)):
                stream.silent_s = 0.0
            elif stream.silent_s > self._longest_silence_s(stream):
                silent.append(peer)
        return silent

    def _has_excuse(self, peer: str, silent_s: float) -> bool:
        """Asking is slow, so it waits until half of the peer's time is up."""
        if self.is_starved is None or silent_s < self._network.run.peer_timeout_s / 2:
            return False
        return self.is_starved(peer, self._heard_s[peer])

    def _longest_silence_s(self, stream: Stream) -> float:
        """A peer that is moving to a new process has as long as it had to start."""
        run = self._network.run
        return max(run.start_timeout_s, run.peer_timeout_s) if stream.mailbox.away else run.peer_timeout_s

    def _arm_timers(self, now_s: float) -> None:
        self._timers_idle = False
        self.due_s = min(self.due_s, now_s + self.timers.ack_delay_s)

    def _put_timers_off(self, now_s: float) -> None:
        """While datagrams flow and are acknowledged in time, the timers have nothing to do."""
        since_s = min([now_s, *map(Stream.waiting_since_s, self._stream_list)])
        latest_s = self._timers_handled_s + self.timers.heartbeat_s / 8  # so that no heartbeat is much late
        self.due_s = max(self.due_s, min(since_s + self.timers.ack_delay_s, latest_s))

    def _sealed(self, seal: Seal, to: Any, body: bytes) -> bytes:
        if not isinstance(to, Stream):
            return seal.close(body, 0)
        stream = self.streams[to.mailbox.peer]  # which may have replaced it since
        stream.sealed += 1
        return seal.close(body, stream.sealed)

    # Meeting, and meeting again.

    def close_lost_streams(self, now_s: float) -> None:
        """Take leave of the streams that the node has given up, and begin to greet their peers anew."""
        for peer, stream in self.streams.items():
            if stream.mailbox.lost and stream.peer_token:
                stream.acknowledge(now_s)  # which spares a peer that is leaving its wait
                self._close(stream)
                self.greeter.part(peer)
                self._next_hello_s = -math.inf
                self.due_s = now_s

    def reopen(self, meeting: Meeting, now_s: float) -> None:
        """Put a new stream in place of a peer's last, once the node has emptied their mailbox."""
        old = self.streams[meeting.peer]
        stream = Stream(old.mailbox, 0, self._sizes[meeting.peer], self.timers, self._outbox)
        stream.lossy = old.lossy
        stream.sealed = old.sealed
        stream.datagrams = old.datagrams
        stream.retransmits = old.retransmits
        self.streams[meeting.peer] = stream
        self._stream_list = list(self.streams.values())
        if meeting.hello.origin is not None:
            self.origins[meeting.peer] = meeting.hello.origin
        self._open(stream, meeting, now_s)

    def _receive_hello(self, fields: list[Any], counter: int, origin: Any, now_s: float) -> None:
        self.wants_flush = True
        meeting = self.greeter.receive(fields, counter, origin)
        if meeting is None:
            return
        stream = self.streams[meeting.peer]
        if meeting.is_first and not stream.mailbox.lost:
            self._open(stream, meeting, now_s)
        else:  # this may be the watchdog's thread, which must not empty a mailbox that the node is using
            self._close(stream)
            self.meetings[meeting.peer] = meeting

    def _open(self, stream: Stream, meeting: Meeting, now_s: float) -> None:
        stream.token = meeting.token
        stream.peer_token = meeting.peer_token
        stream.heard = True
        stream.silent_s = 0.0
        stream.replays.admits(meeting.hello.counter)
        self._by_token[stream.token] = stream
        if not self.reconnects:
            return
        stream.mailbox.heard_s = now_s
        self._opened_s[meeting.peer] = now_s
        early = list(self._early)
        self._early.clear()
        rejected = self.rejected
        for datagram, arrived_s in early:
            self.receive(datagram, now_s, arrived_s)
        self.rejected = rejected  # what is left over from a closed stream is nobody's mistake

    def _close(self, stream: Stream) -> None:
        self._by_token.pop(stream.token, None)
        stream.peer_token = 0

    def _awaits_a_stream(self) -> bool:
        return self.reconnects and not all(stream.peer_token for stream in self._stream_list)

    def _wants_hello(self, peer: str, stream: Stream) -> bool:
        """A peer that still has an old stream sends no hellos itself, so it is greeted until it speaks."""
        if stream.mailbox.lost:
            return self.greeter.may_meet_again
        return not stream.peer_token or self._opened_s.get(peer) == stream.mailbox.heard_s
