"""Holds plain data against the schema, and turns msgspec's findings into a cause and a fix."""

from __future__ import annotations

import datetime
import math
import os
import re
from collections.abc import Mapping
from decimal import Decimal
from functools import cache, lru_cache
from typing import Any

import msgspec
from msgspec import inspect

from emulator.config import limits
from emulator.config.errors import ConfigError, Key, show, spell
from emulator.config.quantities import format_quantity, parse_quantity
from emulator.config.schema import Document, LinkDefaults, Quantity
from emulator.enums import TextEnum
from emulator.errors import InputError
from emulator.words import closest, did_you_mean, quoted, suggestion_among

# As in 2.000, where the point may mark decimals or thousands.
_DOTTED = re.compile(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")
_LONE_SURROGATE = re.compile("[\ud800-\udfff]")
# The parts of a path in one of msgspec's messages, such as .link[2].latency.
_PATH_PART = re.compile(r"\.(\w+)|\[(\d+)\]")

# Words that people guess, with the keys that they probably mean.
_SYNONYMS = {
    "gain": "kp",
    "from": "source",
    "to": "target",
    "src": "source",
    "dst": "target",
    "type": "kind",
    "time": "at",
    "ppm": "offset",
    "buffer": "capacity",
    "delay": "latency",
    "app": "use",
}
_IDENTITY_KEYS = ("name", "address", "between", "source", "target")


class WrittenFloat(float):
    """A float that remembers its digits, for tomllib's `parse_float`. It may turn out to be a count."""

    def __init__(self, text: str) -> None:
        self.text = text


def plain(value: object, key: Key = ()) -> Any:
    """A copy of `value` made only of what TOML can hold."""
    if isinstance(value, TextEnum):
        return value.value
    if isinstance(value, float) or (isinstance(value, str) and _DOTTED.fullmatch(value)):
        return _number(value, key)
    if type(value) in (str, bool) or isinstance(value, datetime.date | datetime.time):
        if isinstance(value, str) and not value.isascii() and _LONE_SURROGATE.search(value):
            raise ConfigError(key, f"{show(value)} holds bytes that are not text. Write it in UTF-8.")
        return value
    if type(value) is int:
        if value.bit_length() > 64 and abs(value) >= 10**limits.START_TICK_DIGITS:
            raise ConfigError(key, f"this number is past the limit of {limits.START_TICK_DIGITS:,} digits.")
        return value
    if len(key) > limits.PARAMS_DEPTH:
        raise ConfigError(
            key[:3], f"this is nested past the limit of {limits.PARAMS_DEPTH} levels. Flatten it."
        )
    if key in (("topology",), ("topology", "graph")) and hasattr(value, "is_directed"):
        return _graph(value) if len(key) == 2 else {"graph": _graph(value)}
    if isinstance(value, Mapping):
        for name in value:
            if not isinstance(name, str):
                raise ConfigError(key, f"the key {show(name)} is not a string. Put it in quotes.")
        # None stands for a key that is left out. Among params it would be a value, and so is refused.
        in_params = "params" in key
        return {
            name: plain(item, (*key, name)) for name, item in value.items() if item is not None or in_params
        }
    if isinstance(value, list | tuple | range):
        return [plain(item, (*key, index)) for index, item in enumerate(value)]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):  # numpy's scalars and arrays
        return plain(value.tolist(), key)
    what = "None" if value is None else f"a {type(value).__name__}"
    raise ConfigError(
        key,
        f"a configuration cannot hold {what}, as it is stored as TOML. "
        "Use a string, number, boolean, list or dictionary.",
    )


def _graph(graph: Any) -> dict[str, Any]:
    """A networkx graph as a `schema.Graph`. A node such as (0, 1), of a grid, is named 0-1."""
    names = {node: "-".join(map(str, node)) if isinstance(node, tuple) else str(node) for node in graph}
    if len(set(names.values())) < len(names):
        raise ConfigError(("topology",), "two of the graph's nodes would have one name. Relabel them.")
    edges = [
        [names[source], names[target], {str(name): _cell(value) for name, value in values.items()}]
        for source, target, values in graph.edges(data=True)
    ]
    return {"nodes": list(names.values()), "edges": edges, "directed": graph.is_directed()}


def _cell(value: object) -> str:
    return "" if value is None else str(value)


def _number(value: float | str, key: Key) -> object:
    """Where the key takes a count, 1e18 is exactly that, and 2.000 could be two or two thousand."""
    if not isinstance(_expected_at(key), inspect.IntType):
        return value if isinstance(value, str) else float(value)
    text = value.text if isinstance(value, WrittenFloat) else str(value)
    if _DOTTED.fullmatch(text):
        raise ConfigError(
            key, f"{text} is ambiguous as a count. If it means {text.replace('.', '')}, write that."
        )
    number = float(value)
    if math.isfinite(number) and number:
        exact = Decimal(text)
        if exact == int(exact):
            return int(exact)
    return number


