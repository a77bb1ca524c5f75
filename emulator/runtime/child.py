"""A node's life as a child of the fork server, to which it is joined by one connection.

When that connection ends, so does the node. No signal is needed, so this holds after SIGKILL too.
"""

from __future__ import annotations

import logging
import os
import select
import signal
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import NoReturn

from emulator.guard import family, stacks
from emulator.guard.beacon import PID, Beacon
from emulator.model.records import RunFailure, Status
from emulator.programs import loading
from emulator.programs.descriptors import Pipe
from emulator.programs.exiting import exit_from_here, flush_files
from emulator.programs.hosting import Hosting
from emulator.runtime import logs
from emulator.runtime.crowding import Neighbours, activity_of
from emulator.runtime.job import Job
from emulator.runtime.launcher import order_for
from emulator.runtime.reports import Crashed, Departure, PeerGivenUp, Printed, Report
from emulator.runtime.watchdog import Watchdog
from emulator.runtime.worker import Worker, departure_of
from emulator.store import nodefiles

ORPHANED = RunFailure(Status.INTERRUPTED, "The launcher ended before the run did.")

_REPORT_EVERY_S = 0.1
_NODES_AT_FULL_RATE = 16  # in a larger cluster, each node reports less often
_MOST_LOG_RECORDS = 256  # waiting to be sent; full: the oldest goes


class Child:
    """Runs a `Worker`, passes the fork server's orders to it, and sends its reports back."""

    def __init__(self, job: Job, parent: Connection, beacon_of: Callable[[str], Beacon]) -> None:
        self._job = job
        self._parent = parent
        self._beacon_of = beacon_of
        self._send_lock = threading.RLock()  # both the node's loop and its watchdog send
        self._readable = select.poll()
        self._readable.register(parent, select.POLLIN)
        self._writable = select.poll()
        self._writable.register(parent, select.POLLOUT)
        self._report_every_s = _REPORT_EVERY_S * max(1.0, len(job.network.nodes) / _NODES_AT_FULL_RATE)
        self._next_report_s = 0.0
        self._log_records: deque[logging.LogRecord] = deque(maxlen=_MOST_LOG_RECORDS)
        self._orphaned = False
        self._runs_users_code = False

    def run(
        self, name: str, udp: socket.socket, state: bytes | None, pipe: Pipe | None, gate: int | None
    ) -> NoReturn:
        """Be the node of this name, from its start or from the `state` that it had when it crashed.

        There is a `pipe`, for its output, if it runs users' code. `Worker.run` explains the `gate`.
        """
        logs.send_to_parent(self._log_records.append, verbose=self._job.verbose)
        hosting = Hosting(self._job.network, name, self._beacon_of(name), self._print)
        self._runs_users_code = pipe is not None

        def work() -> Departure:
            if pipe:
                self._prepare_for_users_code(name, hosting, pipe)
            self._worker = Worker(self._job, name, udp, hosting, state)
            self._worker.endpoint.is_starved = self._neighbours().is_starved
            if pipe:
                self._send(self._worker.keepalives())
            if self._job.network.nodes_may_leave:
                signal.signal(signal.SIGTERM, self._leave_run)
            watchdog = Watchdog(self._worker, self._leave_at_once, self._listen)
            watchdog.start()
            departure = self._worker.run(gate)
            watchdog.stop()
            self._report()
            return departure

        with loading.providing(self._job.pickled):
            departure = departure_of(work, self._job)
        if not pipe or isinstance(departure, Crashed):
            self._leave_at_once(departure)
        self._send_log()
        self._send(departure)
        hosting.limit_exit(0, self._send)
        exit_from_here(0)

    def _neighbours(self) -> Neighbours:
        peer_timeout_s = self._job.network.run.peer_timeout_s
        return Neighbours(lambda peer: activity_of(self._beacon_of(peer).cells[PID]), peer_timeout_s)

    def _leave_run(self, number: int, frame: object) -> None:
        self._worker.order(order_for(number))

    def _prepare_for_users_code(self, name: str, hosting: Hosting, pipe: Pipe) -> None:
        path = nodefiles.path_of(self._job.directory, self._job.network, name, nodefiles.STACK_SUFFIX)
        path.parent.mkdir(exist_ok=True)
        stacks.write_stacks_to(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666))
        family.adopt_orphans()
        hosting.capture(pipe, partial(hosting.output.stop, for_good=True))

    def _send(self, report: Report) -> None:
        with self._send_lock, suppress(OSError):
            self._parent.send(report)

    def _print(self, node: str, tick: int, line: str) -> None:
        self._send(Printed(node, tick, line))

    def _leave_at_once(self, departure: Departure) -> NoReturn:
        """With no exit handlers: after a "crash" fault, in a call that hangs, or with nothing to close."""
        if self._runs_users_code:
            flush_files()
        self._send_log()
        self._send(departure)
        os._exit(0)

    def _send_log(self) -> None:
        with self._send_lock:
            while self._log_records:
                self._send(self._log_records.popleft())

    def _report(self) -> None:
        self._send_log()
        if self._job.wants_status:
            self._send(self._worker.status())
        given_up = self._worker.node.given_up
        while given_up:
            self._send(PeerGivenUp(given_up.pop(0)))

    def _listen(self, wait_s: float) -> None:
        """Wait a while for an order, and then report if it is time to. The watchdog's thread calls this."""
        if self._orphaned:
            time.sleep(wait_s)
        elif self._readable.poll(1000 * wait_s):
            try:
                self._worker.order(self._parent.recv())
            except (EOFError, OSError):
                self._orphaned = True
                self._worker.order(ORPHANED)
        # A reader that has stopped reading must not stop this thread, and with it the heartbeats.
        if time.monotonic() >= self._next_report_s and self._send_lock.acquire(blocking=False):
            try:
                if self._writable.poll(0):
                    self._report()
            finally:
                self._send_lock.release()
            self._next_report_s = time.monotonic() + self._report_every_s
