"""How long a publication takes, and how much a node may publish in that time.

Every node acts on a publication a fixed `delay` after it was sent, so all agree on the order without a word.
The delay has to cover the worst that other traffic can do. Each node therefore keeps to an `allowance` of
bytes in any `delay` ticks, and the publisher, where the mistake is, refuses more. A publication can then be
late only through a fault, and no receiver has to guess why it was.

The bound is the usual one for a path through queues with fixed priorities. Publications go before messages,
oldest first. So a packet waits only for those published up to `delay` ticks before it, which is at most an
allowance from each node. Those that travel along with it hold it up once, at the narrowest link, and again
only if they leave its route and rejoin it. Beyond that, each hop costs its latency, one packet that had
already begun to leave, and one that has to arrive whole before it can go on.
"""

from __future__ import annotations

import math
from collections import deque
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from emulator.programs.actors.packets import MESSAGE_BYTES, PIECE_BYTES, message_bytes, packet_bytes
from emulator.programs.actors.topology import Topology
from emulator.programs.calls import AppCallError

_LEAST_ALLOWANCE_BYTES = 1024


class Terms(NamedTuple):
    """What holds for every publisher of one network."""

    delay: int
    allowance_bytes: int


class _Way(NamedTuple):
    """What a publication can meet between its source and some node."""

    ticks: int  # with no other publication in the way
    joiners: int  # how many times the publications of some node join the route, its own source's included
    narrowest_frame: int
    last_users: int  # a bit for each node whose publications take the route's last link


@lru_cache(maxsize=1)
def terms_of(topology: Topology) -> Terms:
    """The allowance grows with the latencies, so that a long wait does not leave the links mostly idle."""
    users = [0] * len(topology.hops)
    for source in topology.actors:
        for number in topology.usual_tree(source).values():
            users[number] |= 1 << source
    ways = {way[:3] for source in topology.actors for way in _ways_from(source, topology, users)}
    if not ways:
        return Terms(1, message_bytes(MESSAGE_BYTES))
    travel_ticks = max(ticks for ticks, _, _ in ways)
    ticks_per_byte = max(Fraction(joiners, frame_size) for _, joiners, frame_size in ways)
    allowance_bytes = max(_LEAST_ALLOWANCE_BYTES, math.floor(travel_ticks / ticks_per_byte))
    return Terms(travel_ticks + math.ceil(allowance_bytes * ticks_per_byte), allowance_bytes)


def _ways_from(source: int, topology: Topology, users: list[int]) -> list[_Way]:
    ways: dict[int, _Way] = {}
    for node, number in topology.usual_tree(source).items():
        hop = topology.hops[number]
        before = ways.get(hop.source, _Way(0, 0, hop.frame_size, 0))
        packet_ticks = math.ceil(2 * packet_bytes(PIECE_BYTES) / hop.frame_size)
        ways[node] = _Way(
            before.ticks + hop.latency + packet_ticks + 1,
            before.joiners + (users[number] & ~before.last_users).bit_count(),
            min(before.narrowest_frame, hop.frame_size),
            users[number],
        )
    return list(ways.values())


class Allowance:
    """Keeps one node to its share of the links."""

    def __init__(self, topology: Topology) -> None:
        """Refuses a network in which some node cannot reach some other."""
        for source in sorted(topology.actors):
            if missing := topology.actors - topology.usual_tree(source).keys() - {source}:
                raise AppCallError(
                    "called publish, which needs a route from every node to every other, but none leads"
                    f" from {topology.names[source]} to {topology.names[min(missing)]}."
                    " Add a link, or use send"
                )
        self._terms = terms_of(topology)
        self._recent: deque[tuple[int, int]] = deque()  # ticks and bytes; the allowance bounds it
        self._recent_bytes = 0

    def spend(self, tick: int, payload_bytes: int) -> None:
        delay, allowance_bytes = self._terms
        while self._recent and self._recent[0][0] <= tick - delay:
            self._recent_bytes -= self._recent.popleft()[1]
        cost_bytes = message_bytes(payload_bytes)
        if self._recent_bytes + cost_bytes > allowance_bytes:
            raise AppCallError(
                "published more than the links can be sure to deliver in time. Each node of this network may"
                f" publish {allowance_bytes:,} bytes in any {delay:,} ticks, headers included, and this would"
                f" make {self._recent_bytes + cost_bytes:,}. Publish less or less often, raise frame_size,"
                " or use broadcast"
            )
        self._recent.append((tick, cost_bytes))
        self._recent_bytes += cost_bytes
