"""The process of one node: a loop that moves datagrams between a socket and a `ConnectedNode`.

The loop holds `io_lock` except while the node advances, which is when users' code runs. If that takes
long, the watchdog's thread takes the lock and keeps the streams alive.
"""

from __future__ import annotations

import math
import os
import pickle
import random
import select
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from time import monotonic

from emulator.errors import InputError
from emulator.guard.beacon import PAUSED_NS
from emulator.guard.keepalive import Keepalives
from emulator.host import cores
from emulator.model.records import NodeStatus, RunFailure
from emulator.node.booting import Booting
from emulator.node.datapath import AWAKE, ProgramError
from emulator.node.exact import ExactNode
from emulator.node.live import LiveNode
from emulator.node.node import RUNNING, Stage
from emulator.programs.descriptors import open_pipe
from emulator.programs.hosting import Hosting
from emulator.programs.interrupting import Overdue
from emulator.programs.isolation.program import load_for_node
from emulator.runtime import turns
from emulator.runtime.connected_node import ConnectedNode
from emulator.runtime.job import Job, read_key
from emulator.runtime.progress_log import ProgressLog
from emulator.runtime.reports import Crashed, Departure, Finished, NodeDied, Order, Refusal, Stop
from emulator.runtime.saving import Saver
from emulator.runtime.udp import MOST_BYTES, Udp, is_loopback
from emulator.store import nodefiles
from emulator.store.files import explain_host_error
from emulator.store.taps import attached
from emulator.transport.datagrams import LOOPBACK_SIZE, NETWORK_SIZE

_BURST_HEARTBEATS = 2.5  # how long a burst lasts
_TURN_S = 0.1  # how long one call of `advance` should take at most
_FIRST_BLOCK_TICKS = 4  # until it is known how slow a tick is
_ABANDONED_POLL_S = 0.005
_NO_STAMPS = "This host gives no kernel arrival stamps, so live frames were dated when they were read."


