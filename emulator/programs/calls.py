"""The two ways to call an application: `tick` for each tick, or `block` for many at once.

The emulator holds the frames of a run of ticks as one `bytes` for each link, with the frames back to back.
A caller takes those of the incoming links, in the order of `app.inputs`, and presents them as the
application wants them. It checks what the application returns, and gives back one `bytes` for each outgoing
link, in the order of `app.outputs`.

Every tick of every node passes through here. So each `__call__` tests for the usual case as cheaply as it
can, by exact type and size, and leaves conversions and complaints to slower methods.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import repeat
from typing import Any

import numpy as np

from emulator.guard.beacon import STEP
from emulator.model.warnings import RunWarning
from emulator.programs.app import App

# Looked up once, for speed.
_ARRAY: Any = np.ndarray
_UINT8 = np.dtype(np.uint8)
_from_buffer: Any = np.frombuffer

# In a buffer's format (PEP 3118): an object, a pointer, a C string or a function. "Zd" is a complex number.
_ADDRESS_CODE = re.compile(r"[OP&zX]|Z(?![efdg])")
_FIELD_NAME = re.compile(r":[^:]*:")


class AppCallError(Exception):
    """A mistake in an application that the emulator can put into words.

    It may name its own tick, and have `details` to show in place of a traceback.
    """

    def __init__(self, message: str, tick: int | None = None, details: str | None = None) -> None:
        super().__init__(message)
        self.tick = tick
        self.details = details


class AddressesError(ValueError):
    """A payload holds addresses, which mean nothing to another node and differ from run to run."""


def bytes_of(payload: Any) -> bytes:
    """The contents of anything bytes-like. Anything else raises `TypeError` or `ValueError`."""
    view = memoryview(payload)
    if _holds_addresses(view.format):
        raise AddressesError(
            "an array of objects or pointers, whose bytes are addresses in memory and not its values."
            " Give it a numeric dtype, or use int.to_bytes for integers beyond 64 bits"
        )
    return view.tobytes()


@lru_cache(maxsize=64)
def _holds_addresses(buffer_format: str) -> bool:
    return _ADDRESS_CODE.search(_FIELD_NAME.sub("", buffer_format)) is not None


class Caller:
    """Calls `tick` once per tick. `now` is the tick being run."""

    may_sleep = False
    """Whether there is any point in asking for `wake_tick`."""

    def __init__(self, app: App) -> None:
        self.app = app
        self.now = app.start_tick
        self._host = app._host  # taken before `setup`, which may use that name for something of its own
        self._cells = self._host.beacon.cells
        self._sources = list(app.inputs)
        self._sizes = {target: link.frame_size for target, link in app.outputs.items()}
        # With these types, numpy cuts a link's bytes into a list of frames faster than slicing would.
        self._frame_types = [np.dtype((np.void, link.frame_size)) for link in app.inputs.values()]
        self._sent: dict[str, list[bytes]] = {}  # by target: a frame for each tick of the latest call

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        """Run `count` ticks from `tick` on, and return what they send."""
        sizes = self._sizes
        cells = self._cells
        run_tick = self.app.tick
        sent = {target: [bytes(size)] * count for target, size in sizes.items()}  # idle, until replaced
        self._sent = sent
        frames_by_link = [
            np.frombuffer(data, frame_type).tolist()
            for data, frame_type in zip(inputs, self._frame_types, strict=True)
        ]
        for index, inbox in zip(range(count), self._inboxes(frames_by_link), strict=False):
            now = tick + index
            self.now = now
            cells[STEP] = index
            outbox = run_tick(now, inbox)
            if outbox is not None:
                if type(outbox) is not dict:
                    outbox = self._as_dict(outbox)
                for target, payload in outbox.items():
                    if type(payload) is not bytes or len(payload) != sizes.get(target):
                        payload = self._as_frame(target, payload)
                    sent[target][index] = payload
        return [b"".join(frames) for frames in sent.values()]

    def stepper(
        self, tick: int, inputs: Sequence[Iterable[bytes]], sent: Mapping[str, list[bytes]]
    ) -> Callable[[int], None]:
        """A function that runs one tick, and is given 0 for `tick`, then 1, and so on.

        It takes a frame from each of the `inputs` only then, and puts those that it sends at that index.
        """
        app = self.app
        sizes = self._sizes
        inboxes = self._inboxes(inputs)

        def step(index: int) -> None:
            now = tick + index
            self.now = now
            outbox = app.tick(now, next(inboxes))
            if outbox is not None:
                if type(outbox) is not dict:
                    outbox = self._as_dict(outbox)
                for target in outbox:
                    payload = outbox[target]
                    if type(payload) is not bytes or len(payload) != sizes.get(target):
                        payload = self._as_frame(target, payload)
                    sent[target][index] = payload

        return step

    def sent_before_failure(self, tick: int) -> tuple[int, list[bytes]]:
        """How many ticks of a call that began at `tick` went well, and what they sent."""
        count = self.now - tick
        return count, [b"".join(frames[:count]) for frames in self._sent.values()]

    def wake_tick(self, tick: int) -> float:
        """The first tick from `tick` on with anything to do, if only idle frames come. It may be infinite."""
        return tick

    def listens(self) -> bool:
        """Whether a frame that is not idle could give it something to do before its `wake_tick`."""
        return True

    def work_left_undone(self) -> list[RunWarning]:
        """What the application had still to do when the run ended."""
        return []

    def link_changed(self, source: str) -> None:
        """The link from this source has gone down or come back, and the application is told next."""

    def stop(self) -> None:
        """The application has run its last tick, and its `teardown` comes next."""

    def crash(self) -> None:
        """A fault has struck the application, which is now discarded."""

    def release(self) -> None:
        """Let go of the application, so that it and its files go at once, even if it refers back to this."""
        del self.app

    def _inboxes(self, frames_by_link: Sequence[Iterable[bytes]]) -> Iterator[dict[str, bytes]]:
        """Each is dict(zip(sources, frames)). Written out for a few sources, that is three times as fast."""
        match self._sources:
            case []:
                return map(dict, repeat(()))
            case [only]:
                return ({only: frame} for frame in frames_by_link[0])
            case [first, second]:
                return ({first: one, second: other} for one, other in zip(*frames_by_link, strict=False))
        return map(dict, map(zip, repeat(self._sources), zip(*frames_by_link, strict=False)))

    def _as_dict(self, outbox: object) -> dict[str, Any]:
        if not isinstance(outbox, Mapping):
            kind = type(outbox).__name__
            raise AppCallError(f"returned a {kind}; return a dict from targets' names to payloads, or None")
        return dict(outbox)

    def _frame_size_to(self, target: object) -> int:
        """The size of the frames that go to `target`. Anything but a neighbour's name is refused."""
        if not isinstance(target, str) or target not in self._sizes:
            links = f"its links go to {', '.join(self._sizes)}" if self._sizes else "it has no outgoing link"
            raise AppCallError(f"sent a payload to {target!r:.80}, which is no neighbour: {links}")
        return self._sizes[target]

    def _too_long(self, target: str, length: int) -> AppCallError:
        return AppCallError(
            f"sent {target} a payload of {length} bytes, too long for frames of {self._sizes[target]}."
            f" Send less per tick, or set frame_size = {length}"
        )

    def _as_frame(self, target: str, payload: Any) -> bytes:
        """Any bytes-like payload, or None, padded with zeros to a whole frame."""
        size = self._frame_size_to(target)
        if type(payload) is bytes and len(payload) <= size:
            return payload.ljust(size, b"\0")
        try:
            frame = b"" if payload is None else bytes_of(payload)
        except AddressesError as error:
            raise AppCallError(f"sent {target} {error}") from None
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
        # With each source, its place among the inputs, and the type that makes a row of each of its frames.
        self._readers = [
            (source, place, np.dtype((_UINT8, (link.frame_size,))))
            for place, (source, link) in enumerate(app.inputs.items())
        ]

    def __call__(self, tick: int, count: int, inputs: list[bytes]) -> list[bytes]:
        self.now = tick
        inbox = {}
        for source, place, row_type in self._readers:
            inbox[source] = _from_buffer(inputs[place], row_type)
        host = self._host
        host.block = range(tick, tick + count)
        try:
            outbox: Any = self.app.block(host.block, inbox)
        finally:
            host.block = None
        if type(outbox) is not dict:
            outbox = {} if outbox is None else self._as_dict(outbox)
        outputs = []
        well_formed = 0
        for target, size in self._sizes.items():
            array = outbox.get(target)
            if type(array) is _ARRAY and array.dtype is _UINT8 and array.shape == (count, size):
                outputs.append(array.tobytes())
                well_formed += 1
            else:
                outputs.append(self._as_frames(target, array, count))
        if well_formed != len(outbox):
            for target in outbox:
                self._frame_size_to(target)  # raises if that is no neighbour
        return outputs

    def sent_before_failure(self, tick: int) -> tuple[int, list[bytes]]:
        """A block succeeds or fails as a whole."""
        return 0, []

    def _as_frames(self, target: str, array: Any, count: int) -> bytes:
        """An array with short rows, or None, padded with zeros to `count` whole frames."""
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


def caller_for(app: App) -> Caller:
    """A caller of whichever of `tick` and `block` the most derived class defines, or of `block` if both."""
    own_type: type[Caller] | None = getattr(app, "_caller_type", None)  # as a Script and an Actor have
    if own_type:
        return own_type(app)
    for kind in type(app).__mro__:
        if "block" in vars(kind):
            return BlockCaller(app)
        if "tick" in vars(kind):
            break
    return Caller(app)
