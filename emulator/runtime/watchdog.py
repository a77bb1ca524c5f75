"""The thread that looks after a node while its loop is inside users' code, and listens to its launcher.

A slow application is no failure, so the watchdog keeps answering the peers. It ends the process itself
only if a call outlasts `app_timeout`, or if the run is to end and the loop does not come back to hear it.
"""

from __future__ import annotations

import sys
import threading
import time
import traceback
from collections.abc import Callable
from time import monotonic

from emulator.model.records import RunFailure, Status
from emulator.node.node import Stage
from emulator.runtime.worker import Leave, Worker, departure_of, flush_files
from emulator.tracebacks import users_stack

_GRACE_S = 0.5  # for the loop to act on an order to stop

Listen = Callable[[float], None]
"""Waits for up to so many seconds, passing any commands that come to the worker."""


class Watchdog:
    def __init__(self, worker: Worker, leave: Leave, listen: Listen = time.sleep) -> None:
        self._worker, self._leave, self._listen = worker, leave, listen
        self._loop_thread = threading.get_ident()
        self._place: object = None
        self._stuck_s = 0.0
        self._ordered_s = 0.0  # for how long an order to stop has gone unheard

    def start(self) -> None:
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def _watch(self) -> None:
        worker = self._worker
        period_s = min(worker.station.endpoint.timers.heartbeat_s, worker.job.network.run.app_timeout_s / 2)
        while True:
            before_s = monotonic()
            self._listen(period_s)
            if worker.baton.acquire(blocking=False):
                try:
                    # If the whole process was paused, that is not the application's doing.
                    self._stand_in(min(monotonic() - before_s, 4 * period_s))
                finally:
                    worker.baton.release()
            else:
                self._place, self._ordered_s = None, 0.0

    def _stand_in(self, passed_s: float) -> None:
        worker, node, endpoint = self._worker, self._worker.node, self._worker.station.endpoint
        place = (
            worker.station.program.now,
            node.datapath.ticks_run,
            node.timeline.next_tick,
            node.stage is Stage.RUNNING,
        )
        self._stuck_s = self._stuck_s + passed_s if place == self._place and not worker.printing else 0.0
        self._place, now_s = place, monotonic()
        if now_s > endpoint.due_s + endpoint.timers.heartbeat_s / 2:
            worker.udp.drain(now_s)
            endpoint.handle_timers(now_s)
            endpoint.due_s = now_s  # the loop has tending of its own to do when it is back
            worker.udp.send(endpoint.take())
            node.wake_s = min(node.wake_s, now_s)
        ordered = node.stage is Stage.ABORTED or any(
            isinstance(command, RunFailure) for command in tuple(worker.commands)
        )
        self._ordered_s = self._ordered_s + passed_s if ordered and not worker.concluding else 0.0
        timed_out = self._stuck_s > worker.job.network.run.app_timeout_s
        if timed_out or self._ordered_s > _GRACE_S:
            failure = self._timeout() if timed_out else None
            flush_files()
            self._leave(departure_of(lambda: worker.abandon(failure), worker.job))

    def _timeout(self) -> RunFailure:
        worker, timeline = self._worker, self._worker.node.timeline
        stack = traceback.extract_stack(sys._current_frames()[self._loop_thread])
        if any(frame.name == "correction_ppm" for frame in stack):
            who, tick = "controller", timeline.network.node(worker.name).start_tick + timeline.next_tick
        else:
            who, tick = "application", worker.station.program.now
        message = (
            f"The {who} of {worker.name}, at tick {tick}, did not return within run.app_timeout"
            f" ({worker.job.network.run.app_timeout_s:g} s)."
        )
        return RunFailure(Status.APP_ERROR, message, worker.name, None, tick, None, users_stack(stack))
