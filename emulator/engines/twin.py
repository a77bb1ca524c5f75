"""The equivalent synchronous system: every application in one process, on one clock and delay lines.

The clock counts each node's ticks from its own `start_tick`. A link is a byte queue between two
datapaths, the same ones that a real node runs. What a node computes depends only on the frames that it
reads, so the nodes need not move in step: they take turns, each running a block of the ticks whose frames
it has. That also serves a link whose delay is zero, or negative, as it can be once restored.

A node whose frames pile up unread sits out its turns, which keeps memory flat. Nor does any node get
further ahead of the slowest than the delay of `end_run`, so none has passed the end when that is called.
"""

from __future__ import annotations

import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from emulator import progress
from emulator.engines.replayed_faults import predicted_boot, predicted_faults
from emulator.engines.requirements import require_end
from emulator.engines.sharing import Seat, SharedProcess
from emulator.engines.watchdog import watching
from emulator.errors import InputError
from emulator.guard.beacon import NODE
from emulator.model import ending
from emulator.model.boot.start import Start, with_latencies
from emulator.model.network import Network
from emulator.model.records import EndRequest, Event, NodeRecord, RunFailure, Status, Tap, timed_out
from emulator.model.tick_faults import Unclocked
from emulator.model.warnings import RunWarning
from emulator.node.datapath import Datapath, ProgramError
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.line import Line
from emulator.programs.interrupting import Overdue
from emulator.programs.isolation.program import may_end_run, program_for
from emulator.programs.journal import Journal
from emulator.programs.program import OnPrint
from emulator.store.taps import attached, node_of
from emulator.tracebacks import users_stack

_BLOCK_TICKS = 4096  # the most in one turn ...
_BLOCK_BYTES = 1 << 18  # ... and on one link, unless a single frame is larger
_INTERRUPTED = RunFailure(Status.INTERRUPTED, "The twin was stopped before its last tick.")


def simulate(
    network: Network,
    *,
    events: Iterable[Event] = (),
    taps: Iterable[Tap] = (),
    on_print: OnPrint | None = None,
    until: Mapping[str, int] | None = None,
    results_of: Collection[str] | None = None,
    listeners: Iterable[tuple[Tap, Callable[[bytes], object]]] = (),
    folder_of: Callable[[str], Path] | None = None,
    journal_of: Callable[[str], Journal] | None = None,
    on_error: Callable[[BaseException], None] | None = None,
) -> list[NodeRecord]:
    """Run the applications, with the faults that `events` tell of. Ctrl-C gives records that say so.

    With `until`, each node runs that many ticks, or as many of them as its sources allow. `results_of`
    names the nodes to ask for a result, if not all. `listeners` are taps whose frames go to a function.
    Without `folder_of`, the nodes get scratch folders. `on_error` is given the exception behind a failure.
    `journal_of` gives each node's journal, for a caller that will read them.
    """
    if on_print:
        on_print = partial(_pass_on, on_print)
    process = SharedProcess(network, on_print, folder_of)
    with process.hosting(), ExitStack() as stack:
        twin = _Twin(network, events, process, until, on_error, journal_of)
        taps_at = defaultdict(list)
        for tap in taps:
            taps_at[node_of(tap)].append(tap)
        for name, own in taps_at.items():
            stack.enter_context(attached(twin.nodes[name].datapath, name, own))
        for tap, listener in listeners:
            twin.nodes[node_of(tap)].datapath.taps.append((tap, listener))
        return twin.run(network.index if results_of is None else results_of)


def with_predicted_faults(network: Network, **options: Any) -> list[NodeRecord]:
    """As `simulate`, after the network's boot and with its faults. `predict` gives what needs clocks."""
    if network.boot is None:
        return _with_faults(network, **options)
    try:
        start = predicted_boot(network)
    except KeyboardInterrupt:
        start = Start({}, _INTERRUPTED)
    if start.failure:
        records = [NodeRecord(name, failure=start.failure) for name in network.index]
    else:
        records = _with_faults(with_latencies(network, start.nodes), **options)
    for record in records:
        record.boot = start.nodes.get(record.name)
    return records


def _with_faults(network: Network, **options: Any) -> list[NodeRecord]:
    if not network.faults:
        return simulate(network, **options)
    if all(fault.tick is not None for fault in network.faults):
        return _with_faults_by_tick(network, **options)
    try:
        prediction = predicted_faults(network)
        records = simulate(network, events=prediction.events, **options)
        if records[0].ended_by:
            prediction = predicted_faults(ending.shortened(network, records[0].ended_by))
    except KeyboardInterrupt:
        return [NodeRecord(name, failure=_INTERRUPTED) for name in network.index]
    prediction.add_to(records)
    return records


