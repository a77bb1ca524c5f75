"""What a guard found, and how that is put into words."""

from __future__ import annotations

import os
import signal
from dataclasses import dataclass

from emulator.enums import TextEnum


class Cause(TextEnum):
    """Why a guard spoke up."""

    ENDED = "ended"  # the process has gone, in the middle of its run
    OVERDUE = "overdue"  # a call has outlasted `app_timeout`, and cannot be interrupted
    DEAF = "deaf"  # the run was to stop, and a call cannot be interrupted


@dataclass(frozen=True)
class Finding:
    """Where users' code was when its process crashed or hung."""

    cause: Cause
    node: str
    tick: int
    stack: str | None
    crash: str | None = None  # as in "Segmentation fault"

    def message(self, app_timeout_s: float, how: str | None = None) -> str:
        """`how` is from `how_it_ended`, if the caller is the process's parent, and so knows."""
        whose = f"The application of {self.node}, at tick {self.tick},"
        if self.cause is Cause.OVERDUE:
            return f"{whose} did not return within run.app_timeout ({app_timeout_s:g} s)."
        if self.cause is Cause.DEAF:
            return f"{whose} was in native code that could not be interrupted."
        if self.crash:
            return f"{whose} crashed in native code: {self.crash}."
        return f"{whose} was running when {how or 'its process ended'}."


def how_it_ended(wait_status: int) -> str:
    code = os.waitstatus_to_exitcode(wait_status)
    if code >= 0:
        return f"its process exited with status {code}"
    try:
        return f"its process was ended by {signal.Signals(-code).name}"
    except ValueError:
        return f"its process was ended by signal {-code}"
