"""The form of a sample, and which samples a run keeps.

With `record_every` above 1, a run keeps every nth sample, the landmarks, and each sample that sets a new
extreme of some link's occupancy. So the summary is the same whatever n is, and wherever a slip later cuts
the run off. `is_regular` and `sets_extreme` are that rule, and work on numbers and on arrays alike.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.model.network import Network
from emulator.model.records import DOWN

_ABOVE_ALL = 2**63 - 1  # the least occupancy of a link that has not been sampled yet


@cache
def sample_dtype(in_degree: int) -> np.dtype[Any]:
    """The record of one sample, for a node with this many incoming links. The nodes' files hold these."""
    return np.dtype(
        [
            ("k", "<i8"),  # the sample's number: it comes after k poll periods
            ("time_s", "<f8"),
            ("frequency_hz", "<f8"),  # what the controller chose
            ("limited", "<i8"),  # how many samples so far were at the controller's limit
            ("occupancy", "<i8", (in_degree,)),  # of each incoming link, or DOWN
        ]
    )


def sample_format(in_degree: int) -> str:
    """The same record for `struct.pack`. Rows are packed as they are made, which costs less than later."""
    return f"<qddq{in_degree}q"


def as_array(rows: Iterable[bytes], in_degree: int) -> NDArray[Any]:
    """Packed rows as one array."""
    return np.frombuffer(bytearray().join(rows), sample_dtype(in_degree))


def landmarks(network: Network) -> tuple[int, ...]:
    """The samples that enclose a node's last quarter of ticks, over which its frequency is reported."""
    ticks = network.run.ticks
    if ticks is None:
        return ()
    period = network.controller.poll_period
    return 3 * ticks // (4 * period), ticks // period


def is_regular(number: Any, every: int, always: Sequence[int]) -> Any:
    """Whether a sample is kept for its number alone."""
    regular = number % every == 0
    for landmark in always:
        regular = regular | (number == landmark)
    return regular


def sets_extreme(occupancy: Any, least: Any, most: Any) -> Any:
    """Whether an occupancy lies outside the range of a link's earlier ones."""
    return (occupancy != DOWN) & ((occupancy < least) | (occupancy > most))


class SampleFilter:
    """Picks the samples to keep from one node's, and remembers each link's extremes in order to do so."""

    def __init__(self, every: int, always: Sequence[int], links: int) -> None:
        self._every = every
        self._always = always
        self._least = [_ABOVE_ALL] * links
        self._most = [DOWN] * links

    def keep_also(self, number: int) -> None:
        self._always = (*self._always, number)

    def keeps(self, number: int, occupancies: Sequence[int]) -> bool:
        """Whether to keep the next sample."""
        if self._every == 1:
            return True
        keep: bool = is_regular(number, self._every, self._always)
        for link, occupancy in enumerate(occupancies):
            if sets_extreme(occupancy, self._least[link], self._most[link]):
                self._least[link] = min(self._least[link], occupancy)
                self._most[link] = max(self._most[link], occupancy)
                keep = True
        return keep

    def sift(self, rows: NDArray[Any]) -> NDArray[np.bool_]:
        """As `keeps`, for many samples at once."""
        occupancies = rows["occupancy"]
        while_up = np.where(occupancies == DOWN, _ABOVE_ALL, occupancies)
        # Row i of each holds the extremes before sample i, and the last row those after all of them.
        least = np.minimum.accumulate(np.vstack([np.array(self._least, np.int64), while_up]))
        most = np.maximum.accumulate(np.vstack([np.array(self._most, np.int64), occupancies]))
        self._least = least[-1].tolist()
        self._most = most[-1].tolist()
        extreme = sets_extreme(occupancies, least[:-1], most[:-1]).any(axis=1)
        keep: NDArray[np.bool_] = extreme | is_regular(rows["k"], self._every, self._always)
        return keep
