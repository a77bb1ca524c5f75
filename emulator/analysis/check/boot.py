"""What will go wrong with a network that boots.

Its first transient moves only counters, so the buffers need no room for that. What is left to go wrong is the
boot itself, and whatever moves the counters after the start. A prediction shows both, where it is affordable.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from emulator.analysis.boot import ROUNDING_FRAMES
from emulator.analysis.check.risks import TRIAL_WORK, Risk, RiskKind, Setting, Study
from emulator.analysis.check.trial import Trial
from emulator.engines import predict
from emulator.engines.outcome import Outcome
from emulator.engines.requirements import has_imperfections
from emulator.lsn.grooming import Gap, groom
from emulator.model.boot.start import ASK_CHECK, out_of_reach
from emulator.model.network import BootSpec, Network, frames_on_wire
from emulator.model.records import RunFailure, Status
from emulator.theory import boot as theory
from emulator.theory import gains, steady
from emulator.theory.rounding import rounded
from emulator.theory.stages import felt_faults
from emulator.words import duration


def study_of(network: Network) -> Study:
    return BootStudy(network, network.boot) if network.boot else Study(network)


class BootStudy(Study):
    """The loop's theory is that of the same network with no boot. Its occupancies are the counters'."""

    def __init__(self, network: Network, boot: BootSpec) -> None:
        super().__init__(network)
        self.boot = boot
        self.ample_stable_for_s = theory.derive_stable_for_s(network, boot.stable_margin)

    @cached_property
    def risks(self) -> list[Risk]:
        found = [*self.loop_risks, self._limit()]
        if self._failure:
            found.append(self._risk_of(self._failure))
        elif not self.trial_covers_the_run:
            found.append(self._risk_by_theory())
        elif self._cannot_settle:
            message = f"A buffer will slip in a longer run. {self._no_rest}"
            found.append(Risk(RiskKind.SLIP, message))
        return list({risk: risk for risk in [*found, *self._live_risks()] if risk}.values())

    @cached_property
    def trial(self) -> Trial | None:
        """An ordinary trial tells of the transient, which a boot keeps from the buffers."""
        return None

    @property
    def trial_ticks(self) -> int:
        """How much of the run a prediction can afford, after a boot of twice the expected length."""
        network = self.network
        ticks = TRIAL_WORK // (len(network.nodes) + len(network.links)) * self.controller.poll_period
        boot_s = min(self.boot.timeout_s, 2 * self._start_by_theory_s)
        ticks -= math.ceil(boot_s * float(self.coupling.uncorrected_hz.max()))
        return max(0, min(ticks, network.run.ticks or ticks))

    @property
    def prediction_failed(self) -> bool:
        return self._failure is not None

    @cached_property
    def only_this_run(self) -> str | None:
        network = self.network
        if not network.links:
            return None
        if not self.has_theory:
            return "there is no theory for a controller of your own"
        if felt_faults(network) or has_imperfections(network):
            return "there is no theory for faults or imperfections after a boot"
        if any(controller.reframes_at is not None for controller in network.controllers):
            return 'a reframing after the start would move the buffers, which reframe_after = "stable" avoids'
        if self.never_rests or self.boot.stable_for_s < self.ample_stable_for_s:
            return "the counters may still be moving at the start"
        if self._least_room < ROUNDING_FRAMES:
            return "some buffer is left with hardly any room"
        return None

    def facts(self) -> dict[str, Any]:
        """The `boot` of `check --json`."""
        started_s = self._start_by_theory_s
        booted = self._prediction.records[0].boot if self._prediction else None
        if booted and booted.started_s is not None:
            started_s = booted.started_s
        counters = abs(self.state.furthest - self.coupling.occupancy)
        if self.controller.step_ppm:
            counters = np.maximum(counters, abs(self._slewed_frames))
        largest = float(counters.max(initial=0))
        return {
            "stable_for_s": self.boot.stable_for_s,
            "timeout_s": self.boot.timeout_s,
            "started_s": rounded(started_s) if math.isfinite(started_s) and not self._failure else None,
            "largest_counter": round(rounded(largest)) if math.isfinite(largest) else None,
        }

    @cached_property
    def _prediction(self) -> Outcome | None:
        """None if not even the boot is affordable."""
        if not self.trial_ticks:
            return None
        run = replace(self.network.run, ticks=self.trial_ticks, record_every=2**62)
        return predict.simulate(replace(self.network, run=run))

    @property
    def _failure(self) -> RunFailure | None:
        return self._prediction.failure if self._prediction else None

    @cached_property
    def _start_by_theory_s(self) -> float:
        """An estimate, from the slowest mode. It is infinite if the counters never come to rest."""
        network = self.network
        if self.has_theory and self.never_rests:
            return math.inf
        moved = float(np.nan_to_num(abs(self.state.furthest - self.coupling.occupancy)).max(initial=0))
        ticks = gains.slew_ticks(network, self.coupling)
        if math.isfinite(self.state.time_constant_ticks):
            ticks += self.state.time_constant_ticks * math.log1p(moved / (self.boot.stable_margin + 1))
        rounds = 2 if network.reframes_when_stable else 1
        settled_s = rounds * (steady.duration_s(network, ticks) + self.boot.stable_for_s)
        return max(node.power_on_s for node in network.nodes) + settled_s

    @cached_property
    def _gaps(self) -> dict[tuple[str, str], Gap]:
        """As a boot would find them if it left every buffer at its `occupancy`."""
        network = self.network
        gaps = {}
        for link in network.links:
            measured = link.occupancy + frames_on_wire(network.node(link.source), link.latency_s)
            frames = network.relative_latency(link) - measured
            gaps[link.source, link.target] = Gap(frames, -link.occupancy, link.capacity - link.occupancy)
        return gaps

    @cached_property
    def _least_room(self) -> int:
        """The frames between the tightest buffer and its nearer end, at the start."""
        if not self.boot.groom:
            return int(self._room.min()) - self.boot.centre_margin
        inserted = groom(self.network.index, self._gaps).inserted
        return min(
            min(inserted[ends] - gap.least, (gap.most or 0) - inserted[ends])
            for ends, gap in self._gaps.items()
        )

    @property
    def _cannot_settle(self) -> bool:
        """Faults come after the boot, so theory's word on a network that has them says nothing of it."""
        return self.has_theory and self.never_rests and not felt_faults(self.network)

    @property
    def _no_rest(self) -> str:
        return f"The counters will never come to rest. {self._why_no_rest()}"

    def groomed_frames(self) -> list[int]:
        """What each buffer would hold at the start, if it were large enough."""
        inserted = groom(self.network.index, self._gaps).inserted
        return [link.occupancy + inserted[link.source, link.target] for link in self.network.links]

    def _risk_of(self, failure: RunFailure) -> Risk:
        kind = RiskKind.BOOT if failure.status == Status.BOOT_FAILED else RiskKind.SLIP
        blamed = None
        if kind == RiskKind.SLIP and self.boot.stable_for_s < self.ample_stable_for_s:
            blamed = Setting.STABLE_FOR
        elif self._prediction and self._prediction.boot_timed_out and math.isfinite(self._start_by_theory_s):
            blamed = Setting.TIMEOUT
        answer = self._no_rest if self._cannot_settle else ""
        message = failure.message.replace(ASK_CHECK, answer).rstrip()
        return Risk(kind, f"The run will end as {failure.status}. {message}", blamed)

    def _risk_by_theory(self) -> Risk | None:
        if not self.network.links:
            return None
        if self.has_theory and self.never_rests:
            return Risk(RiskKind.BOOT, self._no_rest)
        if self.boot.groom and (shortage := groom(self.network.index, self._gaps).shortage):
            return Risk(RiskKind.BOOT, out_of_reach(shortage))
        if not self.trial_ticks and 1.5 * self._start_by_theory_s > self.boot.timeout_s:
            message = (
                f"The boot may not be stable within boot.timeout ({duration(self.boot.timeout_s)}):"
                f" it takes about {duration(rounded(self._start_by_theory_s))}."
            )
            return Risk(RiskKind.BOOT, message, Setting.TIMEOUT)
        if self.has_theory and self.boot.stable_for_s < self.ample_stable_for_s:
            message = (
                "A buffer may slip after the start: in a boot.stable_for of"
                f" {duration(self.boot.stable_for_s)}, a counter that is still creeping can look stable."
            )
            return Risk(RiskKind.SLIP, message, Setting.STABLE_FOR)
        if self.only_this_run:
            part = f"The run after its first {self.trial_ticks:,} ticks" if self.trial_ticks else "The run"
            message = (
                f"{part} could not be checked: {self.only_this_run}. `bittide predict` shows what happens."
            )
            return Risk(RiskKind.UNCHECKED, message)
        return None
