"""Exact timing: a node runs a tick as soon as it holds that tick's frames, and its clock never notices.

Ticks may run a few samples ahead. That keeps batches whole, where stopping at each sample would split
them, and it changes no result, since no frame depends on a clock. Ticks never run past a fault, which
does decide what a tick reads.

Most calls of `advance` only run a batch. Everything else, from taking samples to renewing credit, is
gathered in a *review*, which also works out the tick at which the next review is due.

While its application sleeps, a node skips the quiet ticks instead of running them, from review to review.
It also sends idle frames ahead of its ticks, so that its targets can skip further than λ: a short way by
itself if no frame can wake it, and all the way to the next event once the nodes agree on that (`leaps.py`).
"""

from __future__ import annotations

import math
from dataclasses import replace

from emulator.model import ending
from emulator.model.control import Controller
from emulator.model.network import Network, OnNodeLost
from emulator.model.records import RunFailure
from emulator.model.timeline import Timeline
from emulator.node import credit
from emulator.node.datapath import AWAKE, Computation, ProgramError
from emulator.node.frame_queue import UNBOUNDED
from emulator.node.leaps import Leaps
from emulator.node.mailbox import Mailbox
from emulator.node.messages import Asleep, Leap, Message
from emulator.node.node import RUNNING, Node

_QUANTUM_S = 0.02
_NODES_PER_QUANTUM = 32  # a larger cluster has a longer quantum, so that its host wakes no more often
_SLIP_SEARCH_EVERY_S = 0.5  # however far off the next sample is
_LEAST_LEAD_TICKS = 256
# Samples cost far less when several are taken together, so the next may wait for this many more.
_PUT_OFF_SAMPLES = 3
_MOST_PUT_OFF_TICKS = 4096

_SLEEPERS_LEAD_SAMPLES = 4  # so that a leap's samples are taken while the next leap is being agreed on
_SHORT_SLEEP_BATCHES = 4  # a shorter sleep is not worth the extra datagrams that skipping it takes
_MOST_STEPS = 64  # skips and batches in one call of `advance`, so that a node with no source comes up for air
_LONGEST_LEAP_TICKS = 2**32  # in a run that has no end, all may be asleep for ever


