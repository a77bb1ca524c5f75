"""Having a guard for as long as this process runs users' code."""

from __future__ import annotations

import atexit
import faulthandler
import math
import mmap
import multiprocessing
import os
import pickle
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from emulator.guard import beacon, family, stacks
from emulator.guard.beacon import Beacon
from emulator.guard.keepalive import Keepalives
from emulator.guard.process import Duty
from emulator.guard.watch import GRACE_S
from emulator.interpreter import python_command
from emulator.model.network import Network

_LEAST_REPRIEVE_S = 10.0  # between the report of a hang and the end of a process that is the user's own


@dataclass
class Surroundings:
    """What the program around the emulator, such as pytest, has to say of how to run users' code in it."""

    report_descriptor: int = 2
    """Where the user would see a guard's words. Under pytest, that is not standard error."""
    is_command: bool = False
    """Whether this process is `bittide twin`, `run` or `predict`, and so free to do work in a fork."""
    on_error: Callable[[BaseException], None] | None = None
    """Is given the exception that fails a run on the twin, for a debugger."""
    supervisor_descriptor: int | None = None
    """A socket to a parent of ours, which takes a guard's finding and concludes the run."""
    parents_beacon: Beacon | None = None
    """One that a parent of ours watches. That parent does all that a guard would, so none is started."""


surroundings = Surroundings()
_left_running: set[family.Process] = set()


class Guard:
    """Starts a guard process, and dismisses it. If the host will not start one, the run does without."""

    def __init__(self) -> None:
        """Make this before the user's code is loaded, and before standard error is captured."""
        self.beacon = surroundings.parents_beacon or Beacon()
        self._resources = ExitStack()
        self._is_possible = hasattr(os, "fork") and surroundings.parents_beacon is None
        self._spare: tuple[socket.socket, socket.socket] | None = None  # see `also_reading`
        self._not_theirs: set[int] = set()  # the children that no application started
        if self._is_possible:
            self._not_theirs = {process.pid for process in family.descendants(os.getpid())}
            self._report_descriptor = _duplicate(surroundings.report_descriptor, self._resources)
            family.adopt_orphans()
            self._resources.callback(family.adopt_orphans, False)

    def start(
        self,
        network: Network,
        output_descriptor: int | None,
        *,
        stack_path: Path | None = None,
        udp_descriptor: int | None = None,
        keepalives: Keepalives | None = None,
    ) -> None:
        """A node gives the last three, and the twin none."""
        if not self._is_possible:
            return
        with suppress(OSError):
            stack_file = self._resources.enter_context(
                stack_path.open("w+b") if stack_path else scratch_file()
            )
            if stack_path:
                self._resources.callback(stack_path.unlink, missing_ok=True)
            sending, receiving = map(self._resources.enter_context, socket.socketpair())
            receiving.setblocking(False)
            self._spare = sending, receiving
            duty = Duty(
                parent=os.getpid(),
                earlier_children=frozenset(self._not_theirs),
                start_ticks=tuple(network.start_ticks.items()),
                app_timeout_s=network.run.app_timeout_s,
                kill_after_s=_kill_after_s(network.run.app_timeout_s, is_node=keepalives is not None),
                stack_descriptor=stack_file.fileno(),
                stack_path=stack_path,
                output_descriptor=output_descriptor,
                spare_descriptor=receiving.fileno(),
                supervisor_descriptor=surroundings.supervisor_descriptor,
                udp_descriptor=udp_descriptor,
                keepalives=keepalives,
                peer_timeout_s=network.run.peer_timeout_s,
            )
            self._not_theirs.add(self._spawn(duty))
            if faulthandler.is_enabled():
                self._resources.callback(faulthandler.enable, surroundings.report_descriptor)
            stacks.write_stacks_to(stack_file.fileno())
            self._resources.callback(stacks.stop_writing_stacks)

    @contextmanager
    def also_reading(self, descriptor: int | None) -> Iterator[None]:
        """If this process dies within the block, the guard passes on what is left in that pipe too.

        The pipe is newer than the guard, so it is left in a socket from which the guard could take it.
        """
        if self._spare is None or descriptor is None:
            yield
            return
        sending, receiving = self._spare
        with suppress(OSError):
            socket.send_fds(sending, [b"."], [descriptor])
        try:
            yield
        finally:
            with suppress(OSError):
                _, copies, _, _ = socket.recv_fds(receiving, 1, 1)
                for copy in copies:
                    os.close(copy)

    def started_by_applications(self) -> set[family.Process]:
        if not self._is_possible:
            return set()
        return family.without_resource_tracker(family.descendants(os.getpid(), but=self._not_theirs))

    def dismiss(self) -> None:
        """What the applications have left running is ended when this process ends.

        That is no sooner, because the next run in this process may count on it, as on a pool in a module.
        """
        if left := self.started_by_applications():
            _left_running.update(left)
            atexit.unregister(_end_what_was_left)
            atexit.register(_end_what_was_left)
        self._resources.close()
        self.beacon.close()

    def end_all_and_dismiss(self, *, at_once: bool) -> None:
        """For a process that is about to end."""
        family.end(self.started_by_applications, at_once=at_once)
        self._resources.close()

    def _spawn(self, duty: Duty) -> int:
        descriptors = (
            duty.stack_descriptor,
            duty.output_descriptor,
            duty.spare_descriptor,
            duty.supervisor_descriptor,
            duty.udp_descriptor,
        )
        with scratch_file() as shared:
            shared.write(bytes(beacon.SIZE_BYTES) + pickle.dumps(duty))
            shared.flush()
            self.beacon = Beacon(mmap.mmap(shared.fileno(), beacon.SIZE_BYTES))
            process = subprocess.Popen(
                python_command("emulator.guard.process", shared.fileno()),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=self._report_descriptor,
                pass_fds=[shared.fileno(), *(each for each in descriptors if each is not None)],
                start_new_session=True,
            )
        self._resources.callback(process.wait)
        self._resources.callback(process.kill)
        return process.pid


def _kill_after_s(app_timeout_s: float, *, is_node: bool) -> float:
    """A process of ours is ended as soon as it is overdue. The user's own gets longer, or is left alone."""
    overdue_s = app_timeout_s + GRACE_S
    if "pydevd" in sys.modules:  # the debugger of notebooks and editors, which stops every thread
        return math.inf
    if is_node or surroundings.supervisor_descriptor is not None:
        return overdue_s
    if threading.current_thread() is not threading.main_thread():
        return math.inf
    return overdue_s + max(app_timeout_s, _LEAST_REPRIEVE_S)


def _duplicate(descriptor: int, resources: ExitStack) -> int:
    try:
        copy = os.dup(descriptor)
    except OSError:  # it is closed
        return subprocess.DEVNULL
    resources.callback(os.close, copy)
    return copy


def scratch_file() -> BinaryIO:
    """A file with no name. On Linux it needs no temporary folder, which a container may lack."""
    if hasattr(os, "memfd_create"):
        return open(os.memfd_create("bittide"), "w+b")
    return tempfile.TemporaryFile()


def _end_what_was_left() -> None:
    mine = family.descendants(os.getpid())  # a forked child inherits this handler, but not the children
    # `multiprocessing` ends its daemons next. A pool would wait for ever on a lock that a killed worker had.
    daemons = {child.pid for child in multiprocessing.active_children() if child.daemon}
    left = {process for process in _left_running if process.pid not in daemons}
    if left & mine:
        family.end(lambda: family.living(left))
