"""The boot, stated again from the manual: every frame is an object in a queue, as in `naive`.

A network can start in many equally good ways, so the model is told each node's first tick. It works out
all else for itself: the latencies from counts that are sent in frames, and from those what to insert.
Each node that starts becomes a node of `naive`, whose rules then hold.

While the slowest oscillator is uncorrected, its samples can fall exactly on meetings. Floats may put such a
sample on either side, so about one random network in 150 is no use for a comparison.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from decimal import Decimal, localcontext

from tests.support import naive
from tests.support.naive import EARLY, HALF

POLLS_PER_MEETING = 8


@dataclass(frozen=True)
class Count:
    """The frame in which a node sends its count."""

    value: int


@dataclass
class Boot:
    """What a boot did. Links are keyed by (source, target)."""

    counters: dict = field(default_factory=dict)  # (source, target, count) -> frames
    times: dict = field(default_factory=dict)  # (node, count) -> when that sample was taken
    stable_s: dict = field(default_factory=dict)
    slips: dict = field(default_factory=dict)
    measured: dict = field(default_factory=dict)
    held: dict = field(default_factory=dict)  # by the buffer, at the last meeting
    inserted: dict = field(default_factory=dict)
    added: dict = field(default_factory=dict)
    latencies: dict = field(default_factory=dict)
    first_tick_s: dict = field(default_factory=dict)
    started_s: Decimal | None = None
    failure: str | None = None  # "timeout" or "slip"


class Link(naive.Link):
    def __init__(self, spec, source, target):
        super().__init__(spec, source)
        self.ends = spec.source, spec.target
        self.up = not (source.spec.power_on_s or target.spec.power_on_s)
        self.lit = self.up  # whether frames are coming out of the wire
        if not self.up:
            self.wire.clear()
        self.added = 0  # frames that the counter does not see
        self.slips = 0
        self.sampled_counter = 0
        self.begin_again(0)

    @property
    def counter(self):
        return self.count - self.added - self.spec.occupancy

    def begin_again(self, count):
        self.reference = self.sampled_counter
        self.since = count
        self.stable_s = None

    def come_up(self, count):
        self.up = True
        self.begin_again(count)

    def read_while_booting(self):
        """A slip between two samples goes unnoticed. The frame that was missed is dropped when it comes."""
        self.owed += not self.buffer
        return self.read()

    def insert(self, frames):
        """Put idle frames in at the end that is read next, or take them out there."""
        self.count += frames
        self.added += frames
        for _ in range(frames):
            if self.owed:
                self.owed -= 1
            else:
                self.buffer.appendleft(EARLY)
        for _ in range(-frames):
            if self.buffer:
                assert self.buffer.popleft() == EARLY, "a frame that is not idle was taken out"
            else:
                self.owed += 1

    @property
    def has_slipped(self):
        return not 0 <= self.count <= self.spec.capacity

    def centre(self, margin):
        self.slips += self.has_slipped
        if self.has_slipped or abs(self.count - self.spec.occupancy) > margin:
            self.insert(self.spec.occupancy - self.count)

    def switch(self, reason, up, first_lost=math.inf):
        was_down = bool(self.down)
        super().switch(reason, up, first_lost)
        if was_down and not self.down:
            self.restart_counter()

    def restart_counter(self):
        self.added = self.count - self.spec.occupancy


def simulate(network, start_counts):
    """Returns the boot, and the outcome of the run that follows it."""
    with localcontext(prec=60):
        model = Model(network, start_counts)
        return model.boot, model.run()


class Model(naive.Model):
    def __init__(self, network, start_counts):
        super().__init__(network)
        self.spec, self.start_counts, self.boot = network.boot, start_counts, Boot()
        self.links = [Link(k, self.nodes[k.source], self.nodes[k.target]) for k in network.links]
        self.inputs = {name: [k for k in self.links if k.spec.target == name] for name in self.nodes}
        self.outputs = {name: [k for k in self.links if k.spec.source == name] for name in self.nodes}
        self.off = {name for name, node in self.nodes.items() if node.spec.power_on_s}
        self.booting = set(self.nodes)
        self.centring = True
        self.last_meeting_s = None  # the one that ends the measuring
        self.sampling = True
        self.slipped_uncentred = False
        self.slowest_hz = min(node.own_hz for node in self.nodes.values())
        self.meetings_apart_s = POLLS_PER_MEETING * network.controller.poll_period / self.slowest_hz
        self.to_send_count = set()
        self.to_reframe = network.controller.reframes_when_stable
        for node in self.nodes.values():
            node.time = Decimal(repr(node.spec.power_on_s))
            node.plan()
            node.quiet = []  # its corrections since one of its counters last left its margin
            node.offset = Decimal(0)
            node.last_sample = 0

    def run(self):
        meeting = self.meetings_apart_s
        while not (self.slips or self.boot.failure):
            nodes = self.nodes.values()
            time = min([node.next_time for node in nodes] + [k.wire[0][0] for k in self.links if k.wire])
            if self.centring and meeting < time:
                self.meet(meeting)
                meeting += self.meetings_apart_s
            elif self.sampling and not self.centring and self.last_meeting_s < time:
                self.end_measuring()
            elif not self.booting and time >= max(self.boot.first_tick_s.values()):
                self.count_time_from_the_start()
                break
            else:
                self.pass_moment(time, [node for node in nodes if node.next_time == time], [])
        for link in self.links:
            self.boot.stable_s[link.ends] = link.stable_s
            self.boot.slips[link.ends] = link.slips
        return None if self.boot.failure else super().run()

    def meet(self, time):
        if not self.off and all(link.stable_s is not None for link in self.links):
            if not self.to_reframe:
                return self.begin_measuring(time)
            self.reframe()
        if time + self.meetings_apart_s > Decimal(self.spec.timeout_s):
            self.boot.failure = "timeout"

    def reframe(self):
        self.to_reframe = False
        for name, node in self.nodes.items():
            node.offset = sum(node.quiet) / len(node.quiet) if node.quiet else Decimal(0)
            for link in self.inputs[name]:
                link.begin_again(node.last_sample)

    def begin_measuring(self, time):
        self.centring = False
        self.to_send_count = set(self.nodes)
        longest_s = max(k.latency + (k.spec.capacity + 8) / self.slowest_hz for k in self.links)
        self.last_meeting_s = time + math.ceil(2 * longest_s / self.meetings_apart_s) * self.meetings_apart_s

    def end_measuring(self):
        self.sampling = False
        for link in self.links:
            self.boot.held[link.ends] = link.count
            if link.has_slipped or self.slipped_uncentred:
                self.boot.failure = "slip"

    def count_time_from_the_start(self):
        started_s = self.boot.started_s = max(self.boot.first_tick_s.values())
        for node in self.nodes.values():
            node.time -= started_s
            node.next_time -= started_s
        for link in self.links:
            link.wire = deque((time - started_s, frame) for time, frame in link.wire)
            link.clear_at -= started_s

    def pass_moment(self, time, due, faults):
        for node in due:
            if node.spec.name in self.off:
                self.power_on(node)
        for link in self.links:
            if link.wire and link.wire[0][0] == time and not link.up:
                link.lit = True
                if link.spec.target in self.off:
                    link.wire.popleft()
                else:
                    link.come_up(self.nodes[link.spec.target].ticks)
        for node in due:
            if node.spec.name in self.booting and node.next_phase + HALF == self.start_counts[node.spec.name]:
                self.start(node, time)
        super().pass_moment(time, due, faults)

    def power_on(self, node):
        self.off.remove(node.spec.name)
        for link in self.inputs[node.spec.name]:
            if link.lit:
                link.come_up(0)

    def start(self, node, time):
        """Groom the node's buffers, half a tick before its first tick, and count its ticks from that one."""
        name, count = node.spec.name, node.ticks
        assert not self.sampling, f"{name} starts before the last meeting"
        self.booting.remove(name)
        for link in self.inputs[name]:
            source = self.nodes[link.spec.source].spec
            labels = node.spec.start_tick - source.start_tick
            left = self.boot.measured[link.ends] - count + self.start_counts[source.name] + labels
            inserted = link.spec.logical_latency - left if self.spec.groom else 0
            link.insert(inserted)
            link.depth = left + inserted - labels
            self.boot.inserted[link.ends] = inserted
            self.boot.added[link.ends] = link.added
            self.boot.latencies[link.ends] = left + inserted
        node.ticks = 0
        node.began -= count
        node.next_phase = -HALF
        assert not node.due, f"{name} starts before its last correction has taken hold"
        self.boot.first_tick_s[name] = time + HALF / node.hz

    def suffer_on_tick(self, node):
        if node.spec.name in self.booting:
            return []
        muted = [link for link in self.inputs[node.spec.name] if link.muted]
        latency_faults = super().suffer_on_tick(node)
        for link in muted:
            if not link.muted:
                link.restart_counter()
        return latency_faults

    def slip(self, kind, link):
        if link.spec.target not in self.booting:
            super().slip(kind, link)

    def arrive(self, link, frame, target_ticks_now):
        if link.owed and isinstance(frame, Count):
            self.boot.measured[link.ends] = self.nodes[link.spec.target].ticks - link.owed - frame.value
        super().arrive(link, frame, target_ticks_now)

    def half_tick(self, node):
        name, controller = node.spec.name, self.network.controller
        if name not in self.booting:
            return super().half_tick(node)
        if self.sampling and node.ticks and node.ticks % controller.poll_period == 0:
            links = [link for link in self.inputs[name] if link.up]
            node.last_sample = node.ticks
            self.boot.times[name, node.ticks] = node.time
            for link in links:
                link.sampled_counter = link.counter
                self.boot.counters[*link.ends, node.ticks] = link.counter
                if self.centring:
                    link.centre(self.spec.centre_margin)
                    self.watch(node, link)
                else:
                    self.slipped_uncentred |= link.has_slipped
            correction = self.steer(node, links)
            node.quiet.append(correction)
            node.due[node.phase + controller.delay] = correction
        node.correction = node.due.pop(node.phase, node.correction)

    def watch(self, node, link):
        if abs(link.counter - link.reference) > self.spec.stable_margin:
            link.begin_again(node.ticks)
            node.quiet = []
        needed_ticks = Decimal(repr(self.spec.stable_for_s)) * node.spec.frequency_hz
        if link.stable_s is None and node.ticks - link.since >= needed_ticks:
            link.stable_s = node.time

    def steer(self, node, links):
        error = sum(link.spec.occupancy + link.counter - link.spec.set_point for link in links)
        controller = self.network.controller
        if controller.reframes_when_stable:
            return naive.control(replace(controller, kind="proportional"), node, error) + node.offset
        return naive.control(controller, node, error)

    def power(self, node, on):
        super().power(node, on)
        node.offset = Decimal(0)

    def tick(self, time, node):
        name = node.spec.name
        if name not in self.booting:
            return super().tick(time, node)
        for link in self.inputs[name]:
            if link.up and isinstance(frame := link.read_while_booting(), Count):
                self.boot.measured[link.ends] = node.ticks - frame.value
        frame = Count(node.ticks) if name in self.to_send_count else EARLY
        self.to_send_count.discard(name)
        for link in self.outputs[name]:
            link.wire.append((link.arrival(time), frame))
        node.ticks += 1
