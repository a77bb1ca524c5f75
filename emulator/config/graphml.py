"""The nodes and edges of a GraphML file, each with its line. networkx's reader knows of no lines."""

from __future__ import annotations

from dataclasses import dataclass, field
from xml.parsers import expat

from emulator.errors import InputError


@dataclass
class Edge:
    """An edge of a user's graph, as it was written."""

    place: str  # with which a message about it begins
    source: str
    target: str
    is_directed: bool
    attributes: dict[str, str] = field(default_factory=dict)


def parse_graphml(text: str, name: str) -> tuple[dict[str, str], list[Edge]]:
    """Each node's place, by its id, and the edges. Raises `InputError`."""
    reader = _Reader(name)
    try:
        reader.parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"{name}, line {error.lineno}: this is not valid XML: {cause}.") from None
    if not (reader.nodes or reader.edges):
        raise InputError(f"{name} has no <node>. Check that it is a GraphML file.")
    for edge in reader.edges:
        for end in (edge.source, edge.target):
            if end not in reader.nodes:
                raise InputError(f"{edge.place}: there is no node {end!r}. Add a <node> with that id.")
        edge.attributes = reader.defaults | edge.attributes
    return reader.nodes, reader.edges


class _Reader:
    """Gathers what expat finds."""

    def __init__(self, name: str) -> None:
        self.nodes: dict[str, str] = {}
        self.edges: list[Edge] = []
        self.defaults: dict[str, str] = {}
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.EntityDeclHandler = self._refuse_entity
        self._text: list[str] = []
        self.parser.CharacterDataHandler = self._text.append
        self._name = name
        self._open: list[tuple[str, dict[str, str]]] = []  # the elements that have yet to end
        self._edge_keys: dict[str, str] = {}  # each attribute's name, by its id
        self._is_directed: bool | None = None  # None until the graph begins

    @property
    def _place(self) -> str:
        return f"{self._name}, line {self.parser.CurrentLineNumber}"

    def _refuse_entity(self, *_: object) -> None:
        raise InputError(f"{self._place}: GraphML has no use for entities. Remove the <!DOCTYPE>.")

    def _start(self, tag: str, given: dict[str, str]) -> None:
        tag = tag.rpartition(" ")[2]
        self._open.append((tag, given))
        self._text.clear()
        if tag == "hyperedge" or (tag == "graph" and self._is_directed is not None):
            raise InputError(f"{self._place}: a topology is one graph of plain edges. Remove this <{tag}>.")
        try:
            if tag == "graph":
                self._is_directed = given.get("edgedefault") == "directed"
            elif tag == "key" and given.get("for", "all") in ("edge", "all"):
                self._edge_keys[given["id"]] = given.get("attr.name", given["id"])
            elif tag == "node":
                self.nodes.setdefault(given["id"], self._place)
            elif tag == "edge":
                is_directed = given["directed"] in ("true", "1") if "directed" in given else self._is_directed
                self.edges.append(Edge(self._place, given["source"], given["target"], bool(is_directed)))
        except KeyError as error:
            raise InputError(f"{self._place}: this <{tag}> has no {error.args[0]}. Add one.") from None

    def _end(self, _: str) -> None:
        tag, given = self._open.pop()
        parent, parents_given = self._open[-1] if self._open else ("", {})
        text = "".join(self._text).strip()
        if (parent, tag) == ("key", "default") and parents_given.get("id") in self._edge_keys:
            self.defaults[self._edge_keys[parents_given["id"]]] = text
        elif (parent, tag) == ("edge", "data"):
            key = given.get("key", "")
            self.edges[-1].attributes[self._edge_keys.get(key, key)] = text
