"""The process of one node: a trio loop that moves datagrams between a socket and a station.

The loop holds the *baton* except while the node advances, which is when users' code runs. If that takes
long, the watchdog's thread picks the baton up and keeps the streams alive; see `watchdog`.
"""

from __future__ import annotations

import gc
import io
import math
import os
import pickle
import random
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from time import monotonic
from typing import NoReturn

import trio

from emulator.errors import InputError
from emulator.model.records import NodeStatus, RunFailure
from emulator.node.exact import ExactNode
from emulator.node.live import LiveNode
from emulator.node.node import Stage
from emulator.programs.program import OnPrint
from emulator.runtime import fault_socket
from emulator.runtime.connected_node import ConnectedNode
from emulator.runtime.job import Departure, Job, explain, read_key
from emulator.runtime.udp import MOST_BYTES, Udp, is_loopback
from emulator.store import nodefiles
from emulator.store.taps import attached
from emulator.transport.datagrams import LOOPBACK_SIZE, NETWORK_SIZE

Command = RunFailure | tuple[str, str]
"""From outside the run: a reason to end it, or a node that has died and how."""

_BURST_HEARTBEATS = 2.5
_TURN_S = 0.1
_FIRST_BLOCK = 4  # ticks, until it is known how slow they are
_SAVE_EVERY_S = 0.5
_NO_STAMPS = "This host gives no kernel arrival stamps, so live frames were dated when they were read."


