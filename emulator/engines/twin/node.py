"""One node of the twin, and the delay lines that join it to the others."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from emulator.engines.sharing import Seat
from emulator.model.network import Network
from emulator.model.records import NodeRecord
from emulator.node.datapath import Datapath
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.line import Line
from emulator.programs.isolation.program import program_for
from emulator.programs.journal import Journal

_BLOCK_TICKS = 4096  # the most in one turn ...
_BLOCK_BYTES = 1 << 18  # ... and on one link, unless a single frame is larger


@dataclass(frozen=True, slots=True)
class OutgoingLine:
    """A delay line as its source sees it."""

    target: str
    unread: Line
    enough_bytes: int  # with more than this unread, the source sits out its turns


class TwinNode:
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
        self.takes_blocks = False
        self.can_step = False
        widest = max((link.frame_size for link in (*inputs, *outputs)), default=1)
        self.block_ticks = max(1, min(_BLOCK_TICKS, _BLOCK_BYTES // widest))
        self.outgoing = [
            OutgoingLine(
                link.target,
                lines[link.name],
                (network.relative_latency(link) + self.block_ticks) * link.frame_size,
            )
            for link in outputs
        ]

    def note_its_kind(self) -> None:
        """Call this after `setup`. The program itself cannot tell once a fault has crashed it."""
        self.takes_blocks = self.program.takes_blocks
        self.can_step = self.program.can_step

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
        for line in self.outgoing:  # noqa: SIM110 (a generator costs more, and this is on every turn)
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


def connected_nodes(
    network: Network,
    seats: Mapping[str, Seat],
    until: Mapping[str, int] | None,
    journal_of: Callable[[str], Journal] | None,
) -> dict[str, TwinNode]:
    """Every node, in the network's order. The two ends of a link share one line."""
    lines = {link.name: Line() for link in network.links}
    ends = until or dict.fromkeys(network.index, network.run.ticks or UNBOUNDED)
    return {
        name: TwinNode(network, seat, lines, ends[name], journal_of(name) if journal_of else None)
        for name, seat in seats.items()
    }
