"""The trial: a short prediction, and what it has shown of a network."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from emulator.analysis.convergence import judge_clocks
from emulator.analysis.window import Window
from emulator.engines import predict
from emulator.engines.requirements import has_imperfections
from emulator.model.network import BUNDLED_CONTROLLERS, FaultKind, Network
from emulator.model.records import DOWN
from emulator.store.samples import in_memory
from emulator.theory.outlook import Seen
from emulator.theory.stages import disturbances_s

_LOCKED_SHARE = 0.05  # of its own wobble, by which a phase that is locked may still seem to move
_LEAST_LOCKED_SAMPLES = 16
_TIE_FRAMES = 1e-6


class Trial:
    """A prediction of a network's first `ticks`, which may be fewer or more than its run has."""

    def __init__(self, network: Network, ticks: int) -> None:
        self.ticks = ticks
        self.network = replace(network, run=replace(network.run, ticks=ticks, record_every=1)).as_exact()
        outcome = predict.simulate(self.network)
        self.failure = outcome.failure
        self.samples = outcome.samples
        events = [event for record in outcome.records for event in record.events]
        self._events = sorted(events, key=lambda event: event.time_s)

    @cached_property
    def seen(self) -> Seen:
        """Where it leaves the buffers. That is when the first node ends, since the others then lose it."""
        network = self.network
        if self.failure:
            return Seen()
        # A node takes no samples while it is crashed, so only those that took their last can tell the time.
        last_k = self.ticks // network.controller.poll_period
        ends_s = [
            rows["time_s"][-1] for rows in self.samples.values() if len(rows) and rows["k"][-1] == last_k
        ]
        until_s = float(min(ends_s, default=0.0))
        disturbed_s = max(time_s for time_s in disturbances_s(network) if time_s <= until_s)
        occupancy: dict[str, int] = {}
        for name, rows in self.samples.items():
            recent = rows[(rows["time_s"] > disturbed_s) & (rows["time_s"] <= until_s)]
            if len(recent):
                levels = zip(network.inputs[name], recent["occupancy"][-1].tolist(), strict=True)
                occupancy |= {link.name: frames for link, frames in levels if frames != DOWN}
        restores: Counter[str] = Counter()
        restored = {}
        for event in self._events:
            if event.kind == FaultKind.RESTORE and event.logical_latency is not None:
                link = f"{event.source}->{event.node}"
                restores[link] += 1
                restored[link, restores[link]] = event.logical_latency
        return Seen(until_s, occupancy, restored)

    @cached_property
    def windows(self) -> dict[str, Window]:
        """The end of each running node's samples if the network has come to rest for good. Else empty."""
        network = self.network
        # Noise may yet do what it has not done so far, and so may a controller of the user's.
        if (
            self.failure
            or has_imperfections(network)
            or network.overall_controller.kind not in BUNDLED_CONTROLLERS
        ):
            return {}
        if self.seen.until_s <= disturbances_s(network)[-1]:
            return {}
        return dict(judge_clocks(network, in_memory(self.samples), self._events).windows)

    @cached_property
    def wobble_frames(self) -> float | None:
        """How far neighbouring clocks still move against each other, if they are locked. None if not.

        A buffer can look at rest while its clocks creep toward the next whole frame, and the controllers
        react only when they get there. The times of the samples show the phases, and so show that creep.
        """
        network = self.network
        if not self.windows or network.overall_controller.ki:  # an integral may creep for ever
            return None
        samples = min(window.ticks for window in self.windows.values()) // network.controller.poll_period
        if samples < _LEAST_LOCKED_SAMPLES:
            return None
        wobble = 0.0
        for name, window in self.windows.items():
            for column in window.columns:
                own_s = self.samples[name]["time_s"][-2 * samples :]
                other_s = self.samples[network.inputs[name][column].source]["time_s"][-2 * samples :]
                if min(len(own_s), len(other_s)) < 2 * samples:
                    return None
                earlier, later = np.split((own_s - other_s) * window.mean_hz, 2)
                moved = max(abs(later.max() - earlier.max()), abs(later.min() - earlier.min()))
                if moved > _LOCKED_SHARE * np.ptp(later) + _TIE_FRAMES:
                    return None
                wobble = max(wobble, float(np.ptp(later)))
        return wobble
