"""A node joined to its application and its transport. It does no I/O, so a cluster can run in memory."""

from __future__ import annotations

import math
import random
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from emulator.model.absence import Past
from emulator.model.network import Network, Timing
from emulator.model.records import DOWN, LinkStatus, NodeRecord, NodeState, NodeStatus, RunFailure, Status
from emulator.node.enquiry import ClaimFiles, cannot_rejoin
from emulator.node.exact import ExactNode
from emulator.node.live import LiveNode
from emulator.node.messages import Join
from emulator.node.node import RUNNING, Stage
from emulator.node.reconnecting import ReconnectingNode
from emulator.programs.host import Host
from emulator.programs.isolation.program import program_for
from emulator.programs.loading import load_controller
from emulator.transport.endpoint import Endpoint
from emulator.transport.stream import Outgoing, Stream, Timers

_UNCROWDED_NODES = 8  # up to this many have the shortest timers
_ACK_DELAY_S = 0.0003  # about two rounds of a small cluster
_LONGEST_ACK_DELAY_S = 0.1
_HEARTBEAT_S = 0.1
_LONGEST_HEARTBEAT_S = 0.4  # unless that makes too many:
_MOST_HEARTBEATS_PER_S = 800  # of all the nodes together, which would otherwise do nothing else
_HEARTBEATS_PER_TIMEOUT = 8  # at least, so that a few lost ones do not lose a peer

_READING_EVERY_S = 0.1
_READINGS_KEPT = 64  # full: the oldest goes
_FREQUENCY_WINDOW_S = 1.0
_ABORT_LINGER_S = 1.0
_LAST_ACK_COPIES = 4  # on a lossy path, since nobody will acknowledge the last acknowledgement


class ClockReading(NamedTuple):
    """Where a node's clock stood at one wall time. Two readings give the frequency that its status shows."""

    wall_s: float
    phase: float
    emulated_s: float
    stalls_ended: int = 0


def _start_of_window(readings: list[ClockReading]) -> ClockReading:
    """The reading from which the frequency that a status shows is measured."""
    old_enough = [each for each in readings if each.wall_s <= readings[-1].wall_s - _FREQUENCY_WINDOW_S]
    return old_enough[-1] if old_enough else readings[0]


def _mean_frequency_hz(first: ClockReading, last: ClockReading) -> float | None:
    if last.emulated_s <= first.emulated_s:
        return None
    return (last.phase - first.phase) / (last.emulated_s - first.emulated_s)


def timers_for(network: Network, live_quantum_s: float) -> Timers:
    """The more processes share a host, the longer a round takes, and the less often each should wake.

    A live node sends every quantum whatever its peers do, so an acknowledgement can wait for that.
    """
    crowding = max(1.0, len(network.nodes) / _UNCROWDED_NODES)
    ack_delay_s = min(_ACK_DELAY_S * crowding, _LONGEST_ACK_DELAY_S)
    ack_delay_s = max(ack_delay_s, 1.5 * live_quantum_s)
    heartbeat_s = max(_HEARTBEAT_S, _HEARTBEAT_S * crowding / 2, 4 * ack_delay_s)
    longest_s = max(_LONGEST_HEARTBEAT_S, len(network.nodes) / _MOST_HEARTBEATS_PER_S)
    heartbeat_s = min(heartbeat_s, longest_s, network.run.peer_timeout_s / _HEARTBEATS_PER_TIMEOUT)
    if network.reconnects and network.run.link_timeout_s:
        heartbeat_s = min(heartbeat_s, network.run.link_timeout_s / _HEARTBEATS_PER_TIMEOUT)
    return Timers(ack_delay_s, heartbeat_s)


