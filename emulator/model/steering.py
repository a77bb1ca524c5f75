"""From one sample to one correction: a controller that may be the user's, then the limit and the step."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real

from emulator.model.control import (
    Controller,
    Reframing,
    Sample,
    can_run,
    limit_of,
    limited,
    new_controller,
    stepped,
)
from emulator.model.network import Network, Timing
from emulator.model.records import Status
from emulator.tracebacks import describe, users_traceback

RUNAWAY: Mapping[str, float] = {Timing.EXACT: 1000.0, Timing.LIVE: 10.0}
"""A clock this many times faster or slower than its oscillator has diverged.

The bound is tighter under live timing, where a fast clock costs the host real time.
"""

_NEVER_RUNAWAY_PPM = 5e5  # a smaller correction is far from either bound


class ControlError(Exception):
    """A controller raised an exception, or chose a correction that no clock can follow."""

    def __init__(self, status: Status, cause: str, traceback: str | None = None) -> None:
        super().__init__(cause)
        self.status = status
        self.cause = cause
        self.traceback = traceback


class Steering:
    """One node's controller, together with the limit and the step of the oscillator that it drives."""

    def __init__(self, network: Network, name: str, law: type[Controller]) -> None:
        self.law: type[Controller] | None = law  # None only while a crashed node changes processes
        self.samples_limited = 0
        self._spec = network.controller_of(name)
        self._name = name
        self._inputs = network.inputs[name]
        self._limit_ppm = limit_of(self._spec)
        self._runaway = RUNAWAY[network.run.timing]
        # A correction smaller than this needs no limit, step or check, which is the usual case.
        self._plain_ppm = 0.0 if self._spec.step_ppm else min(self._limit_ppm, _NEVER_RUNAWAY_PPM)
        self._controller: Controller | None = None
        self._steps = 0  # the present correction, in steps

    def reset(self) -> None:
        """Forget the controller, as a crash does. The next sample makes a new one."""
        self._controller = None
        self._steps = 0

    def reframe(self, offset_ppm: float) -> None:
        """The whole network is stable. Only for the controller that waits for that."""
        if self._spec.reframes_when_stable and isinstance(self._controller, Reframing):
            self._controller.reframe_now(offset_ppm)

    def correction_ppm(self, sample: Sample) -> float:
        """The correction that the oscillator is given after this sample. Raises `ControlError`."""
        assert self.law is not None
        try:
            if self._controller is None:
                self._controller = new_controller(self.law, self._spec, self._name, self._inputs)
            wanted_ppm = self._controller.update(sample)
            if type(wanted_ppm) is not float:
                wanted_ppm = _as_float(wanted_ppm)
        except (Exception, SystemExit) as error:
            cause = f"raised {describe(error)}"
            raise ControlError(Status.APP_ERROR, cause, users_traceback(error)) from None
        if abs(wanted_ppm) < self._plain_ppm:
            return wanted_ppm
        return self._constrained(wanted_ppm)

    def _constrained(self, wanted_ppm: float) -> float:
        if not math.isfinite(wanted_ppm):
            raise ControlError(Status.DIVERGED, f"returned {wanted_ppm}")
        correction_ppm = wanted_ppm
        if abs(wanted_ppm) > self._limit_ppm:
            correction_ppm = limited(wanted_ppm, self._limit_ppm)
            self.samples_limited += 1
        if self._spec.step_ppm:
            self._steps = stepped(self._steps, correction_ppm, self._spec.step_ppm, self._limit_ppm)
            correction_ppm = self._steps * self._spec.step_ppm
        if not can_run(correction_ppm, self._runaway):
            raise ControlError(Status.DIVERGED, runaway_cause(correction_ppm))
        return correction_ppm


def _as_float(returned: object) -> float:
    if not isinstance(returned, Real):
        raise TypeError(f"update() must return a correction in ppm, not {returned!r:.80}")
    return float(returned)


def runaway_cause(correction_ppm: float) -> str:
    """What is wrong with a correction that fails `can_run`, to follow "the controller of a"."""
    effect = "make its clock run away" if correction_ppm > 0 else "stop its clock"
    return f"chose {correction_ppm:+.6g} ppm, which would {effect}. Lower the gain, or set controller.limit"
