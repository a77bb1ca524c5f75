"""The form of a sample, and which samples a run keeps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emulator.model.network import Network
from emulator.model.records import DOWN

Row = tuple[int, float, float, int, list[int]]
"""One sample, with the fields of `sample_dtype`."""


@cache
def sample_dtype(in_degree: int) -> np.dtype[Any]:
    """Sample number, time, chosen frequency, samples so far at the limit, and each input's occupancy."""
    head = [("k", "<i8"), ("time_s", "<f8"), ("frequency_hz", "<f8"), ("limited", "<i8")]
    return np.dtype([*head, ("occupancy", "<i8", (in_degree,))])


def landmarks(network: Network) -> tuple[int, ...]:
    """The samples that enclose a node's last quarter of ticks."""
    ticks, period = network.run.ticks, network.controller.poll_period
    return () if ticks is None else (3 * ticks // (4 * period), ticks // period)


class SampleFilter:
    """Keeps every nth sample, the landmarks, and each that sets a new extreme of some link's occupancy.

    So the summary is the same whatever n is, and wherever a slip later cuts the run off.
    """

    def __init__(self, every: int, always: Sequence[int], links: int) -> None:
        self._every, self._always = every, always
        self._least = [math.inf] * links
        self._most = [-math.inf] * links

    def keeps(self, number: int, occupancies: Sequence[int]) -> bool:
        if self._every == 1:
            return True
        keep = number % self._every == 0 or number in self._always
        for i, occupancy in enumerate(occupancies):
            if occupancy != DOWN and not self._least[i] <= occupancy <= self._most[i]:
                self._least[i], self._most[i] = min(self._least[i], occupancy), max(self._most[i], occupancy)
                keep = True
        return keep

    def sift(self, rows: NDArray[Any]) -> NDArray[np.bool_]:
        """As `keeps`, on the first rows that a new sieve is given, all at once."""
        occupancies = rows["occupancy"]
        most = np.maximum.accumulate(occupancies)
        least = np.minimum.accumulate(np.where(occupancies == DOWN, -(DOWN + 1), occupancies))
        keep: NDArray[np.bool_] = (rows["k"] % self._every == 0) | np.isin(rows["k"], self._always)
        keep[:1] |= (occupancies[:1] != DOWN).any(axis=1)
        keep[1:] |= ((most[1:] != most[:-1]) | (least[1:] != least[:-1])).any(axis=1)
        if len(rows):
            self._least, self._most = least[-1].tolist(), most[-1].tolist()
        return keep
