"""Heartbeats on behalf of a node that cannot send its own, because native code keeps Python's lock."""

from __future__ import annotations

import socket
import time
from contextlib import suppress
from dataclasses import dataclass

SHARE_OF_TIMEOUT = 0.25
"""They begin once the node has been silent for this much of `peer_timeout`."""


@dataclass(frozen=True)
class Keepalives:
    """What a node leaves with its guard before it runs any of the user's code."""

    datagrams: list[tuple[tuple[str, int], bytes]]  # each with its peer's address, and not yet sealed
    key: bytes | None

    def send(self, udp: socket.socket) -> None:
        for address, body in self.datagrams:
            with suppress(OSError, UnicodeError):
                udp.sendto(self._sealed(body), socket.MSG_DONTWAIT, address)

    def _sealed(self, body: bytes) -> bytes:
        if self.key is None:
            return body
        from emulator.transport.datagrams import Seal

        return Seal(self.key).close(body, time.monotonic_ns())  # any counter that rises will do