def _with_faults_by_tick(network: Network, **options: Any) -> list[NodeRecord]:
    nodes = [Unclocked(network, name) for name in network.index]
    records = simulate(network, events=[event for node in nodes for event in node.events], **options)
    for record, node in zip(records, nodes, strict=True):
        ticks_begun = record.ticks + bool(record.failure)  # a fault comes before the tick that fails
        end = network.start_ticks[record.name] + ticks_begun
        record.events = [event for event in record.events if event.tick < end]
        record.faults_not_reached = node.faults_not_reached(ticks_begun)
    return records


def _pass_on(on_print: OnPrint, node: str, tick: int, line: str) -> None:
    try:
        on_print(node, tick, line)
    except BrokenPipeError:  # as after `| head`, for which the application is not to blame
        raise KeyboardInterrupt from None


def _is_debugger_quit(error: BaseException | None) -> bool:
    bdb = sys.modules.get("bdb")  # not imported here: if nothing has loaded it, no debugger ran
    return isinstance(error, getattr(bdb, "BdbQuit", ()))


@dataclass(frozen=True, slots=True)
class _OutgoingLine:
    """A delay line as its source sees it."""

    unread: Line
    enough_bytes: int  # with more than this unread, the source sits out its turns


class _FailureOrder(NamedTuple):
    """Decides which of several failures the twin reports: the first by the one clock, and then by name."""

    tick: int  # counted from the node's start
    node: str


