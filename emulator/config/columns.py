"""Columns of quantities in users' tables, with the unit in the heading or in each cell."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from emulator.config.quantities import Dimension, is_unit, parse_quantity
from emulator.errors import InputError

_COUNTS = ("frames", "bytes", "ticks")
_WORD = re.compile(r"[^\W_]+|%")
_NUMBER = re.compile(r"(?P<sign>[-+−–‑]?)\s*(?P<digits>[0-9.,][0-9.,'’ ]*)(?P<rest>.*)", re.S)
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")  # a fraction in some countries, and not in others
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([.,'’ ])[0-9]{3}(?:\1[0-9]{3})*")


class Heading(NamedTuple):
    """A column's name and its unit, as in "Latency (ns)" or latency_ns."""

    name: str  # in lower case, with no spacing
    unit: str  # as written; empty if there is none


def heading(cell: str, names: Iterable[str]) -> Heading:
    """Whatever follows one of `names` is its unit, if it is a known one or stands in brackets."""
    words = _WORD.findall(unicodedata.normalize("NFKC", cell))
    if len(words) > 2 and words[-2].casefold() == "in":
        del words[-2]
    stem = "".join(words[:-1]).casefold()
    whole = "".join(words).casefold()
    if stem not in names or whole in names:
        return Heading(whole, "")
    # offset_error is another column, but "offset (ppt)" is this one with a unit that will be refused.
    has_unit = is_unit(words[-1]) or words[-1].casefold() in _COUNTS or cell.rstrip().endswith((")", "]"))
    return Heading(stem, words[-1]) if has_unit else Heading(whole, "")


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Whether a table writes fractions with a point or a comma, going by the first cell that shows it."""
    for cell in cells:
        match = _NUMBER.fullmatch(_plain(cell))
        digits = match["digits"].rstrip() if match else ""
        if not _GROUPED.fullmatch(digits) and (mark := _last_mark(digits)):
            return mark
    return None


def quantity(cell: str, unit: str, dimension: Dimension, mark: str | None) -> Decimal:
    """A cell in its dimension's base unit. `unit` is the column's, and `mark` is from `decimal_mark`."""
    text = _plain(cell)
    if text.startswith("(") and text.endswith(")"):  # as accountants write a negative number
        text = f"-{text[1:-1]}"
    match = _NUMBER.fullmatch(text)
    if not match:
        raise InputError(f"{cell!r} is not a number. Write one such as 2.5.")
    number = match["sign"] + _with_a_point(match["digits"].rstrip(), mark, cell) + match["rest"]
    has_unit = not re.fullmatch(r"([eE][-+]?[0-9]+)?", match["rest"])
    if not (has_unit or unit):
        raise InputError(f'{cell!r} has no unit. Add one to it, or to its name, as in "latency_ns".')
    return parse_quantity(number if has_unit else f"{number} {unit}", dimension)


def _plain(cell: str) -> str:
    """With plain spaces and digits, and without the apostrophe that keeps a spreadsheet from reading it."""
    is_plain = cell.isascii() or any(unicodedata.category(each) == "No" for each in cell)  # 10³ is not 103
    return (cell if is_plain else unicodedata.normalize("NFKC", cell)).strip().removeprefix("'")


def _last_mark(digits: str) -> str | None:
    marks = re.findall("[.,]", digits)
    return marks[-1] if marks else None


def _with_a_point(digits: str, mark: str | None, cell: str) -> str:
    """The digits with a point before their fraction, and with nothing between their thousands."""
    own_mark = _last_mark(digits)
    if _AMBIGUOUS.fullmatch(digits):
        if own_mark != (mark or "."):
            raise InputError(
                f"{cell!r} could be a fraction or have a thousands separator. "
                "Write every fraction with a point, and nothing between thousands."
            )
    elif _GROUPED.fullmatch(digits):
        own_mark = None
    whole, _, fraction = digits.rpartition(own_mark) if own_mark else (digits, "", "")
    if not re.fullmatch("[0-9]*", fraction) or not (
        re.fullmatch("[0-9]*", whole) or _GROUPED.fullmatch(whole)
    ):
        raise InputError(f"{cell!r} is not a number. Write one such as 2.5.")
    return re.sub("[^0-9]", "", whole) + (f".{fraction}" if fraction else "")
