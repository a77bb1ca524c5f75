"""The process that forks a run's nodes, so that trio and numpy are imported once and their pages shared.

It never runs trio, starts a thread or loads users' code, all of which a fork would spoil. It owns the
nodes' sockets, so a crashed node's successor has the same port. It passes what nodes report on to the
launcher, tells them of a death at once, and sees to it that none outlives the run or the launcher.
"""

from __future__ import annotations

import gc
import logging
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
from typing import NoReturn

from emulator.errors import InputError
from emulator.model.network import OnNodeLost
from emulator.model.records import RunFailure, Status, node_lost
from emulator.runtime import logs
from emulator.runtime.child import ORPHANED, Child
from emulator.runtime.job import Job
from emulator.runtime.reports import (
    AllEnded,
    Crashed,
    Departure,
    Finished,
    Handover,
    NodeDied,
    Order,
    PeerGivenUp,
    Refusal,
    Report,
)
from emulator.runtime.udp import bind
from emulator.store.files import explain_host_error

_logger = logging.getLogger(__name__)

_SPARE_DESCRIPTORS = 32
_POLL_S = 0.2

# How long the nodes have to end by themselves, once they have been told to, before they are killed.
_GRACE_S = 5.0
_GRACE_PER_NODE_S = 0.05
_GRACE_WITHOUT_LAUNCHER_S = 1.0


@dataclass
class _NodeProcess:
    """A child that has not been waited for yet."""

    name: str
    pid: int
    connection: Connection
    departure: Departure | None = None  # if it ends without one, it has died


