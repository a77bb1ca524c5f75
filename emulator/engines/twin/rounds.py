"""The order of turns that suits any network: each node in turn runs the ticks whose frames it has.

That also serves a link whose delay is zero, or negative, as it can be once restored. A node whose frames
pile up unread sits out its turns, which keeps memory flat. Nor does any node get further ahead of the
slowest than the delay of `end_run`, so none has passed the end when that is called.
"""

from __future__ import annotations

from collections.abc import Iterable

from emulator.engines.twin import events
from emulator.engines.twin.node import TwinNode
from emulator.engines.twin.turns import Turns
from emulator.errors import InputError
from emulator.node.datapath import AWAKE
from emulator.node.frame_queue import UNBOUNDED


class Rounds:
    """Takes the nodes from wherever they are to their ends, and leaves the quiet stretches to `events`."""

    def __init__(self, turns: Turns) -> None:
        self._turns = turns
        self._nodes = list(turns.nodes.values())
        self._events = events.EventOrder(turns) if events.suits(turns) else None
        self._busy_turns = 0  # in the present round
        self._quiet_turns = 0

    def run(self) -> None:
        while self._run_round():
            if self._events and self._was_mostly_quiet() and not self._turns.failure:
                self._events.run()

    def _was_mostly_quiet(self) -> bool:
        return self._quiet_turns > events.COST_IN_TURNS_OF_ROUNDS * self._busy_turns

    def _run_round(self) -> bool:
        """Returns whether there is more to do."""
        turns = self._turns
        nodes = self._nodes
        self._busy_turns = 0
        self._quiet_turns = 0
        if turns.has_faults or turns.is_replay or turns.failure:
            for node in nodes:
                node.drop_unread(turns.network)
        unfinished = [node.datapath.ticks_run for node in nodes if node.datapath.ticks_run < node.end]
        slowest = min(unfinished, default=0)
        turns.tell_progress(slowest)
        bound = slowest + turns.stop_delay
        if self._take_turns((node for node in nodes if not node.is_ahead()), bound):
            return True
        # All that could run are ahead of some target. Let those run that another is waiting for.
        waiting = [node for node in nodes if node.awaited()]
        awaited = dict.fromkeys(turns.nodes[source] for node in waiting for source in node.awaited())
        if self._take_turns(awaited, bound) or self._take_turns(nodes, bound):
            return True
        if self._take_turns(awaited, UNBOUNDED):  # a link's delay is more negative than the bound allows
            return True
        if waiting and not (turns.is_replay or turns.failure):
            raise self._deadlock(waiting[0])
        for node in waiting:  # on a source that has stopped short
            node.end = node.datapath.ticks_run
        return bool(waiting)

    def _take_turns(self, nodes: Iterable[TwinNode], bound: int) -> bool:
        """Give each of these nodes one turn, up to `bound` ticks in all. Returns whether any ran."""
        for node in nodes:
            count = node.runnable(bound)
            if count <= 0:
                continue
            if node.program.wake_tick != AWAKE and node.datapath.quiet() >= count:
                self._quiet_turns += 1
                self._turns.call(node, node.datapath.skip, count)
            else:
                self._busy_turns += 1
                self._turns.call(node, node.datapath.run, count)
        return self._busy_turns + self._quiet_turns > 0

    def _deadlock(self, node: TwinNode) -> InputError:
        """The error for a cycle of waiting nodes, found by following what this one waits for."""
        path: list[str] = []
        while node.name not in path:
            path.append(node.name)
            node = self._turns.nodes[node.awaited()[0]]
        cycle = "->".join(reversed([*path[path.index(node.name) :], node.name]))
        return InputError(
            f"No node on the cycle {cycle} can run: from {node.name}'s tick"
            f" {node.spec.start_tick + node.datapath.ticks_run}, each waits for the one before.\n"
            "A round trip must take at least one tick. Raise the occupancy or latency of one of its links."
        )