class ConnectedNode:
    """All of a node that needs no socket: its `program`, the `node` itself and its `endpoint`.

    A driver feeds datagrams to `endpoint.receive`, calls `node.advance` and then `exchange`, and sends what
    that returns. It comes back by `deadline_s`, until the node has `left`.
    """

    def __init__(
        self,
        network: Network,
        name: str,
        sizes: Mapping[str, int],
        tokens: random.Random,
        run_id: int = 0,
        key: bytes | None = None,
    ) -> None:
        exact = network.run.timing == Timing.EXACT
        node_class = ExactNode if exact else ReconnectingNode if network.reconnects else LiveNode
        self.program = program_for(network, name)
        self.node = node_class(network, name, self.program, load_controller(network.controller_of(name)))
        timers = timers_for(network, 0.0 if exact else self.node.quantum_s)
        self.endpoint = Endpoint(network, name, self.node.mailboxes, sizes, timers, tokens, run_id, key)
        self.left = False  # this process has nothing more to do: the run is over, or the node has crashed
        self._leaving_since_s = math.inf
        self._node_timers_due_s = -math.inf
        self._readings: deque[ClockReading] = deque(maxlen=_READINGS_KEPT)

    @property
    def deadline_s(self) -> float:
        return min(self.node.wake_s, self.endpoint.due_s)

    def enquire(self, claim: ClaimFiles) -> None:
        """Have the node begin by asking whether its run has started without it."""

        def claim_and_count(join: Join | None) -> Past:
            past = claim(join)
            if past.record:
                self.endpoint.rejected += past.record.rejected
                for peer, stream in self.endpoint.streams.items():
                    stream.datagrams += past.record.datagrams.get(peer, 0)
                    stream.retransmits += past.record.retransmits.get(peer, 0)
            return past

        self.node.enquire(claim_and_count)

    def exchange(self, now_s: float) -> list[Outgoing]:
        """Hand what the node has written to the transport. Returns the datagrams to send.

        Raises `InputError` if the run has started without this node, and cannot take it in.
        """
        endpoint = self.endpoint
        if endpoint.reconnects:
            self._renew_streams(now_s)
        if now_s >= endpoint.due_s:
            endpoint.flush(now_s)  # first, since data makes a heartbeat unnecessary
            self._handle_timers(now_s)
        endpoint.flush(now_s)
        if self.node.stage is not RUNNING or self.node.handing_over:
            self._stop_on_mismatch(now_s)
            if self.node.over or self.node.handing_over:
                self._try_to_leave(now_s)
        return endpoint.take()

    def prepare_handover(self) -> None:
        """Let go of the user's code, so that this object can be pickled for another process to take over.

        The crash has already ended the application and the controller, and no restart has been passed since.
        """
        self.program.move_to(Host())
        self.node.timeline.steering.law = None
        self.endpoint.is_starved = None

    def take_over(self) -> None:
        """Go on in a new process."""
        timeline = self.node.timeline
        timeline.steering.law = load_controller(self.node.network.controller_of(timeline.name))
        self.node.set_handing_over(False)
        self.left = False
        self._leaving_since_s = math.inf

    def record(self, final: bool) -> NodeRecord:
        """The node's record, with the transport's counts brought up to date."""
        if final:
            record = self.node.conclude()
        else:
            record = self.node.record
            record.ticks = self.node.datapath.ticks_run
        streams = self.endpoint.streams
        record.datagrams = {peer: stream.datagrams for peer, stream in streams.items()}
        record.retransmits = {peer: stream.retransmits for peer, stream in streams.items()}
        record.rejected = self.endpoint.rejected
        return record

    def _renew_streams(self, now_s: float) -> None:
        """Close the streams that the node has given up, and open those that its peers have agreed to."""
        node = self.node
        endpoint = self.endpoint
        assert isinstance(node, ReconnectingNode)
        endpoint.greeter.has_started = node.epoch_s is not None
        endpoint.greeter.may_meet_again = node.may_reconnect
        endpoint.close_lost_streams(now_s)
        while endpoint.meetings and node.may_reconnect:
            peer, meeting = endpoint.meetings.popitem()
            node.disconnect(peer)
            node.reconnect(peer, now_s, is_new_process=meeting.is_new_process)
            endpoint.reopen(meeting, now_s)

    def _handle_timers(self, now_s: float) -> None:
        node = self.node
        for peer in self.endpoint.handle_timers(now_s):
            node.lose(peer, f"{node.name} heard nothing from it for {node.network.run.peer_timeout_s:g} s")
        if now_s < self._node_timers_due_s:
            return
        # On a lossy path the transport's timers may come after every loss, which the node has no need of.
        self._node_timers_due_s = now_s + self.endpoint.timers.heartbeat_s / 4
        node.rejected_for_key = self.endpoint.rejected_for_key
        node.handle_timers(now_s)
        self.endpoint.greeter.has_started = node.epoch_s is not None
        self.endpoint.greeter.is_over = node.over
        reading_is_due = not self._readings or now_s - self._readings[-1].wall_s >= _READING_EVERY_S
        if node.stage is RUNNING and reading_is_due:
            stalls_ended = node.record.stalls - (isinstance(node, LiveNode) and node.stalled)
            self._readings.append(ClockReading(now_s, *node.position(now_s), stalls_ended))

    # The node's status.

    def status(self, now_s: float, pid: int) -> NodeStatus:
        """Safe to call from another thread."""
        node = self.node
        readings = list(self._readings) or [ClockReading(now_s, phase=0.0, emulated_s=0.0)]
        emulated_s = readings[-1].emulated_s
        first = _start_of_window(readings)
        recent_hz = _mean_frequency_hz(first, readings[-1])
        booting = node.booting
        oscillator = (booting or node).timeline.oscillator
        return NodeStatus(
            name=node.name,
            pid=pid,
            state=self._state(),
            ticks=node.datapath.ticks_run,
            time_s=emulated_s,
            frequency_hz=oscillator.clock.rates[-1] if recent_hz is None else recent_hz,
            correction_ppm=oscillator.correction_ppm,
            stalls=node.record.stalls,
            lag_s=self._lag_s(now_s, emulated_s),
            rejected=self.endpoint.rejected,
            links=self._link_statuses(),
            faults=dict(node.fault_counts),
            app_metrics=self.program.metrics(),
            boot=booting.status() if booting else node.boot_status,
            stalled=node.record.stalls > first.stalls_ended,
        )

    def _state(self) -> NodeState:
        if self.node.timeline.crashed:
            return NodeState.CRASHED
        if (booting := self.node.booting) and not booting.unheard:
            return NodeState.BOOTING
        if self.node.epoch_s is None:
            return NodeState.BOOTING if self.node.boot_status else NodeState.WAITING
        return NodeState.RUNNING if self.node.stage is RUNNING else NodeState.DONE

    def _lag_s(self, now_s: float, emulated_s: float) -> float:
        node = self.node
        slowdown = node.network.run.slowdown
        if not slowdown or node.stage is not RUNNING or node.epoch_s is None:
            return 0.0
        behind_s = now_s - node.epoch_s - emulated_s * slowdown
        # Even a node that keeps up runs its ticks in batches, and its latest reading may be this old.
        allowed_s = node.quantum_s + _READING_EVERY_S + self.endpoint.timers.heartbeat_s
        return max(behind_s - allowed_s, 0.0)

    def _link_statuses(self) -> tuple[LinkStatus, ...]:
        node = self.node
        booting = node.booting
        statuses = []
        for buffer, occupancy in zip(node.timeline.buffers.values(), node.timeline.occupancies, strict=True):
            link = buffer.link
            up = not buffer.outages
            if booting:
                up = booting.timeline.links[link.source].is_up
                occupancy = booting.timeline.links[link.source].occupancy
            change_by_restores = buffer.relative_latency - node.network.relative_latency(link)
            status = LinkStatus(
                source=link.source,
                up=up,
                occupancy=occupancy if up and occupancy != DOWN else None,
                capacity=link.capacity,
                logical_latency=link.logical_latency + change_by_restores,
                overruns=node.record.overruns[link.source],
                retransmits=self.endpoint.streams[link.source].peer_retransmits,
            )
            statuses.append(status)
        return tuple(statuses)

    # Leaving.

    def unfinished_peers(self) -> list[str]:
        """The peers that have yet to acknowledge something, or to say that they know that the run is over."""
        return [
            stream.mailbox.peer
            for stream in self._open_streams()
            if not stream.idle or (self.node.over and not stream.mailbox.finished)
        ]

    def _stop_on_mismatch(self, now_s: float) -> None:
        node = self.node
        greeter = self.endpoint.greeter
        if greeter.refusal and node.epoch_s is None and not node.over:
            raise cannot_rejoin(node.network, node.name, greeter.refusal.peer, agrees=greeter.refusal.agrees)
        if greeter.mismatched_node and not node.over:
            message = (
                f"{node.name} and {greeter.mismatched_node} were given different configurations."
                " Start every node from the same file, with the same --set options."
            )
            node.fail(RunFailure(Status.MISMATCH, message, node.name))
            self.endpoint.flush(now_s)

    def _try_to_leave(self, now_s: float) -> None:
        """Stay until the peers have all that they need from this process."""
        self._leaving_since_s = min(self._leaving_since_s, now_s)
        streams = self._open_streams()
        for stream in streams:
            stream.acknowledge_if_owed(now_s)
        self.left = all(self._may_leave(stream, now_s - self._leaving_since_s) for stream in streams)
        if self.left:
            for stream in streams:
                for _ in range(_LAST_ACK_COPIES if stream.lossy else 1):
                    stream.acknowledge(now_s)

    def _open_streams(self) -> list[Stream]:
        streams = self.endpoint.streams.values()
        return [stream for stream in streams if stream.peer_token and not stream.mailbox.lost]

    def _may_leave(self, stream: Stream, waited_s: float) -> bool:
        node = self.node
        if not node.over:  # it is handing over
            return stream.idle or stream.mailbox.away
        if stream.idle and stream.mailbox.finished:
            return True
        if stream.idle or stream.mailbox.finished:
            # The peer knows that the run is over. At worst it repeats itself in vain.
            return waited_s > self.endpoint.timers.overdue_s
        if node.stage is Stage.ABORTED:
            return waited_s > _ABORT_LINGER_S
        return waited_s > node.network.run.peer_timeout_s