def _expected_at(key: Key) -> inspect.Type | None:
    """The type that the schema gives a key, or None if the schema does not go that far."""
    kind = _schema()
    for part in key:
        inner = _within(kind, part)
        if inner is None:
            return None
        kind = _bare(inner)
    return kind


def check_key(key: Key) -> None:
    """Refuse a key whose last part is not in its table."""
    table = _expected_at(key[:-1])
    if isinstance(table, inspect.StructType) and _expected_at(key) is None:
        raise ConfigError(key, _unknown_key(str(key[-1]), [field.name for field in table.fields], key[:-1]))


@cache
def _schema() -> inspect.Type:
    return inspect.type_info(Document)


def validate(data: dict[str, Any]) -> Document:
    """The data as a `Document`. The first mistake in it raises `ConfigError`."""
    try:
        # Not strict, so that a number may stand in quotes.
        return msgspec.convert(data, Document, strict=False, dec_hook=_decode)
    except msgspec.ValidationError as error:
        raise _explain(str(error), data) from None


def validate_link(values: dict[str, Any]) -> LinkDefaults:
    """The keys of one link from outside the document. A message begins with the key that is wrong."""
    try:
        return validate({"defaults": {"link": values}}).defaults.link
    except ConfigError as error:
        raise ConfigError(error.key, f"for {error.key[-1]}, {error}") from None


def _decode(kind: Any, value: object) -> Quantity:
    """msgspec calls this for each `Quantity`. Strings are cached, since a large file repeats a few."""
    if isinstance(value, str):
        return _cached_quantity(kind, value)
    return _quantity(kind, value)


def _quantity(kind: type[Quantity], value: object) -> Quantity:
    if isinstance(value, str) and kind.least == 0:
        value = re.sub(r"^\s*(±|\+/-|\+-)", "", value)  # a bound, as data sheets write it
    number = parse_quantity(value, kind.dimension)
    if number < kind.least:
        least = format_quantity(kind.least, kind.dimension)
        fix = "more than zero" if number <= 0 < kind.least else f"at least {least}"
        raise InputError(f"{show(value)} is too small. It must be {fix}.")
    if number > kind.most:
        raise InputError(f"{show(value)} is past the limit of {format_quantity(kind.most, kind.dimension)}.")
    return kind(number)


_cached_quantity = lru_cache(maxsize=256)(_quantity)


def _explain(finding: str, data: dict[str, Any]) -> ConfigError:
    """Reword one of msgspec's messages, such as "Expected `int`, got `str` - at `$.run.ticks`"."""
    located = re.fullmatch(r"(.*) - at `\$([\w.\[\]]*)`", finding, re.S)
    cause, path = located.groups() if located else (finding, "")
    key: Key = tuple(name or int(index) for name, index in _PATH_PART.findall(path))
    value: Any = data
    expected = _schema()
    for part in key:
        value = value[part]
        expected = _within(_bare(expected), part) or expected
    kind = _bare(expected)
    if isinstance(kind, inspect.CustomType):  # a quantity, for which `_quantity` has worded the cause
        return ConfigError(key, cause)
    if isinstance(kind, inspect.StructType) and isinstance(value, dict):
        return _explain_keys(kind, value, key)
    if isinstance(kind, inspect.EnumType):
        hint = suggestion_among("choices", str(value), _choices(kind))
        return ConfigError(key, f"{show(value)} is not one of the choices. {hint}")
    if isinstance(kind, inspect.ListType) and isinstance(kind.item_type, inspect.StructType):
        return ConfigError(
            key, f"this is a list of tables. Open each with [[{spell(key)}]], in double brackets."
        )
    if key == ("boot",) and isinstance(value, bool):
        if value:
            return ConfigError(key, "this is a table. To boot, write a line [boot], or --set 'boot={}'.")
        return ConfigError(key, "this is a table. Not to boot, leave [boot] out, or write --set boot=.")
    if key[0] == "node" and key[-1] == "controller":
        law = show(value) if isinstance(value, str) else '"none"'
        return ConfigError(
            key,
            f"this is a table. Write controller = {{ kind = {law} }}, or --set node.NAME.controller.kind.",
        )
    if key[-1:] == ("trace",):
        return ConfigError(key, f'{show(value)} does not fit here. Name a file, such as "trace.csv".')
    if isinstance(kind, inspect.StructType) and isinstance(key[-1], str):
        return ConfigError(
            key, f"this is one table. Open it with [{spell(key)}], and put its keys below that."
        )
    most = getattr(kind, "le", None)
    if most is not None and isinstance(value, int | float) and value > most:
        return ConfigError(key, f"{show(value)} is past the limit. Write {_wanted(expected)}.")
    return ConfigError(key, f"{show(value)} does not fit here. Write {_wanted(expected)}.")


