"""Seeded loss, duplication and reordering of the datagrams that a node sends."""

from __future__ import annotations

import random
from typing import Generic, TypeVar

from emulator.model.network import TransportSpec

Datagram = TypeVar("Datagram")


class Impairment(Generic[Datagram]):
    """Makes a good network as bad as `[transport]` asks, to show that no result depends on it."""

    def __init__(self, spec: TransportSpec, seed: int) -> None:
        self._spec = spec
        self._random = random.Random(seed)
        self.delayed: list[Datagram] = []  # they leave with the next call of `apply`, behind its datagrams

    def apply(self, datagrams: list[Datagram]) -> list[Datagram]:
        """What is to be sent in place of these datagrams."""
        spec = self._spec
        chance = self._random.random
        overtaken = self.delayed
        self.delayed = []
        passed = []
        for datagram in datagrams:
            if chance() < spec.loss:
                continue
            if spec.duplicate and chance() < spec.duplicate:
                passed.append(datagram)
            if spec.reorder and chance() < spec.reorder:
                self.delayed.append(datagram)
            else:
                passed.append(datagram)
        return passed + overtaken
