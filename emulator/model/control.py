"""Controllers, which choose a correction from occupancies, and the limit and step that stand behind them.

The bundled laws hold their state in numeric attributes named by `STATE`, and use nothing but arithmetic
and `where`, so one instance can also serve an array of nodes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from emulator.model.network import ControllerKind, ControllerSpec, LinkSpec


@dataclass(slots=True)
class Sample:
    """What a controller is shown once per poll period. It may see nothing else."""

    tick: int
    ticks_run: int
    """Ticks since this controller began: since the start, or since the node's restart."""
    error: int
    """The sum of occupancy minus set point over `occupancies`, in frames (the paper's r)."""
    occupancies: Mapping[str, int]
    """By source. A link that is cut is left out."""


class Controller:
    """Steers one node's oscillator by how full its buffers are.

    Derive from this and define `update`. The attributes are there from `setup` on.
    """

    node: str
    params: Mapping[str, Any]
    poll_period: int
    delay: int
    limit_ppm: float
    """The bound on what `update` returns, applied afterwards; infinite if there is none."""
    set_points: Mapping[str, int]
    capacities: Mapping[str, int]

    def setup(self) -> None:
        """Called once, before the first sample."""

    def update(self, sample: Sample) -> float:
        """Return the new correction, in ppm of the oscillator's own frequency."""
        raise NotImplementedError(f"{type(self).__name__} must define update(self, sample)")


def where(condition: Any, yes: Any, no: Any) -> Any:
    """`numpy.where`, but quick on single numbers."""
    if isinstance(condition, np.ndarray):
        return np.where(condition, yes, no)
    return yes if condition else no


def limited(correction_ppm: Any, limit_ppm: float) -> Any:
    """The correction, cut back to within ± the limit."""
    nearer_limit_ppm = where(correction_ppm > 0, limit_ppm, -limit_ppm)
    return where(abs(correction_ppm) > limit_ppm, nearer_limit_ppm, correction_ppm)


def stepped(steps: Any, correction_ppm: Any, step_ppm: float, limit_ppm: float) -> Any:
    """One step toward the correction if that is more than half a step away, and never past the limit."""
    gap_ppm = correction_ppm - steps * step_ppm
    up = where(gap_ppm > step_ppm / 2, 1, 0)
    down = where(gap_ppm < -step_ppm / 2, 1, 0)
    moved = steps + up - down
    # The slack lets a limit of a whole number of steps be reached in spite of rounding.
    past_limit = abs(moved * step_ppm) > limit_ppm * (1 + 1e-12)
    return where(past_limit, steps, moved)


def can_run(correction_ppm: Any, runaway: float) -> Any:
    """Whether a correction is a number that keeps a clock within a factor of its oscillator's frequency."""
    factor = 1 + 1e-6 * correction_ppm
    return (factor >= 1 / runaway) & (factor <= runaway)


class Uncontrolled(Controller):
    """No control: the oscillator runs free."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def update(self, sample: Sample) -> float:
        return 0.0 * abs(sample.error)  # zero, in the shape of an array of errors too


class Proportional(Controller):
    """The paper's controller: a correction in proportion to the error."""

    STATE: ClassVar[tuple[str, ...]] = ()

    def setup(self) -> None:
        self.kp = float(self.params["kp"])

    def update(self, sample: Sample) -> float:
        return self.kp * sample.error


class ProportionalIntegral(Proportional):
    """Adds the integral of the error over ticks, which brings the error back to 0.

    The integral stands still while it would only push the correction further past the limit.
    """

    STATE = ("integral",)

    def setup(self) -> None:
        super().setup()
        self.ki = float(self.params["ki"])
        self.integral = 0.0

    def update(self, sample: Sample) -> float:
        integral = self.integral + float(self.poll_period) * sample.error
        correction_ppm = self.kp * sample.error + self.ki * integral
        winding_up = (abs(correction_ppm) > self.limit_ppm) & (correction_ppm * sample.error > 0)
        self.integral = where(winding_up, self.integral, integral)
        return correction_ppm


class Reframing(Proportional):
    """Proportional control that, once settled, takes its mean correction as a constant offset.

    The mean is over the last quarter of the ticks before `reframe_after`. The offset then does what the
    error did before, so the buffers return to their set points with no integrator.
    """

    STATE = ("total_ppm", "samples")

    def setup(self) -> None:
        super().setup()
        self.after: float = self.params["reframe_after"] or math.inf
        self.total_ppm = 0.0
        self.samples = 0.0

    def reframe_now(self, offset_ppm: float) -> None:
        self.after = 0
        self.total_ppm = offset_ppm
        self.samples = 1.0

    def update(self, sample: Sample) -> float:
        reframed = sample.ticks_run >= self.after
        mean_ppm = self.total_ppm / where(self.samples > 0, self.samples, 1.0)
        correction_ppm: float = where(reframed, mean_ppm, 0.0) + self.kp * sample.error
        # A correction holds for the poll period after its sample.
        holds_in_last_quarter = sample.ticks_run + self.poll_period > 0.75 * self.after
        counted = (sample.ticks_run < self.after) & holds_in_last_quarter
        self.total_ppm = self.total_ppm + where(counted, limited(correction_ppm, self.limit_ppm), 0.0)
        self.samples = self.samples + where(counted, 1.0, 0.0)
        return correction_ppm


BUNDLED: dict[str, type[Controller]] = {
    ControllerKind.NONE: Uncontrolled,
    ControllerKind.PROPORTIONAL: Proportional,
    ControllerKind.PI: ProportionalIntegral,
    ControllerKind.REFRAMING: Reframing,
}


def limit_of(spec: ControllerSpec) -> float:
    return math.inf if spec.limit_ppm is None else spec.limit_ppm


def new_controller(
    law: type[Controller], spec: ControllerSpec, node: str, inputs: tuple[LinkSpec, ...]
) -> Controller:
    """An instance of a law for one node, with its attributes filled in and its `setup` called."""
    controller = law()
    controller.node = node
    if spec.kind in BUNDLED:
        controller.params = {"kp": spec.kp, "ki": spec.ki, "reframe_after": spec.reframe_after}
    else:
        controller.params = copy.deepcopy(dict(spec.params))
    controller.poll_period = spec.poll_period
    controller.delay = spec.delay
    controller.limit_ppm = limit_of(spec)
    controller.set_points = {link.source: link.set_point for link in inputs}
    controller.capacities = {link.source: link.capacity for link in inputs}
    controller.setup()
    return controller
