"""All of one node's streams behind one socket: greeting, sorting, sealing and noticing silence.

Each stream has a random token, which its peer learns from a hello and then puts in every datagram. A
hello counts only if it echoes the token of the node that reads it. So nothing from another run, or from
an earlier life of this one, is ever taken for this run's, though the nodes share no run id to begin with.
"""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from typing import Any

from emulator.model.network import Network
from emulator.model.noise import key_for
from emulator.node.mailbox import Mailbox
from emulator.transport.datagrams import (
    HELLO,
    TAG_BYTES,
    VERSION,
    BadDatagramError,
    Seal,
    WrongKeyError,
    is_sealed,
    pack,
    tag_of,
    unpack,
)
from emulator.transport.impairment import Impairment
from emulator.transport.stream import Outgoing, Stream, Timers

_LAST_HELLO_COPIES = 5  # for a node with another configuration, which will hear nothing more from us
_KEEPALIVE = -1  # in place of a hello's echo


def _draw_token(tokens: random.Random) -> int:
    return 1 + tokens.getrandbits(62)  # never 0, which marks a hello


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
        self._tag = tag_of(name)
        self._run_id = run_id
        self.key = key
        self._seal = None if key is None else Seal(key)

        self._outbox: list[Outgoing] = []
        self.streams = {
            peer: Stream(mailbox, _draw_token(tokens), sizes[peer], timers, self._outbox)
            for peer, mailbox in mailboxes.items()
        }
        self._stream_list = list(self.streams.values())
        self._by_token = {stream.token: stream for stream in self._stream_list}
        self._by_tag = {tag_of(peer): stream for peer, stream in self.streams.items()}
        self._keepalive_counters: dict[str, int] = {}  # the latest, by peer
        self._token_for_strangers = _draw_token(tokens)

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
        self.mismatched_node: str | None = None  # one that was given another configuration
        self.expects_hellos = True
        self.wants_flush = False  # something has arrived that calls for an answer now

        self.due_s = -math.inf  # when `handle_timers` is next needed
        self._timers_idle = False  # `due_s` is further off than new traffic on a lossy path would allow
        self._timers_handled_s = math.inf
        self._next_hello_s = -math.inf

    def receive(
        self, datagram: bytes, now_s: float, arrived_s: float | None = None, origin: Any = None
    ) -> None:
        """Take any bytes. `arrived_s` is needed while wall clocks matter, and `origin` before the start."""
        try:
            counter = 0
            if self._seal:
                datagram, counter = self._seal.open(datagram)
            try:
                fields = unpack(datagram)
                version, token, ack, sequence, frames, messages, sent_s, retransmits = fields
            except (ValueError, TypeError):
                if not self._seal and is_sealed(datagram):
                    raise WrongKeyError("it is sealed with a key that this node lacks") from None
                raise BadDatagramError("it is malformed") from None
            if version != VERSION:
                raise BadDatagramError("it is of another version")
            if token == HELLO:
                self._receive_hello(fields, counter, origin)
                self.wants_flush = True
                return
            try:
                stream = self._by_token[token]
            except (KeyError, TypeError):
                raise BadDatagramError("its token is unknown, so it is from another run") from None
            if not (
                type(ack) is type(sequence) is type(retransmits) is int
                and type(messages) is bytes
                and (type(frames) is bytes or type(frames) is int)
            ):
                raise BadDatagramError("a field has the wrong type")
            if stream.mailbox.lost:
                raise BadDatagramError(f"it is from {stream.mailbox.peer}, which was given up")
            if self._seal and not stream.replays.admits(counter):
                raise BadDatagramError("it is a repeat of a sealed datagram")
            if arrived_s is not None:
                if type(sent_s) is not float or not math.isfinite(sent_s):
                    raise BadDatagramError("it has no time")
                stream.mailbox.offset_s = stream.clock_offset.update(sent_s, arrived_s)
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
        if self._timers_idle and self._outbox:
            self._arm_timers(now_s)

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
            stream.silent_s = 0.0 if stream.heard else stream.silent_s + passed_s
            stream.heard = False
            if stream.mailbox.lost:
                continue
            if stream.peer_token:
                self.due_s = min(self.due_s, stream.handle_timers(now_s))
                if stream.silent_s > self._longest_silence_s(stream):
                    silent.append(peer)
            elif hello_is_due:
                self._send_hello(stream, tag_of(peer), stream.token, echo=0, wants_answer=True)
        return silent

    def _longest_silence_s(self, stream: Stream) -> float:
        """A peer that is moving to a new process has as long as it had to start."""
        run = self._network.run
        return max(run.start_timeout_s, run.peer_timeout_s) if stream.mailbox.away else run.peer_timeout_s

    def _arm_timers(self, now_s: float) -> None:
        self._timers_idle = False
        self.due_s = min(self.due_s, now_s + self.timers.ack_delay_s)

    def _sealed(self, seal: Seal, to: Any, body: bytes) -> bytes:
        if not isinstance(to, Stream):
            return seal.close(body, 0)
        to.sealed += 1
        return seal.close(body, to.sealed)

    # Hellos.

    def keepalive(self, peer: str) -> bytes:
        """A hello, not yet sealed, that another process can send any number of times to say that we live."""
        return self._hello(tag_of(peer), self.streams[peer].token, _KEEPALIVE, False)

    def _send_hello(self, to: Any, their_tag: bytes, token: int, *, echo: int, wants_answer: bool) -> None:
        self._outbox.append((to, self._hello(their_tag, token, echo, wants_answer)))

    def _hello(self, their_tag: bytes, token: int, echo: int, wants_answer: bool) -> bytes:
        tags = self._tag + their_tag
        fields = (VERSION, HELLO, self._run_id, self._network.fingerprint, tags, token, echo, wants_answer)
        hello: bytes = pack(fields)
        return hello

    def _receive_keepalive(self, stream: Stream, counter: int) -> None:
        """Its sender does not know the stream's counter, so these have one of their own."""
        if self._seal and counter <= self._keepalive_counters.get(stream.mailbox.peer, 0):
            raise BadDatagramError("it is a repeat of a sealed keepalive")
        self._keepalive_counters[stream.mailbox.peer] = counter
        stream.heard = True

    def _receive_hello(self, fields: list[Any], counter: int, origin: Any) -> None:
        _, _, run_id, fingerprint, tags, token, echo, wants_answer = fields
        if not (type(tags) is bytes and type(token) is type(echo) is int and token > 0):
            raise BadDatagramError("it is a malformed hello")
        sender_tag = tags[:TAG_BYTES]
        receiver_tag = tags[TAG_BYTES:]
        if run_id != self._run_id or receiver_tag != self._tag:
            raise BadDatagramError("it is a hello for another run or another node")

        stream = self._by_tag.get(sender_tag)
        if stream and stream.peer_token:
            if token != stream.peer_token:
                raise BadDatagramError(
                    f"it is a hello from another process than the {stream.mailbox.peer} we met"
                )
            if echo == _KEEPALIVE:
                self._receive_keepalive(stream, counter)
                return
            if self._seal and not stream.replays.admits(counter):
                raise BadDatagramError("it is a repeat of a sealed hello")
        elif fingerprint != self._network.fingerprint:
            self._meet_stranger(sender_tag, token, echo, origin)
            return
        elif stream is None:
            raise BadDatagramError("it is a hello from a node that is no peer")
        elif echo == stream.token:
            stream.peer_token = token
            stream.heard = True
            stream.replays.admits(counter)
        if wants_answer:
            self._send_hello(stream, sender_tag, stream.token, echo=token, wants_answer=not stream.peer_token)

    def _meet_stranger(self, tag: bytes, token: int, echo: int, origin: Any) -> None:
        """Answer a node with another configuration. Once it has proved that it is no recording, both stop."""
        if origin is None or not self.expects_hellos:
            raise BadDatagramError("it is a hello from another run")
        if self.mismatched_node is not None:
            return
        proved = echo == self._token_for_strangers
        for _ in range(_LAST_HELLO_COPIES if proved else 1):
            self._send_hello(origin, tag, self._token_for_strangers, echo=token, wants_answer=True)
        if proved:
            names = [name for name in self._network.index if tag_of(name) == tag]
            self.mismatched_node = names[0] if names else f"the node at {origin}"
