"""The process that forks a run's nodes, so that their libraries are imported once and their pages shared.

It never runs trio, starts a thread or loads users' code, all of which a fork would spoil. It owns the
nodes' sockets, so a crashed node's successor has the same port. It passes what nodes report on to the
launcher, tells them of a death at once, and sees to it that none outlives the run or the launcher.
If they run users' code, it is also their guard, and ends whatever they leave running.
"""

from __future__ import annotations

import gc
import logging
import math
import mmap
import os
import resource
import selectors
import shutil
import signal
import socket
import sys
import traceback
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from multiprocessing.connection import Connection, Pipe
from time import monotonic
from typing import NoReturn

from emulator.errors import InputError
from emulator.guard import beacon, family
from emulator.guard.beacon import Beacon
from emulator.guard.findings import how_it_ended
from emulator.guard.keepalive import Keepalives
from emulator.model.network import Network, OnNodeLost, Timing
from emulator.model.records import NodeState, NodeStatus, RunFailure, Status, node_lost
from emulator.model.warnings import RunWarning, WarningKind
from emulator.programs import descriptors, loading
from emulator.runtime import logs, process_control
from emulator.runtime.child import ORPHANED, Child
from emulator.runtime.job import Job
from emulator.runtime.reports import (
    AllEnded,
    Crashed,
    Departure,
    Finished,
    Handover,
    KillNow,
    NodeDied,
    Order,
    Pause,
    PeerGivenUp,
    Printed,
    Refusal,
    Report,
    Resume,
    Stop,
)
from emulator.runtime.udp import bind, is_loopback
from emulator.runtime.watched import WatchedNode
from emulator.store.files import explain_host_error
from emulator.store.past import past_of

_logger = logging.getLogger(__name__)

