"""Random networks of applications that sleep, wake and keep busy, and all that their runs leave behind."""

import random
import zlib

import numpy as np

from emulator import Actor, App, Script


class Noting:
    """Keeps a digest of all that it sees, and may end the run or fail on a tick that its params give."""

    def setup(self):
        self.draw = random.Random(f"{self.seed} {self.node} {self.start_tick}")
        self.digest = 0

    def note(self, tick, *what):
        self.digest = zlib.crc32(repr((tick, what)).encode(), self.digest)
        ticks = tick - self.start_ticks[self.node]
        if ticks >= self.params.get("ends_from", float("inf")):
            self.end_run(tick)
        if ticks >= self.params.get("fails_from", float("inf")):
            raise KeyError(tick)

    def pause(self):
        return self.draw.randint(1, self.draw.choice([3, 100, 3000, 3000]))

    def link_down(self, now, source):
        self.record_at(now, "down", source=source)

    def link_up(self, now, source, logical_latency):
        self.record_at(now, "up", source=source, latency=logical_latency)

    def result(self):
        return self.digest


class Sleeper(Noting, Script):
    """Wakes by the clock alone, and so sleeps through frames."""

    endless = True

    async def main(self):
        while True:
            await self.until(self.now + self.pause())
            self.note(self.now, [self.received(source) for source in self.inputs])
            for target in self.outputs:
                self.send(target, bytes([self.draw.randrange(3)]))


class Listener(Noting, Script):
    """Passes some frames on at once, so that one waking sets off a chain of them."""

    endless = True

    async def main(self):
        sent_on = None
        while True:
            found = await self.next_frame(until=self.now + 5 * self.pause())
            self.note(self.now, found)
            if self.outputs and sent_on != self.now and self.draw.random() < 0.7:
                sent_on = self.now
                self.send(self.draw.choice(list(self.outputs)), b"\1")
                print("passed on", self.digest)


class Talker(Noting, Actor):
    def setup(self):
        super().setup()
        self.set_timer("talk", self.pause())

    def on_timer(self, name):
        self.note(self.now, name)
        self.broadcast(self.digest)
        self.set_timer(name, 2 * self.pause())

    def on_message(self, source, message):
        self.note(self.now, source, message)
        self.record("heard", source=source)


class Ticker(Noting, App):
    def tick(self, now, inbox):
        self.note(now, inbox)
        if self.digest % 500 == 0:
            print("tick", self.digest)
        if self.digest % self.params["sends_one_in"] == 0:
            return dict.fromkeys(self.outputs, bytes([self.digest % 251]))
        return None


class Blocker(Noting, App):
    def block(self, ticks, inbox):
        rows = [(row, source) for source, frames in inbox.items() for row in np.flatnonzero(frames.any(1))]
        for row, source in sorted(rows):
            self.note(ticks[row], source)
        print("block of", len(ticks))


CASTS = (
    (Sleeper, Listener),
    (Listener,),
    (Talker,),
    (Sleeper, Listener, Listener, Ticker),
    (Sleeper, Listener, Listener, Blocker),
    (Ticker,),
)


def random_config(seed):
    """A one-way ring with more links across it. Each run of seeds goes through the casts."""
    draw = random.Random(seed)
    cast = CASTS[seed % len(CASTS)]
    is_busy = cast == (Ticker,)
    ticks = 3000 if is_busy else 12_000
    names = [f"n{index}" for index in range(draw.randint(3, 6))]
    pairs = {(names[index - 1], name) for index, name in enumerate(names)}
    pairs = sorted(pairs | {tuple(draw.sample(names, 2)) for _ in range(draw.randint(0, 5))})
    depths = [1, 1, 2, 9] if is_busy else [1, 5, 20, 64, 300]
    nodes = []
    for name in names:
        params = {"sends_one_in": 2 if is_busy else 400}
        app = f"{__name__}:{draw.choice(cast).__name__}"
        nodes.append({"name": name, "start_tick": draw.choice([0, 7, 10**6]), "app": app, "params": params})
    if early := draw.choice([None, None, "ends_from", "fails_from"]):
        draw.choice(nodes)["params"][early] = draw.randrange(ticks // 4, ticks // 2)
    links = [
        {
            "source": source,
            "target": target,
            "latency": "1 ns",
            "occupancy": draw.choice(depths),
            "capacity": 1000,
            "frame_size": draw.choice([1, 8, 200]),
        }
        for source, target in pairs
    ]
    return {
        "run": {"ticks": ticks, "seed": seed},
        "controller": {"poll_period": 100},
        "node": nodes,
        "link": links,
        "fault": random_faults(draw, names, pairs, ticks),
    }


def random_faults(draw, names, pairs, ticks):
    source, target = draw.choice(pairs)
    link = {"source": source, "target": target}
    node = {"node": draw.choice(names)}
    noisy = dict(zip(link, draw.choice(pairs), strict=True))
    outages = [
        ({"kind": "cut", **link}, {"kind": "restore", **link}),
        ({"kind": "crash", **node}, {"kind": "restart", **node}),
        ({"kind": "partition", "nodes": [draw.choice(names)]}, {"kind": "heal"}),
        ({"kind": "corrupt", "rate": 1e-4, **noisy}, {"kind": "corrupt", "rate": 0, **noisy}),
    ]
    by_time = draw.random() < 0.3
    faults = []
    for outage in draw.sample(outages, draw.randint(0, 3)):
        start = draw.choice([0, draw.randrange(ticks), draw.randrange(ticks // 2)])
        for fault, tick in zip(outage, (start, start + draw.randint(1, ticks // 5)), strict=True):
            if tick < ticks:
                faults.append({**fault, "at": f"{8 * tick + 1} ns"} if by_time else {**fault, "tick": tick})
    return faults


def outputs_of(result):
    """The summary and the files, but for the time taken. A failed run's waveform has a ragged end."""
    outputs = {"summary": {**result.summary, "wall_s": None, "ticks_per_s": None}}
    for name in "journal.jsonl", "messages.jsonl", "events.csv", "waveform.csv":
        path = result.directory / name
        if path.exists() and (result.ok or name != "waveform.csv"):
            outputs[name] = path.read_text()
    return outputs
