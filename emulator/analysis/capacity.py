"""How large a network's buffers must be, found by predicting it with other capacities."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emulator.engines.outcome import Outcome
from emulator.engines.predict import simulate
from emulator.engines.requirements import has_imperfections
from emulator.model.network import Network
from emulator.model.records import DOWN, SLIPS, Status

_UNLIMITED_FRAMES = 2**40  # a capacity that no run fills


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


def capacity_needed(network: Network, outcome: Outcome) -> int | None:
    """An even capacity with which buffers that start half full never slip. None if the run fails with any.

    `outcome` is the prediction of the network as it is.
    """
    if outcome.failure and outcome.failure.status in SLIPS:
        network = with_capacity(network, _UNLIMITED_FRAMES)
        outcome = simulate(network)
    if outcome.failure:
        return None
    furthest = _furthest_from_start(network, outcome)
    if all(link.capacity == 2 * furthest and link.occupancy == furthest for link in network.links):
        return 2 * furthest  # this very run has shown that it is enough
    # Samples fall half-way between ticks, and so may be a frame short of what a tick or an arrival meets.
    capacity = 2 * (furthest + 1)
    if _samples_tell_all(network, outcome):
        return capacity
    return search_from(network, capacity)


def _furthest_from_start(network: Network, outcome: Outcome) -> int:
    """The most frames by which any sampled occupancy differs from its buffer's first."""
    furthest = 0
    for name, rows in outcome.samples.items():
        starts = np.array([link.occupancy for link in network.inputs[name]], int)
        occupancy = np.where(rows["occupancy"] == DOWN, starts, rows["occupancy"])
        furthest = max(furthest, int(abs(occupancy - starts).max(initial=0)))
    return furthest


def _samples_tell_all(network: Network, outcome: Outcome) -> bool:
    """Whether no two clocks can part by half a frame between one sample and the next."""
    if network.faults or network.run.record_every > 1 or has_imperfections(network):
        return False
    uncorrected_hz = np.array([node.uncorrected_hz for node in network.nodes])
    chosen_hz = [rows["frequency_hz"] for rows in outcome.samples.values()]
    rates_hz = np.concatenate([uncorrected_hz, *chosen_hz])
    return bool((rates_hz.max() / rates_hz.min() - 1) * network.controller.poll_period < 0.5)


def search_from(network: Network, capacity: int) -> int | None:
    """The least even capacity, from this one up, with no slip: by doubling steps, and then by bisection."""
    too_small = capacity - 2
    step = 2
    while True:
        failure = simulate(with_capacity(network, capacity)).failure
        if failure is None:
            break
        # A boot that has become stable fails only for want of room.
        if failure.status not in (*SLIPS, Status.BOOT_FAILED) or capacity > _UNLIMITED_FRAMES:
            return None
        too_small = capacity
        capacity += step
        step *= 2
    while capacity - too_small > 2:
        middle = (capacity + too_small) // 4 * 2  # rounded down to an even number
        if simulate(with_capacity(network, middle)).failure:
            too_small = middle
        else:
            capacity = middle
    return capacity
