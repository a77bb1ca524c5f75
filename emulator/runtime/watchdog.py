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
from typing import NoReturn

from emulator.model.records import RunFailure, timed_out
from emulator.model.steering import Steering
from emulator.node.node import Stage
from emulator.runtime.reports import Departure
from emulator.runtime.worker import Worker, departure_of, flush_files
from emulator.tracebacks import users_stack

_GRACE_S = 0.5  # for the loop to act on an order to stop

Leave = Callable[[Departure], NoReturn]
"""Ends the process, from whichever thread."""

Listen = Callable[[float], None]
"""Waits for up to so many seconds, passing any orders that come to the worker."""


class Watchdog:
    """Stands in for a worker's loop while that is in users' code. Make it on the thread of that loop."""

    def __init__(self, worker: Worker, leave: Leave, listen: Listen = time.sleep) -> None:
        self._worker = worker
        self._leave = leave
        self._listen = listen
        self._loop_thread = threading.get_ident()
        self._last_progress: object = None
        self._stuck_for_s = 0.0
        self._stop_unheard_for_s = 0.0

    def start(self) -> None:
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def _watch(self) -> None:
        worker = self._worker
        period_s = min(worker.endpoint.timers.heartbeat_s, worker.job.network.run.app_timeout_s / 2)
        while True:
            before_s = monotonic()
            self._listen(period_s)
            if worker.io_lock.acquire(blocking=False):
                try:
                    # If the whole process was paused, that is not the application's doing.
                    self._stand_in(passed_s=min(monotonic() - before_s, 4 * period_s))
                finally:
                    worker.io_lock.release()
            else:  # the loop is not in users' code
                self._last_progress = None
                self._stop_unheard_for_s = 0.0

    def _stand_in(self, passed_s: float) -> None:
        worker = self._worker
        progress = self._progress()
        if progress == self._last_progress and not worker.printing:
            self._stuck_for_s += passed_s
        else:
            self._stuck_for_s = 0.0
        self._last_progress = progress

        now_s = monotonic()
        self._answer_peers(now_s)
        if worker.log:
            worker.log.look(now_s, in_users_code=True)

        if worker.is_told_to_stop() and not worker.taking_result:
            self._stop_unheard_for_s += passed_s
        else:
            self._stop_unheard_for_s = 0.0

        if self._stuck_for_s > worker.job.network.run.app_timeout_s:
            self._end_process(self._timeout_failure())
        if self._stop_unheard_for_s > _GRACE_S:
            self._end_process(None)

    def _progress(self) -> object:
        """A value that is different once a call into users' code has returned."""
        node = self._worker.node
        program = self._worker.connected.program
        return (
            program.now,
            program.host.signs_of_life,
            node.datapath.ticks_run,
            node.timeline.next_tick,
            node.stage is Stage.RUNNING,
        )

    def _answer_peers(self, now_s: float) -> None:
        """Send the heartbeats and acknowledgements that the loop is late with."""
        worker = self._worker
        endpoint = worker.endpoint
        if now_s <= endpoint.due_s + endpoint.timers.heartbeat_s / 2:
            return
        worker.udp.drain(now_s)
        endpoint.handle_timers(now_s)
        endpoint.due_s = now_s  # the node's own timers are still to be handled, when the loop is back
        worker.udp.send(endpoint.take())
        worker.node.wake_s = min(worker.node.wake_s, now_s)

    def _end_process(self, failure: RunFailure | None) -> NoReturn:
        flush_files()
        self._leave(departure_of(lambda: self._worker.abandon(failure), self._worker.job))

    def _timeout_failure(self) -> RunFailure:
        worker = self._worker
        network = worker.job.network
        innermost = sys._current_frames()[self._loop_thread]
        stack = traceback.extract_stack(innermost)
        calls_controller = Steering.correction_ppm.__code__  # users' functions may have any name
        if any(frame.f_code is calls_controller for frame, _ in traceback.walk_stack(innermost)):
            who = "controller"
            tick = network.node(worker.name).start_tick + worker.node.timeline.next_tick
        else:
            who = "application"
            tick = worker.connected.program.now
        return timed_out(who, worker.name, tick, network.run.app_timeout_s, users_stack(stack))
