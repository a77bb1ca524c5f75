"""A boot in one process: every node's `BootTimeline`, taken in order of emulated time."""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from emulator import progress
from emulator.engines.outcome import Outcome, Unfinished
from emulator.model.boot.link import count_frames
from emulator.model.boot.start import Start, agree
from emulator.model.boot.timeline import BootTimeline, Meetings
from emulator.model.control import Controller
from emulator.model.network import Network
from emulator.model.oscillator import Oscillator
from emulator.model.records import NodeRecord, earliest
from emulator.model.samples import as_array
from emulator.model.timeline import Handover

_MEETINGS_BETWEEN_TIDYING = 128


@dataclass
class BootOutcome:
    """How a boot ended, what each node takes into the run if there is one, and the samples on the way."""

    start: Start
    handovers: dict[str, Handover]
    counters: dict[str, NDArray[Any]]  # of `sample_dtype`, with counters in place of occupancies


def simulate(
    network: Network, laws: Mapping[str, type[Controller]], oscillators: Mapping[str, Oscillator]
) -> BootOutcome:
    """Boot the network. If that goes well, the oscillators are left in the run's time and ticks."""
    boot = _Boot(network, laws, oscillators)
    try:
        start = boot.run()
        boot.tidy()
        timelines = {} if start.failure else boot.timelines
        handovers = {name: timeline.hand_over(start.nodes[name]) for name, timeline in timelines.items()}
        return BootOutcome(start, handovers, boot.counters())
    except KeyboardInterrupt:
        records = list(map(NodeRecord, network.index))
        raise Unfinished(Outcome(records, {}, None, boot.counters())) from None


class _Boot:
    """The earliest sample in the network never has to wait, so that is always the one taken."""

    def __init__(
        self, network: Network, laws: Mapping[str, type[Controller]], oscillators: Mapping[str, Oscillator]
    ) -> None:
        clocks = {name: oscillator.clock for name, oscillator in oscillators.items()}
        self._network = network
        self._meetings = Meetings(network)
        self.timelines = {
            name: BootTimeline(network, name, laws[name], oscillators[name], clocks) for name in network.index
        }
        self._queue = sorted((each.next_sample_s(), name) for name, each in self.timelines.items())
        self._meeting = 0
        self._tidyings = 0

    def run(self) -> Start:
        timelines = self.timelines.values()
        is_stable = self._settle()
        if is_stable and self._network.reframes_when_stable:
            for timeline in timelines:
                timeline.reframe()
            is_stable = self._settle()
        if is_stable:
            self._measure()
        if failure := earliest(timeline.failure for timeline in timelines):
            return Start({}, failure)
        time_s = self._meetings.time_s(self._meeting)
        reports = {name: timeline.report(time_s) for name, timeline in self.timelines.items()}
        return agree(self._network, reports, is_stable=is_stable)

    def _settle(self) -> bool:
        """Go on to the first meeting at which all are stable. Returns whether there is one in time."""
        while self._meeting < self._meetings.last and self._go_to(self._meeting + 1):
            time_s = self._meetings.time_s(self._meeting)
            if all(timeline.is_stable_at(time_s) for timeline in self.timelines.values()):
                return True
            if self._meeting % _MEETINGS_BETWEEN_TIDYING == 0:
                self.tidy()
        return False

    def _measure(self) -> None:
        time_s = self._meetings.time_s(self._meeting)
        counts = {name: timeline.stop_centring(time_s) for name, timeline in self.timelines.items()}
        for link in self._network.links:
            frames = count_frames(counts[link.source], link.frame_size)
            self.timelines[link.target].read_count(link.source, frames, time_s)
        self._go_to(self._meeting + self._meetings.to_measure)

    def _go_to(self, meeting: int) -> bool:
        """Take the samples up to a meeting. Returns False if a controller raises an exception on the way."""
        progress.tell("Booting")
        self._meeting = meeting
        queue = self._queue
        while queue[0][0] <= self._meetings.time_s(meeting):
            _, name = queue[0]
            timeline = self.timelines[name]
            passed = timeline.step()
            assert passed
            if timeline.failure:
                return False
            heapq.heapreplace(queue, (timeline.next_sample_s(), name))
        return True

    def counters(self) -> dict[str, NDArray[Any]]:
        """Each node's samples so far."""
        return {name: as_array(each.rows, len(each.links)) for name, each in self.timelines.items()}

    def tidy(self) -> None:
        """Join the new rows into one, and drop the pieces of clocks that nothing will look at again."""
        joined = self._tidyings
        self._tidyings += 1
        for name, timeline in self.timelines.items():
            timeline.rows[joined:] = [
                b"".join(timeline.rows[joined:])
            ]  # in one step, which Ctrl-C cannot split
            needed_s = [
                self.timelines[link.target].oldest_needed_s(name) for link in self._network.outputs[name]
            ]
            timeline.clock.forget(min([timeline.time_s, *needed_s]))
