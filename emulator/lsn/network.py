"""The logical synchrony network."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from types import MappingProxyType


class LSN:
    """A directed graph with an integer logical latency on each link. It never changes."""

    def __init__(self, latencies: Mapping[tuple[str, str], int], nodes: Iterable[str] = ()) -> None:
        self._latencies = dict(latencies)
        self._nodes = tuple(dict.fromkeys([*nodes, *(end for link in latencies for end in link)]))

    @property
    def nodes(self) -> tuple[str, ...]:
        return self._nodes

    @property
    def latencies(self) -> Mapping[tuple[str, str], int]:
        return MappingProxyType(self._latencies)
