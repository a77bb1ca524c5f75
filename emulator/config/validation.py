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
from emulator.config.errors import ConfigError, Key, nearest, show, spell
from emulator.config.quantities import format_quantity, parse_quantity
from emulator.config.schema import Document, Quantity
from emulator.enums import TextEnum
from emulator.errors import InputError
from emulator.words import closest

_DOTTED = re.compile(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")
_SYNONYMS = {"gain": "kp", "from": "source", "to": "target", "src": "source", "dst": "target", "type": "kind"}
_SYNONYMS |= {"time": "at", "ppm": "offset", "buffer": "capacity", "delay": "latency", "app": "use"}


class Written(float):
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
        if isinstance(value, str) and not value.isascii() and re.search("[\ud800-\udfff]", value):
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
    if isinstance(value, Mapping):
        for name in value:
            if not isinstance(name, str):
                raise ConfigError(key, f"the key {show(name)} is not a string. Put it in quotes.")
        items = (item for item in value.items() if item[1] is not None or "params" in key)
        return {name: plain(item, (*key, name)) for name, item in items}
    if isinstance(value, list | tuple | range):
        return [plain(item, (*key, index)) for index, item in enumerate(value)]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):  # numpy's scalars and arrays
        return plain(value.tolist(), key)
    raise ConfigError(
        key,
        f"a configuration cannot hold {'None' if value is None else 'a ' + type(value).__name__}, as it is "
        "stored as TOML. Use a string, number, boolean, list or dictionary.",
    )


def _number(value: float | str, key: Key) -> object:
    """Where the key takes a count, 1e18 is exactly that, and 2.000 could be two or two thousand."""
    if not isinstance(_expected_at(key), inspect.IntType):
        return value if isinstance(value, str) else float(value)
    text = value.text if isinstance(value, Written) else str(value)
    if _DOTTED.fullmatch(text):
        raise ConfigError(
            key, f"{text} is ambiguous as a count. If it means {text.replace('.', '')}, write that."
        )
    if math.isfinite(float(value)) and float(value) and (exact := Decimal(text)) == int(exact):
        return int(exact)
    return float(value)


def _expected_at(key: Key) -> inspect.Type | None:
    """None if the schema does not go that far."""
    kind: inspect.Type | None = _schema()
    for part in key:
        kind = kind and _within(kind, part)
        kind = kind and _bare(kind)
    return kind


def check_key(key: Key) -> None:
    """Refuses a last part that its table does not have."""
    table = _expected_at(key[:-1])
    if isinstance(table, inspect.StructType) and _expected_at(key) is None:
        raise ConfigError(key, _unknown_key(str(key[-1]), [field.name for field in table.fields], key[:-1]))


@cache
def _schema() -> inspect.Type:
    return inspect.type_info(Document)


def validate(data: dict[str, Any]) -> Document:
    try:
        # Not strict, so that a number may stand in quotes.
        return msgspec.convert(data, Document, strict=False, dec_hook=_decode)
    except msgspec.ValidationError as error:
        raise _explain(str(error), data) from None


def _decode(kind: Any, value: object) -> Quantity:
    return _quantity(kind, value) if isinstance(value, str) else _quantity.__wrapped__(kind, value)


@lru_cache(maxsize=256)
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


