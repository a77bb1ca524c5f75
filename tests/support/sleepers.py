"""Applications that sleep, wake and talk at random, and networks that mix them with busy ones.

Each records all that happens to it, and what it has heard decides what it does next.
"""

import random

from emulator import Actor, Script
from tests.support import hashers

FILE = __file__
TICKS = 12_000


class Erratic:
    def setup(self):
        self.draw = random.Random(f"{self.seed} {self.node}")
        self.wakings = 0

    def pause(self):
        return self.draw.choice([1, 30, self.draw.randint(1, 400), *3 * [self.draw.randint(1, 6000)]])

    def woke(self, why):
        self.wakings += 1
        self.record("woke", why=repr(why))
        if self.wakings == self.params.get("ends"):
            self.end_run()
        if self.wakings == self.params.get("fails"):
            raise ValueError("as planned")

    def link_down(self, now, source):
        self.record("down", source=source)

    def result(self):
        return [self.wakings, self.now]


class Talking(Erratic):
    endless = True

    def talk(self, chance):
        if self.outputs and self.draw.random() < chance:
            self.send(self.draw.choice(sorted(self.outputs)), bytes([self.draw.randint(1, 255)]))


class Napper(Talking, Script):
    """No frame wakes it."""

    async def main(self):
        while True:
            await self.until(self.now + self.pause())
            self.woke([self.received(source) for source in self.inputs])
            self.talk(0.8)


class Listener(Talking, Script):
    """It passes most frames on, so that one frame may wake many nodes in turn."""

    async def main(self):
        while True:
            self.woke(await self.next_frame(until=self.draw.choice([None, self.now + self.pause()])))
            self.talk(0.85)
            await self.until(self.now + 1)


class Gossip(Erratic, Actor):
    def setup(self):
        super().setup()
        self.on_timer("setup")

    def on_timer(self, name):
        self.woke(name)
        self.set_timer("next", self.pause())
        if self.draw.random() < 0.5:
            self.broadcast(self.wakings)

    def on_message(self, source, message):
        self.woke([source, message])
        if self.draw.random() < 0.2:
            self.broadcast("indeed")


def sleepy_config(seed):
    """A random network with one-way links. By its seed it has faults, a boot or a call of `end_run`."""
    draw = random.Random(f"sleepers {seed}")
    config = hashers.random_config(seed, ticks=TICKS, least_occupancy=20)
    config["defaults"]["node"]["spread"] = "50 ppm"
    config["controller"] = {"poll_period": draw.choice([100, 700, 2500]), "delay": draw.choice([0, 40])}
    kinds = draw.choice([["Napper"], ["Listener"], ["Listener", "Napper"], ["Gossip"]])
    for node in config["node"]:
        node["app"] = f"{FILE}:{draw.choice(kinds)}"
    if kinds == ["Gossip"]:
        _add_a_ring(config)  # since a broadcast needs a route to everybody
    elif draw.random() < 0.2:
        draw.choice(config["node"])["app"] = f"{hashers.FILE}:TickHasher"
        config["run"]["ticks"] = TICKS // 4

    match seed % 6:
        case 1 | 2:
            config["fault"] = _faults(draw, config, by_tick=seed % 6 == 1)
        case 3:
            config["fault"] = _drift_apart(draw.choice(config["node"])["name"])
        case 4:
            _add_a_ring(config)  # so that nobody hears too late
            draw.choice(config["node"])["params"] = {"ends": draw.randint(1, 4)}
            config["fault"] = [
                {"kind": "frequency", "node": node["name"], "offset": "5 ppm", "tick": draw.randrange(TICKS)}
                for node in config["node"]
            ]
        case 5:
            _add_a_ring(config)
            config["boot"] = {}
    return config


def _add_a_ring(config):
    names = [node["name"] for node in config["node"]]
    linked = {(link["source"], link["target"]) for link in config["link"]}
    ring = set(zip(names, [*names[1:], names[0]], strict=True))
    config["link"] += [{"source": source, "target": target} for source, target in sorted(ring - linked)]


def _faults(draw, config, by_tick):
    faults = []

    def spell(first, second, **place):
        for fault, tick in zip([first, second], sorted(draw.sample(range(TICKS), 2)), strict=True):
            faults.append(fault | place | ({"tick": tick} if by_tick else {"at": f"{8 * tick} ns"}))

    for link in config["link"]:
        ends = {"source": link["source"], "target": link["target"]}
        if draw.random() < 0.3:
            spell({"kind": "cut"}, {"kind": "restore"}, **ends)
        if draw.random() < 0.05:
            spell({"kind": "corrupt", "rate": 1e-4}, {"kind": "corrupt", "rate": 0}, **ends)
    spell({"kind": "crash"}, {"kind": "restart"}, node=draw.choice(config["node"])["name"])
    return faults


def _drift_apart(name):
    """A node gains hundreds of ticks while it is cut off, so its links come back with a negative λ."""
    return [
        {"kind": "partition", "nodes": [name], "at": "1 us"},
        {"kind": "frequency", "node": name, "offset": "200000 ppm", "at": "3 us"},
        {"kind": "frequency", "node": name, "offset": "0 ppm", "at": "19 us"},
        {"kind": "heal", "at": "21 us"},
    ]
