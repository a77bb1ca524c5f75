"""The nodes and links of a document: [topology], then [defaults], then each [[node]] and [[link]]."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache
from typing import Any, Generic, NamedTuple, TypeVar

from emulator.config import draws, limits, schema
from emulator.config.applications import Applications
from emulator.config.errors import ConfigError, Key, Unused, spell
from emulator.config.imported import Imported
from emulator.config.places import Folder, check_address, check_known, check_name
from emulator.config.quantities import format_quantity
from emulator.config.traces import resolve_traces
from emulator.model.network import Code, LinkSpec, NodeSpec, frames_on_wire, logical_latency_of
from emulator.model.trace import Trace
from emulator.theory.rounding import rounded

_TableT = TypeVar("_TableT", bound=schema.Table)

# The defaults.
FREQUENCY_HZ = Decimal("125e6")
LATENCY_S = Decimal("256e-9")
CAPACITY = 64
FRAME_SIZE = 8
WANDER_POLL_PERIODS = 100  # in a wander_time
JITTER_FRAMES = 64  # in a jitter_time

_APPLICATION_KEYS = ("app", "command", "cwd", "isolate", "params")  # which `Applications` resolves
_LEAST_JITTER_TIME_RATIO = 4  # jitter_time over jitter; any faster, and frames could overtake each other
_ALMOST_ONE_TICK = 0.999999  # allows for the rounding of a time that is meant to be exactly one tick


class Ends(NamedTuple):
    """The nodes at the two ends of a directed link."""

    source: str
    target: str

    @property
    def name(self) -> str:
        return f"{self.source}->{self.target}"

    def reversed(self) -> Ends:
        return Ends(self.target, self.source)


@dataclass
class _Entry(Generic[_TableT]):
    """A table of the document, with its place there."""

    key: Key
    table: _TableT
    used: set[str] = field(default_factory=set)  # the keys whose values some node or link has taken


def _unused(entries: Sequence[_Entry[Any]], names: Sequence[str], noun: str) -> Iterator[Unused]:
    """Those of these keys that the tables set in vain. `noun` is "node" or "link"."""
    for entry in entries:
        for name in names:
            if name in entry.used or getattr(entry.table, name) is None:
                continue
            if name in ("wander_time", "jitter_time"):
                why = f"no {noun} that would take it has any {name.removesuffix('_time')}"
            elif name in ("offset", "spread"):
                why = "every node that would take it has an offset or a spread that comes first, or a trace"
            else:
                why = f"every {noun} that would take it has a {name} of its own"
            yield Unused((*entry.key, name), why)


class _Layers:
    """The tables that apply to one node or link, from the most specific. The first to set a key wins."""

    def __init__(self, *entries: _Entry[Any]) -> None:
        self._entries = entries

    def get(self, name: str, default: Any = None) -> Any:
        for entry in self._entries:
            if (value := getattr(entry.table, name, None)) is not None:
                entry.used.add(name)
                return value
        return default

    def key(self, *names: str) -> Key:
        """Where one of `names` is set, for an error to point at. If none is, the most specific table."""
        for entry in self._entries:
            for name in names:
                if getattr(entry.table, name) is not None:
                    return (*entry.key, name)
        return self._entries[0].key


def stops_clock(wander_ppm: float, offset_ppm: float | Decimal) -> bool:
    """Whether this much wander could take an oscillator with this offset down to 0 Hz."""
    return wander_ppm >= 10**6 + offset_ppm


def resolve_nodes(
    document: schema.Document,
    topology_nodes: Sequence[str],
    folder: Folder,
    changes: Collection[Key],
    unused: list[Unused],
) -> dict[str, NodeSpec]:
    """The topology's nodes, and then the others. Keys that no node takes are added to `unused`.

    Entries in `changes` may change a node, but not add one.
    """
    entries = _node_entries(document, topology_nodes, changes)
    defaults = _Entry(("defaults", "node"), document.defaults.node)
    applications = Applications(document, folder)
    traces = resolve_traces(document, folder)
    usual_layers = _Layers(defaults)
    usual_app = cache(applications.inherited)
    nodes = {}
    for name, own in entries.items():
        if own is None:
            nodes[name] = _node(name, usual_layers, usual_app(), document, None)
        else:
            app = applications.of(own.key, own.table)
            nodes[name] = _node(name, _Layers(own, defaults), app, document, traces.get(name))
    written = [entry for entry in entries.values() if entry is not None]
    _refuse_unused_time([defaults, *written], "wander")
    layered = [name for name in schema.NodeDefaults.__struct_fields__ if name not in _APPLICATION_KEYS]
    unused += _unused([defaults, *written], layered, "node")
    unused += applications.unused()
    layers: list[_Entry[Any]] = [defaults, *written]
    for entry in layers if document.boot is None else ():
        keys = [name for name in ("power_on", "power_on_spread") if getattr(entry.table, name)]
        unused += [Unused((*entry.key, name), "there is no [boot]") for name in keys]
    return nodes


def _node_entries(
    document: schema.Document, topology_nodes: Sequence[str], changes: Collection[Key]
) -> dict[str, _Entry[schema.Node] | None]:
    """Every node's name, with its [[node]] if it has one."""
    entries: dict[str, _Entry[schema.Node] | None] = dict.fromkeys(topology_nodes)
    owners: dict[str, str] = {}  # by address
    for index, table in enumerate(document.node):
        key = ("node", index)
        if key in changes:
            check_known(table.name, entries, key)
        check_name(table.name, (*key, "name"))
        if earlier := entries.get(table.name):
            raise ConfigError(
                (*key, "name"), f"{spell(earlier.key)} is also {table.name}. Rename one, or merge them."
            )
        if table.address is not None:
            check_address(table.address, (*key, "address"))
            owner = owners.setdefault(table.address, table.name)
            if owner != table.name:
                raise ConfigError(
                    (*key, "address"), f"{owner} has this address too. Give each node its own port."
                )
        entries[table.name] = _Entry(key, table)
    if not entries:
        raise ConfigError(
            (), 'there are no nodes. Add a [[node]], or a [topology] with kind = "ring" and nodes = 8.'
        )
    if len(entries) > limits.NODES:
        raise ConfigError(
            ("node",), f"{len(entries):,} nodes are past the limit of {limits.NODES:,}. Use fewer."
        )
    return entries


