"""Random networks for actors, and an actor that follows a plan and logs what comes of it."""

import random
from decimal import Decimal
from zlib import crc32

from emulator import Actor
from emulator.engines.twin import simulate
from emulator.model.network import Code, FaultKind, LinkSpec, Network, NodeSpec, RunSpec, logical_latency_of
from emulator.model.records import Event


def filling(label, size):
    """Bytes that can be checked against their label. Some messages are all zeros, as idle frames are."""
    return bytes(size) if crc32(label.encode()) % 3 == 0 else random.Random(label).randbytes(size)


class Planned(Actor):
    """`params["plan"]` has rows of (tick, node, verb, target, size). All its ticks count from the start."""

    def setup(self):
        self.origin = self.start_ticks[self.node]
        self.log = Log()
        for row, (tick, node, *_) in enumerate(self.params["plan"]):
            if node == self.node and self.origin + tick >= self.now:
                self.set_timer(row, self.origin + tick - self.now)

    def on_timer(self, row):
        _, _, verb, target, size = self.params["plan"][row]
        message = [row, filling(str(row), size)]
        if verb == "send":
            self.log.promised.append([row, self.send(target, message) - self.start_ticks[target]])
        elif verb == "publish":
            self.log.promised.append([row, self.publish(message) - self.origin])
        else:
            self.broadcast(message)

    def on_message(self, source, message):
        row, data = message
        _, node, _, _, size = self.params["plan"][row]
        assert (source, data) == (node, filling(str(row), size)), "damaged"
        self.log.arrived.append([row, self.now - self.origin])
        print(row, self.now - self.origin)  # unlike the result, this survives a crash

    on_publish = on_message

    def result(self):
        return vars(self.log)


class Log:
    def __init__(self):
        self.promised = []
        self.arrived = []


class Sink(Actor):
    """Counts its messages, keeps the last, and answers each, so that it needs a route."""

    def setup(self):
        self.taken = 0

    def on_message(self, source, message):
        self.taken += 1
        self.last = message
        self.send(source, "thanks")

    def result(self):
        return self.taken, self.last


def random_links(draw, count, strong=True):
    """Pairs of nodes, many of them one way only."""
    order = draw.sample(range(count), count)
    pairs = set(zip(order, order[1:] + order[:1], strict=True)) if strong else set()
    density = draw.choice([0, 0.2, 0.5, 1]) if strong else 0.4
    pairs |= {(a, b) for a in range(count) for b in range(count) if a != b and draw.random() < density}
    return [(f"n{a}", f"n{b}") for a, b in sorted(pairs)]


class Lab:
    """A random network on which plans can be tried."""

    def __init__(self, seed, strong=True, frame_sizes=None):
        self.draw = draw = random.Random(seed)
        self.names = [f"n{number}" for number in range(draw.randint(2, 7))]
        self.starts = {name: draw.choice([0, draw.randint(-9000, 9000), -(2**70)]) for name in self.names}
        sizes = frame_sizes or draw.choice([[8], [1, 2, 3], [1, 8, 64, 700], [16, 33], [300, 5000]])
        longest = draw.choice([3, 60, 400])
        pairs = random_links(draw, len(self.names), strong)
        self.sizes = {pair: draw.choice(sizes) for pair in pairs}
        # A latency of 0 only goes one way, so that no cycle is without a frame in flight.
        self.latencies = {(a, b): draw.randint(0 if a < b else 1, longest) for a, b in pairs}

    def network(self, plan, ticks):
        code = Code("tests.support.actors:Planned", {"plan": plan})
        nodes = {
            name: NodeSpec(name, Decimal(10**6), start_tick=start, app=code)
            for name, start in self.starts.items()
        }
        links = []
        for (source, target), frames in self.latencies.items():
            wire_s = Decimal("1e-9")
            latency = logical_latency_of(nodes[source], nodes[target], wire_s, frames)
            size = self.sizes[source, target]
            links.append(LinkSpec(source, target, wire_s, latency, 1000, frames, frames, size))
        return Network(tuple(nodes.values()), tuple(links), run=RunSpec(ticks=ticks))

    def run(self, plan, ticks, events=()):
        """What was promised, by row; and what arrived, as (row, tick) by node."""
        arrived = {name: [] for name in self.names}
        records = simulate(
            self.network(plan, ticks),
            events=events,
            on_print=lambda node, _, line: arrived[node].append(tuple(map(int, line.split()))),
        )
        assert records[0].failure is None, records[0].failure
        return dict(
            each for record in records if record.result for each in record.result["promised"]
        ), arrived

    def distances(self, costs=None):
        """The least Σλ between nodes, counted from their starts, by Floyd and Warshall's method."""
        found = dict(self.latencies if costs is None else costs)
        found |= {(name, name): 0 for name in self.names}
        for via in self.names:
            for a in self.names:
                for b in self.names:
                    if (a, via) in found and (via, b) in found:
                        found[a, b] = min(found.get((a, b), 2**62), found[a, via] + found[via, b])
        return found

    def event(self, kind, tick, node, source=None, value=None, longer_by=0):
        latency = None
        if kind == FaultKind.RESTORE:
            latency = self.latencies[source, node] + longer_by + self.starts[node] - self.starts[source]
        return Event(kind, node, self.starts[node] + tick, 0.0, source, latency, value)