class Worker:
    """Drives one node on a real socket and the real clock.

    With a `state`, it takes over a node that has crashed in another process.
    """

    def __init__(
        self, job: Job, name: str, udp: socket.socket, hosting: Hosting, state: bytes | None
    ) -> None:
        self.job = job
        self.name = name
        samples = None
        if state is None:
            self.connected = _connect(job, name)
            self.connected.program.journal.path = nodefiles.journal_of(job.directory, job.network, name)
        else:
            self.connected, samples = pickle.loads(state)
            self.connected.take_over()
        self._saver = Saver(job, self.connected, samples)
        if job.asks and state is None:
            self.connected.enquire(self._saver.claim)
        self.hosting = hosting
        hosting.host.keep_files_in(nodefiles.folder_of(job.directory, job.network, name))
        self.connected.program.move_to(hosting.host)
        self.endpoint = self.connected.endpoint
        self.udp = Udp(udp, self.endpoint, job.addresses)
        self.log = ProgressLog(self.connected) if job.verbose else None
        self.node = self.connected.node
        self.node.record.pid = os.getpid()
        self.node.block = min(self.node.largest_block, _FIRST_BLOCK_TICKS)
        if isinstance(self.node, LiveNode) and not self.udp.stamped and state is None:
            self.node.record.notes.append(_NO_STAMPS)

        # Shared with the watchdog's thread.
        self.io_lock = threading.Lock()
        self.io_lock.acquire()
        self.abandoned: Departure | None = None  # the watchdog has ended the node's part in the run
        self.has_unwound = False  # and the call that it gave up has since been broken off
        self._orders: deque[Order | Callable[[], None]] = deque()

        self._resources = ExitStack()
        self._alarm = open_pipe()  # a byte in it wakes the loop
        os.set_blocking(self._alarm.writing, False)
        self._paused_ns = hosting.host.beacon.cells[PAUSED_NS]

    def status(self) -> NodeStatus:
        return self.connected.status(monotonic(), os.getpid())

    def keepalives(self) -> Keepalives:
        addresses = self.job.addresses
        datagrams = [
            (addresses[peer], self.endpoint.greeter.keepalive(peer)) for peer in self.endpoint.streams
        ]
        return Keepalives(datagrams, self.endpoint.key)

    def order(self, order: Order | Callable[[], None]) -> None:
        """Have the loop obey an order, or call a function. Any thread or signal handler may do this."""
        self._orders.append(order)
        with suppress(BlockingIOError):
            os.write(self._alarm.writing, b"!")

    def is_told_to_stop(self) -> bool:
        orders = tuple(self._orders)  # a copy, since a signal handler may add one
        return self.node.stage is Stage.ABORTED or any(isinstance(each, RunFailure | Stop) for each in orders)

    def run(self, gate: int | None = None) -> Departure:
        """Run the node until its part is over, or until a "crash" fault strikes it.

        A `gate` is a pipe that ends once all the nodes of the host exist. The node sleeps until then, since
        hundreds that greeted their peers would leave no processor for starting the rest.
        """
        try:
            return self._run(gate)
        except Overdue:
            self.has_unwound = True
        assert self.abandoned
        with suppress(ProgramError):  # the run has failed already, and its record is written
            self.connected.program.end()
        return self.abandoned

    def _run(self, gate: int | None) -> Departure:
        job = self.job
        if not self.node.quantum_s:
            _ask_not_to_preempt()
        with self._resources as resources:
            resources.enter_context(attached(self.node.datapath, self.name, job.taps))
            if self.name in job.metrics:
                from emulator.runtime.exporter import serve

                exporter = serve(*job.metrics[self.name], self.status)
                resources.callback(exporter.close)
            self._saver.save(monotonic())
            if self.udp.to_look_up or isinstance(self.node, LiveNode):
                from emulator.runtime import services

                needed = services.needed_by(job, self.node, self.udp, self.order)
                resources.enter_context(services.running(needed))
            if gate is not None:
                os.read(gate, 1)
                os.close(gate)
            if self.node.epoch_s is None:  # a successor loads the code only if it is restarted
                self._call_users_code(partial(load_for_node, job.network, self.name, self.hosting.host))
            self._drive()
        return self._depart(take_result=True)

    def _call_users_code(self, call: Callable[[], None]) -> None:
        self.io_lock.release()
        try:
            call()
        finally:
            self.io_lock.acquire()
        if self.abandoned:  # and the application caught the interruption
            raise Overdue

    def abandon(self, failure: RunFailure | None) -> Departure:
        """End the run while users' code does not return. The watchdog calls this, holding `io_lock`."""
        if failure:
            self.node.fail(failure)
        self._obey_orders()
        while not self.connected.left:
            now_s = monotonic()
            self.udp.drain(now_s)
            self.udp.send(self.connected.exchange(now_s))
            time.sleep(_ABANDONED_POLL_S)
        self._resources.close()
        if self.node.record.result is None:
            self.node.record.notes.append("It gave no result, as a call into its code had not returned.")
        return self._depart(take_result=False)

    # The loop.

    def _drive(self) -> None:
        node = self.node
        cells = self.hosting.host.beacon.cells
        waiting = select.poll()
        waiting.register(self.udp.socket, select.POLLIN)
        waiting.register(self._alarm.reading, select.POLLIN)
        while True:
            # Whatever had arrived by this time is drained, so being late here never looks like a stall.
            now_s = monotonic()
            if (paused_ns := cells[PAUSED_NS]) != self._paused_ns:
                node.skip_pause((paused_ns - self._paused_ns) * 1e-9)
                self._paused_ns = paused_ns
                continue
            self.udp.drain(now_s)
            self._obey_orders()
            self._turn(now_s)
            if self.log:
                self.log.look(now_s)
            if isinstance(node, ExactNode) and node.stage is RUNNING and not node.quantum_s:
                self._burst(node)
                if self.log:
                    self.log.look(monotonic())
            if node.booting and not node.quantum_s:
                self._boot_burst(node.booting)
            if self.connected.left:
                return
            if now_s >= self._saver.due_s:
                self._saver.save(now_s)
            wait_s = 0.0 if self._orders else max(self.connected.deadline_s - monotonic(), 0.0)
            for descriptor, _ in waiting.poll(1000 * min(wait_s, self._saver.every_s)):
                if descriptor == self._alarm.reading:
                    os.read(descriptor, MOST_BYTES)

    def _turn(self, now_s: float) -> None:
        """Let the node advance once, and send what comes of that."""
        node = self.node
        ticks_before = node.datapath.ticks_run
        self.io_lock.release()  # `_call_users_code`, written out, since this runs in every round
        try:
            node.advance(now_s)
        finally:
            self.io_lock.acquire()
        if self.abandoned:
            raise Overdue
        done_s = monotonic()
        if node.block < node.largest_block or done_s - now_s > 2 * _TURN_S:
            self._fit_block(node.datapath.ticks_run - ticks_before, done_s - now_s)
        self.udp.send(self.connected.exchange(done_s))

    def _fit_block(self, ticks: int, took_s: float) -> None:
        """Keep turns short however slow each tick is, so that progress shows and a stop is heard."""
        if not ticks:
            return
        node = self.node
        block = node.largest_block
        # An application of blocks may be slow per call, and would only be slower on small ones.
        if not self.connected.program.takes_blocks:
            ticks_per_turn = ticks * _TURN_S / max(took_s, 1e-6)
            block = max(1, int(min(ticks_per_turn, block)))
        if block < node.block:
            node.wake_s = -math.inf
        node.block = block

    def _burst(self, node: ExactNode) -> None:
        """Run rounds back to back for a while, without the dating of datagrams that a paced node needs.

        A datagram that makes only part of a batch runnable starts *gathering*: the socket is then read
        without waiting until it is empty or the batch is whole. Otherwise batches would only ever shrink.
        A node that is skipping always gathers, since each datagram takes it further. `turns.py` explains
        the stride, which is given up for the rest of the burst if nothing comes for a while.
        """
        endpoint = self.endpoint
        datapath = node.datapath
        receive = self.udp.blocking_receiver()
        now_s = monotonic()
        end_s = now_s + _BURST_HEARTBEATS * endpoint.timers.heartbeat_s
        stride = turns.stride_of(node.network, self.name, cores()) if self.job.run_id else 0
        gathering = False
        while now_s < end_s and node.stage is RUNNING and not (node.handing_over or self._orders):
            has_work = gathering or node.wake_s < 0
            try:
                datagram = receive(MOST_BYTES, socket.MSG_DONTWAIT if has_work else 0)
            except OSError:  # nothing has come
                now_s = monotonic()
                if not has_work:
                    stride = 0
            else:
                now_s = monotonic()
                endpoint.receive(datagram, now_s)
                runnable = datapath.runnable()
                if stride and runnable:
                    reach = datapath.ticks_run + runnable
                    falls_short = reach % stride >= runnable and reach < datapath.limit
                    if falls_short and datapath.program.wake_tick == AWAKE:
                        runnable = 0
                if 0 < runnable < node.batch or node.is_skipping:
                    gathering = True
                    continue
                worth_a_turn = (
                    runnable
                    or gathering
                    or endpoint.wants_flush
                    or now_s >= endpoint.due_s
                    or node.awaits_clocks
                )
                if not worth_a_turn:
                    continue
            gathering = False
            self._turn(now_s)
        if gathering:
            self._turn(now_s)

    def _boot_burst(self, booting: Booting) -> None:
        """Take samples back to back for a while, with a turn only once every awaited source has spoken."""
        node = self.node
        endpoint = self.endpoint
        receive = self.udp.blocking_receiver()
        now_s = monotonic()
        end_s = now_s + _BURST_HEARTBEATS * endpoint.timers.heartbeat_s
        while now_s < end_s and node.stage is Stage.BOOTING and not self._orders:
            awaited = [node.mailboxes[source].messages_in for source in booting.awaited_sources()]
            if not awaited:
                return
            with suppress(OSError):  # nothing has come in time
                while not (all(awaited) or endpoint.wants_flush or now_s >= endpoint.due_s):
                    datagram = receive(MOST_BYTES, 0)
                    now_s = monotonic()
                    endpoint.receive(datagram, now_s)
            now_s = monotonic()
            self._turn(now_s)

    def _obey_orders(self) -> None:
        while self._orders:
            order = self._orders.popleft()
            if isinstance(order, RunFailure):
                self.node.fail(order)
            elif isinstance(order, NodeDied):
                self.node.lose(order.name, order.how)
            elif isinstance(order, Stop):
                self.node.leave(order.otherwise)
            else:
                order()

    def _depart(self, take_result: bool) -> Departure:
        if not self._saver.may_write:  # it never found out whose files they are
            return Finished(self.node.record, aborted=True)
        self._saver.write_samples()
        if not self.node.over:
            self._saver.write_record(final=False)
            self.connected.prepare_handover()
            return Crashed(pickle.dumps((self.connected, self._saver.samples)))
        if take_result and not self.node.result_taken:
            self._call_users_code(self.node.take_result)
        self._saver.write_record(final=True)
        return Finished(self.node.record, aborted=self.node.stage is Stage.ABORTED)


def _connect(job: Job, name: str) -> ConnectedNode:
    network = job.network
    sizes = {}
    for peer in network.peers[name]:
        host, _ = job.addresses[peer]
        sizes[peer] = network.transport.datagram_size or (
            LOOPBACK_SIZE if is_loopback(host) else NETWORK_SIZE
        )
    return ConnectedNode(network, name, sizes, random.SystemRandom(), job.run_id, read_key(network))


def _ask_not_to_preempt() -> None:
    """On Linux, let a sender finish its round before those that it wakes take its core."""
    with suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def departure_of(work: Callable[[], Departure], job: Job) -> Departure:
    """Do a node's work. If the host or the input does not allow it, that becomes one message for the user."""
    try:
        return work()
    except InputError as error:
        return Refusal(str(error))
    except OSError as error:
        return Refusal(explain_host_error(error, job.directory))