_HOST = "127.0.0.1"
_SPARE_DESCRIPTORS = 32
_POLL_S = 0.2
_LOOKS_PER_PEER_TIMEOUT = 8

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
    watched: WatchedNode | None  # if it runs users' code
    departure: Departure | None = None  # if it ends without one, it has died
    is_returning: bool = False  # it was started by `bittide fault start`
    status: NodeStatus | None = None  # the latest that it reported
    began_s: float = field(default_factory=monotonic)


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
        self._spares_teardowns = True  # from that killing, since `app_timeout` bounds them
        self._runs_users_code = loading.runs_users_code(job.network)
        self._beacons = mmap.mmap(-1, beacon.SIZE_BYTES * len(job.network.nodes))
        self._poll_s = min(_POLL_S, job.network.run.peer_timeout_s / _LOOKS_PER_PEER_TIMEOUT)
        self._next_look_s = 0.0
        self._start_requests: socket.socket | None = None
        self._last_descriptor = launcher.fileno()  # none that this process has opened is higher
        self._gate: descriptors.Pipe | None = None  # which holds the nodes back until all have been forked

    def serve(self, handover: Handover | None) -> None:
        """Start every node, or take over one that has crashed. Returns when no process is left."""
        logs.send_to_parent(self._report, verbose=self._job.verbose)
        family.adopt_orphans()
        try:
            if handover:
                self._sockets[handover.name] = socket.socket(fileno=handover.socket_descriptor)
                self._fork(handover.name, handover.state)
            else:
                self._start_all()
            while self._processes:
                self._read_connections()
                self._reap_ended()
                self._guard_nodes()
                if monotonic() > self._kill_at_s:
                    self._kill_the_late()
        except InputError as error:
            self._report(Refusal(str(error)))
        except OSError as error:
            self._report(Refusal(explain_host_error(error, self._job.directory)))
        finally:
            for pid in self._processes:
                os.kill(pid, signal.SIGKILL)
            for pid in self._processes:
                os.waitpid(pid, 0)
            self._end_strays()
            for process in self._processes.values():
                self._stop_watching(process)
            if self._job.private_folder:
                shutil.rmtree(self._job.private_folder, ignore_errors=True)
        self._report(AllEnded())

    # Starting nodes.

    def _start_all(self) -> None:
        network = self._job.network
        _allow_descriptors_for(len(network.nodes), each=3 if self._runs_users_code else 2)
        for name in network.index:
            self._sockets[name] = bind(_HOST, 0)
            self._job.addresses[name] = self._sockets[name].getsockname()
        # What is cached is worked out once here, and so is shared by every child.
        is_loopback(_HOST)
        for attribute, value in vars(Network).items():
            if isinstance(value, cached_property):
                getattr(network, attribute)
        gc.freeze()
        self._gate = descriptors.Pipe(*os.pipe())
        for name in network.index:
            self._fork(name, None)
        for descriptor in self._gate:
            os.close(descriptor)
        self._gate = None
        if network.nodes_may_rejoin and self._job.private_folder:
            self._start_requests = process_control.listen(self._job.private_folder)
            self._selector.register(self._start_requests, selectors.EVENT_READ)

    def _start_again(self, name: str) -> str:
        """Start a node that has been stopped or killed. Returns why not, if it does not."""
        if self._ending:
            return "cannot be started, as the run is ending"
        if any(process.name == name for process in self._processes.values()):
            return process_control.STILL_RUNNING
        self._end_strays(at_once=True)
        self._deaths = [death for death in self._deaths if death.name != name]
        self._beacon_of(name).cells[beacon.ENDING] = 0
        self._fork(name, None, is_returning=True)
        return ""

    def _fork(self, name: str, state: bytes | None, *, is_returning: bool = False) -> None:
        ours, theirs = Pipe()
        output = descriptors.open_pipe() if self._runs_users_code else None
        # A new descriptor is the lowest that is free. Going through all would cost each child their pages.
        self._last_descriptor = max(self._last_descriptor, ours.fileno(), theirs.fileno(), *(output or ()))
        pid = os.fork()
        if pid == 0:
            if is_returning:
                self._job = _returning(self._job, name)
            self._become_node(name, state, theirs, output)
        theirs.close()
        self._beacon_of(name).cells[beacon.PID] = pid
        watched = None
        if output:
            os.close(output.writing)
            watched = WatchedNode(self._job, name, pid, self._beacon_of(name), output.reading)
        process = _NodeProcess(name, pid, ours, watched, is_returning=is_returning)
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

    def _become_node(
        self,
        name: str,
        state: bytes | None,
        theirs: Connection,
        output: descriptors.Pipe | None,
    ) -> NoReturn:
        """In the child of a fork: close all that belongs to the server and to other nodes, and run."""
        try:
            gate = self._gate.reading if self._gate else None
            kept = [theirs.fileno(), self._sockets[name].fileno(), *(output or ()), *([gate] if gate else ())]
            for low, high in pairwise([2, *sorted(kept), self._last_descriptor + 1]):
                if low + 1 < high:
                    os.closerange(low + 1, high)
            sys.path[:] = self._job.python_path
            if "numpy.random" in sys.modules:
                sys.modules["numpy.random"].seed()  # as in a process of its own
            Child(self._job, theirs, self._beacon_of).run(name, self._sockets[name], state, output, gate)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(os.EX_SOFTWARE)

    def _beacon_of(self, name: str) -> Beacon:
        return Beacon(self._beacons, self._job.network.index[name])

    # Guarding.

    def _guard_nodes(self) -> None:
        if not self._runs_users_code or monotonic() < self._next_look_s:
            return
        for process in self._processes.values():
            assert process.watched
            for line in process.watched.stand_in(self._sockets[process.name]):
                self._report(line)
            if failure := process.watched.overdue():
                if process.departure is None:
                    self._report(failure)
                    self._end_run(failure)
                self._kill(process.name, "it is stuck in native code")
        self._next_look_s = monotonic() + self._poll_s

    def _stop_watching(self, process: _NodeProcess) -> None:
        if process.watched:
            for line in process.watched.unread_lines():
                self._report(line)
            process.watched.close()

    def _end_strays(self, *, at_once: bool = False) -> None:
        """End what the applications of nodes that have gone had started. This process has adopted it."""
        if self._runs_users_code:
            family.end(lambda: family.descendants(os.getpid(), but=self._processes), at_once=at_once)

    def _resume(self, paused_s: float) -> None:
        for name in self._job.network.index:
            self._beacon_of(name).cells[beacon.PAUSED_NS] += round(paused_s * 1e9)
        self._kill_at_s += paused_s
        os.killpg(0, signal.SIGCONT)
        family.send(family.descendants(os.getpid()), signal.SIGCONT)

    # Listening.

    def _read_connections(self) -> None:
        for key, _ in self._selector.select(self._poll_s):
            process: _NodeProcess | None = key.data
            if self._start_requests and key.fileobj is self._start_requests:
                process_control.take_request(self._start_requests, self._job.network, self._start_again)
            elif process is None:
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
            process = self._processes.get(pid)
            if process is None:  # a stray
                continue
            while process.connection.poll():
                if not self._hear_node(process):
                    break
            self._process_ended(process, wait_status)

    def _hear_launcher(self) -> None:
        try:
            order: RunFailure | Stop | Pause | Resume | KillNow = self._launcher.recv()
        except (EOFError, OSError):
            self._selector.unregister(self._launcher)
            self._resume(0.0)
            self._end_run(ORPHANED)
            self._kill_within(_GRACE_WITHOUT_LAUNCHER_S)
            return
        match order:
            case Pause():
                family.send(family.descendants(os.getpid()), signal.SIGSTOP)
            case Resume(paused_s):
                self._resume(paused_s)
            case KillNow():
                self._kill_within(_GRACE_WITHOUT_LAUNCHER_S)
            case RunFailure():
                self._end_run(order)
            case Stop():
                self._order_all(order)

    def _hear_node(self, process: _NodeProcess) -> bool:
        """Act on one report. Returns False if the connection has ended instead."""
        try:
            report: Report = process.connection.recv()
        except (EOFError, OSError):
            return False
        if isinstance(report, Departure):
            process.departure = report
            self._act_on_departure(process)
        elif isinstance(report, Keepalives) and process.watched:
            process.watched.keepalives = report
        elif isinstance(report, PeerGivenUp):
            if not self._has_just_returned(report.name):
                self._kill(report.name, f"{process.name} has given it up")
        else:
            if isinstance(report, NodeStatus):
                process.status = report
            self._report(report)
        return True

    def _has_just_returned(self, name: str) -> bool:
        """If so, it is an earlier process of the node that has been silent for `peer_timeout`."""
        since_s = monotonic() - self._job.network.run.peer_timeout_s
        return any(
            process.name == name and process.is_returning and process.began_s > since_s
            for process in self._processes.values()
        )

    # Ending.

    def _process_ended(self, process: _NodeProcess, wait_status: int) -> None:
        del self._processes[process.pid]
        self._selector.unregister(process.connection)
        process.connection.close()
        how = how_it_ended(wait_status)
        _logger.debug("%s has ended: %s", process.name, how)
        stack = process.watched.stack_of_crash() if process.watched else None
        tick = process.watched.tick if process.watched and (stack or os.WIFEXITED(wait_status)) else None
        is_over = not self._processes and not isinstance(process.departure, Crashed)
        if is_over:
            self._end_strays()  # first, since their last lines come through the node's pipe
        self._stop_watching(process)
        match process.departure:
            case None:
                self._node_died(process.name, how, tick, stack)
                self._end_strays(at_once=True)
            case Crashed(state):
                self._end_strays(at_once=True)
                self._fork(process.name, state)
            case Finished() if wait_status and self._spares_teardowns:
                self._report(_unclean_exit(process.name, how, stack))
        departure = process.departure
        is_down = departure is None or (isinstance(departure, Finished) and departure.record.departure)
        if is_down and process.status and not self._ending:  # or its last word would hold the progress back
            self._report(replace(process.status, state=NodeState.CRASHED))

    def _act_on_departure(self, process: _NodeProcess) -> None:
        """The others need not wait until its process has ended, which its application may hold up."""
        match process.departure:
            case Refusal(message) if process.is_returning:  # the others have been doing without it
                _logger.warning("%s", message)
            case Finished(record) if record.departure or (process.is_returning and not record.absences):
                if record.failure and not self._ending:
                    _logger.warning("%s", record.failure.message)
            case Refusal() as refusal:
                self._report(refusal)
                self._end_run(RunFailure(Status.NODE_LOST, refusal.message, process.name))
            case Finished(record, aborted=True) if record.failure:
                self._end_run(record.failure.untimed())
                if record.failure.status == Status.NODE_LOST and record.failure.node:
                    # If it is still there, it hangs, and would not hear the order to end.
                    self._kill(record.failure.node, f"{process.name} has given it up")

    def _node_died(self, name: str, how: str, tick: int | None, stack: str | None) -> None:
        if tick is not None:
            how += f", at tick {tick} of its application"
        any_running = any(process.departure is None for process in self._processes.values())
        if self._ending and not stack:
            return
        if self._job.network.run.on_node_lost == OnNodeLost.STOP or not any_running or self._ending:
            failure = replace(node_lost(name, how), tick=tick, traceback=stack)
            self._report(failure)
            self._end_run(failure)
            return
        death = NodeDied(name, how)
        self._deaths.append(death)
        self._order_all(death)
        for line in (stack or "").splitlines():
            self._report(Printed(name, tick or 0, line))

    def _kill_within(self, grace_s: float) -> None:
        self._kill_at_s = min(self._kill_at_s, monotonic() + grace_s)
        self._spares_teardowns = False

    def _kill_the_late(self) -> None:
        for process in self._processes.values():
            if not (self._spares_teardowns and process.watched and process.watched.is_clearing_up):
                self._kill(process.name, "it has not ended when told to")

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


