"""Nodes that were stopped one by one: which of them left a run, and which were only the end of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from emulator.model.network import FaultKind, Network
from emulator.model.records import NodeRecord, RunFailure, Status
from emulator.store.samples import Samples, last

TOGETHER_WALL_S = 10.0
"""Nodes that are stopped less than this far apart are stopped together.

Compose stops the first node only once the others have exited, and gives them this long to do so.
"""


class LastStop(NamedTuple):
    """The end of a run whose nodes were all stopped, and their records as if all had left at once."""

    failure: RunFailure
    records: dict[str, NodeRecord]


def last_stop(network: Network, records: Mapping[str, NodeRecord], samples: Samples) -> LastStop | None:
    """None unless the run ended because its last nodes were stopped.

    The run then ends where the first of those left, so its verdict is on the network as it had been running.
    """
    left_s = {name: record.departure.time_s for name, record in records.items() if record.departure}
    if not left_s or any(record.finished and not record.departure for record in records.values()):
        return None
    gap_s = TOGETHER_WALL_S / (network.run.slowdown or 1.0)
    latest_s = max(left_s.values())
    finals = (last(samples(name)) for name, record in records.items() if not record.finished)
    if any(final is not None and final["time_s"] > latest_s + gap_s for final in finals):
        return None  # one that was killed later was the last

    together = set()
    first_s = latest_s
    for name in sorted(left_s, key=left_s.__getitem__, reverse=True):
        if left_s[name] < first_s - gap_s:
            break
        together.add(name)
        first_s = left_s[name]

    # Each node dates a cut by its own clock, and so perhaps a little before the leaving that caused it.
    end_s = first_s
    for record in records.values():
        for name in together & record.lost.keys():
            latest = [event for event in record.events if event.source == name][-1:]
            if latest and latest[0].kind == FaultKind.CUT and latest[0].time_s > first_s - gap_s:
                end_s = min(end_s, latest[0].time_s)

    message = "The run was interrupted: every node that still ran was stopped."
    failure = RunFailure(Status.INTERRUPTED, message, time_s=max(math.nextafter(end_s, -math.inf), 0.0))
    return LastStop(failure, {name: _without(record, together) for name, record in records.items()})


def _without(record: NodeRecord, together: set[str]) -> NodeRecord:
    absences = record.absences[:-1] if record.name in together else record.absences
    lost = {name: tick for name, tick in record.lost.items() if name not in together}
    return replace(record, absences=absences, lost=lost)
