"""Three copies of a message take three routes, and the receiver puts every bit to a vote.

The copies have no sequence numbers or checksums. Relays pass a frame on in the tick that reads it, so a
route's latency is the sum of its λs, and the receiver lines the copies up by delaying the quicker ones.
Whatever happens to one route, the other two outvote it.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from emulator.errors import InputError
from emulator.programs.app import App, Frames


class _Turn(NamedTuple):
    """Three nodes in a row on a route. The relay passes on what the source sends it."""

    source: str
    relay: str
    target: str


class Voter(App):
    """Plays the sender, a relay or the receiver, according to where the routes put this node.

    Parameters: `routes`, three lists of nodes from the sender to the receiver; `message`, the text.
    """

    def setup(self) -> None:
        routes = self.params.get("routes", [])
        self._check(routes)
        self.routes = routes
        self.sender = routes[0][0]
        self.receiver = routes[0][-1]
        self.message = np.frombuffer(self.params.get("message", "Two out of three. ").encode(), np.uint8)
        self.turns = [
            _Turn(*nodes) for route in routes for nodes in zip(route, route[1:], route[2:], strict=False)
        ]

        latencies = [sum(self.network.latencies[link] for link in pairwise(route)) for route in routes]
        self.first_vote = self.start_ticks[self.sender] + max(latencies)
        self.delay_lines = [np.zeros(max(latencies) - latency, np.uint8) for latency in latencies]
        self.voted = 0  # bytes
        self.tail = b""  # the latest of them, enough to hold one whole message
        self.digest = hashlib.sha256()
        self.outvoted = [0, 0, 0]  # bits, on each route

    def _check(self, routes: list[list[str]]) -> None:
        links = [link for route in routes for link in pairwise(route)]
        three_routes = len(routes) == 3 and all(len(route) >= 2 for route in routes)
        if not three_routes or len({(route[0], route[-1]) for route in routes}) > 1:
            raise InputError("voter needs params.routes: three lists of nodes with the same two ends")
        for link in links:
            if link not in self.network.latencies or links.count(link) > 1:
                raise InputError(f"voter needs each link of its routes once, and {'->'.join(link)} to exist")

    def block(self, ticks: range, inbox: Mapping[str, Frames]) -> Mapping[str, Frames]:
        """One byte of the message travels on each tick, at the front of the frame."""
        outbox = {
            name: np.zeros((len(ticks), link.frame_size), np.uint8) for name, link in self.outputs.items()
        }
        if self.node == self.sender:
            first = ticks.start - self.start_ticks[self.node]
            text = self.message[(first + np.arange(len(ticks))) % len(self.message)]
            for route in self.routes:
                outbox[route[1]][:, 0] = text
        for source, relay, target in self.turns:
            if relay == self.node:
                outbox[target][:, 0] = inbox[source][:, 0]
        if self.node == self.receiver:
            self.vote(ticks, inbox)
        return outbox

    def vote(self, ticks: range, inbox: Mapping[str, Frames]) -> None:
        """Line the three copies up, and take the majority of each bit."""
        too_early = max(0, self.first_vote - ticks.start)  # ticks on which the slowest copy has yet to come
        copies = []
        for index, route in enumerate(self.routes):
            line = np.concatenate([self.delay_lines[index], inbox[route[-2]][:, 0]])
            copies.append(line[too_early : len(ticks)])
            self.delay_lines[index] = line[len(ticks) :]
        a, b, c = copies
        majority = (a & b) | (a & c) | (b & c)
        for index, copy in enumerate(copies):
            self.outvoted[index] += int(np.unpackbits(copy ^ majority).sum())
        self.voted += len(majority)
        self.digest.update(majority.tobytes())
        self.tail = (self.tail + majority.tobytes())[-2 * len(self.message) :]

    def result(self) -> object:
        if self.node != self.receiver:
            return None
        unfinished = self.voted % len(self.message)  # bytes of a message that has only begun
        finished = self.tail[: len(self.tail) - unfinished]
        whole = finished[-len(self.message) :]
        return {
            "message": whole.decode(errors="replace"),
            "bytes": self.voted,
            "outvoted_bits": self.outvoted,
            "digest": self.digest.hexdigest(),
        }
