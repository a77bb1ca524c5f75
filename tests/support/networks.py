"""Small random networks, built without the configuration layer, and an application that logs its reads."""

import random
from dataclasses import replace
from decimal import Decimal
from itertools import permutations

from emulator import App
from emulator.model.network import (
    Code,
    ControllerSpec,
    Fault,
    LinkSpec,
    Network,
    NodeSpec,
    RunSpec,
    logical_latency_of,
    time_of_tick_s,
)


class Logger(App):
    """Sends its tick, and returns every (tick, source, tick sent) that it has read."""

    def setup(self):
        self.reads = []

    def tick(self, now, inbox):
        for source, frame in inbox.items():
            if any(frame):
                self.reads.append([now, source, int.from_bytes(frame[1:12], signed=True)])
        return dict.fromkeys(self.outputs, b"\1" + now.to_bytes(11, signed=True))

    def result(self):
        return self.reads


LOGGER = Code("tests.support.networks:Logger")


def random_network(seed, faults=False, imperfect=False):
    """About 1 MHz, a few hundred ticks, and so little room that about half of them slip."""
    draw = random.Random(seed)
    spread = draw.choice([1e3, 2e4, 1e5, 3e5] if not faults else [1e3, 1e4, 4e4])
    nodes = [
        NodeSpec(
            f"n{i}",
            Decimal(10**6),
            Decimal(draw.uniform(-spread, spread)),
            draw.choice([0, 0, draw.randint(-5000, 5000), 2**53 + 1, -(2**70)]),
            app=LOGGER,
        )
        for i in range(draw.randint(1, 5))
    ]
    links, density = [], draw.uniform(0.25, 0.9)
    for source in nodes:
        for target in nodes:
            if source is not target and draw.random() < density:
                capacity = draw.randint(12, 40) if faults or draw.random() < 0.85 else draw.randint(1, 6)
                occupancy = capacity // 2 if draw.random() < 0.85 else draw.randint(0, capacity)
                latency_s = Decimal(draw.uniform(0.01, draw.choice([1, 8, 50])) * 1e-6)
                links.append(
                    LinkSpec(
                        source.name,
                        target.name,
                        latency_s,
                        logical_latency_of(source, target, latency_s, occupancy),
                        capacity,
                        occupancy,
                        occupancy + draw.choice([0, 0, 1]),
                        draw.choice([12, 12, 13, 300]),
                    )
                )
    ticks, period = draw.randint(1, 700), draw.choice([1, 3, 10, 25, 64, 1000])
    controller = ControllerSpec(
        draw.choice(["none", "proportional", "proportional", "pi", "reframing"]),
        kp=draw.uniform(100, 4000),
        ki=draw.uniform(0, 3),
        poll_period=period,
        delay=draw.choice([0, 0, 2, 30]),
        reframe_after=draw.randint(1, 400),
        step_ppm=draw.choice([None, None, draw.uniform(100, 3000)]),
        limit_ppm=draw.choice([None, None, draw.uniform(1000, 30000)]),
    )
    planned = _random_faults(draw, nodes, links, ticks * 1e-6) if faults else ()
    if imperfect:
        nodes = [
            replace(node, wander_ppm=3000.0, wander_time_s=5e-5, ramp_ppm_per_s=draw.uniform(-1e7, 1e7))
            for node in nodes
        ]
        links = [_imperfect(draw, link, planned) for link in links]
    return Network(tuple(nodes), tuple(links), controller, RunSpec(ticks=ticks, seed=seed), faults=planned)


def with_own_controllers(network, seed):
    """About half of the nodes have the controllers of other random networks."""
    draw = random.Random(f"controllers {seed}")
    shared = network.controller
    own = {
        name: replace(
            random_network(draw.getrandbits(32)).controller,
            poll_period=shared.poll_period,
            delay=shared.delay,
        )
        for name in network.index
        if draw.random() < 0.6
    }
    return network.with_controllers(shared, own)


def brief_outages(seed):
    """A random network whose outages are over before a buffer has drained, and come twice."""
    network = random_network(seed, faults=True)
    squeezed = [replace(fault, at_s=fault.at_s / 40) for fault in network.faults]
    again = [replace(fault, at_s=fault.at_s + 3e-5) for fault in squeezed]
    return replace(network, faults=(*squeezed, *again))


