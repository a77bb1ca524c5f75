"""From what each node had to say to what happened in the run: one failure, one list of events."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from emulator.guard import stacks
from emulator.model import absence, ending
from emulator.model.boot.start import after_boot
from emulator.model.clock import START_PHASE
from emulator.model.network import FaultKind, Network, OnNodeLost
from emulator.model.records import EndRequest, Event, NodeRecord, RunFailure, Status, earliest, node_lost
from emulator.store import departures, journal, nodefiles
from emulator.store.samples import Samples, last, no_samples, until
from emulator.words import listing


@dataclass(frozen=True)
class Run:
    """A run that has ended. It has a record for every node, and nothing later than its failure."""

    network: Network  # as any boot left it, and with the length that any `end_run` gave it
    records: Mapping[str, NodeRecord]
    samples: Samples
    events: Sequence[Event]
    failure: RunFailure | None
    ended_by: EndRequest | None = None
    written: journal.Merged = field(default_factory=journal.Merged)
    counters: Samples = no_samples  # the samples of the boot
    before_boot: Network | None = None

    @property
    def configured(self) -> Network:
        """The network that would give this run again."""
        return self.before_boot or self.network


def from_files(directory: Path, network: Network, failure: RunFailure | None = None) -> Run:
    """The run that the nodes' files describe. `failure` is one that only the launcher could know of."""
    records = []
    for node in network.nodes:
        record = nodefiles.read_record(directory, network, node.name)
        if record is not None:
            records.append(record)
    failure = failure or _native_failure(directory, network, records)
    samples = partial(nodefiles.read_samples, directory, network)
    journals = partial(nodefiles.read_journal, directory, network)
    counters = partial(nodefiles.read_samples, directory, network, suffix=nodefiles.COUNTERS_SUFFIX)
    return from_records(network, records, samples, failure, journals, counters)


def _native_failure(directory: Path, network: Network, records: Sequence[NodeRecord]) -> RunFailure | None:
    """The crash or hang of a node that had no launcher to report it, from the stack that it left."""
    if network.run.on_node_lost == OnNodeLost.CONTINUE and any(record.lost for record in records):
        return None
    for name in (record.name for record in records if not record.finished):
        path = nodefiles.path_of(directory, network, name, nodefiles.STACK_SUFFIX)
        dump = path.read_text(errors="replace") if path.is_file() else ""
        if crash := stacks.crash_in(dump):
            lost = node_lost(name, f"its application crashed in native code: {crash}")
            return replace(lost, traceback=stacks.stack_in(dump))
        if dump:
            message = f"The application of {name} did not return within run.app_timeout."
            return RunFailure(Status.APP_ERROR, message, name, traceback=stacks.stack_in(dump))
    return None


def from_records(
    network: Network,
    found: Iterable[NodeRecord],
    samples: Samples = no_samples,
    failure: RunFailure | None = None,
    journals: journal.NodeLines = lambda name: (),
    counters: Samples = no_samples,
) -> Run:
    """The run that these records describe. A node with no record counts as one that did not finish."""
    present = {record.name: record for record in found}
    records = {name: present.get(name) or NodeRecord(name, finished=False) for name in network.index}

    stop = departures.last_stop(network, records, samples)
    if stop and (failure is None or failure.status == Status.INTERRUPTED):
        failure, records = stop

    # A node that did not finish is a crash if its neighbours carried on, and otherwise ends the run.
    crashes = []
    lost = []
    for name, record in records.items():
        if record.departure:
            record.events = absence.before(record.events, record.departure)
            crashes += absence.crash_events(network, name, record.events, record.departure)
        if record.finished:
            continue
        crash = _outlived_crash(network, name, records, samples)
        if crash:
            crashes.append(crash)
        else:
            lost.append(name)

    failure = _root_cause(failure, records.values()) or _lost_nodes_failure(lost, present)
    missing = [name for name in lost if name not in present]
    if failure and failure.status == Status.NODE_LOST and missing:
        failure = _with_missing_files(failure, missing)

    end_s = failure.time_s if failure else None
    streams = [[crash] for crash in crashes if crash.source is None]
    streams += [record.events for record in records.values() if record.events]
    streams += [[cut] for cut in crashes if cut.source]
    events = heapq.merge(*streams, key=lambda event: event.time_s)
    kept = [event for event in events if end_s is None or event.time_s <= end_s]
    ended_by = _call_of_end_run(network, failure, records)
    written = journal.merge(network, journals, _ticks_before(failure, records.values()))
    # A request counts from the latencies that the applications saw.
    booted = {name: record.boot for name, record in records.items() if record.boot}
    ran = ending.shortened(after_boot(network, booted), ended_by)
    configured = replace(network, run=ran.run) if network.boot else None
    return Run(ran, records, until(samples, end_s), kept, failure, ended_by, written, counters, configured)


