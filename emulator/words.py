"""Counts, lists, tables and suggestions, as every layer words them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

_MOST_COMPARED_CHARACTERS = 100  # of a misspelt word: comparing takes quadratic time


def count(number: int, noun: str) -> str:
    """As in "1 tick" or "1,000 ticks"."""
    plural = "" if number == 1 else "s"
    return f"{number:,} {noun}{plural}"


def duration(seconds: float) -> str:
    """As in "250 µs", which a configuration takes too."""
    for scale, unit in (1.0, "s"), (1e-3, "ms"), (1e-6, "µs"):
        if seconds >= scale:
            return f"{seconds / scale:g} {unit}"
    return f"{seconds / 1e-9:g} ns"


def listing(names: Sequence[str], most: int = 8) -> str:
    """As in "a, b and c", or "a, b and 5 more"."""
    shown = list(names[:most])
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    if len(shown) < 2:
        return "".join(shown)
    return f"{', '.join(shown[:-1])} and {shown[-1]}"


def shortened(text: str, width: int) -> str:
    """The text in at most `width` characters, with an ellipsis if it had to be cut."""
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
    matches = difflib.get_close_matches(word.casefold()[:_MOST_COMPARED_CHARACTERS], folded, n=1)
    return folded[matches[0]] if matches else None


def quoted(word: str) -> str:
    """In double quotes, as a configuration has it."""
    return f'"{word}"'


def did_you_mean(correction: str) -> str:
    return f"Did you mean {correction}?"


def spelling_hint(word: str, known: Iterable[str], show: Callable[[str], str] = str) -> str:
    """A question that offers the closest known word, as `show` writes it. It is empty if none is close."""
    match = closest(word, known)
    return did_you_mean(show(match)) if match else ""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or else the first few."""
    names = list(known)
    if not names:
        return "There are none to choose from."
    return spelling_hint(name, names, repr) or f"Use one of {_first_few(names, most=8)}"


def suggestion_among(plural: str, word: str, known: Iterable[str]) -> str:
    """As `suggestion`, for a word in a configuration. `plural` says what the known words are, as "nodes"."""
    names = list(known)
    if not names:
        return f"There are no {plural}."
    return spelling_hint(word, names, quoted) or f"The {plural} are {_first_few(names, most=16)}"


def _first_few(names: Sequence[str], most: int) -> str:
    """The end of a sentence that lists names."""
    ending = ", …" if len(names) > most else "."
    return ", ".join(names[:most]) + ending


def printed_by(node: str, tick: int, line: str) -> str:
    """A line that an application printed, as the user sees it."""
    return f"[{node} @ {tick}] {line}"
