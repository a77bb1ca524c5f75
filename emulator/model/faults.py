"""The rules that an injected fault must obey, whether a configuration schedules it or a command sends it."""

from __future__ import annotations

import math

from emulator.errors import InputError
from emulator.model.network import Fault, FaultKind, LinkSpec, Network
from emulator.words import suggestion

LINK_FAULTS = (FaultKind.CUT, FaultKind.RESTORE, FaultKind.LATENCY, FaultKind.CORRUPT)
NODE_FAULTS = (FaultKind.CRASH, FaultKind.RESTART, FaultKind.FREQUENCY)
PARTITION_FAULTS = (FaultKind.PARTITION, FaultKind.HEAL)
"""These have no events of their own. They show as the cuts and restores that they bring about."""

UNDONE_BY = {
    FaultKind.CUT: FaultKind.RESTORE,
    FaultKind.CRASH: FaultKind.RESTART,
    FaultKind.PARTITION: FaultKind.HEAL,
}
"""Each fault that takes links or a node down, with the one that brings them back."""
UNDOES = {undo: harm for harm, undo in UNDONE_BY.items()}

NOT_A_FAULT = "That is not a fault."

# A running oscillator may be set to between a tenth of its nominal frequency and ten times it.
_LEAST_OFFSET_PPM = -900_000
_MOST_OFFSET_PPM = 9_000_000
_MOST_TICKS = 2**52  # past this, a phase cannot count half ticks


def allows_latency(link: LinkSpec, latency_s: float) -> bool:
    """Whether the link can take this latency, which its jitter must never bring down to zero."""
    return link.jitter_s < latency_s < math.inf


def check_fault(fault: Fault, network: Network) -> None:
    """Refuse a fault that this network cannot suffer while it runs. Raises `InputError`.

    The fault comes from outside the configuration, so any of its fields may be missing or out of range.
    """
    for name in (fault.node, fault.source, fault.target, *fault.nodes):
        if name is not None and name not in network.index:
            raise InputError(f"There is no node {name}. {suggestion(name, network.index)}")
    if fault.tick is not None:
        _check_tick(fault.tick, network)
    if fault.kind in PARTITION_FAULTS or fault.nodes:
        _check_partition_fault(fault, network)
    elif fault.node is not None and fault.source is None and fault.target is None:
        _check_node_fault(fault)
    elif fault.node is None and fault.target is not None:
        links = {link.source: link for link in network.inputs[fault.target]}
        if fault.source not in links:
            raise InputError(f"There is no link {fault.source}->{fault.target}.")
        _check_link_fault(fault, links[fault.source])
    else:
        raise InputError(NOT_A_FAULT)


def nodes_to_tell(fault: Fault, network: Network) -> list[str]:
    """The nodes that must be told of a fault that is given by hand. A link's faults act at its target.

    A node announces its own crash or restart as it happens. If that is dated by a tick, its targets must
    know sooner, or what they read would depend on when the news came.
    """
    if fault.kind in PARTITION_FAULTS:
        is_heal = fault.kind == FaultKind.HEAL
        links = [link for link in network.links if is_heal or fault.separates(link.source, link.target)]
        return sorted({link.target for link in links}, key=network.index.__getitem__)
    if fault.node and fault.value is None and fault.tick is not None:
        return [fault.node, *(link.target for link in network.outputs[fault.node])]
    return [fault.node or fault.target or ""]


def _check_tick(tick: int, network: Network) -> None:
    end = network.run.ticks or _MOST_TICKS
    if not 0 <= tick < end:
        raise InputError(f"A fault's tick is counted from its node's start, and must be from 0 to {end - 1}.")


def _check_partition_fault(fault: Fault, network: Network) -> None:
    has_other_fields = (fault.node, fault.source, fault.target, fault.value) != (None,) * 4
    if has_other_fields or bool(fault.nodes) != (fault.kind == FaultKind.PARTITION):
        raise InputError(NOT_A_FAULT)
    if not nodes_to_tell(fault, network):
        raise InputError("No link joins those nodes to any others." if fault.nodes else "There are no links.")


def _check_node_fault(fault: Fault) -> None:
    if fault.kind == FaultKind.FREQUENCY:
        if fault.value is None or not _LEAST_OFFSET_PPM <= fault.value <= _MOST_OFFSET_PPM:
            raise InputError("An offset must keep the oscillator within a factor of 10 of its frequency.")
    elif fault.kind not in NODE_FAULTS or fault.value is not None:
        raise InputError(NOT_A_FAULT)


def _check_link_fault(fault: Fault, link: LinkSpec) -> None:
    if fault.kind == FaultKind.LATENCY:
        if fault.value is None or not allows_latency(link, fault.value):
            raise InputError(f"A latency must be more than {link.jitter_s:g} s on {link.name}.")
    elif fault.kind == FaultKind.CORRUPT:
        if fault.value is None or not 0 <= fault.value <= 1:
            raise InputError("A rate is the chance that each bit flips, from 0 to 1.")
    elif fault.kind not in LINK_FAULTS or fault.value is not None:
        raise InputError(NOT_A_FAULT)
