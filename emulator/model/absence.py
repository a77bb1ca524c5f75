"""A node whose process has really gone, and comes back: where its clock stands, and what its record says.

The model treats the absence as a crash. The oscillator is taken to have run on with no correction, and
its ticks to have gone by without being run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from emulator.model.clock import corrected_hz
from emulator.model.network import Fault, FaultKind, Network
from emulator.model.records import Absence, Event, NodeRecord

_DOWN = (FaultKind.CRASH, FaultKind.CUT)
_UP = (FaultKind.RESTART, FaultKind.RESTORE)


class ClockMark(NamedTuple):
    """A node had run this many ticks by this emulated time."""

    ticks: int
    time_s: float


@dataclass(frozen=True)
class Past:
    """What the earlier processes of a node have left of the present run. By default, nothing."""

    record: NodeRecord | None = None
    last_sample: ClockMark | None = None
    samples_limited: int = 0
    ticks_recorded: int = 0  # up to the last that any of its files speaks of


def absence_of(network: Network, name: str, past: Past, heard: ClockMark | None, now: ClockMark) -> Absence:
    """The absence that ends at `now`, which is a peer's time, with its ticks scaled to this node's rate.

    `heard` is the end of what that peer had from this node, if it is a target. A node that knows nothing
    of itself takes the peer's count. In no case does it go back to a tick that it is known to have run.
    """
    node = network.node(name)
    rate_hz = node.uncorrected_hz
    for event in past.record.events if past.record else ():
        if event.kind == FaultKind.FREQUENCY and event.value is not None:
            rate_hz = corrected_hz(float(node.frequency_hz), event.value)
    earlier = past.record.absences if past.record else []
    if past.record and past.record.departure:  # it left in good order, and so knows when
        absence = replace(past.record.departure, result=past.record.result)
    else:
        marks = [mark for mark in (past.last_sample, heard) if mark]
        if earlier and earlier[-1].returned_tick is not None and earlier[-1].returned_s is not None:
            marks.append(ClockMark(earlier[-1].returned_tick - node.start_tick, earlier[-1].returned_s))
        latest = max(marks, default=now)
        ticks = max(latest.ticks, past.ticks_recorded)
        time_s = min(latest.time_s + (ticks - latest.ticks) / rate_hz, now.time_s)
        absence = Absence(node.start_tick + ticks, time_s)
    missed = max(math.ceil((now.time_s - absence.time_s) * rate_hz), 0)
    return replace(absence, returned_tick=absence.tick + missed, returned_s=max(now.time_s, absence.time_s))


def crash_events(network: Network, name: str, events: list[Event], absence: Absence) -> list[Event]:
    """What a "crash" fault would have added to a node's events when this absence began."""
    time_s = max([absence.time_s, *(event.time_s for event in events)])
    is_down = {event.source: event.kind in _DOWN for event in events if event.kind in (*_DOWN, *_UP)}
    crash = [] if is_down.get(None) else [Event(FaultKind.CRASH, name, absence.tick, time_s)]
    sources = [link.source for link in network.inputs[name] if not is_down.get(link.source)]
    return crash + [Event(FaultKind.CUT, name, absence.tick, time_s, source) for source in sources]


def before(events: list[Event], absence: Absence) -> list[Event]:
    """The events that had taken hold. A link's is recorded ahead of its tick, which may not have come."""
    return [event for event in events if event.source is None or event.tick <= absence.tick]


def lasting_faults(events: list[Event]) -> list[Fault]:
    """The changes of frequency, latency and error rate among a node's events, which outlast its process."""
    faults = []
    for event in events:
        if event.value is not None and event.source is None:
            faults.append(Fault(event.time_s, event.kind, node=event.node, value=event.value))
        elif event.value is not None:
            faults.append(Fault(event.time_s, event.kind, None, event.source, event.node, event.value))
    return faults


def news_among(changes: list[Event], earlier: list[Event]) -> list[Event]:
    """Those of the changes in force that came while the node was away."""
    known = {(event.kind, event.source): event.value for event in earlier}
    return [event for event in changes if known.get((event.kind, event.source)) != event.value]


def carry_over(earlier: NodeRecord, record: NodeRecord) -> None:
    """Begin a new process's record with the counts and remarks of its node's earlier ones."""
    record.absences += [each for each in earlier.absences if each.returned_tick is not None]
    record.stalls += earlier.stalls
    record.overruns |= earlier.overruns
    record.lost |= earlier.lost
    record.warnings += [warning for warning in earlier.warnings if warning not in record.warnings]
    record.notes += [note for note in earlier.notes if note not in record.notes]
    if earlier.failure:
        record.notes.append(earlier.failure.message)
    record.thinned_to = earlier.thinned_to
