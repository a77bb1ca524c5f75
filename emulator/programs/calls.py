"""The two ways to call an application on a run of ticks, from bytes to bytes: `tick` and `block`."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import repeat
from typing import Any

import numpy as np

from emulator.programs.app import App


class AppCallError(Exception):
    """A mistake in an application that the emulator can put into words. It may name its own tick."""

    def __init__(self, message: str, tick: int | None = None) -> None:
        super().__init__(message)
        self.tick = tick


class Caller:
    """Calls `tick` once per tick. `now` is the tick being run."""

    def __init__(self, app: App) -> None:
        self.app = app
        self.now = app.start_tick
        self._sources = list(app.inputs)
        self._sizes = {target: link.frame_size for target, link in app.outputs.items()}
        self._frame_types = [np.dtype((np.void, link.frame_size)) for link in app.inputs.values()]
        self._columns: dict[str, list[bytes]] = {}

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        sizes, call = self._sizes, self.app.tick
        self._columns = columns = {target: [bytes(size)] * count for target, size in sizes.items()}
        frames = [np.frombuffer(*pair).tolist() for pair in zip(inputs, self._frame_types, strict=True)]
        rows = zip(*frames, strict=True) if frames else repeat((), count)
        for i, inbox in enumerate(map(dict, map(zip, repeat(self._sources), rows))):
            self.now = now = tick + i
            outbox = call(now, inbox)
            if outbox is not None:
                if type(outbox) is not dict:
                    outbox = self._as_dict(outbox)
                for target, payload in outbox.items():
                    if type(payload) is not bytes or len(payload) != sizes.get(target):
                        payload = self._frame(target, payload)
                    columns[target][i] = payload
        return [b"".join(column) for column in columns.values()]

    def sent_before_failure(self, tick: int) -> tuple[int, list[bytes]]:
        """How many ticks of a call that began at `tick` went well, and what they sent."""
        count = self.now - tick
        return count, [b"".join(column[:count]) for column in self._columns.values()]

    def _as_dict(self, outbox: object) -> dict[str, Any]:
        if not isinstance(outbox, Mapping):
            kind = type(outbox).__name__
            raise AppCallError(f"returned a {kind}; return a dict from targets' names to payloads, or None")
        return dict(outbox)

    def _size(self, target: object) -> int:
        if not isinstance(target, str) or target not in self._sizes:
            links = f"its links go to {', '.join(self._sizes)}" if self._sizes else "it has no outgoing link"
            raise AppCallError(f"sent a payload to {target!r:.80}, which is no neighbour: {links}")
        return self._sizes[target]

    def _too_long(self, target: str, length: int) -> AppCallError:
        return AppCallError(
            f"sent {target} a payload of {length} bytes, too long for frames of {self._sizes[target]}."
            f" Send less per tick, or set frame_size = {length}"
        )

    def _frame(self, target: str, payload: Any) -> bytes:
        size = self._size(target)
        try:
            frame = b"" if payload is None else memoryview(payload).tobytes()
        except (TypeError, ValueError):
            raise AppCallError(
                f"sent {target} a payload of type {type(payload).__name__}, not bytes"
            ) from None
        if len(frame) > size:
            raise self._too_long(target, len(frame))
        return frame.ljust(size, b"\0")


class BlockCaller(Caller):
    """Calls `block` once. `now` is the block's first tick."""

    def __init__(self, app: App) -> None:
        super().__init__(app)
        self._shapes = [(source, link.frame_size) for source, link in app.inputs.items()]

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        self.now = tick
        inbox = {}
        for (source, size), frames in zip(self._shapes, inputs, strict=False):
            inbox[source] = _ARRAY((count, size), _UINT8, frames)
        outbox: Any = self.app.block(range(tick, tick + count), inbox)
        if type(outbox) is not dict:
            outbox = {} if outbox is None else self._as_dict(outbox)
        outputs, found = [], 0
        for target, size in self._sizes.items():
            array = outbox.get(target)
            if type(array) is _ARRAY and array.dtype is _UINT8 and array.shape == (count, size):
                outputs.append(array.tobytes())
                found += 1
            else:
                outputs.append(self._frames(target, array, count))
        if found != len(outbox):
            for target in outbox:
                self._size(target)
        return outputs

    def sent_before_failure(self, tick: int) -> tuple[int, list[bytes]]:
        return 0, []

    def _frames(self, target: str, array: Any, count: int) -> bytes:
        size = self._sizes[target]
        if array is None:
            return bytes(count * size)
        if not isinstance(array, np.ndarray):
            found = f"a {type(array).__name__}"
        elif array.dtype != _UINT8 or array.ndim != 2 or len(array) != count:
            found = f"a {array.dtype} array of shape {array.shape}"
        elif array.shape[1] > size:
            raise self._too_long(target, array.shape[1])
        else:
            return np.pad(array, ((0, 0), (0, size - array.shape[1]))).tobytes()
        raise AppCallError(f"sent {target} {found}, where a uint8 array of shape {(count, size)} is due")


_ARRAY: Any = np.ndarray
_UINT8 = np.dtype(np.uint8)


def caller_for(app: App) -> Caller:
    """Whichever of `tick` and `block` the most derived class defines; `block` if it defines both."""
    if special := getattr(app, "_caller_type", None):  # a Script's, or the probe's
        caller: Caller = special(app)
        return caller
    for kind in type(app).__mro__:
        if "block" in vars(kind):
            return BlockCaller(app)
        if "tick" in vars(kind):
            break
    return Caller(app)
