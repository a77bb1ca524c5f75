"""The default application. It measures every logical latency, and checks it on every frame.

A link's λ is read from the first stamp that arrives, at the start and after each restore, and is then
compared with the λ that the link is meant to have. From there on, every frame must be the one that is due.
"""

from __future__ import annotations

import math

import numpy as np

from emulator.programs.app import App, Frames, Link
from emulator.programs.calls import AppCallError, BlockCaller

_STAMP_BYTES = 8
_TABLE_BYTES = 1 << 17  # of stamped frames that are made at a time
_HISTORY_BYTES = _TABLE_BYTES // 8  # of frames already sent that such a table keeps
_SHOWN_BYTES = 16  # of a wrong frame, in the error
_PATIENCE_TICKS = 65_536  # for a first stamp that is late, and that will show by how much
_AGREEING_STAMPS = 16  # in a row are no work of corruption: at any rate, its chance is below 10⁻²⁰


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
        self.table = bytearray()  # the frames from `first_tick` on, back to back

    def frames(self, tick: int, count: int) -> bytes:
        size = self.frame_size
        start = (tick - self.first_tick) * size
        if start < 0 or start + count * size > len(self.table):
            self._move_to(tick, count)
            start = self._history_ticks * size
        return memoryview(self.table)[start : start + count * size].tobytes()

    def _move_to(self, tick: int, count: int) -> None:
        length = self._history_ticks + max(count, _TABLE_BYTES // self.frame_size)
        moved_ticks = tick - self._history_ticks - self.first_tick
        self.first_tick += moved_ticks
        if self.frame_size == _STAMP_BYTES and len(self.table) == length * _STAMP_BYTES:
            stamps = np.frombuffer(self.table, "<u8")  # the usual size is moved on where it lies
            stamps += np.uint64(2 * moved_ticks % 2**64)
            return
        stamps = np.arange(0, 2 * length, 2, dtype="<u8")
        stamps += np.uint64((2 * self.first_tick + 1) % 2**64)
        rows = stamps.view(np.uint8).reshape(length, _STAMP_BYTES)
        if self.frame_size != _STAMP_BYTES:
            rows = np.tile(rows, math.ceil(self.frame_size / _STAMP_BYTES))[:, : self.frame_size]
        self.table = bytearray(rows.data)


class _Meter:
    """Reads λ from the stamps on one link, from the time that the link comes up."""

    def __init__(self, link: Link, first_sent: int | None) -> None:
        """`first_sent` is the source's first tick, if the first stamp to arrive should be that tick's."""
        self.first_sent = first_sent
        self.overdue: AppCallError | None = None  # for the first idle frame that should have been a stamp
        self._link = link
        self._period: int = 2 ** (8 * min(link.frame_size, _STAMP_BYTES) - 1)  # ticks until stamps repeat
        self._latest: int | None = None  # the λ that the latest frame under corruption showed
        self._agreeing = 0  # how many frames in a row have shown it

    def read(self, frame: bytes, now: int) -> int | None:
        """The λ that a frame shows, or None if it is no stamp.

        A stamp holds only the low bits of a tick. If they are those of the source's first tick, that gives
        the rest. Otherwise all that can be done is to take the nearest to the λ that is expected.
        """
        is_odd = frame[0] % 2 == 1
        repeats_its_stamp = frame.startswith(frame[_STAMP_BYTES:])
        if not (is_odd and repeats_its_stamp):
            return None
        low_bits = int.from_bytes(frame[:_STAMP_BYTES], "little") // 2
        if self.first_sent is not None and self.first_sent % self._period == low_bits:
            return now - self.first_sent
        expected = self._link.logical_latency
        half = self._period // 2
        return expected + (now - low_bits - expected + half) % self._period - half

    def read_corrupted(self, frame: bytes, now: int) -> int | None:
        """As `read`, where any stamp may lie. An unexpected λ is believed once enough in a row show it."""
        self.first_sent = None
        latency = self.read(frame, now)
        self._agreeing = self._agreeing + 1 if latency == self._latest else 1
        self._latest = latency
        if latency == self._link.logical_latency or self._agreeing >= _AGREEING_STAMPS:
            return latency
        return None

    def give_up(self) -> None:
        """Wait no longer for a stamp that is overdue, if one is."""
        error = self.overdue
        self.overdue = None
        if error:
            raise error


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
        restarted = self.start_tick != self.start_ticks[self.node]
        self._meters = [
            _Meter(link, None if restarted else self.start_ticks[link.source]) for link in self._links
        ]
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
        self._meters[index].give_up()
        self._meters[index] = _Meter(self._links[index], first_sent=None)
        self.steady[index] = None
        self.expected[index] = _Stamps(self._links[index].frame_size)

    def result(self) -> dict[str, int | None]:
        for meter in self._meters:
            meter.give_up()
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
            if latency is None and link.up:
                self._measure_corrupted(i, now, frames)
            return
        error = None
        if wrong.any():
            row = int(wrong.argmax())
            error = _wrong_frame(link, now + row, frames[row], expected[row])
        if latency is None and link.up:
            self._measure(i, now, frames, error)
        elif error:
            raise error

    def _measure(self, i: int, now: int, frames: Frames, error: AppCallError | None) -> None:
        """Look for the link's first stamp. `error` is for the first wrong frame here, if there is one.

        Idle frames in the place of stamps are borne for a while, since a λ that is too great begins so.
        """
        meter = self._meters[i]
        error = meter.overdue or error
        busy_rows = np.flatnonzero(frames.any(axis=1))
        if not len(busy_rows):
            meter.overdue = error
            if error and error.tick is not None and now + len(frames) - error.tick > _PATIENCE_TICKS:
                meter.give_up()
            return
        meter.overdue = None
        row = int(busy_rows[0])
        latency = meter.read(frames[row].tobytes(), now + row)
        if latency is not None:
            self._compare(i, latency, now + row, error.tick if error else now + row)
        if error:
            raise error

    def _measure_corrupted(self, i: int, now: int, frames: Frames) -> None:
        meter = self._meters[i]
        meter.give_up()
        for tick, frame in enumerate(frames, now):
            latency = meter.read_corrupted(frame.tobytes(), tick)
            if latency is not None:
                self._compare(i, latency, tick, tick)
                return

    def _compare(self, i: int, latency: int, read_tick: int, first_wrong_tick: int | None) -> None:
        """Record a λ that a stamp has shown, and raise an error unless the link is meant to have it."""
        link = self._links[i]
        self._measured[link.source] = latency
        if latency == link.logical_latency:
            self.steady[i] = latency
            return
        configured = self._resolved.inputs[self.node][i].logical_latency
        meant = "the configuration gives" if link.logical_latency == configured else "its restore gave"
        raise AppCallError(
            f"measured λ = {latency} on {link.source}->{link.target},"
            f" where {meant} λ = {link.logical_latency}: the frame read on tick {read_tick}"
            f" has the stamp of {link.source}'s tick {read_tick - latency}",
            first_wrong_tick,
        )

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


def _wrong_frame(link: Link, tick: int, frame: Frames, due: Frames) -> AppCallError:
    return AppCallError(
        f"read {frame[:_SHOWN_BYTES].tobytes().hex()} from {link.source},"
        f" where λ = {link.logical_latency} calls for {due[:_SHOWN_BYTES].tobytes().hex()}",
        tick,
    )
