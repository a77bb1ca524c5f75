"""The frames of one incoming link. They are counted, never timed: tick n reads frame n - relative_latency."""

from __future__ import annotations

from emulator.model.network import LinkSpec
from emulator.model.noise import flip_bits, key_for
from emulator.node.line import Line

UNBOUNDED = 2**63
"""A count of ticks or frames that no run reaches."""


class FrameQueue:
    """The bytes that have come over a link and are not yet read.

    It has no capacity and cannot slip: that is the business of `model/elastic_buffer.py`. Its length is
    bounded by the credit that the node gives its source. The transport, or the source itself on the twin,
    puts them on `line`, in order and in pieces of any length. The frames before the source's first and
    after its last are idle, and take no memory.
    """

    __slots__ = (
        "_key",
        "error_rate",
        "first",
        "frame_size",
        "line",
        "relative_latency",
        "source_ticks",
        "up",
    )

    def __init__(
        self, link: LinkSpec, relative_latency: int, line: Line, source_ticks: int, seed: int
    ) -> None:
        self.line = line
        self.frame_size = link.frame_size
        self.relative_latency = relative_latency
        self.first = 0  # the number of the frame at the head of `line`
        self.up = True
        self.error_rate = 0.0  # the chance that each bit flips, under a "corrupt" fault
        self.source_ticks = source_ticks
        self._key = key_for(seed, "corrupt", link.name)

    def received(self) -> int:
        """How many whole frames have come so far."""
        return self.first + (self.line.end - self.line.start) // self.frame_size

    def reach(self) -> int:
        """The first tick whose frame is not here. A link that is down or finished gives idle frames."""
        received = self.received()
        if self.up and received < self.source_ticks:
            return received + self.relative_latency
        return UNBOUNDED

    def next_busy(self, tick: int) -> int:
        """The first tick from this one on whose frame is here, and may not be idle."""
        if not self.up:
            return UNBOUNDED
        if self.error_rate:  # which flips the bits of idle frames too
            return tick
        line = self.line
        if not line.pieces:
            return UNBOUNDED
        return max(self.first + line.zeros_ahead() // self.frame_size + self.relative_latency, tick)

    def discard(self, before: int) -> None:
        """Drop what has come of the frames before this one."""
        count = min(before, self.received()) - self.first
        if count > 0:
            self.line.drop(count * self.frame_size)
            self.first += count

    def take(self, tick: int, count: int) -> bytes:
        """Remove and return the frames that `count` ticks read, which must be within reach."""
        line = self.line
        frame = tick - self.relative_latency
        length = count * self.frame_size
        if frame != self.first or not self.up or self.error_rate or line.start + length > line.end:
            return self._take_with_idle_frames(frame, count)
        self.first += count
        return line.take(length)

    def skip(self, tick: int, count: int) -> None:
        """As `take`, for frames that are known to be idle."""
        if self.up:
            self.discard(tick + count - self.relative_latency)

    def _take_with_idle_frames(self, frame: int, count: int) -> bytes:
        """The general case: at the source's start or end, or under a fault."""
        size = self.frame_size
        start = max(frame, 0)
        stop = min(frame + count, self.source_ticks)
        if not self.up or start >= stop:
            return bytes(count * size)
        self.discard(start)
        assert self.first == start and self.received() >= stop
        frames = self.line.take((stop - start) * size)
        self.first = stop
        if self.error_rate:
            frames = flip_bits(frames, start * size, self._key, self.error_rate)
        idle_before = bytes((start - frame) * size)
        return (idle_before + frames).ljust(count * size, b"\0")
