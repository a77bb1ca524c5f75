"""What passes between two neighbouring nodes: a stream of frames, and a stream of notes about them.

A node fills and empties mailboxes; a transport carries their contents across, whole and in order.
Notes written before some frames arrive no later than those frames.
"""

from __future__ import annotations


class Mailbox:
    __slots__ = (
        "away",
        "frames_in",
        "frames_out",
        "lost",
        "messages_in",
        "messages_out",
        "offset_s",
        "parted",
        "peer",
    )

    def __init__(self, peer: str) -> None:
        self.peer = peer
        self.frames_in = bytearray()
        self.frames_out = bytearray()
        self.messages_in = bytearray()
        self.messages_out = bytearray()
        self.offset_s = 0.0  # our wall clock when a datagram arrives, less the peer's when it left
        self.away = False
        self.parted = False  # the peer needs nothing more from us
        self.lost = False  # we have given the peer up
