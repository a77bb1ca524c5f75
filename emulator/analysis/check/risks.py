"""What will go wrong with a network: found by theory, and by a short prediction where that is affordable."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from itertools import islice

import numpy as np

from emulator.analysis.check.trial import Trial
from emulator.config import limits, pace
from emulator.config.faults import when as fault_time
from emulator.config.quantities import format_quantity
from emulator.engines.requirements import has_imperfections
from emulator.enums import TextEnum
from emulator.model.network import BUNDLED_CONTROLLERS, FaultKind, LinkSpec, Network, Timing
from emulator.model.records import SLIPS, RunFailure, Status
from emulator.theory import gains, steady
from emulator.theory.coupling import Coupling, Reals
from emulator.theory.faults import after_faults
from emulator.theory.outlook import Outlook, Passage, Range, Seen
from emulator.theory.rounding import rounded
from emulator.theory.stages import disturbances_s, felt_faults, stages
from emulator.words import listing

RINGING_DAMPING_RATIO = 0.4  # below this, a swing overshoots by more than a quarter
SWINGING_SLEW_RATIO = 8  # a loop that is this much faster than a stepping oscillator keeps overshooting ...
SWINGING_FRAMES = 2  # ... which matters once it moves a buffer by more than this
HASTY_SHARE = 0.1  # a host is unlikely to keep up with less than this share of the default slowdown
USABLE_COVER = 0.8  # of the time that a link's frames in flight last: a node wakes ten times in that
TRIAL_TIME_CONSTANTS = 8
TRIAL_WORK = 150_000  # samples × (nodes + links) in one trial: about a second
LEAST_TRIAL_SAMPLES = 20  # a network so large that the work allows fewer gets no trial
_MOST_STAGES = 64  # that are searched for the correction that the clocks need
_TRIAL_GROWTH = 4  # a trial that ends before the network rests is made this many times longer

_IN_A_LONGER_RUN = ", in a longer run than this"


class RiskKind(TextEnum):
    """What may go wrong. `check --json` shows it as a warning's kind."""

    RING = "ring"  # the loop oscillates
    STEP = "step"  # the oscillators' step is too small
    LIMIT = "limit"  # the limit on corrections keeps the clocks apart
    DRIFT = "drift"  # the integral moves all clocks for ever
    BOOT = "boot"  # the boot fails
    SLIP = "slip"  # the trial fails, or theory takes a buffer past its end
    UNCHECKED = "unchecked"  # neither the trial nor theory covers some of the run
    PACE = "pace"  # the host cannot keep up with live timing
    LINK_TIMEOUT = "link_timeout"  # a silent link would starve its target before it is cut


class Setting(Enum):
    """A setting that a risk can be blamed on."""

    KP = auto()
    KI = auto()
    STEP = auto()
    LIMIT = auto()
    SET_POINT = auto()
    SLOWDOWN = auto()
    LINK_TIMEOUT = auto()
    STABLE_FOR = auto()
    TIMEOUT = auto()


@dataclass(frozen=True)
class Risk:
    """One warning. Two risks are equal if they have the same kind and blame, whatever their figures."""

    kind: RiskKind
    message: str = field(compare=False)
    blamed: Setting | None = None  # None if no one setting is clearly the cause