def flickering_network(seed):
    """Outages of a tenth of a tick to ten ticks, on top of each other, with buffers far from half full."""
    network = random_network(seed, faults=True)
    draw = random.Random(-seed)
    links = []
    for link in network.links:
        occupancy = draw.randint(3, link.capacity - 3)
        latency = link.logical_latency + occupancy - link.occupancy
        links.append(replace(link, occupancy=occupancy, logical_latency=latency))
    places = [(("crash", "restart"), {"node": node.name}) for node in network.nodes]
    places += [(("cut", "restore"), {"source": link.source, "target": link.target}) for link in links]
    faults = [replace(fault, at_s=fault.at_s / 10) for fault in network.faults if fault.value is not None]
    for kinds, place in places:
        at_s = draw.uniform(0, 3e-5)
        for kind in kinds * draw.randint(0, 3):
            at_s += 10 ** draw.uniform(-7, -5)
            faults.append(Fault(at_s, kind, **place))
    return replace(
        network,
        links=tuple(links),
        controller=replace(network.controller, poll_period=draw.choice([1, 1, 3, 10])),
        run=replace(network.run, ticks=min(network.run.ticks, 120)),
        faults=tuple(sorted(faults, key=lambda fault: fault.at_s)),
    )


def with_faults_by_tick(network, seed, among_others=False):
    """Short and long outages by tick on top of each other, and changes of frequency and latency.

    They replace the network's own outages, unless `among_others`.
    """
    draw = random.Random(seed)
    ticks = network.run.ticks
    faults = [fault for fault in network.faults if among_others or fault.value is not None]

    def add(kind, tick, **rest):
        faults.append(Fault(time_of_tick_s(network.nodes, tick), kind, tick=tick, **rest))

    def some_ticks():
        tick = draw.choice([0, draw.randint(0, 20), draw.randint(0, ticks)])
        for _ in range(draw.choice([0, 0, 1, 2, 2, 4])):
            yield tick
            tick += draw.choice([1, 2, draw.randint(1, 30), draw.randint(1, 300)])

    for node in network.nodes:
        for i, tick in enumerate(some_ticks()):
            add(("crash", "restart")[i % 2], tick, node=node.name)
        if draw.random() < 0.2:
            add("frequency", draw.randint(0, ticks), node=node.name, value=draw.uniform(-5e4, 5e4))
    for link in network.links:
        ends = {"source": link.source, "target": link.target}
        for i, tick in enumerate(some_ticks()):
            add(("cut", "restore")[i % 2], tick, **ends)
        if draw.random() < 0.1:
            latency_s = max(float(link.latency_s) + draw.uniform(-8e-6, 8e-6), 1e-7 + link.jitter_s)
            add("latency", draw.randint(0, ticks), value=latency_s, **ends)
    for tick in some_ticks():
        for kind in draw.choice([["partition"], ["heal"], ["heal", "partition"]]):
            add(kind, tick, nodes=_side(draw, network) if kind == "partition" else ())
    return replace(network, faults=tuple(sorted(faults, key=lambda fault: fault.at_s)))


def with_partitions(network, seed):
    """Partitions and heals at random times, beside the network's own faults."""
    draw = random.Random(seed)
    faults = list(network.faults)
    for kind in ["partition", "partition", "heal", "partition", "heal"]:
        side = _side(draw, network) if kind == "partition" else ()
        faults.append(Fault(draw.uniform(0, network.run.ticks * 1e-6), kind, nodes=side))
    return replace(network, faults=tuple(sorted(faults, key=lambda fault: fault.at_s)))


def _side(draw, network):
    return tuple(draw.sample(list(network.index), draw.randint(1, len(network.nodes))))


