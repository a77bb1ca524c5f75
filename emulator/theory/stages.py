"""A network's life, cut into stages at every fault that clocks can feel and at every reframing."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from emulator.model.faults import UNDOES
from emulator.model.network import Fault, FaultKind, Network
from emulator.theory.faults import after_faults


@dataclass(frozen=True)
class Stage:
    """A stretch of time in which only ramps, drifts and noise change the network."""

    start_s: float
    end_s: float  # infinite for the last
    faults: list[Fault]  # those with which it begins
    network: Network  # what is up in it, with the offsets and latencies that faults have set


def felt_faults(network: Network) -> list[Fault]:
    """The faults that move a clock or a buffer."""
    return [fault for fault in network.faults if fault.kind != FaultKind.CORRUPT]


def reframings_s(network: Network) -> dict[str, float]:
    """About how long after its start each node's controller reframes. Infinite if it never does."""
    slowest_hz = min(node.uncorrected_hz for node in network.nodes)
    return {
        name: math.inf if controller.reframes_at is None else controller.reframes_at / slowest_hz
        for name, controller in zip(network.index, network.controllers, strict=True)
    }


def disturbances_s(network: Network) -> list[float]:
    """The times of the start, the faults and the reframings, in order. A restarted node reframes again."""
    faults = felt_faults(network)
    waits_s = reframings_s(network)
    again_s = [fault.at_s + waits_s[fault.node or ""] for fault in faults if fault.kind == FaultKind.RESTART]
    times_s = {0.0, *(fault.at_s for fault in faults), *waits_s.values(), *again_s}
    return sorted(times_s - {math.inf})


def stages(network: Network, also_at_s: Iterable[float] = ()) -> Iterator[Stage]:
    """Every stage in order. `also_at_s` are further times at which one is to begin."""
    faults_at: dict[float, list[Fault]] = defaultdict(list)
    for fault in felt_faults(network):
        faults_at[fault.at_s].append(fault)
    in_force: dict[object, Fault] = {}  # the latest fault of each kind at each place
    left = replace(network, faults=()) if network.faults else network
    for start_s, end_s in pairwise(sorted({*disturbances_s(network), *also_at_s, math.inf})):
        faults = faults_at[start_s]
        for fault in faults:
            if fault.kind == FaultKind.HEAL:
                in_force = {key: old for key, old in in_force.items() if old.kind != FaultKind.PARTITION}
            else:
                place = (fault.node, fault.source, fault.target, fault.nodes)
                in_force[UNDOES.get(fault.kind, fault.kind), place] = fault
        if faults:
            left = after_faults(network, in_force.values())
        yield Stage(start_s, end_s, faults, left)
