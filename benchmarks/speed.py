"""Ticks per second of exact runs, beside the floor and beside HELICS."""

from __future__ import annotations

import socket
import statistics
import threading
import time
import urllib.request
from collections.abc import Mapping
from contextlib import suppress

from benchmarks import floor, peer
from benchmarks.common import SPEED_RING, Mark, medians, rate_between, summary_of
from emulator import Actor, App, Script
from emulator.model.records import NodeState, NodeStatus
from emulator.programs.app import Frames

FIRST_METRICS_PORT = 19400
SLEEP_TICKS = 100_000
RARE_SAMPLES = {"controller.poll_period": 25_000}
LONG_WIRES = {"defaults.link.latency": "7936 ns"}  # which makes λ 1,024


class AddOne(App):
    """Sends each neighbour what it read from that neighbour, with 1 added to every byte."""

    def block(self, ticks: range, inbox: Mapping[str, Frames]) -> Mapping[str, Frames]:
        return {source: frames + 1 for source, frames in inbox.items()}


class Sleeper(Script):
    """Wakes now and then to send each neighbour a frame."""

    endless = True

    async def main(self) -> None:
        while True:
            for target in self.outputs:
                self.send(target, b"beat")
            await self.until(self.now + SLEEP_TICKS)


class Heartbeat(Actor):
    """The first node broadcasts now and then, and the others count what they hear."""

    def setup(self) -> None:
        self.heard = 0
        if self.node == "n0":
            self.set_timer("beat", SLEEP_TICKS)

    def on_timer(self, name: object) -> None:
        self.broadcast("beat")
        self.set_timer("beat", SLEEP_TICKS)

    def on_message(self, source: str, message: object) -> None:
        self.heard += 1


class Forward(App):
    """Passes each neighbour's frames on to the other."""

    def setup(self) -> None:
        self.left, self.right = self.inputs

    def tick(self, now: int, inbox: Mapping[str, bytes]) -> Mapping[str, bytes]:
        return {self.left: inbox[self.right], self.right: inbox[self.left]}


def running(app: type[App]) -> dict[str, str]:
    return {"app.use": f"benchmarks.speed:{app.__name__}"}


def ticks_per_s(ticks: int = 500_000, **overrides: object) -> float:
    return ticks / float(summary_of(SPEED_RING, {"run.ticks": ticks, **overrides})["wall_s"])


def scraped_share() -> float:
    """In one run, the rate in the seconds that hold a scrape of every node over the rate in those between."""
    ports = range(FIRST_METRICS_PORT, FIRST_METRICS_PORT + 8)
    done = threading.Event()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    marks: list[Mark] = []
    rates: list[float] = []

    def mark(status: NodeStatus) -> None:
        if status.name == "n0" and status.state == NodeState.RUNNING:
            marks.append(Mark(time.monotonic(), status.ticks))

    def scrape_every_other_second() -> None:
        while not marks and not done.wait(0.1):
            pass
        with suppress(OSError):  # the run has ended
            while not done.is_set():
                began_s = time.monotonic()
                first = marks[-1]
                for port in ports if len(rates) % 2 else ():
                    opener.open(f"http://127.0.0.1:{port}/metrics", timeout=5).read()
                done.wait(began_s + 1 - time.monotonic())
                rates.append(rate_between(first, marks[-1]))

    for port in ports:  # so that only this run's own exporters can be there
        socket.create_server(("127.0.0.1", port)).close()
    thread = threading.Thread(target=scrape_every_other_second)
    thread.start()
    try:
        summary_of(SPEED_RING, {"run.ticks": 4_000_000, "metrics.port": ports[0]}, on_status=mark)
    finally:
        done.set()
        thread.join()
    return statistics.median(
        2 * rates[i] / (rates[i - 1] + rates[i + 1]) for i in range(1, len(rates) - 2, 2)
    )


def sleeping() -> dict[str, float]:
    before = floor.ticks_per_s(8, 64, 10_000)
    scripts = ticks_per_s(60_000_000, **RARE_SAMPLES, **running(Sleeper))
    actors = ticks_per_s(40_000_000, **RARE_SAMPLES, **running(Heartbeat))
    floor_8 = (before + floor.ticks_per_s(8, 64, 10_000)) / 2
    return {
        "Scripts that wake every 100,000 ticks / the floor": scripts / floor_8,
        "Actors with a broadcast every 100,000 ticks / the floor": actors / floor_8,
    }


def busy() -> dict[str, float]:
    floor_8 = floor.ticks_per_s(8, 64, 20_000)
    block = ticks_per_s(**running(AddOne))
    probe = ticks_per_s()
    lossy = ticks_per_s(**{"transport.loss": 0.01})
    forward = ticks_per_s(200_000, **running(Forward))
    helics = peer.ticks_per_s(8, 64, 1000)
    return {
        "ticks/s: the floor, ring of 8, λ = 64": floor_8,
        "ticks/s: a block application that adds 1": block,
        "a block application that adds 1 / the floor": block / floor_8,
        "probe / the floor": probe / floor_8,
        "a tick application that forwards / the floor": forward / floor_8,
        "probe, 1 % of datagrams lost / none lost": lossy / probe,
        "HELICS / the floor": helics / floor_8,
        "the block application / HELICS": block / helics,
    }


def busy_on_long_wires() -> dict[str, float]:
    block = ticks_per_s(5_000_000, **LONG_WIRES, **running(AddOne))
    floor_long = floor.ticks_per_s(8, 1024, 10_000)
    probe = ticks_per_s(5_000_000, **LONG_WIRES)
    sparse = ticks_per_s(5_000_000, **LONG_WIRES, **{"controller.poll_period": 16_000})
    return {
        "the block application with λ = 1024 / the floor": block / floor_long,
        "probe with λ = 1024 / the floor": probe / floor_long,
        "the same, sampled as rarely per round as with λ = 64 / the floor": sparse / floor_long,
    }


def one_round() -> dict[str, float]:
    figures = busy() | busy_on_long_wires() | sleeping()
    wide = ticks_per_s(250_000, **{"topology.nodes": 64}) / floor.ticks_per_s(64, 64, 3000)
    return figures | {
        "probe on a ring of 64 / the floor": wide,
        "probe, scraped every second / not scraped": scraped_share(),
    }


def measure(rounds: int) -> dict[str, float]:
    return medians(rounds, one_round)
