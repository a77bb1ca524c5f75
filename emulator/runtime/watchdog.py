"""The thread that looks after a node while its loop is inside users' code, and listens to its launcher.

A slow application is no failure, so the watchdog keeps answering the peers. It ends the node's part
in the run itself only if a call outlasts `app_timeout`, or if the run is to end and the loop does not come
back to hear it. It then breaks into the call, so that the application can still clear up. If that fails, as
it does in native code, it ends the process.
"""

from __future__ import annotations

import signal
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
from emulator.programs.exiting import exit_limit_s, wait_until
from emulator.programs.interrupting import INTERRUPT, Overdue
from emulator.runtime.reports import Departure
from emulator.runtime.worker import Worker, departure_of
from emulator.tracebacks import users_stack

_GRACE_S = 0.5  # for the loop to act on an order to stop
_TO_UNWIND_S = 1.0  # for a call to be broken off

Leave = Callable[[Departure], NoReturn]
"""Ends the process at once, from whichever thread."""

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
        self._is_wanted = True

    def start(self) -> None:
        signal.signal(INTERRUPT, self._break_off)
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def stop(self) -> None:
        """The loop has returned."""
        self._is_wanted = False

    def _break_off(self, number: int, frame: object) -> None:
        if self._worker.abandoned and not self._worker.has_unwound:
            raise Overdue

    def _watch(self) -> None:
        worker = self._worker
        period_s = min(worker.endpoint.timers.heartbeat_s, worker.job.network.run.app_timeout_s / 2)
        while self._is_wanted and not worker.abandoned:
            before_s = monotonic()
            worker.hosting.host.beacon.beat()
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
        if worker.abandoned and not self._loop_returns():
            self._leave(worker.abandoned)

    def _loop_returns(self) -> bool:
        """Whether the call that was given up is broken off, and the application then clears up in time."""
        worker = self._worker

        def has_returned() -> bool:
            worker.hosting.host.beacon.beat()
            return not self._is_wanted

        return wait_until(lambda: worker.has_unwound, _TO_UNWIND_S) and wait_until(
            has_returned, exit_limit_s(worker.job.network.run.app_timeout_s)
        )

    def _stand_in(self, passed_s: float) -> None:
        worker = self._worker
        progress = self._progress()
        if progress == self._last_progress and not worker.hosting.output.listener_is_busy:
            self._stuck_for_s += passed_s
        else:
            self._stuck_for_s = 0.0
        self._last_progress = progress

        now_s = monotonic()
        self._answer_peers(now_s)
        if worker.log:
            worker.log.look(now_s, in_users_code=True)

        if worker.is_told_to_stop() and not worker.node.result_taken:
            self._stop_unheard_for_s += passed_s
        else:
            self._stop_unheard_for_s = 0.0

        if self._stuck_for_s > worker.job.network.run.app_timeout_s:
            self._give_up(self._timeout_failure())
        elif self._stop_unheard_for_s > _GRACE_S:
            self._give_up(None)

    def _progress(self) -> object:
        """A value that is different once a call into users' code has returned."""
        node = self._worker.node
        program = self._worker.connected.program
        return (
            program.now,
            program.host.signs_of_life,
            node.datapath.ticks_run,
            node.booting.timeline.next_count if node.booting else node.timeline.next_tick,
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

    def _give_up(self, failure: RunFailure | None) -> None:
        worker = self._worker
        worker.abandoned = departure_of(lambda: worker.abandon(failure), worker.job)
        signal.pthread_kill(self._loop_thread, INTERRUPT)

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