class Worker:
    def __init__(
        self, job: Job, name: str, udp: socket.socket, on_print: OnPrint, state: bytes | None
    ) -> None:
        self.job, self.name = job, name
        network = job.network
        self.station: ConnectedNode
        if state is None:
            sizes = {
                peer: network.transport.datagram_size
                or (LOOPBACK_SIZE if is_loopback(job.addresses[peer][0]) else NETWORK_SIZE)
                for peer in network.peers[name]
            }
            self.station = ConnectedNode(
                network, name, sizes, random.SystemRandom(), job.run_id, read_key(network)
            )
            self._samples = nodefiles.SampleWriter(job.directory, network, name)
        else:
            self.station, self._samples = pickle.loads(state)
            self.station.take_over()
        self.station.program.print_to(on_print)
        self.node = self.station.node
        self.node.record.pid = os.getpid()
        self.udp = Udp(udp, self.station.endpoint, job.addresses)
        if isinstance(self.node, LiveNode) and not self.udp.stamped and state is None:
            self.node.record.notes.append(_NO_STAMPS)
        self.node.block = min(self.node.largest_block, _FIRST_BLOCK)
        self.printing = False  # the application waits for its reader, which is not its fault
        self.concluding = False  # the run is over, and only the result is awaited
        self.baton = threading.Lock()
        self.baton.acquire()
        self.commands: deque[Command] = deque()
        self._resources = ExitStack()
        self._sleep = trio.CancelScope()
        self._token: trio.lowlevel.TrioToken | None = None
        self._save_s = 0.0
        self._saved: object = None

    def status(self) -> NodeStatus:
        return self.station.status(monotonic(), os.getpid())

    def command(self, command: Command) -> None:
        """Safe from another thread and from a signal handler."""
        self.commands.append(command)
        try:
            if self._token:
                self._token.run_sync_soon(self._wake)
        except trio.RunFinishedError:
            pass

    def run(self) -> Departure:
        job = self.job
        if not self.node.quantum_s:
            _ask_not_to_preempt()
        with self._resources as resources:
            resources.enter_context(attached(self.node.datapath, self.name, job.taps))
            if self.name in job.metrics:
                from emulator.runtime.exporter import serve

                resources.callback(serve(*job.metrics[self.name], self.status).close)
            self._save(0.0)
            try:
                trio.run(self._serve)
            except* OSError as group:
                raise group.exceptions[0] from None
        departure = self._depart(take_result=True)
        flush_files()
        return departure

    def abandon(self, failure: RunFailure | None) -> Departure:
        """End the run from the watchdog's thread, which has the baton, around code that will not return."""
        if failure:
            self.node.fail(failure)
        self._obey()
        while not self.station.left:
            now_s = monotonic()
            self.udp.drain(now_s)
            self.udp.send(self.station.exchange(now_s))
            time.sleep(0.005)
        self._resources.close()
        self.node.record.notes.append("It gave no result, as a call into its code had not returned.")
        return self._depart(take_result=False)

    async def _serve(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        async with trio.open_nursery() as tasks:
            tasks.start_soon(self.udp.follow_names)
            if isinstance(self.node, LiveNode):
                await tasks.start(fault_socket.serve, self.job, self.node, self._wake)
            await self._drive()
            tasks.cancel_scope.cancel()

    async def _drive(self) -> None:
        station, node = self.station, self.node
        while True:
            # Whatever had arrived by this time is drained, so being late here never looks like a stall.
            now_s = monotonic()
            self.udp.drain(now_s)
            self._obey()
            self._turn(now_s)
            if isinstance(node, ExactNode) and node.stage is Stage.RUNNING and not node.quantum_s:
                self._burst(node)
            if station.left:
                return
            if now_s >= self._save_s:
                self._save(now_s)
            wait_s = 0.0 if self.commands else max(station.deadline_s - monotonic(), 0.0)
            with trio.move_on_after(wait_s) as self._sleep:
                await trio.lowlevel.wait_readable(self.udp.socket)

    def _turn(self, now_s: float) -> None:
        node = self.node
        before = node.datapath.ticks_run
        self.baton.release()
        try:
            node.advance(now_s)
        finally:
            self.baton.acquire()
        done_s = monotonic()
        if node.block < node.largest_block or done_s - now_s > 2 * _TURN_S:
            self._fit_block(node.datapath.ticks_run - before, done_s - now_s)
        self.udp.send(self.station.exchange(done_s))

    def _fit_block(self, ticks: int, took_s: float) -> None:
        """Keep turns short however slow each tick is, so that progress shows and a stop is heard."""
        node = self.node
        if ticks:
            # An application of blocks may be slow per call, and would only be slower on small ones.
            fitting = math.inf if self.station.program.takes_blocks else ticks * _TURN_S / max(took_s, 1e-6)
            block = max(1, int(min(fitting, node.largest_block)))
            if block < node.block:
                node.wake_s = -math.inf
            node.block = block

    def _burst(self, node: ExactNode) -> None:
        """Run rounds back to back for a while. A trip through trio would cost more than one."""
        endpoint, turn = self.station.endpoint, self._turn
        runnable, batch = node.datapath.runnable, node.batch
        receive, take = self.udp.patient_receiver(), endpoint.receive
        now_s = monotonic()
        end_s, flags = now_s + _BURST_HEARTBEATS * endpoint.timers.heartbeat_s, 0
        while now_s < end_s and node.stage is Stage.RUNNING and not (node.handing_over or self.commands):
            try:
                datagram = receive(MOST_BYTES, socket.MSG_DONTWAIT if node.wake_s < 0 else flags)
            except OSError:
                now_s = monotonic()
            else:
                now_s = monotonic()
                take(datagram, now_s)
                ready = runnable()
                if 0 < ready < batch:
                    flags = socket.MSG_DONTWAIT  # gather what else has come, or batches only ever shrink
                    continue
                if not (ready or flags or endpoint.pressing or now_s >= endpoint.due_s or node.awaits_clocks):
                    continue
            flags = 0
            turn(now_s)
        if flags:
            turn(now_s)

    def _wake(self) -> None:
        self._sleep.cancel()

    def _obey(self) -> None:
        while self.commands:
            command = self.commands.popleft()
            if isinstance(command, RunFailure):
                self.node.fail(command)
            else:
                self.node.lose(*command)

    def _save(self, now_s: float) -> None:
        """Write what a killed node should leave behind."""
        node = self.node
        self._save_s = now_s + _SAVE_EVERY_S
        self._write_samples()
        news = node.epoch_s, len(node.record.events), len(node.record.lost), node.record.failure, now_s // 5
        if news != self._saved:
            self._saved = news
            self._write_record(final=False)

    def _write_samples(self) -> None:
        rows = self.node.timeline.rows
        count = len(rows)
        self._samples.write(rows[:count])
        del rows[:count]

    def _write_record(self, final: bool) -> None:
        node, to_unix_s = self.node, time.time() - monotonic()
        record = self.station.record(final)
        if node.first_tick_s is not None:
            record.first_tick_unix_s = node.first_tick_s + to_unix_s
            record.last_tick_unix_s = max(node.last_tick_s or monotonic(), node.first_tick_s) + to_unix_s
        nodefiles.write_record(self.job.directory, self.job.network, record)

    def _depart(self, take_result: bool) -> Departure:
        self._write_samples()
        if not self.node.over:
            self._write_record(final=False)
            self.station.pack_up()
            return Departure(state=pickle.dumps((self.station, self._samples)))
        if take_result and not self.node.result_taken:
            self.concluding = True
            self.baton.release()  # `result` may not return either
            try:
                self.node.take_result()
            finally:
                self.baton.acquire()
        self._write_record(final=True)
        return Departure(self.node.record, self.node.stage is Stage.ABORTED)


def flush_files() -> None:
    """What an application wrote to its own files survives the abrupt exit of its process."""
    for candidate in (*gc.get_objects(), sys.stdout, sys.stderr):
        if issubclass(type(candidate), io.TextIOWrapper | io.BufferedWriter):
            with suppress(OSError, ValueError):
                candidate.flush()


def _ask_not_to_preempt() -> None:
    """On Linux, let a sender finish its round before those that it wakes take its core."""
    with suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def departure_of(work: Callable[[], Departure], job: Job) -> Departure:
    """What a host refuses a node becomes one message."""
    try:
        return work()
    except InputError as error:
        return Departure(refusal=str(error))
    except OSError as error:
        return Departure(refusal=explain(error, job.directory))


Leave = Callable[[Departure], NoReturn]
"""Ends the process, from whichever thread."""