def _node(name: str, layers: _Layers, app: Code, document: schema.Document, trace: Trace | None) -> NodeSpec:
    frequency_hz = Decimal(layers.get("frequency", FREQUENCY_HZ))
    offset_key = layers.key("offset", "spread")  # whichever the more specific table sets
    if trace:
        offset_ppm = Decimal(repr(trace.offsets_ppm[0]))
    elif offset_key[-1] == "spread":
        offset_ppm = draws.offset_ppm(layers.get("spread"), document.run.seed, name)
    else:
        offset_ppm = Decimal(layers.get("offset", 0))
    wander_ppm = float(layers.get("wander", 0))
    wander_time_s = 0.0
    if wander_ppm:
        if stops_clock(wander_ppm, min(trace.offsets_ppm) if trace else offset_ppm):
            raise ConfigError(
                layers.key("wander"), f"with its offset, this could stop {name}'s clock. Lower it."
            )
        usual_s = rounded(WANDER_POLL_PERIODS * document.controller.poll_period / float(frequency_hz))
        wander_time_s = float(layers.get("wander_time", min(usual_s, float(schema.Span.most))))
        _refuse_below_a_tick(wander_time_s, frequency_hz, layers.key("wander_time"))
    power_on_s = float(layers.get("power_on", 0))
    if layers.key("power_on", "power_on_spread")[-1] == "power_on_spread":
        power_on_s = float(draws.power_on_s(layers.get("power_on_spread"), document.run.seed, name))
    return NodeSpec(
        name=name,
        frequency_hz=frequency_hz,
        offset_ppm=offset_ppm,
        start_tick=layers.get("start_tick", 0),
        address=layers.get("address"),
        app=app,
        wander_ppm=wander_ppm,
        wander_time_s=wander_time_s,
        ramp_ppm_per_s=float(layers.get("ramp", 0)),
        power_on_s=power_on_s,
        trace=trace,
    )


