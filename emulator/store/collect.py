"""From what each node had to say to what happened in the run: one failure, one list of events."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from emulator.model.network import FaultKind, Network
from emulator.model.records import Event, NodeRecord, RunFailure, Status, earliest
from emulator.store import nodefiles
from emulator.store.samples import Samples, last, until
from emulator.words import listing


@dataclass(frozen=True)
class Run:
    """A run that has ended. It has a record for every node, and nothing later than its failure."""

    network: Network
    records: Mapping[str, NodeRecord]
    samples: Samples
    events: Sequence[Event]
    failure: RunFailure | None


def from_files(directory: Path, network: Network, failure: RunFailure | None = None) -> Run:
    """`failure` is what only the launcher could know."""
    found = (nodefiles.read_record(directory, network, node.name) for node in network.nodes)
    return from_records(
        network,
        [record for record in found if record],
        lambda name: nodefiles.read_samples(directory, network, name),
        failure,
    )


def from_records(
    network: Network,
    found: Iterable[NodeRecord],
    samples: Samples = lambda name: (),
    failure: RunFailure | None = None,
) -> Run:
    present = {record.name: record for record in found}
    records = {
        node.name: present.get(node.name) or NodeRecord(node.name, finished=False) for node in network.nodes
    }
    crashes, lost = [], []
    for name, record in records.items():
        if record.finished:
            continue
        crash = _crash(network, name, records, samples) if network.run.on_node_lost == "continue" else None
        if crash:
            crashes.append(crash)
        else:
            lost.append(name)
    failure = _cause(failure, records.values()) or _loss(lost, present)
    if failure and failure.status == "node_lost" and set(lost) - set(present):
        failure = _with_missing(failure, [name for name in lost if name not in present])
    end_s = failure.time_s if failure else None
    streams = [*([crash] for crash in crashes), *(record.events for record in records.values())]
    events = heapq.merge(*filter(None, streams), key=lambda event: event.time_s)
    kept = [event for event in events if end_s is None or event.time_s <= end_s]
    return Run(network, records, until(samples, end_s), kept, failure)


def _cause(outside: RunFailure | None, records: Iterable[NodeRecord]) -> RunFailure | None:
    """Nodes that were stopped, or lost a neighbour, report the effect: look for the cause first."""
    failures = [record.failure for record in records if record.failure]
    own = [failure for failure in failures if failure.status not in ("node_lost", "interrupted")]
    # A node that was stopped by hand is lost to its neighbours.
    stopped = [failure for failure in failures if failure.status == "interrupted"]
    return earliest(own) or outside or earliest(stopped) or earliest(failures)


def _crash(network: Network, name: str, records: Mapping[str, NodeRecord], samples: Samples) -> Event | None:
    """The death of a node that its neighbours outlived."""
    witnesses = [record for record in records.values() if name in record.lost]
    if not witnesses:
        return None
    tick = max(record.lost[name] for record in witnesses)
    node, period = network.node(name), network.controller.poll_period
    # Dated by its own clock, run on from the last sample that it wrote before that tick.
    ticks, time_s, frequency_hz = tick - node.start_tick, 0.0, node.uncorrected_hz
    earlier = (chunk[chunk["k"] <= ticks // period] for chunk in samples(name))
    if (final := last(chunk for chunk in earlier if len(chunk))) is not None:
        ticks, time_s, frequency_hz = ticks - int(final["k"]) * period, final["time_s"], final["frequency_hz"]
    time_s = float(time_s + (ticks + 0.5) / frequency_hz)
    own_s = [event.time_s for event in records[name].events]
    return Event(FaultKind.CRASH, name, tick, max([time_s, *own_s]))


def _loss(lost: Sequence[str], present: Mapping[str, NodeRecord]) -> RunFailure | None:
    if not lost:
        return None
    unfinished = [name for name in lost if name in present]
    message = f"{listing(unfinished)} did not finish: killed, or still running." if unfinished else ""
    return RunFailure(Status.NODE_LOST, message, node=lost[0])


def _with_missing(failure: RunFailure, missing: Sequence[str]) -> RunFailure:
    said = f"There are no files from {listing(missing)}."
    return replace(failure, message=f"{failure.message.rstrip('.')}. {said}" if failure.message else said)
