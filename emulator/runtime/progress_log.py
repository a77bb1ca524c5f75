"""What `--verbose` says of one node: its stages, the datagrams that it rejects, and what holds it up.

The node and its transport do no I/O, and so log nothing themselves. This looks at them from outside.
"""

from __future__ import annotations

import logging
import math

from emulator.node.node import Stage
from emulator.runtime.connected_node import ConnectedNode
from emulator.words import listing

_logger = logging.getLogger(__name__)

REPEAT_EVERY_S = 2.0


class ProgressLog:
    """Logs what has changed in a node since it last looked, and says why if nothing has."""

    def __init__(self, connected: ConnectedNode) -> None:
        self._connected = connected
        self._stage: Stage | None = None
        self._ticks_run = 0
        self._moved_s = 0.0  # when the stage or the ticks last changed
        self._next_wait_line_s = math.inf
        self._rejected = connected.endpoint.rejected
        self._next_rejection_line_s = -math.inf

    def look(self, now_s: float, *, in_users_code: bool = False) -> None:
        node = self._connected.node
        ticks_run = node.booting.timeline.next_count if node.booting else node.datapath.ticks_run
        if node.stage is not self._stage:
            _logger.debug("%s is %s, after %d ticks", node.name, node.stage.value, ticks_run)
        if node.stage is not self._stage or ticks_run != self._ticks_run:
            self._stage = node.stage
            self._ticks_run = ticks_run
            self._moved_s = now_s
            self._next_wait_line_s = now_s + REPEAT_EVERY_S
        elif now_s >= self._next_wait_line_s:
            self._next_wait_line_s = now_s + REPEAT_EVERY_S
            awaited = "its application or controller to return" if in_users_code else self._awaited()
            waited_s = now_s - self._moved_s
            _logger.debug(
                "%s has waited %.0f s, after %d ticks, for %s", node.name, waited_s, ticks_run, awaited
            )
        self._log_rejections(now_s)

    def _log_rejections(self, now_s: float) -> None:
        """One line stands for many, so that a flood of datagrams does not become a flood of lines."""
        connected = self._connected
        endpoint = connected.endpoint
        if endpoint.rejected > self._rejected and (now_s >= self._next_rejection_line_s or connected.left):
            self._rejected = endpoint.rejected
            self._next_rejection_line_s = now_s + REPEAT_EVERY_S
            _logger.debug(
                "%s rejected a datagram, as %s (%d rejected so far)",
                connected.node.name,
                endpoint.last_rejection,
                endpoint.rejected,
            )

    def _awaited(self) -> str:
        node = self._connected.node
        streams = self._connected.endpoint.streams
        if node.over or node.handing_over:
            return f"a last word from {self._names(self._connected.unfinished_peers())}"
        if node.stage is Stage.HALTED:
            return f"{self._names(node.barriers.not_done())} to finish"
        if node.stage is Stage.RUNNING:
            return self._awaited_while_running()
        if not_met := [peer for peer, stream in streams.items() if not stream.peer_token]:
            return f"a hello from {self._names(not_met)}"
        if node.enquiry:
            return f"word of whether the run has started, from {self._names(node.enquiry.unheard())}"
        if node.booting:
            return node.booting.awaited()
        if not_up := node.barriers.not_up():
            # Word of any other node comes through a peer, so a peer that is not up may be all that is wrong.
            peers = [name for name in not_up if name in streams]
            return f"{self._names(peers)} to come up" if peers else f"word that {listing(not_up)} came up"
        return f"the word to go from {node.network.nodes[0].name}"

    def _awaited_while_running(self) -> str:
        node = self._connected.node
        timeline = node.timeline
        starved = node.datapath.starved()
        if starved and node.datapath.ticks_run < timeline.ticks:
            return f"frames from {self._names(starved)}"
        if targets := node.out_of_credit():
            return f"credit from {self._names(targets)}"
        moment_s = timeline.next_moment_s()
        unknown_clocks = [
            buffer.link.source
            for buffer in timeline.working_buffers()
            if buffer.source.horizon_s < buffer.departure(moment_s)
        ]
        if unknown_clocks:
            return f"news of the clock of {self._names(unknown_clocks)}"
        return "the wall clock to reach its next tick"

    def _names(self, names: list[str]) -> str:
        """Names nodes, and tells a peer that is silent from one that is only held up itself."""
        endpoint = self._connected.endpoint
        described = []
        for name in names:
            stream = endpoint.streams.get(name)
            if stream and stream.peer_token and stream.silent_s > endpoint.timers.overdue_s:
                described.append(f"{name} (silent for {stream.silent_s:.0f} s)")
            else:
                described.append(name)
        return listing(described)
