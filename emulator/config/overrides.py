"""`--set`: changes to a document before it is validated."""

from __future__ import annotations

import math
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from emulator.config import schema
from emulator.config.errors import ConfigError, Key, show, spell
from emulator.config.topologies import GRIDS
from emulator.config.validation import WrittenFloat, check_key, plain
from emulator.errors import InputError
from emulator.words import suggestion_among


class Setting(NamedTuple):
    """One override whose value is a Python object, and so needs no parsing."""

    name: str
    value: object


Overrides = Mapping[str, object] | Sequence[str | Setting]

# The lists of tables, each with an example of how to name a key in it.
_LISTS = {
    "node": "node.NAME.offset",
    "link": "link.A->B.latency",
    "fault": "fault[0].at",
    "task": "task.NAME.ticks",
    "channel": "channel.A->B.frames",
}
_NAMED_LISTS = ("node", "task")  # whose entries are known by their names
_GRAPH_LISTS = ("node", "link")  # which have [defaults], and whose entries a [topology] may imply

# Keys that say the same thing in two ways. Setting one removes the others.
_RIVALS = {
    "ticks": ("duration",),
    "duration": ("ticks",),
    "dtype": ("frames",),
    "power_on": ("power_on_spread",),
    "power_on_spread": ("power_on",),
    "file": ("kind", "nodes", "shape", "graph"),
    "graph": ("kind", "nodes", "shape", "file", "directed"),
    "kind": ("file", "graph", "directed"),
    "at": ("tick",),
    "tick": ("at",),
    "nodes": ("shape",),
    "shape": ("nodes",),
    "offset": ("spread", "trace"),
    "spread": ("offset", "trace"),
    "trace": ("offset", "spread"),
    "use": ("command", "cwd"),
    "app": ("command", "cwd"),
    "command": ("use", "app"),
}
_NAME_KEYS = ("name", "node", "source", "target")  # their values are strings, even if they look like numbers

_MOST_INDEX_DIGITS = 9
# One part of a dotted key: "in quotes", bare, or an index such as [2].
_KEY_PART = re.compile(r'"([^"]+)"|([^.\["]+|\[\d{1,9}\])')
_LINK_NAME = re.compile(r"(?P<source>.+?)\s*(?P<arrow><->|->)\s*(?P<target>.+)")


@dataclass
class Applied:
    """What the overrides did."""

    origins: dict[Key, str] = field(default_factory=dict)  # each key that was set → as the user spelt it
    entries: set[Key] = field(default_factory=set)  # each [[node]] or [[link]] made to hold a change

    def origin(self, key: Key) -> str | None:
        """The override to blame for a problem at `key`, if any."""
        for length in range(len(key), 0, -1):
            if key[:length] in self.origins:
                return self.origins[key[:length]]
        return None


def apply(data: dict[str, Any], overrides: Overrides) -> Applied:
    """Change `data` in place. An empty value, or None, removes its key."""
    applied = Applied()
    for name, value in settings_in(overrides):
        try:
            key = _locate(data, str(name), applied)
            _assign(data, key, None if value is None else plain(value, key), name, applied)
        except ConfigError as error:
            raise InputError(f"--set {name}: {error}") from None
    _follow_controller_kind(data, applied)
    _follow_topology_kind(data, applied)
    return applied


def names_in(overrides: Overrides) -> dict[str, list[str]]:
    """The keys that valid overrides give a value, as the user spelt them, each with its dotted parts."""
    return {str(name): _parts(str(name)) for name, value in settings_in(overrides) if value is not None}


def settings_in(overrides: Overrides) -> list[Setting]:
    """Overrides of any form as a list, to which more can be added."""
    if isinstance(overrides, Mapping):
        return [Setting(name, value) for name, value in overrides.items()]
    listed = [overrides] if isinstance(overrides, str) else overrides
    return [each if isinstance(each, Setting) else Setting(*_parse(each)) for each in listed]


