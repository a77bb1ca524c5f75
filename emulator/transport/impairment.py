"""Seeded loss, duplication and reordering of the datagrams that a node sends."""

from __future__ import annotations

import random
from typing import Generic, TypeVar

from emulator.model.network import TransportSpec

Datagram = TypeVar("Datagram")


class Impairment(Generic[Datagram]):
    def __init__(self, spec: TransportSpec, seed: int) -> None:
        self._spec = spec
        self._random = random.Random(seed)
        self.delayed: list[Datagram] = []  # each leaves after the next datagrams that do, or on `release`

    def apply(self, datagrams: list[Datagram]) -> list[Datagram]:
        spec, chance, passed = self._spec, self._random.random, []
        overtaken = self.release()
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

    def release(self) -> list[Datagram]:
        delayed, self.delayed = self.delayed, []
        return delayed
