"""The nodes and links of a document: [topology], then [defaults], then each [[node]] and [[link]]."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from typing import Any

from emulator.config import draws, limits, schema
from emulator.config.errors import ConfigError, Key, spell
from emulator.config.places import BUNDLED_APPS, Folder, check_address, check_known, check_name
from emulator.config.quantities import format_quantity
from emulator.model.network import Code, LinkSpec, NodeSpec, logical_latency_of
from emulator.theory.rounding import rounded

FREQUENCY_HZ = Decimal("125e6")
LATENCY_S = Decimal("256e-9")
CAPACITY = 64
FRAME_SIZE = 8
WANDER_POLL_PERIODS = 100
JITTER_FRAMES = 64

Ends = tuple[str, str]


class _Layers:
    """Tables that speak of one node or link. The first to set a key wins."""

    def __init__(self, *tables: tuple[Key, schema.Table]) -> None:
        self.tables = tables

    def get(self, name: str, default: Any = None) -> Any:
        for _, table in self.tables:
            if (value := getattr(table, name, None)) is not None:
                return value
        return default

    def key(self, *names: str) -> Key:
        """Where one of `names` is set, for an error to point at."""
        set_at = (
            (*key, name) for key, table in self.tables for name in names if getattr(table, name) is not None
        )
        return next(set_at, self.tables[0][0])


def resolve_nodes(
    document: schema.Document, made: int, folder: Folder, changes: Collection[Key]
) -> dict[str, NodeSpec]:
    """`made` is how many nodes the topology has. Entries in `changes` may change a node, but not add one."""
    entries: dict[str, tuple[Key, schema.Node] | None] = {f"n{number}": None for number in range(made)}
    addresses: dict[str, str] = {}
    for index, entry in enumerate(document.node):
        key = ("node", index)
        if key in changes:
            check_known(entry.name, entries, key)
        check_name(entry.name, (*key, "name"))
        if earlier := entries.get(entry.name):
            raise ConfigError(
                (*key, "name"), f"{spell(earlier[0])} is also {entry.name}. Rename one, or merge them."
            )
        if entry.address is not None:
            check_address(entry.address, (*key, "address"))
            if (owner := addresses.setdefault(entry.address, entry.name)) != entry.name:
                raise ConfigError(
                    (*key, "address"), f"{owner} has this address too. Give each node its own port."
                )
        entries[entry.name] = key, entry
    if not entries:
        raise ConfigError(
            (), 'there are no nodes. Add a [[node]], or a [topology] with kind = "ring" and nodes = 8.'
        )
    if len(entries) > limits.NODES:
        raise ConfigError(
            ("node",), f"{len(entries):,} nodes are past the limit of {limits.NODES:,}. Use fewer."
        )

    defaults = ("defaults", "node"), document.defaults.node
    app = Code(folder.code(document.app.use, ("app", "use"), BUNDLED_APPS), document.app.params)
    app = _app(*defaults, app, folder)
    nodes = {}
    for name, own in entries.items():
        layers = _Layers(own, defaults) if own else _Layers(defaults)
        nodes[name] = _node(name, layers, _app(*own, app, folder) if own else app, document)
    tables: list[tuple[Key, schema.NodeDefaults]] = [defaults, *filter(None, entries.values())]
    _refuse_idle_time(tables, "wander")
    return nodes


def _app(key: Key, table: schema.NodeDefaults, inherited: Code, folder: Folder) -> Code:
    if table.app is not None:
        return Code(folder.code(table.app, (*key, "app"), BUNDLED_APPS), table.params or {})
    return Code(inherited.use, {**inherited.params, **table.params}) if table.params else inherited


def _node(name: str, layers: _Layers, app: Code, document: schema.Document) -> NodeSpec:
    frequency_hz = Decimal(layers.get("frequency", FREQUENCY_HZ))
    if layers.key("offset", "spread")[-1] == "spread":
        offset_ppm = draws.offset_ppm(layers.get("spread"), document.run.seed, name)
    else:
        offset_ppm = Decimal(layers.get("offset", 0))
    wander_ppm, wander_time_s = float(layers.get("wander", 0)), 0.0
    if wander_ppm:
        if wander_ppm >= 10**6 + offset_ppm:
            raise ConfigError(
                layers.key("wander"), f"with its offset, this could stop {name}'s clock. Lower it."
            )
        usual_s = rounded(WANDER_POLL_PERIODS * document.controller.poll_period / float(frequency_hz))
        wander_time_s = float(layers.get("wander_time", min(usual_s, float(schema.Span.most))))
        _refuse_below_a_tick(wander_time_s, frequency_hz, layers.key("wander_time"))
    return NodeSpec(
        name,
        frequency_hz,
        offset_ppm,
        layers.get("start_tick", 0),
        layers.get("address"),
        app,
        wander_ppm,
        wander_time_s,
        float(layers.get("ramp", 0)),
    )


def _refuse_below_a_tick(time_s: float, frequency_hz: Decimal, key: Key) -> None:
    if time_s * float(frequency_hz) < 0.999999:
        tick = format_quantity(rounded(1 / float(frequency_hz), "up"), "time")
        raise ConfigError(key, f'this is less than one tick. Use "{tick}" or more.')


def _refuse_idle_time(tables: Sequence[tuple[Key, schema.Table]], amount: str) -> None:
    if all(getattr(table, amount) is None for _, table in tables):
        for key, table in tables:
            if getattr(table, f"{amount}_time") is not None:
                raise ConfigError(
                    (*key, f"{amount}_time"), f"this does nothing without {amount}. Add that, or remove this."
                )


def ends_of(entry: schema.Link | schema.Fault, key: Key, nodes: Collection[str]) -> list[Ends]:
    """The one or two directed links that an entry names."""
    forms = 'Write between = ["a", "b"] for both ways, or source and target for one.'
    if entry.between is not None:
        if entry.source is not None or entry.target is not None:
            raise ConfigError((*key, "between"), f"this names its link twice. {forms}")
        (source, target), keys = entry.between, ("between", "between")
    elif entry.source is None or entry.target is None:
        raise ConfigError(key, f"this does not name both ends of a link. {forms}")
    else:
        source, target, keys = entry.source, entry.target, ("source", "target")
    check_known(source, nodes, (*key, keys[0]))
    check_known(target, nodes, (*key, keys[1]))
    if source == target:
        raise ConfigError(
            (*key, keys[1]), f"a link cannot lead from {source} to itself. Name two different nodes."
        )
    return [(source, target), (target, source)] if entry.between else [(source, target)]


def resolve_links(
    document: schema.Document,
    pairs: list[tuple[int, int]],
    nodes: Mapping[str, NodeSpec],
    changes: Collection[Key],
) -> dict[Ends, LinkSpec]:
    """`pairs` are the topology's. Entries in `changes` may change a link, but not add one."""
    names = list(nodes)
    entries: dict[Ends, tuple[tuple[Key, schema.Link], ...]] = {}
    for one, other in pairs:
        entries[names[one], names[other]] = entries[names[other], names[one]] = ()
    for index, entry in enumerate(document.link):
        key = ("link", index)
        for ends in ends_of(entry, key, nodes):
            if key in changes and ends not in entries:
                raise ConfigError(key, f"there is no link {'->'.join(ends)} to change. Add it as a [[link]].")
            earlier = entries.get(ends, ())
            for other_key, twin in earlier:
                if bool(twin.between) == bool(entry.between):
                    raise ConfigError(
                        key, f"{spell(other_key)} is also the link {'->'.join(ends)}. Merge the two."
                    )
            # An entry for one direction wins over an entry for both.
            entries[ends] = (*earlier, (key, entry)) if entry.between else ((key, entry), *earlier)
    if len(entries) > limits.LINKS:
        raise ConfigError(
            ("link",), f"{len(entries):,} links are past the limit of {limits.LINKS:,}. Use fewer."
        )

    defaults = ("defaults", "link"), document.defaults.link
    _refuse_idle_time(
        [defaults, *((("link", index), entry) for index, entry in enumerate(document.link))], "jitter"
    )
    links, held_bytes = {}, 0
    for (source, target), own in entries.items():
        layers = _Layers(*own, defaults)
        link = links[source, target] = _link(nodes[source], nodes[target], layers)
        on_wire = link.logical_latency - link.occupancy + nodes[source].start_tick - nodes[target].start_tick
        held_bytes += (link.capacity + on_wire) * link.frame_size
        if held_bytes > limits.BUFFER_BYTES:
            sizes = ("latency",) if on_wire > link.capacity else ("capacity", "occupancy", "frame_size")
            raise ConfigError(
                layers.key(*sizes),
                f"the buffers and wires are past the limit of {limits.BUFFER_BYTES >> 30} GiB of memory "
                f"in all. {link.name} holds {link.capacity:,} + {on_wire:,} frames of {link.frame_size:,} "
                "bytes. Lower capacity, latency or frame_size.",
            )
    return links


