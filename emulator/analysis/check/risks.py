"""What will go wrong with a network: found by theory, and by a short prediction where that is affordable."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from emulator.config import limits, pace
from emulator.config.quantities import format_quantity
from emulator.engines import predict
from emulator.engines.outcome import Outcome
from emulator.model.network import BUNDLED_CONTROLLERS, Network
from emulator.model.records import RunFailure
from emulator.theory import gains, steady
from emulator.theory.coupling import Coupling, Reals
from emulator.theory.rounding import rounded

RINGING_LOOP_GAIN = 0.5
RINGING_DAMPING_RATIO = 0.4  # below this, a swing overshoots by more than a quarter
SWINGING_SLEW_RATIO = 8
HASTY_SHARE = 0.1  # of the default slowdown
TRIAL_TIME_CONSTANTS = 8
TRIAL_WORK = 150_000  # samples × (nodes + links) in one trial: about a second


@dataclass(frozen=True)
class Risk:
    kind: str  # ring, step, limit, drift, slip or pace
    message: str
    key: str = ""  # the key to blame, if that is clear


class Study:
    """One network's theory and trial, each worked out when it is first needed."""

    def __init__(self, network: Network) -> None:
        self.network, self.controller = network, network.controller
        self.coupling = Coupling(network)
        self.state = steady.steady_state(network, self.coupling)
        self.has_theory = self.controller.kind in BUNDLED_CONTROLLERS
        self.room = np.minimum(self.coupling.occupancy, self.coupling.capacity - self.coupling.occupancy)

    @cached_property
    def troubles(self) -> list[Risk]:
        """Causes come before their effects."""
        slip = self._slip()
        found = [*self.loop_troubles, self._limit(), self._slow_step() if slip else None, slip, self._pace()]
        return list({(trouble.kind, trouble.key): trouble for trouble in found if trouble}.values())

    @cached_property
    def loop_troubles(self) -> list[Risk]:
        """Those that theory alone finds in the loop, whatever the buffers hold."""
        if not (self.has_theory and self.network.links):
            return []
        return list(
            filter(None, (self._fast_loop(), self._strong_integral(), self._swinging(), self._drift()))
        )

    @cached_property
    def _telling_ticks(self) -> float:
        """How long a run must be to show all that will ever happen in it."""
        network, time_constant = self.network, self.state.time_constant_ticks
        if np.isnan(self.reach[0]).any():
            return math.inf
        if any(node.wander_ppm or node.ramp_ppm_per_s for node in network.nodes) or any(
            link.jitter_s or link.drift_s_per_s for link in network.links
        ):
            return math.inf
        faults_s = max((fault.at_s for fault in network.faults), default=0.0)
        disturbed = max(
            faults_s * float(self.coupling.uncorrected_hz.max()), self.controller.reframe_after or 0
        )
        return disturbed + TRIAL_TIME_CONSTANTS * time_constant

    @cached_property
    def trial_ticks(self) -> int:
        """The whole run, and on until it has settled, as far as the budget goes. 0: no trial."""
        network = self.network
        samples = TRIAL_WORK // (len(network.nodes) + len(network.links))
        if samples < 20 or not network.links:
            return 0
        wanted = self._telling_ticks
        if network.run.ticks:
            wanted = max(wanted, network.run.ticks) if wanted < math.inf else network.run.ticks
        return math.ceil(min(wanted, samples * self.controller.poll_period, limits.TICKS))

    @cached_property
    def trial_failure(self) -> RunFailure | None:
        return self.trial(self.network).failure if self.trial_ticks else None

    def trial(self, network: Network) -> Outcome:
        # Rows are kept for new extremes of occupancy, which is all that is wanted of them.
        run = replace(network.run, ticks=self.trial_ticks, record_every=self.trial_ticks)
        return predict.simulate(replace(network, run=run))

    @cached_property
    def reach(self) -> tuple[Reals, Reals]:
        """The least and the most that theory expects in each buffer; NaN if it never rests."""
        network, coupling = self.network, self.coupling
        levels = [coupling.occupancy, self.state.occupancy, self.state.furthest]
        changes = network.faults or any(node.ramp_ppm_per_s for node in network.nodes)
        if self.controller.kp and (changes or any(link.drift_s_per_s for link in network.links)):
            last_s = max((fault.at_s for fault in network.faults), default=0.0)
            later = steady.aged(network, steady.duration_s(network, network.run.ticks or 0) or last_s)
            final = dict(
                zip((link.name for link in later.links), steady.steady_state(later).occupancy, strict=True)
            )
            levels.append(np.array([final.get(link.name, link.occupancy) for link in network.links], float))
        # A wire that changes takes its frames from one buffer, before the clocks can share out the loss.
        for fault in (fault for fault in network.faults if fault.kind == "latency"):
            changed = (coupling.source == network.index[fault.source or ""]) & (
                coupling.target == network.index[fault.target or ""]
            )
            grown = ((fault.value or 0) - coupling.latency_s) * coupling.uncorrected_hz[coupling.source]
            levels[1:] = (
                np.min(levels, axis=0),
                np.max(levels, axis=0),
                self.state.occupancy - changed * grown,
            )
        # While the oscillators step toward each other, their difference fills or drains the buffer.
        levels.append(coupling.occupancy + self._mismatch * gains.slew_ticks(network, coupling) / 2)
        jitter = (
            np.array([link.jitter_s for link in network.links]) * coupling.uncorrected_hz[coupling.source]
        )
        return np.min(levels, axis=0) - jitter, np.max(levels, axis=0) + jitter

    @cached_property
    def holds_in_theory(self) -> bool:
        low, high = self.reach
        return not self.has_theory or bool(((low >= 0) & (high <= self.coupling.capacity)).all())

    @cached_property
    def _mismatch(self) -> Reals:
        """The frames that each buffer gains on a tick, with no control."""
        hz = self.coupling.uncorrected_hz
        return np.asarray(hz[self.coupling.source] / hz[self.coupling.target] - 1)

    def _slip(self) -> Risk | None:
        network = self.network
        if failure := self.trial_failure:
            return self._failed(failure)
        if self.holds_in_theory or self.trial_ticks >= self._telling_ticks:
            return None
        low, high = self.reach
        when = ", in a longer run than this" if self.trial_ticks >= (network.run.ticks or math.inf) else ""
        if np.isnan(low).any():
            worst = int(np.argmax(np.isnan(low) * (abs(self._mismatch) + 1e-18) / (self.room + 1)))
            link = network.links[worst]
            if not self.controller.kp:
                gained = float(self._mismatch[worst])
                ticks = (link.capacity - link.occupancy if gained > 0 else link.occupancy) / abs(gained)
                when = ", after this run's end" if ticks > (network.run.ticks or math.inf) else ""
                verb = "overflow" if gained > 0 else "underflow"
                what = f"Link {link.name} will {verb} after about {rounded(ticks):,.0f} ticks{when}."
            else:
                what = f"A buffer will slip{when}."
            return Risk("slip", f"{what} {self._restless()}")
        worst = int(np.argmax(np.maximum(-low, high - self.coupling.capacity)))
        link = network.links[worst]
        verb, level = ("underflow", low[worst]) if low[worst] < 0 else ("overflow", high[worst])
        return Risk(
            "slip",
            f"Link {link.name} will {verb}{when}: it heads for {level:,.0f} frames, "
            f"in a buffer that holds 0 to {link.capacity:,}.",
        )

    def _failed(self, failure: RunFailure) -> Risk:
        network = self.network
        if failure.status not in ("underflow", "overflow"):
            return Risk("slip", f"The run will end as {failure.status}: {failure.message.rstrip('.')}.")
        position, link = next(pair for pair in enumerate(network.links) if pair[1].name == failure.link)
        assert failure.tick is not None
        message = f"Link {link.name} will {failure.status} at tick {failure.tick}"
        if failure.tick - network.node(link.target).start_tick >= (network.run.ticks or math.inf):
            message += ", in a longer run than this"
        level = float(self.state.furthest[position])
        if level < 0 or level > link.capacity:
            message += f": it heads for {level:,.0f} frames, in a buffer that holds 0 to {link.capacity:,}"
        cause = self._restless() if self.has_theory and math.isnan(level) else ""
        if network.run.timing == "live" and not network.run.strict:
            cause += " Under live timing that means stalls or overruns, at about that tick."
        cause = cause.strip()
        return Risk("slip", f"{message}. {cause}".strip())

    def _restless(self) -> str:
        if not self.controller.kp:
            return "Nothing corrects the difference between the clocks."
        if self._limit():
            return "The clocks cannot meet."
        return "A node follows two clocks that cannot hear each other. Add a link between them."

    def _fast_loop(self) -> Risk | None:
        loop_gain = self.controller.kp * gains.loop_gain_per_kp(self.network)
        if loop_gain <= RINGING_LOOP_GAIN:
            return None
        return Risk(
            "ring",
            f"The clocks will ring{', or run away' if loop_gain > 1 else ''}: this kp gives a loop gain "
            f"of {loop_gain:.2g}, which should stay under {RINGING_LOOP_GAIN}.",
            "kp",
        )

    def _strong_integral(self) -> Risk | None:
        ratio = steady.damping_ratio(self.network, self.coupling)
        if not self.controller.ki or (
            ratio >= RINGING_DAMPING_RATIO and self.state.time_constant_ticks < math.inf
        ):
            return None
        return Risk(
            "ring",
            f"The clocks will ring: ki is too strong for this kp. The damping ratio is {ratio:.2g}, "
            "where 0.7 settles soonest.",
            "ki",
        )

    def _swinging(self) -> Risk | None:
        step_ppm = self.controller.step_ppm
        if step_ppm is None:
            return None
        if self.ramp_ppm_per_sample > step_ppm:
            return self._step_trouble(
                f"the ramps part the clocks by {self.ramp_ppm_per_sample:.2g} ppm a sample"
            )
        if self.slew_ratio > SWINGING_SLEW_RATIO and self._slewed_frames.max() > 2:
            return self._step_trouble(
                "the clocks lag so far behind the controller that they overshoot, time after time"
            )
        return None

    def _slow_step(self) -> Risk | None:
        if not (self._slewed_frames > self.room).any():
            return None
        slew = rounded(gains.slew_ticks(self.network, self.coupling))
        return self._step_trouble(
            f"the clocks need {slew:,.0f} ticks to meet, and a buffer moves by about "
            f"{self._slewed_frames.max():,.0f} frames meanwhile"
        )

    def _step_trouble(self, cause: str) -> Risk:
        step = format_quantity(self.controller.step_ppm or 0.0, "ppm")
        return Risk("step", f"A step of {step} is too small to keep up: {cause}.", "step")

    @cached_property
    def slew_ratio(self) -> float:
        """How many times faster the loop is than a stepping oscillator can follow."""
        fastest = 1e-6 * self.controller.kp * float(abs(self.coupling.modes).max(initial=0))
        return gains.slew_ticks(self.network, self.coupling) * fastest

    @cached_property
    def ramp_ppm_per_sample(self) -> float:
        ramps = np.array([node.ramp_ppm_per_s for node in self.network.nodes])
        return float(abs(ramps - ramps.mean()).max()) * steady.duration_s(
            self.network, self.controller.poll_period
        )

    @cached_property
    def _slewed_frames(self) -> Reals:
        return abs(self._mismatch) * gains.slew_ticks(self.network, self.coupling) / 2

    @cached_property
    def needed_ppm(self) -> float:
        """The largest correction at rest, were there no limit."""
        if not self.controller.kp:
            return 0.0
        corrections = self.coupling.rest(self.controller.kp).frequency_hz / self.coupling.uncorrected_hz - 1
        return 1e6 * float(np.nan_to_num(abs(corrections)).max())

    def _limit(self) -> Risk | None:
        limit_ppm = self.controller.limit_ppm
        if limit_ppm is None or self.needed_ppm <= limit_ppm or not np.isnan(self.state.frequency_hz).any():
            return None
        return Risk(
            "limit",
            f"A limit of {format_quantity(limit_ppm, 'ppm')} keeps the clocks apart: "
            f"they need corrections of up to {rounded(self.needed_ppm, 'up', 3):g} ppm.",
            "limit",
        )

    def _drift(self) -> Risk | None:
        errors = self.coupling.occupancy - self.coupling.set_point
        per_tick = steady.drift_ppm_per_tick(self.network, self.coupling, errors)
        if not per_tick:
            return None
        return Risk(
            "drift",
            "The frames on a cycle cannot meet all its set points, so the integral will make all clocks "
            f"drift together for ever, by {1e6 * per_tick:+.2g} ppm in a million ticks.",
            "set_point",
        )

    def _pace(self) -> Risk | None:
        run = self.network.run
        if run.timing != "live" or (run.slowdown or 1) >= HASTY_SHARE * pace.default_slowdown(self.network):
            return None
        return Risk(
            "pace",
            f"At a slowdown of {run.slowdown:g} a host is unlikely to keep up, and nodes will stall.",
            "slowdown",
        )
