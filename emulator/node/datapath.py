"""A node without its clock: queues of frames, an application, and the ticks on which faults take hold.

A tick is *quiet* if the application sleeps through it and it reads only idle frames. `skip` passes any
number of those at the cost of one. That alone would still leave each node waiting for its sources' frames,
λ at a time. So whoever knows the `next_event` of every node may have them all `send_idle_until` the earliest.
"""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from emulator.model.network import FaultKind, Network, Timing
from emulator.model.records import Event, LinkEnd, RunFailure, Tap
from emulator.model.warnings import RunWarning
from emulator.node.frame_queue import UNBOUNDED, FrameQueue
from emulator.node.line import Line

AWAKE = -math.inf
"""The `wake_tick` of an application that may need every tick."""

_MOST_TAPPED_BYTES = 1 << 20  # of idle frames in one skip, since a tap is given them as bytes


class ProgramError(Exception):
    """The application failed partway through a block, after `ticks` good ticks that sent `outputs`."""

    def __init__(self, failure: RunFailure, ticks: int = 0, outputs: Sequence[bytes] = ()) -> None:
        super().__init__(failure.message)
        self.failure = failure
        self.ticks = ticks
        self.outputs = outputs


class Computation(Protocol):
    """What runs on the ticks. `programs/program.py` provides it, around the user's application."""

    warnings: list[RunWarning]
    """It adds to these as it goes."""

    end_tick: int | None
    """The tick of a call of `end_run` that has not been acted on."""

    wake_tick: float
    """With only idle frames and no fault, it does nothing before this tick, which may be infinite."""

    listens: bool
    """Whether a frame that is not idle could wake it sooner. If not, it must still be shown that frame."""

    def use(self, network: Network) -> None:
        """Take the latencies that a boot has left. It comes before `start`."""

    def start(self) -> None:
        """Prepare for the first tick."""

    def tell(self, event: Event) -> None:
        """A fault takes hold before the next tick."""

    def run(self, tick: int, count: int, inputs: list[bytes]) -> Sequence[bytes]:
        """Run `count` ticks. Frames are in the order of `Network.inputs` and `Network.outputs`."""

    def sleep_through(self, tick: int, count: int) -> None:
        """Pass `count` ticks that all come before `wake_tick`, and read only idle frames."""

    def result(self) -> Any:
        """What the application has to say at the end."""

    def end(self) -> None:
        """Let the application clear up. Nothing is asked of it afterwards."""