class ExactNode(Node):
    """A node that computes the model exactly, and waits for its neighbours whenever it has to."""

    __slots__ = (
        "_app_failure", "_can_foresee", "_fault_limit", "_idle_slack", "_lead_ticks", "_limit",
        "_most_ticks_ahead", "_next_pace_s", "_next_search_s", "_paced_limit", "_put_off_ticks",
        "_renew_credit_at", "_reported", "_review_at", "_short_sleep_ticks", "_ticks_at_last_timer", "batch",
        "is_skipping", "leaps",
    )  # fmt: skip

    def __init__(self, network: Network, name: str, program: Computation, law: type[Controller]) -> None:
        super().__init__(network, name, program, law)
        if network.run.slowdown:
            self.quantum_s = _QUANTUM_S * max(1.0, len(network.nodes) / _NODES_PER_QUANTUM)

        # Counts of ticks run.
        self._limit = 0  # may not be passed without a review
        self._fault_limit = 0  # no fault that the datapath has yet to hear of takes hold sooner
        self._review_at = 0
        self._renew_credit_at = 0
        self._paced_limit = 0 if network.run.slowdown else self.timeline.ticks
        self._ticks_at_last_timer = -1  # if no tick has run since, the node is held up

        self._next_pace_s = -math.inf  # when `_paced_limit` is next raised
        self._next_search_s = -math.inf
        self._app_failure: RunFailure | None = None  # kept until it can be given a time

        self.leaps = Leaps(network, name, self.mailboxes)
        # The loss of a node wakes its neighbours, on a tick that nobody can foresee.
        self._can_foresee = network.run.on_node_lost == OnNodeLost.STOP
        self._reported = (0, 0)  # until when this node last said that it sleeps, and its marks
        self.is_skipping = False  # it has skipped ticks since its application last ran

    def _prepare_run(self, timeline: Timeline) -> None:
        super()._prepare_run(timeline)
        latencies = [buffer.relative_latency for buffer in timeline.buffers.values()]
        self.batch = max(1, min([*latencies, self.block]))
        """The ticks that one round of datagrams lets this node run."""
        # How far ticks may run past a sample that has not been taken.
        self._lead_ticks = max(_LEAST_LEAD_TICKS, 4 * max(latencies, default=0))
        # A target at a fault waits for this clock at once, and a paced node has time to spare.
        network = timeline.network
        self._put_off_ticks = 0
        if not (network.faults or network.run.slowdown):
            self._put_off_ticks = min(_PUT_OFF_SAMPLES * network.controller.poll_period, _MOST_PUT_OFF_TICKS)
        self._short_sleep_ticks = _SHORT_SLEEP_BATCHES * (self.batch if latencies else _LEAST_LEAD_TICKS)
        self._most_ticks_ahead = ending.most_ticks_ahead(network)
        outputs = network.outputs[self.name]
        self._idle_slack = min((credit.idle_slack(network, link) for link in outputs), default=0)

    @property
    def awaits_clocks(self) -> bool:
        """Whether a piece of a source's clock could be all that this node is waiting for."""
        return self.datapath.ticks_run >= self._review_at

    def advance(self, now_s: float) -> None:
        datapath = self.datapath
        # Another thread may receive at any moment. So frames are counted first, and the messages that came
        # ahead of them are read next.
        count = datapath.runnable()
        if self._listen(now_s):
            return
        # A piece of a source's clock is no news: it matters only to a moment that is waiting for it.
        if self._has_news or now_s >= self.wake_s or datapath.ticks_run >= self._review_at:
            self._review(now_s)
            if self.stage is RUNNING:
                count = datapath.runnable()
                self._listen(now_s)
                if self._has_news:  # which may have brought the end nearer
                    count = min(count, datapath.runnable())
        if self.stage is not RUNNING:
            if not self.over:
                self.leaps.tell()
            return
        if datapath.program.wake_tick != AWAKE:
            self._advance_sleeper(now_s, heard_until=datapath.ticks_run + count)
            return
        if datapath.ticks_run + count > self._limit:
            count = self._limit - datapath.ticks_run
        if count <= 0:
            return
        if count > self.block:
            count = self.block
            self.wake_s = -math.inf
        self.is_skipping = False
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
            if held_up and self.timeline.next_tick <= ticks_run < self._review_at:  # a sample was put off
                self.wake_s = -math.inf
            self.timeline.look_ahead(ticks_run)
            self._grants.renew()
            if self.timeline.failure is not self.record.failure:
                self.wake_s = -math.inf
        self._ticks_at_last_timer = ticks_run

    def out_of_credit(self) -> list[str]:
        return super().out_of_credit() if self._credit_limit() <= self.datapath.ticks_run else []

    def _application_failed(self, failure: RunFailure) -> None:
        self._app_failure = failure
        self._review_at = 0

    def _hear(self, mailbox: Mailbox, message: Message) -> None:
        if not isinstance(message, Asleep | Leap):
            super()._hear(mailbox, message)
        elif not self.over:  # or else its peers may have left
            self.leaps.hear(mailbox, message)

    # An application that may sleep.

    def _advance_sleeper(self, now_s: float, heard_until: int) -> None:
        """Skip as far as the frames and the samples allow, with at most one batch on the way.

        The frames of the ticks from `heard_until` on must wait, as the messages ahead of them are unread.
        """
        datapath = self.datapath
        has_run = False
        for _ in range(_MOST_STEPS):
            count = min(datapath.runnable(), self._limit - datapath.ticks_run)
            if count <= 0:
                break
            count = min(count, heard_until - datapath.ticks_run)
            if not count:
                self.wake_s = -math.inf
                break
            quiet = min(datapath.quiet(), count)
            if quiet == count or quiet >= self._short_sleep_ticks:
                datapath.skip(quiet)
                self.is_skipping = True
            elif has_run:
                self.wake_s = -math.inf
                break
            else:
                self._run_sleeper(count)
                has_run = True
            if datapath.ticks_run >= self._review_at:
                self._review(now_s)
                if self.stage is not RUNNING:
                    return
        else:
            self.wake_s = -math.inf
        # One that has just run, and listens, may be in the middle of a conversation.
        if self._can_foresee and not self._app_failure and not (has_run and datapath.program.listens):
            self._announce_sleep()

    def _run_sleeper(self, count: int) -> None:
        if self.is_skipping:  # it will probably be asleep again soon
            count = min(count, 2 * self._short_sleep_ticks)
            self.is_skipping = False
        try:
            self.datapath.run(min(count, self.block))
        except ProgramError as error:
            self._application_failed(error.failure)

    def _announce_sleep(self) -> None:
        """Tell the other nodes until when this one sleeps, and send the frames that are sure to be idle."""
        datapath = self.datapath
        leaps = self.leaps
        ticks_run = datapath.ticks_run
        marks = leaps.marks()
        until = min(datapath.next_event(), self._fault_limit)
        is_long = until - ticks_run > self._short_sleep_ticks
        if is_long and (until, marks) != self._reported:
            self._reported = (until, marks)
            least_latency = min([0, *(queue.relative_latency for queue in datapath.queues.values())])
            leaps.report(Asleep(until, -least_latency, marks))
        leaps.tell()
        idle_until = leaps.agreed
        if idle_until - ticks_run > 2 * _LONGEST_LEAP_TICKS:
            idle_until = (ticks_run // _LONGEST_LEAP_TICKS + 2) * _LONGEST_LEAP_TICKS
        if is_long and not datapath.program.listens:
            idle_until = max(idle_until, ticks_run + self._most_ticks_ahead)
        was_out_of_credit = ticks_run >= self._limit and self.out_of_credit()
        datapath.send_idle_until(min(idle_until, until))
        if was_out_of_credit and not self.out_of_credit():
            self.wake_s = -math.inf

    # Reviews.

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

        is_held_up = ticks_run == self._ticks_at_last_timer
        if ticks_run >= self._renew_credit_at or is_held_up:
            self._grants.renew()
            self._renew_credit_at = ticks_run + self._grants.every_ticks
        if self.quantum_s:
            self._keep_pace(now_s)
        else:
            self.wake_s = math.inf

        self._fault_limit = timeline.tick_limit()
        lead_ticks = self._put_off_ticks + self._lead_ticks
        if self.datapath.program.wake_tick != AWAKE:
            lead_ticks += _SLEEPERS_LEAD_SAMPLES * self.network.controller.poll_period
        if self._app_failure or self.handing_over:
            self._limit = ticks_run
        else:
            self._limit = min(
                timeline.next_tick + lead_ticks, self._paced_limit, self._fault_limit, self._credit_limit()
            )
        sample_at = timeline.next_tick
        if not (timeline.failure or is_held_up):  # or else some other node may be waiting for this clock
            sample_at += self._put_off_ticks
        self._review_at = min(self._limit, sample_at, self._renew_credit_at, self.datapath.limit)

    def _credit_limit(self) -> int:
        """How far the targets let this node go. The frames of a leap have left, and need no credit."""
        credited = min(self._credits.values()) if self._credits else UNBOUNDED
        if self.leaps.agreed <= credited:
            return credited
        leapt = min(self.leaps.agreed, self.datapath.idle_sent_until, credited + self._idle_slack)
        return max(credited, leapt)

    def _keep_pace(self, now_s: float) -> None:
        """Once in each quantum, allow the ticks that the wall clock has reached."""
        assert self.epoch_s is not None and self.network.run.slowdown
        if now_s >= self._next_pace_s:
            emulated_s = (now_s - self.epoch_s) / self.network.run.slowdown
            self._paced_limit = self.timeline.clock.ticks_before(emulated_s)
            self._next_pace_s = self._next_quantum_s(now_s)
        self.wake_s = self._next_pace_s
