"""Hellos: how two peers meet, and how they meet again once their stream has been given up.

Each side picks a random token for a stream, and a hello counts only if it echoes the token of the node
that reads it. So nothing from another run is ever taken for this run's, though the nodes share no run id
to begin with.

A hello with an unknown token from a peer that has been met may announce a new stream, or may be old. It is
answered with the token that the *next* stream is to have, which no old hello can echo. A hello also names
its sender's *life*, which tells a new process from one that was only cut off.
"""

from __future__ import annotations

import hashlib
import random
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from emulator.model.network import Network
from emulator.transport.datagrams import HELLO, TAG_BYTES, VERSION, BadDatagramError, pack, tag_of
from emulator.transport.stream import Outgoing, Stream, Timers

_TOKENS = 1 << 62
_LIFE_BYTES = 8
_LAST_HELLO_COPIES = 5  # for a node with another configuration, which will hear nothing more from us
_KEEPALIVE = -1  # in place of a hello's echo
_REFUSED = -1  # in place of a hello's token


class Hello(NamedTuple):
    """The fields of a hello that is for this node, and where it came from."""

    sender_tag: bytes
    life: bytes
    agrees: bool  # whether it has this node's configuration
    token: int
    echo: int
    wants_answer: bool
    counter: int  # of its seal
    origin: Any


class Meeting(NamedTuple):
    """A peer has proved that it wants a stream. Datagrams of that stream, and of no other, have these."""

    peer: str
    token: int  # in what the peer sends
    peer_token: int  # in what this node sends
    hello: Hello
    is_first: bool  # no process of that peer has been met before
    is_new_process: bool


class Refusal(NamedTuple):
    """A peer's word that its run has started without this process, which cannot join it."""

    peer: str
    agrees: bool  # whether it has this node's configuration


@dataclass
class _Acquaintance:
    """What the hellos have settled with one peer."""

    name: str
    tag: bytes
    token: int
    next_token: int
    peer_token: int = 0  # 0 until the two have met, and again once their stream is given up
    life: bytes = b""  # of the last of its processes that was met
    keepalive_counter: int = 0


def _joint_token(receivers: int, senders: int) -> int:
    """Two processes of one peer may each learn a node's token. With their own mixed in, they still differ."""
    return 1 + (receivers + 2 * senders) % _TOKENS


