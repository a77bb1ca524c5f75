"""What a node has heard of the network's faults.

Only a link's target is told when the link goes down or comes back. It then makes a *report* on all of its
incoming links, dated with its tick, which orders its reports even across a crash. The *news* is the latest
report of every node that has made one. Whoever learns something sends all the news to all its neighbours.

Nothing is acknowledged. News is only ever lost on a link that is down or corrupt, and the target of that link
makes a new report when the link comes back or after it has read damage. Where a route leads back to the
link's source, that report makes the source send the news again.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import msgpack

from emulator.programs.actors.payloads import UnreadableError, unpack
from emulator.programs.actors.topology import Changes, Topology, Tree


class _Report(NamedTuple):
    """A node's word on its incoming links."""

    tick: int
    changes: Changes


class LinkState:
    """The news as one node has it, and the routes from that node which follow."""

    def __init__(self, topology: Topology, node: int) -> None:
        self._topology = topology
        self._node = node
        self._reports: dict[int, _Report] = {}
        self._tree: Tree | None = None  # None until it is next needed
        self.changes: Changes = {}

    def report(self, tick: int, changes: Changes) -> None:
        """Make this node's own report."""
        self._update({self._node: _Report(tick, changes)})

    def news(self) -> bytes:
        payload: bytes = msgpack.packb(self._reports)
        return payload

    def hear(self, news: bytes) -> bool:
        """Take in a neighbour's news, and say whether any of it was new. Raises `UnreadableError`."""
        reports = unpack(news)
        if not (isinstance(reports, dict) and all(self._is_report(*item) for item in reports.items())):
            raise UnreadableError("that is no news")
        newer = {
            node: _Report(tick, changes)
            for node, (tick, changes) in reports.items()
            if node not in self._reports or tick > self._reports[node].tick
        }
        self._update(newer)
        return bool(newer)

    def tree(self) -> Tree:
        """The best routes that are left. A node that seems cut off keeps its usual link, in case."""
        if self._tree is None:
            self._tree = self._topology.usual_tree(self._node)
            if self.changes:
                self._tree = {**self._tree, **self._topology.tree(self._node, self.changes)}
        return self._tree

    def _update(self, reports: dict[int, _Report]) -> None:
        if not reports:
            return
        self._reports |= reports
        changes = {hop: latency for each in self._reports.values() for hop, latency in each.changes.items()}
        if changes != self.changes:
            self.changes = changes
            self._tree = None

    def _is_report(self, node: Any, report: Any) -> bool:
        hops = self._topology.hops
        match report:
            case [int(tick), dict(changes)] if type(node) is int and node in self._topology.actors:
                return tick.bit_length() < 64 and all(
                    type(hop) is int
                    and 0 <= hop < len(hops)
                    and hops[hop].target == node
                    and (latency is None or (type(latency) is int and latency.bit_length() < 64))
                    for hop, latency in changes.items()
                )
        return False
