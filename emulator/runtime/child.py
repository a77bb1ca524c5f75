"""A node's life as a child of the fork server, to which it is joined by one connection.

When that connection ends, so does the node. No signal is needed, so this holds after SIGKILL too.
"""

from __future__ import annotations

import os
import select
import socket
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import NoReturn

from emulator.model.records import RunFailure, Status
from emulator.runtime.job import Departure, Job
from emulator.runtime.watchdog import Watchdog
from emulator.runtime.worker import Worker, departure_of

ORPHANED = RunFailure(Status.INTERRUPTED, "The launcher ended before the run did.")
_STATUS_EVERY_S = 0.1


class Child:
    def __init__(self, job: Job, parent: Connection) -> None:
        self._job, self._parent = job, parent
        self._sending = threading.RLock()
        self._poll = select.poll()
        self._poll.register(parent, select.POLLIN)
        self._room = select.poll()
        self._room.register(parent, select.POLLOUT)
        self._status_s = 0.0
        self._lost_told = 0
        self._orphaned = False

    def live(self, name: str, udp: socket.socket, state: bytes | None) -> NoReturn:
        def work() -> Departure:
            self._worker = Worker(self._job, name, udp, self._print, state)
            Watchdog(self._worker, self._leave, self._listen).start()
            departure = self._worker.run()
            self._report()
            return departure

        self._leave(departure_of(work, self._job))

    def _send(self, kind: str, payload: object) -> None:
        with self._sending, suppress(OSError):
            self._parent.send((kind, payload))

    def _print(self, node: str, tick: int, line: str) -> None:
        self._worker.printing = True
        self._send("print", (node, tick, line))
        self._worker.printing = False

    def _leave(self, departure: Departure) -> NoReturn:
        self._send("departure", departure)
        os._exit(0)

    def _report(self) -> None:
        if self._job.wants_status:
            self._send("status", self._worker.status())
        lost = list(self._worker.node.record.lost)
        for name in lost[self._lost_told :]:
            self._send("lost", name)
        self._lost_told = len(lost)

    def _listen(self, wait_s: float) -> None:
        if self._orphaned:
            time.sleep(wait_s)
        elif self._poll.poll(1000 * wait_s):
            try:
                self._worker.command(self._parent.recv())
            except (EOFError, OSError):
                self._orphaned = True
                self._worker.command(ORPHANED)
        # A reader that has stopped reading must not stop this thread, and with it the heartbeats.
        if time.monotonic() >= self._status_s and self._sending.acquire(blocking=False):
            try:
                if self._room.poll(0):
                    self._report()
            finally:
                self._sending.release()
            self._status_s = time.monotonic() + _STATUS_EVERY_S * max(1.0, len(self._job.network.nodes) / 16)
