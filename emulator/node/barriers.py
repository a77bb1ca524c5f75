"""How nodes with no coordinator learn that all are up, and later that all are done.

Each node floods the set that it knows of, as a bit mask, to the peers that may not know as much. A failure
travels the same ordered streams ahead of the set that includes its node, so once everybody is done,
everybody has heard of every failure.

If every addition were flooded at once, a large cluster would do little else. So only the news that brings a
barrier nearer goes at once: up a spanning tree when a whole subtree is ready, and to all when all are. The
rest follows with the next heartbeat. It says who is missing, and gets round a node that is.
"""

from __future__ import annotations

from collections.abc import Mapping

from emulator.model.network import Network
from emulator.model.records import RunFailure, Status
from emulator.node.mailbox import Mailbox
from emulator.node.messages import Done, Up, encode
from emulator.words import count


class Barriers:
    """One node's part in the two barriers of a run: the one before its start and the one at its end."""

    def __init__(self, network: Network, name: str, mailboxes: Mapping[str, Mailbox]) -> None:
        self._network = network
        self._name = name
        self._mailboxes = mailboxes
        self._parent = network.peer_tree[name].parent

        # Sets of nodes, as bit masks.
        self._everybody = (1 << len(network.nodes)) - 1
        self._awaited = self._everybody  # at the end: those that can still be heard from
        self._subtree = network.peer_tree[name].subtree
        self._up = self._bit(name)
        self._done = 0
        self._lost = 0

        # What each peer is known to know, and what all were last told.
        self._up_told = dict.fromkeys(mailboxes, 0)
        self._done_told = dict.fromkeys(mailboxes, 0)
        self._lost_told = 0
        self._all_done_told = False
        self.has_withheld = False  # some peer has not been told all, as it could wait

    @property
    def all_up(self) -> bool:
        return self._up == self._everybody

    @property
    def all_done(self) -> bool:
        return not self._awaited & ~self._done

    def not_up(self) -> list[str]:
        """The nodes not known to be up, this node's own peers first."""
        return self._names(self._everybody & ~self._up)

    def not_done(self) -> list[str]:
        """The nodes whose end is still awaited, this node's own peers first."""
        return self._names(self._awaited & ~self._done)

    def finish(self) -> None:
        """This node is done."""
        self._done |= self._bit(self._name)

    def lose(self, name: str) -> None:
        self._add_lost(self._bit(name))

    def tell_again(self, peer: str) -> None:
        """This peer has a new stream, and so knows nothing."""
        self._up_told[peer] = 0
        self._done_told[peer] = 0
        self._lost_told = 0
        self._all_done_told = False

    def hear(self, mailbox: Mailbox, message: Up | Done) -> None:
        nodes = message.nodes & self._everybody
        if isinstance(message, Up):
            self._up |= nodes
            self._up_told[mailbox.peer] |= nodes
        else:
            self._done |= nodes
            self._done_told[mailbox.peer] |= nodes
            self._add_lost(message.lost & self._everybody)
            mailbox.finished |= message.everybody

    def tell(self, *, started: bool, in_full: bool = False) -> None:
        """Write to each peer what it may not know. Who is up no longer matters once the run has started."""
        news_for_all = self._lost != self._lost_told or self.all_done != self._all_done_told
        self._lost_told = self._lost
        self._all_done_told = self.all_done
        self.has_withheld = False
        at_once = in_full or bool(self._lost)  # the tree may be broken
        for peer, mailbox in self._mailboxes.items():
            if not started and self._is_due(peer, self._up, self._up_told[peer], at_once):
                self._up_told[peer] = self._up
                mailbox.messages_out += encode(Up(self._up))
            if news_for_all or self._is_due(peer, self._done, self._done_told[peer], at_once):
                self._done_told[peer] = self._done
                mailbox.messages_out += encode(Done(self._done, self._lost, self.all_done))

    def _is_due(self, peer: str, known: int, told: int, at_once: bool) -> bool:
        """Whether to tell a peer of the nodes that are `known` now. If that is put off, it is noted."""
        if not known & ~told:
            return False
        completes_subtree = peer == self._parent and not self._subtree & ~known and self._subtree & ~told
        if at_once or completes_subtree or known == self._everybody:
            return True
        self.has_withheld = True
        return False

    def _bit(self, name: str) -> int:
        return 1 << self._network.index[name]

    def _names(self, nodes: int) -> list[str]:
        names = [name for name in self._network.index if nodes & self._bit(name)]
        return sorted(names, key=lambda name: name not in self._mailboxes)

    def _add_lost(self, lost: int) -> None:
        """From now on, wait only for the nodes that can be reached without passing through a lost one."""
        if not lost & ~self._lost:
            return
        self._lost |= lost
        self._awaited = self._bit(self._name)
        to_visit = [self._name]
        while to_visit:
            for peer in self._network.peers[to_visit.pop()]:
                if not (self._awaited | self._lost) & self._bit(peer):
                    self._awaited |= self._bit(peer)
                    to_visit.append(peer)


def start_timeout_failure(
    network: Network, name: str, missing: list[str], rejected_for_key: int
) -> RunFailure:
    """A node has waited too long for these. `rejected_for_key` counts datagrams, and may tell why."""
    names = ", ".join(missing[:8])
    if len(missing) > 8:
        names += " and others"
    advice = "Start every node, with one file and one key, and check that UDP passes between their addresses."
    if rejected_for_key:
        has_key = network.transport.key_file is not None
        cause = "not sealed with its key" if has_key else "sealed with a key, and it has none"
        advice = (
            f"It rejected {count(rejected_for_key, 'datagram')} as {cause}."
            " Give every node a transport.key_file with the same contents."
        )
    message = (
        f"{name} heard nothing of {names} within run.start_timeout"
        f" ({network.run.start_timeout_s:g} s). {advice}"
    )
    return RunFailure(Status.NODE_LOST, message, node=missing[0])
