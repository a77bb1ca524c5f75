"""One explored run: the twin with nothing written down, its check, and what the search learns from it."""

from __future__ import annotations

import re
import zlib
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from emulator.analysis.warnings import warnings_of
from emulator.engines.twin import with_predicted_faults
from emulator.exploring.schedules import Moment, Outage, Schedule, with_outages
from emulator.exploring.unwritten import UnwrittenResult
from emulator.guard.client import surroundings
from emulator.model.network import FaultKind, Network
from emulator.model.records import RunFailure, Status
from emulator.model.warnings import RunWarning
from emulator.programs import checking
from emulator.programs.journal import JOURNAL_SECTIONS, Journal
from emulator.store import collect, nodefiles

_MOST_MOMENTS = 200  # of each sort, from one run
_MOST_MESSAGES = 5000  # that are looked at for moments
_FRAME = re.compile(r'^ *File "(.+)", line (\d+)', re.MULTILINE)
_RAISED = re.compile(r" raised ([\w.]+)")
_OVERDUE = "did not return within run.app_timeout"
_TOO_SLOW = (Status.APP_ERROR, _OVERDUE)

Item = TypeVar("Item")
Watched = Callable[[], AbstractContextManager[object]]


@dataclass(frozen=True)
class Outcome:
    """What came of one run."""

    way: tuple[object, ...] | None = None  # equal for runs that fail in the same way; None if it passed
    failure: RunFailure | None = None
    ticks: int = 0  # of the node that ran most
    end_run_tick: int | None = None  # counted from the start of the node that called it
    took_hold: Counter[FaultKind] = field(default_factory=Counter)
    moments: tuple[Moment, ...] = ()  # from the first outage on
    story: int = 0  # a digest of the journal, without its ticks
    lost_entries: bool = False  # the journal went past its limit, so a check saw only part of it
    warnings: tuple[RunWarning, ...] = ()  # only of the run without outages

    @property
    def timed_out(self) -> bool:
        """Whether every run that fails in this way takes the whole of `app_timeout`."""
        return self.way == _TOO_SLOW


def run(
    network: Network,
    schedule: Schedule,
    scratch: Path,
    watched: Watched = nullcontext,
) -> UnwrittenResult:
    """Run and check the twin, with the applications within `watched`. Any files go in `scratch`."""
    network = with_outages(network, schedule)
    journals = {name: Journal(network, name) for name in network.index}
    with watched():
        records = with_predicted_faults(
            network,
            on_print=lambda node, tick, line: None,
            folder_of=partial(nodefiles.folder_of, scratch, network),
            journal_of=journals.__getitem__,
            on_error=surroundings.on_error,
        )
    ended = collect.from_records(network, records, journals=lambda name: journals[name].lines)
    if ended.failure and ended.failure.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    result = UnwrittenResult(ended, scratch)
    if not ended.failure and (failure := checking.failure_of(network, result)):
        return UnwrittenResult(replace(ended, failure=failure), scratch)
    return result


def outcome_of(ended: collect.Run, schedule: Schedule) -> Outcome:
    start_ticks = ended.network.start_ticks
    request = ended.ended_by
    return Outcome(
        way=way_of(ended.failure, ended.network) if ended.failure else None,
        failure=ended.failure,
        ticks=max(record.ticks for record in ended.records.values()),
        end_run_tick=request.tick - start_ticks[request.node] if request else None,
        took_hold=Counter(outage.kind for outage in schedule if _took_hold(outage, ended)),
        moments=tuple(_moments(ended, schedule)),
        story=_story(ended),
        lost_entries=any(section in JOURNAL_SECTIONS for _, section in ended.written.full),
        warnings=() if schedule else tuple(warnings_of(ended)),
    )


def way_of(failure: RunFailure, network: Network) -> tuple[object, ...]:
    """Two failures are alike if the same line raised the same exception, whatever the node and the tick."""
    if _OVERDUE in failure.message:
        return _TOO_SLOW  # the line at which a loop was caught is chance
    if frames := _FRAME.findall(failure.traceback or ""):
        return failure.status, frames[-1], *_RAISED.findall(failure.message)[:1]
    names = "|".join(map(re.escape, sorted(network.index, key=len, reverse=True)))
    return failure.status, re.sub(rf"\b({names})\b|0x\w+|-?\d[\d,]*", "#", failure.message)


def _took_hold(outage: Outage, ended: collect.Run) -> bool:
    """It did not if the run had ended by then, or if all of its links were down already."""
    start_ticks = ended.network.start_ticks
    kind = FaultKind.CUT if outage.kind == FaultKind.PARTITION else outage.kind
    for event in ended.events:
        if event.kind != kind or event.tick - start_ticks[event.node] != outage.start:
            continue
        if outage.kind == FaultKind.PARTITION:
            if (event.source in outage.nodes) != (event.node in outage.nodes):
                return True
        elif (event.node,) == outage.nodes or (event.source, event.node) in outage.links:
            return True
    return False


def _story(ended: collect.Run) -> int:
    digest = 0
    for line in ended.written.journal:
        entry = line.entry()
        digest = zlib.crc32(ascii((line.node, entry["kind"], entry["fields"])).encode(), digest)
    return digest


def _moments(ended: collect.Run, schedule: Schedule) -> Iterator[Moment]:
    """Where the nodes did something new, from the first outage on.

    Heartbeats would drown out the rest. So a node's messages of one size to or from one other count only
    once, until an outage begins or ends or something is recorded.
    """
    since = min((outage.start for outage in schedule), default=0)
    recorded = [line for line in ended.written.journal if line.ticks >= since and not line.at_end]
    yield from (Moment(line.ticks, line.node) for line in _thinned(recorded, _MOST_MOMENTS))

    changes = [tick for outage in schedule for tick in (outage.start, outage.end)]
    changes = sorted([*changes, *(line.ticks for line in recorded)])
    firsts: dict[object, Moment] = {}
    for line in _thinned([line for line in ended.written.messages if line.ticks >= since], _MOST_MESSAGES):
        entry = line.entry()
        likeness = [entry["fields"].get(name) for name in ("source", "target", "bytes")]
        key = (bisect_right(changes, line.ticks), line.node, entry["kind"], ascii(likeness))
        firsts.setdefault(key, Moment(line.ticks, line.node))
    yield from _thinned(list(firsts.values()), _MOST_MOMENTS)


def _thinned(items: list[Item], most: int) -> list[Item]:
    return items[:: 1 + len(items) // most]
