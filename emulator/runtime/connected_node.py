"""A node joined to its transport. It still does no I/O, so tests can run whole clusters in memory.

A driver feeds datagrams to `endpoint.receive`, calls `node.advance` and then `exchange`, sends what that
returns, and comes back by `deadline_s` until the station has `left`.
"""

from __future__ import annotations

import math
import random
from collections import deque
from collections.abc import Mapping

from emulator.model.network import Network
from emulator.model.records import DOWN, LinkStatus, NodeRecord, NodeState, NodeStatus, RunFailure, Status
from emulator.node.exact import ExactNode
from emulator.node.live import LiveNode
from emulator.node.node import Stage
from emulator.programs.loading import load_controller
from emulator.programs.program import Program
from emulator.transport.endpoint import Endpoint, Outgoing
from emulator.transport.stream import Stream, Timers

_MARK_EVERY_S = 0.1
_ABORT_LINGER_S = 1.0


def timing_for(network: Network, quantum_s: float) -> Timers:
    """The more processes share a host, the longer a round takes, and the less each should wake for.

    A live node sends every quantum whatever its peers do, so an acknowledgement can wait for that.
    """
    crowd = max(1.0, len(network.nodes) / 8)
    pulse_s = max(min(0.001 * crowd, 0.1), 1.5 * quantum_s)
    return Timers(pulse_s, min(max(0.1, 0.05 * crowd, 4 * pulse_s), 0.4, network.run.peer_timeout_s / 8))


