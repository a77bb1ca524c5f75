"""summary.json, from the nodes' records and samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from emulator.analysis.verdict import judge
from emulator.model.network import Network, NodeSpec
from emulator.model.records import DOWN, NodeRecord, RunFailure
from emulator.store.collect import Run
from emulator.store.result import FORMAT
from emulator.store.samples import Samples, last


def summarise(
    run: Run, *, command: str, wall_s: float | None, verified: list[str] | None, notes: Sequence[str]
) -> dict[str, Any]:
    """`command` says what applies: `twin` has no clocks, and neither it nor `predict` has processes."""
    network, records, samples, failure = run.network, run.records, run.samples, run.failure
    clocked, real = command != "twin", command not in ("twin", "predict")
    period = network.controller.poll_period
    nodes: dict[str, dict[str, Any]] = {}
    extremes: dict[tuple[str, str], tuple[int, int]] = {}
    end_s = 0.0
    for node in network.nodes:
        record, final = records[node.name], last(samples(node.name))
        ticks, limited = record.ticks, 0
        if final is not None:
            # The record of a node that was killed is older than its samples.
            ticks = max(ticks, int(final["k"]) * period)
            limited = int(final["limited"])
            end_s = max(end_s, float(final["time_s"]))
            extremes.update(_extremes(network, samples, node.name))
        limits = clocked and network.controller.limit_ppm is not None
        nodes[node.name] = {
            "pid": record.pid if real else None,
            "ticks": ticks,
            "frequency_hz": _mean_frequency_hz(network, samples, node, ticks) if clocked else None,
            "stalls": record.stalls if clocked else None,
            "result": record.result,
            "ticks_at_limit": limited * period if limits else None,
            "rejected": record.rejected if real else None,
            "notes": record.notes,
        }
    links = []
    for link in network.links:
        low, high = extremes.get((link.source, link.target), (link.occupancy, link.occupancy))
        sender = records[link.source]
        links.append(
            {
                "source": link.source,
                "target": link.target,
                "logical_latency": link.logical_latency,
                "occupancy_min": low if clocked else None,
                "occupancy_max": high if clocked else None,
                "overruns": records[link.target].overruns.get(link.source, 0) if clocked else None,
                "datagrams": sender.datagrams.get(link.target, 0) if real else None,
                "retransmits": sender.retransmits.get(link.target, 0) if real else None,
            }
        )
    verdict = judge(run, clocked=clocked)
    return {
        "format": FORMAT,
        "status": verdict.status,
        "error": _error(failure),
        "converged": verdict.converged,
        "wall_s": _wall_s(records) if wall_s is None else wall_s,
        "name": network.name,
        "command": command,
        "emulated_s": end_s if clocked else None,
        "verified": verified,
        "notes": [*notes, *verdict.notes],
        "nodes": nodes,
        "links": links,
    }


def _error(failure: RunFailure | None) -> dict[str, Any] | None:
    keys = ("message", "node", "link", "tick", "time_s", "traceback")
    return {key: getattr(failure, key) for key in keys} if failure else None


def _wall_s(records: Mapping[str, NodeRecord]) -> float | None:
    firsts = [each.first_tick_unix_s for each in records.values() if each.first_tick_unix_s is not None]
    lasts = [each.last_tick_unix_s for each in records.values() if each.last_tick_unix_s is not None]
    return max(0.0, max(lasts) - min(firsts)) if firsts and lasts else None


def _extremes(network: Network, samples: Samples, name: str) -> dict[tuple[str, str], tuple[int, int]]:
    """The least and greatest sampled occupancy of each incoming link that was ever up."""
    inputs = network.inputs[name]
    low, high = np.full(len(inputs), -1 - DOWN), np.full(len(inputs), DOWN)
    for chunk in samples(name):
        occupancy = chunk["occupancy"]
        low = np.minimum(low, occupancy.min(axis=0, where=occupancy != DOWN, initial=-1 - DOWN))
        high = np.maximum(high, occupancy.max(axis=0))
    return {
        (link.source, name): (least, most)
        for link, least, most in zip(inputs, low.tolist(), high.tolist(), strict=True)
        if most != DOWN
    }


def _mean_frequency_hz(network: Network, samples: Samples, node: NodeSpec, ticks: int) -> float:
    """Ticks over time, between the samples that enclose the last quarter. The start counts as a sample."""
    final = last(samples(node.name))
    if final is None:
        return node.uncorrected_hz
    period, quarter = network.controller.poll_period, 3 * ticks // 4
    final_k = int(final["k"])
    if final_k * period + network.controller.delay <= quarter:
        return float(final["frequency_hz"])  # that sample's choice held for the whole quarter
    first_k, first_s = 0, 0.0
    for chunk in samples(node.name):
        before = int(chunk["k"].searchsorted(min(quarter // period, final_k - 1), side="right"))
        if before:
            first_k, first_s = int(chunk["k"][before - 1]), float(chunk["time_s"][before - 1])
    elapsed_s = float(final["time_s"]) - first_s
    return (final_k - first_k) * period / elapsed_s if elapsed_s > 0 else float(final["frequency_hz"])
