"""A whole cluster in one process, on a seeded network that delays, loses, repeats and reorders."""

import heapq
import itertools
import math
import pickle
import random

from emulator.model.records import earliest
from emulator.runtime.connected_node import ConnectedNode
from emulator.transport.stream import Stream


class MemoryCluster:
    """Wall time is simulated too. Each node's wall clock has an origin of its own."""

    def __init__(
        self, network, seed=0, loss=0.0, duplicate=0.0, jitter_s=0.0, size=1200, key=None, spread_s=0.0
    ):
        self.network, self.random = network, random.Random(seed)
        self.loss, self.duplicate, self.jitter_s = loss, duplicate, jitter_s
        self.members = {
            name: ConnectedNode(network, name, dict.fromkeys(network.peers[name], size), self.random, key=key)
            for name in network.index
        }
        self.origins_s = {name: self.random.uniform(0, 1e4) for name in self.members}
        self.asleep_until_s = {name: self.random.uniform(0, spread_s) for name in self.members}
        self.inboxes = {name: [] for name in self.members}
        self.records, self.takeovers, self.seen = {}, [], []
        self.now_s, self._order = 0.0, itertools.count()

    def run(self, until_s=600.0):
        """Returns whether every node has left."""
        while len(self.records) < len(self.members):
            time_s, name = min((self._due_s(name), name) for name in self.members if name not in self.records)
            if time_s > until_s:
                self.now_s = until_s
                return False
            self.now_s = max(self.now_s + 1e-6, time_s)
            self._turn(name)
        self.records = {name: self.records[name] for name in self.members}
        return True

    def pause(self, name, seconds):
        self.asleep_until_s[name] = self.now_s + seconds

    def kill(self, name):
        self.records[name] = None

    def post(self, name, datagram, origin=("nowhere",), delay_s=0.0):
        heapq.heappush(self.inboxes[name], (self.now_s + delay_s, next(self._order), datagram, origin))

    def wall_s(self, name):
        return self.now_s + self.origins_s[name]

    @property
    def failure(self):
        return earliest(record.failure for record in self.records.values() if record)

    def rows(self, name):
        stop_s = self.failure.time_s if self.failure and self.failure.time_s is not None else math.inf
        return [row for row in self.members[name].node.timeline.rows if row[1] <= stop_s]

    def _due_s(self, name):
        inbox = self.inboxes[name]
        due_s = min(self.members[name].deadline_s - self.origins_s[name], inbox[0][0] if inbox else math.inf)
        return max(due_s, self.asleep_until_s[name], self.now_s)

    def _turn(self, name):
        member, inbox, now_s = self.members[name], self.inboxes[name], self.wall_s(name)
        while inbox and inbox[0][0] <= self.now_s:
            arrived_s, _, datagram, origin = heapq.heappop(inbox)
            member.endpoint.receive(datagram, now_s, arrived_s + self.origins_s[name], origin)
        member.node.advance(now_s)
        for to, datagram in member.exchange(now_s):
            peer = to.mailbox.peer if isinstance(to, Stream) else to[0]
            self.seen.append((peer, datagram))
            for _ in range(
                0 if self.random.random() < self.loss else 1 + (self.random.random() < self.duplicate)
            ):
                if peer in self.inboxes:
                    self.post(peer, datagram, (name,), 2e-5 + self.random.uniform(0, self.jitter_s))
        del self.seen[:-2000]
        if member.left and member.node.over:
            self.records[name] = member.record(final=True)
        elif member.left:
            member.prepare_handover()
            self.members[name] = pickle.loads(pickle.dumps(member))
            self.members[name].take_over()
            self.takeovers.append(name)
