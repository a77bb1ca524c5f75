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


def tied_network(seed):
    """Round numbers throughout, so that ticks, arrivals, samples, faults and the end keep coinciding."""
    draw = random.Random(seed)
    ticks = draw.choice([1, 10, 50, 200])
    offsets = draw.choice([[0], [0, 1000, -20_000, 250_000, -200_000]])
    nodes = [
        NodeSpec(f"n{i}", Decimal(10**6), Decimal(draw.choice(offsets)), app=LOGGER)
        for i in range(draw.randint(2, 4))
    ]
    links, faults = [], []

    def alternate(kinds, **place):
        times = draw.sample(
            [0, 0.25, 0.5, 1, 5, 9.5, 10, 20, 40, ticks / 2, ticks - 0.5, ticks + 50], draw.randint(0, 3)
        )
        faults.extend(Fault(at * 1e-6, kinds[i % 2], **place) for i, at in enumerate(sorted(times)))

    for source, target in permutations(nodes, 2):
        if draw.random() < 0.6:
            capacity = draw.choice([1, 2, 4, 16, 32, 32])
            occupancy = draw.choice([capacity // 2] * 5 + [0, capacity])
            latency_s = Decimal(draw.choice(["0.001", "0.5", "1", "1.5", "30.5"])) / 10**6
            latency = logical_latency_of(source, target, latency_s, occupancy)
            links.append(
                LinkSpec(source.name, target.name, latency_s, latency, capacity, occupancy, occupancy, 12)
            )
            if draw.random() < 0.5:
                alternate(("cut", "restore"), source=source.name, target=target.name)
    if draw.random() < 0.4:
        alternate(("crash", "restart"), node=draw.choice(nodes).name)
    controller = ControllerSpec(
        kp=draw.choice([0, 1000]), poll_period=draw.choice([1, 10, 1000]), delay=draw.choice([0, 25])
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
        # Long enough for a buffer to drain, after which the model's queue and the emulator must agree.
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
