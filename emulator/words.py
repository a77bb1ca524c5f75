"""Counts, lists, tables and suggestions, as every layer words them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(names: Sequence[str], most: int = 8) -> str:
    """As in "a, b and c", or "a, b and 5 more"."""
    shown = list(names) if len(names) <= most else [*names[:most], f"{len(names) - most:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def shortened(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 1] + "…"


def columns(rows: Sequence[Sequence[str]], alignments: str) -> list[str]:
    """A line for each row. `alignments` has a < or a > for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(alignments, widths, strict=True)]
    return ["  ".join(map(format, row, formats)).rstrip() for row in rows]


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that this one most likely stands for, whatever its letter case."""
    import difflib

    folded = {name.casefold(): name for name in known}
    matches = difflib.get_close_matches(word.casefold()[:100], folded, n=1)
    return folded[matches[0]] if matches else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else the first few."""
    names = list(known)
    if match := closest(name, names):
        return f"Did you mean {match!r}?"
    if not names:
        return "There are none to choose from."
    return f"Use one of {', '.join(names[:8])}{', …' if len(names) > 8 else '.'}"


def printed_by(node: str, tick: int, line: str) -> str:
    """A line that an application printed, as the user sees it."""
    return f"[{node} @ {tick}] {line}"
