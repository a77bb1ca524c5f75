"""A run of the twin from loading to exit, with each application taken through what its own process would."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial

from emulator.engines.requirements import require_end
from emulator.engines.twin import lockstep
from emulator.engines.twin.node import TwinNode
from emulator.engines.twin.rounds import Rounds
from emulator.engines.twin.turns import INTERRUPTED, Turns
from emulator.model.records import NodeRecord
from emulator.model.warnings import RunWarning
from emulator.node.datapath import ProgramError
from emulator.node.frame_queue import UNBOUNDED
from emulator.programs.interrupting import Overdue
from emulator.programs.isolation.program import may_end_run


class Lifecycle:
    """Loads and sets up the applications, has their ticks run, asks for their results, and ends them."""

    def __init__(self, turns: Turns) -> None:
        self._turns = turns
        self._network = turns.network
        self._process = turns.process

    def run(self, results_of: Collection[str]) -> list[NodeRecord]:
        """Run every node. Those of `results_of` are asked for their results, if they run their length."""
        nodes = list(self._turns.nodes.values())
        try:
            with self._turns.watching(self._network.run.app_timeout_s):
                self._run_applications(nodes, results_of)
        except Overdue as error:
            self._turns.fail(self._turns.current, self._turns.overdue(error), error)
        except KeyboardInterrupt:
            self._turns.failure = self._turns.failure or INTERRUPTED
        finally:
            self._end_applications(nodes)
        for node in nodes:
            node.record.ticks = min(node.datapath.ticks_run, self._turns.failed_at.tick)
            node.record.failure = self._turns.failure
            node.record.ended_by = self._turns.ended_by
        return [node.record for node in nodes]

    def _run_applications(self, nodes: Sequence[TwinNode], results_of: Collection[str]) -> None:
        for node in nodes:
            self._turns.call(node, partial(self._process.load, node.seat))
        is_endless = nodes[0].length == UNBOUNDED
        hosts = {node.name: node.seat.host for node in nodes}
        if is_endless and not self._turns.failure and not may_end_run(self._network, hosts):
            require_end(self._network, "twin")
        for node in nodes:
            if not self._turns.failure and node.end:
                self._turns.call(node, partial(self._outside_ticks, node, node.program.start))
            node.note_its_kind()
            # As on a cluster, even a crash on the first tick follows `setup`.
            for event in node.record.events:
                node.datapath.schedule(event)
        if not self._turns.failure:
            if lockstep.suits(self._turns):
                lockstep.run(self._turns)
            Rounds(self._turns).run()
        for node in nodes:
            if not self._turns.failure and node.name in results_of and node.datapath.ticks_run == node.length:
                node.record.result = self._turns.call(node, node.program.result)

    def _end_applications(self, nodes: Sequence[TwinNode]) -> None:
        """End each as its own process would: `teardown`, threads, exit handlers and then processes."""
        try:
            with self._turns.watching(self._network.run.app_timeout_s):
                for node in nodes:
                    self._call_at_end(node, node.program.end)
            with self._turns.watching(self._process.exit_limit_s):
                self._add_warnings(self._process.wait_for_threads())
                for node in nodes:
                    self._turns.call(node, partial(self._run_exit_handlers, node))
                self._add_warnings(self._process.wait_for_processes())
        except KeyboardInterrupt:
            self._turns.failure = self._turns.failure or INTERRUPTED

    def _run_exit_handlers(self, node: TwinNode) -> None:
        try:
            self._process.run_exit_handlers(node.seat)
        except Overdue:
            if not node.seat.is_given_up:
                self._add_warnings([self._process.give_up(node.seat)])

    def _add_warnings(self, warnings: Iterable[RunWarning]) -> None:
        for warning in warnings:
            self._turns.nodes[str(warning.node)].record.warnings.append(warning)

    def _call_at_end(self, node: TwinNode, method: Callable[[], None]) -> None:
        """An error now fails a run that has gone well, and is only a note on one that has not."""

        def attempt() -> None:
            try:
                method()
                return
            except ProgramError as error:
                failure = error.failure
                cause = error.__cause__
            except Overdue as error:
                failure = self._turns.overdue(error)
                cause = error
            if self._turns.failure:
                node.record.notes.append(failure.message)
            else:
                self._turns.fail(node, failure, cause)
            del cause  # it refers to this frame, and to the application

        self._turns.call(node, attempt)

    def _outside_ticks(self, node: TwinNode, method: Callable[[], None]) -> None:
        with self._process.noting_changes(node.seat):
            method()
