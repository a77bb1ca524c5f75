"""The default `slowdown` of a live run.

It follows from the network alone, never from a measurement of the host, because every node of a run must
arrive at the same figure.
"""

from __future__ import annotations

from emulator.model.network import SAMPLES_PER_WALL_S, Network
from emulator.theory.rounding import rounded

COVER_WALL_S = 0.25
"""How late a process may wake before a neighbour runs out of frames ..."""
COVER_NODES = 16
"""... with up to this many nodes. With more they queue for the CPUs, and the cover grows in proportion."""
LINK_FRAMES_PER_WALL_S = 100_000


def default_slowdown(network: Network) -> float:
    """The least slowdown, from 1 up and to two digits, that meets the bounds on cover, frames and samples."""
    hz = {node.name: node.uncorrected_hz for node in network.nodes}
    cover_wall_s = COVER_WALL_S * max(1, len(hz) / COVER_NODES)
    for_cover = 0.0
    for link in network.links:
        # The frames in the buffer and on the wire. A link that starts with none counts as having one.
        in_flight = max(1, network.relative_latency(link))
        for_cover = max(for_cover, cover_wall_s * hz[link.target] / in_flight)
    for_frames = sum(hz[link.source] for link in network.links) / LINK_FRAMES_PER_WALL_S
    for_samples = sum(hz.values()) / network.controller.poll_period / SAMPLES_PER_WALL_S
    return rounded(max(1.0, for_frames, for_samples, for_cover), "up")
