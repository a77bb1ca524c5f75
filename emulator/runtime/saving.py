"""Keeping a running node's files up to date, and telling its user what is new in them."""

from __future__ import annotations

import time
from dataclasses import replace
from time import monotonic

from emulator.model.absence import Past
from emulator.model.warnings import RunWarning, WarningKind
from emulator.node.messages import Join
from emulator.node.node import RUNNING, Stage
from emulator.runtime import logs
from emulator.runtime.connected_node import ConnectedNode
from emulator.runtime.job import Job
from emulator.store import nodefiles

_SAVE_EVERY_S = 0.5
_NODES_AT_FULL_RATE = 128  # in a larger cluster, each node saves less often
_SAVES_PER_RECORD = 10  # it is rewritten so often, even if only its counts have changed
_THINNED = "It kept one sample in {:,}, and each new extreme of a buffer."


class Saver:
    """Writes one node's samples and record. Its loop calls `save` whenever `due_s` has come.

    A process that takes over after a "crash" fault is given the `samples` of the one before.
    """

    def __init__(self, job: Job, connected: ConnectedNode, samples: nodefiles.SampleWriter | None) -> None:
        self._job = job
        self._connected = connected
        self._node = connected.node
        self._name = connected.node.name

        self.may_write = samples is not None or job.earlier_files is None  # or else not before `claim`
        if self.may_write:
            self.samples = samples or nodefiles.SampleWriter(job.directory, job.network, self._name)
        self.every_s = _SAVE_EVERY_S * max(1.0, len(job.network.nodes) / _NODES_AT_FULL_RATE)
        self.due_s = 0.0
        self._next_record_s = 0.0
        self._last_saved: object = None

        self._warnings_logged = set(self._node.record.warnings)
        self._absences_logged = len(self._node.record.absences)
        self._lost_logged: set[str] = set()

    def claim(self, join: Join | None) -> Past:
        """The node now knows whether it is rejoining, and so whether its earlier files are of this run."""
        job = self._job
        self.due_s = 0.0
        if job.earlier_files is None:
            if join:
                logs.rejoined_without_files(self._name)
            return Past()
        past = job.earlier_files(join.run_key if join else None)
        self.may_write = True
        self.samples = nodefiles.SampleWriter(job.directory, job.network, self._name, earlier=past.record)
        if past.record is None:
            logs.replaced_files(self._name)
            return past
        self._warnings_logged.update(past.record.warnings)
        self._absences_logged = sum(each.returned_tick is not None for each in past.record.absences)
        ticks = self._connected.program.journal.resume()
        return replace(past, ticks_recorded=max(past.ticks_recorded, ticks))

    def save(self, now_s: float) -> None:
        """Write what a killed node should leave behind. Its record is written only when it has news."""
        self.due_s = now_s + self.every_s
        if not self.may_write:
            return
        self.write_samples()
        record = self._node.record
        if self._node.stage in (Stage.BOOTING, Stage.WAITING, RUNNING):  # later news comes with the verdict
            self._log_news()
        news = (
            self._node.stage,
            self._node.epoch_s,
            len(record.events),
            len(record.warnings),
            len(record.lost),
            record.failure,
        )
        if news != self._last_saved or now_s >= self._next_record_s:
            self._next_record_s = now_s + _SAVES_PER_RECORD * self.every_s
            self._last_saved = news
            self.write_record(final=False)

    def _log_news(self) -> None:
        record = self._node.record
        for absence in record.absences[self._absences_logged :]:
            if absence.returned_tick is not None:
                logs.rejoined(self._name, absence.returned_tick)
        self._absences_logged = len(record.absences)
        if not self._job.run_id:  # with no launcher, its user may not see the peer's own word of its return
            for peer in self._lost_logged - record.lost.keys():
                logs.heard_again(self._name, peer)
            self._lost_logged = set(record.lost)
        for warning in record.warnings:
            if warning not in self._warnings_logged:
                logs.warn(warning)
        self._warnings_logged = set(record.warnings)

    def write_samples(self) -> None:
        if booted := self._node.boot_rows[:]:
            nodefiles.append_counters(self._job.directory, self._job.network, self._name, booted)
            del self._node.boot_rows[: len(booted)]
        rows = self._node.timeline.rows
        count = len(rows)  # in an abandoned node, the loop's thread may still add more
        every_before = self.samples.every
        self.samples.write(rows[:count])
        del rows[:count]
        if self.samples.every != every_before:
            self._record_thinning(every_before)

    def _record_thinning(self, every_before: int) -> None:
        record = self._node.record
        if every_before == self._job.network.run.record_every:
            message = (
                f"{self._name} keeps fewer samples than run.record_every asks, since a run with no end keeps"
                f" at most {nodefiles.ENDLESS_BYTES >> 20} MiB for each node. Set run.ticks to keep all."
            )
            record.warnings.append(RunWarning(WarningKind.SAMPLES_THINNED, message, self._name))
        else:
            record.notes.remove(_THINNED.format(every_before))
        record.notes.append(_THINNED.format(self.samples.every))
        record.thinned_to = self.samples.every

    def write_record(self, final: bool) -> None:
        node = self._node
        record = self._connected.record(final)
        if node.first_tick_s is not None:
            to_unix_s = time.time() - monotonic()
            record.first_tick_unix_s = node.first_tick_s + to_unix_s
            record.last_tick_unix_s = max(node.last_tick_s or monotonic(), node.first_tick_s) + to_unix_s
        nodefiles.write_record(self._job.directory, self._job.network, record)
