"""The equivalent synchronous system: every application in one process, on one clock and delay lines.

The clock counts each node's ticks from its own `start_tick`. A link is a byte queue between two
datapaths, the same ones that a real node runs. What a node computes depends only on the frames that it
reads, so the nodes need not move in step: they take turns, each running a block of the ticks whose frames
it has. That also serves a link whose delay is zero, or negative, as it can be once restored.

A node whose frames pile up unread sits out its turns, which keeps memory flat.
"""

from __future__ import annotations

import math
import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath
from typing import NamedTuple

from emulator.engines.requirements import require_end
from emulator.engines.watchdog import Overdue, watching
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.model.records import Event, NodeRecord, RunFailure, Status, Tap, timed_out
from emulator.model.warnings import RunWarning, WarningKind
from emulator.node.datapath import Datapath, ProgramError
from emulator.node.frame_queue import UNBOUNDED
from emulator.programs import loading
from emulator.programs.program import OnPrint, Program
from emulator.store.taps import attached, node_of
from emulator.tracebacks import users_stack

_BLOCK_TICKS = 4096  # the most in one turn ...
_BLOCK_BYTES = 1 << 18  # ... and on one link, unless a single frame is larger
_NO_REGULAR_SAMPLES = 2**62  # a `record_every` that no run reaches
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
) -> list[NodeRecord]:
    """Run the applications, with the faults that `events` tell of. Ctrl-C gives records that say so.

    With `until`, each node runs that many ticks, or as many of them as its sources allow. `results_of`
    names the nodes to ask for a result, if not all. `listeners` are taps whose frames go to a function.
    """
    if until is None:
        require_end(network, "twin")
    if on_print:
        on_print = partial(_pass_on, on_print)
    with loading.scope(), ExitStack() as stack:
        twin = _Twin(network, events, on_print, until)
        taps_at = defaultdict(list)
        for tap in taps:
            taps_at[node_of(tap)].append(tap)
        for name, own in taps_at.items():
            stack.enter_context(attached(twin.nodes[name].datapath, name, own))
        for tap, listener in listeners:
            twin.nodes[node_of(tap)].datapath.taps.append((tap, listener))
        results_at = {
            name: node.end for name, node in twin.nodes.items() if results_of is None or name in results_of
        }
        return twin.run(results_at)


def with_predicted_faults(
    network: Network, *, taps: Iterable[Tap] = (), on_print: OnPrint | None = None
) -> list[NodeRecord]:
    """As `simulate`, with each fault on the tick that `predict` gives it."""
    require_end(network, "twin")
    if not network.faults:
        return simulate(network, taps=taps, on_print=on_print)
    from emulator.engines import predict

    # Only the events are wanted, so keep as few samples as can be.
    sparse = replace(network, run=replace(network.run, record_every=_NO_REGULAR_SAMPLES))
    try:
        outcome = predict.simulate(sparse)
    except KeyboardInterrupt:
        return [NodeRecord(name, failure=_INTERRUPTED) for name in network.index]
    failure = outcome.failure
    end_s = math.inf if failure is None or failure.time_s is None else failure.time_s
    events = [event for record in outcome.records for event in record.events if event.time_s <= end_s]
    records = simulate(network, events=events, taps=taps, on_print=on_print)

    if failure is None:
        for record, predicted in zip(records, outcome.records, strict=True):
            record.faults_not_reached = predicted.faults_not_reached
        return records
    message = f"A run would end as {failure.status}, so no later fault was replayed. {failure.message}"
    records[0].warnings.append(RunWarning(WarningKind.RUN_WOULD_FAIL, message, failure.node))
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

    unread: bytearray
    enough_bytes: int  # with more than this unread, the source sits out its turns


class _FailureOrder(NamedTuple):
    """Decides which of several failures the twin reports: the first by the one clock, and then by name."""

    tick: int  # counted from the node's start
    node: str


