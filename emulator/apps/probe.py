"""The default application. It measures every logical latency, and checks it on every frame."""

from __future__ import annotations

import math

import numpy as np

from emulator.programs.app import App, Frames, Link
from emulator.programs.calls import AppCallError, BlockCaller

_STAMP_BYTES = 8
_TABLE_BYTES = 1 << 17  # of stamped frames that are made at a time
_HISTORY_BYTES = _TABLE_BYTES // 8  # of frames already sent that such a table keeps
_SHOWN_BYTES = 16  # of a wrong frame, in the error


class _Stamps:
    """The frames of consecutive ticks, made many at a time.

    A frame is 2 × tick + 1 as a little-endian 64-bit number, cut or repeated to the frame's size. Being
    odd, it is never taken for an idle frame.
    """

    __slots__ = ("_history_ticks", "first_tick", "frame_size", "table")

    def __init__(self, frame_size: int, history_ticks: int = 0) -> None:
        """When the table moves on, it starts `history_ticks` before the tick that was asked for."""
        self.frame_size = frame_size
        self._history_ticks = history_ticks
        self.first_tick = 0
        self.table = b""  # the frames from `first_tick` on, back to back

    def frames(self, tick: int, count: int) -> bytes:
        size = self.frame_size
        start = (tick - self.first_tick) * size
        if start < 0 or start + count * size > len(self.table):
            self._move_to(tick, count)
            start = self._history_ticks * size
        return self.table[start : start + count * size]

    def _move_to(self, tick: int, count: int) -> None:
        length = self._history_ticks + max(count, _TABLE_BYTES // self.frame_size)
        self.first_tick = tick - self._history_ticks
        stamps = np.arange(0, 2 * length, 2, dtype="<u8")
        stamps += np.uint64((2 * self.first_tick + 1) % 2**64)
        if self.frame_size == _STAMP_BYTES:
            self.table = stamps.tobytes()
        else:
            rows = stamps.view(np.uint8).reshape(length, _STAMP_BYTES)
            repeats = math.ceil(self.frame_size / _STAMP_BYTES)
            self.table = np.tile(rows, repeats)[:, : self.frame_size].tobytes()


class _BytesCaller(BlockCaller):
    """The probe's fast path. It works on bytes, and makes no arrays while every frame is as expected."""

    app: Probe

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        self.now = tick
        probe = self.app
        outputs = []
        previous = None
        frames = b""
        for stamps in probe.sent:
            if stamps is not previous:  # links with one frame size share a table, and so their frames
                frames = stamps.frames(tick, count)
                previous = stamps
            outputs.append(frames)
        for index, frames in enumerate(inputs):
            latency = probe.steady[index]
            if latency is not None:
                stamps = probe.expected[index]
                start = (tick - latency - stamps.first_tick) * stamps.frame_size
                if start >= 0 and stamps.table.startswith(frames, start):
                    continue
            probe.examine(index, tick, frames)
        return outputs


class Probe(App):
    """Sends its tick in every frame. Its result maps each source to the λ measured, or None if none was."""

    _caller_type = _BytesCaller

    def setup(self) -> None:
        self._links = list(self.inputs.values())
        self._measured: dict[str, int | None] = dict.fromkeys(self.inputs)
        self._damaged = self.counter("corrupt_frames", "Frames that a corrupt fault changed.")
        self.steady: list[int | None] = [None] * len(self._links)  # each λ measured, and not cut since
        frame_sizes = [link.frame_size for link in self.outputs.values()]
        by_size = {size: _Stamps(size, history_ticks=_HISTORY_BYTES // size) for size in frame_sizes}
        self.sent = [by_size[size] for size in frame_sizes]  # for each outgoing link
        self.expected: list[_Stamps] = []  # for each incoming link
        for link in self._links:
            # With a small λ, the frames that are due are still in the table of those to send.
            if link.frame_size in by_size and 0 <= link.logical_latency * link.frame_size <= _HISTORY_BYTES:
                self.expected.append(by_size[link.frame_size])
            else:
                self.expected.append(_Stamps(link.frame_size))

    def link_down(self, now: int, source: str) -> None:
        """The link may come back with another λ, so that must be measured again."""
        index = list(self.inputs).index(source)
        self.steady[index] = None
        self.expected[index] = _Stamps(self._links[index].frame_size)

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
        latency = self.steady[i]
        if latency is not None and self.expected[i].frames(now - latency, count) == data:
            return
        frames = np.frombuffer(data, np.uint8).reshape(-1, link.frame_size)
        expected = self._due(link, self.expected[i], now, len(frames))
        wrong = (frames != expected).any(axis=1)
        if link._corrupted:
            self._damaged.inc(int(wrong.sum()))
        elif wrong.any():
            at = int(wrong.argmax())
            raise AppCallError(
                f"read {frames[at, :_SHOWN_BYTES].tobytes().hex()} from {link.source},"
                f" where λ = {link.logical_latency} calls for {expected[at, :_SHOWN_BYTES].tobytes().hex()}",
                now + at,
            )
        good = np.flatnonzero(~wrong & frames.any(axis=1))  # as expected, and not idle
        if len(good):
            latency = _decode(frames[good[0]], now + int(good[0]), link.logical_latency)
            self._measured[link.source] = latency
            self.steady[i] = latency

    def _due(self, link: Link, stamps: _Stamps, now: int, count: int) -> Frames:
        """What the link should give: idle frames outside its source's ticks, and while it is down."""
        sent = now - link.logical_latency
        due = np.frombuffer(bytearray(stamps.frames(sent, count)), np.uint8).reshape(count, -1)
        if not link.up:
            due[:] = 0
        first_row = self.start_ticks[link.source] - sent  # that of the source's first tick
        due[: max(0, min(first_row, count))] = 0
        run_ticks = self._resolved.run.ticks
        if run_ticks is not None:
            due[max(0, min(first_row + run_ticks, count)) :] = 0
        return due


def _decode(frame: Frames, now: int, near: int) -> int:
    """The λ that a frame shows. A stamp holds a tick's low bits, so take the one nearest to `near`."""
    stamp = frame[:_STAMP_BYTES].tobytes()
    period = 2 ** (8 * len(stamp) - 1)  # the ticks after which the stamps repeat
    latency = now - int.from_bytes(stamp, "little") // 2
    difference = (latency - near + period // 2) % period - period // 2
    return int(near + difference)