def _call_of_end_run(
    network: Network, failure: RunFailure | None, records: Mapping[str, NodeRecord]
) -> EndRequest | None:
    """One that came after a failure does not count, since it is chance how far a node runs past that."""
    request = ending.first_request(network, (record.ended_by for record in records.values()))
    if not (request and failure and records[request.node].finished):
        return request
    return request if request.tick < network.start_ticks[request.node] + records[request.node].ticks else None


def _ticks_before(failure: RunFailure | None, records: Iterable[NodeRecord]) -> dict[str, int]:
    """How many ticks came before a failure, at each node that lived to count them and is not to blame."""
    if failure is None:
        return {}
    culprit = failure.node if failure.status == Status.APP_ERROR else None
    counted = (record for record in records if record.finished and record.fingerprint)
    return {record.name: record.ticks for record in counted if record.name != culprit}


def _root_cause(from_launcher: RunFailure | None, records: Iterable[NodeRecord]) -> RunFailure | None:
    """The failure to report. A node that was stopped or lost a neighbour may only report an effect."""
    failures = [record.failure for record in records if record.failure]
    causes = [failure for failure in failures if failure.status not in (Status.NODE_LOST, Status.INTERRUPTED)]
    # A node that was stopped by hand is lost to its neighbours, so the stop comes before the loss.
    stops = [failure for failure in failures if failure.status == Status.INTERRUPTED]
    return earliest(causes) or from_launcher or earliest(stops) or earliest(failures)


def _outlived_crash(
    network: Network, name: str, records: Mapping[str, NodeRecord], samples: Samples
) -> Event | None:
    """The death of a node as an event, if its neighbours noticed it and were allowed to carry on."""
    if network.run.on_node_lost != OnNodeLost.CONTINUE:
        return None
    first_unheard = [record.lost[name] for record in records.values() if name in record.lost]
    if not first_unheard:
        return None
    returns = [each.returned_tick or 0 for each in records[name].absences]
    tick = max([*first_unheard, *returns])
    time_s = _time_of_tick_s(network, name, tick, samples)
    own_events_s = [event.time_s for event in records[name].events]
    return Event(FaultKind.CRASH, name, tick, max([time_s, *own_events_s]))


def _time_of_tick_s(network: Network, name: str, tick: int, samples: Samples) -> float:
    """When a tick was due, by the node's own clock run on from its last sample before that tick."""
    node = network.node(name)
    period = network.controller.poll_period
    ticks = tick - node.start_tick
    earlier = (chunk[chunk["k"] <= ticks // period] for chunk in samples(name))
    sample = last(chunk for chunk in earlier if len(chunk))
    # The start and every sample fall half a tick before the next tick.
    if sample is None:
        return (ticks - START_PHASE) / node.uncorrected_hz
    ticks_since = ticks - int(sample["k"]) * period
    return float(sample["time_s"] + (ticks_since - START_PHASE) / sample["frequency_hz"])


def _lost_nodes_failure(lost: Sequence[str], present: Mapping[str, NodeRecord]) -> RunFailure | None:
    if not lost:
        return None
    unfinished = [name for name in lost if name in present]
    message = f"{listing(unfinished)} did not finish: killed, or still running." if unfinished else ""
    return RunFailure(Status.NODE_LOST, message, node=lost[0])


def _with_missing_files(failure: RunFailure, missing: Sequence[str]) -> RunFailure:
    message = f"There are no files from {listing(missing)}."
    if failure.message:
        message = f"{failure.message.rstrip('.')}. {message}"
    return replace(failure, message=message)