class _Node:
    """One node of the twin: its application, and the datapath between that and the delay lines."""

    def __init__(
        self, network: Network, seat: Seat, lines: Mapping[str, Line], end: int, journal: Journal | None
    ) -> None:
        name = seat.name
        inputs = network.inputs[name]
        outputs = network.outputs[name]
        self.name = name
        self.spec = network.node(name)
        self.length = end  # the ticks that it is meant to run
        self.end = end  # those that it will, if a failure or a source cuts it short
        self.index = network.index[name]
        self.seat = seat
        self.console = seat.host.console
        self.program = program_for(network, name, seat.host, journal)
        incoming = {link.source: lines[link.name] for link in inputs}
        outgoing = {link.target: lines[link.name] for link in outputs}
        self.datapath = Datapath(network, name, self.program, incoming, outgoing)
        self.record = NodeRecord(name, fingerprint=network.fingerprint, warnings=self.program.warnings)
        widest = max((link.frame_size for link in (*inputs, *outputs)), default=1)
        self.block_ticks = max(1, min(_BLOCK_TICKS, _BLOCK_BYTES // widest))
        self._outgoing = [
            _OutgoingLine(
                lines[link.name], (network.relative_latency(link) + self.block_ticks) * link.frame_size
            )
            for link in outputs
        ]

    def runnable(self, bound: int) -> int:
        """How many ticks it can run in its next turn, without having run more than `bound` in all."""
        end = self.end if self.end < bound else bound
        return min(self.datapath.runnable(), end - self.datapath.ticks_run, self.block_ticks)

    def end_at(self, ticks: int, network: Network) -> None:
        """A fault that is dated by a tick comes with that tick, and so does not come after the last one."""
        if any(fault.tick is not None for fault in network.faults):
            pending = self.datapath.pending
            pending[:] = [event for event in pending if event.tick < self.spec.start_tick + ticks]
        self.datapath.end_at(ticks)

    def is_ahead(self) -> bool:
        """Whether some target has so much left to read that this node should wait."""
        for line in self._outgoing:  # noqa: SIM110 (a generator costs more, and this is on every turn)
            if line.unread.end - line.unread.start > line.enough_bytes:
                return True
        return False

    def awaited(self) -> list[str]:
        """The sources whose next frame it lacks."""
        return self.datapath.starved() if self.datapath.ticks_run < self.end else []

    def drop_unread(self, network: Network) -> None:
        """Empty its lines of what no tick will read: after its end, and while a link is cut."""
        for source, queue in self.datapath.queues.items():
            if self.datapath.ticks_run >= self.end:
                queue.discard(UNBOUNDED)
            elif not queue.up:
                # The source's frame that each coming restore will read first.
                resumptions = (
                    event.tick - event.logical_latency - network.node(source).start_tick
                    for event in self.datapath.pending
                    if event.source == source and event.logical_latency is not None
                )
                queue.discard(min(resumptions, default=UNBOUNDED))


class _Twin:
    """Gives the nodes their turns until all have ended, and keeps the earliest failure."""

    def __init__(
        self,
        network: Network,
        events: Iterable[Event],
        process: SharedProcess,
        until: Mapping[str, int] | None,
        on_error: Callable[[BaseException], None] | None,
        journal_of: Callable[[str], Journal] | None,
    ) -> None:
        self._process = process
        self._output = process.output
        self._on_error = on_error
        self._network = network
        self._may_stop_short = until is not None  # a node may end before its targets have what they need
        lines = {link.name: Line() for link in network.links}
        ends = until or dict.fromkeys(network.index, network.run.ticks or UNBOUNDED)
        self.nodes: dict[str, _Node] = {}
        for name, seat in process.seats.items():
            self.nodes[name] = _Node(
                network, seat, lines, ends[name], journal_of(name) if journal_of else None
            )
            self.nodes[name].datapath.on_end_run = self._end_run
        self._stop_delay = ending.stop_delay(network)
        self._ended_by: EndRequest | None = None
        self._has_faults = False
        for event in events:
            self.nodes[event.node].record.events.append(event)
            self._has_faults = True
        self._current = next(iter(self.nodes.values()))
        self._beacon = self._current.seat.host.beacon
        self._turns = 0
        self._failure: RunFailure | None = None
        self._failed_at = _FailureOrder(UNBOUNDED, "")

    def run(self, results_of: Collection[str]) -> list[NodeRecord]:
        """Run every node. Those of `results_of` are asked for their results, if they run their length."""
        nodes = list(self.nodes.values())
        try:
            with self._watching(self._network.run.app_timeout_s):
                self._run_applications(nodes, results_of)
        except Overdue as error:
            self._fail(self._current, self._overdue(error), error)
        except KeyboardInterrupt:
            self._failure = self._failure or _INTERRUPTED
        finally:
            self._end_applications(nodes)
        for node in nodes:
            node.record.ticks = min(node.datapath.ticks_run, self._failed_at.tick)
            node.record.failure = self._failure
            node.record.ended_by = self._ended_by
        return [node.record for node in nodes]

    def _run_applications(self, nodes: Sequence[_Node], results_of: Collection[str]) -> None:
        for node in nodes:
            self._call(node, partial(self._process.load, node.seat))
        is_endless = nodes[0].length == UNBOUNDED
        hosts = {node.name: node.seat.host for node in nodes}
        if is_endless and not self._failure and not may_end_run(self._network, hosts):
            require_end(self._network, "twin")
        for node in nodes:
            if not self._failure and node.end:
                self._call(node, partial(self._outside_ticks, node, node.program.start))
            # As on a cluster, even a crash on the first tick follows `setup`.
            for event in node.record.events:
                node.datapath.schedule(event)
        if not self._failure:
            self._run_ticks(nodes)
        for node in nodes:
            if not self._failure and node.name in results_of and node.datapath.ticks_run == node.length:
                node.record.result = self._call(node, node.program.result)

    def _end_applications(self, nodes: Sequence[_Node]) -> None:
        """End each as its own process would: `teardown`, threads, exit handlers and then processes."""
        try:
            with self._watching(self._network.run.app_timeout_s):
                for node in nodes:
                    self._call_at_end(node, node.program.end)
            with self._watching(self._process.exit_limit_s):
                self._add_warnings(self._process.wait_for_threads())
                for node in nodes:
                    self._call(node, partial(self._run_exit_handlers, node))
                self._add_warnings(self._process.wait_for_processes())
        except KeyboardInterrupt:
            self._failure = self._failure or _INTERRUPTED

    def _run_exit_handlers(self, node: _Node) -> None:
        try:
            self._process.run_exit_handlers(node.seat)
        except Overdue:
            if not node.seat.is_given_up:
                self._add_warnings([self._process.give_up(node.seat)])

    def _add_warnings(self, warnings: Iterable[RunWarning]) -> None:
        for warning in warnings:
            self.nodes[str(warning.node)].record.warnings.append(warning)

    def _call_at_end(self, node: _Node, method: Callable[[], None]) -> None:
        """An error now fails a run that has gone well, and is only a note on one that has not."""

        def attempt() -> None:
            try:
                method()
                return
            except ProgramError as error:
                failure = error.failure
                cause = error.__cause__
            except Overdue as error:
                failure = self._overdue(error)
                cause = error
            if self._failure:
                node.record.notes.append(failure.message)
            else:
                self._fail(node, failure, cause)
            del cause  # it refers to this frame, and to the application

        self._call(node, attempt)

    def _outside_ticks(self, node: _Node, method: Callable[[], None]) -> None:
        with self._process.noting_changes(node.seat):
            method()

    def _watching(self, timeout_s: float) -> AbstractContextManager[None]:
        return watching(self._place, timeout_s, lambda: self._output.listener_is_busy, self._beacon.beat)

    def _place(self) -> object:
        """A value that changes for as long as the applications make progress."""
        program = self._current.program
        return self._turns, program.now, program.host.signs_of_life

    def _run_ticks(self, nodes: Sequence[_Node]) -> None:
        while True:
            if self._has_faults or self._may_stop_short or self._failure:
                for node in nodes:
                    node.drop_unread(self._network)
            unfinished = [node.datapath.ticks_run for node in nodes if node.datapath.ticks_run < node.end]
            slowest = min(unfinished, default=0)
            self._tell_progress(slowest)
            bound = slowest + self._stop_delay
            if self._take_turns((node for node in nodes if not node.is_ahead()), bound):
                continue
            # All that could run are ahead of some target. Let those run that another is waiting for.
            waiting = [node for node in nodes if node.awaited()]
            awaited = dict.fromkeys(self.nodes[source] for node in waiting for source in node.awaited())
            if self._take_turns(awaited, bound) or self._take_turns(nodes, bound):
                continue
            if self._take_turns(awaited, UNBOUNDED):  # a link's delay is more negative than the bound allows
                continue
            if not waiting:
                return
            if not (self._may_stop_short or self._failure):
                raise self._deadlock(waiting[0])
            for node in waiting:  # on a source that has stopped short
                node.end = node.datapath.ticks_run

    def _tell_progress(self, ticks: int) -> None:
        length = self._current.length
        progress.tell("Running the twin", None if length == UNBOUNDED else ticks / max(length, 1))

    def _take_turns(self, nodes: Iterable[_Node], bound: int) -> bool:
        """Give each of these nodes one turn, up to `bound` ticks in all. Returns whether any ran."""
        turns = self._turns
        for node in nodes:
            if (count := node.runnable(bound)) > 0:
                self._call(node, node.datapath.run, count)
        return turns != self._turns

    def _end_run(self, tick: int) -> None:
        """The node whose turn it is has called `end_run`."""
        request = EndRequest(self._current.name, tick)
        self._ended_by = ending.first_request(self._network, [self._ended_by, request])
        if self._may_stop_short:  # it replays a run, whose length is known
            return
        ticks = ending.ticks_after(self._network, request)
        for node in self.nodes.values():
            if ticks < node.length:
                node.length = max(ticks, node.datapath.ticks_run)
                node.end = min(node.end, node.length)
                node.end_at(ticks, self._network)

    def _call(self, node: _Node, method: Callable[..., object], *arguments: int) -> object:
        """Call into a node's application. If that fails, the failure is kept and the result is None."""
        output = self._output
        if self._process.is_divided and node is not self._current:
            self._process.switch(self._current.seat, node.seat)
        self._current = node
        self._turns += 1
        self._beacon.cells[NODE] = node.index
        output.current = node.console
        try:
            return method(*arguments)
        except ProgramError as error:
            if _is_debugger_quit(error.__cause__):
                raise KeyboardInterrupt from None
            self._fail(node, error.failure, error.__cause__)
            return None
        finally:
            if output.has_news:
                output.hand_on()

    def _fail(self, node: _Node, failure: RunFailure, cause: BaseException | None) -> None:
        """End a node that has failed. The others go on up to the same tick, as one may fail sooner."""
        if failure.tick is None or node.datapath.ticks_run == node.end:
            tick = node.end  # in `result`
        else:
            tick = failure.tick - node.spec.start_tick
        node.end = node.datapath.ticks_run
        failed_at = _FailureOrder(tick, node.name)
        if failed_at < self._failed_at:
            self._failure = failure
            self._failed_at = failed_at
            if self._on_error and cause:
                self._on_error(cause)
        for other in self.nodes.values():
            other.end = min(other.end, tick + 1)

    def _overdue(self, error: Overdue) -> RunFailure:
        name = self._current.name
        tick = self._current.program.now
        stack = traceback.extract_tb(error.__traceback__)
        stack.pop()  # the signal's handler
        return timed_out("application", name, tick, self._network.run.app_timeout_s, users_stack(stack))

    def _deadlock(self, node: _Node) -> InputError:
        """The error for a cycle of waiting nodes, found by following what this one waits for."""
        path: list[str] = []
        while node.name not in path:
            path.append(node.name)
            node = self.nodes[node.awaited()[0]]
        cycle = "->".join(reversed([*path[path.index(node.name) :], node.name]))
        return InputError(
            f"No node on the cycle {cycle} can run: from {node.name}'s tick"
            f" {node.spec.start_tick + node.datapath.ticks_run}, each waits for the one before.\n"
            "A round trip must take at least one tick. Raise the occupancy or latency of one of its links."
        )