def _explain_keys(kind: inspect.StructType, table: dict[str, Any], key: Key) -> ConfigError:
    """The error for a table that has an unknown key, or else lacks a required one."""
    known = [field.name for field in kind.fields]
    for name in table:
        if name not in known:
            return ConfigError((*key, name), _unknown_key(name, known, key))
    missing = next(field for field in kind.fields if field.required and field.name not in table)
    return ConfigError(key, f'"{missing.name}" is missing. Add it, as {_wanted(missing.type)}.')


def _choices(kind: inspect.EnumType) -> list[str]:
    return sorted(member.value for member in kind.cls)


def _bare(kind: inspect.Type) -> inspect.Type:
    """The type without its description and its "or left out"."""
    if isinstance(kind, inspect.UnionType):
        return _bare(kind.types[0])
    return _bare(kind.type) if isinstance(kind, inspect.Metadata) else kind


def _within(kind: inspect.Type, part: str | int) -> inspect.Type | None:
    """The type of a list's items, or of one key of a table."""
    if isinstance(kind, inspect.ListType):
        return kind.item_type
    if isinstance(kind, inspect.StructType):
        for field in kind.fields:
            if field.name == part:
                return field.type
    return None


def _wanted(kind: inspect.Type) -> str:
    """What to write for this type, as a phrase such as "true or false"."""
    if isinstance(kind, inspect.UnionType):
        return _wanted(kind.types[0])
    if isinstance(kind, inspect.Metadata) and kind.extra_json_schema:
        return str(kind.extra_json_schema["description"])
    if isinstance(kind, inspect.IntType):
        return _wanted_number(kind, "a whole number", style=",")
    if isinstance(kind, inspect.FloatType):
        return _wanted_number(kind, "a plain number", style="g")
    if isinstance(kind, inspect.EnumType):
        return "one of " + ", ".join(map(show, _choices(kind)))
    if isinstance(kind, inspect.CustomType) and issubclass(kind.cls, Quantity):
        example = format_quantity(Decimal("0.004"), kind.cls.dimension)
        return f'a quantity such as "{example}"'
    if isinstance(kind, inspect.BoolType):
        return "true or false"
    if isinstance(kind, inspect.StrType):
        return "a string, in quotes"
    return "a table, such as { size = 4 }"


def _wanted_number(kind: inspect.IntType | inspect.FloatType, noun: str, style: str) -> str:
    if kind.le is not None:
        return f"{noun} from {kind.ge:{style}} to {kind.le:{style}}"
    if kind.ge is not None:
        return f"{noun}, {kind.ge} or more"
    return noun


def _unknown_key(name: str, known: list[str], table: Key) -> str:
    """The message for a key that is not among those `known` in its table."""
    if table[:1] == ("defaults",) and name in _IDENTITY_KEYS:
        return f"no two can share this, so it has no default. Move it to a [[{table[-1]}]]."
    if table[:1] == ("node",) and table[-1] == "controller" and name in ("poll_period", "delay"):
        return f"all nodes have the same {name}, so one cannot have its own. Move it to [controller]."
    if table == ("defaults", "node") and name == "controller":
        return "the default for every node's controller is [controller]. Move its keys there."
    homes = " or ".join(heading for heading, keys in _keys_by_heading().items() if name in keys)
    match = _SYNONYMS[name] if _SYNONYMS.get(name) in known else closest(name, known)
    if match:
        elsewhere = f" As spelt, it belongs under {homes}." if homes else ""
        return f"unknown key. {did_you_mean(quoted(match))}{elsewhere}"
    if homes:
        return f"unknown key. It belongs under {homes}."
    return f"unknown key. {suggestion_among('keys here', name, known)}"


def _keys_by_heading() -> dict[str, list[str]]:
    """The keys of each table, by its heading, such as [run], [[node]] or [defaults.link]."""
    tables = _fields(_schema())
    defaults = tables.pop("defaults")
    for name, kind in _fields(defaults).items():
        tables[f"defaults.{name}"] = kind
    keys = {}
    for name, kind in tables.items():
        if isinstance(kind, inspect.ListType):
            keys[f"[[{name}]]"] = list(_fields(kind.item_type))
        else:
            keys[f"[{name}]"] = list(_fields(kind))
    return keys


def _fields(table: inspect.Type) -> dict[str, inspect.Type]:
    assert isinstance(table, inspect.StructType)
    return {field.name: _bare(field.type) for field in table.fields}
