"""What will go wrong with a network: found by theory, and by a short prediction where that is affordable."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from emulator.config import limits, pace
from emulator.config.quantities import format_quantity
from emulator.engines import predict
from emulator.engines.outcome import Outcome
from emulator.engines.requirements import has_imperfections
from emulator.enums import TextEnum
from emulator.model.network import BUNDLED_CONTROLLERS, Fault, FaultKind, LinkSpec, Network, Timing
from emulator.model.records import SLIPS, RunFailure, Status
from emulator.theory import gains, steady
from emulator.theory.coupling import Coupling, Reals
from emulator.theory.rounding import rounded

RINGING_LOOP_GAIN = 0.5
RINGING_DAMPING_RATIO = 0.4  # below this, a swing overshoots by more than a quarter
SWINGING_SLEW_RATIO = 8  # a loop that is this much faster than a stepping oscillator keeps overshooting ...
SWINGING_FRAMES = 2  # ... which matters once it moves a buffer by more than this
HASTY_SHARE = 0.1  # a host is unlikely to keep up with less than this share of the default slowdown
TRIAL_TIME_CONSTANTS = 8
TRIAL_WORK = 150_000  # samples × (nodes + links) in one trial: about a second
LEAST_TRIAL_SAMPLES = 20  # a network so large that the work allows fewer gets no trial

_IN_A_LONGER_RUN = ", in a longer run than this"


class RiskKind(TextEnum):
    """What may go wrong. `check --json` shows it as a warning's kind."""

    RING = "ring"  # the loop oscillates
    STEP = "step"  # the oscillators' step is too small
    LIMIT = "limit"  # the limit on corrections keeps the clocks apart
    DRIFT = "drift"  # the integral moves all clocks for ever
    SLIP = "slip"  # the trial fails, or theory takes a buffer past its end
    PACE = "pace"  # the host cannot keep up with live timing


class Setting(Enum):
    """A setting that a risk can be blamed on."""

    KP = auto()
    KI = auto()
    STEP = auto()
    LIMIT = auto()
    SET_POINT = auto()
    SLOWDOWN = auto()


@dataclass(frozen=True)
class Risk:
    """One warning. Two risks are equal if they have the same kind and blame, whatever their figures."""

    kind: RiskKind
    message: str = field(compare=False)
    blamed: Setting | None = None  # None if no one setting is clearly the cause


class Reach(NamedTuple):
    """The least and the most that theory expects in each buffer. NaN for one that never comes to rest."""

    low: Reals
    high: Reals


