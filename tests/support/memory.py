"""A whole cluster in one process, on a seeded network that delays, loses, repeats and reorders."""

import copy
import heapq
import itertools
import math
import pickle
import random
import struct

from emulator.errors import InputError
from emulator.model.absence import ClockMark, Past
from emulator.model.records import RunFailure, Status, earliest
from emulator.model.samples import sample_format
from emulator.runtime.connected_node import ConnectedNode
from emulator.transport.stream import Stream


def unpacked(rows):
    """Each as (k, time_s, frequency_hz, limited, occupancies)."""
    values = [struct.unpack(sample_format(len(row) // 8 - 4), row) for row in rows]
    return [(*each[:4], list(each[4:])) for each in values]


class MemoryCluster:
    """Wall time is simulated too. Each node's wall clock has an origin of its own."""

    def __init__(
        self, network, seed=0, loss=0.0, duplicate=0.0, jitter_s=0.0, size=1200, key=None, spread_s=0.0
    ):
        self.network, self.random = network, random.Random(seed)
        self.loss, self.duplicate, self.jitter_s = loss, duplicate, jitter_s
        self.size, self.key = size, key
        self.members = {name: self._process(name) for name in network.index}
        self.refusals = {}
        self.unplugged = set()  # these send and receive nothing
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

    def stop(self, name):
        """As SIGTERM does."""
        self.members[name].node.leave(RunFailure(Status.INTERRUPTED, "It was stopped."))
        self.members[name].node.wake_s = -math.inf

    def start(self, name, has_files=True):
        """A new process, on another host's wall clock, for a node that has been killed or has left."""
        old = self.members[name]
        record = self.records.pop(name) or copy.deepcopy(old.record(final=False))
        rows = unpacked(old.node.timeline.rows)
        mark = ClockMark(rows[-1][0] * self.network.controller.poll_period, rows[-1][1]) if rows else None
        past = Past(record, mark, ticks_recorded=record.ticks) if has_files else Past()
        if old.node.enquiry:  # it never got as far as its files
            past = old.past
        member = self.members[name] = self._process(name)
        member.past = past
        member.enquire(lambda join: past if join else Past())
        self.origins_s[name] = self.random.uniform(0, 1e4)
        self.asleep_until_s[name] = 0.0
        return member

    def _process(self, name):
        sizes = dict.fromkeys(self.network.peers[name], self.size)
        return ConnectedNode(self.network, name, sizes, self.random, key=self.key)

    def post(self, name, datagram, origin=("nowhere",), delay_s=0.0):
        heapq.heappush(self.inboxes[name], (self.now_s + delay_s, next(self._order), datagram, origin))

    def wall_s(self, name):
        return self.now_s + self.origins_s[name]

    @property
    def failure(self):
        return earliest(record.failure for record in self.records.values() if record)

    def rows(self, name):
        stop_s = self.failure.time_s if self.failure and self.failure.time_s is not None else math.inf
        return [row for row in unpacked(self.members[name].node.timeline.rows) if row[1] <= stop_s]

    def _due_s(self, name):
        inbox = self.inboxes[name]
        due_s = min(self.members[name].deadline_s - self.origins_s[name], inbox[0][0] if inbox else math.inf)
        return max(due_s, self.asleep_until_s[name], self.now_s)

    def _turn(self, name):
        member, inbox, now_s = self.members[name], self.inboxes[name], self.wall_s(name)
        while inbox and inbox[0][0] <= self.now_s:
            arrived_s, _, datagram, origin = heapq.heappop(inbox)
            member.endpoint.receive(datagram, now_s, arrived_s + self.origins_s[name], origin)
        try:
            member.node.advance(now_s)
            outgoing = member.exchange(now_s)
        except InputError as error:
            self.refusals[name] = str(error)
            self.records[name] = None
            return
        for to, datagram in outgoing:
            peer = to.mailbox.peer if isinstance(to, Stream) else to[0]
            self.seen.append((peer, datagram))
            for _ in range(
                0 if self.random.random() < self.loss else 1 + (self.random.random() < self.duplicate)
            ):
                if peer in self.inboxes and not self.unplugged & {name, peer}:
                    self.post(peer, datagram, (name,), 2e-5 + self.random.uniform(0, self.jitter_s))
        del self.seen[:-2000]
        if member.left and member.node.over:
            if member.node.record.departure:
                member.node.take_result()
            self.records[name] = member.record(final=True)
        elif member.left:
            member.prepare_handover()
            self.members[name] = pickle.loads(pickle.dumps(member))
            self.members[name].take_over()
            self.takeovers.append(name)