def _explain(finding: str, data: dict[str, Any]) -> ConfigError:
    located = re.fullmatch(r"(.*) - at `\$([\w.\[\]]*)`", finding, re.S)
    cause, path = located.groups() if located else (finding, "")
    key: Key = tuple(name or int(index) for name, index in re.findall(r"\.(\w+)|\[(\d+)\]", path))
    value: Any = data
    expected = _schema()
    for part in key:
        value, expected = value[part], _within(_bare(expected), part) or expected
    kind = _bare(expected)
    if isinstance(kind, inspect.CustomType):
        return ConfigError(key, cause)
    if isinstance(kind, inspect.StructType) and isinstance(value, dict):
        known = [field.name for field in kind.fields]
        if unknown := [name for name in value if name not in known]:
            return ConfigError((*key, unknown[0]), _unknown_key(unknown[0], known, key))
        missing = next(field for field in kind.fields if field.required and field.name not in value)
        return ConfigError(key, f'"{missing.name}" is missing. Add it, as {_wanted(missing.type)}.')
    if isinstance(kind, inspect.LiteralType):
        choices = sorted(map(str, kind.values))
        return ConfigError(
            key, f"{show(value)} is not one of the choices. {nearest(str(value), choices, 'choices')}"
        )
    if isinstance(kind, inspect.ListType) and isinstance(kind.item_type, inspect.StructType):
        return ConfigError(
            key, f"this is a list of tables. Open each with [[{spell(key)}]], in double brackets."
        )
    if isinstance(kind, inspect.StructType) and isinstance(key[-1], str):
        return ConfigError(
            key, f"this is one table. Open it with [{spell(key)}], and put its keys below that."
        )
    most = getattr(kind, "le", None)
    if most is not None and isinstance(value, int | float) and value > most:
        return ConfigError(key, f"{show(value)} is past the limit. Write {_wanted(expected)}.")
    return ConfigError(key, f"{show(value)} does not fit here. Write {_wanted(expected)}.")


def _bare(kind: inspect.Type) -> inspect.Type:
    """The type without its description and its "or left out"."""
    if isinstance(kind, inspect.UnionType):
        return _bare(kind.types[0])
    return _bare(kind.type) if isinstance(kind, inspect.Metadata) else kind


def _within(kind: inspect.Type, part: str | int) -> inspect.Type | None:
    if isinstance(kind, inspect.ListType):
        return kind.item_type
    fields = kind.fields if isinstance(kind, inspect.StructType) else ()
    return next((field.type for field in fields if field.name == part), None)


def _wanted(kind: inspect.Type) -> str:
    if isinstance(kind, inspect.UnionType):
        return _wanted(kind.types[0])
    if isinstance(kind, inspect.Metadata) and kind.extra_json_schema:
        return str(kind.extra_json_schema["description"])
    if isinstance(kind, inspect.IntType | inspect.FloatType):
        whole = isinstance(kind, inspect.IntType)
        noun, style = ("a whole number", ",") if whole else ("a plain number", "g")
        if kind.le is not None:
            return f"{noun} from {kind.ge:{style}} to {kind.le:{style}}"
        return noun if kind.ge is None else f"{noun}, {kind.ge} or more"
    if isinstance(kind, inspect.LiteralType):
        return "one of " + ", ".join(map(show, kind.values))
    if isinstance(kind, inspect.CustomType):
        return f'a quantity such as "{format_quantity(Decimal("0.004"), kind.cls.dimension)}"'  # type: ignore[attr-defined]
    if isinstance(kind, inspect.BoolType):
        return "true or false"
    return "a string, in quotes" if isinstance(kind, inspect.StrType) else "a table, such as { size = 4 }"


def _unknown_key(name: str, known: list[str], table: Key) -> str:
    if table[:1] == ("defaults",) and name in ("name", "address", "between", "source", "target"):
        return f"no two can share this, so it has no default. Move it to a [[{table[-1]}]]."
    homes = [heading for heading, keys in _tables().items() if name in keys]
    moved = f"It belongs under {' or '.join(homes)}." if homes else ""
    match = _SYNONYMS[name] if _SYNONYMS.get(name) in known else closest(name, known)
    if match:
        moved = moved.replace("It belongs", " As spelt, it belongs")
        return f'unknown key. Did you mean "{match}"?{moved}'
    return f"unknown key. {moved or nearest(name, known, 'keys here')}"


def _tables() -> dict[str, list[str]]:
    """Each table's heading, and its keys."""
    found = {}
    pending: list[tuple[str, inspect.Type]] = [("", _schema())]
    for name, kind in pending:
        if isinstance(kind, inspect.ListType):
            name, kind = f"[{name}]", kind.item_type
        if isinstance(kind, inspect.StructType):
            if name in ("", "defaults"):
                pending += [(f"{name}.{field.name}".lstrip("."), _bare(field.type)) for field in kind.fields]
            else:
                found[f"[{name}]"] = [field.name for field in kind.fields]
    return found
