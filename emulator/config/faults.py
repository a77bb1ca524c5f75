"""[[fault]]: each entry checked by itself, and then all of them as a sequence."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from emulator.config import schema
from emulator.config.errors import ConfigError, Key
from emulator.config.graph import Ends, ends_of, stops_clock
from emulator.config.places import check_known
from emulator.config.quantities import Dimension, format_quantity
from emulator.model.faults import NODE_FAULTS, PARTITION_FAULTS, UNDOES, UNDONE_BY, allows_latency
from emulator.model.network import Fault, FaultKind, LinkSpec, NodeSpec, tick_dater


class ValueKey(NamedTuple):
    """The key of a [[fault]] that gives its `Fault.value`."""

    name: str
    dimension: Dimension | None  # None for a plain number
    example: str


VALUE_KEYS = {
    FaultKind.FREQUENCY: ValueKey("offset", "ppm", '"+40 ppm"'),
    FaultKind.LATENCY: ValueKey("latency", "time", '"1 us"'),
    FaultKind.CORRUPT: ValueKey("rate", None, "1e-6"),
}
"""The kinds of fault that have a value."""

_NODE_KEYS = ("node",)
_LINK_KEYS = ("between", "source", "target")


class _Located(NamedTuple):
    """A fault, with the entry that it comes from."""

    key: Key
    fault: Fault


def resolve_faults(
    entries: Sequence[schema.Fault], nodes: Mapping[str, NodeSpec], links: Mapping[Ends, LinkSpec]
) -> tuple[Fault, ...]:
    """The faults in order of time. An entry with `between` makes one for each direction."""
    if not entries:
        return ()
    time_of_tick_s = tick_dater(nodes.values())
    located = []
    for index, entry in enumerate(entries):
        key = ("fault", index)
        _refuse_unused_keys(entry, key)
        at_s = _time_of(entry, key, time_of_tick_s)
        unplaced = Fault(at_s, entry.kind, value=_value_of(entry, key), tick=entry.tick)
        if entry.kind in NODE_FAULTS:
            located.append(_Located(key, _node_fault(unplaced, entry, key, nodes)))
        elif entry.kind == FaultKind.PARTITION:
            located.append(_Located(key, replace(unplaced, nodes=_partition(entry, key, nodes, links))))
        elif entry.kind == FaultKind.HEAL:
            located.append(_Located(key, unplaced))
        else:
            for ends in ends_of(entry, key, nodes):
                link = _find_link(ends, key, links)
                located.append(_Located(key, _link_fault(unplaced, key, link)))
    located.sort(key=lambda one: one.fault.at_s)
    _check_dating(located, links)
    _check_sequence(located)
    return tuple(one.fault for one in located)


def when(fault: Fault) -> str:
    """As in "at 2 ms" or "on tick 1000"."""
    return f"at {format_quantity(fault.at_s, 'time')}" if fault.tick is None else f"on tick {fault.tick}"


def _time_of(entry: schema.Fault, key: Key, time_of_tick_s: Callable[[int], float]) -> float:
    if entry.tick is None:
        if entry.at is None:
            raise ConfigError(key, 'at or tick is missing. Add one: at = "2 ms", or tick = 1000.')
        return float(entry.at)
    if entry.at is not None:
        raise ConfigError((*key, "tick"), "at and tick both say when this fault happens. Keep one.")
    return time_of_tick_s(entry.tick)


def _refuse_unused_keys(entry: schema.Fault, key: Key) -> None:
    if entry.kind in NODE_FAULTS:
        used = list(_NODE_KEYS)
        takes = "a node"
    elif entry.kind == FaultKind.PARTITION:
        used = ["nodes"]
        takes = "nodes, which lists one side"
    elif entry.kind == FaultKind.HEAL:
        used = []
        takes = "an at or a tick, since it undoes every partition"
    else:
        used = list(_LINK_KEYS)
        takes = "a link (between, or source and target)"
    if value_key := VALUE_KEYS.get(entry.kind):
        used.append(value_key.name)
        takes += f" and its new {value_key.name}"
    value_names = [other.name for other in VALUE_KEYS.values()]
    for name in (*_NODE_KEYS, "nodes", *_LINK_KEYS, *value_names):
        if getattr(entry, name) is not None and name not in used:
            raise ConfigError((*key, name), f'a "{entry.kind}" fault takes only {takes}. Remove {name}.')


def _value_of(entry: schema.Fault, key: Key) -> float | None:
    value_key = VALUE_KEYS.get(entry.kind)
    if value_key is None:
        return None
    value = getattr(entry, value_key.name)
    if value is None:
        raise ConfigError(
            key, f'a "{entry.kind}" fault needs a value. Add one: {value_key.name} = {value_key.example}.'
        )
    return float(value)


def _node_fault(fault: Fault, entry: schema.Fault, key: Key, nodes: Mapping[str, NodeSpec]) -> Fault:
    if entry.node is None:
        first_node = next(iter(nodes))
        raise ConfigError(key, f'a "{entry.kind}" fault needs a node. Add one: node = "{first_node}".')
    check_known(entry.node, nodes, (*key, "node"))
    if fault.value is not None and stops_clock(nodes[entry.node].wander_ppm, offset_ppm=fault.value):
        raise ConfigError(
            (*key, "offset"), f"with its wander, this could stop {entry.node}'s clock. Raise it."
        )
    return replace(fault, node=entry.node)


def _find_link(ends: Ends, key: Key, links: Mapping[Ends, LinkSpec]) -> LinkSpec:
    if ends in links:
        return links[ends]
    if ends.reversed() in links:
        fix = f'Write source = "{ends.target}" and target = "{ends.source}".'
    else:
        fix = "Name two neighbours."
    raise ConfigError(key, f"there is no link {ends.name}. {fix}")


def _link_fault(fault: Fault, key: Key, link: LinkSpec) -> Fault:
    if fault.kind == FaultKind.LATENCY and fault.value is not None and not allows_latency(link, fault.value):
        jitter = format_quantity(link.jitter_s, "time")
        raise ConfigError(
            (*key, "latency"), f"link {link.name} jitters by {jitter}. Keep its latency above that."
        )
    return replace(fault, source=link.source, target=link.target)


def _partition(
    entry: schema.Fault, key: Key, nodes: Mapping[str, NodeSpec], links: Mapping[Ends, LinkSpec]
) -> tuple[str, ...]:
    """The side that a partition names."""
    if entry.nodes is None:
        first_node = next(iter(nodes))
        raise ConfigError(
            key, f'a "partition" needs the nodes on one side. Add them: nodes = ["{first_node}"].'
        )
    for name in entry.nodes:
        check_known(name, nodes, (*key, "nodes"))
    side = dict.fromkeys(entry.nodes)
    if all((ends.source in side) == (ends.target in side) for ends in links):
        raise ConfigError(
            (*key, "nodes"), "no link joins these nodes to any others. List the nodes on one side only."
        )
    return tuple(side)


def _subject(fault: Fault) -> str:
    if fault.kind in PARTITION_FAULTS:
        return "the network"
    return f"node {fault.node}" if fault.node else f"link {fault.source}->{fault.target}"


def _check_dating(located: Sequence[_Located], links: Mapping[Ends, LinkSpec]) -> None:
    """The outages of one node or link must all have `at` or all have `tick`, or their order is unknown."""
    first_of: dict[str, Fault] = {}
    for key, fault in located:
        if fault.value is not None:
            continue
        subjects = [_subject(fault)]
        if fault.kind == FaultKind.PARTITION:
            subjects += [f"link {ends.name}" for ends in links if fault.separates(*ends)]
        for subject in subjects:
            first = first_of.setdefault(subject, fault)
            if (first.tick is None) != (fault.tick is None):
                raise ConfigError(
                    key,
                    f'{subject} has a "{first.kind}" {when(first)} and a "{fault.kind}" {when(fault)}, and '
                    "which comes first would depend on the clocks. Give both a tick, or both an at.",
                )


def _check_sequence(located: Sequence[_Located]) -> None:
    """Each link or node must go down and come back by turns, and stay down for some time.

    Partitions may pile up, since one "heal" undoes them all.
    """
    down_since: dict[str, Fault] = {}
    moments = {(_subject(fault), fault.kind, when(fault)) for _, fault in located}
    for key, fault in located:
        subject = _subject(fault)
        now = when(fault)
        opposite = UNDOES.get(fault.kind) or UNDONE_BY.get(fault.kind)
        coincides = (subject, opposite, now) in moments
        if fault.kind in UNDOES:
            since = down_since.pop(subject, None)
            if since is None or when(since) == now:
                harm = UNDOES[fault.kind]
                if coincides:
                    raise ConfigError(
                        key,
                        f'the "{harm}" and the "{fault.kind}" of {subject} are both {now}, so it would be '
                        f'down for no time. Make the "{fault.kind}" later.',
                    )
                raise ConfigError(
                    key,
                    f'the "{fault.kind}" of {subject} {now} follows no "{harm}". '
                    f'Add a "{harm}" at an earlier time, or remove this.',
                )
        elif fault.kind in UNDONE_BY:
            if subject in down_since and fault.kind != FaultKind.PARTITION:
                if coincides:
                    raise ConfigError(
                        key,
                        f'the "{opposite}" and the next "{fault.kind}" of {subject} are both {now}, and so '
                        f'act in the order written. Write the "{opposite}" first, or make this later.',
                    )
                since_text = when(down_since[subject]).partition(" ")[2]
                raise ConfigError(
                    key,
                    f"{now}, {subject} is still down from {since_text}. "
                    f'Add a "{UNDONE_BY[fault.kind]}" between the two, or remove this.',
                )
            down_since[subject] = fault
