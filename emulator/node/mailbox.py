"""What passes between two neighbouring nodes: a stream of frames, and a stream of messages about them.

A node fills and empties mailboxes, and the transport carries their contents across, whole and in order.
A message that was written before some frames arrives no later than those frames.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from emulator.node.line import Line


@dataclass(slots=True, eq=False)
class Mailbox:
    """The bytes on their way to and from one peer, and what the node and its transport know of that peer."""

    peer: str
    frames_in: Line = field(default_factory=Line)
    frames_out: Line = field(default_factory=Line)
    messages_in: bytearray = field(default_factory=bytearray)
    messages_out: bytearray = field(default_factory=bytearray)
    offset_s: float = 0.0  # our wall clock when a datagram arrives, less the peer's when it left
    away: bool = False  # the peer is changing processes after a crash, so its silence means nothing
    finished: bool = False  # the peer knows that the run is over, and needs nothing more from us
    lost: bool = False  # we have given the peer up, or at least this stream with it
    heard_s: float = -math.inf  # when its latest datagram arrived, if the node is paced

    def reset(self, now_s: float) -> None:
        """Forget a stream that was given up, as a new one begins. Frames that came on it are left."""
        self.frames_out.clear()
        self.messages_in.clear()
        self.messages_out.clear()
        self.away = False
        self.finished = False
        self.lost = False
        self.heard_s = now_s
