"""Telling, from outside, that a process is stuck in users' code."""

from __future__ import annotations

from time import monotonic

from emulator.guard import family
from emulator.guard.beacon import Beacon

GRACE_S = 2.0
"""Beyond `app_timeout`. The process's own watchdog goes first, since it can end the run in better order."""

_LONGEST_STEP_S = 0.5  # more than this between two looks means that the watcher itself was not running
_CHECK_STATE_AFTER_S = 0.1


class Watch:
    """Measures for how long a process's beacon has stood still, not counting time while it was stopped."""

    def __init__(self, pid: int, beacon: Beacon, app_timeout_s: float) -> None:
        self.silent_s = 0.0
        self._pid = pid
        self._beacon = beacon
        self._limit_s = app_timeout_s + GRACE_S
        self._progress = beacon.progress()
        self._looked_s = monotonic()
        self._is_stopped = False

    @property
    def is_overdue(self) -> bool:
        return self.silent_s > self._limit_s

    def has_been_busy_for(self, duration_s: float) -> bool:
        """Whether the process runs, and yet has given no sign for so long."""
        return self.silent_s > duration_s and not self._is_stopped

    def look(self) -> None:
        now_s = monotonic()
        passed_s = min(now_s - self._looked_s, _LONGEST_STEP_S)
        self._looked_s = now_s
        progress = self._beacon.progress()
        if progress != self._progress:
            self._progress = progress
            self.silent_s = 0.0
            return
        self._is_stopped = self.silent_s + passed_s > _CHECK_STATE_AFTER_S and family.is_stopped(self._pid)
        if not self._is_stopped:
            self.silent_s += passed_s
