"""The model, stated again as plainly as possible: every frame is an object in a queue.

It shares no code with the emulator, and computes to 60 digits. Whatever falls on one moment happens in
this order: arrivals, news of a source's crash or restart, faults, samples, ticks, and changes of latency.

A fault by tick comes half a tick before its tick. An outage by tick only *mutes* a link: the frames go on
through the buffer, unseen. No link may have outages of both sorts.
"""

import math
from collections import deque
from dataclasses import dataclass, field
from decimal import Decimal, localcontext

HALF = Decimal("0.5")
NEARLY = 1 + Decimal("1e-13")  # floats may not tell apart two times that are within this ratio

# A frame is the number of ticks that its source had gone through before it, or else one of these idle ones.
EARLY = -1  # in flight at the start
FILLER = -2  # put in by a restore


@dataclass
class Outcome:
    occupancies: dict = field(default_factory=dict)  # (source, target, tick) -> frames
    corrections: dict = field(default_factory=dict)  # (node, tick) -> ppm
    frequencies: dict = field(default_factory=dict)  # (node, tick) -> Hz, once the sample's delay is over
    reads: dict = field(default_factory=dict)  # node -> [(tick, source, the tick that sent it)]
    slip: tuple | None = None  # kind, link, tick
    ticks: dict = field(default_factory=dict)
    rounded_tie: bool = False  # two things coincided at a time that no float holds, so either may come first


class Node:
    def __init__(self, spec):
        self.spec = spec
        self.own_hz = spec.frequency_hz * (1 + spec.offset_ppm / 10**6)
        self.correction = Decimal(0)
        self.time, self.phase = Decimal(0), -HALF
        self.next_phase = -HALF
        self.ticks = 0
        self.ticks_run = set()  # those on which its application sent something
        self.alive = True
        self.sampled = {}  # phase at which a sample's delay is over -> its tick
        self.reset()
        self.plan()

    def reset(self):
        self.due = {}  # phase -> correction
        self.integral, self.steps, self.began, self.history = 0, 0, self.ticks, []

    @property
    def hz(self):
        return self.own_hz * (1 + self.correction / 10**6)

    def move_to(self, time):
        self.phase += (time - self.time) * self.hz
        self.time = time

    def plan(self):
        """Work out when the next tick or half tick comes, after any change to the clock."""
        self.next_time = self.time + (self.next_phase - self.phase) / self.hz


