"""Calling into the twin's nodes, in whatever order, and what ends them early: a failure or `end_run`."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

from emulator import progress
from emulator.engines.sharing import SharedProcess
from emulator.engines.twin.node import TwinNode
from emulator.engines.watchdog import watching
from emulator.guard.beacon import NODE
from emulator.model import ending
from emulator.model.network import Network
from emulator.model.records import EndRequest, RunFailure, Status, timed_out
from emulator.node.datapath import ProgramError
from emulator.node.frame_queue import UNBOUNDED
from emulator.tracebacks import users_stack

INTERRUPTED = RunFailure(Status.INTERRUPTED, "The twin was stopped before its last tick.")


class FailureOrder(NamedTuple):
    """Decides which of several failures the twin reports: the first by the one clock, and then by name."""

    tick: int  # counted from the node's start
    node: str


class Turns:
    """Gives the process to one node at a time, and keeps the earliest failure."""

    def __init__(
        self,
        network: Network,
        nodes: Mapping[str, TwinNode],
        process: SharedProcess,
        on_error: Callable[[BaseException], None] | None,
        *,
        is_replay: bool,
    ) -> None:
        self.network = network
        self.nodes = nodes
        self.process = process
        self.is_replay = is_replay  # of a run, in which a node may end before its targets have what they need
        self.has_faults = any(node.record.events for node in nodes.values())
        self.stop_delay = ending.stop_delay(network)
        """No node may get further than this past a tick on which another could still call `end_run`."""
        self.current = next(iter(nodes.values()))
        self.beacon = self.current.seat.host.beacon
        self.ended_by: EndRequest | None = None
        self.failure: RunFailure | None = None
        self.failed_at = FailureOrder(UNBOUNDED, "")
        self.first_end = min(node.end for node in nodes.values())  # unless there is a failure
        self._on_error = on_error
        self._calls = 0
        for node in nodes.values():
            node.datapath.on_end_run = partial(self._end_run, node.name)

    def call(self, node: TwinNode, method: Callable[..., object], *arguments: object) -> object:
        """Call into a node's application. If that fails, the failure is kept and the result is None."""
        process = self.process
        output = process.output
        if process.is_divided and node is not self.current:
            process.switch(self.current.seat, node.seat)
        self.current = node
        self._calls += 1
        self.beacon.cells[NODE] = node.index
        output.current = node.console
        try:
            return method(*arguments)
        except ProgramError as error:
            self.fail_in_call(node, error)
            return None
        finally:
            if output.has_news:
                output.hand_on()

    def fail_in_call(self, node: TwinNode, error: ProgramError) -> None:
        """As `fail`, except that quitting a debugger only stops the run."""
        if _is_debugger_quit(error.__cause__):
            raise KeyboardInterrupt from None
        self.fail(node, error.failure, error.__cause__)

    def fail(self, node: TwinNode, failure: RunFailure, cause: BaseException | None) -> None:
        """End a node that has failed. The others go on up to the same tick, as one may fail sooner."""
        if failure.tick is None or node.datapath.ticks_run == node.end:
            tick = node.end  # in `result`
        else:
            tick = failure.tick - node.spec.start_tick
        node.end = node.datapath.ticks_run
        failed_at = FailureOrder(tick, node.name)
        if failed_at < self.failed_at:
            self.failure = failure
            self.failed_at = failed_at
            if self._on_error and cause:
                self._on_error(cause)
        for other in self.nodes.values():
            other.end = min(other.end, tick + 1)

    def overdue(self, error: BaseException) -> RunFailure:
        """The failure for a call that the watchdog has broken off."""
        name = self.current.name
        tick = self.current.program.now
        stack = traceback.extract_tb(error.__traceback__)
        stack.pop()  # the signal's handler
        return timed_out("application", name, tick, self.network.run.app_timeout_s, users_stack(stack))

    def watching(self, timeout_s: float) -> AbstractContextManager[None]:
        output = self.process.output
        return watching(self._place, timeout_s, lambda: output.listener_is_busy, self.beacon.beat)

    def tell_progress(self, ticks: int) -> None:
        length = self.current.length
        progress.tell("Running the twin", None if length == UNBOUNDED else ticks / max(length, 1))

    def _place(self) -> object:
        """A value that changes for as long as the applications make progress."""
        node = self.current
        return self._calls, node.index, node.program.now, node.program.host.signs_of_life

    def _end_run(self, name: str, tick: int) -> None:
        request = EndRequest(name, tick)
        self.ended_by = ending.first_request(self.network, [self.ended_by, request])
        if self.is_replay:  # whose length is known
            return
        ticks = ending.ticks_after(self.network, request)
        self.first_end = min(self.first_end, ticks)
        for node in self.nodes.values():
            if ticks < node.length:
                node.length = max(ticks, node.datapath.ticks_run)
                node.end = min(node.end, node.length)
                node.end_at(ticks, self.network)


def _is_debugger_quit(error: BaseException | None) -> bool:
    bdb = sys.modules.get("bdb")  # not imported here: if nothing has loaded it, no debugger ran
    return isinstance(error, getattr(bdb, "BdbQuit", ()))
