"""The default application. It measures every logical latency, and checks it on every frame."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from emulator.apps.app import App, Frames, Link
from emulator.apps.calls import AppFault

_TABLE_BYTES = 1 << 15


class _Stamps:
    """The frames of consecutive ticks, made many at a time.

    A frame is 2 × tick + 1 as a little-endian 64-bit number, cut or repeated to the frame's size. Being
    odd, it is never taken for an idle frame.
    """

    __slots__ = ("_first", "_size", "_stop", "_table")

    def __init__(self, size: int) -> None:
        self._size = size
        self._first = self._stop = 0
        self._table: Frames = np.zeros((0, size), np.uint8)

    def frames(self, tick: int, count: int) -> Frames:
        if not self._first <= tick <= self._stop - count:
            length = max(count, _TABLE_BYTES // self._size)
            words = np.arange(0, 2 * length, 2, dtype="<u8") + np.uint64((2 * tick + 1) % 2**64)
            table = words.view(np.uint8).reshape(length, 8)
            if self._size != 8:
                table = np.ascontiguousarray(np.tile(table, -(-self._size // 8))[:, : self._size])
            self._table, self._first, self._stop = table, tick, tick + length
        return self._table[tick - self._first : tick - self._first + count]


class Probe(App):
    """Sends its tick in every frame. Its result maps each source to the λ measured, or None if none was."""

    def setup(self) -> None:
        self._measured: dict[str, int | None] = dict.fromkeys(self.inputs)
        self._expected = {source: _Stamps(link.frame_size) for source, link in self.inputs.items()}
        self._stamps = {link.frame_size: _Stamps(link.frame_size) for link in self.outputs.values()}
        self._targets = [(target, link.frame_size) for target, link in self.outputs.items()]
        self._steady: dict[str, int] = {}  # the λ of each link that is measured and unharmed since
        self._damaged = self.counter("corrupt_frames", "Frames that a corrupt fault changed.")

    def link_down(self, now: int, source: str) -> None:
        self._steady.pop(source, None)

    def block(self, ticks: range, inbox: Mapping[str, Frames]) -> Mapping[str, Frames]:
        now, count = ticks.start, len(ticks)
        for source, frames in inbox.items():
            latency = self._steady.get(source)
            if (
                latency is None
                or self._expected[source].frames(now - latency, count).tobytes() != frames.tobytes()
            ):
                self._examine(self.inputs[source], now, frames)
        outbox, size, stamps = {}, 0, None
        for target, frame_size in self._targets:
            if stamps is None or frame_size != size:
                size, stamps = frame_size, self._stamps[frame_size].frames(now, count)
            outbox[target] = stamps
        return outbox

    def result(self) -> dict[str, int | None]:
        return self._measured

    def _examine(self, link: Link, now: int, frames: Frames) -> None:
        """The slow path: the first frames of a link, and any that a fault has touched."""
        if self._resolved.node(link.source).app.use != self._resolved.node(self.node).app.use:
            return  # only another probe sends stamps
        sent = now - link.logical_latency
        expected = self._expected[link.source].frames(sent, len(frames)).copy()
        first = self.start_ticks[link.source] - sent
        ticks = self._resolved.run.ticks
        expected[: max(0, min(first, len(frames)))] = 0
        if ticks is not None:
            expected[max(0, min(first + ticks, len(frames))) :] = 0
        if not link.up:
            expected[:] = 0
        wrong = (frames != expected).any(axis=1)
        if link._corrupted:
            self._damaged.inc(int(wrong.sum()))
        elif wrong.any():
            i = int(wrong.argmax())
            raise AppFault(
                f"read {frames[i, :16].tobytes().hex()} from {link.source}, where λ = {link.logical_latency}"
                f" calls for {expected[i, :16].tobytes().hex()}",
                now + i,
            )
        good = np.flatnonzero(~wrong & frames.any(axis=1))
        if len(good):
            latency = _decode(frames[good[0]], now + int(good[0]), link.logical_latency)
            self._measured[link.source] = self._steady[link.source] = latency


def _decode(frame: Frames, now: int, near: int) -> int:
    """The λ that a frame shows. A stamp holds a tick's low bits, so take the one nearest to `near`."""
    stamp = frame[:8].tobytes()
    period = 2 ** (8 * len(stamp) - 1)
    latency = now - int.from_bytes(stamp, "little") // 2
    return int(near + (latency - near + period // 2) % period - period // 2)
