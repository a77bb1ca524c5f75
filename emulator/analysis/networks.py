"""What the analyses ask of a network, and how they alter one to try it again."""

from __future__ import annotations

from dataclasses import replace

from emulator.errors import InputError
from emulator.model.network import Network


def require_end(network: Network, command: str) -> None:
    if network.run.ticks is None:
        raise InputError(
            f"{network.name}: `{command}` needs an end, and [run] has neither ticks nor duration.\n"
            "Set run.ticks or run.duration in the file, or add --set run.ticks=1_000_000."
        )


def with_depth(network: Network, capacity: int) -> Network:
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
