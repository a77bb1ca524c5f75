"""One task as its node runs it: the user's function or instance, and the checking of what it returns."""

from __future__ import annotations

import copy
import hashlib
import json
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from emulator.model.network import Network
from emulator.programs.calls import AddressesError, AppCallError, bytes_of
from emulator.programs.loading import keeps_state, load
from emulator.scheduler.typed import ArrayType
from emulator.tracebacks import describe
from emulator.words import suggestion

SHOWN_BYTES = 16
"""How many bytes of each channel's last value go into a task's result."""


class Task:
    """One task's code, and the record of its calls. A crash loses both, and a restart makes them anew."""

    def __init__(self, part: Mapping[str, Any], network: Network, frame_size: int) -> None:
        self.name = part["name"]
        self.first_start = part["start"]
        self.inputs = part["inputs"]
        self.outputs = part["outputs"]
        self.iterations = 0
        self._frame_size = frame_size
        self._readers = {output["task"] for output in self.outputs}
        typed = [channel for channel in network.channels if channel.dtype]
        self._types_in = {each.source: ArrayType(each) for each in typed if each.target == self.name}
        self._types_out = {each.target: ArrayType(each) for each in typed if each.source == self.name}
        self._digest = hashlib.sha256()
        self._sent: dict[str, bytes] = {}
        self._answer = "null"  # as JSON: what it last returned, if no channel leaves it

        code = next(task.code for task in network.tasks if task.name == self.name)
        assert code is not None
        found = load(code)
        if not keeps_state(found):
            self._function = partial(found, **code.params)
            return
        try:
            self._function = found(**copy.deepcopy(dict(code.params)))
        except (Exception, SystemExit) as error:
            raise AppCallError(f"made the task {self.name!r}, which raised {describe(error)}") from error

    def call(self, iteration: int, inputs: dict[str, Any], now: int) -> list[bytes]:
        """Run one iteration on the bytes of its inputs. Returns whole frames for each of `outputs`."""
        read = b"".join(inputs.values())
        for source, array_type in self._types_in.items():
            inputs[source] = array_type.from_bytes(inputs[source])
        title = f"ran iteration {iteration} of task {self.name!r}, which"
        try:
            returned = self._function(iteration, inputs)
        except (Exception, SystemExit) as error:
            raise AppCallError(f"{title} raised {describe(error)}", now) from error
        try:
            if self.outputs:
                self._sent = self._payloads(returned)
            else:
                self._answer = _as_text(returned)
        except (TypeError, ValueError) as error:
            raise AppCallError(f"{title} returned {error}", now) from None
        self.iterations += 1
        padded = [self._padded(channel) for channel in self.outputs]
        for value in read, *padded:
            self._digest.update(value)
        return padded

    def record(self) -> dict[str, object]:
        """The task's entry in its node's result."""
        heads = {channel["task"]: self._head(channel) for channel in self.outputs if self._sent}
        last = heads or json.loads(self._answer)
        return {"iterations": self.iterations, "last": last, "digest": self._digest.hexdigest()}

    def _padded(self, channel: Mapping[str, Any]) -> bytes:
        return self._sent[channel["task"]].ljust(channel["frames"] * self._frame_size, b"\0")

    def _head(self, channel: Mapping[str, Any]) -> str:
        if array_type := self._types_out.get(channel["task"]):
            return array_type.head(self._padded(channel))
        value = self._sent[channel["task"]]
        return value[:SHOWN_BYTES].hex() + ("…" if len(value) > SHOWN_BYTES else "")

    def _payloads(self, returned: object) -> dict[str, bytes]:
        """What the task returned, as bytes for each reader. An error's text follows the word "returned"."""
        if returned is None:
            returned = {}
        if not isinstance(returned, Mapping):
            example = f"{{{self.outputs[0]['task']!r}: payload}}"
            raise TypeError(f"a value of type {type(returned).__name__}. Return a mapping such as {example}")
        for name in returned:
            if name not in self._readers:
                advice = suggestion(str(name), sorted(self._readers))
                raise ValueError(f"a value for {name!r}, to which it has no channel. {advice}")
        sent = {}
        for channel in self.outputs:
            name = channel["task"]
            frames = channel["frames"]
            if name in self._types_out and name in returned:
                sent[name] = self._types_out[name].to_bytes(returned[name])
                continue
            try:
                payload = bytes_of(returned.get(name, b""))
            except AddressesError as error:
                raise ValueError(f"for {name!r} {error}") from None
            except (TypeError, ValueError):
                kind = type(returned[name]).__name__
                raise TypeError(
                    f"a value of type {kind} for {name!r}. Return bytes or a numpy array"
                ) from None
            if len(payload) > frames * self._frame_size:
                raise ValueError(
                    f"{len(payload)} bytes for {name!r}, but that channel holds {frames * self._frame_size} "
                    f"(frames = {frames}, of {self._frame_size} bytes each). "
                    f"Set frames = {math.ceil(len(payload) / self._frame_size)}"
                )
            sent[name] = payload
        return sent


def _as_text(value: object) -> str:
    """JSON, with bytes in hexadecimal."""

    def plain(other: Any) -> Any:
        if isinstance(other, bytes | bytearray | memoryview):
            return other.hex()
        if isinstance(other, Mapping):
            return dict(other)
        if hasattr(other, "tolist"):
            return other.tolist()
        raise TypeError(f"it holds a {type(other).__name__}")

    try:
        return json.dumps(value, default=plain, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"what JSON cannot hold: {error}") from None
