"""A [topology] that was made elsewhere: an edge list, a GraphML file or a networkx graph."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from emulator import spreadsheet
from emulator.config import columns, limits, schema
from emulator.config.errors import ConfigError, Key, show
from emulator.config.graphml import Edge, parse_graphml
from emulator.config.places import Folder, check_name
from emulator.config.quantities import format_quantity
from emulator.config.validation import validate_link
from emulator.errors import InputError
from emulator.lsn.table import parse_name, parse_ticks, warn_of_lookalikes
from emulator.text import read_text
from emulator.words import closest

_ATTRIBUTES = ("latency", "capacity", "occupancy", "set_point", "frame_size")
_NAMES = {name.replace("_", ""): name for name in ("source", "target", *_ATTRIBUTES)}
_NAMES |= {"from": "source", "to": "target", "src": "source", "dst": "target", "delay": "latency"}
_IMPERFECTIONS = ("jitter", "jittertime", "drift")
_TUPLE = re.compile(r"\((\d+(?:, \d+)+)\)")  # as networkx writes the name of a node in a grid
_MISSPELT_WITHIN = 2  # letters of a known name's length


class ImportedLink(NamedTuple):
    """What a graph says of one directed link."""

    place: str  # with which a message about it begins
    table: schema.LinkDefaults


class Imported(NamedTuple):
    """The nodes and the directed links of a graph."""

    key: Key
    nodes: list[str]
    links: dict[tuple[str, str], ImportedLink]


def import_topology(topology: schema.Topology, folder: Folder) -> Imported | None:
    """None if the topology is one of the kinds that are generated."""
    given = [name for name in ("kind", "file", "graph") if getattr(topology, name) is not None]
    if not given:
        raise ConfigError(("topology",), '"kind" is missing. Add it, such as kind = "ring", or name a file.')
    if len(given) > 1:
        raise ConfigError(("topology", given[1]), f"the {given[0]} gives the topology too. Keep one.")
    if topology.directed is not None and topology.file is None:
        raise ConfigError(("topology", "directed"), "this is only for an edge list in a file. Remove it.")
    if topology.kind:
        return None
    key = ("topology", given[0])
    for name in ("nodes", "shape"):
        if getattr(topology, name) is not None:
            raise ConfigError(("topology", name), f"the {given[0]} says which nodes there are. Remove this.")
    try:
        if topology.graph:
            nodes = dict.fromkeys(topology.graph.nodes, "a node")
            edges = [
                Edge(f"the edge from {source} to {target}", source, target, topology.graph.directed, values)
                for source, target, values in topology.graph.edges
            ]
        else:
            nodes, edges = _read(folder.file(topology.file or "", key), topology.directed)
        for name, place in nodes.items():
            try:
                check_name(name, key)
            except ConfigError as error:
                raise InputError(f"{place}: {error}") from None
        return Imported(key, list(nodes), _links(edges))
    except InputError as error:
        raise ConfigError(key, str(error)) from None


def _read(path: str, directed: bool | None) -> tuple[dict[str, str], list[Edge]]:
    text = read_text(path, limit_bytes=limits.FILE_BYTES)
    if text.lstrip().startswith("<"):
        if directed is not None:
            raise InputError(f"{path} says itself which edges are directed. Remove topology.directed.")
        return _read_graphml(text, path)
    if " " in text.strip() and not re.search(r"[,;\t|]", re.sub(r"\{.*\}", "", text)):
        raise InputError(
            f"{path}, line 1: only spaces part these columns. Put commas between them, below a line"
            " source,target. From networkx, write_graphml makes a file that needs no change."
        )
    table = spreadsheet.read_table(text, path, ("source", "target"), _meaning, (*_ATTRIBUTES, "type"))
    for written in table.headings.values():
        _refuse_misspelt(written, f"{path}, line {table.line}")
    nodes: dict[str, str] = {}
    edges = []
    for line, cells in table.rows:
        place = f"{path}, line {line}"
        try:
            source, target = map(parse_name, cells[:2])
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        nodes.setdefault(source, place)
        nodes.setdefault(target, place)
        values = {
            table.headings[name]: cell for name, cell in zip(_ATTRIBUTES, cells[2:-1], strict=True) if cell
        }
        # Gephi says of each edge, in a column Type, whether it is directed.
        is_directed = cells[-1].casefold() == "directed" if directed is None else directed
        edges.append(Edge(place, source, target, is_directed, values))
    if not edges:
        raise InputError(f"{path}, line {table.line}: the header has no rows below it. Add at least one.")
    warn_of_lookalikes(nodes, path)
    return nodes, edges


def _read_graphml(text: str, path: str) -> tuple[dict[str, str], list[Edge]]:
    """A node such as (0, 1) is named as it would be in the networkx graph that was saved."""
    places, edges = parse_graphml(text, path)
    names = {}
    for written in places:
        match = _TUPLE.fullmatch(written)
        joined = match[1].replace(", ", "-") if match else written
        names[written] = written if joined in places else joined
    for edge in edges:
        edge.source = names[edge.source]
        edge.target = names[edge.target]
    return {names[written]: place for written, place in places.items()}, edges


def _meaning(written: str) -> str:
    name = columns.heading(written, _NAMES).name
    return _NAMES.get(name, name)


def _refuse_misspelt(written: str, place: str) -> None:
    """Other attributes are ignored, but one that was meant for ours must not be lost."""
    meaning = _meaning(written)
    if meaning == "logicallatency":
        raise InputError(f"{place}: a logical latency is no setting of a link. Give it to boot.groom.")
    if columns.heading(written, _IMPERFECTIONS).name in _IMPERFECTIONS:
        raise InputError(
            f"{place}: {show(written)} cannot come from a graph. Move it to [defaults.link] or a [[link]]."
        )
    match = None if meaning in _NAMES.values() else closest(meaning, _ATTRIBUTES)
    if match and meaning[:2] == match[:2] and abs(len(meaning) - len(match)) <= _MISSPELT_WITHIN:
        raise InputError(f'{place}: {show(written)} is not known. Did you mean "{match}"?')


def _links(edges: list[Edge]) -> dict[tuple[str, str], ImportedLink]:
    """An undirected edge also gives the link back, unless that has an edge of its own."""
    for written, place in {name: edge.place for edge in reversed(edges) for name in edge.attributes}.items():
        _refuse_misspelt(written, place)
    mark = columns.decimal_mark(
        cell for edge in edges for name, cell in edge.attributes.items() if _meaning(name) == "latency"
    )
    links = {}
    listed: dict[tuple[str, str], str] = {}
    for edge in edges:
        ends = (edge.source, edge.target)
        if edge.source == edge.target:
            raise InputError(f"{edge.place}: {edge.source} is linked to itself. Remove that.")
        if ends in listed:
            raise InputError(f"{edge.place}: this link is a duplicate of {listed[ends]}. Keep one of them.")
        listed[ends] = edge.place
        try:
            links[ends] = ImportedLink(edge.place, _table(edge, mark))
        except (InputError, ConfigError) as error:
            raise InputError(f"{edge.place}: {error}") from None
        if not edge.is_directed:
            links.setdefault((edge.target, edge.source), links[ends])
    return links


def _table(edge: Edge, mark: str | None) -> schema.LinkDefaults:
    values: dict[str, Any] = {}
    for written, cell in edge.attributes.items():
        name = _meaning(written)
        if not (name in _ATTRIBUTES and cell):
            continue
        if name in values:
            raise InputError(f"two attributes give the {name}. Rename or remove {show(written)}.")
        unit = columns.heading(written, _NAMES).unit
        if name == "latency":
            values[name] = format_quantity(columns.quantity(cell, unit, "time", mark), "time")
        else:
            values[name] = _count(name, cell, unit)
    return validate_link(values)


def _count(name: str, cell: str, unit: str) -> int:
    """In graphs of other networks a capacity is a rate, such as Gbps, which must not pass for frames."""
    counted = "bytes" if name == "frame_size" else "frames"
    if unit and unit.casefold() != counted:
        raise InputError(
            f"the {name} of a link is in {counted}, not {unit}. Convert it, or give it another name."
        )
    try:
        return parse_ticks(cell)
    except InputError:
        raise InputError(f"the {name} {cell!r} is not a whole number. Write it like 64.") from None
