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


def allows_latency(link: LinkSpec, latency_s: float) -> bool:
    """Whether the link can take this latency, which its jitter must never bring down to zero."""
    return link.jitter_s < latency_s < math.inf


def check_fault(fault: Fault, network: Network) -> None:
    """Refuse a fault that this network cannot suffer while it runs. Raises `InputError`.

    The fault comes from outside the configuration, so any of its fields may be missing or out of range.
    """
    for name in (fault.node, fault.source, fault.target):
        if name is not None and name not in network.index:
            raise InputError(f"There is no node {name}. {suggestion(name, network.index)}")
    if fault.node is not None and fault.source is None and fault.target is None:
        _check_node_fault(fault)
    elif fault.node is None and fault.target is not None:
        links = {link.source: link for link in network.inputs[fault.target]}
        if fault.source not in links:
            raise InputError(f"There is no link {fault.source}->{fault.target}.")
        _check_link_fault(fault, links[fault.source])
    else:
        raise InputError(NOT_A_FAULT)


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
