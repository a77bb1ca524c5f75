"""A node's life as a child of the fork server, to which it is joined by one connection.

When that connection ends, so does the node. No signal is needed, so this holds after SIGKILL too.
"""

from __future__ import annotations

import logging
import os
import select
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NoReturn

from emulator.model.records import RunFailure, Status
from emulator.runtime import logs
from emulator.runtime.job import Job
from emulator.runtime.reports import Departure, PeerGivenUp, Printed, Report
from emulator.runtime.watchdog import Watchdog
from emulator.runtime.worker import Worker, departure_of

ORPHANED = RunFailure(Status.INTERRUPTED, "The launcher ended before the run did.")

_REPORT_EVERY_S = 0.1
_NODES_AT_FULL_RATE = 16  # in a larger cluster, each node reports less often
_MOST_LOG_RECORDS = 256  # waiting to be sent; full: the oldest goes


class Child:
    """Runs a `Worker`, passes the fork server's orders to it, and sends its reports back."""

    def __init__(self, job: Job, parent: Connection) -> None:
        self._job = job
        self._parent = parent
        self._send_lock = threading.RLock()  # both the node's loop and its watchdog send
        self._readable = select.poll()
        self._readable.register(parent, select.POLLIN)
        self._writable = select.poll()
        self._writable.register(parent, select.POLLOUT)
        self._report_every_s = _REPORT_EVERY_S * max(1.0, len(job.network.nodes) / _NODES_AT_FULL_RATE)
        self._next_report_s = 0.0
        self._lost_peers_reported = 0
        self._log_records: deque[logging.LogRecord] = deque(maxlen=_MOST_LOG_RECORDS)
        self._orphaned = False

    def run(self, name: str, udp: socket.socket, state: bytes | None) -> NoReturn:
        """Be the node of this name, from its start or from the `state` that it had when it crashed."""
        logs.send_to_parent(self._log_records.append, verbose=self._job.verbose)

        def work() -> Departure:
            self._worker = Worker(self._job, name, udp, self._print, state)
            Watchdog(self._worker, self._leave, self._listen).start()
            departure = self._worker.run()
            self._report()
            return departure

        self._leave(departure_of(work, self._job))

    def _send(self, report: Report) -> None:
        with self._send_lock, suppress(OSError):
            self._parent.send(report)

    def _print(self, node: str, tick: int, line: str) -> None:
        self._worker.printing = True
        self._send(Printed(node, tick, line))
        self._worker.printing = False

    def _leave(self, departure: Departure) -> NoReturn:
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
        lost = list(self._worker.node.record.lost)
        for name in lost[self._lost_peers_reported :]:
            self._send(PeerGivenUp(name))
        self._lost_peers_reported = len(lost)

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
