"""The model, stated again as plainly as possible: every frame is an object in a queue.

It shares no code with the emulator, and computes to 60 digits.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from decimal import Decimal, localcontext

HALF = Decimal("0.5")


@dataclass
class Outcome:
    occupancies: dict = field(default_factory=dict)  # (source, target, tick) -> frames
    corrections: dict = field(default_factory=dict)  # (node, tick) -> ppm
    reads: dict = field(default_factory=dict)  # node -> [(tick, source, the tick that sent it)]
    slip: tuple | None = None  # kind, link, tick
    ticks: dict = field(default_factory=dict)


class Node:
    def __init__(self, spec):
        self.spec = spec
        self.own_hz = spec.frequency_hz * (1 + spec.offset_ppm / 10**6)
        self.correction = Decimal(0)
        self.time, self.phase = Decimal(0), -HALF
        self.next_phase = Decimal(0)
        self.ticks = 0
        self.alive = True
        self.reset()

    def reset(self):
        self.due = {}  # phase -> correction
        self.integral, self.steps, self.began, self.history = 0, 0, self.ticks, []

    @property
    def hz(self):
        return self.own_hz * (1 + self.correction / 10**6)

    def move_to(self, time):
        self.phase += (time - self.time) * self.hz
        self.time = time

    def next_time(self):
        return self.time + (self.next_phase - self.phase) / self.hz


class Link:
    def __init__(self, spec, source):
        self.spec, self.latency = spec, spec.latency_s
        self.buffer = deque([None] * spec.occupancy)
        on_wire = [
            (n + HALF) / source.hz + self.latency
            for n in range(-1, -2 - math.ceil(self.latency * source.hz), -1)
        ]
        self.wire = deque((time, None) for time in reversed(on_wire) if time > 0)
        self.count = spec.occupancy  # arrivals less ticks: what the buffer would hold had it never been cut
        self.down = set()

    def send(self, time, what):
        self.wire.append(
            (max([time + self.latency, *(arrival for arrival, _ in list(self.wire)[-1:])]), what)
        )

    def switch(self, reason, up):
        was_down = bool(self.down)
        (self.down.discard if up else self.down.add)(reason)
        if was_down and not self.down:
            if not self.spec.capacity / 4 <= self.count <= 3 * self.spec.capacity / 4:
                self.count = max(self.spec.capacity // 2, 1)
            self.buffer += [None] * (self.count - len(self.buffer))


def control(spec, node, error):
    kp, ki = Decimal(spec.kp), Decimal(spec.ki)
    limit = Decimal("inf" if spec.limit_ppm is None else spec.limit_ppm)
    wanted = Decimal(0) if spec.kind == "none" else kp * error
    if spec.kind == "pi":
        wanted += ki * (node.integral + spec.poll_period * error)
        if not (abs(wanted) > limit and wanted * error > 0):
            node.integral += spec.poll_period * error
    age = node.ticks - node.began
    if spec.kind == "reframing" and age >= spec.reframe_after:
        last = [c for at, c in node.history if at < spec.reframe_after < (at + spec.poll_period) * 4 / 3]
        wanted += sum(last) / len(last) if last else 0
    wanted = max(-limit, min(wanted, limit))
    node.history.append((age, wanted))
    if spec.step_ppm is None:
        return wanted
    step = Decimal(spec.step_ppm)
    gap = wanted - node.steps * step
    moved = node.steps + (gap > step / 2) - (gap < -step / 2)
    node.steps = moved if abs(moved * step) <= limit else node.steps
    return node.steps * step


def simulate(network):
    with localcontext(prec=60):
        return Model(network).run()


class Model:
    def __init__(self, network):
        self.network, self.ticks = network, network.run.ticks
        self.nodes = {spec.name: Node(spec) for spec in network.nodes}
        self.links = [Link(spec, self.nodes[spec.source]) for spec in network.links]
        self.outcome = Outcome(reads={name: [] for name in self.nodes})

    def run(self):
        faults = deque(self.network.faults)
        while not self.outcome.slip and any(node.next_phase < self.ticks for node in self.nodes.values()):
            events = [(node.next_time(), self.half_tick, node) for node in self.nodes.values()]
            events += [(link.wire[0][0], self.arrive, link) for link in self.links if link.wire]
            events += [(Decimal(faults[0].at_s), self.suffer, faults)] if faults else []
            time, act, subject = min(events, key=lambda event: event[0])
            act(time, subject)
        self.outcome.ticks = {name: min(node.ticks, self.ticks) for name, node in self.nodes.items()}
        return self.outcome

    def into(self, name):
        return [link for link in self.links if link.spec.target == name]

    def out_of(self, name):
        return [link for link in self.links if link.spec.source == name]

    def arrive(self, time, link):
        what, target = link.wire.popleft()[1], self.nodes[link.spec.target]
        if what == "change":
            return
        if what in ("crash", "restart"):
            link.switch("source", what == "restart")
            return
        link.count += 1
        if not link.down:
            if len(link.buffer) == link.spec.capacity and target.ticks < self.ticks:
                self.outcome.slip = "overflow", link.spec.name, target.spec.start_tick + target.ticks
            link.buffer.append(what)

    def half_tick(self, time, node):
        node.time, node.phase = time, node.next_phase
        node.next_phase += HALF
        if node.phase % 1 == 0:
            self.tick(time, node)
            return
        control_spec = self.network.controller
        if node.alive and node.ticks % control_spec.poll_period == 0 and node.ticks <= self.ticks:
            label, links = (
                node.spec.start_tick + node.ticks,
                [k for k in self.into(node.spec.name) if not k.down],
            )
            for link in links:
                self.outcome.occupancies[link.spec.source, link.spec.target, label] = len(link.buffer)
            correction = control(control_spec, node, sum(len(k.buffer) - k.spec.set_point for k in links))
            node.due[node.phase + control_spec.delay] = correction
            self.outcome.corrections[node.spec.name, label] = correction
        node.correction = node.due.pop(node.phase, node.correction)

    def tick(self, time, node):
        name, label = node.spec.name, node.spec.start_tick + node.ticks
        running = node.alive and node.ticks < self.ticks
        for link in self.into(name) if running else ():
            if not link.buffer and not link.down:
                self.outcome.slip = min(self.outcome.slip or ("z",), ("underflow", link.spec.name, label))
        if self.outcome.slip:
            return
        for link in self.into(name):
            link.count -= 1
            sent = link.buffer.popleft() if link.buffer else None
            if running and sent is not None:
                self.outcome.reads[name].append((label, link.spec.source, sent))
        for link in self.out_of(name):
            link.send(time, label if running else None)
        node.ticks += 1

    def suffer(self, time, faults):
        fault = faults.popleft()
        if fault.node is None:
            link = next(link for link in self.into(fault.target) if link.spec.source == fault.source)
            if fault.kind == "latency":
                link.send(time, "change")  # nothing overtakes the change on the old wire
                link.latency = Decimal(fault.value)
            else:
                link.switch("cut", fault.kind == "restore")
            return
        node = self.nodes[fault.node]
        node.move_to(time)
        if fault.kind == "frequency":
            node.own_hz = node.spec.frequency_hz * (1 + Decimal(fault.value) / 10**6)
            return
        node.alive, node.correction = fault.kind == "restart", Decimal(0)
        node.reset()
        self.outcome.reads[fault.node] = []  # a fresh application remembers nothing
        for link in self.into(fault.node):
            if not node.alive:
                link.buffer.clear()
            link.switch("target", node.alive)
        for link in self.out_of(fault.node):
            link.send(time, fault.kind)
