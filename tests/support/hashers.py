"""One application in three forms: it hashes every frame that it reads into every frame that it sends."""

import hashlib
import random

import numpy as np

from emulator import App, Script

FILE = __file__
FORMS = ("TickHasher", "BlockHasher", "ScriptHasher")


class Hasher:
    def setup(self):
        self.state = self.node.encode()

    def absorb(self, frames):
        read = b"".join(frames[source] for source in sorted(frames))
        self.state = hashlib.blake2b(self.state + read, digest_size=16).digest()
        return {
            target: hashlib.shake_128(self.state + target.encode()).digest(link.frame_size)
            for target, link in self.outputs.items()
        }

    def result(self):
        return self.state.hex()


class TickHasher(Hasher, App):
    def tick(self, now, inbox):
        return self.absorb(inbox)


class BlockHasher(Hasher, App):
    def block(self, ticks, inbox):
        rows = [
            self.absorb({s: frames[i].tobytes() for s, frames in inbox.items()}) for i in range(len(ticks))
        ]
        return {t: np.array([np.frombuffer(row[t], np.uint8) for row in rows]) for t in self.outputs}


class ScriptHasher(Hasher, Script):
    async def main(self):
        while True:
            for target, frame in self.absorb(
                {source: self.received(source) for source in self.inputs}
            ).items():
                self.send(target, frame)
            await self.until(self.now + 1)


def random_config(seed, form="TickHasher", ticks=400, *, least_occupancy=8):
    """A connected graph with one-way links, mixed frame sizes, and start ticks that make some λ negative."""
    draw = random.Random(seed)
    names = [f"n{i}" for i in range(draw.randint(3, 5))]
    pairs = {(name, draw.choice(names[:i])) for i, name in enumerate(names) if i}
    pairs |= {tuple(draw.sample(names, 2)) for _ in range(2 * len(names))}
    starts = sorted(draw.choice([1, 2**60]) * draw.randint(-(10**6), 10**6) for _ in names)
    return {
        "run": {"ticks": ticks, "seed": seed},
        "controller": {"poll_period": 50},
        "app": {"use": f"{FILE}:{form}"},
        "defaults": {"node": {"spread": "100 ppm"}},
        "node": [{"name": name, "start_tick": start} for name, start in zip(names, starts, strict=True)],
        "link": [
            {
                "source": source,
                "target": target,
                "latency": f"{draw.randint(5, 200)} ns",
                "occupancy": draw.randint(least_occupancy, 40),
                "capacity": 64,
                "frame_size": draw.choice([1, 3, 8, 21]),
            }
            for source, target in sorted(pairs)
        ],
    }


def by_definition(network):
    """The results straight from the model: what is sent at τ is read at τ + λ. Needs every depth above 0."""
    hashers, sent = {}, {}
    for node in network.nodes:
        hasher = hashers[node.name] = Hasher()
        hasher.node, hasher.outputs = node.name, {link.target: link for link in network.outputs[node.name]}
        hasher.setup()
    for step in range(network.run.ticks):
        for node in network.nodes:
            now = node.start_tick + step
            inbox = {
                link.source: sent.get((link.name, now - link.logical_latency), bytes(link.frame_size))
                for link in network.inputs[node.name]
            }
            for target, frame in hashers[node.name].absorb(inbox).items():
                sent[f"{node.name}->{target}", now] = frame
    return {name: hasher.result() for name, hasher in hashers.items()}
