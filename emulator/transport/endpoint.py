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
from emulator.transport.datagrams import HELLO, VERSION, Seal, pack, tag_of, unpack
from emulator.transport.impairment import Impairment
from emulator.transport.stream import Stream, Timers

Outgoing = tuple[Any, bytes]
"""A datagram, after its `Stream` or the origin of the hello that it answers."""


class Endpoint:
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
        self.rejected = 0
        self.disagrees: str | None = None  # a node that was given another configuration
        self.expects_hellos = True
        self.pressing = False  # something that has arrived calls for an answer now
        self.due_s = -math.inf  # when `handle_timers` is next needed
        self._outbox: list[Outgoing] = []
        self.streams = {
            peer: Stream(mailbox, 1 + tokens.getrandbits(62), sizes[peer], timers, self._outbox)
            for peer, mailbox in mailboxes.items()
        }
        self._all = list(self.streams.values())
        self._by_token = {stream.token: stream for stream in self._all}
        self._by_tag = {tag_of(peer): stream for peer, stream in self.streams.items()}
        self._spare_token = 1 + tokens.getrandbits(62)  # for a node that is no peer of ours
        self._network, self._tag, self._run_id = network, tag_of(name), run_id
        self._seal = None if key is None else Seal(key)
        spec = network.transport
        harmed = spec.loss or spec.duplicate or spec.reorder
        self._harm: Impairment[Outgoing] | None = (
            Impairment(spec, key_for(network.run.seed, "harm", name)) if harmed else None
        )
        self.lossy = spec.loss > 0 or spec.reorder > 0  # until then, a heartbeat is timer enough
        for stream in self._all:
            stream.lossy = self.lossy
        self._resting = False  # whether `due_s` is further off than new traffic would allow
        self._tended_s = math.inf
        self._greet_s = -math.inf

    def receive(
        self, datagram: bytes, now_s: float, arrived_s: float | None = None, origin: Any = None
    ) -> None:
        """Take any bytes. `arrived_s` is needed while wall clocks matter, `origin` before the start."""
        try:
            number = 0
            if self._seal:
                datagram, number = self._seal.open(datagram)
            fields = unpack(datagram)
            version, token, ack, sequence, frames, notes, sent_s, retransmits = fields
            if version != VERSION:
                raise ValueError("another version")
            if token == HELLO:
                self._hello(fields[2:], number, origin)
                self.pressing = True
                return
            stream = self._by_token[token]
            if not (
                type(ack) is type(sequence) is type(retransmits) is int
                and type(frames) is type(notes) is bytes
            ):
                raise ValueError("a field of the wrong type")
            if stream.mailbox.lost or (self._seal and not stream.replays.admits(number)):
                raise ValueError("replayed, or from a node that was given up")
            if arrived_s is not None:
                if type(sent_s) is not float or not math.isfinite(sent_s):
                    raise ValueError("no time")
                stream.clock(sent_s, arrived_s)
            stream.receive(ack, sequence, frames, notes, now_s)
        except (ValueError, TypeError, KeyError):
            self.rejected += 1
            return
        if stream.urgent or stream.backlog or not frames:
            self.pressing = True
            if stream.lossy and not self.lossy:
                self.lossy = self._resting = True
        if retransmits > stream.peer_retransmits:
            stream.peer_retransmits = retransmits
        if self._resting:
            self._arm_timers(now_s)

    def flush(self, now_s: float) -> None:
        """Turn what the mailboxes hold into datagrams."""
        self.pressing = False
        for stream in self._all:
            stream.flush(now_s)
        if self._resting and self._outbox:
            self._arm_timers(now_s)

    def take(self) -> list[Outgoing]:
        """The datagrams to send now."""
        outgoing = self._outbox[:]
        self._outbox.clear()
        if self._seal:
            outgoing = [(to, self._sealed(self._seal, to, body)) for to, body in outgoing]
        if self._harm and (outgoing or (self._resting and self._harm.delayed)):
            outgoing = self._harm.apply(outgoing)
        return outgoing

    def handle_timers(self, now_s: float) -> list[str]:
        """Keep every stream alive. Returns the peers that have been silent for too long."""
        heartbeat_s = self.timers.heartbeat_s
        # Time for which this process itself was not running is not held against its peers.
        passed_s, self._tended_s = min(max(now_s - self._tended_s, 0.0), 4 * heartbeat_s), now_s
        greet = now_s >= self._greet_s
        if greet:
            self._greet_s = now_s + heartbeat_s
        self.due_s, self._resting, silent = now_s + heartbeat_s, self.lossy, []
        for peer, stream in self.streams.items():
            stream.silent_s = 0.0 if stream.heard else stream.silent_s + passed_s
            stream.heard = False
            if stream.mailbox.lost:
                continue
            if not stream.peer_token:
                if greet:
                    self._say_hello(stream, tag_of(peer), stream.token, 0, True)
                continue
            self.due_s = min(self.due_s, stream.handle_timers(now_s))
            run = self._network.run
            if stream.silent_s > (
                max(run.start_timeout_s, run.peer_timeout_s) if stream.mailbox.away else run.peer_timeout_s
            ):
                silent.append(peer)
        return silent

    def _arm_timers(self, now_s: float) -> None:
        self._resting, self.due_s = False, min(self.due_s, now_s + self.timers.pulse_s)

    def _sealed(self, seal: Seal, to: Any, body: bytes) -> bytes:
        if not isinstance(to, Stream):
            return seal.close(body, 0)
        to.sealed += 1
        return seal.close(body, to.sealed)

    def _say_hello(self, to: Any, tag: bytes, token: int, echo: int, wants_answer: bool) -> None:
        tags, fingerprint = self._tag + tag, self._network.fingerprint
        self._outbox.append(
            (to, pack((VERSION, HELLO, self._run_id, fingerprint, tags, token, echo, wants_answer)))
        )

    def _hello(self, fields: list[Any], number: int, origin: Any) -> None:
        run_id, fingerprint, tags, token, echo, wants_answer = fields
        if not (type(tags) is bytes and type(token) is type(echo) is int and token > 0):
            raise ValueError("malformed")
        if run_id != self._run_id or tags[8:] != self._tag:
            raise ValueError("for another run or another node")
        tag, stream = tags[:8], self._by_tag.get(tags[:8])
        if stream and stream.peer_token:
            if token != stream.peer_token or (self._seal and not stream.replays.admits(number)):
                raise ValueError("from another run, or replayed")
        elif fingerprint != self._network.fingerprint:
            self._meet_stranger(tag, token, echo, origin)
            return
        elif stream is None:
            raise ValueError("from no peer")
        elif echo == stream.token:
            stream.peer_token, stream.heard = token, True
            stream.replays.admits(number)
        if wants_answer:
            self._say_hello(stream, tag, stream.token, token, not stream.peer_token)

    def _meet_stranger(self, tag: bytes, token: int, echo: int, origin: Any) -> None:
        """A node with another configuration. Once it has proved to be there now, both stop."""
        if origin is None or not self.expects_hellos:
            raise ValueError("from another run")
        if self.disagrees is None:
            proved = echo == self._spare_token
            for _ in range(5 if proved else 1):  # it may get no other word from us
                self._say_hello(origin, tag, self._spare_token, token, True)
            if proved:
                names = [name for name in self._network.index if tag_of(name) == tag]
                self.disagrees = names[0] if names else f"the node at {origin}"
