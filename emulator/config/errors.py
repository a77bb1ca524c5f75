"""What is wrong with a configuration, and where in it."""

from __future__ import annotations

import re
from typing import NamedTuple

Key = tuple[str | int, ...]
"""A place in the document, such as ("link", 2, "latency")."""

MOST_LINE_CHARACTERS = 200
"""How much of a line is searched or shown. This keeps the patterns quick on a huge line."""

_MOST_SHOWN_CHARACTERS = 80
_MOST_SHOWN_ITEMS = 20
_MOST_SHOWN_BITS = 200  # 2²⁰⁰ has 61 digits

_HEADER = re.compile(r"\s*(?P<brackets>\[\[?)(?P<name>[\w\s.\"'-]+)\]\]?\s*(#.*)?$")
_ASSIGNMENT = re.compile(r"\s*(?P<name>[\w\s.\"'-]+?)\s*=")


class ConfigError(Exception):
    """A cause and its fix, at a key. `load` adds the file and the line, and raises `InputError`."""

    def __init__(self, key: Key, message: str) -> None:
        super().__init__(message)
        self.key = key


class Unused(NamedTuple):
    """A key that has no effect. `why` completes "this does nothing, since"."""

    key: Key
    why: str


def spell(key: Key) -> str:
    """A key as `--set` takes it: link[2].latency."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


def show(value: object) -> str:
    """A user's value much as TOML spells it, cut short and free of control characters."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and value.bit_length() > _MOST_SHOWN_BITS:
        return "a number of over 60 digits"
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list):
        items = ["[…]" if isinstance(item, list) else show(item) for item in value[:_MOST_SHOWN_ITEMS]]
        text = f"[{', '.join(items)}]"
    elif isinstance(value, str):
        escaped = repr(value)[1:-1]
        text = f'"{escaped}"'
    else:
        text = str(value)
    if len(text) > _MOST_SHOWN_CHARACTERS:
        return text[: _MOST_SHOWN_CHARACTERS - 3] + "…"
    return text


def line_of(text: str, key: Key) -> int | None:
    """The line that sets `key` or, if none does, the one that opens the table nearest to it."""
    best_line = None
    best_length = 0
    for number, here in _keys_by_line(text).items():
        length = min(len(here), len(key))
        if length > best_length and here[:length] == key[:length]:
            best_line = number
            best_length = length
    return best_line


def _keys_by_line(text: str) -> dict[int, Key]:
    """The key that each line opens or sets. tomllib keeps no positions, so this reads the text roughly."""
    keys: dict[int, Key] = {}
    table: Key = ()
    latest_index: dict[str, int] = {}  # of each list of tables, such as [[node]]
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(line):
            first, *rest = _parts(header["name"])
            if header["brackets"] == "[[" and not rest:
                latest_index[first] = latest_index.get(first, -1) + 1
            table = (first, latest_index[first], *rest) if first in latest_index else (first, *rest)
            keys[number] = table
        elif assignment := _ASSIGNMENT.match(line[:MOST_LINE_CHARACTERS]):
            keys[number] = (*table, *_parts(assignment["name"]))
    return keys


def _parts(dotted: str) -> list[str]:
    return [part.strip(" \t\"'") for part in dotted.split(".")]
