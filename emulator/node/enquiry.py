"""How a process finds out whether its run has started without it, before it touches any earlier file.

A peer that is running says `Join`. A peer that says anything else knows that the run is new. If the peers
are asking too, they flood the set of those that ask, and the run is new once every node is in that set.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from emulator.errors import InputError
from emulator.model.absence import Past
from emulator.model.network import Network, Timing
from emulator.model.records import RunFailure
from emulator.node import messages
from emulator.node.mailbox import Mailbox
from emulator.node.messages import Asking, BadMessageError, Join, Kind, encode

ClaimFiles = Callable[[Join | None], Past]
"""Takes the node's files for a new run, or for the run of this `Join`, and returns what they hold of it."""


def cannot_rejoin(network: Network, name: str, peer: str, *, agrees: bool = True) -> InputError:
    """`peer` is running. `agrees` is whether it has this configuration."""
    if not agrees:
        cause = f"{peer} was given a different configuration. Use the same file and the same --set options"
    else:
        cause = f"{why_no_rejoining(network)}. To begin a new run, stop the other nodes first"
    return InputError(f"{name} cannot rejoin the run that {peer} is in: {cause}.")


def why_no_rejoining(network: Network) -> str:
    if network.run.timing != Timing.LIVE:
        return 'a node can come back only under run.timing = "live", and this run has exact timing'
    if not network.nodes_may_leave:
        return 'a node can come back only with run.on_node_lost = "continue"'
    return "a run with [boot] cannot boot one node by itself"


class Answer(NamedTuple):
    """A peer's `Join` or failure, which is still in its mailbox."""

    mailbox: Mailbox
    message: Join | RunFailure


class Enquiry:
    """One process's question. Its node calls `advance` until there is an answer."""

    def __init__(
        self, network: Network, name: str, mailboxes: Mapping[str, Mailbox], claim: ClaimFiles
    ) -> None:
        self.claim = claim
        self.run_is_new = False
        self._network = network
        self._mailboxes = mailboxes
        self._everybody = (1 << len(network.nodes)) - 1
        self._asking = 1 << network.index[name]
        self._told = dict.fromkeys(mailboxes, 0)

    def advance(self) -> Answer | None:
        """Read what the peers have said, and tell them who is asking."""
        for mailbox in self._mailboxes.values():
            try:
                message = self._listen(mailbox)
            except BadMessageError:  # the node will come upon it too, and give that peer up
                self.run_is_new = True
            else:
                if message:
                    return Answer(mailbox, message)
        for peer, mailbox in self._mailboxes.items():
            if self._told[peer] != self._asking:
                self._told[peer] = self._asking
                mailbox.messages_out += encode(Asking(self._asking))
        self.run_is_new |= self._asking == self._everybody
        return None

    def tell_again(self, peer: str) -> None:
        """This peer has a new stream, and so knows nothing."""
        self._told[peer] = 0

    def unheard(self) -> list[str]:
        """The nodes not known to be asking, this node's own peers first."""
        names = [name for name, index in self._network.index.items() if not self._asking & (1 << index)]
        return sorted(names, key=lambda name: name not in self._mailboxes)

    def _listen(self, mailbox: Mailbox) -> Join | RunFailure | None:
        """Another thread may add to the mailbox meanwhile, so only a message's kind decides anything."""
        data = mailbox.messages_in
        while data:
            if data[0] in (Kind.JOIN, Kind.FAILURE):
                answer = messages.take(bytearray(data), None)
                return answer if isinstance(answer, Join | RunFailure) else None
            if data[0] != Kind.ASKING:
                self.run_is_new = True
                return None
            message = messages.take(data, None)
            if not isinstance(message, Asking):  # only part of it has come
                return None
            self._asking |= message.nodes & self._everybody
        return None