def tied_network(seed, binary=False):
    """Round numbers throughout, so that ticks, arrivals, samples, faults and the end keep coinciding.

    Decimal numbers leave each tie to rounding. With `binary`, floats hold them exactly, so that a tie has
    one right answer, for as long as no correction has moved the clocks.
    """
    draw = random.Random(seed)
    hz = 2**20 if binary else 10**6
    ticks = draw.choice([1, 10, 50, 200])
    unequal = [0, 0, 0, 1_000_000, -500_000] if binary else [0, 1000, -20_000, 250_000, -200_000]
    offsets = draw.choice([[0], unequal])
    nodes = [
        NodeSpec(f"n{i}", Decimal(hz), Decimal(draw.choice(offsets)), app=LOGGER)
        for i in range(draw.randint(2, 4))
    ]
    links, faults = [], []
    moments = [0, 0.25, 0.5, 1, 5, 9.5, 9.625, 9.75, 10, 20, 40, ticks / 2, ticks - 0.5, ticks + 50]
    moments_s = sorted({moment / hz for moment in moments})

    def alternate(kinds, **place):
        times_s = sorted(draw.sample(moments_s, draw.randint(0, 4)))
        faults.extend(Fault(at_s, kinds[i % 2], **place) for i, at_s in enumerate(times_s))

    for source, target in permutations(nodes, 2):
        if draw.random() < 0.6:
            capacity = draw.choice([1, 2, 4, 16, 32, 32])
            occupancy = draw.choice([capacity // 2] * 5 + [0, capacity])
            latency_s = Decimal(draw.choice([2**-10, 0.5, 1, 1.5, 30.5])) / hz
            latency = logical_latency_of(source, target, latency_s, occupancy)
            set_point = occupancy + draw.choice([0, 0, 0, 1])
            links.append(
                LinkSpec(source.name, target.name, latency_s, latency, capacity, occupancy, set_point, 12)
            )
            ends = {"source": source.name, "target": target.name}
            if draw.random() < 0.5:
                alternate(("cut", "restore"), **ends)
            if draw.random() < 0.1:
                faults.append(
                    Fault(draw.choice(moments_s), "latency", value=draw.choice([1, 3]) / hz, **ends)
                )
    if draw.random() < 0.6:
        alternate(("crash", "restart"), node=draw.choice(nodes).name)
    if draw.random() < 0.3:
        offset_ppm = float(draw.choice(unequal))
        faults.append(Fault(draw.choice(moments_s), "frequency", draw.choice(nodes).name, value=offset_ppm))
    controller = ControllerSpec(
        draw.choice(["proportional", "pi", "reframing"]),
        kp=draw.choice([0, 1000, 1000]),
        ki=draw.choice([0, 2]),
        poll_period=draw.choice([1, 10, 10, 1000]),
        delay=draw.choice([0, 0, 10, 25]),
        reframe_after=draw.choice([10, 40]),
        step_ppm=draw.choice([None, None, 317.0]),
    )
    faults.sort(key=lambda fault: fault.at_s)
    return Network(tuple(nodes), tuple(links), controller, RunSpec(ticks=ticks), faults=tuple(faults))


def _imperfect(draw, link, faults):
    changes = [fault.value for fault in faults if fault.kind == "latency"]
    jitter_s = min(float(link.latency_s), *changes, 3e-6) * draw.random()
    return replace(
        link, jitter_s=jitter_s, jitter_time_s=4 * jitter_s, drift_s_per_s=draw.uniform(-0.01, 0.01)
    )


def _random_faults(draw, nodes, links, duration_s):
    faults = []

    def outage(down, up, **place):
        # Long enough for a buffer to drain. `brief_outages` and `flickering_network` have shorter ones.
        at_s = draw.uniform(0, duration_s)
        faults.append(Fault(at_s, down, **place))
        if draw.random() < 0.8:
            faults.append(Fault(at_s + draw.uniform(1e-4, 3e-4), up, **place))

    for node in nodes:
        if draw.random() < 0.3:
            outage("crash", "restart", node=node.name)
        if draw.random() < 0.3:
            faults.append(
                Fault(draw.uniform(0, duration_s), "frequency", node.name, value=draw.uniform(-5e4, 5e4))
            )
    for link in links:
        if draw.random() < 0.3:
            outage("cut", "restore", source=link.source, target=link.target)
        if draw.random() < 0.2:
            latency_s = max(float(link.latency_s) + draw.uniform(-8e-6, 8e-6), 1e-7)
            faults.append(
                Fault(draw.uniform(0, duration_s), "latency", None, link.source, link.target, latency_s)
            )
    return tuple(sorted(faults, key=lambda fault: fault.at_s))