class ConnectedNode:
    def __init__(
        self,
        network: Network,
        name: str,
        sizes: Mapping[str, int],
        tokens: random.Random,
        run_id: int = 0,
        key: bytes | None = None,
    ) -> None:
        self.program = Program(network, name)
        kind = ExactNode if network.run.timing == "exact" else LiveNode
        self.node = node = kind(network, name, self.program, load_controller(network.controller))
        timing = timing_for(network, node.quantum_s if kind is LiveNode else 0.0)
        self.endpoint = Endpoint(network, name, node.mailboxes, sizes, timing, tokens, run_id, key)
        self.left = False  # this process has nothing more to do: the run is over, or the node has crashed
        self._leaving_s = math.inf  # since when
        self._marks: deque[tuple[float, float, float]] = deque(maxlen=64)  # wall time, phase, emulated time

    @property
    def deadline_s(self) -> float:
        return min(self.node.wake_s, self.endpoint.due_s)

    def exchange(self, now_s: float) -> list[Outgoing]:
        node, endpoint = self.node, self.endpoint
        if now_s >= endpoint.due_s:
            endpoint.flush(now_s)
            self._tend(now_s)
        endpoint.flush(now_s)
        if node.stage is not Stage.RUNNING or node.handing_over:
            self._see_off(now_s)
        return endpoint.take()

    def pack_up(self) -> None:
        """Let go of the user's code, so that another process can take this station over."""
        self.program.print_to(None)
        self.node.timeline.steering.reset()
        self.node.timeline.steering.law = None

    def take_over(self) -> None:
        self.node.timeline.steering.law = load_controller(self.node.network.controller)
        self.node.set_handing_over(False)
        self.left, self._leaving_s = False, math.inf

    def record(self, final: bool) -> NodeRecord:
        node, streams = self.node, self.endpoint.streams
        record = node.conclude() if final else node.record
        if not final:
            record.ticks = node.datapath.ticks_run
        record.datagrams = {peer: stream.datagrams for peer, stream in streams.items()}
        record.retransmits = {peer: stream.retransmits for peer, stream in streams.items()}
        record.rejected = self.endpoint.rejected
        return record

    def status(self, now_s: float, pid: int) -> NodeStatus:
        """Safe to call from another thread."""
        node, timeline = self.node, self.node.timeline
        marks = list(self._marks) or [(now_s, 0.0, 0.0)]
        _, phase, time_s = marks[-1]
        _, old_phase, old_s = next(
            (mark for mark in reversed(marks) if mark[0] <= marks[-1][0] - 1), marks[0]
        )
        frequency_hz = (phase - old_phase) / (time_s - old_s) if time_s > old_s else timeline.clock.rates[-1]
        lag_s, slowdown = 0.0, node.network.run.slowdown
        if slowdown and node.stage is Stage.RUNNING and node.epoch_s is not None:
            lag_s = max(now_s - node.epoch_s - time_s * slowdown - node.quantum_s - self._stale_s(), 0.0)
        state = (
            NodeState.WAITING
            if node.epoch_s is None
            else NodeState.RUNNING
            if node.stage is Stage.RUNNING
            else NodeState.DONE
        )
        links = []
        for (source, inlet), occupancy in zip(timeline.buffers.items(), timeline.occupancies, strict=True):
            link, up = inlet.link, not inlet.outages
            links.append(
                LinkStatus(
                    source,
                    up,
                    occupancy if up and occupancy != DOWN else None,
                    link.capacity,
                    link.logical_latency + inlet.relative_latency - node.network.relative_latency(link),
                    node.record.overruns[source],
                    self.endpoint.streams[source].peer_retransmits,
                )
            )
        return NodeStatus(
            node.name,
            pid,
            NodeState.CRASHED if timeline.crashed else state,
            node.datapath.ticks_run,
            time_s,
            frequency_hz,
            timeline.oscillator.correction_ppm,
            node.record.stalls,
            lag_s,
            self.endpoint.rejected,
            tuple(links),
            dict(node.fault_counts),
            self.program.metrics(),
        )

    def _stale_s(self) -> float:
        """How old the latest mark can be in a node that keeps up."""
        return _MARK_EVERY_S + self.endpoint.timers.heartbeat_s

    def _tend(self, now_s: float) -> None:
        node, endpoint = self.node, self.endpoint
        for peer in endpoint.handle_timers(now_s):
            node.lose(peer, f"{node.name} heard nothing from it for {node.network.run.peer_timeout_s:g} s")
        node.handle_timers(now_s)
        endpoint.expects_hellos = node.epoch_s is None
        if node.stage is Stage.RUNNING and (not self._marks or now_s - self._marks[-1][0] >= _MARK_EVERY_S):
            self._marks.append((now_s, *node.position(now_s)))

    def _see_off(self, now_s: float) -> None:
        """Before the start, mind strangers. At the end, stay until the peers have all that they need."""
        node, endpoint = self.node, self.endpoint
        if endpoint.disagrees and not node.over:
            message = (
                f"{node.name} and {endpoint.disagrees} were given different configurations."
                " Start every node from the same file, with the same --set options."
            )
            node.fail(RunFailure(Status.MISMATCH, message, node.name))
            endpoint.flush(now_s)
        if not (node.over or node.handing_over):
            return
        self._leaving_s = min(self._leaving_s, now_s)
        streams = [
            stream for stream in endpoint.streams.values() if stream.peer_token and not stream.mailbox.lost
        ]
        for stream in streams:
            stream.settle(now_s)
        self.left = all(self._may_leave(stream, now_s - self._leaving_s) for stream in streams)
        if self.left:
            for stream in streams:
                for _ in range(4 if stream.lossy else 1):  # nobody will acknowledge the last acknowledgement
                    stream.acknowledge(now_s)

    def _may_leave(self, stream: Stream, waited_s: float) -> bool:
        node, parted = self.node, stream.mailbox.finished
        if not node.over:
            return stream.idle or stream.mailbox.away
        if stream.idle and parted:
            return True
        if stream.idle or parted:  # the peer knows that it is over; at worst it repeats itself in vain
            return waited_s > 4 * self.endpoint.timers.heartbeat_s
        return waited_s > (
            _ABORT_LINGER_S if node.stage is Stage.ABORTED else node.network.run.peer_timeout_s
        )
