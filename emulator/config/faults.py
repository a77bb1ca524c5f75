"""[[fault]]: each entry checked by itself, and then all of them as a sequence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from emulator.config import schema
from emulator.config.errors import ConfigError, Key
from emulator.config.graph import Ends, ends_of, stops_clock
from emulator.config.places import check_known
from emulator.config.quantities import Dimension, format_quantity
from emulator.model.faults import NODE_FAULTS, UNDOES, UNDONE_BY, allows_latency
from emulator.model.network import Fault, FaultKind, LinkSpec, NodeSpec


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
    located = []
    for index, entry in enumerate(entries):
        key = ("fault", index)
        _refuse_unused_keys(entry, key)
        value = _value_of(entry, key)
        if entry.kind in NODE_FAULTS:
            located.append(_Located(key, _node_fault(entry, key, value, nodes)))
        else:
            for ends in ends_of(entry, key, nodes):
                link = _find_link(ends, key, links)
                located.append(_Located(key, _link_fault(entry, key, value, link)))
    located.sort(key=lambda one: one.fault.at_s)
    _check_sequence(located)
    return tuple(one.fault for one in located)


def _refuse_unused_keys(entry: schema.Fault, key: Key) -> None:
    if entry.kind in NODE_FAULTS:
        used = list(_NODE_KEYS)
        takes = "a node"
    else:
        used = list(_LINK_KEYS)
        takes = "a link (between, or source and target)"
    if value_key := VALUE_KEYS.get(entry.kind):
        used.append(value_key.name)
        takes += f" and its new {value_key.name}"
    value_names = [other.name for other in VALUE_KEYS.values()]
    for name in (*_NODE_KEYS, *_LINK_KEYS, *value_names):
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


def _node_fault(entry: schema.Fault, key: Key, value: float | None, nodes: Mapping[str, NodeSpec]) -> Fault:
    if entry.node is None:
        first_node = next(iter(nodes))
        raise ConfigError(key, f'a "{entry.kind}" fault needs a node. Add one: node = "{first_node}".')
    check_known(entry.node, nodes, (*key, "node"))
    if value is not None and stops_clock(nodes[entry.node].wander_ppm, offset_ppm=value):
        raise ConfigError(
            (*key, "offset"), f"with its wander, this could stop {entry.node}'s clock. Raise it."
        )
    return Fault(float(entry.at), entry.kind, node=entry.node, value=value)


def _find_link(ends: Ends, key: Key, links: Mapping[Ends, LinkSpec]) -> LinkSpec:
    if ends in links:
        return links[ends]
    if ends.reversed() in links:
        fix = f'Write source = "{ends.target}" and target = "{ends.source}".'
    else:
        fix = "Name two neighbours."
    raise ConfigError(key, f"there is no link {ends.name}. {fix}")


def _link_fault(entry: schema.Fault, key: Key, value: float | None, link: LinkSpec) -> Fault:
    if entry.kind == FaultKind.LATENCY and value is not None and not allows_latency(link, value):
        jitter = format_quantity(link.jitter_s, "time")
        raise ConfigError(
            (*key, "latency"), f"link {link.name} jitters by {jitter}. Keep its latency above that."
        )
    return Fault(float(entry.at), entry.kind, source=link.source, target=link.target, value=value)


def _subject(fault: Fault) -> str:
    return f"node {fault.node}" if fault.node else f"link {fault.source}->{fault.target}"


def _check_sequence(located: Sequence[_Located]) -> None:
    """Each link or node must go down and come back by turns, and stay down for some time."""
    down_since_s: dict[str, float] = {}
    times = {(_subject(fault), fault.kind, fault.at_s) for _, fault in located}
    for key, fault in located:
        subject = _subject(fault)
        at = format_quantity(fault.at_s, "time")
        opposite = UNDOES.get(fault.kind) or UNDONE_BY.get(fault.kind)
        coincides = (subject, opposite, fault.at_s) in times
        if fault.kind in UNDOES:
            since_s = down_since_s.pop(subject, None)
            if since_s is None or since_s == fault.at_s:
                harm = UNDOES[fault.kind]
                if coincides:
                    raise ConfigError(
                        key,
                        f'the "{harm}" and the "{fault.kind}" of {subject} are both at {at}, so it would be '
                        f'down for no time. Make the "{fault.kind}" later.',
                    )
                raise ConfigError(
                    key,
                    f'the "{fault.kind}" of {subject} at {at} follows no "{harm}". '
                    f'Add a "{harm}" at an earlier time, or remove this.',
                )
        elif fault.kind in UNDONE_BY:
            if subject in down_since_s and coincides:
                raise ConfigError(
                    key,
                    f'the "{opposite}" and the next "{fault.kind}" of {subject} are both at {at}, and so '
                    f'act in the order written. Write the "{opposite}" first, or make this later.',
                )
            if subject in down_since_s:
                since = format_quantity(down_since_s[subject], "time")
                raise ConfigError(
                    key,
                    f"at {at}, {subject} is still down from {since}. "
                    f'Add a "{UNDONE_BY[fault.kind]}" between the two, or remove this.',
                )
            down_since_s[subject] = fault.at_s
