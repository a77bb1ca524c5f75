"""How sleeping nodes agree on the next tick on which anything can happen, so that all can leap to it.

A node that waits for a message cannot know by itself that none will come. So each node that falls asleep
tells its parent in a spanning tree until when, and each parent passes on the earliest tick of its subtree.
The first node is the root. It sends the earliest tick of all back down, and every node then sends its idle
frames up to that tick at once.

Reports are made at different moments, and a frame that is still on its way could wake a node that has
reported. So both ends of each link *mark* the place of its latest busy frame, as a 64-bit hash. The marks
are combined by exclusive or, and cancel only if every busy frame that was sent had arrived. The root waits
for that. Any reports whose marks cancel will do, however old they are, so none ever has to be withdrawn.

No node waits for an agreement. They go on ticking meanwhile, and so a busy node, which never reports,
holds nobody up. Ticks here are counted from each node's start.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping

from emulator.model.network import Network
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.mailbox import Mailbox
from emulator.node.messages import MARK_BYTES, Asleep, Leap, encode


def _mark(link_name: str, position: int) -> int:
    digest = hashlib.blake2b(f"{position} {link_name}".encode(), digest_size=MARK_BYTES).digest()
    return int.from_bytes(digest)


class Leaps:
    """One node's part in the agreement. Its outcome is `agreed`."""

    def __init__(self, network: Network, name: str, mailboxes: Mapping[str, Mailbox]) -> None:
        tree = network.peer_tree
        parent = tree[name].parent
        self._parent = None if parent is None else mailboxes[parent]
        self._children = {peer: mailbox for peer, mailbox in mailboxes.items() if tree[peer].parent == name}
        self._lines = {link.name: mailboxes[link.source].frames_in for link in network.inputs[name]}
        self._lines |= {link.name: mailboxes[link.target].frames_out for link in network.outputs[name]}

        self.agreed = 0
        """No application does anything more before this tick."""

        self._name = name
        self._reports: dict[str, Asleep] = {}  # the latest of this node, and of each child's subtree
        self._has_news = False
        self._told: Asleep | None = None
        self._marked: list[int] = []  # the positions that `_marks` stands for
        self._marks = 0

    def marks(self) -> int:
        """Those of this node's ends of its links. Ask before looking for the next event: frames may come."""
        positions = [line.busy_end for line in self._lines.values()]
        if positions != self._marked:
            self._marked = positions
            self._marks = 0
            for link_name, position in zip(self._lines, positions, strict=True):
                self._marks ^= _mark(link_name, position)
        return self._marks

    def report(self, asleep: Asleep) -> None:
        """Take this node's own word."""
        if asleep != self._reports.get(self._name):
            self._reports[self._name] = asleep
            self._has_news = True

    def hear(self, mailbox: Mailbox, message: Asleep | Leap) -> None:
        if isinstance(message, Leap):
            if mailbox is self._parent:
                self._agree(message.tick)
        elif mailbox.peer in self._children:
            self._reports[mailbox.peer] = message
            self._has_news = True

    def tell(self) -> None:
        """Pass on what the whole subtree says, if that is new. The root draws the conclusion."""
        if not self._has_news or len(self._reports) <= len(self._children):
            return
        self._has_news = False
        until = UNBOUNDED
        setback = 0
        marks = 0
        for report in self._reports.values():
            until = min(until, report.until)
            setback = min(setback + report.setback, UNBOUNDED)
            marks ^= report.marks
        subtree = Asleep(until, setback, marks)
        if self._parent is None:
            if not marks:
                self._agree(until - setback)
        elif subtree != self._told:
            self._told = subtree
            self._parent.messages_out += encode(subtree)

    def _agree(self, tick: int) -> None:
        if tick > self.agreed:
            self.agreed = tick
            encoded = encode(Leap(tick))
            for child in self._children.values():
                child.messages_out += encoded
