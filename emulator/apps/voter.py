"""Three copies of a message take three routes, and the receiver puts every bit to a vote.

The copies have no sequence numbers or checksums. Relays pass a frame on in the tick that reads it, so a
route's latency is the sum of its λs, and the receiver lines the copies up by delaying the quicker ones.
Whatever happens to one route, the other two outvote it.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from emulator.errors import InputError
from emulator.programs.app import App, Frames


class Voter(App):
    """Parameters: `routes`, three lists of nodes from the sender to the receiver; `message`, the text."""

    def setup(self) -> None:
        self.routes = routes = self.params.get("routes", [])
        links = [link for route in routes for link in pairwise(route)]
        if len(routes) != 3 or min(map(len, routes)) < 2 or len({(each[0], each[-1]) for each in routes}) > 1:
            raise InputError("voter needs params.routes: three lists of nodes with the same two ends")
        for link in links:
            if link not in self.network.latencies or links.count(link) > 1:
                raise InputError(f"voter needs each link of its routes once, and {'->'.join(link)} to exist")
        self.sender, self.receiver = routes[0][0], routes[0][-1]
        self.message = np.frombuffer(self.params.get("message", "Two out of three. ").encode(), np.uint8)
        self.turns = [turn for route in routes for turn in zip(route, route[1:], route[2:], strict=False)]

        latencies = [sum(self.network.latencies[link] for link in pairwise(route)) for route in routes]
        self.first_vote = self.start_ticks[self.sender] + max(latencies)
        self.delay_lines = [np.zeros(max(latencies) - latency, np.uint8) for latency in latencies]
        self.voted, self.tail, self.digest = 0, b"", hashlib.sha256()
        self.outvoted = [0, 0, 0]

    def block(self, ticks: range, inbox: Mapping[str, Frames]) -> Mapping[str, Frames]:
        """One byte of the message travels on each tick, at the front of the frame."""
        outbox = {
            name: np.zeros((len(ticks), link.frame_size), np.uint8) for name, link in self.outputs.items()
        }
        if self.node == self.sender:
            first = ticks.start - self.start_ticks[self.node]
            for route in self.routes:
                outbox[route[1]][:, 0] = self.message[(first + np.arange(len(ticks))) % len(self.message)]
        for source, relay, target in self.turns:
            if relay == self.node:
                outbox[target][:, 0] = inbox[source][:, 0]
        if self.node == self.receiver:
            self.vote(ticks, inbox)
        return outbox

    def vote(self, ticks: range, inbox: Mapping[str, Frames]) -> None:
        copies = []
        for index, route in enumerate(self.routes):
            line = np.concatenate([self.delay_lines[index], inbox[route[-2]][:, 0]])
            copies.append(line[max(0, self.first_vote - ticks.start) : len(ticks)])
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
        whole = self.tail[: len(self.tail) - self.voted % len(self.message)][-len(self.message) :]
        return {
            "message": whole.decode(errors="replace"),
            "bytes": self.voted,
            "outvoted_bits": self.outvoted,
            "digest": self.digest.hexdigest(),
        }
