"""From one sample to one correction: a controller that may be the user's, then the limit and the step."""

from __future__ import annotations

import math
from numbers import Real

from emulator.model.control import Controller, Sample, can_run, limit_of, limited, new_controller, stepped
from emulator.model.network import Network
from emulator.model.records import Status
from emulator.tracebacks import describe, users_traceback

RUNAWAY = {"exact": 1000.0, "live": 10.0}
"""A clock this many times faster or slower than its oscillator has diverged. A live one costs wall time."""


class ControlError(Exception):
    def __init__(self, status: Status, cause: str, traceback: str | None = None) -> None:
        super().__init__(cause)
        self.status, self.cause, self.traceback = status, cause, traceback


class Steering:
    def __init__(self, network: Network, name: str, law: type[Controller]) -> None:
        self.law: type[Controller] | None = law
        self.samples_limited = 0
        self._spec, self._name, self._inputs = network.controller, name, network.inputs[name]
        self._limit_ppm = limit_of(self._spec)
        self._runaway = RUNAWAY[network.run.timing]
        # Between these a correction is taken as it is.
        self._most_ppm = 0.0 if self._spec.step_ppm else min(self._limit_ppm, 5e5)
        self._least_ppm = -self._most_ppm
        self._controller: Controller | None = None
        self._steps = 0

    def reset(self) -> None:
        """Forget the controller, as a crash does. The next sample makes a new one."""
        self._controller, self._steps = None, 0

    def correction_ppm(self, sample: Sample) -> float:
        assert self.law is not None
        try:
            if self._controller is None:
                self._controller = new_controller(self.law, self._spec, self._name, self._inputs)
            wanted = self._controller.update(sample)
            if type(wanted) is not float:
                if not isinstance(wanted, Real):
                    raise TypeError(f"update() must return a correction in ppm, not {wanted!r:.80}")
                wanted = float(wanted)
        except (Exception, SystemExit) as error:
            raise ControlError(
                Status.APP_ERROR, f"raised {describe(error)}", users_traceback(error)
            ) from None
        if self._least_ppm < wanted < self._most_ppm:
            return wanted
        if not math.isfinite(wanted):
            raise ControlError(Status.DIVERGED, f"returned {wanted}")
        correction_ppm: float = wanted
        if abs(wanted) > self._limit_ppm:
            correction_ppm = limited(wanted, self._limit_ppm)
            self.samples_limited += 1
        if self._spec.step_ppm:
            self._steps = stepped(self._steps, correction_ppm, self._spec.step_ppm, self._limit_ppm)
            correction_ppm = self._steps * self._spec.step_ppm
        if not can_run(correction_ppm, self._runaway):
            raise ControlError(Status.DIVERGED, runaway_cause(correction_ppm))
        return correction_ppm


def runaway_cause(correction_ppm: float) -> str:
    effect = "make its clock run away" if correction_ppm > 0 else "stop its clock"
    return f"chose {correction_ppm:+.6g} ppm, which would {effect}. Lower the gain, or set controller.limit"
