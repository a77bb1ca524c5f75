"""Tables of latencies and of offsets as CSV, read as spreadsheets save them."""

from __future__ import annotations

import csv
import io
import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from emulator.errors import InputError
from emulator.lsn.walk import Link
from emulator.text import read_text
from emulator.words import count, listing

_logger = logging.getLogger(__name__)

MAX_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000
MAX_NAME_CHARACTERS = 200
MAX_DIGITS = 2_000
_MAX_LINE_CHARACTERS = 100_000
_HEADER_WITHIN_LINES = 100
_MOST_LOOKALIKES_SHOWN = 3

LATENCY_COLUMNS = ("source", "target", "logical_latency")
_SYNONYMS = {"from": "source", "to": "target", "λ": "logicallatency", "lambda": "logicallatency"}
_MINUSES = str.maketrans(dict.fromkeys("−‐‑‒–—﹣", "-"))
_INVISIBLE = str.maketrans(dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff"))
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_QUOTED = re.compile("['‘“„](.+)['’”“]")  # these are no quotes to CSV
_DELIMITERS = ",;\t|"

_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is a fraction in some countries
_GROUPED = re.compile(  # as in 1,234,567 or 1 234,00
    r"(?P<whole>[1-9][0-9]{0,2}(?P<separator>[ ,._'’])[0-9]{3}(?:(?P=separator)[0-9]{3})*)"
    r"(?P<fraction>(?!(?P=separator))[.,][0-9]*)?"
)
_DECIMAL = re.compile(  # as in 64.0 or 1,5E+03
    r"(?=[.,]?[0-9])(?P<whole>[0-9]*)(?:[.,](?P<fraction>[0-9]*))?(?:[eE](?P<exponent>[-+]?[0-9]{1,3}))?"
)


class _Header(NamedTuple):
    """The line of a table that names its columns."""

    line: int
    delimiter: str
    headings: list[str]  # as `_heading` gives them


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
    _check_size(text, name)
    lines = io.StringIO(text.translate(_INVISIBLE), newline="\n")
    header = _find_header(lines, name, columns)
    width = len(header.headings)
    places = [header.headings.index(_heading(column)) for column in columns]
    reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True)
    while True:
        line = header.line + reader.line_num + 1
        try:
            row = next(reader, None)
            if row is None:
                return
            last_line = header.line + reader.line_num
            if last_line > line and any("\n" in cell for cell in row):
                _check_quotes(row, header.delimiter, width)
            if not any(cell.strip() for cell in row):
                continue
            cells = [row[place].strip() if place < len(row) else "" for place in places]
            if row[0].startswith("#") and not all(cells):  # a comment; in a full row, # begins a name
                continue
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    "the row has more cells than the header. Write a whole number with no comma in it, and "
                    f"put quotes round a name that holds {header.delimiter!r}."
                )
            if not all(cells):
                raise InputError(f"the {columns[cells.index('')]} is missing. Fill it in, or remove the row.")
            yield _Row(line, [_name(cell) for cell in cells[:-1]], parse_ticks(cells[-1]))
        except InputError as error:
            raise InputError(f"{name}, line {line}: {error}") from None
        except csv.Error as error:
            raise InputError(f"{name}, line {line}: {error}. Check the quotes on that line.") from None


def _check_size(text: str, name: str) -> None:
    if long := re.search(f"^.{{{_MAX_LINE_CHARACTERS + 1}}}", text, re.MULTILINE):
        line = text.count("\n", 0, long.start()) + 1
        raise InputError(
            f"{name}, line {line}: the line passes the limit of "
            f"{_MAX_LINE_CHARACTERS:,} characters. Check that the file is a CSV table."
        )
    if text.count("\n") > MAX_ROWS + _HEADER_WITHIN_LINES:
        raise InputError(f"{name}: the table passes the limit of {MAX_ROWS:,} rows. Split the network.")


def _check_quotes(row: list[str], delimiter: str, width: int) -> None:
    """A quoted cell may span lines, but a quote left open must not swallow the rows below it."""
    for cell in row:
        if any(line.count(delimiter) >= min(width - 1, 2) for line in cell.split("\n")[1:]):
            raise InputError("a quote opens here and takes in the rows below. Close it, or remove it.")


def _find_header(lines: Iterator[str], name: str, columns: tuple[str, ...]) -> _Header:
    """Read past any titles, up to and including the first line that names all of `columns`."""
    wanted = {_heading(column): column for column in columns}
    near_misses = []  # (line, the columns that it lacks), for the lines that name only some
    for number, line in enumerate(islice(lines, _HEADER_WITHIN_LINES), 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line.replace("\r", "")], delimiter=delimiter, skipinitialspace=True), [])
            headings = [_heading(cell) for cell in cells]
            missing = [column for heading, column in wanted.items() if heading not in headings]
            if not missing:
                for heading, column in wanted.items():
                    if headings.count(heading) > 1:
                        raise InputError(f"{name}, line {number}: two columns are {column}. Rename one.")
                while not headings[-1]:
                    headings.pop()
                return _Header(number, delimiter, headings)
            if len(missing) < len(columns):
                near_misses.append((number, missing))
    if not near_misses:
        raise InputError(
            f"{name}, line 1: the table has no header. Begin it with the line {','.join(columns)}"
        )
    fewest = min(len(missing) for _, missing in near_misses)
    nearest = min(number for number, missing in near_misses if len(missing) == fewest)
    missing = max(missing for number, missing in near_misses if number == nearest and len(missing) == fewest)
    raise InputError(
        f"{name}, line {nearest}: the header has no column {' or '.join(missing)}. "
        f"Name the columns {','.join(columns)}."
    )


def _heading(cell: str) -> str:
    """A column's name without its case, its spacing or its unit."""
    bare = re.sub(r"[\W_]+", "", cell.casefold()).removesuffix("ticks").removesuffix("frames")
    return _SYNONYMS.get(bare, bare)


def _name(cell: str) -> str:
    """A node's name from its cell, with plain spaces and without the apostrophe that `as_text` adds."""
    if len(cell) > MAX_NAME_CHARACTERS:
        raise InputError(f"a name passes the limit of {MAX_NAME_CHARACTERS} characters. Shorten it.")
    if not cell.isprintable():
        cell = "".join(" " if unicodedata.category(character) == "Zs" else character for character in cell)
        if not re.sub("[\u200c\u200d]", "", cell).isprintable():  # joiners are part of some scripts
            raise InputError(f"the name {cell!r} holds a character that cannot be printed. Remove it.")
    cell = unicodedata.normalize("NFC", cell)
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
