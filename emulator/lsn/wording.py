"""A network's answers as text and as JSON."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, NamedTuple

from emulator.lsn.answers import Equivalence, Order, Relation
from emulator.lsn.grooming import Grooming
from emulator.lsn.network import LSN
from emulator.lsn.walk import Forest, Link, Walk
from emulator.words import columns, count

LISTED = 40  # rows of each list in the text, without --all
SPELT_OUT = 500_000  # links that the fundamental cycles in JSON share, without --all


class _TwoLinkTrip(NamedTuple):
    """The round trip over a link and its reverse."""

    latency: int
    link: Link


def links_json(network: LSN) -> list[dict[str, Any]]:
    return [
        {"source": source, "target": target, "logical_latency": latency}
        for (source, target), latency in network.latencies.items()
    ]


def overview_json(network: LSN, everything: bool, incidence: bool) -> dict[str, Any]:
    """What `overview` says, as plain data. Without `everything`, a very long cycle is not spelt out."""
    matrix = network.incidence_matrix() if incidence else None
    trips = network.round_trips()
    forest = Forest(network.nodes, network.latencies)
    most_links = len(network.nodes) if everything else max(8, SPELT_OUT // max(1, len(forest.chords)))
    cycles = []
    for chord in forest.chords:
        walk = forest.short_cycle(chord, most_links)
        steps = {"nodes": walk and walk.nodes, "forward": walk and walk.forward}
        cycles.append({"link": chord, **steps, "latency": forest.round_trip(chord)})
    smallest = trips.smallest and asdict(trips.smallest)
    return {
        "positive_round_trips": trips.positive,
        "smallest_round_trip": trips.smallest and trips.smallest.latency,
        "smallest_is_proven": trips.proven,
        "smallest_cycle": smallest,
        "offending_cycle": None if trips.positive else smallest,
        "connected": len(forest.parts) <= 1,
        "strongly_connected": len(network.components(strong=True)) <= 1,
        "nodes": network.nodes,
        "links": links_json(network),
        "two_link_round_trips": [
            {"between": link, "latency": trip} for trip, link in _two_link_trips(network)
        ],
        "spanning_tree": forest.links,
        "fundamental_cycles": cycles,
        "incidence_matrix": matrix,
    }


def overview(network: LSN, everything: bool, incidence: bool) -> str:
    """A network's shape, round trips and fundamental cycles. Without `everything`, lists are cut short."""
    matrix = network.incidence_matrix() if incidence else None
    forest = Forest(network.nodes, network.latencies)
    negative = sum(latency < 0 for latency in network.latencies.values())
    strong = len(network.components(strong=True))
    if len(forest.parts) > 1:
        shape = f"in {len(forest.parts):,} separate parts"
    elif strong > 1:
        shape = "connected but not strongly"
    else:
        shape = "strongly connected"
    lines = [
        f"{count(len(network.nodes), 'node')} and {count(len(network.latencies), 'link')}, {shape}. "
        f"Negative latencies: {negative:,}."
    ]
    spell = str if everything else Walk.brief
    trips = network.round_trips()
    if trips.smallest is None:
        lines.append("There is no directed cycle, so no round trip.")
    else:
        verdict = "Every round trip is positive." if trips.positive else "Not every round trip is positive."
        which = "The smallest" if trips.proven else "The smallest found"
        lines.append(f"{verdict} {which} is {trips.smallest.latency}: {spell(trips.smallest)}")
    most = None if everything else LISTED
    pairs = _two_link_trips(network)
    if pairs:
        rows = [(trip, f"{source} -> {target} -> {source}") for trip, (source, target) in pairs[:most]]
        lines += [
            "",
            f"Two-link round trips, from {pairs[0].latency} to {pairs[-1].latency}:",
            *_list(rows, len(pairs)),
        ]
    if forest.chords:
        rows = [(walk.latency, spell(walk)) for walk in map(forest.cycle, forest.chords[:most])]
        lines += ["", "Signed round trips of the fundamental cycles:", *_list(rows, len(forest.chords))]
    else:
        lines += ["", "There is no fundamental cycle, so a relabelling can give every link any latency."]
    if matrix is not None:
        names = ["", *map(_name, network.latencies)]
        cells = [names, *([node, *map(str, row)] for node, row in zip(network.nodes, matrix, strict=True))]
        lines += ["", "Incidence matrix:"]
        lines += [f"  {line}" for line in columns(cells, ">" * len(names))]
    return "\n".join(lines)


