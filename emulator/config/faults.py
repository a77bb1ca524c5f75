"""[[fault]]: each entry checked by itself, and then all of them as a sequence."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from emulator.config import schema
from emulator.config.errors import ConfigError, Key
from emulator.config.graph import Ends, ends_of
from emulator.config.places import check_known
from emulator.config.quantities import format_quantity
from emulator.model.network import Fault, FaultKind, LinkSpec, NodeSpec

ON_A_NODE = ("frequency", "crash", "restart")
VALUE_KEYS = {"frequency": "offset", "latency": "latency", "corrupt": "rate"}
_EXAMPLES = {"offset": '"+40 ppm"', "latency": '"1 us"', "rate": "1e-6"}
_UNDOES = {"restore": "cut", "restart": "crash"}


def resolve_faults(
    entries: Sequence[schema.Fault], nodes: Mapping[str, NodeSpec], links: Mapping[Ends, LinkSpec]
) -> tuple[Fault, ...]:
    located: list[tuple[Key, Fault]] = [
        (("fault", index), fault)
        for index, entry in enumerate(entries)
        for fault in _faults(entry, ("fault", index), nodes, links)
    ]
    located.sort(key=lambda pair: pair[1].at_s)
    _check_sequence(located)
    return tuple(fault for _, fault in located)


def _faults(
    entry: schema.Fault, key: Key, nodes: Mapping[str, NodeSpec], links: Mapping[Ends, LinkSpec]
) -> Iterator[Fault]:
    kind, value_key = entry.kind, VALUE_KEYS.get(entry.kind)
    takes = ("node", value_key) if kind in ON_A_NODE else ("between", "source", "target", value_key)
    for name in ("node", "between", "source", "target", *_EXAMPLES):
        if getattr(entry, name) is not None and name not in takes:
            place = "a node" if kind in ON_A_NODE else "a link (between, or source and target)"
            rest = f" and its new {value_key}" if value_key else ""
            raise ConfigError((*key, name), f'a "{kind}" fault takes only {place}{rest}. Remove {name}.')
    value = None
    if value_key:
        if getattr(entry, value_key) is None:
            raise ConfigError(
                key, f'a "{kind}" fault needs a value. Add one: {value_key} = {_EXAMPLES[value_key]}.'
            )
        value = float(getattr(entry, value_key))

    if kind in ON_A_NODE:
        if entry.node is None:
            raise ConfigError(key, f'a "{kind}" fault needs a node. Add one: node = "{next(iter(nodes))}".')
        check_known(entry.node, nodes, (*key, "node"))
        if value is not None and nodes[entry.node].wander_ppm >= 10**6 + value:
            raise ConfigError(
                (*key, "offset"), f"with its wander, this could stop {entry.node}'s clock. Raise it."
            )
        yield Fault(float(entry.at), FaultKind(kind), node=entry.node, value=value)
        return
    for source, target in ends_of(entry, key, nodes):
        link = links.get((source, target))
        if link is None:
            fix = (
                f'Write source = "{target}" and target = "{source}".'
                if (target, source) in links
                else "Name two neighbours."
            )
            raise ConfigError(key, f"there is no link {source}->{target}. {fix}")
        if kind == "latency" and value is not None and value <= link.jitter_s:
            jitter = format_quantity(link.jitter_s, "time")
            raise ConfigError(
                (*key, "latency"), f"link {link.name} jitters by {jitter}. Keep its latency above that."
            )
        yield Fault(float(entry.at), FaultKind(kind), source=source, target=target, value=value)


def _check_sequence(located: Sequence[tuple[Key, Fault]]) -> None:
    down_since: dict[str, float] = {}
    for key, fault in located:
        subject = f"node {fault.node}" if fault.node else f"link {fault.source}->{fault.target}"
        at = format_quantity(fault.at_s, "time")
        if harm := _UNDOES.get(fault.kind):
            if down_since.pop(subject, fault.at_s) == fault.at_s:
                raise ConfigError(
                    key,
                    f'the "{fault.kind}" of {subject} at {at} follows no "{harm}". '
                    f'Add a "{harm}" at an earlier time, or remove this.',
                )
        elif fault.kind in _UNDOES.values():
            if subject in down_since:
                undo = "restart" if fault.node else "restore"
                raise ConfigError(
                    key,
                    f"at {at}, {subject} is still down from {format_quantity(down_since[subject], 'time')}. "
                    f'Add a "{undo}" between the two, or remove this.',
                )
            down_since[subject] = fault.at_s