class _Node:
    """One node of the twin: its application, and the datapath between that and the delay lines."""

    def __init__(
        self, network: Network, name: str, lines: Mapping[str, bytearray], on_print: OnPrint | None, end: int
    ) -> None:
        inputs = network.inputs[name]
        outputs = network.outputs[name]
        self.name = name
        self.spec = network.node(name)
        self.end = end  # the ticks that it is to run
        self.program = Program(network, name, on_print)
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

    def runnable(self) -> int:
        """How many ticks it can run in its next turn."""
        return min(self.datapath.runnable(), self.end - self.datapath.ticks_run, self.block_ticks)

    def is_ahead(self) -> bool:
        """Whether some target has so much left to read that this node should wait."""
        for line in self._outgoing:  # noqa: SIM110 (a generator costs more, and this is on every turn)
            if len(line.unread) > line.enough_bytes:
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
        on_print: OnPrint | None,
        until: Mapping[str, int] | None,
    ) -> None:
        self._network = network
        self._may_stop_short = until is not None  # a node may end before its targets have what they need
        lines = {link.name: bytearray() for link in network.links}
        ends = until or dict.fromkeys(network.index, network.run.ticks or 0)
        self.nodes = {name: _Node(network, name, lines, on_print, ends[name]) for name in network.index}
        self._has_faults = False
        for event in events:
            self.nodes[event.node].datapath.schedule(event)
            self.nodes[event.node].record.events.append(event)
            self._has_faults = True
        folders = {PurePath(node.app.file).parent for node in network.nodes if node.app.file}
        self._many_folders = len(folders) > 1
        self._current = next(iter(self.nodes.values()))
        self._turns = 0
        self._failure: RunFailure | None = None
        self._failed_at = _FailureOrder(UNBOUNDED, "")

    def run(self, results_at: Mapping[str, int]) -> list[NodeRecord]:
        """Run every node. One is asked for its result if it has run the ticks that `results_at` gives it."""
        nodes = list(self.nodes.values())
        try:
            with watching(self._place, self._network.run.app_timeout_s):
                for node in nodes:
                    if not self._failure and node.end:
                        self._call(node, node.program.start)
                if not self._failure:
                    self._run_ticks(nodes)
                for node in nodes:
                    if not self._failure and node.datapath.ticks_run == results_at.get(node.name):
                        node.record.result = self._call(node, node.program.result)
        except Overdue as error:
            self._fail(self._current, self._overdue(error))
        except KeyboardInterrupt:
            self._failure = self._failure or _INTERRUPTED
        for node in nodes:
            self._call(node, node.program.end)
            node.record.ticks = min(node.datapath.ticks_run, self._failed_at.tick)
            node.record.failure = self._failure
            node.program.print_to(None)  # hands on a last line that has no end
        return [node.record for node in nodes]

    def _place(self) -> object:
        """A value that changes for as long as the applications make progress."""
        return self._turns, self._current.program.now, self._current.program.host.signs_of_life

    def _run_ticks(self, nodes: Sequence[_Node]) -> None:
        while True:
            if self._has_faults or self._may_stop_short or self._failure:
                for node in nodes:
                    node.drop_unread(self._network)
            if self._take_turns(node for node in nodes if not node.is_ahead()):
                continue
            # All that could run are ahead of some target. Let those run that another is waiting for.
            waiting = [node for node in nodes if node.awaited()]
            awaited = dict.fromkeys(self.nodes[source] for node in waiting for source in node.awaited())
            if self._take_turns(awaited or nodes):
                continue
            if not waiting:
                return
            if not (self._may_stop_short or self._failure):
                raise self._deadlock(waiting[0])
            for node in waiting:  # on a source that has stopped short
                node.end = node.datapath.ticks_run

    def _take_turns(self, nodes: Iterable[_Node]) -> bool:
        """Give each of these nodes one turn. Returns whether any ran."""
        turns = self._turns
        for node in nodes:
            if (count := node.runnable()) > 0:
                self._call(node, node.datapath.run, count)
        return turns != self._turns

    def _call(self, node: _Node, method: Callable[..., object], *arguments: int) -> object:
        """Call into a node's application. If that fails, the failure is kept and the result is None."""
        self._current = node
        self._turns += 1
        if self._many_folders:
            loading.enter_folder(node.spec.app)
        try:
            return method(*arguments)
        except ProgramError as error:
            if _is_debugger_quit(error.__cause__):
                raise KeyboardInterrupt from None
            self._fail(node, error.failure)
            return None

    def _fail(self, node: _Node, failure: RunFailure) -> None:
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
