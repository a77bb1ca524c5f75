"""What a fault does to a link, and on which of its target's ticks."""

from __future__ import annotations

import math

from emulator.model.elastic_buffer import ElasticBuffer
from emulator.model.network import FaultKind, Network
from emulator.model.records import Event

# Why a link carries nothing. It is up when none of them holds.
CUT, SOURCE_DOWN, TARGET_DOWN, SOURCE_LOST = "cut", "source down", "target down", "source lost"


class Outages:
    """Takes one node's incoming links down and up. Ticks given to it are counted from the node's start."""

    def __init__(self, network: Network, name: str) -> None:
        self._network, self._name = network, name
        self._start_tick = network.node(name).start_tick
        self._latest: dict[str, int] = {}  # by source: the tick of the latest cut or restore

    def cut(
        self, inlet: ElasticBuffer, reason: str, time_s: float, ticks_run: int, sent: int | None
    ) -> Event | None:
        """`sent` counts the frames that a crashed source had sent. Otherwise those now arrived count."""
        was_up = not inlet.down
        inlet.down.add(reason)
        if not was_up:
            return None
        frames = self._arrived(inlet, time_s) if sent is None else sent
        tick = ticks_run if reason == TARGET_DOWN else frames + inlet.relative_latency
        return self._event(FaultKind.CUT, inlet, max(tick, ticks_run), time_s)

    def restore(
        self,
        inlet: ElasticBuffer,
        reason: str,
        time_s: float,
        ticks_run: int,
        sent: int | None,
        discarded: int,
    ) -> Event | None:
        """The buffer is given idle frames, as at the start, and the next frame to arrive follows them."""
        if reason not in inlet.down:
            return None
        inlet.down.remove(reason)
        if inlet.down:
            return None
        capacity = inlet.link.capacity
        frames = self._arrived(inlet, time_s)
        if sent:
            frames = max(frames, sent)
        if not capacity <= 4 * (inlet.relative_latency + frames - ticks_run) <= 3 * capacity:
            inlet.relative_latency = max(capacity // 2, 1) + ticks_run - frames
        inlet.checked, inlet.calm_at = ticks_run, -1
        return self._event(
            FaultKind.RESTORE,
            inlet,
            (max(frames, discarded) if discarded else frames) + inlet.relative_latency,
            time_s,
        )

    def _arrived(self, inlet: ElasticBuffer, time_s: float) -> int:
        return math.floor(inlet.arrived(time_s)) + 1

    def _event(self, kind: FaultKind, inlet: ElasticBuffer, tick: int, time_s: float) -> Event:
        source = inlet.link.source
        tick = self._latest[source] = max(tick, self._latest.get(source, 0))
        latency = inlet.relative_latency + self._start_tick - self._network.node(source).start_tick
        return Event(
            kind, self._name, self._start_tick + tick, time_s, source, latency if kind == "restore" else None
        )
