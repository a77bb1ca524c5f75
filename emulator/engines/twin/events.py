"""The order of turns for nodes that mostly sleep: always the one with the earliest thing to do.

A node is *due* on its first tick that is not quiet. The earliest of those in the network is the *horizon*.
No node acts before it, so every frame that is sent before it is idle. The due node therefore takes those
frames from its sources as a count, skips to the horizon, and runs a block. Other nodes are left where they
are until they are due themselves, so a turn costs the same however many ticks and nodes there are.

A link that is restored with a negative latency lets a frame wake its target on an earlier tick than it was
sent on. The horizon is held back by the sum of such latencies, which no chain of wakings can exceed.
"""

from __future__ import annotations

import heapq
from graphlib import CycleError, TopologicalSorter

from emulator.engines.twin.node import TwinNode
from emulator.engines.twin.turns import Turns
from emulator.node.frame_queue import UNBOUNDED

COST_IN_TURNS_OF_ROUNDS = 2
"""What a turn here costs, with its skip and its heap, against one in a round."""

_LEAST_JUDGED_TURNS = 64  # fewer would take one burst of messages for a busy network


def suits(turns: Turns) -> bool:
    """Not with a `block` application, which never sleeps and whose prints and errors show its blocks' bounds.

    Nor with a round trip of no ticks, which `rounds` must get stuck on in order to report it.
    """
    if any(node.takes_blocks for node in turns.nodes.values()):
        return False
    network = turns.network
    instant_sources = {
        name: [link.source for link in links if network.relative_latency(link) <= 0]
        for name, links in network.inputs.items()
    }
    try:
        TopologicalSorter(instant_sources).prepare()
    except CycleError:
        return False
    return True


class EventOrder:
    """Runs the network for as long as that is cheaper than rounds, and can be called again later."""

    def __init__(self, turns: Turns) -> None:
        network = turns.network
        self._turns = turns
        self._nodes = list(turns.nodes.values())
        self._sources = [
            [turns.nodes[source].datapath for source in node.datapath.queues] for node in self._nodes
        ]
        self._held_back_ticks = _negative_latencies(turns)
        self._horizon = 0
        self._due: list[int] = []  # by node
        self._queue: list[tuple[int, int]] = []  # a heap of ticks and nodes; stale if `_due` says otherwise

        self._judged_turns = max(len(self._nodes), _LEAST_JUDGED_TURNS)
        shortest = min(map(network.relative_latency, network.links), default=0)
        # Neighbours fall into running alternately, so a round gains about two latencies.
        rounds = COST_IN_TURNS_OF_ROUNDS * self._judged_turns // len(self._nodes)
        self._gain_of_rounds = rounds * 2 * max(shortest, 1)

    def run(self) -> None:
        if self._horizon + self._held_back_ticks >= self._turns.first_end:
            return
        self._due = [_due_tick(node) for node in self._nodes]
        self._queue = sorted((tick, index) for index, tick in enumerate(self._due))
        try:
            while self._gains_on_rounds():
                self._turns.tell_progress(self._horizon)
        except KeyboardInterrupt:  # or the watchdog's
            self._count_ticks_slept()
            raise
        self._catch_up()

    def _gains_on_rounds(self) -> bool:
        """Take some turns. Returns whether they all could be taken, and went further than rounds would."""
        began = self._horizon
        for _ in range(self._judged_turns):
            if not self._take_turn():
                return False
        return self._horizon - began >= self._gain_of_rounds

    def _take_turn(self) -> bool:
        """Returns False at the end, after a failure, or if the due node needs frames past the horizon."""
        turns = self._turns
        tick, index = self._queue[0]
        while tick != self._due[index]:
            heapq.heappop(self._queue)
            tick, index = self._queue[0]
        if min(tick, turns.first_end) == UNBOUNDED:  # nothing will ever happen, and there is no end to go to
            return False
        self._horizon = max(self._horizon, min(tick, turns.first_end) - self._held_back_ticks)
        if tick >= turns.first_end:
            return False

        node = self._nodes[index]
        for source in self._sources[index]:
            source.send_idle_until(self._horizon)
        if not turns.call(node, self._wake, node, tick):
            return False

        self._due[index] = _due_tick(node)
        heapq.heapreplace(self._queue, (self._due[index], index))
        for line in node.outgoing:
            if line.unread.pieces:
                self._look_again_at(turns.nodes[line.target])
        return True

    def _wake(self, node: TwinNode, tick: int) -> bool:
        """Skip to the tick on which a node is due, and run a block from there. Returns whether it could."""
        datapath = node.datapath
        bound = self._horizon + self._turns.stop_delay
        quiet = tick - datapath.ticks_run
        if tick >= bound or datapath.runnable() < quiet:
            return False
        if quiet:
            datapath.skip(quiet)
        count = node.runnable(bound)
        if count > 0:
            datapath.run(count)
        return count > 0

    def _look_again_at(self, node: TwinNode) -> None:
        """A frame that is not idle has come for it."""
        if self._turns.has_faults:
            node.drop_unread(self._turns.network)
        tick = _due_tick(node)
        if tick < self._due[node.index]:
            self._due[node.index] = tick
            heapq.heappush(self._queue, (tick, node.index))
            if len(self._queue) > 4 * len(self._nodes):  # those of far timers would stay for long
                self._queue = sorted((tick, index) for index, tick in enumerate(self._due))

    def _catch_up(self) -> None:
        """Bring the sleepers to the horizon, since rounds go on from the slowest node."""
        for node in self._nodes:
            node.datapath.send_idle_until(self._horizon)
        for node in self._nodes:
            count = min(self._horizon - node.datapath.ticks_run, node.datapath.runnable())
            if count > 0:
                self._turns.call(node, node.datapath.skip, count)

    def _count_ticks_slept(self) -> None:
        """As `_catch_up`, when no more ticks will run. It leaves the lines alone, which may be half moved."""
        for node in self._nodes:
            ticks_run = node.datapath.ticks_run
            if ticks_run < self._horizon and node is not self._turns.current:
                node.program.sleep_through(node.spec.start_tick + ticks_run, self._horizon - ticks_run)
                node.datapath.ticks_run = self._horizon


def _due_tick(node: TwinNode) -> int:
    return node.datapath.ticks_run + node.datapath.quiet()


def _negative_latencies(turns: Turns) -> int:
    """The sum, over the links, of how far below zero each one's latency ever is."""
    start_ticks = turns.network.start_ticks
    total = 0
    for node in turns.nodes.values():
        least = {source: queue.relative_latency for source, queue in node.datapath.queues.items()}
        for event in node.datapath.pending:
            if event.source is not None and event.logical_latency is not None:
                latency = event.logical_latency + start_ticks[event.source] - start_ticks[node.name]
                least[event.source] = min(least[event.source], latency)
        total -= sum(latency for latency in least.values() if latency < 0)
    return total