class Datapath:
    """Runs a node's ticks: takes frames from its queues, calls its application, and sends what that returns.

    `incoming` and `outgoing` hold a line for each neighbour. On a cluster the transport fills the
    one and empties the other. On the twin, the two ends of a link share one line.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        program: Computation,
        incoming: Mapping[str, Line],
        outgoing: Mapping[str, Line],
    ) -> None:
        self._network = network
        self._name = name
        self._start_tick = network.node(name).start_tick
        self._ticks = UNBOUNDED if network.run.ticks is None else network.run.ticks
        self._targets = [link.target for link in network.outputs[name]]
        self._outgoing = [outgoing[target] for target in self._targets]
        self._output_sizes = [link.frame_size for link in network.outputs[name]]
        counts_idle_frames = network.run.timing == Timing.EXACT  # a live link carries every byte
        self._put_if_awake = Line.put_unless_zeros if counts_idle_frames else Line.put
        self._put_if_asleep = Line.put_sparse if counts_idle_frames else Line.put
        self.program = program
        self.queues = {
            link.source: FrameQueue(
                link, network.relative_latency(link), incoming[link.source], self._ticks, network.run.seed
            )
            for link in network.inputs[name]
        }
        self._queue_list = list(self.queues.values())
        self.ticks_run = 0
        self.idle_sent_until = 0  # the frames of the ticks before this one may have left ahead of them
        self.on_end_run: Callable[[int], object] = int  # takes the tick of the call
        self.crashes = 0  # how many have taken hold
        self.pending: list[Event] = []  # in order of tick
        self.limit = self._ticks  # the next event's tick, or the end
        self.taps: list[tuple[Tap, Callable[[bytes], object]]] = []  # each with where its frames go

    def schedule(self, event: Event) -> None:
        """Have an event take hold on its tick. Events of one tick do so in the order that they are given."""
        insort(self.pending, event, key=lambda pending: pending.tick)
        self.apply_due_events()

    def runnable(self) -> int:
        """How many ticks have their frames, up to the next event or the end."""
        limit = self.limit
        for queue in self._queue_list:  # `FrameQueue.reach`, written out, since this runs for every datagram
            line = queue.line
            received = queue.first + (line.end - line.start) // queue.frame_size
            if received + queue.relative_latency < limit and queue.up and received < self._ticks:
                limit = received + queue.relative_latency
        return limit - self.ticks_run if limit > self.ticks_run else 0

    def starved(self) -> list[str]:
        """The sources whose frame for the next tick is not here."""
        return [source for source, queue in self.queues.items() if queue.reach() <= self.ticks_run]

    def run(self, count: int) -> None:
        """Run this many ticks, which must be runnable. Raises `ProgramError` if the application fails."""
        tick = self.ticks_run
        inputs = []
        for queue in self._queue_list:
            inputs.append(queue.take(tick, count))
        try:
            outputs = self.program.run(self._start_tick + tick, count, inputs)
        except ProgramError as error:
            self.pass_on_end_run()
            self._send(error.ticks, inputs, error.outputs)
            raise
        if self.program.end_tick is not None:  # the word must leave ahead of these frames
            self.pass_on_end_run()
        self._send(count, inputs, outputs)
        if self.ticks_run == self.limit:
            self.apply_due_events()

    def pass_on_end_run(self) -> None:
        """Tell `on_end_run` of the application's call of `end_run`, if it has made one."""
        if (end_tick := self.program.end_tick) is not None:
            self.program.end_tick = None
            self.on_end_run(end_tick)

    def quiet(self) -> int:
        """How many of the coming ticks are quiet, as far as the frames that are here can tell.

        Only as many of them as are also `runnable` may be skipped.
        """
        tick = self.ticks_run
        until = self._wake_or_limit()
        if until <= tick:
            return 0
        for queue in self._queue_list:
            until = min(until, queue.next_busy(tick))
        if self.taps:
            until = min(until, self._tapped_limit())
        return until - tick

    def skip(self, count: int) -> None:
        """Pass this many ticks, which must be both quiet and runnable."""
        tick = self.ticks_run
        for queue in self._queue_list:
            queue.skip(tick, count)
        self.program.sleep_through(self._start_tick + tick, count)
        self.send_idle_until(tick + count)
        for tap, write in self.taps:
            if tapped := self._tapped(tap, count):
                write(bytes(len(tapped) * self.frame_size(tap)))
        self.ticks_run += count
        if self.ticks_run == self.limit:
            self.apply_due_events()

    def next_event(self) -> int:
        """The first tick on which the application may act, unless a frame that is not here yet wakes it.

        It is no later than the next fault that has been scheduled, or the end.
        """
        tick = self.ticks_run
        until = self._wake_or_limit()
        if until > tick and self.program.listens:
            for queue in self._queue_list:
                until = min(until, queue.next_busy(tick))
        return until

    def send_idle_until(self, tick: int) -> None:
        """Send the frames of the ticks before this one now. It must be certain that they will be idle."""
        count = tick - max(self.idle_sent_until, self.ticks_run)
        if count > 0:
            self.idle_sent_until = tick
            for line, size in zip(self._outgoing, self._output_sizes, strict=True):
                line.put_zeros(count * size)

    def apply_due_events(self) -> None:
        """Apply the pending events whose tick has come."""
        while self.pending and self.pending[0].tick - self._start_tick <= self.ticks_run:
            self._apply(self.pending.pop(0))
        upcoming = self.pending[0].tick - self._start_tick if self.pending else UNBOUNDED
        self.limit = min(self._ticks, upcoming)

    def use(self, network: Network) -> None:
        """Take the latencies that a boot has left. No tick may have run."""
        self.program.use(network)
        for link in network.inputs[self._name]:
            self.queues[link.source].relative_latency = network.relative_latency(link)

    def end_at(self, ticks: int) -> None:
        """The run is to have this length after all, at this node and at its sources."""
        self._ticks = ticks
        self.limit = min(self.limit, ticks)
        for queue in self._queue_list:
            queue.source_ticks = ticks

    def frame_size(self, tap: Tap) -> int:
        """The bytes in each frame of the link that a tap is on."""
        links = self._network.outputs[tap.source]
        return next(link.frame_size for link in links if link.target == tap.target)

    def _wake_or_limit(self) -> int:
        wake_tick = self.program.wake_tick
        # A call of `end_run` in `setup` is acted on only by `run`.
        if wake_tick <= self._start_tick + self.ticks_run or self.program.end_tick is not None:
            return self.ticks_run
        return self.limit if wake_tick == math.inf else min(int(wake_tick) - self._start_tick, self.limit)

    def _apply(self, event: Event) -> None:
        self.program.tell(event)
        if event.kind == FaultKind.CRASH:
            self.crashes += 1
        if event.source is None:
            return
        queue = self.queues[event.source]
        if event.kind == FaultKind.CUT:
            queue.up = False
        elif event.kind == FaultKind.CORRUPT:
            queue.error_rate = event.value or 0.0
        elif event.kind == FaultKind.RESTORE:
            assert event.logical_latency is not None
            source_start = self._network.node(event.source).start_tick
            queue.relative_latency = event.logical_latency + source_start - self._start_tick
            queue.up = True

    def _send(self, count: int, inputs: Sequence[bytes], outputs: Sequence[bytes]) -> None:
        if self.taps and count:
            self._feed_taps(count, inputs, outputs)
        if self.idle_sent_until > self.ticks_run:
            sent = self.idle_sent_until - self.ticks_run
            outputs = [
                frames[sent * size :] for frames, size in zip(outputs, self._output_sizes, strict=False)
            ]
        put = self._put_if_awake if self.program.wake_tick == AWAKE else self._put_if_asleep
        for link, frames in enumerate(outputs):
            put(self._outgoing[link], frames)
        self.ticks_run += count

    # Taps.

    def _feed_taps(self, count: int, inputs: Sequence[bytes], outputs: Sequence[bytes]) -> None:
        read = dict(zip(self.queues, inputs, strict=True))
        sent = dict(zip(self._targets, outputs, strict=True))
        for tap, write in self.taps:
            if tapped := self._tapped(tap, count):
                frames = sent[tap.target] if tap.end == LinkEnd.SENT else read[tap.source]
                size = self.frame_size(tap)
                write(frames[tapped.start * size : tapped.stop * size])

    def _tapped(self, tap: Tap, count: int) -> range:
        """Those of the next `count` ticks that a tap wants, counted from the first of them."""
        now = self._start_tick + self.ticks_run
        start = 0 if tap.start is None else max(tap.start - now, 0)
        stop = count if tap.stop is None else min(tap.stop - now, count)
        return range(start, stop)

    def _tapped_limit(self) -> int:
        """How far one skip may go, so that no tap is given too much at once."""
        count = UNBOUNDED
        for tap, _ in self.taps:
            if tapped := self._tapped(tap, UNBOUNDED):
                count = min(count, tapped.start + max(_MOST_TAPPED_BYTES // self.frame_size(tap), 1))
        return self.ticks_run + count
