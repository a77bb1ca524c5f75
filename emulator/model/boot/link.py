"""One incoming link during a boot: its counter, its buffer's centring, its stability and its measured λ."""

from __future__ import annotations

from emulator.model.clock import START_PHASE, Clock
from emulator.model.elastic_buffer import ElasticBuffer
from emulator.model.network import LinkSpec, Network, frames_on_wire

_COUNT_BYTES = 8


def count_frames(count: int, frame_size: int) -> bytes:
    """The frames in which a node sends its count. It takes several if they are small."""
    frames = -(-_COUNT_BYTES // frame_size)
    return count.to_bytes(frames * frame_size, "little")


class BootLink:
    """A link as its target sees it. `count` is always the number of ticks that the target has had."""

    def __init__(self, network: Network, link: LinkSpec, source: Clock) -> None:
        assert network.boot
        self.link = link
        self._boot = network.boot
        self._source = network.node(link.source)
        self._target = network.node(link.target)
        self._stable_ticks = network.boot.stable_for_s * float(self._target.frequency_hz)
        # Its latency is in the two nodes' counts, and means nothing until the link is up.
        self.buffer = ElasticBuffer(link, 0, source, network.run.seed)

        first_frame_s = self._source.power_on_s - START_PHASE / self._source.uncorrected_hz
        self._first_arrival_s = self.buffer.wire.arrival(first_frame_s)
        self._begins_full = not (self._source.power_on_s or self._target.power_on_s)
        self.up_s = 0.0 if self._begins_full else max(self._first_arrival_s, self._target.power_on_s)

        self.is_up = False
        self.counter = 0
        self.occupancy = link.occupancy  # at the latest look, before any centring
        self.slips = 0
        self.stable_s: float | None = None  # since when it has been stable, if it is
        self.measured_latency: int | None = None
        self._reference = 0
        self._reference_count = 0

    def is_known_at(self, time_s: float) -> bool:
        """Whether enough of the source's clock is final for a look at this time."""
        return time_s < self.up_s or self.buffer.source.horizon_s >= self.buffer.departure(time_s)

    def look(self, target: Clock, time_s: float, count: int) -> None:
        """Bring `is_up`, `occupancy` and `counter` up to this time."""
        if not self.is_up:
            if time_s < self.up_s:
                return
            self._come_up(target)
        self.occupancy = self.buffer.occupancy(time_s, count)
        self.counter = self.occupancy - self.link.occupancy - self.buffer.added

    @property
    def has_slipped(self) -> bool:
        return not 0 <= self.occupancy <= self.link.capacity

    def centre(self) -> None:
        """Fill or drain the buffer if it has strayed. The counter does not notice, and λ changes."""
        self.slips += self.has_slipped
        frames = self.link.occupancy - self.occupancy
        if abs(frames) > self._boot.centre_margin or self.has_slipped:
            self.buffer.relative_latency += frames
            self.buffer.added += frames

    def judge_stability(self, time_s: float, count: int) -> bool:
        """Returns whether the counter has left its margin, and so has begun again."""
        has_left = abs(self.counter - self._reference) > self._boot.stable_margin
        if has_left:
            self.begin_again(count)
        elif self.stable_s is None and count - self._reference_count >= self._stable_ticks:
            self.stable_s = time_s
        return has_left

    def begin_again(self, count: int) -> None:
        self._reference = self.counter
        self._reference_count = count
        self.stable_s = None

    def measure(self, frames: bytes, place: int) -> None:
        """Take the count that the source has sent from the count on which it is read.

        `place` is how many frames came down the wire before it. The buffer alone says which tick reads it.
        """
        read_on = place + self.buffer.relative_latency
        self.measured_latency = read_on - int.from_bytes(frames, "little")

    def _come_up(self, target: Clock) -> None:
        """The buffer begins with `occupancy` idle frames, and the next frame to arrive follows them."""
        if self._begins_full:
            arrived = -frames_on_wire(self._source, self.link.latency_s)
        elif self.up_s == self._first_arrival_s:
            arrived = 0
        else:
            arrived = self.buffer.frames_arrived(self.up_s)
        count = target.ticks_before(self.up_s)
        self.buffer.relative_latency = self.link.occupancy - arrived + count
        self._reference_count = count
        self.is_up = True
