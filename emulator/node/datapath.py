"""A node without its clock: elastic buffers, an application, and the ticks on which faults take hold."""

from __future__ import annotations

from bisect import insort
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from emulator.model.network import Network
from emulator.model.records import Event, RunFailure, Tap
from emulator.node.frame_queue import UNBOUNDED, FrameQueue


class ProgramError(Exception):
    """The application failed after `ticks` good ticks of a run of them, which sent `outputs`."""

    def __init__(self, failure: RunFailure, ticks: int = 0, outputs: Sequence[bytes] = ()) -> None:
        super().__init__(failure.message)
        self.failure, self.ticks, self.outputs = failure, ticks, outputs


class Computation(Protocol):
    """What runs on the ticks. Frames are in the order of `Network.inputs` and `Network.outputs`."""

    def start(self) -> None: ...

    def tell(self, event: Event) -> None: ...

    def run(self, tick: int, count: int, inputs: list[bytes]) -> Sequence[bytes]: ...

    def result(self) -> Any: ...


class Datapath:
    def __init__(
        self,
        network: Network,
        name: str,
        program: Computation,
        lanes: Mapping[str, bytearray],
        outlets: Mapping[str, bytearray],
    ) -> None:
        self.program = program
        self.ticks_run = 0
        self.crashes = 0
        self.taps: list[tuple[Tap, Callable[[bytes], object]]] = []  # each with where its frames go
        self._network, self._name = network, name
        self._start_tick = network.node(name).start_tick
        self._ticks = UNBOUNDED if network.run.ticks is None else network.run.ticks
        self.queues = {
            link.source: FrameQueue(
                link, network.relative_latency(link), lanes[link.source], self._ticks, network.run.seed
            )
            for link in network.inputs[name]
        }
        self._buffers = list(self.queues.values())
        self._targets = [link.target for link in network.outputs[name]]
        self._outlets = [outlets[target] for target in self._targets]
        self.pending: list[Event] = []
        self.limit = self._ticks  # the next event's tick, or the end

    def schedule(self, event: Event) -> None:
        """Events of one tick take hold in the order that they are given."""
        insort(self.pending, event, key=lambda pending: pending.tick)
        self.take_hold()

    def runnable(self) -> int:
        """How many ticks have their frames, up to the next event or the end."""
        limit = self.limit
        for buffer in self._buffers:  # `reach`, written out: this runs for every datagram
            received = buffer.first + len(buffer.lane) // buffer.size
            if received + buffer.depth < limit and buffer.up and received < self._ticks:
                limit = received + buffer.depth
        return limit - self.ticks_run if limit > self.ticks_run else 0

    def run(self, count: int) -> None:
        tick = self.ticks_run
        inputs = []
        for buffer in self._buffers:
            inputs.append(buffer.take(tick, count))
        try:
            outputs = self.program.run(self._start_tick + tick, count, inputs)
        except ProgramError as error:
            self._emit(error.ticks, inputs, error.outputs)
            raise
        self._emit(count, inputs, outputs)
        if self.ticks_run == self.limit:
            self.take_hold()

    def take_hold(self) -> None:
        """Apply the pending events whose tick has come."""
        while self.pending and self.pending[0].tick - self._start_tick <= self.ticks_run:
            event = self.pending.pop(0)
            self.program.tell(event)
            self.crashes += event.kind == "crash"
            if event.source is None:
                continue
            buffer = self.queues[event.source]
            if event.kind == "cut":
                buffer.up = False
            elif event.kind == "corrupt":
                buffer.error_rate = event.value or 0.0
            elif event.logical_latency is not None:
                buffer.up = True
                source_start = self._network.node(event.source).start_tick
                buffer.depth = event.logical_latency + source_start - self._start_tick
        upcoming = self.pending[0].tick - self._start_tick if self.pending else UNBOUNDED
        self.limit = min(self._ticks, upcoming)

    def _emit(self, count: int, inputs: Sequence[bytes], outputs: Sequence[bytes]) -> None:
        for i, frames in enumerate(outputs):
            self._outlets[i] += frames
        if self.taps and count:
            self._feed_taps(count, inputs, outputs)
        self.ticks_run += count

    def _feed_taps(self, count: int, inputs: Sequence[bytes], outputs: Sequence[bytes]) -> None:
        read = dict(zip(self.queues, inputs, strict=True))
        sent = dict(zip(self._targets, outputs, strict=True))
        now = self._start_tick + self.ticks_run
        for tap, write in self.taps:
            start = 0 if tap.start is None else max(tap.start - now, 0)
            stop = count if tap.stop is None else min(tap.stop - now, count)
            if start < stop:
                frames = sent[tap.target] if tap.end == "sent" else read[tap.source]
                size = len(frames) // count if tap.end == "sent" else self.queues[tap.source].size
                write(frames[start * size : stop * size])
