"""Ticks per second of exact runs, beside the floor and beside HELICS."""

from __future__ import annotations

import socket
import threading
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from benchmarks import floor, peer
from benchmarks.common import SPEED_RING, medians, summary_of
from emulator import App

FIRST_METRICS_PORT = 19400


class Forward(App):
    """Passes each neighbour's frames on to the other."""

    def setup(self) -> None:
        self.left, self.right = self.inputs

    def tick(self, now: int, inbox: Mapping[str, bytes]) -> Mapping[str, bytes]:
        return {self.left: inbox[self.right], self.right: inbox[self.left]}


def ticks_per_s(ticks: int = 500_000, **overrides: object) -> float:
    return ticks / float(summary_of(SPEED_RING, {"run.ticks": ticks, **overrides})["wall_s"])


@contextmanager
def scraping(ports: range) -> Iterator[None]:
    done, scrapes = threading.Event(), []
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def scrape() -> None:
        while not done.wait(1.0):
            for port in ports:
                with suppress(OSError):
                    scrapes.append(opener.open(f"http://127.0.0.1:{port}/metrics", timeout=5).read())

    for port in ports:  # so that only this run's own exporters can be there
        socket.create_server(("127.0.0.1", port)).close()
    thread = threading.Thread(target=scrape)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    if len(scrapes) < len(ports):
        raise RuntimeError("the run ended before it was scraped")


def one_round() -> dict[str, float]:
    floor_8 = floor.ticks_per_s(8, 64, 20_000)
    probe = ticks_per_s()
    lossy = ticks_per_s(**{"transport.loss": 0.01})
    forward = ticks_per_s(200_000, **{"app.use": "benchmarks.speed:Forward"})
    helics = peer.ticks_per_s(8, 64, 1000)
    long_wires, floor_long = {"defaults.link.latency": "7936 ns"}, floor.ticks_per_s(8, 1024, 10_000)
    long = ticks_per_s(5_000_000, **long_wires)
    sparse = ticks_per_s(5_000_000, **long_wires, **{"controller.poll_period": 16_000})
    wide = ticks_per_s(250_000, **{"topology.nodes": 64}) / floor.ticks_per_s(64, 64, 3000)
    with scraping(range(FIRST_METRICS_PORT, FIRST_METRICS_PORT + 8)):
        scraped = ticks_per_s(1_500_000, **{"metrics.port": FIRST_METRICS_PORT})
    return {
        "ticks/s: the floor, ring of 8, λ = 64": floor_8,
        "ticks/s: probe": probe,
        "probe / the floor": probe / floor_8,
        "probe with λ = 1024 / the floor": long / floor_long,
        "the same, sampled as rarely per round as with λ = 64 / the floor": sparse / floor_long,
        "a tick application that forwards / the floor": forward / floor_8,
        "ring of 64 / the floor": wide,
        "1 % of datagrams lost / none lost": lossy / probe,
        "scraped every second / not scraped": scraped / ticks_per_s(1_500_000),
        "HELICS / the floor": helics / floor_8,
        "probe / HELICS": probe / helics,
    }


def measure(rounds: int) -> dict[str, float]:
    return medians(rounds, one_round)
