"""One node's physics from power-on to the start: its samples, its part in the meetings, and its report.

As in the run's `Timeline`, a sample waits only until each source's clock is final up to when the frames then
arriving had left. No frame is needed for that, so a boot costs samples and not ticks.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Mapping

from emulator.model.boot.link import BootLink
from emulator.model.boot.start import LinkReport, Report
from emulator.model.clock import START_PHASE, Clock
from emulator.model.control import Controller, Sample
from emulator.model.network import Network
from emulator.model.oscillator import Oscillator
from emulator.model.records import DOWN, Booted, BootStage, RunFailure, Status
from emulator.model.samples import sample_format
from emulator.model.steering import ControlError, Steering
from emulator.model.timeline import Handover

_SAMPLES_BETWEEN_MEETINGS = 8


class Meetings:
    """When a network's meetings are. They are numbered from 1."""

    def __init__(self, network: Network) -> None:
        assert network.boot
        slowest_hz = min(node.uncorrected_hz for node in network.nodes)
        self._every_s = _SAMPLES_BETWEEN_MEETINGS * network.controller.poll_period / slowest_hz
        self.last = max(1, math.floor(network.boot.timeout_s / self._every_s))
        """The last at which the network may be found stable."""

        longest_s = 0.0  # from the sending of a count to the reading of its last frame
        for link in network.links:
            wire_s = (
                float(link.latency_s) + link.jitter_s + max(link.drift_s_per_s, 0) * network.boot.timeout_s
            )
            longest_s = max(longest_s, wire_s + (link.capacity + 8) / slowest_hz)
        self.to_measure = math.ceil(2 * longest_s / self._every_s) or 1
        """How many meetings later every count has been read, with ample margin."""

    def time_s(self, meeting: int) -> float:
        return meeting * self._every_s


