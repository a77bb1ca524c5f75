"""How the analyses alter a network in order to try it again."""

from __future__ import annotations

from dataclasses import replace

from emulator.model.network import Network


def with_capacity(network: Network, capacity: int) -> Network:
    """Every buffer with this capacity, starting half full. The controllers see the same errors as before."""
    links = []
    for link in network.links:
        more = capacity // 2 - link.occupancy
        links.append(
            replace(
                link,
                capacity=capacity,
                occupancy=link.occupancy + more,
                set_point=link.set_point + more,
                logical_latency=link.logical_latency + more,
            )
        )
    return replace(network, links=tuple(links))
