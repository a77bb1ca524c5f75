"""The default application. It measures every logical latency, and checks it on every frame."""

from __future__ import annotations

import numpy as np

from emulator.programs.app import App, Frames, Link
from emulator.programs.calls import AppCallError, BlockCaller

_TABLE_BYTES = 1 << 17


class _Stamps:
    """The frames of consecutive ticks, made many at a time.

    A frame is 2 × tick + 1 as a little-endian 64-bit number, cut or repeated to the frame's size. Being
    odd, it is never taken for an idle frame.
    """

    __slots__ = ("_behind", "first", "size", "table")

    def __init__(self, size: int, behind: int = 0) -> None:
        """The table keeps so many ticks from before the one that made it move on."""
        self.size, self._behind, self.first, self.table = size, behind, 0, b""

    def frames(self, tick: int, count: int) -> bytes:
        size = self.size
        if tick < self.first or (tick + count - self.first) * size > len(self.table):
            length = self._behind + max(count, _TABLE_BYTES // size)
            self.first = tick - self._behind
            words = np.arange(0, 2 * length, 2, dtype="<u8")
            words += np.uint64((2 * self.first + 1) % 2**64)
            table = (
                words
                if size == 8
                else np.tile(words.view(np.uint8).reshape(length, 8), -(-size // 8))[:, :size]
            )
            self.table = table.tobytes()
        start = (tick - self.first) * size
        return self.table[start : start + count * size]


class _BytesCaller(BlockCaller):
    """Spares a round the making of arrays, which the probe would only turn back into bytes."""

    app: Probe

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        self.now = tick
        probe = self.app
        outputs, made, frames = [], None, b""
        for stamps in probe.sent:
            if stamps is not made:
                made, frames = stamps, stamps.frames(tick, count)
            outputs.append(frames)
        for i, frames in enumerate(inputs):
            latency, stamps = probe.steady[i], probe.expected[i]
            start = -1 if latency is None else (tick - latency - stamps.first) * stamps.size
            if start < 0 or not stamps.table.startswith(frames, start):
                probe.examine(i, tick, frames)
        return outputs


class Probe(App):
    """Sends its tick in every frame. Its result maps each source to the λ measured, or None if none was."""

    _caller_type = _BytesCaller

    def setup(self) -> None:
        self._links = list(self.inputs.values())
        self._measured: dict[str, int | None] = dict.fromkeys(self.inputs)
        self._damaged = self.counter("corrupt_frames", "Frames that a corrupt fault changed.")
        self.steady: list[int | None] = [None] * len(self._links)  # each λ measured, and not cut since
        by_size = {
            link.frame_size: _Stamps(link.frame_size, _TABLE_BYTES // 8 // link.frame_size)
            for link in self.outputs.values()
        }
        self.sent = [by_size[link.frame_size] for link in self.outputs.values()]
        # With a small λ, the frames that are due are still in the table of those to send.
        self.expected = [
            by_size[link.frame_size]
            if link.frame_size in by_size and 0 <= 8 * link.logical_latency * link.frame_size <= _TABLE_BYTES
            else _Stamps(link.frame_size)
            for link in self._links
        ]

    def link_down(self, now: int, source: str) -> None:
        i = list(self.inputs).index(source)
        self.steady[i], self.expected[i] = None, _Stamps(self._links[i].frame_size)  # λ may change

    def result(self) -> dict[str, int | None]:
        return self._measured

    def examine(self, i: int, now: int, data: bytes) -> None:
        """The slow path: the ith link's first frames, those past its table, and any after a fault."""
        link = self._links[i]
        if self._resolved.node(link.source).app.use != self._resolved.node(self.node).app.use:
            return  # only another probe sends stamps
        if not link.up and not data.strip(b"\0"):
            return
        count = len(data) // link.frame_size
        if (latency := self.steady[i]) is not None and self.expected[i].frames(now - latency, count) == data:
            return
        frames = np.frombuffer(data, np.uint8).reshape(-1, link.frame_size)
        expected = self._due(link, self.expected[i], now, len(frames))
        wrong = (frames != expected).any(axis=1)
        if link._corrupted:
            self._damaged.inc(int(wrong.sum()))
        elif wrong.any():
            at = int(wrong.argmax())
            raise AppCallError(
                f"read {frames[at, :16].tobytes().hex()} from {link.source}, where λ = {link.logical_latency}"
                f" calls for {expected[at, :16].tobytes().hex()}",
                now + at,
            )
        good = np.flatnonzero(~wrong & frames.any(axis=1))
        if len(good):
            latency = _decode(frames[good[0]], now + int(good[0]), link.logical_latency)
            self._measured[link.source] = self.steady[i] = latency

    def _due(self, link: Link, stamps: _Stamps, now: int, count: int) -> Frames:
        """What the link should give: idle frames outside its source's ticks, and while it is down."""
        sent = now - link.logical_latency
        due = np.frombuffer(bytearray(stamps.frames(sent, count)), np.uint8).reshape(count, -1)
        first, ticks = self.start_ticks[link.source] - sent, self._resolved.run.ticks
        due[: max(0, min(first, count)) if link.up else count] = 0
        if ticks is not None:
            due[max(0, min(first + ticks, count)) :] = 0
        return due


def _decode(frame: Frames, now: int, near: int) -> int:
    """The λ that a frame shows. A stamp holds a tick's low bits, so take the one nearest to `near`."""
    stamp = frame[:8].tobytes()
    period = 2 ** (8 * len(stamp) - 1)
    latency = now - int.from_bytes(stamp, "little") // 2
    return int(near + (latency - near + period // 2) % period - period // 2)