def _parts(name: str) -> list[str]:
    return [quoted or bare for quoted, bare in _KEY_PART.findall(name)]


def _parse(text: str) -> tuple[str, object]:
    """The key and the value of KEY=VALUE. The value is read as TOML or, failing that, as a string."""
    name, equals, written = text.partition("=")
    name = name.strip()
    written = written.strip()
    if not equals or not name:
        raise InputError(f"--set {show(text)}: this is not KEY=VALUE. Write it like --set controller.kp=2.")
    if not written:
        return name, None
    try:
        (value,) = tomllib.loads(f"value = {written}", parse_float=WrittenFloat).values()
    except (ValueError, RecursionError):
        return name, written
    if isinstance(value, int | float) and "#" in written.split()[0]:
        return name, written  # such as 1#2, of which TOML would take the rest for a comment
    takes_a_name = name.rpartition(".")[2] in _NAME_KEYS and "." in name and "params" not in name
    if takes_a_name and isinstance(value, int | float):
        return name, written
    return name, value


def _locate(data: dict[str, Any], name: str, applied: Applied) -> Key:
    """The place in `data` that a dotted key means. A node or link with no entry yet is given one."""
    parts = _parts(name)
    if not parts:
        raise ConfigError((), "this is not a key. Write it like controller.kp.")
    table, *rest = parts
    if table not in _LISTS or not rest:
        return tuple(parts)
    if len(rest) < 2:
        default = f", or defaults.{table}.{rest[0]} for all" if table in _GRAPH_LISTS else ""
        raise ConfigError(
            (), f"this does not say which {table} and which key. Write {_LISTS[table]}{default}."
        )
    # The selector picks the entry. A name may hold dots, so it runs up to "params" or to the last part.
    split = rest.index("params", 1) if "params" in rest[1:] else len(rest) - 1
    entries = data.setdefault(table, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ConfigError((), f"{table} is not a list of tables. Open each with [[{table}]].")
    is_a_name = any(entry.get("name") == ".".join(rest[:split]) for entry in entries)
    if table == "node" and split > 1 and rest[split - 1] == "controller" and not is_a_name:
        split -= 1
    selector = ".".join(rest[:split])
    inner = rest[split:]
    if _is_index(table, selector):
        return (table, _index(table, selector, len(entries)), *inner)

    identity = _identity(table, selector)
    if "between" in identity:
        _remove_from_one_way_entries(entries, identity["between"], inner[0])
    for index, entry in enumerate(entries):
        if _has_identity(entry, identity):
            return (table, index, *inner)
    if table not in _GRAPH_LISTS:
        known = [str(entry.get("name", f"{entry.get('source')}->{entry.get('target')}")) for entry in entries]
        hint = suggestion_among(f"{table}s", selector, known)
        raise ConfigError((), f"there is no {table} {show(selector)}. {hint}")
    new_entry: Key = (table, len(entries))
    entries.append(identity)
    applied.entries.add(new_entry)
    applied.origins[new_entry] = name
    return (*new_entry, *inner)


def _is_index(table: str, selector: str) -> bool:
    """Whether the selector is [2], or a bare 2 where that cannot be a name."""
    if selector.startswith("["):
        return True
    return selector.isascii() and selector.isdigit() and table not in _NAMED_LISTS


def _index(table: str, selector: str, count: int) -> int:
    digits = selector.strip("[]")
    if not digits.isdecimal() or len(digits) > _MOST_INDEX_DIGITS or int(digits) >= count:
        raise ConfigError((), f"there is no such entry. The file has {count} [[{table}]], counted from 0.")
    return int(digits)


def _identity(table: str, selector: str) -> dict[str, Any]:
    """The keys by which the selected entry is known, with their values."""
    if table in _NAMED_LISTS:
        return {"name": selector}
    ends = _LINK_NAME.fullmatch(selector)
    if ends and ends["arrow"] == "->" and table in ("link", "channel"):
        return {"source": ends["source"], "target": ends["target"]}
    if ends and table == "link":
        return {"between": [ends["source"], ends["target"]]}
    both = ", or link.A<->B.latency for both ways" if table == "link" else ""
    quotes = "" if table == "fault" else " Quote it for the shell."
    raise ConfigError((), f"{show(selector)} does not name a {table}. Write {_LISTS[table]}{both}.{quotes}")


def _has_identity(entry: dict[str, Any], identity: dict[str, Any]) -> bool:
    if "between" in identity:
        return _in_either_order(entry.get("between"), identity["between"])
    return all(entry.get(key) == value for key, value in identity.items())


def _in_either_order(found: object, pair: list[str]) -> bool:
    return found in (pair, pair[::-1])


def _remove_from_one_way_entries(entries: list[dict[str, Any]], pair: list[str], name: str) -> None:
    """An entry for one direction would win over an override for both, so it loses the key."""
    for entry in entries:
        if _in_either_order([entry.get("source"), entry.get("target")], pair):
            entry.pop(name, None)


def _assign(data: dict[str, Any], key: Key, value: object, name: str, applied: Applied) -> None:
    """Set or remove one key, and make any tables on the way to it. `name` is the key as the user spelt it."""
    table: Any = data
    for length, part in enumerate(key[:-1], 1):
        if isinstance(part, str) and part not in table:
            table[part] = {}
            applied.origins[key[:length]] = name
        table = table[part]
        container = list if isinstance(key[length], int) else dict
        if not isinstance(table, container):
            raise ConfigError(key, f"{spell(key[:length])} is not a table. Set it as a whole.")
    last = str(key[-1])
    applied.origins[key] = name
    if value is None:
        removed = table.pop(last, None)
        if removed is None:
            check_key(key)  # it may be misspelt
        elif last == "command" and "params" not in key:
            table.pop("cwd", None)
        return
    table[last] = value
    for rival in _RIVALS.get(last, ()):
        if "params" not in key and (*key[:-1], rival) not in applied.origins:
            table.pop(rival, None)


def _follow_controller_kind(data: dict[str, Any], applied: Applied) -> None:
    """If a kind was overridden, drop the file's keys that the new kind has no use for."""
    shared = data.get("controller", {})
    nodes = data.get("node", [])
    if not (isinstance(shared, dict) and isinstance(nodes, list)):
        return
    shared_kind = str(shared.get("kind") or schema.DEFAULT_CONTROLLER)
    has_new_kind = ("controller", "kind") in applied.origins
    read_by_nodes: set[str] = set()  # these stay in [controller], for the nodes to fall back on

    def drop(table: dict[str, Any], key: Key, names: Iterable[str]) -> None:
        for name in names:
            if not any(origin[: len(key) + 1] == (*key, name) for origin in applied.origins):
                table.pop(name, None)

    changed = has_new_kind
    for index, node in enumerate(nodes):
        own = node.get("controller") if isinstance(node, dict) else None
        key = ("node", index, "controller")
        changed |= key in applied.origins or (*key, "kind") in applied.origins
        if not isinstance(own, dict):
            continue
        kind = str(own.get("kind") or shared_kind)
        read_by_nodes.update(schema.used_controller_keys(kind))
        if (*key, "kind") in applied.origins or (has_new_kind and "kind" not in own):
            drop(own, key, schema.unused_controller_keys(kind))
    if changed:
        drop(shared, ("controller",), set(schema.unused_controller_keys(shared_kind)) - read_by_nodes)


def _follow_topology_kind(data: dict[str, Any], applied: Applied) -> None:
    """If the kind was overridden by one that has no shape, turn the file's shape into a number of nodes."""
    topology = data.get("topology")
    if ("topology", "kind") not in applied.origins or not isinstance(topology, dict):
        return
    if topology.get("kind") in GRIDS or ("topology", "shape") in applied.origins:
        return
    shape = topology.get("shape")
    if isinstance(shape, list) and all(isinstance(size, int) for size in shape):
        del topology["shape"]
        topology["nodes"] = math.prod(shape)
