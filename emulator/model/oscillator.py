"""A node's oscillator: where a correction is applied, and where imperfections and faults change the clock."""

from __future__ import annotations

import math
from bisect import insort

from emulator.model.clock import START_PHASE, Clock, corrected_hz, time_on_piece
from emulator.model.network import Fault, FaultKind, NodeSpec, exact_hz
from emulator.model.noise import key_for, meander

LEAST_SHARE = 1e-3  # a ramp leaves an oscillator at least this much of its frequency


def _phase_of(fault: Fault) -> float:
    """A fault by tick happens half a tick before that tick, as a sample does."""
    assert fault.tick is not None
    return fault.tick + START_PHASE


def wander_key(spec: NodeSpec, seed: int) -> int:
    return key_for(seed, "wander", spec.name) if spec.wander_ppm else 0


class Oscillator:
    """Builds a node's own `Clock`, one piece of constant frequency at a time.

    A piece begins with each correction and at each fault. Wander, ramp and trace are read only then.
    """

    def __init__(self, spec: NodeSpec, seed: int) -> None:
        self.clock = Clock(spec.uncorrected_hz, spec.power_on_s)
        self.correction_ppm = 0.0
        self.pieces_made = 0
        self._spec = spec
        self._strays = bool(spec.wander_ppm or spec.ramp_ppm_per_s or spec.trace)
        self._base_hz = spec.uncorrected_hz
        self._wander_key = wander_key(spec, seed)
        self._faults: list[Fault] = []  # still to come, in order of time
        self._tick_faults: list[Fault] = []  # those that are dated by a tick, in order of that
        self._crashed_s = -math.inf  # the time of the latest crash
        self._origin_s = 0.0  # how long before time 0 wander, ramp and trace began, as they do in a boot
        self._horizon_phase = 0.0  # where the next correction will begin to hold

    def plan(self, fault: Fault) -> None:
        """Take a "frequency" or a "crash" fault into account, from the next `finalise` on."""
        if fault.tick is None:
            insort(self._faults, fault, key=lambda planned: planned.at_s)
        else:
            insort(self._tick_faults, fault, key=_phase_of)

    def drop_faults_from(self, tick: int) -> None:
        """The run is to end before this tick."""
        self._tick_faults = [fault for fault in self._tick_faults if _phase_of(fault) < tick + START_PHASE]

    def rebase(self, started_s: float, start_count: int) -> None:
        """As `Clock.rebase`. A `finalise` with a phase must follow."""
        self.clock.rebase(started_s, start_count)
        self._origin_s = started_s

    def resume(self, time_s: float, phase: float) -> None:
        """Begin the clock afresh, after the faults so far. A `finalise` with a phase must follow."""
        while self._faults and self._faults[0].at_s <= time_s:
            self._apply_fault(self._faults.pop(0), time_s, phase)
        while self._tick_faults and _phase_of(self._tick_faults[0]) <= phase:
            self._apply_fault(self._tick_faults.pop(0), time_s, phase)
        self.clock.restart(time_s, phase, self._begin_piece(time_s, phase))

    def apply_correction(self, correction_ppm: float, chosen_s: float, until_phase: float) -> float:
        """Run with this correction from the horizon up to a phase, and return the resulting frequency.

        `chosen_s` is the time of its sample. A correction that was chosen before a crash is lost in it.
        """
        clock = self.clock
        time_s = clock.horizon_s
        phase = self._horizon_phase
        self.correction_ppm = correction_ppm if chosen_s > self._crashed_s else 0.0
        rate_hz = self._begin_piece(time_s, phase)
        self._horizon_phase = until_phase
        clock.horizon_s = time_on_piece(time_s, phase, rate_hz, until_phase)
        if self._faults or self._tick_faults:
            self.finalise()
        return rate_hz

    def finalise(self, phase: float | None = None) -> None:
        """Apply the faults up to the moment of the next correction, and put the clock's horizon there.

        `phase` is where that correction will begin to hold, if it has changed; `math.inf` if none will.
        """
        clock = self.clock
        if phase is not None:
            self._horizon_phase = phase
        while True:
            by_tick = bool(self._tick_faults) and _phase_of(self._tick_faults[0]) <= self._horizon_phase
            until_phase = _phase_of(self._tick_faults[0]) if by_tick else self._horizon_phase
            until_s = clock.time_at(until_phase)
            if self._faults and self._faults[0].at_s <= until_s:
                fault = self._faults.pop(0)
                self._apply_fault(fault, fault.at_s, until_phase)
            elif by_tick:
                self._apply_fault(self._tick_faults.pop(0), until_s, until_phase)
            else:
                break
        clock.horizon_s = clock.time_at(self._horizon_phase)

    def _apply_fault(self, fault: Fault, at_s: float, latest_phase: float) -> None:
        clock = self.clock
        if fault.kind == FaultKind.CRASH:
            self.correction_ppm = 0.0
            self._crashed_s = at_s
        else:
            assert fault.value is not None
            top, bottom = exact_hz(self._spec.frequency_hz, fault.value)
            self._base_hz = top / bottom
        # A live fault may come after the next piece is already planned, and pieces must stay in order.
        at_s = max(at_s, clock.times[-1])
        phase = latest_phase  # exactly, if the fault falls on it, so that the horizon does not move
        if at_s < clock.time_at(phase):
            phase = min(clock.phase_at(at_s), phase)
        self._begin_piece(at_s, max(phase, clock.phases[-1]))

    def _begin_piece(self, time_s: float, phase: float) -> float:
        uncorrected_hz = self._strayed_hz(time_s + self._origin_s) if self._strays else self._base_hz
        rate_hz = corrected_hz(uncorrected_hz, self.correction_ppm)
        self.clock.append(time_s, phase, rate_hz)
        self.pieces_made += 1
        return rate_hz

    def _strayed_hz(self, time_s: float) -> float:
        """The uncorrected frequency at this time, with wander, ramp and trace."""
        spec = self._spec
        wander_ppm = 0.0
        if spec.wander_ppm:
            wander_ppm = spec.wander_ppm * meander(self._wander_key, time_s / spec.wander_time_s)
        stray_ppm = wander_ppm + spec.ramp_ppm_per_s * time_s
        if spec.trace:
            stray_ppm += spec.trace.strayed_ppm(time_s)
        stray_hz = float(spec.frequency_hz) * 1e-6 * stray_ppm
        return max(self._base_hz + stray_hz, self._base_hz * LEAST_SHARE)
