"""Exact timing: a node runs a tick as soon as it holds that tick's frames, and its clock never notices.

Ticks may run a little ahead of the samples. That keeps batches whole, where stopping at each sample
would split them, and it changes no result, since no frame depends on a clock. Ticks never run past a
fault, which does decide what a tick reads.

Most calls of `advance` only run a batch. Everything else, from taking samples to renewing credit, is
gathered in a *review*, which also works out the tick at which the next review is due.
"""

from __future__ import annotations

import math
from dataclasses import replace

from emulator.model.control import Controller
from emulator.model.network import Network
from emulator.model.records import RunFailure
from emulator.model.timeline import Timeline
from emulator.node.datapath import Computation, ProgramError
from emulator.node.node import RUNNING, Node

_QUANTUM_S = 0.02
_NODES_PER_QUANTUM = 32  # a larger cluster has a longer quantum, so that its host wakes no more often
_SLIP_SEARCH_EVERY_S = 0.5  # however far off the next sample is
_LEAST_LEAD_TICKS = 256


class ExactNode(Node):
    """A node that computes the model exactly, and waits for its neighbours whenever it has to."""

    def __init__(self, network: Network, name: str, program: Computation, law: type[Controller]) -> None:
        super().__init__(network, name, program, law)
        if network.run.slowdown:
            self.quantum_s = _QUANTUM_S * max(1.0, len(network.nodes) / _NODES_PER_QUANTUM)

        # Counts of ticks run.
        self._limit = 0  # may not be passed without a review
        self._review_at = 0
        self._renew_credit_at = 0
        self._paced_limit = 0 if network.run.slowdown else self.timeline.ticks
        self._ticks_at_last_timer = -1  # if no tick has run since, the node is held up

        self._next_pace_s = -math.inf  # when `_paced_limit` is next raised
        self._next_search_s = -math.inf
        self._app_failure: RunFailure | None = None  # kept until it can be given a time

    def _prepare_run(self, timeline: Timeline) -> None:
        super()._prepare_run(timeline)
        latencies = [buffer.relative_latency for buffer in timeline.buffers.values()]
        self.batch = max(1, min([*latencies, self.block]))
        """The ticks that one round of datagrams lets this node run."""
        # How far ticks may run past a sample that has not been taken.
        self._lead_ticks = max(_LEAST_LEAD_TICKS, 4 * max(latencies, default=0))

    @property
    def awaits_clocks(self) -> bool:
        """Whether a piece of a source's clock could be all that this node is waiting for."""
        return self.datapath.ticks_run >= self._review_at

    def advance(self, now_s: float) -> None:
        datapath = self.datapath
        if self._listen(now_s):
            return
        # A piece of a source's clock is no news: it matters only to a moment that is waiting for it.
        if self._has_news or now_s >= self.wake_s or datapath.ticks_run >= self._review_at:
            self._review(now_s)
        if self.stage is not RUNNING:
            return
        count = min(datapath.runnable(), self._limit - datapath.ticks_run)
        if count <= 0:
            return
        try:
            datapath.run(count)
        except ProgramError as error:
            self._application_failed(error.failure)
        if datapath.ticks_run >= self._review_at:
            self._review(now_s)
            if self._limit > datapath.ticks_run and self.stage is RUNNING and datapath.runnable():
                self.wake_s = -math.inf

    def handle_timers(self, now_s: float) -> None:
        super().handle_timers(now_s)
        ticks_run = self.datapath.ticks_run
        held_up = ticks_run == self._ticks_at_last_timer
        if self.stage is RUNNING and (held_up or now_s >= self._next_search_s):
            self._next_search_s = now_s + _SLIP_SEARCH_EVERY_S
            self.timeline.look_ahead(ticks_run)
            self._grants.renew()
            if self.timeline.failure is not self.record.failure:
                self.wake_s = -math.inf
        self._ticks_at_last_timer = ticks_run

    def _application_failed(self, failure: RunFailure) -> None:
        self._app_failure = failure
        self._review_at = 0

    def _review(self, now_s: float) -> None:
        """Take the samples that are due, and work out how far ticks may run."""
        self._has_news = False
        if self.stage is not RUNNING:
            self.wake_s = math.inf
            return
        timeline = self.timeline
        ticks_run = self.datapath.ticks_run
        if self.first_tick_s is None:
            assert self.epoch_s is not None
            self.first_tick_s = max(now_s, self.epoch_s) if self.quantum_s else now_s

        self._catch_up()
        if self._app_failure and timeline.next_tick > ticks_run:
            # Only now is the clock final up to the tick that failed, so only now has the failure a time.
            self.fail(replace(self._app_failure, time_s=timeline.clock.time_at(ticks_run)))
            self._catch_up()
        if timeline.done and not self.handing_over:
            self._halt(now_s)
            return

        if ticks_run >= self._renew_credit_at or ticks_run == self._ticks_at_last_timer:
            self._grants.renew()
            self._renew_credit_at = ticks_run + self._grants.every_ticks
        if self.quantum_s:
            self._keep_pace(now_s)
        else:
            self.wake_s = math.inf

        if self._app_failure or self.handing_over:
            self._limit = ticks_run
        else:
            self._limit = min(
                timeline.next_tick + self._lead_ticks,
                ticks_run + self.block,
                self._paced_limit,
                timeline.tick_limit(),
                *self._credits.values(),
            )
        self._review_at = min(self._limit, timeline.next_tick, self._renew_credit_at, self.datapath.limit)

    def _keep_pace(self, now_s: float) -> None:
        """Once in each quantum, allow the ticks that the wall clock has reached."""
        assert self.epoch_s is not None and self.network.run.slowdown
        if now_s >= self._next_pace_s:
            emulated_s = (now_s - self.epoch_s) / self.network.run.slowdown
            self._paced_limit = self.timeline.clock.ticks_before(emulated_s)
            self._next_pace_s = self._next_quantum_s(now_s)
        self.wake_s = self._next_pace_s
