"""The warnings of a run: the ways in which it may not show what its user thinks that it shows.

Most are raised where they happen, and come with the nodes' records. Those on faults are worded here,
since one fault concerns several nodes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from emulator.config.faults import when
from emulator.model.network import Fault, FaultKind, Network
from emulator.model.records import Absence, NodeRecord
from emulator.model.warnings import RunWarning, WarningKind, died
from emulator.programs.journal import JOURNAL_SECTIONS, Section, limit_bytes
from emulator.store.collect import Run
from emulator.store.samples import no_samples
from emulator.theory.rounding import rounded
from emulator.words import count, listing

_OF_AN_EARLY_END = (WarningKind.UNFINISHED_SCRIPT, WarningKind.FAULT_NOT_REACHED, WarningKind.TASK_NEVER_RAN)
"""A run that fails leaves these in its wake, and they would only distract from the cause."""


def warnings_of(run: Run) -> list[RunWarning]:
    """Every warning once, in the order of their kinds and then of the nodes."""
    found = list(run.network.setting_warnings)
    found += _deaths(run)
    found += _faults_not_reached(run)
    found += _events_after_the_end(run)
    found += _dropped_entries(run)
    for record in run.records.values():
        found += [warning for warning in record.warnings if warning.kind != WarningKind.NODE_DIED]
    if run.failure:
        found = [warning for warning in found if warning.kind not in _OF_AN_EARLY_END]
    order = {kind: position for position, kind in enumerate(WarningKind)}
    return sorted(dict.fromkeys(found), key=lambda warning: order.get(warning.kind, len(order)))


def known_to_one_node(network: Network, record: NodeRecord) -> list[RunWarning]:
    """As much as a node that was started by itself can tell, before the run's files are merged."""
    if record.departure:  # it cannot tell whether the run goes on
        record = replace(record, absences=record.absences[:-1])
    return warnings_of(Run(network, {record.name: record}, no_samples, record.events, record.failure))


def _deaths(run: Run) -> Iterator[RunWarning]:
    """One warning for each absence of a node. That of a dead one is in the words of its first neighbour.

    Those that lasted to the end come first, since only a few are shown.
    """
    told: dict[str | None, RunWarning] = {}
    for record in reversed(list(run.records.values())):
        told |= {
            warning.node: warning for warning in record.warnings if warning.kind == WarningKind.NODE_DIED
        }
    given_up = {name for record in run.records.values() for name in record.lost}
    returns = []
    for name in run.network.index:
        own = run.records.get(name) or NodeRecord(name)
        returns += [_absent(name, absence) for absence in own.absences if absence is not own.departure]
        if own.departure:
            yield _absent(name, own.departure)
        # A neighbour that was itself away may not know that this node came back.
        if name in given_up and not (own.absences and own.finished):
            yield told.get(name) or died(name, "its neighbours stopped hearing from it")
    yield from returns


def _absent(name: str, absence: Absence) -> RunWarning:
    went = (
        f"was stopped on tick {absence.tick}" if absence.was_stopped else f"died on about tick {absence.tick}"
    )
    if absence.returned_tick is None:
        return RunWarning(WarningKind.NODE_DIED, f"{name} {went}, and the run went on without it.", name)
    return RunWarning(
        WarningKind.NODE_DIED, f"{name} {went}, and rejoined on tick {absence.returned_tick}.", name
    )


def _dropped_entries(run: Run) -> Iterator[RunWarning]:
    limit = f"{limit_bytes(run.network) / 2**20:.3g} MiB"
    for (name, section), ticks in run.written.full.items():
        if section in JOURNAL_SECTIONS:
            what = "records" if section is Section.RECORDS else "printed lines"
            tick = run.network.start_ticks[name] + ticks
            message = (
                f"The journal lacks the {what} of {name} from tick {tick} on,"
                f" which are past a node's limit of {limit}. Write less, or to a file in self.folder."
            )
            yield RunWarning(WarningKind.JOURNAL_FULL, message, name)
    for name, lines in run.written.damaged.items():
        message = f"The journal lacks {count(lines, 'line')} of {name}, whose file under nodes/ is damaged."
        yield RunWarning(WarningKind.JOURNAL_FULL, message, name)


def _faults_not_reached(run: Run) -> Iterator[RunWarning]:
    network = run.network
    missed_by: dict[int, list[str]] = {}  # by the fault's position: the nodes that ended before it came
    for name, record in run.records.items():
        for position in record.faults_not_reached:
            missed_by.setdefault(position, []).append(name)

    # The two directions of a link share a warning.
    together: dict[object, list[Fault]] = {}
    first_to_miss: dict[Fault, str] = {}
    for position, names in sorted(missed_by.items()):
        fault = network.faults[position]
        if fault.node is None or fault.node in names:
            key = (when(fault), fault.kind, fault.node, fault.nodes, frozenset((fault.source, fault.target)))
            first_to_miss[fault] = fault.node or names[0]
            together.setdefault(key, []).append(fault)
        else:
            message = f"{listing(names)} ended before news of {_describe([fault])} could arrive."
            advice = _advice(network, fault, fault.node)
            yield RunWarning(WarningKind.FAULT_NOT_REACHED, f"{message} {advice}", names[0])
    for faults in together.values():
        first = faults[0]
        message = f"The run ended before {_describe(faults)}. {_advice(network, first, first_to_miss[first])}"
        yield RunWarning(WarningKind.FAULT_NOT_REACHED, message, first_to_miss[first])


def _events_after_the_end(run: Run) -> Iterator[RunWarning]:
    """A cut is felt only once the buffer has drained, which may be after the last tick."""
    ticks = run.network.run.ticks
    if ticks is None:
        return
    for event in run.events:
        last_tick = run.network.node(event.node).start_tick + ticks - 1
        if event.tick > last_tick and event.kind not in (FaultKind.FREQUENCY, FaultKind.LATENCY):
            place = event.node if event.source is None else f"{event.source}->{event.node}"
            message = (
                f"The {event.kind} of {place} would have taken hold on tick {event.tick},"
                f" and the last tick of {event.node} was {last_tick}. Raise run.ticks."
            )
            yield RunWarning(WarningKind.FAULT_NOT_REACHED, message, event.node)


def _describe(faults: Sequence[Fault]) -> str:
    """As in "the cut fault on a->b and b->a at 1 ms"."""
    first = faults[0]
    if first.kind == FaultKind.HEAL:
        return f"the heal {when(first)}"
    if first.kind == FaultKind.PARTITION:
        return f"the partition of {listing(first.nodes, 4)} {when(first)}"
    places = listing([fault.node or f"{fault.source}->{fault.target}" for fault in faults])
    return f"the {first.kind} fault on {places} {when(first)}"


def _advice(network: Network, fault: Fault, node: str) -> str:
    if fault.tick is not None:
        counted = " A fault's tick is counted from the node's start." if network.start_ticks[node] else ""
        return f"Run longer, or make it earlier.{counted}"
    frequency_hz = network.node(node).uncorrected_hz
    return (
        f"That is about {rounded(fault.at_s * frequency_hz):,.0f} ticks in: run longer, or make it earlier."
    )