def _refuse_below_a_tick(time_s: float, frequency_hz: Decimal, key: Key) -> None:
    if time_s * float(frequency_hz) < _ALMOST_ONE_TICK:
        tick = format_quantity(rounded(1 / float(frequency_hz), "up"), "time")
        raise ConfigError(key, f'this is less than one tick. Use "{tick}" or more.')


def _refuse_unused_time(entries: Sequence[_Entry[Any]], amount: str) -> None:
    """Refuse a wander_time or jitter_time if no table sets the `amount`, which is "wander" or "jitter"."""
    if any(getattr(entry.table, amount) is not None for entry in entries):
        return
    time = f"{amount}_time"
    for entry in entries:
        if getattr(entry.table, time) is not None:
            raise ConfigError(
                (*entry.key, time), f"this does nothing without {amount}. Add that, or remove this."
            )


def ends_of(entry: schema.Link | schema.Fault, key: Key, nodes: Collection[str]) -> list[Ends]:
    """The one or two directed links that an entry names."""
    forms = 'Write between = ["a", "b"] for both ways, or source and target for one.'
    if entry.between is not None:
        if entry.source is not None or entry.target is not None:
            raise ConfigError((*key, "between"), f"this names its link twice. {forms}")
        ends = Ends(*entry.between)
        source_key = (*key, "between")
        target_key = source_key
    elif entry.source is None or entry.target is None:
        raise ConfigError(key, f"this does not name both ends of a link. {forms}")
    else:
        ends = Ends(entry.source, entry.target)
        source_key = (*key, "source")
        target_key = (*key, "target")
    check_known(ends.source, nodes, source_key)
    check_known(ends.target, nodes, target_key)
    if ends.source == ends.target:
        raise ConfigError(
            target_key, f"a link cannot lead from {ends.source} to itself. Name two different nodes."
        )
    return [ends, ends.reversed()] if entry.between else [ends]


def resolve_links(
    document: schema.Document,
    pairs: list[tuple[int, int]],
    imported: Imported | None,
    nodes: Mapping[str, NodeSpec],
    changes: Collection[Key],
    unused: list[Unused],
) -> dict[Ends, LinkSpec]:
    """`pairs` or `imported` is the topology. `changes` and `unused` are as for `resolve_nodes`."""
    written = [_Entry(("link", index), table) for index, table in enumerate(document.link)]
    entries = _link_entries(written, pairs, imported, nodes, changes)
    defaults = _Entry(("defaults", "link"), document.defaults.link)
    _refuse_unused_time([defaults, *written], "jitter")
    links = {}
    held_bytes = 0
    usual = _UsualLinks(defaults)
    for ends, own in entries.items():
        source = nodes[ends.source]
        target = nodes[ends.target]
        edge = imported.links.get(ends) if imported else None
        if imported and edge:
            own = (*own, _Entry(imported.key, edge.table))
        try:
            link = _link(source, target, _Layers(*own, defaults)) if own else usual.between(source, target)
        except ConfigError as error:
            if edge and error.key[0] == "topology":
                raise ConfigError(error.key[:2], f"{edge.place}: {error}") from None
            raise
        links[ends] = link
        on_wire = link.logical_latency - link.occupancy + source.start_tick - target.start_tick
        held_bytes += (link.capacity + on_wire) * link.frame_size
        if held_bytes > limits.BUFFER_BYTES:
            to_blame = ("latency",) if on_wire > link.capacity else ("capacity", "occupancy", "frame_size")
            raise ConfigError(
                _Layers(*own, defaults).key(*to_blame),
                f"the buffers and wires are past the limit of {limits.BUFFER_BYTES >> 30} GiB of memory "
                f"in all. {link.name} holds {link.capacity:,} + {on_wire:,} frames of {link.frame_size:,} "
                "bytes. Lower capacity, latency or frame_size.",
            )
    if links:
        unused += _unused([defaults, *written], schema.LinkDefaults.__struct_fields__, "link")
    return links


