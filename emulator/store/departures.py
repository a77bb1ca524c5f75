"""Nodes that were stopped one by one: which of them left a run, and which were only the end of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from emulator.model.network import FaultKind, Network
from emulator.model.records import Absence, NodeRecord, RunFailure, Status
from emulator.store.samples import Samples, last

TOGETHER_WALL_S = 10.0
"""Nodes that are stopped less than this far apart are stopped together.

Compose stops the first node only once the others have exited, and gives them this long to do so.
"""

_CUT_LEAD_WALL_S = 0.5  # a cut that is dated further before a node's leaving had another cause
_NOTABLE_WALL_S = 1.0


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
    slowdown = network.run.slowdown or 1.0
    gap_s = TOGETHER_WALL_S / slowdown
    latest_s = max(left_s.values())
    given_up = {name for record in records.values() for name in record.lost}
    unnoticed_deaths = {}
    for name, record in records.items():
        if name in left_s:
            continue
        if record.pid is None and name not in given_up:  # its files are missing, so it may have run on
            return None
        death = _last_sign_of_life(network, record, samples)
        if death.time_s > latest_s:  # it was killed later, or it still runs
            return None
        if name not in given_up:  # the others were stopped before `peer_timeout` was up
            unnoticed_deaths[name] = death

    together = set()
    first_s = latest_s
    for name in sorted(left_s, key=left_s.__getitem__, reverse=True):
        if left_s[name] < first_s - gap_s:
            break
        together.add(name)
        first_s = left_s[name]

    # Each node dates a cut by its own clock, and so perhaps a little before the leaving that caused it.
    end_s = first_s
    earliest_cut_s = first_s - _CUT_LEAD_WALL_S / slowdown
    for record in records.values():
        for name in together & record.lost.keys():
            latest = [event for event in record.events if event.source == name][-1:]
            if latest and latest[0].kind == FaultKind.CUT and latest[0].time_s > earliest_cut_s:
                end_s = min(end_s, latest[0].time_s)

    message = "The run was interrupted: every node that still ran was stopped."
    if (apart_s := (latest_s - first_s) * slowdown) >= _NOTABLE_WALL_S:
        message += f" The results end where the first of them left, {apart_s:.0f} s before the last."
    failure = RunFailure(Status.INTERRUPTED, message, time_s=max(math.nextafter(end_s, -math.inf), 0.0))
    told = {name: _without(record, together) for name, record in records.items()}
    for name, death in unnoticed_deaths.items():
        told[name].absences = [*told[name].absences, death]
    return LastStop(failure, told)


def _last_sign_of_life(network: Network, record: NodeRecord, samples: Samples) -> Absence:
    """Where the files of a node that did not finish end: at its last sample, or at a later return."""
    start_tick = network.start_ticks[record.name]
    signs = [Absence(start_tick, 0.0)]
    if (final := last(samples(record.name))) is not None:
        ticks = int(final["k"]) * network.controller.poll_period
        signs.append(Absence(start_tick + ticks, float(final["time_s"])))
    for earlier in record.absences:
        if earlier.returned_tick is not None and earlier.returned_s is not None:
            signs.append(Absence(earlier.returned_tick, earlier.returned_s))
    return max(signs, key=lambda sign: sign.tick)


def _without(record: NodeRecord, together: set[str]) -> NodeRecord:
    absences = record.absences[:-1] if record.name in together else record.absences
    lost = {name: tick for name, tick in record.lost.items() if name not in together}
    return replace(record, absences=absences, lost=lost)
