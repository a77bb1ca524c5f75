"""What passes between two neighbouring nodes: a stream of frames, and a stream of messages about them.

A node fills and empties mailboxes, and the transport carries their contents across, whole and in order.
A message that was written before some frames arrives no later than those frames.
"""

from __future__ import annotations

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
    lost: bool = False  # we have given the peer up
