"""The order of turns for `tick` applications on short links: every node runs a tick, and then the next.

A short link allows only short blocks, and to join and cut up their frames costs more than the ticks do.
So for a *stretch* of ticks, the frames bypass the datapaths. A source puts each in a list, which its target
reads a latency later. At the stretch's end the datapaths are brought up to date, and so faults and
`end_run` are dealt with there, in the usual way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import chain

from emulator.engines.twin.node import TwinNode
from emulator.engines.twin.turns import Turns
from emulator.guard.beacon import FIRST_TICK, NODE, STEP

_LONGEST_MEAN_LATENCY = 16  # beyond this, blocks are as fast
_SHORTEST_STRETCH_TICKS = 32  # so a large network is left to rounds
_STRETCH_BYTES = 1 << 20  # of the frames on all links
_OBJECT_BYTES = 48  # what Python adds to each frame


def suits(turns: Turns) -> bool:
    """Taps are left out, since they are fed by the datapaths."""
    network = turns.network
    latencies = [network.relative_latency(link) for link in network.links]
    return (
        all(node.can_step and not node.datapath.taps for node in turns.nodes.values())
        and 0 < sum(latencies) <= _LONGEST_MEAN_LATENCY * len(latencies)
        and _stretch_ticks(turns) >= _SHORTEST_STRETCH_TICKS
    )


def run(turns: Turns) -> None:
    """Go from the first tick to the end, to a failure, or to a link that cannot be bypassed."""
    nodes = list(turns.nodes.values())
    longest = _stretch_ticks(turns)
    tick = 0
    while tick < turns.first_end and not turns.failure and all(map(_can_be_bypassed, nodes)):
        turns.tell_progress(tick)
        for node in nodes:  # no ticks, but the `setup` after a restart, `link_down` and `link_up`
            turns.call(node, node.datapath.run, 0)
        if turns.failure:
            return
        stop = min(tick + longest, turns.first_end, *(node.datapath.limit for node in nodes))
        _Stretch(turns, range(tick, stop)).run()
        tick = stop


def _stretch_ticks(turns: Turns) -> int:
    tick_bytes = sum(link.frame_size + _OBJECT_BYTES for link in turns.network.links)
    return min(_STRETCH_BYTES // tick_bytes, turns.stop_delay)


def _can_be_bypassed(node: TwinNode) -> bool:
    """Whether its incoming frames are read as they were sent, and on a later tick."""
    queues = node.datapath.queues.values()
    return all(queue.relative_latency > 0 and not queue.error_rate for queue in queues if queue.up)


class _Stretch:
    """Some ticks that all the nodes run together, and in which no fault comes."""

    def __init__(self, turns: Turns, ticks: range) -> None:
        self._turns = turns
        self._ticks = ticks
        self._nodes = list(turns.nodes.values())
        self._sent: dict[str, dict[str, list[bytes]]] = {  # by source and target; idle, until replaced
            name: {link.target: [bytes(link.frame_size)] * len(ticks) for link in links}
            for name, links in turns.network.outputs.items()
        }
        self._failed: list[TwinNode] = []
        self._ticks_done = 0  # by every node that has not failed

    def run(self) -> None:
        try:
            self._run_ticks()
        finally:  # also after Ctrl-C
            for node in self._nodes:
                if node not in self._failed:
                    node.program.stepped_to(node.spec.start_tick + self._ticks.start + self._ticks_done)
                    node.datapath.ticks_run = self._ticks.start + self._ticks_done
            for node in self._nodes:
                node.datapath.pass_on_end_run()
        if not self._failed:  # or else every node is at its end
            self._update_datapaths()

    def _run_ticks(self) -> None:
        turns = self._turns
        process = turns.process
        output = process.output
        cells = turns.beacon.cells
        cells[FIRST_TICK] = self._ticks.start
        steps = [(node, step) for node in self._nodes if (step := self._stepper(node))]
        for index in range(len(self._ticks)):
            cells[STEP] = index
            for node, step in steps:  # `Turns.call`, written out, since this runs for every tick
                if process.is_divided and node is not turns.current:
                    process.switch(turns.current.seat, node.seat)
                turns.current = node
                cells[NODE] = node.index
                output.current = node.console
                try:
                    step(index)
                except KeyboardInterrupt:
                    raise
                except BaseException as error:
                    self._fail(node, error)
                if output.has_news:
                    output.hand_on()
            self._ticks_done = index + 1
            if self._failed:
                return

    def _stepper(self, node: TwinNode) -> Callable[[int], None] | None:
        inputs = [self._frames_read(node, source) for source in node.datapath.queues]
        return node.program.stepper(node.spec.start_tick + self._ticks.start, inputs, self._sent[node.name])

    def _frames_read(self, node: TwinNode, source: str) -> Iterable[bytes]:
        """Those that are on the line, and then those that the source will have put in its list by then."""
        queue = node.datapath.queues[source]
        size = queue.frame_size
        count = min(queue.reach(), self._ticks.stop) - self._ticks.start
        data = queue.take(self._ticks.start, count)
        on_line = [data[start : start + size] for start in range(0, len(data), size)]
        return chain(on_line, self._sent[source][node.name])

    def _fail(self, node: TwinNode, error: BaseException) -> None:
        assert error.__traceback__
        error.__traceback__ = error.__traceback__.tb_next  # the first frame is this module's
        node.datapath.ticks_run = self._ticks.start + self._ticks_done
        self._failed.append(node)
        self._turns.fail_in_call(node, node.program.error_in_step(error))

    def _update_datapaths(self) -> None:
        turns = self._turns
        for node in self._nodes:
            for line in node.outgoing:
                line.unread.put(b"".join(self._sent[node.name][line.target]))
        for node in self._nodes:
            for queue in node.datapath.queues.values():
                queue.skip(self._ticks.start, len(self._ticks))
            node.drop_unread(turns.network)
            turns.call(node, node.datapath.apply_due_events)
