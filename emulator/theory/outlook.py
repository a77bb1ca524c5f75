"""Where theory expects the buffers and clocks to be, through every stage of a network's life.

Within a stage each buffer heads from where it was toward where that stage would leave it at rest. Theory
does not know exactly where a short stage leaves a buffer, which λ a restored link is given, or what a
controller remembers of a transient. So it carries a range for each buffer from stage to stage, and the few
sets of corrections that the controllers may be holding. What it does not know widens the ranges.

These are estimates with margins, not proofs. tests/analysis/test_check_promises.py holds them to long runs.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from emulator import progress
from emulator.model.faults import UNDOES
from emulator.model.network import FaultKind, Network
from emulator.theory import gains, steady
from emulator.theory.coupling import Coupling, Group, Reals, Rest
from emulator.theory.stages import Stage, disturbances_s, reframings_s, stages

ROUNDING_FRAMES = 1.5  # how far whole frames keep a buffer from its level in theory
STAGE_WORK = 1_500_000  # stages × (nodes + links + _STAGE_OVERHEAD) that are affordable
_STAGE_OVERHEAD = 1000
_ALWAYS_AFFORDABLE_STAGES = 8
_STRAY_SHARE = 0.3  # of the largest move: how far a buffer that moves less is pushed about on its way
_SETTLED_TIME_CONSTANTS = 6
_FULL_SWING_LAG = 8  # time constants of lag, from which a stepping clock overshoots by its whole move
_MOST_HOLDS = 4
_WANDER_DEVIATIONS = 2  # of a wander's bound, which makes three and a half standard deviations
_EVER_S = 1e10  # three centuries
_BISECTIONS = 10
_LEAST_SHARE = 1e-3  # of its frequency, which a ramp leaves an oscillator


class Range(NamedTuple):
    """The least and the most for each link or node. NaN for one that never comes to rest."""

    low: Reals
    high: Reals

    def widened(self, by: Reals | float) -> Range:
        return Range(self.low - by, self.high + by)

    def within(self, bounds: Range) -> Range:
        return Range(self.low.clip(bounds.low, bounds.high), self.high.clip(bounds.low, bounds.high))

    def only(self, kept: np.ndarray, otherwise: Range) -> Range:
        return Range(np.where(kept, self.low, otherwise.low), np.where(kept, self.high, otherwise.high))


def _hull(*levels: Reals) -> Range:
    return Range(np.min(levels, axis=0), np.max(levels, axis=0))


class _Shape(NamedTuple):
    """What is up in a stage. Stages that begin with no fault share the one before theirs."""

    network: Network
    coupling: Coupling
    links: list[int]  # their positions in the whole network


@dataclass(frozen=True)
class Seen:
    """What a prediction has shown of the start of a run. Theory takes over from there."""

    until_s: float = 0.0
    occupancy: Mapping[str, int] = field(default_factory=dict)  # by then, of each link that is up
    restored: Mapping[tuple[str, int], int] = field(default_factory=dict)  # λ after a link's nth restore


@dataclass(frozen=True)
class Passage:
    """How far the buffers may go in one stage. A link that is down counts as being at its start."""

    stage: Stage
    heading: Range  # the levels that they head for, or NaN if there are none
    reach: Range  # the same with their starts and every margin, and cut short if the stage is brief
    doubt: str | None  # why theory cannot vouch for even that, as a clause


@dataclass(frozen=True)
class Ending:
    """Where the network comes to rest as the run leaves it. NaN for what is down or never rests."""

    frequency_hz: Range
    occupancy: Range
    restless: bool  # whether some running clock comes to no rest


class Outlook:
    """Follows a network with a bundled controller through its stages.

    Ramps and drifts act until `end_s`, and then stand still. `eventual_slip_s` lets them go on.
    """

    def __init__(self, network: Network, coupling: Coupling, seen: Seen, end_s: float) -> None:
        self._network = network
        self._controller = network.overall_controller
        self._whole = coupling
        self._seen = seen
        self._end_s = end_s
        self._hz = float(coupling.uncorrected_hz.max())
        self._limits_ppm = steady.usable_limits_ppm(network)
        self._waits_s = reframings_s(network)
        self._position = {link.name: position for position, link in enumerate(network.links)}
        self._ramps = np.array([node.ramp_ppm_per_s for node in network.nodes])
        self._nominal_hz = np.array([float(node.frequency_hz) for node in network.nodes])
        # Theory does not follow a trace. It allows for the oscillator to be anywhere within its reach.
        self._trace_ppm = np.array([node.trace_reach_ppm for node in network.nodes])
        self._wander_ppm = np.array([node.wander_ppm for node in network.nodes]) + self._trace_ppm
        self._drifts = np.array([link.drift_s_per_s for link in network.links])
        self._source_hz = coupling.uncorrected_hz[coupling.source]
        self._jitter_frames = np.array([link.jitter_s for link in network.links]) * self._source_hz

        # For every link, up or down. One that is down has the occupancy that its λ would give it.
        self._now = Range(coupling.occupancy.copy(), coupling.occupancy.copy())
        self._up = np.ones(len(network.links), bool)
        self._latency_s = coupling.latency_s.copy()
        self._relative_latency = coupling.relative_latency.copy()
        self._latency_doubt = np.zeros(len(network.links))  # of λ, in frames
        self._restores = [0] * len(network.links)
        self._at_rest: Reals = coupling.occupancy  # where the latest stage would have left it ...
        self._unsettled_frames = 0.0  # ... and how far from there any buffer may be
        # For every node:
        # What integrals or reframing may hold, with the latest last:
        self._holds_ppm: list[Reals] = [np.zeros(len(network.nodes))]
        self._correction_ppm: Reals = np.zeros(len(network.nodes))  # at the latest rest
        self._reframes_s = np.array(list(self._waits_s.values()))
        self._carried_ppm = 0.0  # the doubt in the common frequency that the holds have taken in
        self._recent_ppm: list[Reals] = [self._correction_ppm.copy()]  # at each rest since they last settled
        self._disturbed_s = 0.0
        self._settled = False
        self._reframed = False
        self._reframed_lagging = False  # whether a node did so before its oscillator had caught up
        self._later_faults = False  # whether one has come since the end of the run
        self._shape = _Shape(network, coupling, list(range(len(network.links))))

        self.passages: list[Passage] = []  # of the stages after what was seen
        self.ending: Ending | None = None  # None if there are too many stages to follow
        size = len(network.nodes) + len(network.links) + _STAGE_OVERHEAD
        if len(disturbances_s(network)) <= max(STAGE_WORK // size, _ALWAYS_AFFORDABLE_STAGES):
            for stage in stages(network, also_at_s=(seen.until_s, end_s)):
                self._pass(stage)

    def eventual_slip_s(self) -> float | None:
        """About when ramps and drifts take a buffer to an end, if they go on. None if they never do."""
        if not (self.passages and (self._ramps.any() or self._drifts.any())):
            return None
        stage = self.passages[-1].stage

        def slips_by(time_s: float) -> bool:
            coupling = self._coupling_of(stage, time_s)
            held_ppm = self._following_ramps(self._holds_ppm[-1], time_s - self._end_s)
            levels = self._rest(stage, coupling, held_ppm).occupancy
            return not ((levels >= 0) & (levels <= coupling.capacity)).all()

        early_s = max(self._end_s, stage.start_s, 1 / self._hz)
        late_s = _EVER_S
        if not slips_by(late_s):
            return None
        for _ in range(_BISECTIONS):
            middle_s = math.sqrt(early_s * late_s)
            if slips_by(middle_s):
                late_s = middle_s
            else:
                early_s = middle_s
        return late_s

    # The beginning of a stage

    def _begin(self, stage: Stage) -> None:
        if stage.faults or (self._reframes_s == stage.start_s).any():
            self._disturbed_s = stage.start_s
        self._later_faults |= bool(stage.faults) and stage.start_s > self._end_s
        for fault in stage.faults:
            if fault.kind == FaultKind.LATENCY:
                assert fault.value is not None
                # A wire that grows takes its frames from one buffer, before the clocks can share the loss.
                position = self._position[f"{fault.source}->{fault.target}"]
                for bound in self._now:
                    bound[position] -= (fault.value - self._latency_s[position]) * self._source_hz[position]
                self._latency_s[position] = fault.value
            elif fault.kind in (FaultKind.CRASH, FaultKind.RESTART):
                node = self._network.index[fault.node or ""]
                for corrections in (*self._holds_ppm, self._correction_ppm):
                    corrections[node] = 0
                restarts = fault.kind == FaultKind.RESTART
                self._reframes_s[node] = (
                    stage.start_s + self._waits_s[fault.node or ""] if restarts else math.inf
                )
        up = np.zeros_like(self._up)
        up[self._links_of(stage)] = True
        by_tick = any(fault.kind in UNDOES and fault.tick is not None for fault in stage.faults)
        for position in np.flatnonzero(up & ~self._up).tolist():
            self._restores[position] += 1
            if not by_tick:  # which would keep λ, and leave the buffer wherever the clocks have taken it
                self._restore(position)
        self._up = up
        if stage.start_s == self._seen.until_s:
            for name, frames in self._seen.occupancy.items():
                self._now.low[self._position[name]] = frames - 0.5
                self._now.high[self._position[name]] = frames + 0.5

    def _restore(self, position: int) -> None:
        """A link keeps its λ if that leaves its buffer in the middle half, or else is made half full."""
        link = self._network.links[position]
        margin = ROUNDING_FRAMES + self._jitter_frames[position]
        low = self._now.low[position] - margin
        high = self._now.high[position] + margin
        quarter = link.capacity / 4
        middle_half = (quarter, 3 * quarter)
        seen = self._seen.restored.get((link.name, self._restores[position]))
        if seen is not None:
            change = seen - link.logical_latency
            self._relative_latency[position] = self._whole.relative_latency[position] + change
            low, high = middle_half
        elif low < quarter or high > 3 * quarter:
            may_keep = high >= quarter and low <= 3 * quarter
            if high - low <= 2 * quarter:
                shift = 2 * quarter - (low + high) / 2
                self._latency_doubt[position] += (high - low) / 2
                if may_keep:  # λ either stays or changes by this much, so take the middle
                    shift /= 2
                    self._latency_doubt[position] += abs(shift)
            else:  # its ends have parted by who knows how much, so go by the phases within each part
                shift = 2 * quarter - self._at_rest[position]
                self._latency_doubt[position] = self._unsettled_frames + (quarter if may_keep else 0)
            self._relative_latency[position] += shift
            low, high = middle_half if may_keep else (2 * quarter - 1, 2 * quarter + 1)
        self._now.low[position] = low
        self._now.high[position] = high

    # One stage

    def _pass(self, stage: Stage) -> None:
        progress.tell("Checking")
        self._begin(stage)
        links = self._links_of(stage)
        ticks = (stage.end_s - stage.start_s) * self._hz
        aged_s = min(stage.end_s, self._end_s)
        ageing_s = max(aged_s - stage.start_s, 0)
        coupling = self._coupling_of(stage, aged_s)
        self._reframe(stage, self._coupling_of(stage, min(stage.start_s, self._end_s)))

        # Where the proportional term takes the buffers at once, and where an integral leaves them later.
        prompt = [self._rest(stage, coupling, self._following_ramps(h, ageing_s)) for h in self._holds_ppm]
        final = prompt
        peaks = [rest.occupancy for rest in prompt]
        if self._controller.ki:
            holds_ppm = [
                self._integrated_ppm(stage, coupling, rest, held_ppm)
                for rest, held_ppm in zip(prompt, self._holds_ppm, strict=True)
            ]
            final = [self._rest(stage, coupling, held_ppm) for held_ppm in holds_ppm]
            if not self._ramps.any():
                share = steady.peak_share(self._network, coupling)
                peaks = [final[-1].occupancy + (peak - final[-1].occupancy) * share for peak in peaks]
        levels = [self._levels(stage, coupling, rest) for rest in final]
        heading = _hull(*levels)
        heading.low[links] = np.min([heading.low[links], *peaks], axis=0)
        heading.high[links] = np.max([heading.high[links], *peaks], axis=0)

        headroom_ppm = self._headroom_ppm(stage, coupling, final[-1])
        resting = _hull(*levels).widened(self._latency_doubt.max(initial=0))
        reach, moved_frames = self._reach(stage, coupling, heading, headroom_ppm)
        time_constant = gains.time_constant_ticks(stage.network, coupling)
        if moved_frames > ROUNDING_FRAMES:  # a clock with little room to its limit moves a buffer slowly
            time_constant += (
                1e6 * moved_frames / headroom_ppm / steady.SETTLING_TIME_CONSTANTS
                if headroom_ppm > 0
                else math.inf
            )
        left = 0.0 if ticks == math.inf else min(1.0, 2 * math.exp(-ticks / time_constant))
        after = Range(
            resting.low + left * np.minimum(reach.low - resting.low, 0),
            resting.high + left * np.maximum(reach.high - resting.high, 0),
        )
        if ticks < math.inf:
            bounds = self._now.widened(self._fastest_move(stage, coupling) * ticks)
            known = ~np.isnan(heading.low)
            reach = reach.within(bounds).only(known, bounds)
            after = after.within(bounds).only(known, bounds)

        rounding_ppm = self._rounding_ppm(stage, coupling)
        margin = self._margin_frames(stage, coupling)
        if self._controller.ki:
            self._carried_ppm += self._creep_ppm(coupling, final[-1], rounding_ppm, ageing_s)
        doubt_ppm = self._carried_ppm + rounding_ppm + self._wander_ppm.max()
        if stage.start_s >= self._seen.until_s:
            at_start = Range(self._whole.occupancy, self._whole.occupancy)
            reach = reach.widened(margin + self._jitter_frames).only(self._up, at_start)
            doubt = self._doubt(stage, coupling, final[-1], doubt_ppm, moved_frames)
            self.passages.append(Passage(stage, heading.only(self._up, at_start), reach, doubt))
        if not self._later_faults:
            self._end(stage, final, resting.widened(margin), doubt_ppm)

        self._now = after.widened(margin - ROUNDING_FRAMES)
        self._at_rest = self._levels(stage, coupling, final[-1], across_parts=True)
        from_rest = abs((after.low + after.high) / 2 - self._at_rest)[links]
        self._unsettled_frames = float(
            np.nan_to_num(from_rest, nan=self._whole.capacity.max(initial=0)).max(initial=0)
        )
        self._correction_ppm = self._corrections_ppm(stage, coupling, final[-1])
        self._settled = (stage.end_s - self._disturbed_s) * self._hz > _SETTLED_TIME_CONSTANTS * time_constant
        self._recent_ppm = _few([*([] if self._settled else self._recent_ppm), self._correction_ppm])
        if self._controller.ki:
            self._holds_ppm = _few([*([] if self._settled else self._holds_ppm), *holds_ppm])

    def _reframe(self, stage: Stage, coupling: Coupling) -> None:
        """Nodes that reframe now hold on to their recent corrections: those at rest, if they had settled."""
        due = self._reframes_s == stage.start_s
        if not due.any():
            return
        recent_ppm = self._recent_ppm
        self._holds_ppm = _few([np.where(due, new, old) for old in self._holds_ppm for new in recent_ppm])
        self._carried_ppm += self._rounding_ppm(stage, coupling) + self._wander_ppm.max()
        self._reframed = True
        self._reframed_lagging |= bool(self._controller.step_ppm) and not self._settled

    def _reach(
        self, stage: Stage, coupling: Coupling, heading: Range, headroom_ppm: float
    ) -> tuple[Range, float]:
        """How far each buffer may go on its way, and the largest move that any has to make."""
        now = self._now
        heading = heading.widened(self._latency_doubt.max(initial=0))
        middle = (now.low + now.high) / 2
        moves = np.maximum(heading.high - middle, middle - heading.low)
        largest = float(np.nan_to_num(moves[self._up]).max(initial=0))
        stray = _STRAY_SHARE * np.maximum(largest - moves, 0)
        overshoot = np.zeros_like(moves)
        if self._controller.ki or not all(group.two_way for group in coupling.groups):
            overshoot += _STRAY_SHARE * moves  # these loops swing
        if headroom_ppm < self._controller.kp * largest:
            stray += _STRAY_SHARE * largest  # a clock at its limit leaves its share to the others
        if step_ppm := self._controller.step_ppm:
            # While the oscillators step toward each other, their difference fills or drains the buffer.
            hz = coupling.uncorrected_hz * (1 + 1e-6 * self._correction_ppm[self._nodes_of(stage)])
            slew_ticks = gains.slew_ticks(self._network, coupling, hz)
            slewed = np.zeros_like(moves)
            slewed[self._links_of(stage)] = (hz[coupling.source] / hz[coupling.target] - 1) * slew_ticks / 2
            now = _hull(*now, now.low + slewed, now.high + slewed)
            samples_to_follow = (
                self._controller.kp * largest / min(step_ppm, float(coupling.step_ppm.min(initial=math.inf)))
            )
            lag = max(slew_ticks, samples_to_follow * self._controller.poll_period)
            swing = min(
                1.0,
                lag
                * 1e-6
                * self._controller.kp
                * float(abs(coupling.modes).max(initial=0))
                / _FULL_SWING_LAG,
            )
            overshoot += swing * np.maximum(moves, abs(slewed))
        return _hull(*now, *heading.widened(overshoot)).widened(stray), largest

    def _fastest_move(self, stage: Stage, coupling: Coupling) -> float:
        """The most frames that a buffer gains or loses on a tick. Control only brings clocks together."""
        nodes = self._nodes_of(stage)
        links = self._links_of(stage)
        # A crashed node's clock runs free, at any offset that it has had.
        if len(nodes) < len(self._network.nodes):
            offsets = [
                fault.value or 0.0 for fault in self._network.faults if fault.kind == FaultKind.FREQUENCY
            ]
            rates_hz = [self._whole.uncorrected_hz, self._hz * (1 + 1e-6 * np.array(offsets))]
        else:
            rates_hz = []
        for frames in self._now.widened(ROUNDING_FRAMES / 2):
            error = np.bincount(coupling.target, frames[links] - coupling.set_point, len(nodes))
            for held_ppm in self._holds_ppm:
                wanted_ppm = held_ppm[nodes] + coupling.controller.kp * coupling.share * error
                for ppm in (
                    wanted_ppm.clip(-self._limits_ppm[nodes], self._limits_ppm[nodes]),
                    self._correction_ppm[nodes],
                ):
                    rates_hz.append(coupling.uncorrected_hz * (1 + 1e-6 * ppm))
        all_hz = np.concatenate(rates_hz)
        straying_ppm = self._wander_ppm.max() + abs(self._ramps).max() * min(stage.end_s, self._end_s)
        return float(all_hz.max() / all_hz.min() - 1 + 2e-6 * straying_ppm + abs(self._drifts).max(initial=0))

    def _end(self, stage: Stage, rests: list[Rest], resting: Range, doubt_ppm: float) -> None:
        frequency_hz = np.full((len(rests), len(self._network.nodes)), np.nan)
        frequency_hz[:, self._nodes_of(stage)] = [rest.frequency_hz for rest in rests]
        nowhere = np.full(len(self._up), np.nan)
        doubts_ppm = np.where(
            self._whole.share > 0, doubt_ppm, self._wander_ppm
        )  # a reference is its oscillator
        self.ending = Ending(
            _hull(*frequency_hz).widened(1e-6 * doubts_ppm * frequency_hz[-1]),
            resting.only(self._up, Range(nowhere, nowhere)),
            restless=bool(np.isnan(rests[-1].frequency_hz).any()),
        )

    # Margins

    def _margin_frames(self, stage: Stage, coupling: Coupling) -> float:
        """How far rounding, coarse steps and wander may keep a buffer from its level."""
        kp = coupling.controller.kp * float(coupling.share[coupling.share > 0].min())
        if not (kp and len(coupling.modes)):
            return ROUNDING_FRAMES
        # Each of these acts like a small unknown offset of every oscillator, which the buffers must carry.
        wanders = 2 if self._reframed else 1  # reframing holds on to the wander of its own moment
        offset_ppm = (self._wander_ppm - self._trace_ppm).max() * wanders + (
            self._controller.step_ppm or 0
        ) / 2
        spreading = _WANDER_DEVIATIONS / math.sqrt(float(coupling.modes.real.min()))
        carried = min(len(stage.network.nodes), max(spreading, 1))
        rounding_frames = ROUNDING_FRAMES
        if not coupling.share.all():  # a reference's few links carry what all the other nodes are out by
            carried += len(stage.network.nodes)
            reference_links = max(int((coupling.share[coupling.source] == 0).sum()), 1)
            rounding_frames += math.sqrt(len(coupling.source)) / 2 / reference_links
        # Unlike wander, traces may all pull one way and stay there, or swing in time with the loop.
        is_plain = coupling.share.all() and all(group.two_way for group in coupling.groups)
        traced_ppm = self._trace_ppm.sum() * (1 if is_plain else len(stage.network.nodes))
        if self._reframed or self._controller.ki:
            traced_ppm *= 2
        return rounding_frames + float(offset_ppm * carried + traced_ppm) / kp

    def _rounding_ppm(self, stage: Stage, coupling: Coupling) -> float:
        """How far whole frames, whole steps and an unknown λ may move a common frequency."""
        frames = 0.5 + self._latency_doubt[self._links_of(stage)]
        most = 0.0
        for group in coupling.groups:
            steps_ppm = (self._controller.step_ppm or 0) * (group.sum_incoming(frames[group.links]) > 0)
            demand_ppm = self._controller.kp * group.sum_incoming(frames[group.links]) + steps_ppm / 2
            if group.two_way:  # every node has an equal say, which spares a solve
                most = max(most, float(demand_ppm.mean()))
                continue
            balance = group.balance(np.ones(len(group.nodes)), demand_ppm)
            most = max(most, balance.common if balance else float(demand_ppm.max()))
        return most

    def _creep_ppm(self, coupling: Coupling, rest: Rest, rounding_ppm: float, time_s: float) -> float:
        """How far the integrals may move all clocks together in this time, on errors that they keep."""
        errors = np.nan_to_num(rest.occupancy - coupling.set_point)
        per_tick = abs(steady.drift_ppm_per_tick(self._network, coupling, errors))
        per_tick += rounding_ppm * self._controller.ki / self._controller.kp if self._controller.kp else 0
        return float(per_tick * time_s * self._hz + abs(self._ramps).max() * time_s)

    def _headroom_ppm(self, stage: Stage, coupling: Coupling, rest: Rest) -> float:
        """The least by which a clock at rest could change its correction before it met the limit."""
        corrections_ppm = 1e6 * abs(rest.frequency_hz / coupling.uncorrected_hz - 1)
        headroom_ppm = float(
            (self._limits_ppm[self._nodes_of(stage)] - np.nan_to_num(corrections_ppm)).min(initial=math.inf)
        )
        return headroom_ppm if headroom_ppm > 1e-6 else 0.0

    def _doubt(
        self, stage: Stage, coupling: Coupling, rest: Rest, doubt_ppm: float, moved_frames: float
    ) -> str | None:
        if coupling.groups and steady.integral_outruns_step(self._network, max(moved_frames, 1)):
            return steady.WINDING_UP
        if self._reframed_lagging:
            return "the nodes may reframe while the oscillators are still stepping toward each other"
        if self._trace_ppm.any() and coupling.groups:
            if not self._controller.kp:
                return "nothing corrects what the traces do to the oscillators"
            if self._controller.step_ppm:
                return "theory does not tell whether oscillators that step can keep up with a trace"
        wander_ppm = float(self._wander_ppm.max())
        if wander_ppm and coupling.groups and not self._controller.kp:
            return "nothing corrects the oscillators' wander"
        for group in coupling.groups:
            if not group.is_exact:
                return "theory gives only an estimate for so many nodes with one-way links"
            if self._network.has_own_controllers or self._trace_ppm.any():
                if doubt := self._doubt_node_by_node(stage, coupling, group, rest, doubt_ppm):
                    return doubt
                continue
            hz = coupling.uncorrected_hz[group.nodes]
            needed_ppm = 1e6 * float(abs(rest.frequency_hz[group.nodes] / hz - 1).max())
            if group.two_way:  # a clock at its limit holds the others back
                needed_ppm = 1e6 * float(np.ptp(hz) / hz.sum() * len(hz)) / 2 + wander_ppm
            else:
                needed_ppm += doubt_ppm + wander_ppm
            if needed_ppm > self._limits_ppm[0] and not np.isnan(rest.frequency_hz[group.nodes]).any():
                return "a clock may need a little more correction than controller.limit allows"
        return None

    def _doubt_node_by_node(
        self, stage: Stage, coupling: Coupling, group: Group, rest: Rest, doubt_ppm: float
    ) -> str | None:
        nodes = np.array(self._nodes_of(stage))[group.nodes]
        wander_ppm = self._wander_ppm[nodes]
        deaf = group.references | (group.sum_incoming(np.ones(len(group.links))) == 0)
        if deaf.sum() > 1 and (wander_ppm[deaf].any() or self._network.faults):
            return "nothing keeps together the phases of the clocks that follow no other"
        needed_ppm = 1e6 * abs(rest.frequency_hz[group.nodes] / coupling.uncorrected_hz[group.nodes] - 1)
        if (needed_ppm + doubt_ppm + wander_ppm > self._limits_ppm[nodes]).any():
            return "a clock may need a little more correction than its limit allows"
        ki_per_kp = coupling.ki[group.nodes][~deaf] / group.share[~deaf]
        if ki_per_kp.any() and ki_per_kp.min() < ki_per_kp.max() / 2:
            return "theory gives only an estimate where the nodes' integrals differ so much"
        return None

    # The network in a stage

    def _nodes_of(self, stage: Stage) -> list[int]:
        """The positions in the whole network of the nodes that are up."""
        return [self._network.index[name] for name in stage.network.index]

    def _links_of(self, stage: Stage) -> list[int]:
        return self._shape_of(stage).links

    def _shape_of(self, stage: Stage) -> _Shape:
        if self._shape.network is not stage.network:
            links = [self._position[link.name] for link in stage.network.links]
            self._shape = _Shape(stage.network, Coupling(stage.network), links)
        return self._shape

    def _coupling_of(self, stage: Stage, time_s: float) -> Coupling:
        """What is up in a stage, as ramps and drifts have left it by this time."""
        shape = self._shape_of(stage)
        coupling = copy.copy(shape.coupling)
        nodes = self._nodes_of(stage)
        ramped_hz = coupling.uncorrected_hz + 1e-6 * (self._ramps * self._nominal_hz)[nodes] * time_s
        coupling.uncorrected_hz = np.maximum(ramped_hz, _LEAST_SHARE * coupling.uncorrected_hz)
        coupling.latency_s = np.maximum(coupling.latency_s + self._drifts[shape.links] * time_s, 0)
        coupling.relative_latency = self._relative_latency[shape.links]
        return coupling

    def _following_ramps(self, held_ppm: Reals, time_s: float) -> Reals:
        """An integral makes up for the ramps' differences, but lags behind them by kp / ki ticks."""
        controller = self._controller
        if not controller.ki:
            return held_ppm
        followed_s = max(time_s - controller.kp / controller.ki / self._hz, 0)
        has_ki = self._whole.ki > 0
        common = (
            self._ramps.mean()
            if has_ki.all()
            else self._ramps[self._whole.share == self._whole.share.min()].mean()
        )
        return np.asarray(held_ppm - has_ki * (self._ramps - common) * followed_s)

    def _rest(self, stage: Stage, coupling: Coupling, held_ppm: Reals) -> Rest:
        free_hz = coupling.uncorrected_hz
        if coupling.controller.kp:
            held_hz = free_hz * (1 + 1e-6 * held_ppm[self._nodes_of(stage)])
            return coupling.rest(coupling.controller.kp, held_hz, self._limits_ppm[self._nodes_of(stage)])
        # With no control, only a buffer between equal oscillators stays put.
        links = self._links_of(stage)
        still = (free_hz[coupling.source] == free_hz[coupling.target]) & (self._drifts[links] == 0)
        levels = np.where(still, (self._now.low + self._now.high)[links] / 2, np.nan)
        return Rest(free_hz, levels, free_hz * np.nan)

    def _integrated_ppm(self, stage: Stage, coupling: Coupling, prompt: Rest, held_ppm: Reals) -> Reals:
        """What each node holds once the integrals have taken over from the proportional terms."""
        if not (self._network.has_own_controllers and coupling.controller.kp):
            return self._corrections_ppm(stage, coupling, prompt)
        nodes = self._nodes_of(stage)
        free_hz = coupling.uncorrected_hz
        held_hz = steady.with_integrals_hz(
            coupling, free_hz * (1 + 1e-6 * held_ppm[nodes]), self._limits_ppm[nodes]
        )
        integrated_ppm = held_ppm.copy()
        integrated_ppm[nodes] = np.where(coupling.ki > 0, 1e6 * (held_hz / free_hz - 1), held_ppm[nodes])
        return integrated_ppm

    def _corrections_ppm(self, stage: Stage, coupling: Coupling, rest: Rest) -> Reals:
        """Every node's correction at rest. One that has no rest is taken to keep what it holds."""
        corrections_ppm = self._holds_ppm[-1].copy()
        nodes = self._nodes_of(stage)
        at_rest_ppm = 1e6 * (rest.frequency_hz / coupling.uncorrected_hz - 1)
        corrections_ppm[nodes] = np.where(np.isnan(at_rest_ppm), corrections_ppm[nodes], at_rest_ppm)
        return corrections_ppm

    def _levels(self, stage: Stage, coupling: Coupling, rest: Rest, *, across_parts: bool = False) -> Reals:
        """The occupancy at rest of every link, even of one that is down if other links join its ends.

        `across_parts` gives the rest one too, as if the parts happened to be in phase.
        """
        whole = self._whole
        nodes = np.array(self._nodes_of(stage), np.intp)
        phase = np.zeros(len(self._network.nodes))
        phase[nodes] = np.nan_to_num(rest.phase) if across_parts else rest.phase
        part = -1 - np.arange(len(phase))
        for number, group in enumerate(coupling.groups):
            part[nodes[group.nodes]] = number
        latency_s = self._latency_s + self._drifts * min(stage.end_s, self._end_s)
        hz = whole.uncorrected_hz.copy()
        hz[nodes] = np.where(np.isnan(rest.frequency_hz), hz[nodes], rest.frequency_hz)
        levels = (
            self._relative_latency + phase[whole.source] - phase[whole.target] - latency_s * hz[whole.source]
        )
        if not across_parts:
            levels[part[whole.source] != part[whole.target]] = np.nan
        levels[self._links_of(stage)] = rest.occupancy
        return np.asarray(levels)


def _few(holds_ppm: list[Reals]) -> list[Reals]:
    """The distinct ones, and if those are many, the oldest and the latest."""
    distinct = list({held.round(6).tobytes(): held.copy() for held in reversed(holds_ppm)}.values())[::-1]
    return distinct if len(distinct) <= _MOST_HOLDS else [distinct[0], *distinct[1 - _MOST_HOLDS :]]
