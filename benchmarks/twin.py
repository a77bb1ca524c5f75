"""The twin: against itself over a thousand times the ticks, and against a bare loop.

Each figure is the processor time of a whole `emulator.twin` call, with its files but no report.
"""

from __future__ import annotations

import tempfile
import time
from collections import deque
from collections.abc import Mapping
from typing import Any

import emulator
from benchmarks.common import SPEED_RING, medians
from emulator import Actor, App

MESSAGES = 10_000
RING = [f"n{index}" for index in range(8)]
RING_TICKS = 200_000


class Heartbeat(Actor):
    """The nodes take turns to send the next one a message, at even intervals."""

    def setup(self) -> None:
        position = RING.index(self.node)
        self.following = RING[(position + 1) % len(RING)]
        self.heard = 0
        self.set_timer("beat", position * self.params["interval"])

    def on_timer(self, name: str) -> None:
        self.send(self.following, self.now)
        self.set_timer(name, len(RING) * self.params["interval"])

    def on_message(self, source: str, message: object) -> None:
        self.heard += 1

    def result(self) -> int:
        return self.heard


class AddOne(App):
    """Sends on what it reads, plus 1."""

    def setup(self) -> None:
        (self.source,) = self.inputs
        (self.target,) = self.outputs

    def tick(self, now: int, inbox: Mapping[str, bytes]) -> Mapping[str, bytes]:
        self.count = int.from_bytes(inbox[self.source], "little") + 1
        return {self.target: self.count.to_bytes(8, "little")}

    def result(self) -> int:
        return self.count


def timed_twin(config: Any, **options: Any) -> tuple[float, list[Any]]:
    """The seconds that it took, and each node's result."""
    with tempfile.TemporaryDirectory() as out:
        began_s = time.process_time()
        result = emulator.twin(config, out=out, report=False, **options)
        taken_s = time.process_time() - began_s
        if not result.ok:
            raise RuntimeError(result.summary["error"]["message"])
        return taken_s, list(result.results.values())


def messages_s(ticks: int, with_fault: bool) -> float:
    overrides: dict[str, object] = {"run.ticks": ticks}
    if with_fault:  # half-way between two messages, so that none is lost; later ones go the other way round
        tick = ticks // 2 + ticks // MESSAGES // 2
        overrides["fault"] = [{"tick": tick, "kind": "cut", "source": "n3", "target": "n4"}]
    params = {"interval": ticks // MESSAGES}
    taken_s, heard = timed_twin(SPEED_RING, app=Heartbeat, params=params, overrides=overrides)
    if sum(heard) < MESSAGES - len(RING):  # the last few may still be on their way
        raise RuntimeError(f"only {sum(heard)} messages arrived")
    return taken_s


def one_way_ring_s() -> float:
    links = [
        {"source": RING[index - 1], "target": name, "latency": "1 ns", "occupancy": 1, "capacity": 4}
        for index, name in enumerate(RING)
    ]
    config = {"run": {"ticks": RING_TICKS}, "node": [{"name": name} for name in RING], "link": links}
    taken_s, counts = timed_twin(config, app=AddOne)
    if counts != [RING_TICKS] * len(RING):  # a count rises by 1 on every tick only if λ = 1
        raise RuntimeError(f"the ring counted to {counts}")
    return taken_s


def bare_loop_s() -> float:
    """It would run any `tick` application on any network, but checks nothing."""
    idle = bytes(8)
    lines = [deque([idle]) for _ in RING]  # each leads to the node of the same position
    nodes = []
    for index in range(len(RING)):
        following = (index + 1) % len(RING)
        app = AddOne()
        app.source = RING[index - 1]
        app.target = RING[following]
        nodes.append((app, {app.source: lines[index]}, {app.target: lines[following]}))
    began_s = time.process_time()
    for now in range(RING_TICKS):
        for app, incoming, outgoing in nodes:
            outbox = app.tick(now, {source: line.popleft() for source, line in incoming.items()})
            for target, line in outgoing.items():
                line.append(outbox.get(target, idle))
    return time.process_time() - began_s


def one_round() -> dict[str, float]:
    return {
        "10,000 messages over 10^9 ticks, time / that over 10^6": (
            messages_s(10**9, with_fault=False) / messages_s(10**6, with_fault=False)
        ),
        "the same, with a cut by tick": messages_s(10**9, with_fault=True)
        / messages_s(10**6, with_fault=True),
        "tick on a one-way ring with λ = 1, speed / a bare loop's": bare_loop_s() / one_way_ring_s(),
    }


def measure(rounds: int) -> dict[str, float]:
    return medians(rounds, one_round)
