"""How events, walks, links and ranges of ticks are written on the command line."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import TypeVar

from emulator.errors import InputError
from emulator.lsn.table import parse_ticks
from emulator.lsn.walk import Link

Key = TypeVar("Key", str, Link)


def parse_event(text: str) -> tuple[str, int]:
    """The node and the tick of an event such as a@5."""
    node, at, tick = text.rpartition("@")
    if not at:
        raise InputError(f"{text!r} is not an event. Write a node and a tick, as in {text}@5.")
    return node, _ticks_in(text, tick)


def parse_walk(words: Iterable[str], names: Collection[str]) -> tuple[list[str], list[bool | None]]:
    """The nodes, and the direction of each step that has an arrow. A name may itself hold an arrow."""
    malformed = InputError("a walk has a node at each end of every arrow, as in 'a -> b <- c' or just a b c.")
    nodes: list[str] = []
    arrows: list[bool | None] = []
    for token in _tokens(words, names):
        if token in names or token not in ("->", "<-"):
            if len(arrows) < len(nodes):  # no arrow came between this node and the last
                arrows.append(None)
            nodes.append(token)
        else:
            arrows.append(token == "->")
            if len(arrows) > len(nodes):
                raise malformed
    if len(arrows) != len(nodes) - 1:
        raise malformed
    return nodes, arrows


def _tokens(words: Iterable[str], names: Collection[str]) -> list[str]:
    """The words, with each that is not a node's name split before and after its arrows."""
    tokens = []
    for word in words:
        if word in names:
            tokens.append(word)
        else:
            tokens += [piece.strip() for piece in re.split("(->|<-)", word) if piece.strip()]
    return tokens


def parse_offsets(words: Iterable[str]) -> dict[str, int]:
    """Each node's offset, from words such as a=5."""
    return _once_each(_assignment(word, "a=5") for word in words)


def parse_link_values(words: Iterable[str], names: Collection[str]) -> dict[Link, int]:
    """Each link's value, from words such as a->b=0."""
    values = []
    for word in words:
        link, value = _assignment(word, "'a->b=0', in quotes")
        splits = [(link[: at.start()].strip(), link[at.end() :].strip()) for at in re.finditer("->", link)]
        if not splits:
            raise InputError(f"{word!r} names no link. Write it as 'a->b=0', in quotes.")
        # A name may itself hold an arrow, so prefer a split that leaves a known name on each side.
        known = [(source, target) for source, target in splits if source in names and target in names]
        values.append((known[0] if known else splits[0], value))
    return _once_each(values)


def parse_tick_range(text: str) -> range:
    """START:STOP without STOP itself, as in Python, or a count from 0."""
    start, colon, stop = text.rpartition(":")
    ticks = range(_ticks_in(text, start) if colon and start else 0, _ticks_in(text, stop))
    if not ticks:
        raise InputError(f"{text!r} holds no ticks. Write START:STOP with the smaller first, as in 0:10.")
    return ticks


def _assignment(word: str, example: str) -> tuple[str, int]:
    key, equals, value = word.rpartition("=")
    if not equals:
        raise InputError(f"{word!r} gives no value. Write it as {example}.")
    return key.strip(), _ticks_in(word, value)


def _once_each(pairs: Iterable[tuple[Key, int]]) -> dict[Key, int]:
    """The pairs as a dictionary. A key may be repeated only with the same value."""
    values: dict[Key, int] = {}
    for key, value in pairs:
        if values.setdefault(key, value) != value:
            name = key if isinstance(key, str) else "->".join(key)
            raise InputError(f"{name} is given both {values[key]} and {value}. Keep one.")
    return values


def _ticks_in(word: str, number: str) -> int:
    try:
        return parse_ticks(number)
    except InputError as error:
        raise InputError(f"in {word!r}: {error}") from None