class Greeter:
    """Sends and answers one node's hellos. It appends what it sends to its endpoint's `outbox`."""

    def __init__(
        self,
        network: Network,
        name: str,
        streams: Mapping[str, Stream],
        outbox: list[Outgoing],
        tokens: random.Random,
        run_id: int,
        timers: Timers,
        *,
        sealed: bool,
    ) -> None:
        self.has_started = False  # whether the node's run has
        self.is_over = False
        self.may_meet_again = False
        self.mismatched_node: str | None = None  # one that was given another configuration
        self.refusal: Refusal | None = None
        self._network = network
        self._tag = tag_of(name)
        self._streams = streams
        self._outbox = outbox
        self._run_id = run_id
        self._sealed = sealed
        self._quiet_s = 2 * timers.heartbeat_s  # no process that lives is silent for so long
        self._secret = tokens.randbytes(16)  # unlike the system's generator, this can be pickled
        self._tokens_drawn = 0
        self._life = self._draw_token().to_bytes(_LIFE_BYTES)
        self._token_for_strangers = self._draw_token()
        self._peers = {
            peer: _Acquaintance(peer, tag_of(peer), self._draw_token(), self._draw_token())
            for peer in network.peers[name]
        }
        self._by_tag = {known.tag: known for known in self._peers.values()}

    def first_token(self, peer: str) -> int:
        return self._peers[peer].token

    def greet(self, peer: str) -> None:
        known = self._peers[peer]
        self._send(self._streams[peer], known.tag, known.token, echo=known.peer_token, wants_answer=True)

    def part(self, peer: str) -> None:
        """The stream with this peer is given up. The next has another token."""
        known = self._peers[peer]
        known.token = known.next_token
        known.next_token = self._draw_token()
        known.peer_token = 0

    def keepalive(self, peer: str) -> bytes:
        """A hello, not yet sealed, that another process can send any number of times to say that we live."""
        known = self._peers[peer]
        return self._encode(known.tag, known.token, _KEEPALIVE, False)

    def receive(self, fields: list[Any], counter: int, origin: Any) -> Meeting | None:
        """Answer a hello, and return the meeting that it completes, if any. Raises `BadDatagramError`."""
        hello = self._decode(fields, counter, origin)
        known = self._by_tag.get(hello.sender_tag)
        if known and hello.token == _REFUSED:
            self._hear_refusal(known, hello)
        elif known and hello.echo == _KEEPALIVE:
            self._hear_keepalive(known, hello)
        elif known and self._must_refuse(known, hello):
            self._answer(known, hello, _REFUSED, wants_answer=False)
            raise BadDatagramError(f"it is a hello from a process of {known.name} that cannot join the run")
        elif known and known.peer_token == hello.token:
            self._hear_again(known, hello)
        elif known and known.peer_token:
            return self._hear_of_another_stream(known, hello)
        elif not hello.agrees:
            self._meet_stranger(hello)
        elif known is None:
            raise BadDatagramError("it is a hello from a node that is no peer")
        elif self.may_meet_again or not self._streams[known.name].mailbox.lost:
            return self._hear_first(known, hello)
        return None

    def _decode(self, fields: list[Any], counter: int, origin: Any) -> Hello:
        _, _, run_id, fingerprint, names, token, echo, wants_answer = fields
        is_well_formed = type(names) is bytes and len(names) == 2 * TAG_BYTES + _LIFE_BYTES
        if not (is_well_formed and type(token) is type(echo) is int and (token > 0 or token == _REFUSED)):
            raise BadDatagramError("it is a malformed hello")
        if run_id != self._run_id or names[TAG_BYTES : 2 * TAG_BYTES] != self._tag:
            raise BadDatagramError("it is a hello for another run or another node")
        agrees = fingerprint == self._network.fingerprint
        life = names[2 * TAG_BYTES :]
        return Hello(names[:TAG_BYTES], life, agrees, token, echo, bool(wants_answer), counter, origin)

    def _must_refuse(self, known: _Acquaintance, hello: Hello) -> bool:
        if not self.has_started or self.is_over or hello.life == known.life:
            return False
        return not hello.agrees or (bool(known.life) and not self._network.nodes_may_rejoin)

    def _hear_refusal(self, known: _Acquaintance, hello: Hello) -> None:
        if self.has_started or known.peer_token or hello.echo != known.token:
            raise BadDatagramError("it refuses another process than this one")
        self.refusal = Refusal(known.name, hello.agrees)

    def _hear_keepalive(self, known: _Acquaintance, hello: Hello) -> None:
        """Its sender does not know the stream's counter, so these have one of their own."""
        if hello.life != known.life:
            raise BadDatagramError(f"it is a keepalive from another process than the {known.name} we met")
        if self._sealed and hello.counter <= known.keepalive_counter:
            raise BadDatagramError("it is a repeat of a sealed keepalive")
        known.keepalive_counter = hello.counter
        self._streams[known.name].heard = True

    def _hear_first(self, known: _Acquaintance, hello: Hello) -> Meeting | None:
        meeting = self._meet(known, hello) if hello.echo == known.token else None
        if hello.wants_answer:
            self._answer(known, hello, known.token, wants_answer=meeting is None)
        return meeting

    def _hear_again(self, known: _Acquaintance, hello: Hello) -> None:
        stream = self._streams[known.name]
        # The counters of a stream that is still to be opened cannot be checked yet.
        if self._sealed and stream.peer_token and not stream.replays.admits(hello.counter):
            raise BadDatagramError("it is a repeat of a sealed hello")
        if hello.wants_answer:
            self._send(stream, known.tag, known.token, echo=hello.token, wants_answer=False)

    def _hear_of_another_stream(self, known: _Acquaintance, hello: Hello) -> Meeting | None:
        is_current = hello.agrees and hello.echo in (0, known.token, known.next_token)
        is_welcome = hello.life == known.life or self._network.nodes_may_rejoin
        if hello.life == known.life and not self.may_meet_again:
            return None  # it has closed the stream, as it does when this node leaves
        if not (self.may_meet_again and is_current and is_welcome):
            raise BadDatagramError(f"it is a hello from another process than the {known.name} we met")
        if hello.life != known.life and self._streams[known.name].silent_s < self._quiet_s:
            return None  # the process that we met may be alive, and two must not take turns
        if hello.echo != known.next_token:
            self._answer(known, hello, known.next_token, wants_answer=True)
            return None
        self.part(known.name)
        return self._hear_first(known, hello)

    def _meet(self, known: _Acquaintance, hello: Hello) -> Meeting:
        tokens = known.token, hello.token
        if self._network.reconnects:
            tokens = _joint_token(known.token, hello.token), _joint_token(hello.token, known.token)
        meeting = Meeting(known.name, *tokens, hello, not known.life, hello.life != known.life)
        if meeting.is_new_process:
            known.keepalive_counter = 0
        known.peer_token = hello.token
        known.life = hello.life
        return meeting

    def _meet_stranger(self, hello: Hello) -> None:
        """Answer a node with another configuration. Once it has proved that it is no recording, both stop."""
        if hello.origin is None or self.has_started:
            raise BadDatagramError("it is a hello from another run")
        if self.mismatched_node is not None:
            return
        token = self._token_for_strangers
        proved = hello.echo == token
        for _ in range(_LAST_HELLO_COPIES if proved else 1):
            self._send(hello.origin, hello.sender_tag, token, echo=hello.token, wants_answer=True)
        if proved:
            names = [name for name in self._network.index if tag_of(name) == hello.sender_tag]
            self.mismatched_node = names[0] if names else f"the node at {hello.origin}"

    def _answer(self, known: _Acquaintance, hello: Hello, token: int, *, wants_answer: bool) -> None:
        """A peer that comes back may have moved, so it is answered where it spoke from."""
        may_have_moved = (self.has_started or token != known.token) and hello.origin is not None
        to = hello.origin if may_have_moved else self._streams[known.name]
        self._send(to, known.tag, token, echo=hello.token, wants_answer=wants_answer)

    def _send(self, to: Any, their_tag: bytes, token: int, *, echo: int, wants_answer: bool) -> None:
        self._outbox.append((to, self._encode(their_tag, token, echo, wants_answer)))

    def _encode(self, their_tag: bytes, token: int, echo: int, wants_answer: bool) -> bytes:
        names = self._tag + their_tag + self._life
        fields = (VERSION, HELLO, self._run_id, self._network.fingerprint, names, token, echo, wants_answer)
        hello: bytes = pack(fields)
        return hello

    def _draw_token(self) -> int:
        self._tokens_drawn += 1
        digest = hashlib.blake2b(self._tokens_drawn.to_bytes(8), key=self._secret, digest_size=8).digest()
        return 1 + int.from_bytes(digest) % _TOKENS  # never 0, which marks a hello
