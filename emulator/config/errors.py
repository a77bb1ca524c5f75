"""What is wrong with a configuration, and where in it."""

from __future__ import annotations

import re
from collections.abc import Iterable

from emulator.words import closest

Key = tuple[str | int, ...]
"""A place in the document, such as ("link", 2, "latency")."""

_HEADER = re.compile(r"\s*(\[\[?)([\w\s.\"'-]+)\]\]?\s*(#.*)?$")
_ASSIGNMENT = re.compile(r"\s*([\w\s.\"'-]+?)\s*=")


class ConfigError(Exception):
    """A cause and its fix, at a key. `load` adds the file and the line, and raises `InputError`."""

    def __init__(self, key: Key, message: str) -> None:
        super().__init__(message)
        self.key = key


def spell(key: Key) -> str:
    """A key as `--set` takes it: link[2].latency."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")


def show(value: object) -> str:
    """A user's value much as TOML spells it, cut short and free of control characters."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and value.bit_length() > 200:
        return "a number of over 60 digits"
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, list):
        text = "[" + ", ".join("[…]" if isinstance(item, list) else show(item) for item in value[:20]) + "]"
    else:
        text = f'"{repr(value)[1:-1]}"' if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else text[:77] + "…"


def nearest(word: str, known: Iterable[str], plural: str) -> str:
    """A sentence that offers the nearest known word or, failing that, lists some."""
    choices = list(known)
    if match := closest(word, choices):
        return f'Did you mean "{match}"?'
    if not choices:
        return f"There are no {plural}."
    return f"The {plural} are {', '.join(choices[:16])}{', …' if len(choices) > 16 else '.'}"


def line_of(text: str, key: Key) -> int | None:
    """The line that sets `key` or, if none does, the one that opens the table nearest to it."""
    table: Key = ()
    entries: dict[str, int] = {}
    best_line, best_depth = None, 0
    for number, line in enumerate(text.split("\n"), 1):
        if header := _HEADER.match(line):
            first, *rest = _parts(header[2])
            if header[1] == "[[" and not rest:
                entries[first] = entries.get(first, -1) + 1
            here = table = (first, entries[first], *rest) if first in entries else (first, *rest)
        elif assignment := _ASSIGNMENT.match(line[:200]):
            here = (*table, *_parts(assignment[1]))
        else:
            continue
        depth = min(len(here), len(key))
        if depth > best_depth and here[:depth] == key[:depth]:
            best_line, best_depth = number, depth
    return best_line


def _parts(dotted: str) -> list[str]:
    return [part.strip(" \t\"'") for part in dotted.split(".")]
