"""The fork server as the guard of one node that runs users' code. `guard/` says why it needs one."""

from __future__ import annotations

import os
import socket
from collections.abc import Iterator
from contextlib import suppress

from emulator.guard import family, stacks
from emulator.guard.beacon import ENDING, Beacon
from emulator.guard.keepalive import SHARE_OF_TIMEOUT, Keepalives
from emulator.guard.watch import Watch
from emulator.model.records import RunFailure, timed_out
from emulator.runtime.job import Job
from emulator.runtime.reports import Printed
from emulator.store import nodefiles

_PIPE_BYTES = 1 << 16
_LEFT_TO_THE_NODE_S = 1.0  # for so long, it reads its own output


class WatchedNode:
    """One process of one node, as seen from its parent."""

    def __init__(self, job: Job, name: str, pid: int, beacon: Beacon, output_descriptor: int) -> None:
        self.keepalives: Keepalives | None = None  # until the node has sent them
        self.output_descriptor = output_descriptor
        self._network = job.network
        self._name = name
        self._pid = pid
        self._beacon = beacon
        self._stack_path = nodefiles.path_of(job.directory, job.network, name, nodefiles.STACK_SUFFIX)
        self._watch = Watch(pid, beacon, job.network.run.app_timeout_s)

    @property
    def tick(self) -> int:
        return self._network.node(self._name).start_tick + self._beacon.ticks_gone

    @property
    def is_clearing_up(self) -> bool:
        """Whether its application is past its ticks, and at work on its `result`, `teardown` or exit."""
        return bool(self._beacon.cells[ENDING]) and not family.is_stopped(self._pid)

    def stand_in(self, udp: socket.socket) -> list[Printed]:
        """Do what the node cannot while native code keeps Python's lock. Returns the lines that it wrote."""
        self._watch.look()
        share_s = SHARE_OF_TIMEOUT * self._network.run.peer_timeout_s
        if self.keepalives and self._watch.has_been_busy_for(share_s):
            self.keepalives.send(udp)
        return list(self.unread_lines()) if self._watch.has_been_busy_for(_LEFT_TO_THE_NODE_S) else []

    def overdue(self) -> RunFailure | None:
        """The failure, if a call has outlasted `app_timeout` and kept the node from saying so itself."""
        if not self._watch.is_overdue:
            return None
        stack = stacks.stack_in(stacks.request(self._pid, self._dump))
        return timed_out("application", self._name, self.tick, self._network.run.app_timeout_s, stack)

    def stack_of_crash(self) -> str | None:
        dump = self._dump()
        return stacks.stack_in(dump) if stacks.crash_in(dump) else None

    def unread_lines(self) -> Iterator[Printed]:
        with suppress(BlockingIOError):
            text = os.read(self.output_descriptor, _PIPE_BYTES).decode(errors="backslashreplace")
            for line in text.splitlines():
                yield Printed(self._name, self.tick, line)

    def close(self) -> None:
        os.close(self.output_descriptor)
        with suppress(OSError):
            self._stack_path.unlink()

    def _dump(self) -> str:
        try:
            return self._stack_path.read_text(errors="replace")
        except OSError:
            return ""
