"""A node's own clock, built piece by piece from its corrections, its imperfections and its faults."""

from __future__ import annotations

import math
from bisect import insort
from fractions import Fraction

from emulator.model.clock import Clock, corrected_hz, time_on_piece
from emulator.model.network import Fault, NodeSpec
from emulator.model.noise import key_for, meander

_LEAST_SHARE = 1e-3  # a ramp leaves an oscillator at least this much of its frequency


class Oscillator:
    """Wander and ramp are read whenever a piece begins: once per sample, and at each fault."""

    def __init__(self, spec: NodeSpec, seed: int) -> None:
        self.clock = Clock(spec.uncorrected_hz)
        self.correction_ppm = 0.0
        self.pieces_made = 0
        self._spec = spec
        self._straying = spec if spec.wander_ppm or spec.ramp_ppm_per_s else None
        self._base_hz = spec.uncorrected_hz
        self._key = key_for(seed, "wander", spec.name) if spec.wander_ppm else 0
        self._faults: list[Fault] = []
        self._crashed_s = -math.inf
        self._final_phase = 0.0

    def plan(self, fault: Fault) -> None:
        """Take a "frequency" or a "crash" fault into account, from the next `finalise` on."""
        insort(self._faults, fault, key=lambda planned: planned.at_s)

    def steer(self, correction_ppm: float, chosen_s: float, until_phase: float) -> float:
        """Run with a correction from the horizon on, unless a crash came between. Returns the frequency."""
        clock, time_s, phase = self.clock, self.clock.horizon_s, self._final_phase
        self.correction_ppm = correction_ppm if chosen_s > self._crashed_s else 0.0
        rate_hz = self._begin_piece(time_s, phase)
        self._final_phase = until_phase
        clock.horizon_s = time_on_piece(time_s, phase, rate_hz, until_phase)
        if self._faults:
            self.finalise()
        return rate_hz

    def finalise(self, phase: float | None = None) -> None:
        """Move the horizon to the phase at which the next correction will hold; `math.inf` if none will."""
        clock = self.clock
        if phase is not None:
            self._final_phase = phase
        while self._faults and self._faults[0].at_s < clock.time_at(self._final_phase):
            fault = self._faults.pop(0)
            if fault.value is None:
                self.correction_ppm, self._crashed_s = 0.0, fault.at_s
            else:
                self._base_hz = float(Fraction(self._spec.frequency_hz) * (1 + Fraction(fault.value) / 10**6))
            at_s = max(fault.at_s, clock.times[-1])  # a live fault may come after a correction is planned
            self._begin_piece(at_s, max(min(clock.phase_at(at_s), self._final_phase), clock.phases[-1]))
        clock.horizon_s = clock.time_at(self._final_phase)

    def _begin_piece(self, time_s: float, phase: float) -> float:
        uncorrected_hz = self._base_hz
        if spec := self._straying:
            wander_ppm = spec.wander_ppm and spec.wander_ppm * meander(self._key, time_s / spec.wander_time_s)
            stray_hz = float(spec.frequency_hz) * 1e-6 * (wander_ppm + spec.ramp_ppm_per_s * time_s)
            uncorrected_hz = max(uncorrected_hz + stray_hz, uncorrected_hz * _LEAST_SHARE)
        rate_hz = corrected_hz(uncorrected_hz, self.correction_ppm)
        self.clock.append(time_s, phase, rate_hz)
        self.pieces_made += 1
        return rate_hz
