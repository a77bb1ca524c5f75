"""Whether a run was realizable and whether it conserved its frames, judged from its directory.

A link holds λ + ⌊θ_source⌋ − ⌊θ_target⌋ frames in its buffer and on its wire. Around a directed cycle the
phases cancel and leave Σλ, so if that count is right on every link, every cycle conserves its frames. The
phases are rebuilt from clocks.csv, and the count is held against each row of buffers.csv.
"""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import NamedTuple

from emulator import config
from emulator.analysis.verdict import CLOCK_FAILURES
from emulator.errors import InputError
from emulator.model.clock import START_PHASE, Clock
from emulator.model.elastic_buffer import occupancy_frames
from emulator.model.network import FaultKind, LinkSpec, Network, Timing
from emulator.model.records import Event
from emulator.model.wire import Wire
from emulator.store.result import BufferRow, StoredRun, as_it_ran


@dataclass(frozen=True)
class Audit:
    """Two verdicts on a run, each with its reason. A verdict is None where the run's files cannot tell."""

    realizable: bool | None
    """Every buffer stayed between empty and full, so hardware could have done the same."""
    realizable_because: str
    conserved: bool | None
    """No link lost a frame or made one up."""
    conserved_because: str


class _Answer(NamedTuple):
    """One of the two verdicts of an `Audit`."""

    holds: bool | None
    because: str


def audit(run: StoredRun | str | os.PathLike[str]) -> Audit:
    """Judge a run, given as its result or its directory."""
    result = run if isinstance(run, StoredRun) else StoredRun(run)
    network = as_it_ran(config.load(result.directory / "config.toml", check_files=False), result)
    try:
        realizable = _realizable(result, network)
        conserved = _conserved(result, network)
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{result.directory}: its files disagree with config.toml about {error}. "
            "Restore them, or repeat the run."
        ) from None
    return Audit(realizable.holds, realizable.because, conserved.holds, conserved.because)


def _realizable(result: StoredRun, network: Network) -> _Answer:
    if result.status in CLOCK_FAILURES:
        return _Answer(False, result.summary["error"]["message"])
    stalls = sum(node["stalls"] or 0 for node in result.summary["nodes"].values())
    overruns = sum(link["overruns"] or 0 for link in result.summary["links"])
    if stalls or overruns:
        return _Answer(False, f"Hardware would have slipped. Stalls: {stalls:,}. Overruns: {overruns:,}.")
    links = {(link.source, link.target): link for link in network.links}
    samples = 0
    for row in result.buffers:
        link = links[row.source, row.target]
        samples += 1
        ended = row.tick - network.start_ticks[row.target] == network.run.ticks  # nothing slips any more
        in_bounds = 0 <= row.occupancy <= link.capacity
        if network.run.timing == Timing.EXACT and not ended and not in_bounds:
            because = f"At tick {row.tick}, {link.name} held {row.occupancy} frames of {link.capacity}."
            return _Answer(False, because)
    if links and not samples:
        return _Answer(None, "The run has no samples of its buffers. A twin never has any.")
    span = "" if result.ok else f" before the end ({result.status})"
    return _Answer(True, f"No buffer ran dry or spilled{span}.")


class _LinkHistory:
    """One link over a whole run: its wire with each change of latency, and the restores that set its λ."""

    def __init__(self, network: Network, link: LinkSpec) -> None:
        self.link = link
        self.wire = Wire(link, network.run.seed)
        self.restores: list[Event] = []
        self._source_start = network.start_ticks[link.source]
        self._target_start = network.start_ticks[link.target]

    def occupancy_due(self, row: BufferRow, arrived_phase: float) -> int:
        """What the buffer should hold at a sample, when this phase of its source has just arrived."""
        logical_latency = self.link.logical_latency
        for event in self.restores:
            if event.time_s <= row.time_s and event.logical_latency is not None:
                logical_latency = event.logical_latency
        relative_latency = logical_latency + self._source_start - self._target_start
        return occupancy_frames(
            relative_latency, math.floor(arrived_phase) + 1, row.tick - self._target_start
        )