class Study:
    """One network's theory and its trial, which is a short prediction. Each is worked out on first use."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.controller = network.overall_controller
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
        found = [*self.loop_risks, self._limit(), slow_step, slip or self._unchecked(), *self._live_risks()]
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
    def end_s(self) -> float:
        """When the run ends. For one that does not, when it will have settled after its last disturbance."""
        network = self.network
        if network.run.ticks:
            return self._latest_end_s(network.run.ticks)
        time_constant = self.state.time_constant_ticks
        settling_ticks = TRIAL_TIME_CONSTANTS * time_constant if time_constant < math.inf else 0
        return disturbances_s(network)[-1] + steady.duration_s(network, settling_ticks)

    def _latest_end_s(self, ticks: int) -> float:
        """When the slowest oscillator has run so many ticks, as faults and ramps may slow it on the way."""
        network = self.network
        slowest_hz = float(self.coupling.uncorrected_hz.min())
        time_s = 0.0
        ticks_left = float(ticks)
        for fault in network.faults:
            if fault.kind != FaultKind.FREQUENCY or fault.node is None or fault.value is None:
                continue
            ticks_until = (fault.at_s - time_s) * slowest_hz
            if ticks_until >= ticks_left:
                break
            ticks_left -= ticks_until
            time_s = fault.at_s
            slowest_hz = min(
                slowest_hz, float(network.node(fault.node).frequency_hz) * (1 + 1e-6 * fault.value)
            )
        end_s = time_s + ticks_left / slowest_hz
        # A falling ramp lengthens the run by less than the share of the frequency that it has taken by then.
        lost_share = -1e-6 * end_s * min(0.0, *(node.ramp_ppm_per_s for node in network.nodes))
        lost_share += 1e-6 * max(node.trace_reach_ppm for node in network.nodes)
        return end_s * (1 + min(lost_share, 1.0))

    @cached_property
    def has_later_faults(self) -> bool:
        """Whether the run ends before a fault that a longer one would feel."""
        return any(fault.at_s > self.end_s for fault in felt_faults(self.network))

    @cached_property
    def trial(self) -> Trial | None:
        """The whole run and on until the network rests, as far as the budget allows."""
        network = self.network
        samples = TRIAL_WORK // (len(network.nodes) + len(network.links))
        if samples < LEAST_TRIAL_SAMPLES or not network.links:
            return None
        most_ticks = min(samples * self.controller.poll_period, limits.TICKS)
        if has_imperfections(network) or self.state.settling_ticks == math.inf:  # no trial would see a rest
            return Trial(network, min(network.run.ticks or most_ticks, most_ticks))
        settling_ticks = TRIAL_TIME_CONSTANTS * self.state.time_constant_ticks
        wanted = disturbances_s(network)[-1] * float(self.coupling.uncorrected_hz.max()) + settling_ticks
        trial = Trial(network, math.ceil(min(max(wanted, network.run.ticks or 0), most_ticks)))
        while not (trial.failure or trial.windows) and 2 * trial.ticks <= most_ticks:
            trial = Trial(network, min(_TRIAL_GROWTH * trial.ticks, most_ticks))
        return trial

    @property
    def trial_ticks(self) -> int:
        return self.trial.ticks if self.trial else 0

    @property
    def prediction_failed(self) -> bool:
        return bool(self.trial and self.trial.failure)

    @property
    def trial_covers_the_run(self) -> bool:
        return self.trial_ticks >= self._run_ticks

    # What theory expects

    @cached_property
    def outlook(self) -> Outlook | None:
        """Theory from where the trial ends. None for a controller of the user's."""
        if not self.has_theory:
            return None
        return Outlook(self.network, self.coupling, self.trial.seen if self.trial else Seen(), self.end_s)

    @cached_property
    def _passages(self) -> list[Passage]:
        return self.outlook.passages if self.outlook else []

    @cached_property
    def reach(self) -> Range:
        """The least and the most that theory allows each buffer after the trial."""
        bounds = [self.coupling.occupancy, *(bound for passage in self._passages for bound in passage.reach)]
        return Range(np.min(bounds, axis=0), np.max(bounds, axis=0))

    @property
    def never_rests(self) -> bool:
        """Whether theory finds no rest for some buffer."""
        return bool(np.isnan(self.reach.low).any())

    @property
    def might_hold(self) -> bool:
        """Whether theory alone, with no trial, has every buffer head for a level between empty and full."""
        passages = Outlook(self.network, self.coupling, Seen(), self.end_s).passages
        return all(self._fits(passage.heading) or self._fits(passage.reach) for passage in passages)

    def _fits(self, levels: Range) -> bool:
        return bool(((levels.low >= 0) & (levels.high <= self.coupling.capacity)).all())

    @cached_property
    def _rests_in_the_trial(self) -> bool:
        """Whether the trial has shown all that will ever happen, so that theory has nothing to add."""
        return self.trial is not None and self.trial.wobble_frames is not None

    @cached_property
    def eventual_slip_ticks(self) -> float | None:
        """About when ramps and drifts take a buffer to an end, if the run goes on for that long."""
        time_s = self.outlook.eventual_slip_s() if self.outlook else None
        return None if time_s is None else rounded(time_s / steady.duration_s(self.network, 1))

    @cached_property
    def only_this_run(self) -> str | None:
        """Why a longer run may slip even if this one does not, as a clause. None if it cannot."""
        network = self.network
        if not network.links or self._rests_in_the_trial:
            return None
        if not self.has_theory:
            return "there is no theory for a controller of your own"
        if not self._passages:
            return "there are too many faults for theory to follow"
        if self.eventual_slip_ticks is not None:
            return f"ramps or drifts make a buffer slip after about {self.eventual_slip_ticks:,.0f} ticks"
        has_limit = self.controller.limit_ppm is not None
        if self.controller.ki and has_limit and not all(group.two_way for group in self.coupling.groups):
            return "the integrals may creep to where controller.limit keeps some clock from following"
        return next((passage.doubt for passage in self._passages if passage.doubt), None)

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
        """How far the ramps move an oscillator from the mean of all, or the reference, in one poll period."""
        ramps = np.array([node.ramp_ppm_per_s for node in self.network.nodes])
        period_s = steady.duration_s(self.network, self.controller.poll_period)
        references = self.coupling.share == 0
        common = ramps[references].mean() if references.any() else ramps.mean()
        return float(abs(ramps - common).max()) * period_s

    @cached_property
    def _needed_ppm(self) -> Reals:
        """Each node's largest correction at rest in any stage, were there no limit."""
        needed = np.zeros(len(self.network.nodes))
        for stage in islice(stages(self.network), _MOST_STAGES):
            coupling = Coupling(stage.network) if self.network.faults else self.coupling
            if not coupling.controller.kp:
                continue
            corrections = coupling.rest(coupling.controller.kp).frequency_hz / coupling.uncorrected_hz - 1
            nodes = [self.network.index[name] for name in stage.network.index]
            needed[nodes] = np.maximum(needed[nodes], 1e6 * np.nan_to_num(abs(corrections)))
        return needed

    @property
    def needed_ppm(self) -> float:
        return float(self._needed_ppm.max())

    @cached_property
    def held_back(self) -> list[int]:
        """The positions of the nodes that would need more correction than their limits allow."""
        if self.controller.limit_ppm is None:
            return []
        return np.flatnonzero(self._needed_ppm > steady.usable_limits_ppm(self.network)).tolist()

    # The risks. Each method gives None if the network does not run its risk.

    def _slip(self) -> Risk | None:
        if self.trial and self.trial.failure:
            return Risk(RiskKind.SLIP, self._describe_trial_failure(self.trial.failure))
        if self._rests_in_the_trial:
            return None
        doubtful = [passage for passage in self._passages if not self._fits(passage.reach)]
        if doubtful:
            certain = (passage for passage in doubtful if not self._fits(passage.heading))
            return Risk(RiskKind.SLIP, self._describe_passage(next(certain, doubtful[0])))
        if self.eventual_slip_ticks is not None and self.eventual_slip_ticks <= self._run_ticks:
            message = (
                f"A buffer will slip after about {self.eventual_slip_ticks:,.0f} ticks, as ramps or drifts "
                "never stop moving it. To end the run before that, set run.ticks."
            )
            return Risk(RiskKind.SLIP, message)
        return None

    def _unchecked(self) -> Risk | None:
        """A part of the run that neither the trial nor theory can vouch for."""
        if self.trial_covers_the_run or not self.only_this_run:
            return None
        reason: str | None = self.only_this_run
        if self._passages and self.network.run.ticks:
            within = (passage for passage in self._passages if passage.stage.start_s < self.end_s)
            reason = next((passage.doubt for passage in within if passage.doubt), None)
        if reason is None:
            return None
        part = f"The run after its first {self.trial_ticks:,} ticks" if self.trial_ticks else "The run"
        message = f"{part} could not be checked: {reason}. `bittide predict` shows what happens in it."
        return Risk(RiskKind.UNCHECKED, message)

    def _describe_passage(self, passage: Passage) -> str:
        stage = passage.stage
        lasts = stage.end_s == math.inf
        when = ""
        if faults := [fault for fault in felt_faults(self.network) if fault.at_s <= stage.start_s]:
            when = f' after the "{faults[-1].kind}" fault {fault_time(faults[-1])}'
        if self.trial_covers_the_run or (self.network.run.ticks and self._fits_within_the_run):
            when += _IN_A_LONGER_RUN
        if np.isnan(passage.heading.low).any():
            steers = self.controller.kp or self.controller.ki
            if lasts and not (steers or self.network.faults or has_imperfections(self.network)):
                return f"{self._describe_uncontrolled_slip()} {self._why_no_rest()}"
            return f"A buffer {'will' if lasts else 'may'} slip{when}. {self._why_no_rest()}"
        heads_out = not self._fits(passage.heading)
        low, high = passage.heading if heads_out else passage.reach
        worst = int(np.argmax(np.maximum(-low, high - self.coupling.capacity)))
        link = self.network.links[worst]
        slip, level = (Status.UNDERFLOW, low[worst]) if low[worst] < 0 else (Status.OVERFLOW, high[worst])
        if heads_out:
            return f"Link {link.name} {'will' if lasts else 'may'} {slip}{when}: {_heading_for(level, link)}."
        frames = math.floor(level) if level < 0 else math.ceil(level)
        return (
            f"Link {link.name} may {slip}{when}: theory cannot rule out {frames:,} frames, "
            f"in a buffer that holds 0 to {link.capacity:,}."
        )

    @property
    def _fits_within_the_run(self) -> bool:
        return all(self._fits(each.reach) for each in self._passages if each.stage.start_s < self.end_s)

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
        if any(fault.at_s <= (failure.time_s or 0) for fault in felt_faults(network)):
            level = float(link.occupancy)  # the steady state, which knows of no faults, would explain nothing
        else:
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
        if self.controller.ki and not self.controller.kp:
            return "With no kp, nothing damps the swings that the integral makes."
        if not self.controller.kp:
            return "Nothing corrects the difference between the clocks."
        if self._limit():
            return "The clocks cannot meet."
        if references := [name for name in self.network.index if not self.network.controller_of(name).steers]:
            return (
                f"Nothing steers {listing(references, 4)}. A fixed clock must be heard by all the clocks "
                "that it is linked with, and must agree with any other fixed one."
            )
        if self.controller.limit_ppm is not None:
            return "The clocks cannot meet within controller.limit, or a node follows two that disagree."
        return "A node follows two clocks that cannot hear each other. Add a link between them."

    def _fast_loop(self) -> Risk | None:
        loop_gain = self.controller.kp * gains.loop_gain_per_kp(self.network)
        if loop_gain <= gains.RINGING_LOOP_GAIN:
            return None
        return Risk(
            RiskKind.RING,
            f"The clocks will ring{', or run away' if loop_gain > 1 else ''}: this kp gives a loop gain "
            f"of {loop_gain:.2g}, which should stay under {gains.RINGING_LOOP_GAIN}.",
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
        if self.ramp_ppm_per_sample > self.coupling.step_ppm.min():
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
        step = format_quantity(float(self.coupling.step_ppm.min()), "ppm")
        return Risk(RiskKind.STEP, f"A step of {step} is too small to keep up: {cause}.", Setting.STEP)

    def _limit(self) -> Risk | None:
        if not self.held_back:
            return None
        limit_ppm = min(self.network.controllers[node].limit_ppm or 0.0 for node in self.held_back)
        if not (self.never_rests or np.isnan(self.state.frequency_hz).any()):
            return None
        return Risk(
            RiskKind.LIMIT,
            f"A limit of {format_quantity(limit_ppm, 'ppm')} keeps the clocks apart: "
            f"they need corrections of up to {rounded(self.needed_ppm, 'up', 3):g} ppm.",
            Setting.LIMIT,
        )

    def _drift(self) -> Risk | None:
        if not self.controller.ki:
            return None
        left = after_faults(self.network, self.network.faults)
        coupling = Coupling(left) if self.network.faults else self.coupling
        # A wire that a fault has lengthened keeps frames that its buffer began with.
        latencies_s = {link.name: float(link.latency_s) for link in self.network.links}
        grown_s = coupling.latency_s - np.array([latencies_s[link.name] for link in left.links])
        lost = (grown_s * coupling.uncorrected_hz[coupling.source]).round()
        per_tick = steady.drift_ppm_per_tick(left, coupling, coupling.occupancy - lost - coupling.set_point)
        if not per_tick:
            return None
        return Risk(
            RiskKind.DRIFT,
            "The frames on a cycle cannot meet all its set points, so the integral will make all clocks "
            f"drift together for ever, by {1e6 * per_tick:+.2g} ppm in a million ticks.",
            Setting.SET_POINT,
        )

    def _live_risks(self) -> list[Risk | None]:
        return [self._pace(), self._slow_link_timeout()]

    def cover_s(self) -> tuple[float, LinkSpec]:
        """The least wall time for which a silent source leaves its target with frames, and its link."""
        network = self.network
        assert network.run.slowdown
        fall = np.nan_to_num(np.maximum(self.coupling.occupancy - self.state.furthest, 0))
        covers_s = [
            max(network.relative_latency(link) - frames, 0) / network.node(link.target).uncorrected_hz
            for link, frames in zip(network.links, fall.tolist(), strict=True)
        ]
        least = int(np.argmin(covers_s))
        # A source sends its frames in batches, and a target looks for silence only as often.
        return USABLE_COVER * covers_s[least] * network.run.slowdown, network.links[least]

    def _slow_link_timeout(self) -> Risk | None:
        run = self.network.run
        if run.timing != Timing.LIVE or run.link_timeout_s is None or not self.network.links:
            return None
        cover_s, link = self.cover_s()
        if run.link_timeout_s <= cover_s:
            return None
        return Risk(
            RiskKind.LINK_TIMEOUT,
            f"The frames in flight on {link.name} cover about {rounded(cover_s):g} s of silence, and"
            f" run.link_timeout is {run.link_timeout_s:g} s. {link.target} may stall before the link is cut.",
            Setting.LINK_TIMEOUT,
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