class BootTimeline:
    """One node's oscillator, counters and controller, which `step` moves from sample to sample."""

    def __init__(
        self,
        network: Network,
        name: str,
        law: type[Controller],
        oscillator: Oscillator,
        sources: Mapping[str, Clock],
    ) -> None:
        self.network = network
        self.name = name
        self.oscillator = oscillator
        self.clock = oscillator.clock
        self.steering = Steering(network, name, law)
        self.links = {
            link.source: BootLink(network, link, sources[link.source]) for link in network.inputs[name]
        }
        self._period = network.controller.poll_period
        self._delay = network.controller.delay
        self._power_on_s = network.node(name).power_on_s

        self.time_s = self._power_on_s  # of the last sample
        self.next_count = self._period  # the ticks before the next sample
        self.is_centring = True
        self.rows: list[bytes] = []
        """With counters in place of occupancies, for the caller to take away."""
        self.failure: RunFailure | None = None  # the controller raised an exception
        self._diverged: str | None = None  # why the controller was given up
        self._slipped_uncentred: set[str] = set()
        self._calm_total_ppm = 0.0  # the sum of the corrections since a counter last left its margin
        self._calm_samples = 0
        oscillator.finalise(self.next_count + self._delay + START_PHASE)

    def next_sample_s(self) -> float:
        return self.clock.time_at(self.next_count + START_PHASE)

    def step(self) -> bool:
        """Take the next sample, unless a source's clock holds it up. Returns whether it did."""
        time_s = self.next_sample_s()
        if self.failure or not self.knows_sources_at(time_s):
            return False
        count = self.next_count
        counters = []
        visible = {}  # what the controller is shown: the buffers as they would be if they were endless
        error = 0
        for source, each in self.links.items():
            each.look(self.clock, time_s, count)
            counters.append(each.counter if each.is_up else DOWN)
            if each.is_up:
                visible[source] = each.link.occupancy + each.counter
                error += visible[source] - each.link.set_point
                self._tend(each, time_s, count)

        correction_ppm = self._correction_ppm(Sample(count, count, error, visible))
        self._calm_total_ppm += correction_ppm
        self._calm_samples += 1
        self.time_s = time_s
        self.next_count += self._period
        until_phase = self.next_count + self._delay + START_PHASE
        frequency_hz = self.oscillator.apply_correction(correction_ppm, time_s, until_phase)
        number = count // self._period
        if number % self.network.run.record_every == 0:
            values = (number, time_s, frequency_hz, self.steering.samples_limited, *counters)
            self.rows.append(struct.pack(sample_format(len(counters)), *values))
        return True

    def knows_sources_at(self, time_s: float) -> bool:
        return all(each.is_known_at(time_s) for each in self.links.values())

    def oldest_needed_s(self, source: str) -> float:
        """The earliest time at which a source can still be asked for its phase, now or in the run."""
        buffer = self.links[source].buffer
        margin_s = (buffer.link.capacity + 2) / self.clock.slowest_hz
        return buffer.departure(self.time_s - margin_s) - margin_s

    # At a meeting. Every sample up to its time has been taken, and no later one.

    def is_stable_at(self, time_s: float) -> bool:
        is_on = time_s >= self._power_on_s
        return is_on and not self._diverged and all(each.stable_s is not None for each in self.links.values())

    def stage_at(self, time_s: float) -> BootStage:
        if time_s < self._power_on_s:
            return BootStage.OFF
        if not self.is_centring:
            return BootStage.MEASURING
        return BootStage.STABLE if self.is_stable_at(time_s) else BootStage.SETTLING

    def reframe(self) -> None:
        """Keep the mean correction of the calm as an offset. The counters will now move, back to 0."""
        self.steering.reframe(self._calm_total_ppm / max(self._calm_samples, 1))
        for each in self.links.values():
            each.begin_again(self.next_count - self._period)

    def stop_centring(self, time_s: float) -> int:
        """Returns the count of this node's next tick, which it sends on that tick."""
        self.is_centring = False
        return self.clock.ticks_before(time_s)

    def read_count(self, source: str, frames: bytes, sent_from_s: float) -> None:
        """Measure a link by the frames that its source sent on its first tick from a meeting on."""
        each = self.links[source]
        each.measure(frames, place=each.buffer.source.ticks_before(sent_from_s))

    def report(self, time_s: float) -> Report:
        """What the others need to know of this node. Its sources' clocks must be known at this time."""
        count = self.clock.ticks_before(time_s)
        links = []
        for source, each in self.links.items():
            each.look(self.clock, time_s, count)
            slipped = source in self._slipped_uncentred or (each.has_slipped and not self.is_centring)
            links.append(
                LinkReport(
                    each.is_up,
                    each.stable_s,
                    each.measured_latency,
                    each.occupancy,
                    each.counter,
                    each.slips,
                    slipped,
                )
            )
        # From this count on, every correction so far has taken hold, so the last piece says when a tick is.
        free_count = count + self._delay + 1
        return Report(free_count, self.clock.time_at(free_count), self.clock.rates[-1], self._diverged, links)

    def hand_over(self, booted: Booted) -> Handover:
        """Restate the oscillator in the run's time and ticks. The caller restates the sources' clocks."""
        assert booted.started_s is not None and booted.start_count is not None
        self.oscillator.rebase(booted.started_s, booted.start_count)
        self.steering.samples_limited = 0
        return Handover(self.steering, booted.started_s, booted.start_count, booted.links)

    def _tend(self, link: BootLink, time_s: float, count: int) -> None:
        if not self.is_centring:
            if link.has_slipped:
                self._slipped_uncentred.add(link.link.source)
            return
        link.centre()
        if link.judge_stability(time_s, count):
            self._calm_total_ppm = 0.0
            self._calm_samples = 0

    def _correction_ppm(self, sample: Sample) -> float:
        """A controller that diverges ends the boot only at its timeout, which keeps the outcome fixed."""
        if self._diverged:
            return 0.0
        try:
            return self.steering.correction_ppm(sample)
        except ControlError as error:
            if error.status == Status.DIVERGED:
                self._diverged = f"At count {sample.tick}, the controller of {self.name} {error.cause}."
            else:
                message = (
                    f"During the boot, at count {sample.tick}, the controller of {self.name} {error.cause}."
                )
                self.failure = RunFailure(error.status, message, self.name, traceback=error.traceback)
            return 0.0
