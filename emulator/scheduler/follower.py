"""The application with which a node follows its part of a calendar.

Frames carry nothing but values: the tick on which one is read says what it is. For each block the follower
stores the frames that arrive, calls the tasks that start, and copies out the frames that leave. The
checker has made sure that nothing is used before its tick, so that order is right wherever blocks are cut.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from emulator.guard.beacon import STEP
from emulator.model.network import Network
from emulator.model.warnings import RunWarning, WarningKind
from emulator.programs.app import App, Frames
from emulator.programs.calls import AppCallError, BlockCaller
from emulator.scheduler.task import Task


class Agenda:
    """Says which of some recurring stretches of ticks touch each block, from tick `now` on.

    `entries` holds the ticks of each stretch in iteration 0. All of them recur every `period` ticks.
    """

    def __init__(self, period: int, now: int, entries: Sequence[range]) -> None:
        self.period = period
        self.lengths = [len(ticks) for ticks in entries]
        self.upcoming = []  # a heap of (first tick, entry, iteration): the next occurrence of each entry
        for entry, ticks in enumerate(entries):
            iteration = max(0, (now - ticks.stop) // period + 1)
            self.upcoming.append((ticks.start + iteration * period, entry, iteration))
        self.upcoming.sort()

    def during(self, ticks: range) -> Iterator[tuple[int, int, int]]:
        """(first tick, entry, iteration) of all that touch these ticks, which follow the last call's."""
        upcoming = self.upcoming
        unfinished = []  # these reach into the next block, and so come up again
        while upcoming and upcoming[0][0] < ticks.stop:
            first, entry, iteration = upcoming[0]
            yield upcoming[0]
            if first + self.lengths[entry] > ticks.stop:
                unfinished.append(heapq.heappop(upcoming))
            else:
                heapq.heapreplace(upcoming, (first + self.period, entry, iteration + 1))
        for occurrence in unfinished:
            heapq.heappush(upcoming, occurrence)


def _overlap(ticks: range, first: int, frames: int) -> tuple[slice, slice]:
    """Where a block and a value's ticks meet: as rows of the block, and as frames of the value."""
    start = max(first, ticks.start)
    stop = min(first + frames, ticks.stop)
    return slice(start - ticks.start, stop - ticks.start), slice(start - first, stop - first)


class _FollowerCaller(BlockCaller):
    """Calls a follower as any block application, and at the end looks for tasks that never ran."""

    app: Follower

    def __init__(self, follower: Follower) -> None:
        super().__init__(follower)
        follower.caller = self

    def move_to(self, tick: int, ticks: range) -> None:
        """Date what a task prints, and any hang or crash, by its start and not by the block's first tick."""
        self.now = tick
        self._cells[STEP] = tick - ticks.start

    def work_left_undone(self) -> list[RunWarning]:
        follower = self.app
        warnings = []
        for task in follower.tasks:
            # A task that began before a restart has run, though this instance never called it.
            if not task.iterations and task.first_start >= follower.start_tick:
                message = (
                    f"The task {task.name!r} never ran: the run ended before its first start,"
                    f" on tick {task.first_start} of {follower.node}. Raise run.ticks."
                )
                warnings.append(RunWarning(WarningKind.TASK_NEVER_RAN, message, follower.node))
        return warnings


class Follower(App):
    """Calls one node's tasks and moves their values. Its parameters come from `parts.py`."""

    _caller_type = _FollowerCaller
    _resolved: Network
    caller: _FollowerCaller

    def setup(self) -> None:
        self.period = self.params["period"]
        self.size = self.params["frame_size"]
        self.tasks = [Task(part, self._resolved, self.size) for part in self.params["tasks"]]
        self.sends = self.params["sends"]
        self.receives = self.params["receives"]
        starts = [range(part["start"], part["start"] + 1) for part in self.params["tasks"]]
        departures = [range(hop["send"], hop["send"] + hop["frames"]) for hop in self.sends]
        self.starting = Agenda(self.period, self.start_tick, starts)
        self.leaving = Agenda(self.period, self.start_tick, departures)
        self._plan_arrivals(self.start_tick)
        # (store, iteration) → a value, from its first frame until its use. The calendar bounds them.
        self.values: dict[tuple[int, int], Frames] = {}
        self.calls = self.counter("task_calls", "Calls of this node's scheduled tasks.")

    def _plan_arrivals(self, now: int) -> None:
        """Work out when values arrive. That depends on λ, which may change when a link is restored."""
        arrivals = []
        for hop in self.receives:
            link = self.inputs[hop["peer"]]
            if link.up and link.logical_latency > hop["most_latency"]:
                raise AppCallError(
                    f"cannot keep to the calendar: the link from {link.source} came back with a logical "
                    f"latency of {link.logical_latency}, and the calendar allows {hop['most_latency']}",
                    now,
                )
            first = hop["send"] + min(link.logical_latency, hop["most_latency"])
            arrivals.append(range(first, first + hop["frames"]))
        self.arriving = Agenda(self.period, now, arrivals)

    def link_up(self, now: int, source: str, logical_latency: int) -> None:
        self._plan_arrivals(now)

    def block(self, ticks: range, inbox: Mapping[str, Frames]) -> Mapping[str, Frames]:
        self._receive(ticks, inbox)
        for start, entry, iteration in self.starting.during(ticks):
            self.caller.move_to(start, ticks)
            self._call(self.tasks[entry], iteration, start)
        return self._send(ticks)

    def _receive(self, ticks: range, inbox: Mapping[str, Frames]) -> None:
        for first, entry, iteration in self.arriving.during(ticks):
            hop = self.receives[entry]
            key = (hop["store"], iteration)
            rows, frames = _overlap(ticks, first, hop["frames"])
            if key not in self.values:
                self.values[key] = np.zeros((hop["frames"], self.size), np.uint8)
            self.values[key][frames] = inbox[hop["peer"]][rows, : self.size]

    def _send(self, ticks: range) -> dict[str, Frames]:
        outbox: dict[str, Frames] = {}
        for first, entry, iteration in self.leaving.during(ticks):
            hop = self.sends[entry]
            key = (hop["store"], iteration)
            rows, frames = _overlap(ticks, first, hop["frames"])
            value = self.values.get(key)
            if value is None:  # it came while this node was down
                continue
            if frames.stop == hop["frames"]:
                del self.values[key]
            peer = hop["peer"]
            if peer not in outbox:
                outbox[peer] = np.zeros((len(ticks), self.outputs[peer].frame_size), np.uint8)
            outbox[peer][rows, : self.size] = value[frames]
        return outbox

    def _call(self, task: Task, iteration: int, now: int) -> None:
        """Run one iteration of a task, and store what it returns. An input that is missing reads as zeros."""
        inputs = {}
        for channel in task.inputs:
            value = self.values.pop((channel["store"], iteration - channel["lag"]), None)
            inputs[channel["task"]] = (
                bytes(channel["frames"] * self.size) if value is None else value.tobytes()
            )
        for channel, padded in zip(task.outputs, task.call(iteration, inputs, now), strict=True):
            self.values[channel["store"], iteration] = np.frombuffer(padded, np.uint8).reshape(-1, self.size)
        self.calls.inc()

    def result(self) -> object:
        """Each task's record. Tasks with no outgoing channel come first, since they hold the answers."""
        tasks = sorted(self.tasks, key=lambda task: bool(task.outputs))
        return {task.name: task.record() for task in tasks} or None
