"""What passes between two neighbouring nodes: frames, and notes about them.

A node fills and empties mailboxes; a transport carries their contents across, whole and in order.
Notes written before some frames arrive no later than those frames.
"""

from __future__ import annotations

from typing import Any

# A note is a list: its kind, then values of the types given in SIGNATURES.
PIECE = 0  # a new piece of the sender's clock: time, phase, frequency
HORIZON = 1  # the time up to which the sender's clock is final
CREDIT = 2  # how many frames the receiver may have sent in all
UP = 3  # the set of nodes known to be up
GO = 4  # when emulated time 0 is, on the sender's wall clock
DONE = 5  # the sets of nodes known to be done and to be lost, and whether that is everybody
FAILURE = 6  # a failure, as JSON
HOLD = 7  # live: the sender's clock stands at this phase
RESUME = 8  # live: it stood at this phase until this time
POWER = 9  # live: the sender restarted (true) or crashed (false) at this time
AWAY = 10  # the sender is changing processes (true), so its silence means nothing, or has done so

SIGNATURES: dict[int, tuple[type, ...]] = {
    PIECE: (float, float, float),
    HORIZON: (float,),
    CREDIT: (int,),
    UP: (bytes,),
    GO: (float,),
    DONE: (bytes, bytes, bool),
    FAILURE: (str,),
    HOLD: (int,),
    RESUME: (int, float),
    POWER: (bool, float),
    AWAY: (bool,),
}

Note = list[Any]


class Mailbox:
    __slots__ = (
        "away",
        "frames_in",
        "frames_out",
        "lost",
        "notes_in",
        "notes_out",
        "offset_s",
        "parted",
        "peer",
    )

    def __init__(self, peer: str, notes_in: list[tuple[Mailbox, Note]]) -> None:
        self.peer = peer
        self.frames_in = bytearray()
        self.frames_out = bytearray()
        self.notes_in = notes_in  # one list for all of a node's mailboxes
        self.notes_out: list[Note] = []
        self.offset_s = 0.0  # our wall clock when a datagram arrives, less the peer's when it left
        self.away = False
        self.parted = False  # the peer needs nothing more from us
        self.lost = False  # we have given the peer up
