"""The frames of one incoming link. They are counted, never timed: tick n reads frame n - relative_latency."""

from __future__ import annotations

from emulator.model.network import LinkSpec
from emulator.model.noise import flip_bits, key_for

UNBOUNDED = 2**63
"""A count of ticks or frames that no run reaches."""


class FrameQueue:
    """The bytes that have come over a link and are not yet read.

    It has no capacity and cannot slip: that is the business of `model/elastic_buffer.py`. Its length is
    bounded by the credit that the node gives its source. The transport, or the source itself on the twin,
    appends to `data`, in order and in pieces of any length. The frames before the source's first and after
    its last are idle, and take no memory.
    """

    __slots__ = (
        "_key",
        "data",
        "error_rate",
        "first",
        "frame_size",
        "relative_latency",
        "source_ticks",
        "up",
    )

    def __init__(
        self, link: LinkSpec, relative_latency: int, data: bytearray, source_ticks: int, seed: int
    ) -> None:
        self.data = data
        self.frame_size = link.frame_size
        self.relative_latency = relative_latency
        self.first = 0  # the number of the frame at the head of `data`
        self.up = True
        self.error_rate = 0.0  # the chance that each bit flips, under a "corrupt" fault
        self.source_ticks = source_ticks
        self._key = key_for(seed, "corrupt", link.name)

    def received(self) -> int:
        """How many whole frames have come so far."""
        return self.first + len(self.data) // self.frame_size

    def reach(self) -> int:
        """The first tick whose frame is not here. A link that is down or finished gives idle frames."""
        received = self.received()
        if self.up and received < self.source_ticks:
            return received + self.relative_latency
        return UNBOUNDED

    def discard(self, before: int) -> None:
        """Drop what has come of the frames before this one."""
        count = min(before, self.received()) - self.first
        if count > 0:
            del self.data[: count * self.frame_size]
            self.first += count

    def take(self, tick: int, count: int) -> bytes:
        """Remove and return the frames that `count` ticks read, which must be within reach."""
        data = self.data
        frame = tick - self.relative_latency
        length = count * self.frame_size
        if frame != self.first or not self.up or self.error_rate or length > len(data):
            return self._take_with_idle_frames(frame, count)
        # Slicing a bytearray copies it, so when most of it is wanted it is cheaper to convert it first.
        frames = bytes(data)[:length] if len(data) < 2 * length else bytes(data[:length])
        del data[:length]
        self.first += count
        return frames

    def _take_with_idle_frames(self, frame: int, count: int) -> bytes:
        """The general case: at the source's start or end, or under a fault."""
        size = self.frame_size
        start = max(frame, 0)
        stop = min(frame + count, self.source_ticks)
        if not self.up or start >= stop:
            return bytes(count * size)
        self.discard(start)
        frames = bytes(self.data[: (stop - start) * size])
        assert self.first == start and len(frames) == (stop - start) * size
        self.discard(stop)
        if self.error_rate:
            frames = flip_bits(frames, start * size, self._key, self.error_rate)
        idle_before = bytes((start - frame) * size)
        return (idle_before + frames).ljust(count * size, b"\0")
