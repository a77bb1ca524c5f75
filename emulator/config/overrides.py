"""`--set`: changes to a document before it is validated."""

from __future__ import annotations

import math
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from emulator.config import schema
from emulator.config.errors import ConfigError, Key, nearest, show, spell
from emulator.config.topologies import GRIDS
from emulator.config.validation import Written, check_key, plain
from emulator.errors import InputError

Overrides = Mapping[str, object] | Sequence[str]

_LISTS = {"node": "node.NAME.offset", "link": "link.A->B.latency", "fault": "fault[0].at"}
_LISTS |= {"task": "task.NAME.ticks", "channel": "channel.A->B.frames"}
_RIVALS = {"ticks": "duration", "duration": "ticks", "nodes": "shape", "shape": "nodes"}
_RIVALS |= {"offset": "spread", "spread": "offset"}
_STRINGS = ("name", "node", "source", "target")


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
    """Changes `data` in place. An empty value, or None, removes its key."""
    if isinstance(overrides, Mapping):
        pairs = list(overrides.items())
    else:
        pairs = [_parse(text) for text in ([overrides] if isinstance(overrides, str) else overrides)]
    applied = Applied()
    for name, value in pairs:
        try:
            key = _locate(data, str(name), applied)
            _assign(data, key, None if value is None else plain(value, key), name, applied)
        except ConfigError as problem:
            raise InputError(f"--set {name}: {problem}") from None
    _follow_kinds(data, applied)
    return applied


def _parse(text: str) -> tuple[str, object]:
    name, equals, written = (part.strip() for part in text.partition("="))
    if not equals or not name:
        raise InputError(f"--set {show(text)}: this is not KEY=VALUE. Write it like --set controller.kp=2.")
    if not written:
        return name, None
    try:
        (value,) = tomllib.loads(f"value = {written}", parse_float=Written).values()
    except (ValueError, RecursionError):
        return name, written
    is_a_name = name.rpartition(".")[2] in _STRINGS and "." in name and "params" not in name
    return name, written if is_a_name and isinstance(value, int | float) else value


def _locate(data: dict[str, Any], name: str, applied: Applied) -> Key:
    parts = [quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^.\["]+|\[\d{1,9}\])', name)]
    if not parts:
        raise ConfigError((), "this is not a key. Write it like controller.kp.")
    table, *rest = parts
    if table not in _LISTS or not rest:
        return tuple(parts)
    if len(rest) < 2:
        default = f", or defaults.{table}.{rest[0]} for all" if table in ("node", "link") else ""
        raise ConfigError(
            (), f"this does not say which {table} and which key. Write {_LISTS[table]}{default}."
        )
    split = rest.index("params", 1) if "params" in rest[1:] else len(rest) - 1  # a name may hold dots
    selector, inner = ".".join(rest[:split]), rest[split:]
    entries = data.setdefault(table, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ConfigError((), f"{table} is not a list of tables. Open each with [[{table}]].")
    if selector.startswith("[") or (
        selector.isascii() and selector.isdigit() and table not in ("node", "task")
    ):
        number = selector.strip("[]")
        if not number.isdecimal() or len(number) > 9 or int(number) >= len(entries):
            raise ConfigError(
                (), f"there is no such entry. The file has {len(entries)} [[{table}]], counted from 0."
            )
        return (table, int(number), *inner)

    wanted = _identity(table, selector)
    if "between" in wanted:  # or an entry for one direction would win
        for entry in entries:
            if [entry.get("source"), entry.get("target")] in (wanted["between"], wanted["between"][::-1]):
                entry.pop(inner[0], None)
    for index, entry in enumerate(entries):
        if all(
            entry.get(key) in (value, value[::-1] if key == "between" else value)
            for key, value in wanted.items()
        ):
            return (table, index, *inner)
    if table not in ("node", "link"):
        known = [str(entry.get("name", f"{entry.get('source')}->{entry.get('target')}")) for entry in entries]
        raise ConfigError(
            (), f"there is no {table} {show(selector)}. {nearest(selector, known, table + 's')}"
        )
    made: Key = (table, len(entries))
    entries.append(wanted)
    applied.entries.add(made)
    applied.origins[made] = name
    return (*made, *inner)


def _identity(table: str, selector: str) -> dict[str, Any]:
    """The keys by which an entry is known."""
    if table in ("node", "task"):
        return {"name": selector}
    ends = re.fullmatch(r"(.+?)\s*(<->|->)\s*(.+)", selector)
    if not ends or table == "fault" or (table == "channel" and ends[2] == "<->"):
        both = ", or link.A<->B.latency for both ways" if table == "link" else ""
        quotes = "" if table == "fault" else " Quote it for the shell."
        raise ConfigError(
            (), f"{show(selector)} does not name a {table}. Write {_LISTS[table]}{both}.{quotes}"
        )
    return {"between": [ends[1], ends[3]]} if ends[2] == "<->" else {"source": ends[1], "target": ends[3]}


def _assign(data: dict[str, Any], key: Key, value: object, name: str, applied: Applied) -> None:
    table: Any = data
    for depth, part in enumerate(key[:-1], 1):
        if isinstance(part, str) and part not in table:
            table[part] = {}
            applied.origins[key[:depth]] = name
        table = table[part]
        if not isinstance(table, list if isinstance(key[depth], int) else dict):
            raise ConfigError(key, f"{spell(key[:depth])} is not a table. Set it as a whole.")
    last = str(key[-1])
    applied.origins[key] = name
    if value is None:
        if table.pop(last, None) is None:
            check_key(key)
        return
    table[last] = value
    rival = _RIVALS.get(last)
    if rival and "params" not in key and (*key[:-1], rival) not in applied.origins:
        table.pop(rival, None)


def _follow_kinds(data: dict[str, Any], applied: Applied) -> None:
    """A new `kind` takes with it the file's keys that only the old kind had a use for."""
    if ("controller", "kind") in applied.origins and isinstance(data.get("controller"), dict):
        controller = data["controller"]
        for name in schema.unused_controller_keys(str(controller.get("kind") or "proportional")):
            if not any(key[:2] == ("controller", name) for key in applied.origins):
                controller.pop(name, None)
    if ("topology", "kind") in applied.origins and isinstance(data.get("topology"), dict):
        topology = data["topology"]
        shape = topology.get("shape")
        from_file = isinstance(shape, list) and ("topology", "shape") not in applied.origins
        if from_file and topology.get("kind") not in GRIDS and all(isinstance(size, int) for size in shape):
            topology["nodes"] = math.prod(topology.pop("shape"))