def _returning(job: Job, name: str) -> Job:
    """The job of a node that is started again. A tap's file cannot show the gap, and ends before it."""
    return replace(
        job, taps=(), asks=True, earlier_files=lambda run_key: past_of(job.directory, job.network, name)
    )


def _allow_descriptors_for(nodes: int, each: int) -> None:
    """Raise this process's limit on open files as far as needed: each node has a socket and some pipes."""
    needed = each * nodes + _SPARE_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY and needed > hard:
        raise InputError(
            f"There are too few file descriptors: {nodes} nodes need {needed}, and the limit"
            f" is {hard}. Raise it with `ulimit -n {needed}`."
        )
    if soft != resource.RLIM_INFINITY and soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))


def _unclean_exit(name: str, how: str, stack: str | None) -> RunWarning:
    message = f"After the run, {name} did not exit in good order: {how}. Its files may be incomplete."
    return RunWarning(WarningKind.UNCLEAN_EXIT, f"{message} {stack or ''}".strip(), name)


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
    if handover or job.network.run.timing == Timing.LIVE or loading.runs_users_code(job.network):
        import emulator.runtime.services  # and with it trio, which users' code may want too
    if any(node.app.use == "probe" for node in job.network.nodes):
        import emulator.apps.probe  # noqa: F401
    ForkServer(launcher, job).serve(handover)
    os.killpg(0, signal.SIGKILL)  # this process, and any stray that a host other than Linux has hidden
