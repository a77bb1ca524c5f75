"""Looking the peers' host names up, for as long as a node runs."""

from __future__ import annotations

import socket
from contextlib import suppress
from typing import Any

import trio

from emulator.runtime.udp import Udp

_LOOK_UP_EVERY_S = 1.0
_LOOK_UP_UNTIL_MET_EVERY_S = 0.25
_SHORTEST_LOOK_UP_TIMEOUT_S = 1.0
_LONGEST_LOOK_UP_TIMEOUT_S = 5.0


async def follow(udp: Udp, task_status: Any) -> None:
    """Keep looking the names up. Otherwise a container that has moved would hear nothing more."""
    async with trio.open_nursery() as lookups:
        for peer in udp.to_look_up:
            lookups.start_soon(_follow_peer, udp, peer)
        task_status.started()


async def _follow_peer(udp: Udp, peer: str) -> None:
    """Only a new answer counts: a peer that has come back knows its address better than a cache does."""
    endpoint = udp.endpoint
    last_found = None
    host, port = udp.to_look_up[peer]
    timeout_s = _SHORTEST_LOOK_UP_TIMEOUT_S
    while endpoint.reconnects or not endpoint.streams[peer].mailbox.lost:
        with suppress(OSError, UnicodeError), trio.move_on_after(timeout_s):
            found = await trio.socket.getaddrinfo(host, port, udp.socket.family, socket.SOCK_DGRAM)
            *_, address = found[0]
            if address != last_found or not endpoint.streams[peer].peer_token:
                udp.resolved[peer] = address
            last_found = address
        if peer in udp.resolved:
            timeout_s = _SHORTEST_LOOK_UP_TIMEOUT_S
        else:  # some resolvers never answer for a name that is absent, and others are merely slow
            timeout_s = min(1.2 * timeout_s, _LONGEST_LOOK_UP_TIMEOUT_S)
        has_met = endpoint.streams[peer].peer_token
        await trio.sleep(_LOOK_UP_EVERY_S if has_met else _LOOK_UP_UNTIL_MET_EVERY_S)
