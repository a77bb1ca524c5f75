"""The frames of one incoming link. They are counted, never timed: tick n reads frame n - depth."""

from __future__ import annotations

from emulator.model.network import LinkSpec
from emulator.model.noise import flip_bits, key_for

UNBOUNDED = 2**63


class FrameQueue:
    """Frames are appended to `lane` from outside, in order, in pieces of any length.

    The frames before the source's first and after its last are idle, and take no memory. The lane's
    length is bounded by the credit that the node gives its source.
    """

    __slots__ = ("_key", "_sent", "depth", "error_rate", "first", "lane", "size", "up")

    def __init__(self, link: LinkSpec, depth: int, lane: bytearray, source_ticks: int, seed: int) -> None:
        self.lane = lane
        self.size = link.frame_size
        self.depth = depth
        self.first = 0  # the number of the frame at the head of the lane
        self.up = True
        self.error_rate = 0.0
        self._sent = source_ticks
        self._key = key_for(seed, "corrupt", link.name)

    def received(self) -> int:
        return self.first + len(self.lane) // self.size

    def reach(self) -> int:
        """The first tick whose frame is not here."""
        received = self.first + len(self.lane) // self.size
        return received + self.depth if self.up and received < self._sent else UNBOUNDED

    def discard(self, before: int) -> None:
        """Drop what has come of the frames before this one."""
        count = min(before, self.received()) - self.first
        if count > 0:
            del self.lane[: count * self.size]
            self.first += count

    def take(self, tick: int, count: int) -> bytes:
        """The frames of `count` ticks, which must be within reach."""
        frame, length, lane = tick - self.depth, count * self.size, self.lane
        if frame == self.first and self.up and not self.error_rate and length <= len(lane):
            frames = bytes(lane)[:length] if len(lane) < 2 * length else bytes(lane[:length])
            del lane[:length]
            self.first += count
            return frames
        start, stop = max(frame, 0), min(frame + count, self._sent)
        if not self.up or start >= stop:
            return bytes(length)
        self.discard(start)
        frames = bytes(lane[: (stop - start) * self.size])
        assert self.first == start and len(frames) == (stop - start) * self.size
        self.discard(stop)
        if self.error_rate:
            frames = flip_bits(frames, start * self.size, self._key, self.error_rate)
        return (bytes((start - frame) * self.size) + frames).ljust(length, b"\0")
