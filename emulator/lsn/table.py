"""Tables of latencies and of offsets as CSV, read as spreadsheets save them."""

from __future__ import annotations

import csv
import io
import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from emulator.errors import InputError
from emulator.lsn.walk import Link
from emulator.spreadsheet import read_table
from emulator.text import read_text
from emulator.words import count, listing

_logger = logging.getLogger(__name__)

MAX_BYTES = 64 * 2**20
MAX_NAME_CHARACTERS = 200
MAX_DIGITS = 2_000
_MOST_LOOKALIKES_SHOWN = 3

LATENCY_COLUMNS = ("source", "target", "logical_latency")
_SYNONYMS = {"from": "source", "to": "target", "λ": "logicallatency", "lambda": "logicallatency"}
_MINUSES = str.maketrans(dict.fromkeys("−‐‑‒–—﹣", "-"))
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_QUOTED = re.compile("['‘“„](.+)['’”“]")  # these are no quotes to CSV

_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is a fraction in some countries
_GROUPED = re.compile(  # as in 1,234,567 or 1 234,00
    r"(?P<whole>[1-9][0-9]{0,2}(?P<separator>[ ,._'’])[0-9]{3}(?:(?P=separator)[0-9]{3})*)"
    r"(?P<fraction>(?!(?P=separator))[.,][0-9]*)?"
)
_DECIMAL = re.compile(  # as in 64.0 or 1,5E+03
    r"(?=[.,]?[0-9])(?P<whole>[0-9]*)(?:[.,](?P<fraction>[0-9]*))?(?:[eE](?P<exponent>[-+]?[0-9]{1,3}))?"
)


class _Row(NamedTuple):
    """A row of data, of which the last column wanted is a number and the others are names."""

    line: int
    names: list[str]
    number: int


def read_latencies(path: str | os.PathLike[str]) -> dict[Link, int]:
    return parse_latencies(read_text(path, limit_bytes=MAX_BYTES), os.fspath(path))


def parse_latencies(text: str, name: str) -> dict[Link, int]:
    """Each link's λ, from the text of a table. `name` stands for the table in an InputError."""
    latencies: dict[Link, int] = {}
    lines: dict[Link, int] = {}
    for line, (source, target), latency in _records(text, name, LATENCY_COLUMNS):
        if source == target:
            raise InputError(f"{name}, line {line}: {source} is linked to itself. Remove the row.")
        if (source, target) in latencies:
            raise InputError(
                f"{name}, line {line}: the link {source}->{target} is a duplicate of line "
                f"{lines[source, target]}. Keep one of the two rows."
            )
        latencies[source, target] = latency
        lines[source, target] = line
    return latencies


def warn_of_lookalikes(names: Iterable[str], table: str) -> None:
    """Tell the user of names that were probably meant for one node. Taken as two, they hide its cycles."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        spellings.setdefault(_bare_name(name), []).append(name)
    groups = [group for bare, group in spellings.items() if bare and len(group) > 1]
    for group in groups[:_MOST_LOOKALIKES_SHOWN]:
        _logger.warning(
            "warning: %s: %s are read as different nodes, but differ only in letter case, spacing, quotes or"
            " a leading #. If they are one node, spell it one way.",
            table,
            listing([repr(name) for name in group]),
        )
    if len(groups) > _MOST_LOOKALIKES_SHOWN:
        more = count(len(groups) - _MOST_LOOKALIKES_SHOWN, "more name")
        _logger.warning("warning: %s: the same goes for %s.", table, more)


def _bare_name(name: str) -> str:
    """A name without what is easily typed by mistake. A lone apostrophe stays, since a' is a fine name."""
    bare = "".join(unicodedata.normalize("NFKC", name).casefold().split())
    bare = bare.lstrip("#")  # it may be meant to comment the row out
    quoted = _QUOTED.fullmatch(bare)
    return quoted[1] if quoted else bare


def read_offsets(path: str | os.PathLike[str]) -> dict[str, int]:
    offsets = {}
    name = os.fspath(path)
    text = read_text(path, limit_bytes=MAX_BYTES)
    for line, (node,), offset in _records(text, name, ("node", "offset")):
        if node in offsets:
            raise InputError(f"{name}, line {line}: {node} already has an offset. Keep one of the two rows.")
        offsets[node] = offset
    if not offsets:
        _logger.warning("warning: %s has a header and no rows, so no node is relabelled.", name)
    return offsets