class Study:
    """One network's theory and its trial, which is a short prediction. Each is worked out on first use."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.controller = network.controller
        self.coupling = Coupling(network)
        self.state = steady.steady_state(network, self.coupling)
        self.has_theory = self.controller.kind in BUNDLED_CONTROLLERS
        self._run_ticks = network.run.ticks or math.inf
        # The frames between each buffer's start and its nearer end.
        self._room = np.minimum(self.coupling.occupancy, self.coupling.capacity - self.coupling.occupancy)

    @cached_property
    def risks(self) -> list[Risk]:
        """All that may go wrong, with causes before their effects."""
        slip = self._slip()
        slow_step = self._slow_step() if slip else None
        found = [*self.loop_risks, self._limit(), slow_step, slip, self._pace()]
        # Of two equal risks, the later one takes the earlier one's place.
        distinct = {risk: risk for risk in found if risk}
        return list(distinct.values())

    @cached_property
    def loop_risks(self) -> list[Risk]:
        """The risks that theory alone finds in the control loop, whatever the buffers hold."""
        if not (self.has_theory and self.network.links):
            return []
        found = [self._fast_loop(), self._strong_integral(), self._swinging(), self._drift()]
        return [risk for risk in found if risk]

    # The trial

    @cached_property
    def _conclusive_ticks(self) -> float:
        """How long a run must be to show all that will ever happen in it."""
        if self.never_rests or has_imperfections(self.network):
            return math.inf
        last_fault_ticks = self._last_fault_s * float(self.coupling.uncorrected_hz.max())
        disturbed_ticks = max(last_fault_ticks, self.controller.reframe_after or 0)
        return disturbed_ticks + TRIAL_TIME_CONSTANTS * self.state.time_constant_ticks

    @property
    def _last_fault_s(self) -> float:
        return max((fault.at_s for fault in self.network.faults), default=0.0)

    @cached_property
    def trial_ticks(self) -> int:
        """The trial's length: the whole run and on until it settles, within the budget. 0 for no trial."""
        network = self.network
        samples = TRIAL_WORK // (len(network.nodes) + len(network.links))
        if samples < LEAST_TRIAL_SAMPLES or not network.links:
            return 0
        wanted = self._conclusive_ticks
        if network.run.ticks:
            wanted = max(wanted, network.run.ticks) if wanted < math.inf else network.run.ticks
        return math.ceil(min(wanted, samples * self.controller.poll_period, limits.TICKS))

    @cached_property
    def trial_failure(self) -> RunFailure | None:
        return self.trial(self.network).failure if self.trial_ticks else None

    def trial(self, network: Network) -> Outcome:
        """Predict the studied network, or a variant of it, for `trial_ticks`."""
        # Rows are still kept for new extremes of occupancy, which is all that is wanted of them.
        run = replace(network.run, ticks=self.trial_ticks, record_every=self.trial_ticks)
        return predict.simulate(replace(network, run=run))

    # What theory expects

    @cached_property
    def reach(self) -> Reach:
        network = self.network
        coupling = self.coupling
        levels = [coupling.occupancy, self.state.occupancy, self.state.furthest]
        ramps = any(node.ramp_ppm_per_s for node in network.nodes)
        drifts = any(link.drift_s_per_s for link in network.links)
        if self.controller.kp and (network.faults or ramps or drifts):
            levels.append(self._occupancy_at_the_end())
        # While the oscillators step toward each other, their difference fills or drains the buffer.
        levels.append(coupling.occupancy + self._slewed_frames)
        low = np.min(levels, axis=0)
        high = np.max(levels, axis=0)
        for fault in network.faults:
            if fault.kind == FaultKind.LATENCY:
                level = self._occupancy_just_after(fault)
                low = np.minimum(low, level)
                high = np.maximum(high, level)
        jitter_s = np.array([link.jitter_s for link in network.links])
        jitter_frames = jitter_s * coupling.uncorrected_hz[coupling.source]
        return Reach(low - jitter_frames, high + jitter_frames)

    def _occupancy_at_the_end(self) -> Reals:
        """Where the buffers rest once faults, ramps and drifts have acted. One that is down counts as new."""
        network = self.network
        end_s = steady.duration_s(network, network.run.ticks) if network.run.ticks else self._last_fault_s
        later = steady.aged(network, end_s)
        resting = steady.steady_state(later).occupancy
        by_name = {link.name: frames for link, frames in zip(later.links, resting, strict=True)}
        return np.array([by_name.get(link.name, link.occupancy) for link in network.links], float)

    def _occupancy_just_after(self, fault: Fault) -> Reals:
        """A wire that grows takes its frames from one buffer, before the clocks can share out the loss."""
        assert fault.source and fault.target and fault.value is not None
        coupling = self.coupling
        index = self.network.index
        struck = (coupling.source == index[fault.source]) & (coupling.target == index[fault.target])
        grown_frames = (fault.value - coupling.latency_s) * coupling.uncorrected_hz[coupling.source]
        return self.state.occupancy - np.where(struck, grown_frames, 0)

    @property
    def never_rests(self) -> bool:
        """Whether theory finds no rest for some buffer."""
        return bool(np.isnan(self.reach.low).any())

    @cached_property
    def holds_in_theory(self) -> bool:
        """Whether theory, if there is any, keeps every buffer between empty and full."""
        low, high = self.reach
        return not self.has_theory or bool(((low >= 0) & (high <= self.coupling.capacity)).all())

    @cached_property
    def _gain_per_tick(self) -> Reals:
        """The frames that each buffer gains on a tick, with no control."""
        hz = self.coupling.uncorrected_hz
        return np.asarray(hz[self.coupling.source] / hz[self.coupling.target] - 1)

    @cached_property
    def _slewed_frames(self) -> Reals:
        """The frames that each buffer gains while the oscillators step toward each other."""
        return self._gain_per_tick * gains.slew_ticks(self.network, self.coupling) / 2

    @cached_property
    def slew_ratio(self) -> float:
        """How many times faster the loop is than a stepping oscillator can follow."""
        fastest = 1e-6 * self.controller.kp * float(abs(self.coupling.modes).max(initial=0))
        return gains.slew_ticks(self.network, self.coupling) * fastest

    @cached_property
    def ramp_ppm_per_sample(self) -> float:
        """How far the ramps move an oscillator from the mean of all in one poll period, at most."""
        ramps = np.array([node.ramp_ppm_per_s for node in self.network.nodes])
        period_s = steady.duration_s(self.network, self.controller.poll_period)
        return float(abs(ramps - ramps.mean()).max()) * period_s

    @cached_property
    def needed_ppm(self) -> float:
        """The largest correction at rest, were there no limit."""
        if not self.controller.kp:
            return 0.0
        corrections = self.coupling.rest(self.controller.kp).frequency_hz / self.coupling.uncorrected_hz - 1
        return 1e6 * float(np.nan_to_num(abs(corrections)).max())

    # The risks. Each method gives None if the network does not run its risk.

    def _slip(self) -> Risk | None:
        if self.trial_failure:
            return Risk(RiskKind.SLIP, self._describe_trial_failure(self.trial_failure))
        if self.holds_in_theory or self.trial_ticks >= self._conclusive_ticks:
            return None
        when = _IN_A_LONGER_RUN if self.trial_ticks >= self._run_ticks else ""
        if self.never_rests:
            what = f"A buffer will slip{when}." if self.controller.kp else self._describe_uncontrolled_slip()
            return Risk(RiskKind.SLIP, f"{what} {self._why_no_rest()}")
        low, high = self.reach
        worst = int(np.argmax(np.maximum(-low, high - self.coupling.capacity)))
        link = self.network.links[worst]
        if low[worst] < 0:
            what = f"{Status.UNDERFLOW}{when}: {_heading_for(low[worst], link)}"
        else:
            what = f"{Status.OVERFLOW}{when}: {_heading_for(high[worst], link)}"
        return Risk(RiskKind.SLIP, f"Link {link.name} will {what}.")

    def _describe_uncontrolled_slip(self) -> str:
        """With no control, every buffer moves at a constant rate. This tells of the first to reach an end."""
        restless = np.isnan(self.reach.low)
        # The tiny term ranks a restless buffer above the others even if it does not move.
        urgency = restless * (abs(self._gain_per_tick) + 1e-18) / (self._room + 1)
        worst = int(np.argmax(urgency))
        link = self.network.links[worst]
        gained = float(self._gain_per_tick[worst])
        if gained > 0:
            slip = Status.OVERFLOW
            ticks = (link.capacity - link.occupancy) / gained
        else:
            slip = Status.UNDERFLOW
            ticks = link.occupancy / abs(gained)
        when = ", after this run's end" if ticks > self._run_ticks else ""
        return f"Link {link.name} will {slip} after about {rounded(ticks):,.0f} ticks{when}."

    def _describe_trial_failure(self, failure: RunFailure) -> str:
        network = self.network
        if failure.status not in SLIPS:
            return f"The run will end as {failure.status}: {failure.message.rstrip('.')}."
        assert failure.link is not None and failure.tick is not None
        position = [link.name for link in network.links].index(failure.link)
        link = network.links[position]
        what = f"Link {link.name} will {failure.status} at tick {failure.tick}"
        if failure.tick - network.node(link.target).start_tick >= self._run_ticks:
            what += _IN_A_LONGER_RUN
        level = float(self.state.furthest[position])
        if level < 0 or level > link.capacity:
            what += f": {_heading_for(level, link)}"
        sentences = [f"{what}."]
        if self.has_theory and math.isnan(level):
            sentences.append(self._why_no_rest())
        if network.run.timing == Timing.LIVE and not network.run.strict:
            sentences.append("Under live timing that means stalls or overruns, at about that tick.")
        return " ".join(sentences)

    def _why_no_rest(self) -> str:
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
            RiskKind.RING,
            f"The clocks will ring{', or run away' if loop_gain > 1 else ''}: this kp gives a loop gain "
            f"of {loop_gain:.2g}, which should stay under {RINGING_LOOP_GAIN}.",
            Setting.KP,
        )

    def _strong_integral(self) -> Risk | None:
        if not self.controller.ki:
            return None
        ratio = steady.damping_ratio(self.network, self.coupling)
        if ratio >= RINGING_DAMPING_RATIO and self.state.time_constant_ticks < math.inf:
            return None
        return Risk(
            RiskKind.RING,
            f"The clocks will ring: ki is too strong for this kp. The damping ratio is {ratio:.2g}, "
            "where 0.7 settles soonest.",
            Setting.KI,
        )

    def _swinging(self) -> Risk | None:
        step_ppm = self.controller.step_ppm
        if step_ppm is None:
            return None
        if self.ramp_ppm_per_sample > step_ppm:
            return self._step_risk(
                f"the ramps part the clocks by {self.ramp_ppm_per_sample:.2g} ppm a sample"
            )
        if self.slew_ratio > SWINGING_SLEW_RATIO and abs(self._slewed_frames).max() > SWINGING_FRAMES:
            return self._step_risk(
                "the clocks lag so far behind the controller that they overshoot, time after time"
            )
        return None

    def _slow_step(self) -> Risk | None:
        moved = abs(self._slewed_frames)
        if not (moved > self._room).any():
            return None
        slew = rounded(gains.slew_ticks(self.network, self.coupling))
        return self._step_risk(
            f"the clocks need {slew:,.0f} ticks to meet, and a buffer moves by about "
            f"{moved.max():,.0f} frames meanwhile"
        )

    def _step_risk(self, cause: str) -> Risk:
        step = format_quantity(self.controller.step_ppm or 0.0, "ppm")
        return Risk(RiskKind.STEP, f"A step of {step} is too small to keep up: {cause}.", Setting.STEP)

    def _limit(self) -> Risk | None:
        limit_ppm = self.controller.limit_ppm
        if limit_ppm is None or self.needed_ppm <= limit_ppm or not np.isnan(self.state.frequency_hz).any():
            return None
        return Risk(
            RiskKind.LIMIT,
            f"A limit of {format_quantity(limit_ppm, 'ppm')} keeps the clocks apart: "
            f"they need corrections of up to {rounded(self.needed_ppm, 'up', 3):g} ppm.",
            Setting.LIMIT,
        )

    def _drift(self) -> Risk | None:
        errors = self.coupling.occupancy - self.coupling.set_point
        per_tick = steady.drift_ppm_per_tick(self.network, self.coupling, errors)
        if not per_tick:
            return None
        return Risk(
            RiskKind.DRIFT,
            "The frames on a cycle cannot meet all its set points, so the integral will make all clocks "
            f"drift together for ever, by {1e6 * per_tick:+.2g} ppm in a million ticks.",
            Setting.SET_POINT,
        )

    def _pace(self) -> Risk | None:
        run = self.network.run
        if run.timing != Timing.LIVE:
            return None
        if (run.slowdown or 1) >= HASTY_SHARE * pace.default_slowdown(self.network):
            return None
        return Risk(
            RiskKind.PACE,
            f"At a slowdown of {run.slowdown:g} a host is unlikely to keep up, and nodes will stall.",
            Setting.SLOWDOWN,
        )


def _heading_for(level: float, link: LinkSpec) -> str:
    return f"it heads for {level:,.0f} frames, in a buffer that holds 0 to {link.capacity:,}"