def _link_entries(
    written: Sequence[_Entry[schema.Link]],
    pairs: list[tuple[int, int]],
    imported: Imported | None,
    nodes: Mapping[str, NodeSpec],
    changes: Collection[Key],
) -> dict[Ends, tuple[_Entry[Any], ...]]:
    """Every directed link, with the [[link]] entries that apply to it, the most specific first."""
    names = list(nodes)
    entries: dict[Ends, tuple[_Entry[schema.Link], ...]] = {}
    for source, target in imported.links if imported else ():
        entries[Ends(source, target)] = ()
    for one, other in pairs:
        entries[Ends(names[one], names[other])] = ()
        entries[Ends(names[other], names[one])] = ()
    for entry in written:
        both_ways = bool(entry.table.between)
        for ends in ends_of(entry.table, entry.key, nodes):
            if entry.key in changes and ends not in entries:
                raise ConfigError(entry.key, f"there is no link {ends.name} to change. Add it as a [[link]].")
            earlier = entries.get(ends, ())
            for rival in earlier:
                if bool(rival.table.between) == both_ways:
                    raise ConfigError(
                        entry.key, f"{spell(rival.key)} is also the link {ends.name}. Merge the two."
                    )
            # An entry for one direction wins over an entry for both.
            entries[ends] = (*earlier, entry) if both_ways else (entry, *earlier)
    if len(entries) > limits.LINKS:
        raise ConfigError(
            ("link",), f"{len(entries):,} links are past the limit of {limits.LINKS:,}. Use fewer."
        )
    return entries


class _UsualLinks:
    """Makes the links that only [defaults.link] applies to, which in a large network are nearly all."""

    def __init__(self, defaults: _Entry[schema.LinkDefaults]) -> None:
        self._layers = _Layers(defaults)
        self._first: dict[Decimal, LinkSpec] = {}  # by the source's frequency, on which jitter_time depends
        self._leaving: dict[str, tuple[LinkSpec, int]] = {}  # by source

    def between(self, source: NodeSpec, target: NodeSpec) -> LinkSpec:
        if source.name not in self._leaving:
            self._leaving[source.name] = self._pattern(source, target)
        first, latency_to_tick_0 = self._leaving[source.name]
        return first.between(source.name, target.name, latency_to_tick_0 + target.start_tick)

    def _pattern(self, source: NodeSpec, target: NodeSpec) -> tuple[LinkSpec, int]:
        """A link like those that leave this source, and their λ if the target's start tick is 0."""
        first = self._first.get(source.frequency_hz)
        if first is None:
            first = self._first[source.frequency_hz] = _link(source, target, self._layers)
        return first, first.occupancy + frames_on_wire(source, first.latency_s) - source.start_tick


def _link(source: NodeSpec, target: NodeSpec, layers: _Layers) -> LinkSpec:
    name = f"{source.name}->{target.name}"
    # A buffer starts half full, so either of capacity and occupancy gives the other.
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
    jitter_s = float(layers.get("jitter", 0))
    if jitter_s and jitter_s >= float(latency_s):
        raise ConfigError(
            layers.key("jitter", "latency"),
            f"link {name} jitters by {format_quantity(jitter_s, 'time')}, which could take its "
            f"latency of {format_quantity(latency_s, 'time')} to zero. Keep jitter below latency.",
        )
    return LinkSpec(
        source=source.name,
        target=target.name,
        latency_s=latency_s,
        logical_latency=logical_latency_of(source, target, latency_s, occupancy),
        capacity=capacity,
        occupancy=occupancy,
        set_point=set_point,
        frame_size=layers.get("frame_size", FRAME_SIZE),
        jitter_s=jitter_s,
        jitter_time_s=_jitter_time_s(name, jitter_s, source, layers) if jitter_s else 0.0,
        drift_s_per_s=float(layers.get("drift", 0)),
    )


def _jitter_time_s(name: str, jitter_s: float, source: NodeSpec, layers: _Layers) -> float:
    least_s = _LEAST_JITTER_TIME_RATIO * jitter_s
    usual_s = max(least_s, rounded(JITTER_FRAMES / float(source.frequency_hz), digits=6))
    time_s = float(layers.get("jitter_time", usual_s))
    if time_s < least_s:
        raise ConfigError(
            layers.key("jitter_time"),
            f"link {name} would jitter so fast that frames could overtake each other. "
            f'Set jitter_time = "{format_quantity(least_s, "time")}" '
            f"({_LEAST_JITTER_TIME_RATIO} × jitter) or more.",
        )
    _refuse_below_a_tick(time_s, source.frequency_hz, layers.key("jitter_time"))
    return time_s
