"""The network that is left once some faults have struck."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal

from emulator.model.network import Fault, FaultKind, Network
from emulator.model.records import Event


def as_fault(event: Event) -> Fault:
    """The fault that an event records. An event on a link has the link's target as its `node`."""
    if event.source is None:
        return Fault(event.time_s, event.kind, node=event.node, value=event.value)
    return Fault(event.time_s, event.kind, source=event.source, target=event.node, value=event.value)


def connected_parts(network: Network) -> list[Network]:
    """The networks into which this one falls, whichever way its links point. Each keeps its order."""
    neighbours: list[list[int]] = [[] for _ in network.nodes]
    for source, target in zip(network.source_positions, network.target_positions, strict=True):
        neighbours[source].append(target)
        neighbours[target].append(source)
    part_of: dict[int, int] = {}  # by a node's position: that of its part's first node
    for first in range(len(neighbours)):
        if first in part_of:
            continue
        part_of[first] = first
        found = [first]
        for node in found:  # the list grows as the search goes
            for neighbour in neighbours[node]:
                if neighbour not in part_of:
                    part_of[neighbour] = first
                    found.append(neighbour)
        if len(found) == len(neighbours):
            return [network]

    nodes = defaultdict(list)
    for position, spec in enumerate(network.nodes):
        nodes[part_of[position]].append(spec)
    links = defaultdict(list)
    for source, link in zip(network.source_positions, network.links, strict=True):
        links[part_of[source]].append(link)
    return [replace(network, nodes=tuple(own), links=tuple(links[first])) for first, own in nodes.items()]


def after_faults(network: Network, faults: Iterable[Fault]) -> Network:
    """The nodes and links that are still up after these faults, with their new offsets and latencies.

    The faults must be in order of time. Every link keeps its λ, and the result has no faults of its own.
    """
    crashed: set[str | None] = set()
    cut: set[tuple[str | None, str | None]] = set()
    partitions: list[Fault] = []
    offsets_ppm: dict[str | None, Decimal] = {}
    latencies_s: dict[tuple[str | None, str | None], Decimal] = {}
    for fault in faults:
        match fault.kind:
            case FaultKind.CRASH:
                crashed.add(fault.node)
            case FaultKind.RESTART:
                crashed.discard(fault.node)
            case FaultKind.CUT:
                cut.add((fault.source, fault.target))
            case FaultKind.RESTORE:
                cut.discard((fault.source, fault.target))
            case FaultKind.PARTITION:
                partitions.append(fault)
            case FaultKind.HEAL:
                partitions.clear()
            case FaultKind.FREQUENCY if fault.value is not None:
                offsets_ppm[fault.node] = Decimal(fault.value)
            case FaultKind.LATENCY if fault.value is not None:
                latencies_s[fault.source, fault.target] = Decimal(fault.value)

    if not (crashed or cut or partitions or offsets_ppm or latencies_s or network.faults):
        return network  # with all that it has worked out and kept

    nodes = []
    for node in network.nodes:
        if node.name in crashed:
            continue
        if node.name in offsets_ppm:
            node = replace(node, offset_ppm=offsets_ppm[node.name])
        nodes.append(node)
    if not (crashed or cut or partitions or latencies_s):
        return replace(network, nodes=tuple(nodes), faults=())

    links = []
    for link in network.links:
        ends = (link.source, link.target)
        if ends in cut or link.source in crashed or link.target in crashed:
            continue
        if partitions and any(partition.separates(*ends) for partition in partitions):
            continue
        if ends in latencies_s:
            link = replace(link, latency_s=latencies_s[ends])
        links.append(link)
    return replace(network, nodes=tuple(nodes), links=tuple(links), faults=())
