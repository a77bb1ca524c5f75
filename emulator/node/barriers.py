"""How nodes with no coordinator learn that all are up, and later that all are done.

Each floods the set that it knows of, as a bit mask, to the peers that may not know as much. Failures
travel the same ordered streams ahead of the set that includes their node, so once everybody is done,
everybody has heard of every failure.
"""

from __future__ import annotations

from collections.abc import Mapping

from emulator.model.network import Network
from emulator.node.mailbox import Mailbox
from emulator.node.messages import DONE, UP, Note, encode


class Barriers:
    def __init__(self, network: Network, name: str, mailboxes: Mapping[str, Mailbox]) -> None:
        self._network, self._name, self._mailboxes = network, name, mailboxes
        self._everybody = self._awaited = (1 << len(network.nodes)) - 1
        self._up = self._bit(name)
        self._done = self._lost = 0
        self._up_told = dict.fromkeys(mailboxes, 0)  # what each peer is known to know
        self._done_told = dict.fromkeys(mailboxes, 0)
        self._lost_told = 0
        self._end_told = False

    @property
    def all_up(self) -> bool:
        return self._up == self._everybody

    @property
    def all_done(self) -> bool:
        return self._awaited & ~self._done == 0

    def missing(self) -> list[str]:
        """The nodes not known to be up, this node's own peers first."""
        names = [name for name in self._network.index if not self._up & self._bit(name)]
        return sorted(names, key=lambda name: name not in self._mailboxes)

    def finish(self) -> None:
        self._done |= self._bit(self._name)

    def lose(self, name: str) -> None:
        self._add_lost(self._bit(name))

    def hear(self, mailbox: Mailbox, note: Note) -> None:
        known = int(note[1], 16) & self._everybody
        if note[0] == UP:
            self._up |= known
            self._up_told[mailbox.peer] |= known
        else:
            self._done |= known
            self._done_told[mailbox.peer] |= known
            self._add_lost(int(note[2], 16) & self._everybody)
            mailbox.parted |= note[3]

    def tell(self, started: bool) -> None:
        """Write to each peer what it may not know."""
        to_all = self._lost != self._lost_told or self.all_done != self._end_told
        self._lost_told, self._end_told = self._lost, self.all_done
        for peer, mailbox in self._mailboxes.items():
            if not started and self._up & ~self._up_told[peer]:
                self._up_told[peer] = self._up
                mailbox.messages_out += encode(UP, f"{self._up:x}")
            if to_all or self._done & ~self._done_told[peer]:
                self._done_told[peer] = self._done
                mailbox.messages_out += encode(DONE, f"{self._done:x}", f"{self._lost:x}", self.all_done)

    def _bit(self, name: str) -> int:
        return 1 << self._network.index[name]

    def _add_lost(self, lost: int) -> None:
        """Wait only for those that can still be heard from, around the lost ones."""
        if not lost & ~self._lost:
            return
        self._lost |= lost
        self._awaited, reached = self._bit(self._name), [self._name]
        for name in reached:
            for peer in self._network.peers[name]:
                if not (self._awaited | self._lost) & self._bit(peer):
                    self._awaited |= self._bit(peer)
                    reached.append(peer)
