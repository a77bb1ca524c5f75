"""Notes on what real outages have done to a run, where its user might not think of them as the cause."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from emulator.model.network import FaultKind
from emulator.model.warnings import RunWarning, WarningKind
from emulator.store.collect import Run
from emulator.words import listing

_LEAST_ABSENCE_WALL_S = 0.5  # no process starts so quickly, so an earlier restore was of the one that left


def notes_on_outages(run: Run, warnings: Sequence[RunWarning]) -> Iterator[str]:
    """Nothing, unless a node was away or a link silent in a run that can get over that."""
    network = run.network
    kinds = {warning.kind for warning in warnings}
    if not network.reconnects or not kinds & {WarningKind.NODE_DIED, WarningKind.LINK_SILENT}:
        return
    if network.run.link_timeout_s is None and any(record.stalls for record in run.records.values()):
        yield "The neighbours of a silent node stall until they give it up. run.link_timeout prevents that."
    if changed := _changed_latencies(run):
        yield (
            f"Came back with another logical latency: {listing(changed, 4)}. Over a link that has grown"
            " longer, Actors' publications may come late, and are then dropped."
        )
    for name in _back_with_other_files(run):
        yield f"{name} came back to the run, but wrote to another folder. Its files here end where it went."


def _changed_latencies(run: Run) -> list[str]:
    """Each link whose latest restore did not give it the λ that the summary lists."""
    listed = run.network.lsn.latencies
    latest = {
        (event.source, event.node): event.logical_latency
        for event in run.events
        if event.kind == FaultKind.RESTORE and event.source and event.logical_latency is not None
    }
    return [
        f"{source}->{target} ({latency:,})"
        for (source, target), latency in latest.items()
        if latency != listed[source, target]
    ]


def _back_with_other_files(run: Run) -> list[str]:
    """The nodes that left by their own account, and that a neighbour has read again since."""
    names = []
    for name, record in run.records.items():
        if record.departure is None:
            continue
        back_s = record.departure.time_s + _LEAST_ABSENCE_WALL_S / (run.network.run.slowdown or 1.0)
        since = (event for event in run.events if event.time_s > back_s)
        if any(event.source == name and event.kind == FaultKind.RESTORE for event in since):
            names.append(name)
    return names
