"""The application with which a node follows its part of a calendar.

Frames carry nothing but values: the tick on which one is read says what it is. For each block the follower
files away the frames that arrive, calls the tasks that start, and copies out the frames that leave. The
checker has made sure that nothing is used before its tick, so that order is right wherever blocks are cut.
"""

from __future__ import annotations

import hashlib
import heapq
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from emulator.model.network import Network
from emulator.programs.app import App, Frames
from emulator.programs.loading import load
from emulator.programs.program import AppCallError
from emulator.tracebacks import describe
from emulator.words import suggestion

SHOWN = 16
"""How many bytes of each channel's last value go into a task's result."""


class Agenda:
    """Things that recur every period, each given as (its first tick, its length), from tick `now` on."""

    def __init__(self, period: int, now: int, spans: Sequence[tuple[int, int]]) -> None:
        self.period, self.lengths = period, [length for _, length in spans]
        self.upcoming = []
        for entry, (first, length) in enumerate(spans):
            iteration = max(0, (now - first - length) // period + 1)
            self.upcoming.append((first + iteration * period, entry, iteration))
        self.upcoming.sort()

    def during(self, ticks: range) -> Iterator[tuple[int, int, int]]:
        """(first tick, entry, iteration) of all that touch these ticks, which follow the last call's."""
        upcoming, unfinished = self.upcoming, []
        while upcoming and upcoming[0][0] < ticks.stop:
            first, entry, iteration = due = upcoming[0]
            yield due
            if first + self.lengths[entry] > ticks.stop:
                unfinished.append(heapq.heappop(upcoming))
            else:
                heapq.heapreplace(upcoming, (first + self.period, entry, iteration + 1))
        for due in unfinished:
            heapq.heappush(upcoming, due)


def _overlap(ticks: range, first: int, frames: int) -> tuple[slice, slice]:
    """Where a block and a value's ticks meet: as rows of the block, and as frames of the value."""
    start, stop = max(first, ticks.start), min(first + frames, ticks.stop)
    return slice(start - ticks.start, stop - ticks.start), slice(start - first, stop - first)


class Task:
    """One task's function, and the record of its calls."""

    def __init__(self, part: Mapping[str, Any], network: Network) -> None:
        self.name, self.inputs, self.outputs = part["name"], part["inputs"], part["outputs"]
        code = next(task.code for task in network.tasks if task.name == self.name)
        assert code is not None
        self.function = partial(load(code), **code.params)
        self.readers = {output["task"] for output in self.outputs}
        self.iterations = 0
        self.digest = hashlib.sha256()
        self.sent: dict[str, bytes] = {}
        self.answer = "null"  # as JSON: what it last returned, if no channel leaves it

    def record(self) -> dict[str, object]:
        heads = {name: value[:SHOWN].hex() + "…" * (len(value) > SHOWN) for name, value in self.sent.items()}
        last = heads or json.loads(self.answer)
        return {"iterations": self.iterations, "last": last, "digest": self.digest.hexdigest()}


class Follower(App):
    _resolved: Network

    def setup(self) -> None:
        self.period, self.size = self.params["period"], self.params["frame_size"]
        self.tasks = [Task(part, self._resolved) for part in self.params["tasks"]]
        self.sends, self.receives = self.params["sends"], self.params["receives"]
        self.starting = Agenda(
            self.period, self.start_tick, [(part["start"], 1) for part in self.params["tasks"]]
        )
        self.leaving = Agenda(
            self.period, self.start_tick, [(hop["send"], hop["frames"]) for hop in self.sends]
        )
        self._aim(self.start_tick)
        # (store, iteration) → a value, from its first frame until its use. The calendar bounds them.
        self.values: dict[tuple[int, int], Frames] = {}
        self.calls = self.counter("task_calls", "Calls of this node's scheduled tasks.")

    def _aim(self, now: int) -> None:
        spans = []
        for hop in self.receives:
            link = self.inputs[hop["peer"]]
            if link.up and link.logical_latency > hop["most_latency"]:
                raise AppCallError(
                    f"cannot keep to the calendar: the link from {link.source} came back with a logical "
                    f"latency of {link.logical_latency}, and the calendar allows {hop['most_latency']}",
                    now,
                )
            spans.append((hop["send"] + min(link.logical_latency, hop["most_latency"]), hop["frames"]))
        self.arriving = Agenda(self.period, now, spans)

    def link_up(self, now: int, source: str, logical_latency: int) -> None:
        self._aim(now)

    def block(self, ticks: range, inbox: Mapping[str, Frames]) -> Mapping[str, Frames]:
        values, size = self.values, self.size
        for first, entry, iteration in self.arriving.during(ticks):
            hop = self.receives[entry]
            key, (rows, frames) = (hop["store"], iteration), _overlap(ticks, first, hop["frames"])
            if key not in values:
                values[key] = np.zeros((hop["frames"], size), np.uint8)
            values[key][frames] = inbox[hop["peer"]][rows, :size]

        for start, entry, iteration in self.starting.during(ticks):
            self._call(self.tasks[entry], iteration, start)

        outbox: dict[str, Frames] = {}
        for first, entry, iteration in self.leaving.during(ticks):
            hop = self.sends[entry]
            key, (rows, frames) = (hop["store"], iteration), _overlap(ticks, first, hop["frames"])
            value = values.pop(key, None) if frames.stop == hop["frames"] else values.get(key)
            if value is not None:  # it is missing only if it came while this node was down
                if (peer := hop["peer"]) not in outbox:
                    outbox[peer] = np.zeros((len(ticks), self.outputs[peer].frame_size), np.uint8)
                outbox[peer][rows, :size] = value[frames]
        return outbox

    def _call(self, task: Task, iteration: int, now: int) -> None:
        inputs = {}
        for channel in task.inputs:
            value = self.values.pop((channel["store"], iteration - channel["lag"]), None)
            inputs[channel["task"]] = (
                bytes(channel["frames"] * self.size) if value is None else value.tobytes()
            )
        read = b"".join(inputs.values())
        title = f"ran iteration {iteration} of task {task.name!r}, which"
        try:
            returned = task.function(iteration, inputs)
        except (Exception, SystemExit) as error:
            raise AppCallError(f"{title} raised {describe(error)}", now) from error
        try:
            if task.outputs:
                task.sent = self._payloads(task, returned)
            else:
                task.answer = _as_text(returned)
        except (TypeError, ValueError) as error:
            raise AppCallError(f"{title} returned {error}", now) from None
        task.digest.update(read)
        for channel in task.outputs:
            padded = task.sent[channel["task"]].ljust(channel["frames"] * self.size, b"\0")
            task.digest.update(padded)
            self.values[channel["store"], iteration] = np.frombuffer(padded, np.uint8).reshape(-1, self.size)
        task.iterations += 1
        self.calls.inc()

    def _payloads(self, task: Task, returned: object) -> dict[str, bytes]:
        if returned is None:
            returned = {}
        if not isinstance(returned, Mapping):
            example = f"{{{task.outputs[0]['task']!r}: payload}}"
            raise TypeError(f"a value of type {type(returned).__name__}. Return a mapping such as {example}")
        for name in returned:
            if name not in task.readers:
                advice = suggestion(str(name), sorted(task.readers))
                raise ValueError(f"a value for {name!r}, to which it has no channel. {advice}")
        sent = {}
        for channel in task.outputs:
            name, frames = channel["task"], channel["frames"]
            try:
                payload = sent[name] = memoryview(returned.get(name, b"")).tobytes()
            except TypeError:
                kind = type(returned[name]).__name__
                raise TypeError(
                    f"a value of type {kind} for {name!r}. Return bytes or a numpy array"
                ) from None
            if len(payload) > frames * self.size:
                raise ValueError(
                    f"{len(payload)} bytes for {name!r}, but that channel holds {frames * self.size} "
                    f"(frames = {frames}, of {self.size} bytes each). "
                    f"Set frames = {-(-len(payload) // self.size)}"
                )
        return sent

    def result(self) -> object:
        """By task, those that no channel leaves first, as theirs are the answers."""
        tasks = sorted(self.tasks, key=lambda task: bool(task.outputs))
        return {task.name: task.record() for task in tasks} or None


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
