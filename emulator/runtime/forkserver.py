"""The process that forks a run's nodes, so that trio and numpy are imported once and their pages shared.

It never runs trio, starts a thread or loads users' code, all of which a fork would spoil. It owns the
nodes' sockets, so a crashed node's successor has the same port. It passes what nodes report on to the
launcher, tells them of a death at once, and sees to it that none outlives the run or the launcher.
"""

from __future__ import annotations

import gc
import math
import os
import resource
import selectors
import shutil
import signal
import socket
import sys
import traceback
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe
from time import monotonic

from emulator.errors import InputError
from emulator.model.records import RunFailure, Status
from emulator.runtime.child import ORPHANED, Child
from emulator.runtime.job import Departure, Job, explain
from emulator.runtime.udp import bind
from emulator.runtime.worker import Command

_SPARE_DESCRIPTORS = 32


@dataclass
class _Process:
    name: str
    pid: int
    connection: Connection
    departure: Departure | None = None


class ForkServer:
    def __init__(self, launcher: Connection, job: Job) -> None:
        self._launcher, self._job = launcher, job
        self._sockets: dict[str, socket.socket] = {}
        self._processes: dict[int, _Process] = {}
        self._selector = selectors.PollSelector()
        self._selector.register(launcher, selectors.EVENT_READ)
        self._ending: RunFailure | None = None
        self._deaths: list[Command] = []
        self._kill_s = math.inf

    def serve(self, inherited: tuple[str, int, bytes] | None) -> None:
        """Start every node, or take over one that has crashed: its name, its socket and its state."""
        try:
            if inherited:
                self._sockets[inherited[0]] = socket.socket(fileno=inherited[1])
                self._fork(inherited[0], inherited[2])
            else:
                self._start_all()
            while self._processes:
                self._attend()
        except InputError as error:
            self._tell("refusal", str(error))
        except OSError as error:
            self._tell("refusal", explain(error, self._job.directory))
        finally:
            for pid in self._processes:
                os.kill(pid, signal.SIGKILL)
            for pid in self._processes:
                os.waitpid(pid, 0)
            if self._job.private_folder:
                shutil.rmtree(self._job.private_folder, ignore_errors=True)
        self._tell("end", None)

    def _start_all(self) -> None:
        network = self._job.network
        needed = 2 * len(network.nodes) + _SPARE_DESCRIPTORS
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if hard != resource.RLIM_INFINITY and needed > hard:
            raise InputError(
                f"There are too few file descriptors: {len(network.nodes)} nodes need {needed}, and the limit"
                f" is {hard}. Raise it with `ulimit -n {needed}`."
            )
        if soft != resource.RLIM_INFINITY and soft < needed:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
        for name in network.index:
            self._sockets[name] = bind("127.0.0.1", 0)
            self._job.addresses[name] = self._sockets[name].getsockname()
        # Worked out once here, and then shared by every child.
        _ = network.fingerprint, network.peers, network.inputs, network.outputs, network.lsn
        gc.freeze()
        for name in network.index:
            self._fork(name, None)

    def _fork(self, name: str, state: bytes | None) -> None:
        ours, theirs = Pipe()
        pid = os.fork()
        if pid == 0:
            try:
                keep = sorted((theirs.fileno(), self._sockets[name].fileno()))
                last = max(
                    ours.fileno(),
                    *(key.fd for key in self._selector.get_map().values()),
                    *(udp.fileno() for udp in self._sockets.values()),
                )
                for start, stop in (3, keep[0]), (keep[0] + 1, keep[1]), (keep[1] + 1, last + 1):
                    os.closerange(start, stop)
                sys.path[:] = self._job.python_path
                if "numpy.random" in sys.modules:
                    sys.modules["numpy.random"].seed()  # as in a process of its own
                Child(self._job, theirs).live(name, self._sockets[name], state)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(70)
        theirs.close()
        self._processes[pid] = _Process(name, pid, ours)
        self._selector.register(ours, selectors.EVENT_READ, self._processes[pid])
        for command in (*self._deaths, *filter(None, [self._ending])):
            ours.send(command)

    def _attend(self) -> None:
        for key, _ in self._selector.select(0.2):
            if key.data is None:
                self._hear_launcher()
            elif key.data.pid in self._processes and not self._hear_node(key.data):
                self._bury(key.data, os.waitpid(key.data.pid, 0)[1])
        # An application's own children can hold a dead node's connection open.
        while self._processes and (ended := os.waitpid(-1, os.WNOHANG))[0]:
            process = self._processes[ended[0]]
            while process.connection.poll() and self._hear_node(process):
                pass
            self._bury(process, ended[1])
        if monotonic() > self._kill_s:
            for pid in self._processes:
                os.kill(pid, signal.SIGKILL)

    def _hear_launcher(self) -> None:
        try:
            self._end(self._launcher.recv())
        except (EOFError, OSError):
            self._selector.unregister(self._launcher)
            self._end(ORPHANED)
            self._kill_s = min(self._kill_s, monotonic() + 1.0)

    def _hear_node(self, process: _Process) -> bool:
        try:
            kind, payload = process.connection.recv()
        except (EOFError, OSError):
            return False
        if kind == "departure":
            process.departure = payload
        elif kind == "lost":
            self._kill(payload)
        else:
            self._tell(kind, payload)
        return True

    def _bury(self, process: _Process, wait_status: int) -> None:
        del self._processes[process.pid]
        self._selector.unregister(process.connection)
        process.connection.close()
        departure = process.departure
        if departure is None:
            self._died(process.name, os.waitstatus_to_exitcode(wait_status))
        elif departure.refusal is not None:
            self._tell("refusal", departure.refusal)
            self._end(RunFailure(Status.NODE_LOST, departure.refusal, process.name))
        elif departure.state is not None:
            self._fork(process.name, departure.state)
        elif departure.aborted and departure.record and (failure := departure.record.failure):
            self._end(failure.untimed())
            if failure.status == "node_lost" and failure.node:
                self._kill(failure.node)  # it hangs, and will not hear

    def _died(self, name: str, code: int) -> None:
        if self._ending:
            return
        how = (
            f"its process was ended by {_signal_name(-code)}"
            if code < 0
            else f"its process exited with status {code}"
        )
        survivors = [process for process in self._processes.values() if process.departure is None]
        if self._job.network.run.on_node_lost == "stop" or not survivors:
            failure = RunFailure(Status.NODE_LOST, f"Node {name} was lost: {how}.", name)
            self._tell("failure", failure)
            self._end(failure)
        else:
            self._deaths.append((name, how))
            self._command((name, how))

    def _kill(self, name: str) -> None:
        for process in self._processes.values():
            if process.name == name:
                os.kill(process.pid, signal.SIGKILL)

    def _end(self, failure: RunFailure) -> None:
        if self._ending is None:
            self._ending = failure
            self._kill_s = monotonic() + 5.0 + 0.05 * len(self._processes)
            self._command(failure)

    def _command(self, command: Command) -> None:
        for process in self._processes.values():
            with suppress(OSError):
                process.connection.send(command)

    def _tell(self, kind: str, payload: object) -> None:
        with suppress(OSError):
            self._launcher.send((kind, payload))


def _signal_name(number: int) -> str:
    with suppress(ValueError):
        return signal.Signals(number).name
    return f"signal {number}"


def main(descriptor: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    os.set_inheritable(descriptor, False)
    launcher = Connection(descriptor)
    try:
        job, inherited = launcher.recv()
    except (EOFError, OSError):
        return
    if job.metrics:
        import emulator.runtime.exporter
    if any(node.app.use == "probe" for node in job.network.nodes):
        import emulator.apps.probe  # noqa: F401
    ForkServer(launcher, job).serve(inherited)
    os._exit(0)
