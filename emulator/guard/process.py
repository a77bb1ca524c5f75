"""The guard of the twin or of `bittide node`: a child process that watches its parent.

It has a session of its own, so that no signal meant for the command reaches it. In the usual case it finds
nothing, and its parent kills it at the end of the run.
"""

from __future__ import annotations

import mmap
import os
import pickle
import select
import signal
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from emulator.guard import beacon, family, stacks
from emulator.guard.beacon import Beacon
from emulator.guard.findings import Cause, Finding
from emulator.guard.keepalive import SHARE_OF_TIMEOUT, Keepalives
from emulator.guard.pipes import harmless_bytes, unread_bytes
from emulator.guard.watch import GRACE_S, Watch

_POLL_S = 0.05
_LOOKS_PER_CENSUS = 4
_MOST_OUTPUT_BYTES = 1 << 16
_CANNOT_INTERRUPT = (
    "It is in native code, which cannot be interrupted. With isolate = true, that would end only the run."
)
_TOOK_THE_PROCESS = "With isolate = true, that would have ended only the run, and not this process."


@dataclass(frozen=True)
class Duty:
    """All that a guard is told. The descriptors are ones that it inherits."""

    parent: int
    earlier_children: frozenset[int]  # of the parent, which are not the applications'
    start_ticks: tuple[tuple[str, int], ...]  # of every node, by its index
    app_timeout_s: float
    kill_after_s: float  # of silence; infinite for a process that must never be killed
    stack_descriptor: int
    stack_path: Path | None  # if the file has a name. It is removed unless it has something to tell.
    output_descriptor: int | None  # the pipe to which the applications write
    spare_descriptor: int  # a socket that holds another such pipe, while they write to that one instead
    supervisor_descriptor: int | None  # a socket to the parent's parent, if that is ours
    udp_descriptor: int | None = None
    keepalives: Keepalives | None = None
    peer_timeout_s: float = 0.0


