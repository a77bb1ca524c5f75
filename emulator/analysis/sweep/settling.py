"""How soon a run settled, and how much its clocks still hop once it has.

Occupancies are whole frames, and at a high gain a whole transient moves them by only one or two. So settling
is measured on what lies behind them: the phase of each link's source against its target, which the times
of the samples give to a small fraction of a frame.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from emulator.analysis.convergence import judge_clocks
from emulator.analysis.window import Window
from emulator.model.network import FaultKind, Network
from emulator.model.records import Event
from emulator.store.result import Convergence
from emulator.store.samples import Chunk, Samples

LEFT_SHARE = 0.02  # of the largest move: what is still to go when a run counts as settled ...
LEAST_FRAMES = 0.1  # ... or this, if it is more


@dataclass(frozen=True)
class Settling:
    """The figures are None unless the run converged."""

    convergence: Convergence
    reason: str | None = None  # why it did not, as a clause
    time_s: float | None = None
    ripple_ppm: float | None = None  # from the lowest frequency of a settled clock to its highest


class _Approach(NamedTuple):
    """How one link's phase came to its final range. The start counts as a sample."""

    time_s: Chunk
    outside_frames: Chunk  # how far it was from that range


def settling(network: Network, samples: Samples, events: Sequence[Event] = ()) -> Settling:
    judgement = judge_clocks(network, samples, events)
    if judgement.convergence != Convergence.CONVERGED:
        return Settling(judgement.convergence, judgement.reason)
    rows = {name: np.concatenate(list(samples(name))) for name in judgement.windows}

    # A link's ends may part without bound while it is down, which is no move that the controllers make.
    since_s = max((event.time_s for event in events if event.kind == FaultKind.RESTORE), default=0.0)
    largest_move = 0.0
    for approach in _approaches(network, rows, judgement.windows):
        largest_move = max(largest_move, approach.outside_frames[approach.time_s >= since_s].max(initial=0))
    band = max(LEFT_SHARE * largest_move, LEAST_FRAMES)
    time_s = 0.0
    for approach in _approaches(network, rows, judgement.windows):
        outside = np.flatnonzero(approach.outside_frames > band)
        if len(outside):
            time_s = max(time_s, float(approach.time_s[outside[-1] + 1]))

    ripple_ppm = max(
        1e6
        * float(np.ptp(rows[name]["frequency_hz"][_in_window(network, rows[name], window)]))
        / window.mean_hz
        for name, window in judgement.windows.items()
    )
    return Settling(Convergence.CONVERGED, time_s=time_s, ripple_ppm=round(ripple_ppm, 6))


def _in_window(network: Network, rows: Chunk, window: Window) -> Chunk:
    inside: Chunk = rows["k"] >= rows["k"][-1] - window.ticks // network.controller.poll_period
    return inside


def _approaches(
    network: Network, rows: Mapping[str, Chunk], windows: Mapping[str, Window]
) -> Iterator[_Approach]:
    """One for each link that is up at the end."""
    period = network.controller.poll_period
    for name, window in windows.items():
        own = rows[name]
        time_s = np.append(0.0, own["time_s"])
        settled = np.append(False, _in_window(network, own, window))
        for column in window.columns:
            source = rows[network.inputs[name][column].source]
            # One more point carries the source's clock on past its last sample, at its mean frequency.
            last = source[-1]
            beyond_s = 2 * max(last["time_s"], time_s[-1])
            beyond_k = last["k"] + (beyond_s - last["time_s"]) * window.mean_hz / period
            source_k = np.interp(
                time_s, np.r_[0.0, source["time_s"], beyond_s], np.r_[0, source["k"], beyond_k]
            )
            phase = (source_k - np.append(0, own["k"])) * period
            final = phase[settled]
            yield _Approach(time_s, abs(phase - phase.clip(final.min(), final.max())))