def _link_histories(result: StoredRun, network: Network) -> dict[tuple[str, str], _LinkHistory]:
    """Every link's history, by its source and its target."""
    histories = {(link.source, link.target): _LinkHistory(network, link) for link in network.links}
    for event in result.events:
        history = histories.get((event.source or "", event.node))
        if history and event.kind == FaultKind.RESTORE:
            history.restores.append(event)
        elif history and event.kind == FaultKind.LATENCY and event.value is not None:
            history.wire.change(event.time_s, event.value)
    return histories


def _conserved(result: StoredRun, network: Network) -> _Answer:
    if network.run.timing != Timing.EXACT or network.run.record_every != 1 or network.boot:
        return _probed(result, network)
    clocks = _clocks(result, network)
    histories = _link_histories(result, network)
    # After a fault on a node, its phase no longer follows from clocks.csv.
    node_faults_s = [fault.at_s for fault in network.faults if fault.node and fault.tick is None]
    node_faults_s += [event.time_s for event in result.events if event.source is None]
    until_s = min(node_faults_s, default=math.inf)
    checked = 0
    for row in result.buffers:
        history = histories[row.source, row.target]
        source_clock = clocks[row.source]
        left_s = history.wire.departure(row.time_s)
        if row.time_s >= until_s or left_s > source_clock.horizon_s:
            continue
        due = history.occupancy_due(row, source_clock.phase_at(left_s))
        if row.occupancy != due:
            because = (
                f"At tick {row.tick}, {history.link.name} held {row.occupancy} frames, "
                f"but what had arrived and what had been read leave {due}."
            )
            return _Answer(False, because)
        checked += 1
    if not checked:
        return _probed(result, network)
    span = "" if until_s == math.inf else " before the first fault on a node"
    because = f"In all {checked:,} samples{span}, the buffer held what had arrived less what had been read."
    return _Answer(True, because)


def _clocks(result: StoredRun, network: Network) -> dict[str, Clock]:
    """Each node's phase, final up to when the first correction that was not recorded would hold."""
    period = network.controller.poll_period
    delay = network.controller.delay
    clocks = {node.name: Clock(node.uncorrected_hz) for node in network.nodes}
    for row in result.clocks:
        clock = clocks[row.node]
        ticks = row.tick - network.start_ticks[row.node]
        is_next_sample = ticks == len(clock.times) * period
        if is_next_sample and row.frequency_hz > 0:
            phase = ticks + delay + START_PHASE
            clock.append(clock.time_at(phase), phase, row.frequency_hz)
    for clock in clocks.values():
        next_sample_ticks = len(clock.times) * period
        if network.run.ticks is not None and next_sample_ticks > network.run.ticks:
            clock.horizon_s = math.inf
        else:
            clock.horizon_s = clock.time_at(next_sample_ticks + delay + START_PHASE)
    return clocks


def _probed(result: StoredRun, network: Network) -> _Answer:
    """Without every sample on one time scale, the evidence is `probe`, which checks each frame's number."""
    needs = "Counting frames needs samples under exact timing with record_every = 1, or"
    if network.boot:
        needs = "After a boot, counting frames needs"
    cannot_tell = _Answer(None, f"{needs} a whole run of probe with no faults.")
    results = result.results
    if not result.ok or network.faults or any(node.app.use != "probe" for node in network.nodes):
        return cannot_tell
    measured = [(results[link.target] or {}).get(link.source) for link in network.links]
    if None in measured:
        return cannot_tell
    for link, latency in zip(network.links, measured, strict=True):
        if latency != link.logical_latency:
            because = f"probe measured {latency} on {link.name}, whose λ is {link.logical_latency}."
            return _Answer(False, because)
    return _Answer(True, "probe read every frame once, in order, λ ticks after it was sent.")