class Link:
    def __init__(self, spec, source):
        self.spec, self.latency = spec, spec.latency_s
        self.buffer = deque([EARLY] * spec.occupancy)
        on_wire = [
            (n + HALF) / source.hz + self.latency
            for n in range(-1, -2 - math.ceil(self.latency * source.hz), -1)
        ]
        self.wire = deque((time, EARLY) for time in reversed(on_wire) if time > 0)
        self.count = spec.occupancy  # arrivals less ticks: what the buffer would hold had it never been cut
        self.depth = len(self.buffer) + len(self.wire)  # the frames in flight
        self.muted = False
        self.owed = 0  # frames that were due while it was muted, and have yet to arrive
        self.down = set()
        self.leftovers = deque()  # what the buffer held when the link went down
        self.news = deque()  # (time of arrival, "crash" or "restart", the source's next frame)
        self.clear_at = Decimal(0)  # nothing that is sent from now on can arrive before this

    def arrival(self, time):
        self.clear_at = max(time + self.latency, self.clear_at)
        return self.clear_at

    def switch(self, reason, up, first_lost=math.inf):
        was_down = bool(self.down)
        (self.down.discard if up else self.down.add)(reason)
        if self.down and not was_down:
            kept = [frame for frame in self.buffer if frame < first_lost]
            self.leftovers += kept[len(self.leftovers) :]
            self.buffer.clear()
        if was_down and not self.down:
            if not self.spec.capacity / 4 <= self.count <= 3 * self.spec.capacity / 4:
                self.count = max(self.spec.capacity // 2, 1)
            self.buffer += [FILLER] * self.count

    def read(self):
        """A leftover takes the place of the buffer's own frame."""
        self.count -= 1
        self.owed += self.muted and not self.buffer
        frame = self.buffer.popleft() if self.buffer else FILLER
        frame = self.leftovers.popleft() if self.leftovers else frame
        return FILLER if self.muted else frame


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
        self.inputs = {name: [k for k in self.links if k.spec.target == name] for name in self.nodes}
        self.outputs = {name: [k for k in self.links if k.spec.source == name] for name in self.nodes}
        self.outcome = Outcome(reads={name: [] for name in self.nodes})
        self.slips = []  # (kind, target, link, tick)

    def run(self):
        faults = deque(fault for fault in self.network.faults if fault.tick is None)
        nodes = list(self.nodes.values())
        before = Decimal(-1)
        while not self.slips and any(node.next_phase < self.ticks for node in nodes):
            node_times = [node.next_time for node in nodes]
            other_times = [queue[0][0] for link in self.links for queue in (link.wire, link.news) if queue]
            other_times += [Decimal(faults[0].at_s)] if faults else []
            time = min(node_times + other_times)
            due = [node for node, at in zip(nodes, node_times, strict=True) if at == time]
            nearly_tied = time < before * NEARLY
            tied = len(due) + other_times.count(time) > 1
            if nearly_tied or (tied and due and Decimal(float(time)) != time):
                self.outcome.rounded_tie = True
            now_faults = []
            while faults and Decimal(faults[0].at_s) == time:
                now_faults.append(faults.popleft())
            self.pass_moment(time, due, now_faults)
            before = time
        if self.slips:
            kind, _, link, tick = min(self.slips)
            self.outcome.slip = kind, link, tick
        self.outcome.ticks = {name: min(node.ticks, self.ticks) for name, node in self.nodes.items()}
        return self.outcome

    def pass_moment(self, time, due, faults):
        ticking = [node for node in due if node.next_phase % 1 == 0]
        for link in self.links:
            while link.wire and link.wire[0][0] == time:
                self.arrive(link, link.wire.popleft()[1], self.nodes[link.spec.target] in ticking)
            while link.news and link.news[0][0] == time:
                _, kind, next_frame = link.news.popleft()
                link.switch("source", kind == "restart", first_lost=next_frame)
        for fault in faults:
            if fault.kind != "latency":
                self.suffer(time, fault)
                if fault.node:
                    self.nodes[fault.node].plan()
        for node in due:
            node.time, node.phase = time, node.next_phase
            if node not in ticking and node.ticks < self.ticks:
                faults += self.suffer_on_tick(node)
            node.next_phase += HALF
            if node in ticking:
                self.look_for_underflow(node)
            else:
                self.half_tick(node)
            node.plan()
        for node in ticking if not self.slips else ():
            self.tick(time, node)
        for fault in faults:
            if fault.kind == "latency":
                link = self.link_of(fault)
                link.arrival(time)  # nothing overtakes the change on the old wire
                link.latency = Decimal(fault.value)

    def link_of(self, fault):
        return next(link for link in self.inputs[fault.target] if link.spec.source == fault.source)

    def slip(self, kind, link):
        target = self.nodes[link.spec.target]
        if target.ticks < self.ticks:
            self.slips.append((kind, link.spec.target, link.spec.name, target.spec.start_tick + target.ticks))

    def arrive(self, link, frame, target_ticks_now):
        link.count += 1
        if link.owed:
            link.owed -= 1
        elif not link.down:
            if len(link.buffer) >= link.spec.capacity + target_ticks_now and not link.muted:
                self.slip("overflow", link)
            link.buffer.append(frame)

    def look_for_underflow(self, node):
        for link in self.inputs[node.spec.name]:
            if not (link.buffer or link.down or link.muted):
                self.slip("underflow", link)

    def half_tick(self, node):
        name, control_spec = node.spec.name, node.spec.controller or self.network.controller
        if node.alive and node.ticks % control_spec.poll_period == 0 and 0 < node.ticks <= self.ticks:
            label = node.spec.start_tick + node.ticks
            links = [link for link in self.inputs[name] if not (link.down or link.muted)]
            for link in links:
                self.outcome.occupancies[link.spec.source, name, label] = link.count
            correction = self.steer(node, links)
            node.due[node.phase + control_spec.delay] = correction
            node.sampled[node.phase + control_spec.delay] = label
            self.outcome.corrections[name, label] = correction
        node.correction = node.due.pop(node.phase, node.correction)
        if node.phase in node.sampled:
            self.outcome.frequencies[name, node.sampled.pop(node.phase)] = node.hz

    def steer(self, node, links):
        spec = node.spec.controller or self.network.controller
        return control(spec, node, sum(k.count - k.spec.set_point for k in links))

    def tick(self, time, node):
        name, label = node.spec.name, node.spec.start_tick + node.ticks
        running = node.alive and node.ticks < self.ticks
        for link in self.inputs[name]:
            frame, source = link.read(), self.nodes[link.spec.source]
            if running and frame in source.ticks_run:
                self.outcome.reads[name].append((label, link.spec.source, source.spec.start_tick + frame))
        if running:
            node.ticks_run.add(node.ticks)
        for link in self.outputs[name]:
            link.wire.append((link.arrival(time), node.ticks))
        node.ticks += 1

    def suffer_on_tick(self, node):
        """Apply what is dated by the node's next tick, but for changes of latency, which it returns."""
        name, tick = node.spec.name, node.ticks
        faults = [f for f in self.network.faults if f.tick == tick and name in (f.node, f.target)]
        for fault in faults:
            if fault.kind == "frequency":
                node.own_hz = node.spec.frequency_hz * (1 + Decimal(fault.value) / 10**6)
        powered = any(fault.kind in ("crash", "restart") for fault in faults)
        if powered and node.alive == self.is_crashed(name, tick):
            self.power(node, not node.alive)
        for link in self.inputs[name]:
            was_muted, link.muted = link.muted, self.is_muted(link, tick)
            if was_muted and not link.muted and link.count > link.spec.capacity:
                self.slip("overflow", link)
        return [fault for fault in faults if fault.kind == "latency"]

    def kinds_by(self, tick, concerns):
        """The kinds of those faults up to a tick that `concerns` picks out, in order."""
        dated = [fault for fault in self.network.faults if fault.tick is not None and fault.tick <= tick]
        return [fault.kind for fault in dated if fault.value is None and concerns(fault)]

    def is_crashed(self, name, tick):
        return self.kinds_by(tick, lambda fault: fault.node == name)[-1:] == ["crash"]

    def is_muted(self, link, tick):
        source, target = link.spec.source, link.spec.target
        cuts = self.kinds_by(tick, lambda fault: (fault.source, fault.target) == (source, target))
        splits = self.kinds_by(tick, lambda fault: fault.kind == "heal" or self.splits(fault, link))
        crashed = self.is_crashed(target, tick) or self.is_crashed(source, tick - link.depth)
        return crashed or cuts[-1:] == ["cut"] or splits[-1:] == ["partition"]

    def splits(self, fault, link):
        return len({link.spec.source, link.spec.target} & set(fault.nodes)) == 1

    def power(self, node, on):
        node.alive, node.correction = on, Decimal(0)
        node.reset()
        if node.next_phase < self.ticks:
            self.outcome.reads[node.spec.name] = []  # a fresh application remembers nothing

    def suffer(self, time, fault):
        if fault.kind in ("partition", "heal"):
            for link in self.links:
                if fault.kind == "heal" or self.splits(fault, link):
                    link.switch("partition", fault.kind == "heal")
            return
        if fault.node is None:
            self.link_of(fault).switch("cut", fault.kind == "restore")
            return
        node = self.nodes[fault.node]
        node.move_to(time)
        if fault.kind == "frequency":
            node.own_hz = node.spec.frequency_hz * (1 + Decimal(fault.value) / 10**6)
            return
        if node.alive == (fault.kind == "restart"):
            return
        self.power(node, fault.kind == "restart")
        for link in self.inputs[fault.node]:
            link.switch("target", node.alive, first_lost=EARLY)
        for link in self.outputs[fault.node]:
            link.news.append((link.arrival(time), fault.kind, node.ticks))
