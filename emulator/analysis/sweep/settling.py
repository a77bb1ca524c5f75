"""How long a run took to settle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from emulator.analysis.convergence import ROUNDING_FRAMES, SWING_SHARE, judge_clocks
from emulator.model.network import Network
from emulator.model.records import Event
from emulator.store.samples import Samples


def settling_time_s(network: Network, samples: Samples, events: Sequence[Event] = ()) -> float | None:
    """The time from which every buffer stays near its final level. None unless the run converged."""
    judgement = judge_clocks(network, samples, events)
    if judgement.reason:
        return None
    swing = max(window.swing for window in judgement.windows.values())
    settled_s = 0.0
    for name, window in judgement.windows.items():
        band = np.maximum(ROUNDING_FRAMES / 2 + SWING_SHARE * swing, window.spread)
        for chunk in samples(name):
            occupancy = chunk["occupancy"][:, window.columns].astype(float)
            outside = (abs(occupancy - window.level) > band).any(axis=1)
            settled_s = max(settled_s, float(chunk["time_s"][outside].max(initial=0)))
    return settled_s