class _Guard:
    """Watches the parent until it has ended, or has to be ended."""

    def __init__(self, duty: Duty, parents_beacon: Beacon) -> None:
        self._duty = duty
        self._beacon = parents_beacon
        self._watch = Watch(duty.parent, parents_beacon, duty.app_timeout_s)
        self._udp = None if duty.udp_descriptor is None else socket.socket(fileno=duty.udp_descriptor)
        self._family: set[family.Process] = set()
        self._overdue: Finding | None = None
        self._asked_to_stop = False
        self._abandoned = False  # by the supervisor

    def run(self) -> None:
        duty = self._duty
        looks = 0
        while os.getppid() == duty.parent and not self._abandoned:
            if looks % _LOOKS_PER_CENSUS == 0:
                self._take_census()
            looks += 1
            self._listen()
            self._watch.look()
            self._stand_in()
            if finding := self._reason_to_kill():
                self._pass_on_last_output()
                self._tell(finding)
                self._kill_parent()
                break
        else:
            self._kill_parent()
            self._report_end()
        family.end(lambda: family.living(self._family))

    def _take_census(self) -> None:
        """Once the parent has gone, nothing shows whose its children were, so they are noted beforehand."""
        not_theirs = {os.getpid(), *self._duty.earlier_children}
        self._family = family.living(self._family) | family.descendants(self._duty.parent, but=not_theirs)

    def _listen(self) -> None:
        """Wait a while. The supervisor sends a byte when the run is to stop, and hangs up if it is killed."""
        supervisor = self._duty.supervisor_descriptor
        waiting = select.poll()
        if supervisor is not None:
            waiting.register(supervisor, select.POLLIN)
        for descriptor, _ in waiting.poll(1000 * _POLL_S):
            self._asked_to_stop = True
            self._abandoned = not os.read(descriptor, 1)

    def _stand_in(self) -> None:
        duty = self._duty
        silent_too_long = self._watch.has_been_busy_for(SHARE_OF_TIMEOUT * duty.peer_timeout_s)
        if self._udp and duty.keepalives and silent_too_long:
            duty.keepalives.send(self._udp)
        output = duty.output_descriptor
        is_filling = output is not None and unread_bytes(output) > harmless_bytes(output)
        if is_filling and self._watch.has_been_busy_for(GRACE_S):
            self._pass_on_output(output)  # or else a full pipe would hold the call up for good

    def _reason_to_kill(self) -> Finding | None:
        duty = self._duty
        watch = self._watch
        if self._asked_to_stop and watch.has_been_busy_for(GRACE_S) and not self._beacon.cells[beacon.ENDING]:
            return self._finding(Cause.DEAF, stacks.request(duty.parent, self._dump))
        if not watch.is_overdue:
            self._overdue = None
        elif self._overdue is None:
            self._overdue = self._finding(Cause.OVERDUE, stacks.request(duty.parent, self._dump))
            if watch.silent_s <= duty.kill_after_s:
                self._pass_on_output(duty.output_descriptor)
                self._tell(self._overdue)
                self._say(_CANNOT_INTERRUPT)
        return self._overdue if watch.silent_s > duty.kill_after_s else None

    def _kill_parent(self) -> None:
        if os.getppid() == self._duty.parent:
            os.kill(self._duty.parent, signal.SIGSTOP)  # so that it starts nothing after the census
            self._take_census()
            os.kill(self._duty.parent, signal.SIGKILL)

    def _report_end(self) -> None:
        """A process that was killed from outside has nothing to add, but only a supervisor can tell that."""
        self._pass_on_last_output()
        dump = self._dump()
        if stacks.crash_in(dump):
            self._tell(self._finding(Cause.ENDED, dump))
            if self._duty.supervisor_descriptor is None:
                self._say(_TOOK_THE_PROCESS)
            return
        if self._duty.supervisor_descriptor is not None:
            self._tell(self._finding(Cause.ENDED, ""))
        if self._duty.stack_path:
            self._duty.stack_path.unlink(missing_ok=True)

    def _position(self) -> tuple[str, int]:
        name, start_tick = self._duty.start_ticks[self._beacon.cells[beacon.NODE]]
        return name, start_tick + self._beacon.ticks_gone

    def _finding(self, cause: Cause, dump: str) -> Finding:
        name, tick = self._position()
        return Finding(cause, name, tick, stacks.stack_in(dump), stacks.crash_in(dump))

    def _dump(self) -> str:
        descriptor = self._duty.stack_descriptor
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def _pass_on_last_output(self) -> None:
        self._pass_on_output(self._duty.output_descriptor)
        with suppress(OSError), socket.socket(fileno=self._duty.spare_descriptor) as spare:
            spare.setblocking(False)
            _, descriptors, _, _ = socket.recv_fds(spare, 1, 1)
            for descriptor in descriptors:
                self._pass_on_output(descriptor)

    def _pass_on_output(self, descriptor: int | None) -> None:
        from emulator.words import printed_by

        if descriptor is None:
            return
        with suppress(BlockingIOError):
            text = os.read(descriptor, _MOST_OUTPUT_BYTES).decode(errors="backslashreplace")
            for line in text.splitlines():
                self._say(printed_by(*self._position(), line))

    def _tell(self, finding: Finding) -> None:
        supervisor = self._duty.supervisor_descriptor
        if supervisor is None:
            self._say(f"{finding.stack or ''}app_error: {finding.message(self._duty.app_timeout_s)}")
            return
        with suppress(OSError):
            os.write(supervisor, pickle.dumps(finding))

    def _say(self, text: str) -> None:
        with suppress(OSError):
            os.write(2, f"{text}\n".encode(errors="backslashreplace"))


def main(descriptor: int) -> None:
    """The entry point of the new interpreter. The file holds the parent's beacon, and then a `Duty`."""
    memory = mmap.mmap(descriptor, 0)
    _Guard(pickle.loads(memory[beacon.SIZE_BYTES :]), Beacon(memory)).run()