def order(found: Order, first: tuple[str, int], second: tuple[str, int]) -> str:
    """Why two events stand as they do."""
    if found.relation == Relation.SAME:
        return "They are one event."
    if first[0] == second[0]:
        return f"Both are on {first[0]}, whose ticks happen in order."
    if found.relation == Relation.BEFORE:
        return _reach(found.there, first, second, "in time")
    if found.relation == Relation.AFTER:
        return _reach(found.back, second, first, "in time")
    there = _reach(found.there, first, second, "too late")
    back = _reach(found.back, second, first, "too late")
    return f"{there}\n{back}"


def _reach(path: Walk | None, sender: tuple[str, int], reader: tuple[str, int], verdict: str) -> str:
    """A sentence on when the quickest path from one event reaches the node of another."""
    source, sent = sender
    target, due = reader
    if path is None:
        return f"No path leads from {source} to {target}."
    return (
        f"The quickest path, {path.brief()}, takes {path.latency}: {source}@{sent} reaches "
        f"{target}@{sent + path.latency}, {verdict} for {target}@{due}."
    )


def equivalence_json(found: Equivalence) -> dict[str, Any]:
    cycle = found.cycle and {
        "nodes": found.cycle[0].nodes,
        "forward": found.cycle[0].forward,
        "latencies": [walk.latency for walk in found.cycle],
    }
    return {"equivalent": bool(found), "offsets": found.offsets, "cycle": cycle, "unshared": found.unshared}


def equivalence(found: Equivalence, network: LSN, first: str, second: str) -> str:
    """Whether the files `first` and `second` are equivalent, and why. `network` is the one in `first`."""
    if found.offsets is not None:
        width = max(map(len, found.offsets), default=0)
        rows = [f"  {node:{width}}  {offset}" for node, offset in found.offsets.items()]
        return "\n".join(["equivalent", f"These offsets to the ticks of {first} give {second}:", *rows])
    if found.cycle:
        here, there = found.cycle
        why = f"The signed round trip of {here} is {here.latency} in {first} and {there.latency} in {second}."
    else:
        link = found.unshared[0]
        why = f"Their graphs differ: only {first if link in network.latencies else second} has {_name(link)}."
        if len(found.unshared) > 1:
            why += f" In all, {len(found.unshared):,} links are in only one of them."
    return f"not equivalent\n{why}"


def _two_link_trips(network: LSN) -> list[_TwoLinkTrip]:
    """One for each pair of nodes that is linked both ways, with the shortest first."""
    latencies = network.latencies
    number = {node: position for position, node in enumerate(network.nodes)}
    trips = [
        _TwoLinkTrip(latency + latencies[target, source], (source, target))
        for (source, target), latency in latencies.items()
        if number[source] < number[target] and (target, source) in latencies
    ]
    return sorted(trips, key=lambda trip: trip.latency)


def _list(rows: list[tuple[int, str]], total: int) -> list[str]:
    """A line for each (number, text), and a last one that says how many of `total` are left out."""
    width = max(len(str(number)) for number, _ in rows)
    lines = [f"  {number:{width}}  {text}" for number, text in rows]
    return lines if total == len(rows) else [*lines, f"  and {total - len(rows):,} more, which --all lists"]


def _name(link: Link) -> str:
    return "->".join(link)


def grooming_json(found: Grooming, measured: LSN) -> dict[str, Any]:
    """The offsets are added to the nodes' ticks, as `relabel` adds them."""
    if found.shortage:
        return {"offsets": None, "links": None, "cycle": found.shortage._asdict()}
    first = found.offsets[measured.nodes[0]] if measured.nodes else 0
    links = [
        {
            "source": source,
            "target": target,
            "measured_latency": latency,
            "inserted": found.inserted[source, target],
        }
        for (source, target), latency in measured.latencies.items()
    ]
    return {
        "offsets": {node: first - offset for node, offset in found.offsets.items()},
        "links": links,
        "cycle": None,
    }


def grooming(found: Grooming, measured: LSN) -> str:
    if found.shortage:
        return f"The wanted latencies cannot be reached: {found.shortage}."
    answer = grooming_json(found, measured)
    offsets = [("node", "offset"), *((node, str(offset)) for node, offset in answer["offsets"].items())]
    links = [("link", "insert"), *(("->".join(link), str(frames)) for link, frames in found.inserted.items())]
    opening = "Add these offsets to the nodes' ticks, and insert these frames in the links' buffers."
    return "\n".join([opening, "", *columns(offsets, "<>"), "", *columns(links, "<>")])
