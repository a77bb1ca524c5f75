"""Exact timing: a node runs a tick as soon as it holds that tick's frames, and its clock never notices.

Ticks may run a little ahead of the samples. That keeps batches whole, where stopping at each sample
would split them, and it changes no result, since no frame depends on a clock. Ticks never run past a
fault, which does decide what a tick reads.
"""

from __future__ import annotations

import math
from dataclasses import replace

from emulator.model.control import Controller
from emulator.model.network import Network
from emulator.model.records import RunFailure
from emulator.node.datapath import Computation, ProgramError
from emulator.node.node import Node

_QUANTUM_S = 0.02
_LOOK_EVERY_S = 0.5  # for a slip, however far off the next sample is


class ExactNode(Node):
    def __init__(self, network: Network, name: str, program: Computation, law: type[Controller]) -> None:
        super().__init__(network, name, program, law)
        depths = [network.relative_latency(link) for link in network.inputs[name]]
        self.batch = max(1, min([*depths, self.block]))
        """The ticks that one round of datagrams lets this node run."""
        if network.run.slowdown:
            self.quantum_s = _QUANTUM_S * max(1.0, len(network.nodes) / 32)
        self._lead = max(256, 4 * max(depths, default=0))  # how far ticks may run past a sample not yet taken
        self._limit = 0  # ticks that may run before the next review
        self._review_at = 0
        self._renew_at = 0
        self._paced = 0 if network.run.slowdown else self.timeline.ticks
        self._pace_s = -math.inf  # when `_paced` is next raised
        self._tended_at = -1
        self._look_s = -math.inf
        self._broken: RunFailure | None = None

    def advance(self, now_s: float) -> None:
        datapath = self.datapath
        self._listen(now_s)
        # A piece of a source's clock matters only to a moment that is waiting for it.
        if self._news or now_s >= self.wake_s or datapath.ticks_run >= self._review_at:
            self._review(now_s)
        if self.running:
            count = min(datapath.runnable(), self._limit - datapath.ticks_run)
            if count > 0:
                try:
                    datapath.run(count)
                except ProgramError as error:
                    self._application_failed(error.failure)
                if datapath.ticks_run >= self._review_at:
                    self._review(now_s)
                    if self.running and self._limit > datapath.ticks_run and datapath.runnable():
                        self.wake_s = -math.inf

    @property
    def awaits_clocks(self) -> bool:
        """Whether a piece of a source's clock could be all that this node is waiting for."""
        return self.datapath.ticks_run >= self._review_at

    def handle_timers(self, now_s: float) -> None:
        super().handle_timers(now_s)
        if self.running and (self.datapath.ticks_run == self._tended_at or now_s >= self._look_s):
            self._look_s = now_s + _LOOK_EVERY_S
            self.timeline.look_ahead(self.datapath.ticks_run)
            self._grants.renew()
            if self.timeline.failure is not self.record.failure:
                self.wake_s = -math.inf
        self._tended_at = self.datapath.ticks_run

    def _application_failed(self, failure: RunFailure) -> None:
        self._broken, self._review_at = failure, 0

    def _review(self, now_s: float) -> None:
        """Take the samples that are due, and work out how far ticks may run."""
        self._news = False
        if not self.running:
            self.wake_s = math.inf
            return
        timeline, datapath = self.timeline, self.datapath
        ticks_run = datapath.ticks_run
        if self.first_tick_s is None:
            assert self.epoch_s is not None
            self.first_tick_s = max(now_s, self.epoch_s) if self.quantum_s else now_s
        self._catch_up()
        if self._broken and timeline.next_tick > ticks_run:
            # Only now is the clock final up to the tick that failed, so only now has the failure a time.
            self.fail(replace(self._broken, time_s=timeline.clock.time_at(ticks_run)))
            self._catch_up()
        if timeline.done and not self.crashing:
            self._halt(now_s)
            return
        if ticks_run >= self._renew_at or self._tended_at == ticks_run:
            self._grants.renew()
            self._renew_at = ticks_run + self._grants.every_ticks
        if self.quantum_s and now_s >= self._pace_s:
            assert self.epoch_s is not None and self.network.run.slowdown
            self._paced = timeline.clock.ticks_before((now_s - self.epoch_s) / self.network.run.slowdown)
            self._pace_s = self._next_quantum_s(now_s)
        self.wake_s = self._pace_s if self.quantum_s else math.inf
        limit = min(
            timeline.next_tick + self._lead,
            ticks_run + self.block,
            self._paced,
            timeline.tick_limit(),
            *self._credits.values(),
        )
        self._limit = limit = ticks_run if self._broken or self.crashing else limit
        self._review_at = min(limit, timeline.next_tick, self._renew_at, datapath.limit)
