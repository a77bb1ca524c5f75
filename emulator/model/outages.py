"""The ticks on which a link goes down and comes back, and its logical latency afterwards."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

from emulator.model.elastic_buffer import ElasticBuffer, Outage, occupancy_frames
from emulator.model.network import Fault, FaultKind, Network
from emulator.model.records import Event


def reasons_changed(
    fault: Fault, name: str, buffers: Mapping[str, ElasticBuffer]
) -> Iterator[tuple[ElasticBuffer, Outage]]:
    """Those of a node's buffers to which a fault gives a reason to be down, or from which it takes one."""
    if fault.kind in (FaultKind.CUT, FaultKind.RESTORE):
        if fault.target == name and fault.source and fault.source in buffers:
            yield buffers[fault.source], Outage.CUT
    elif fault.kind in (FaultKind.CRASH, FaultKind.RESTART):
        if fault.node == name:
            for buffer in buffers.values():
                yield buffer, Outage.TARGET_CRASHED
        elif fault.node and fault.node in buffers:
            yield buffers[fault.node], Outage.SOURCE_CRASHED
    elif fault.kind in (FaultKind.PARTITION, FaultKind.HEAL):
        for source, buffer in buffers.items():
            if fault.kind == FaultKind.HEAL or fault.separates(source, name):
                yield buffer, Outage.PARTITION


def _is_near_the_middle(occupancy: int, capacity: int) -> bool:
    return capacity <= 4 * occupancy <= 3 * capacity


class Outages:
    """Takes one node's incoming links down and up. Ticks given to it are counted from the node's start.

    `cut` and `restore` each add or remove one reason for a link to be down, and return an event only if the
    link's state changes. Where the reason is a crash of the source, `sent` is how many frames it had sent.
    """

    def __init__(self, network: Network, name: str) -> None:
        self.discarded: Callable[[str], int] | None = None
        """Under live timing: how many of a source's frames the node has dropped, and so can never read."""
        self.once_lost: set[str] = set()
        """Under live timing: the sources with which there has been a real outage."""
        self._network = network
        self._name = name
        self._start_tick = network.node(name).start_tick
        self._latest_tick: dict[str, int] = {}  # by source: of the latest cut or restore

    def cut(
        self, buffer: ElasticBuffer, reason: Outage, time_s: float, ticks_run: int, sent: int | None = None
    ) -> Event | None:
        """The target goes on to read the frames that are in the buffer, unless it has itself crashed."""
        was_down = bool(buffer.outages)
        buffer.outages.add(reason)
        if was_down:
            return None
        if reason is Outage.TARGET_CRASHED:
            first_idle_tick = ticks_run
        else:
            frames = buffer.frames_arrived(time_s) if sent is None else sent
            first_idle_tick = max(frames + buffer.relative_latency, ticks_run)
        return self._event(FaultKind.CUT, buffer, first_idle_tick, time_s)

    def restore(
        self, buffer: ElasticBuffer, reason: Outage, time_s: float, ticks_run: int, sent: int | None = None
    ) -> Event | None:
        """The buffer is given idle frames, as at the start, and the next frame to arrive follows them.

        The link keeps its λ if that leaves the buffer between a quarter and three quarters full. Otherwise
        λ changes, so that the buffer is half full.
        """
        if reason not in buffer.outages:
            return None
        buffer.outages.remove(reason)
        if buffer.outages:
            return None
        return self._bring_back(buffer, time_s, ticks_run, sent)

    def _bring_back(self, buffer: ElasticBuffer, time_s: float, ticks_run: int, sent: int | None) -> Event:
        next_frame = buffer.frames_arrived(time_s)
        if sent:
            next_frame = max(next_frame, sent)
        capacity = buffer.link.capacity
        occupancy = occupancy_frames(buffer.relative_latency, next_frame, ticks_run)
        if not _is_near_the_middle(occupancy, capacity):
            half_full = max(capacity // 2, 1)
            buffer.relative_latency += half_full - occupancy
        buffer.resume_checks(ticks_run)

        discarded = self.discarded(buffer.link.source) if self.discarded else 0
        if discarded:
            next_frame = max(next_frame, discarded)
        return self._event(FaultKind.RESTORE, buffer, next_frame + buffer.relative_latency, time_s)

    def changed_on_tick(self, buffer: ElasticBuffer, tick: int, time_s: float, *, by_source: bool) -> Event:
        """The event for a link that faults by tick have just taken down or brought back. It keeps its λ.

        After a real outage, the link back may have taken a new λ, and with the old one each node could wait
        for the other for ever. So a λ that no longer fits the clocks is then given up too, unless the link
        returns `by_source`'s restart, before which there is nothing to read.
        """
        if buffer.outages:
            return self._event(FaultKind.CUT, buffer, tick, time_s)
        may_change = buffer.link.source in self.once_lost and not by_source
        if may_change and not _is_near_the_middle(buffer.occupancy(time_s, tick), buffer.link.capacity):
            return self._bring_back(buffer, time_s, tick, None)
        buffer.resume_checks(tick, time_s)
        # Frames are kept for every restore that is planned, but one given by hand may come too late for that.
        discarded = self.discarded(buffer.link.source) if self.discarded else 0
        if discarded:
            tick = max(tick, discarded + buffer.relative_latency)
        return self._event(FaultKind.RESTORE, buffer, tick, time_s)

    def _event(self, kind: FaultKind, buffer: ElasticBuffer, tick: int, time_s: float) -> Event:
        source = buffer.link.source
        # A link's events take hold in the order that they happened, however short the outage.
        tick = max(tick, self._latest_tick.get(source, 0))
        self._latest_tick[source] = tick
        logical_latency = None
        if kind == FaultKind.RESTORE:
            source_start = self._network.node(source).start_tick
            logical_latency = buffer.relative_latency + self._start_tick - source_start
        return Event(kind, self._name, self._start_tick + tick, time_s, source, logical_latency)