class ForkServer:
    """The parent of all the node processes of one run."""

    def __init__(self, launcher: Connection, job: Job) -> None:
        self._launcher = launcher
        self._job = job
        self._sockets: dict[str, socket.socket] = {}
        self._processes: dict[int, _NodeProcess] = {}  # by pid
        self._selector = selectors.PollSelector()
        self._selector.register(launcher, selectors.EVENT_READ)
        self._deaths: list[NodeDied] = []
        self._ending: RunFailure | None = None  # why the nodes have been told to end
        self._kill_at_s = math.inf

    def serve(self, handover: Handover | None) -> None:
        """Start every node, or take over one that has crashed. Returns when no process is left."""
        logs.send_to_parent(self._report, verbose=self._job.verbose)
        try:
            if handover:
                self._sockets[handover.name] = socket.socket(fileno=handover.socket_descriptor)
                self._fork(handover.name, handover.state)
            else:
                self._start_all()
            while self._processes:
                self._read_connections()
                self._reap_ended()
                if monotonic() > self._kill_at_s:
                    for process in self._processes.values():
                        self._kill(process.name, "it has not ended when told to")
        except InputError as error:
            self._report(Refusal(str(error)))
        except OSError as error:
            self._report(Refusal(explain_host_error(error, self._job.directory)))
        finally:
            for pid in self._processes:
                os.kill(pid, signal.SIGKILL)
            for pid in self._processes:
                os.waitpid(pid, 0)
            if self._job.private_folder:
                shutil.rmtree(self._job.private_folder, ignore_errors=True)
        self._report(AllEnded())

    # Starting nodes.

    def _start_all(self) -> None:
        network = self._job.network
        _allow_descriptors_for(len(network.nodes))
        for name in network.index:
            self._sockets[name] = bind("127.0.0.1", 0)
            self._job.addresses[name] = self._sockets[name].getsockname()
        # These are cached. Worked out once here, they are shared by every child.
        _ = (network.fingerprint, network.peers, network.inputs, network.outputs, network.lsn)
        gc.freeze()
        for name in network.index:
            self._fork(name, None)

    def _fork(self, name: str, state: bytes | None) -> None:
        ours, theirs = Pipe()
        pid = os.fork()
        if pid == 0:
            self._become_node(name, state, ours, theirs)
        theirs.close()
        process = _NodeProcess(name, pid, ours)
        self._processes[pid] = process
        self._selector.register(ours, selectors.EVENT_READ, process)
        _logger.debug(
            "%s %s as process %d, on UDP port %d",
            name,
            "starts" if state is None else "is taken over",
            pid,
            self._sockets[name].getsockname()[1],
        )
        # A successor must hear what the others were told before it existed.
        for death in self._deaths:
            ours.send(death)
        if self._ending:
            ours.send(self._ending)

    def _become_node(self, name: str, state: bytes | None, ours: Connection, theirs: Connection) -> NoReturn:
        """In the child of a fork: close all that belongs to the server and to other nodes, and run."""
        try:
            low, high = sorted((theirs.fileno(), self._sockets[name].fileno()))
            last = max(
                ours.fileno(),
                *(key.fd for key in self._selector.get_map().values()),
                *(udp.fileno() for udp in self._sockets.values()),
            )
            os.closerange(3, low)
            os.closerange(low + 1, high)
            os.closerange(high + 1, last + 1)
            sys.path[:] = self._job.python_path
            if "numpy.random" in sys.modules:
                sys.modules["numpy.random"].seed()  # as in a process of its own
            Child(self._job, theirs).run(name, self._sockets[name], state)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(os.EX_SOFTWARE)

    # Listening.

    def _read_connections(self) -> None:
        for key, _ in self._selector.select(_POLL_S):
            process: _NodeProcess | None = key.data
            if process is None:
                self._hear_launcher()
            elif process.pid in self._processes:
                still_open = self._hear_node(process)
                if not still_open:
                    _, wait_status = os.waitpid(process.pid, 0)
                    self._process_ended(process, wait_status)

    def _reap_ended(self) -> None:
        """Find the dead nodes whose connections are still open, held by their applications' own children."""
        while self._processes:
            pid, wait_status = os.waitpid(-1, os.WNOHANG)
            if not pid:
                return
            process = self._processes[pid]
            while process.connection.poll():
                if not self._hear_node(process):
                    break
            self._process_ended(process, wait_status)

    def _hear_launcher(self) -> None:
        try:
            self._end_run(self._launcher.recv())
        except (EOFError, OSError):
            self._selector.unregister(self._launcher)
            self._end_run(ORPHANED)
            self._kill_at_s = min(self._kill_at_s, monotonic() + _GRACE_WITHOUT_LAUNCHER_S)

    def _hear_node(self, process: _NodeProcess) -> bool:
        """Act on one report. Returns False if the connection has ended instead."""
        try:
            report: Report = process.connection.recv()
        except (EOFError, OSError):
            return False
        if isinstance(report, Departure):
            process.departure = report
        elif isinstance(report, PeerGivenUp):
            self._kill(report.name, f"{process.name} has given it up")
        else:
            self._report(report)
        return True

    # Ending.

    def _process_ended(self, process: _NodeProcess, wait_status: int) -> None:
        del self._processes[process.pid]
        self._selector.unregister(process.connection)
        process.connection.close()
        how = _how_it_ended(wait_status)
        _logger.debug("%s has ended: %s", process.name, how)
        match process.departure:
            case None:
                self._node_died(NodeDied(process.name, how))
            case Refusal() as refusal:
                self._report(refusal)
                self._end_run(RunFailure(Status.NODE_LOST, refusal.message, process.name))
            case Crashed(state):
                self._fork(process.name, state)
            case Finished(record, aborted=True) if record.failure:
                self._end_run(record.failure.untimed())
                if record.failure.status == Status.NODE_LOST and record.failure.node:
                    # If it is still there, it hangs, and would not hear the order to end.
                    self._kill(record.failure.node, f"{process.name} has given it up")

    def _node_died(self, death: NodeDied) -> None:
        if self._ending:
            return
        any_running = any(process.departure is None for process in self._processes.values())
        if self._job.network.run.on_node_lost == OnNodeLost.STOP or not any_running:
            failure = node_lost(death.name, death.how)
            self._report(failure)
            self._end_run(failure)
        else:
            self._deaths.append(death)
            self._order_all(death)

    def _kill(self, name: str, why: str) -> None:
        for process in self._processes.values():
            if process.name == name:
                _logger.debug("%s is being killed, as %s", name, why)
                os.kill(process.pid, signal.SIGKILL)

    def _end_run(self, failure: RunFailure) -> None:
        if self._ending is None:
            _logger.debug("All nodes are told to end: %s", failure.message)
            self._ending = failure
            self._kill_at_s = monotonic() + _GRACE_S + _GRACE_PER_NODE_S * len(self._processes)
            self._order_all(failure)

    def _order_all(self, order: Order) -> None:
        for process in self._processes.values():
            with suppress(OSError):
                process.connection.send(order)

    def _report(self, report: Report) -> None:
        with suppress(OSError):
            self._launcher.send(report)


def _allow_descriptors_for(nodes: int) -> None:
    """Raise this process's limit on open files as far as needed: a socket and a connection for each node."""
    needed = 2 * nodes + _SPARE_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and needed > hard:
        raise InputError(
            f"There are too few file descriptors: {nodes} nodes need {needed}, and the limit"
            f" is {hard}. Raise it with `ulimit -n {needed}`."
        )
    if soft != resource.RLIM_INFINITY and soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def _how_it_ended(wait_status: int) -> str:
    code = os.waitstatus_to_exitcode(wait_status)
    if code >= 0:
        return f"its process exited with status {code}"
    try:
        return f"its process was ended by {signal.Signals(-code).name}"
    except ValueError:
        return f"its process was ended by signal {-code}"


def main(descriptor: int) -> None:
    """The entry point of the new interpreter. `descriptor` is its connection to the launcher."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    os.set_inheritable(descriptor, False)
    launcher = Connection(descriptor)
    try:
        job, handover = launcher.recv()
    except (EOFError, OSError):
        return
    # What the nodes would each import later is imported once, before the forks.
    if job.metrics:
        import emulator.runtime.exporter
    if any(node.app.use == "probe" for node in job.network.nodes):
        import emulator.apps.probe  # noqa: F401
    ForkServer(launcher, job).serve(handover)
    os._exit(0)
