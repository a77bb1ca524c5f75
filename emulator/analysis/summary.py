"""summary.json, from the nodes' records and samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from emulator.analysis import boot
from emulator.analysis.extremes import extremes
from emulator.analysis.outages import notes_on_outages
from emulator.analysis.verdict import judge
from emulator.analysis.window import frequency_since
from emulator.model.network import FaultKind, NodeSpec
from emulator.model.records import NodeRecord, RunFailure
from emulator.programs.journal import Section
from emulator.store.collect import Run
from emulator.store.result import FORMAT, IN_ONE_PROCESS, Command, Convergence
from emulator.store.samples import last
from emulator.words import listing


def summarise(
    run: Run, *, command: Command, wall_s: float | None, verified: list[str] | None, notes: Sequence[str]
) -> dict[str, Any]:
    """The contents of summary.json.

    A figure that does not apply is None: `twin` has no clocks, and neither it nor `predict` has processes.
    """
    network = run.network
    clocked = command != Command.TWIN
    in_processes = command not in IN_ONE_PROCESS
    # A boot that came to no start leaves no frequency or occupancy of the run to tell of.
    measured = clocked and (network.boot is None or bool(network.starts))
    down = _down_at_the_end(run)
    nodes = {}
    end_s = 0.0
    for node in network.nodes:
        final = last(run.samples(node.name))
        nodes[node.name] = _node_entry(run, node, final, down, clocked=clocked, in_processes=in_processes)
        if not measured:
            nodes[node.name]["frequency_hz"] = None
        if final is not None:
            end_s = max(end_s, float(final["time_s"]))
    links = _link_entries(run, clocked=clocked, measured=measured, in_processes=in_processes)
    verdict = judge(run, clocked=clocked)
    return {
        "format": FORMAT,
        "status": verdict.status,
        "error": _error(boot.explained(run)),
        "warnings": [asdict(warning) for warning in verdict.warnings],
        "ended_by": asdict(run.ended_by) if run.ended_by else None,
        "converged": verdict.convergence == Convergence.CONVERGED if clocked else None,
        "convergence": verdict.convergence,
        "wall_s": _wall_s(run.records) if wall_s is None else wall_s,
        "name": network.name,
        "command": command,
        "emulated_s": end_s if clocked else None,
        "verified": verified,
        "checked": None,  # until `run.check` has seen this summary
        "notes": [*notes, *verdict.notes, *notes_on_outages(run, verdict.warnings), *_notes_on_messages(run)],
        "parts": [dict(vars(part)) for part in verdict.parts] if clocked else None,
        "boot": boot.summary_of(run),
        "nodes": nodes,
        "links": links,
    }


def _down_at_the_end(run: Run) -> set[str]:
    latest = {
        event.node: event.kind for event in run.events if event.kind in (FaultKind.CRASH, FaultKind.RESTART)
    }
    return {name for name, kind in latest.items() if kind == FaultKind.CRASH}


def _notes_on_messages(run: Run) -> list[str]:
    """A log that is cut short changes nothing in the run, but would pass for silence or for losses."""
    full = {name: ticks for (name, section), ticks in run.written.full.items() if section is Section.MESSAGES}
    if not full:
        return []
    return [
        f"The log of messages reached its limit at {listing(list(full), 3)}, first after"
        f" {min(full.values()):,} ticks. From then on, the diagram lacks some or shows them as lost."
    ]


def _node_entry(
    run: Run, node: NodeSpec, final: Any, down: set[str], *, clocked: bool, in_processes: bool
) -> dict[str, Any]:
    """`final` is the node's last sample, or None. `down` has the nodes that ended crashed or dead."""
    controller = run.network.controller_of(node.name)
    record = run.records[node.name]
    ticks = record.ticks
    ticks_at_limit = 0
    if final is not None:
        # The record of a node that was killed is older than its samples.
        ticks = max(ticks, int(final["k"]) * controller.poll_period)
        ticks_at_limit = int(final["limited"]) * controller.poll_period
    has_limit = clocked and controller.limit_ppm is not None
    return {
        "pid": record.pid if in_processes else None,
        "ticks": ticks,
        "frequency_hz": _mean_frequency_hz(run, node, final, ticks) if clocked else None,
        "stalls": record.stalls if clocked else None,
        "result": record.result,
        "ticks_at_limit": ticks_at_limit if has_limit else None,
        "rejected": record.rejected if in_processes else None,
        "notes": [*record.notes, *run.written.notes_on(node.name)],
        "down": node.name in down,
    }


def _link_entries(run: Run, *, clocked: bool, measured: bool, in_processes: bool) -> list[dict[str, Any]]:
    records = run.records
    links = run.network.links
    unknown = [None] * len(links)
    lows, highs = extremes(run.network, run.samples) if measured else (unknown, unknown)
    return [
        {
            "source": link.source,
            "target": link.target,
            "logical_latency": link.logical_latency,
            "occupancy_min": low,
            "occupancy_max": high,
            "overruns": records[link.target].overruns.get(link.source, 0) if clocked else None,
            "datagrams": records[link.source].datagrams.get(link.target, 0) if in_processes else None,
            "retransmits": records[link.source].retransmits.get(link.target, 0) if in_processes else None,
        }
        for link, low, high in zip(links, lows, highs, strict=True)
    ]


def _error(failure: RunFailure | None) -> dict[str, Any] | None:
    keys = ("message", "node", "link", "tick", "time_s", "traceback")
    return {key: getattr(failure, key) for key in keys} if failure else None


def _wall_s(records: Mapping[str, NodeRecord]) -> float | None:
    """The wall time from the first tick of any node to the last."""
    firsts = [each.first_tick_unix_s for each in records.values() if each.first_tick_unix_s is not None]
    lasts = [each.last_tick_unix_s for each in records.values() if each.last_tick_unix_s is not None]
    return max(0.0, max(lasts) - min(firsts)) if firsts and lasts else None


def _mean_frequency_hz(run: Run, node: NodeSpec, final: Any, ticks: int) -> float:
    """Ticks over time, between the samples that enclose the last quarter. The start counts as a sample."""
    if final is None:
        return run.network.clock_start(node.name).frequency_hz
    controller = run.network.controller
    period = controller.poll_period
    last_quarter_from = 3 * ticks // 4
    final_k = int(final["k"])
    if final_k * period + controller.delay <= last_quarter_from:
        return float(final["frequency_hz"])  # that sample's choice held for the whole quarter
    return frequency_since(run.network, run.samples, node.name, last_quarter_from // period, final).hz