def format_latencies(latencies: Mapping[Link, int]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(LATENCY_COLUMNS)
    writer.writerows(
        (as_text(source), as_text(target), value) for (source, target), value in latencies.items()
    )
    return text.getvalue()


def as_text(cell: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula. Reading takes it off again."""
    return f"'{cell}" if _FORMULA.match(cell) else cell


def parse_ticks(text: str) -> int:
    """A whole number as people and spreadsheets write it. The `InputError` says what else it is."""
    if len(text) > 2 * MAX_DIGITS:
        raise _too_long(text)
    plain = unicodedata.normalize("NFKC", text.translate(_MINUSES)) if not text.isascii() else text
    # NFKC would turn 10³ into 103.
    if any(unicodedata.category(character) == "No" for character in text if not character.isascii()):
        plain = text
    sign = ""
    digits = plain.strip().removeprefix("'")
    if digits.startswith(("-", "+")):
        sign = digits[0]
        digits = digits[1:].lstrip()
    elif digits.startswith("(") and digits.endswith(")"):  # as accountants write a negative number
        sign = "-"
        digits = digits[1:-1]
    if not (digits.isascii() and digits.isdigit()):
        digits = _plain_digits(digits, text)
    if len(digits) > MAX_DIGITS:
        raise _too_long(text)
    return int(sign + digits)


def _plain_digits(number: str, text: str) -> str:
    """The digits of a whole number that has separators or an exponent. An error quotes `text`."""
    if _AMBIGUOUS.fullmatch(number):
        raise InputError(
            f"{text!r} could be a fraction or have a thousands separator. Write it in plain digits."
        )
    if grouped := _GROUPED.fullmatch(number):
        number = grouped["whole"].replace(grouped["separator"], "") + (grouped["fraction"] or "")
    parts = _DECIMAL.fullmatch(number)
    if not parts:
        raise InputError(f"{text!r} is not a whole number. Write a count of ticks, such as 64 or -3.")
    whole = parts["whole"]
    fraction = parts["fraction"] or ""
    exponent = int(parts["exponent"] or 0)
    if fraction and exponent > len(fraction):
        raise InputError(
            f"{text!r} may have been rounded for display. Format the column as a number and save it again."
        )
    digits = whole + fraction.ljust(exponent, "0")
    point = max(len(whole) + exponent, 0)
    if digits[point:].strip("0"):
        raise InputError(f"{text!r} is a fraction, and ticks are counted whole. Write a whole number.")
    return digits[:point] or "0"


def _too_long(text: str) -> InputError:
    return InputError(f"{text[:20]!r}... passes the limit of {MAX_DIGITS:,} digits. Write a smaller number.")


def _records(text: str, name: str, columns: tuple[str, ...]) -> Iterator[_Row]:
    """The rows of data in a table, with only these columns, of which the last holds a number."""
    for line, cells in read_table(text, name, columns, _heading).rows:
        try:
            row = _Row(line, [parse_name(cell) for cell in cells[:-1]], parse_ticks(cells[-1]))
        except InputError as error:
            raise InputError(f"{name}, line {line}: {error}") from None
        yield row


def _heading(cell: str) -> str:
    """A column's name without its case, its spacing or its unit."""
    bare = re.sub(r"[\W_]+", "", cell.casefold()).removesuffix("ticks").removesuffix("frames")
    return _SYNONYMS.get(bare, bare)


def parse_name(cell: str) -> str:
    """A node's name from its cell, with plain spaces and without the apostrophe that `as_text` adds."""
    if len(cell) > MAX_NAME_CHARACTERS:
        raise InputError(f"a name passes the limit of {MAX_NAME_CHARACTERS} characters. Shorten it.")
    if not cell.isprintable():
        cell = "".join(" " if unicodedata.category(character) == "Zs" else character for character in cell)
        if not re.sub("[\u200c\u200d]", "", cell).isprintable():  # joiners are part of some scripts
            raise InputError(f"the name {cell!r} holds a character that cannot be printed. Remove it.")
    cell = unicodedata.normalize("NFC", cell)
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
