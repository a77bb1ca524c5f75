"""Whether a run was realizable and whether it conserved its frames, judged from its directory.

A link holds λ + ⌊θ_source⌋ − ⌊θ_target⌋ frames in its buffer and on its wire. Around a directed cycle the
phases cancel and leave Σλ, so if that count is right on every link, every cycle conserves its frames. The
phases are rebuilt from clocks.csv, and the count is held against each row of buffers.csv.
"""

from __future__ import annotations

import math
import os
from collections import defaultdict
from dataclasses import dataclass

from emulator import config
from emulator.errors import InputError
from emulator.model.clock import START_PHASE, Clock
from emulator.model.network import Network
from emulator.model.records import Event
from emulator.model.wire import Wire
from emulator.store.result import Result


@dataclass(frozen=True)
class Audit:
    """Each verdict is None where the run's files cannot tell."""

    realizable: bool | None
    """Every buffer stayed between empty and full, so hardware could have done the same."""
    realizable_because: str
    conserved: bool | None
    """No link lost a frame or made one up."""
    conserved_because: str


def audit(run: Result | str | os.PathLike[str]) -> Audit:
    """Judge a run, given as its result or its directory."""
    result = run if isinstance(run, Result) else Result(run)
    network = config.load(result.directory / "config.toml", check_files=False)
    try:
        return Audit(*_realizable(result, network), *_conserved(result, network))
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{result.directory}: its files disagree with config.toml about {error}. "
            "Restore them, or repeat the run."
        ) from None


def _realizable(result: Result, network: Network) -> tuple[bool | None, str]:
    if result.status in ("underflow", "overflow", "diverged"):
        return False, result.summary["error"]["message"]
    stalls = sum(node["stalls"] or 0 for node in result.summary["nodes"].values())
    overruns = sum(link["overruns"] or 0 for link in result.summary["links"])
    if stalls or overruns:
        return False, f"Hardware would have slipped. Stalls: {stalls:,}. Overruns: {overruns:,}."
    links = {(link.source, link.target): link for link in network.links}
    samples = 0
    for row in result.buffers:
        link = links[row.source, row.target]
        samples += 1
        ended = row.tick - network.start_ticks[row.target] == network.run.ticks  # nothing slips any more
        if network.run.timing == "exact" and not (ended or 0 <= row.occupancy <= link.capacity):
            return False, f"At tick {row.tick}, {link.name} held {row.occupancy} frames of {link.capacity}."
    if links and not samples:
        return None, "The run has no samples of its buffers. A twin never has any."
    return True, "No buffer ran dry or spilled" + (
        "." if result.ok else f" before the end ({result.status})."
    )


def _conserved(result: Result, network: Network) -> tuple[bool | None, str]:
    if network.run.timing != "exact" or network.run.record_every != 1:
        return _probed(result, network)
    clocks = _clocks(result, network)
    links = {(link.source, link.target): (link, Wire(link, network.run.seed)) for link in network.links}
    until_s = min((fault.at_s for fault in network.faults if fault.node), default=math.inf)
    for fault in network.faults:
        if fault.kind == "latency" and fault.source and fault.target and fault.value is not None:
            links[fault.source, fault.target][1].change(fault.at_s, fault.value)
    restores: dict[tuple[str | None, str], list[Event]] = defaultdict(list)
    for event in result.events:
        if event.kind == "restore":
            restores[event.source, event.node].append(event)
    checked = 0
    for row in result.buffers:
        link, wire = links[row.source, row.target]
        left_s = wire.departure(row.time_s)
        if row.time_s >= until_s or left_s > clocks[row.source].horizon_s:
            continue
        latency = link.logical_latency
        for event in restores.get((row.source, row.target), ()):
            if event.time_s <= row.time_s and event.logical_latency is not None:
                latency = event.logical_latency
        last_arrived = network.start_ticks[row.source] + math.floor(clocks[row.source].phase_at(left_s))
        due = latency + last_arrived - (row.tick - 1)
        if row.occupancy != due:
            return False, (
                f"At tick {row.tick}, {link.name} held {row.occupancy} frames, "
                f"but what had arrived and what had been read leave {due}."
            )
        checked += 1
    if not checked:
        return _probed(result, network)
    span = "" if until_s == math.inf else " before the first fault on a node"
    return (
        True,
        f"In all {checked:,} samples{span}, the buffer held what had arrived less what had been read.",
    )


def _clocks(result: Result, network: Network) -> dict[str, Clock]:
    """Each node's phase, final up to when the first correction that was not recorded would hold."""
    period, delay = network.controller.poll_period, network.controller.delay
    clocks = {node.name: Clock(node.uncorrected_hz) for node in network.nodes}
    for row in result.clocks:
        clock, ticks = clocks[row.node], row.tick - network.start_ticks[row.node]
        if ticks == len(clock.times) * period and row.frequency_hz > 0:
            phase = ticks + delay + START_PHASE
            clock.append(clock.time_at(phase), phase, row.frequency_hz)
    for clock in clocks.values():
        ticks = len(clock.times) * period
        last = network.run.ticks is not None and ticks > network.run.ticks
        clock.horizon_s = math.inf if last else clock.time_at(ticks + delay + START_PHASE)
    return clocks


def _probed(result: Result, network: Network) -> tuple[bool | None, str]:
    """Without every sample on one time scale, the evidence is `probe`, which checks each frame's number."""
    measured = result.results
    probed = result.ok and not network.faults and all(node.app.use == "probe" for node in network.nodes)
    found = [(link, (measured[link.target] or {}).get(link.source)) for link in network.links if probed]
    if not probed or any(latency is None for _, latency in found):
        return None, (
            "Counting frames needs samples under exact timing with record_every = 1, "
            "or a whole run of probe with no faults."
        )
    for link, latency in found:
        if latency != link.logical_latency:
            return False, f"probe measured {latency} on {link.name}, whose λ is {link.logical_latency}."
    return True, "probe read every frame once, in order, λ ticks after it was sent."