def _link(source: NodeSpec, target: NodeSpec, layers: _Layers) -> LinkSpec:
    name = f"{source.name}->{target.name}"
    capacity = layers.get("capacity", 2 * layers.get("occupancy", 0) or CAPACITY)
    occupancy = layers.get("occupancy", capacity // 2)
    set_point = layers.get("set_point", occupancy)
    for key, verb, frames in (("occupancy", "starts with", occupancy), ("set_point", "aims at", set_point)):
        if frames > capacity:
            raise ConfigError(
                layers.key(key, "capacity"),
                f"link {name} {verb} {frames} frames in a buffer that holds {capacity}. "
                f"Set {key} = {capacity // 2} (half full), or raise capacity above {frames}.",
            )
    latency_s = Decimal(layers.get("latency", LATENCY_S))
    jitter_s, jitter_time_s = float(layers.get("jitter", 0)), 0.0
    if jitter_s:
        if jitter_s >= float(latency_s):
            raise ConfigError(
                layers.key("jitter", "latency"),
                f"link {name} jitters by {format_quantity(jitter_s, 'time')}, which could take its "
                f"latency of {format_quantity(latency_s, 'time')} to zero. Keep jitter below latency.",
            )
        usual_s = max(4 * jitter_s, rounded(JITTER_FRAMES / float(source.frequency_hz), digits=6))
        jitter_time_s = float(layers.get("jitter_time", usual_s))
        if jitter_time_s < 4 * jitter_s:
            raise ConfigError(
                layers.key("jitter_time"),
                f"link {name} would jitter so fast that frames could overtake each other. "
                f'Set jitter_time = "{format_quantity(4 * jitter_s, "time")}" (4 × jitter) or more.',
            )
        _refuse_below_a_tick(jitter_time_s, source.frequency_hz, layers.key("jitter_time"))
    return LinkSpec(
        source.name,
        target.name,
        latency_s,
        logical_latency_of(source, target, latency_s, occupancy),
        capacity,
        occupancy,
        set_point,
        layers.get("frame_size", FRAME_SIZE),
        jitter_s,
        jitter_time_s,
        float(layers.get("drift", 0)),
    )
