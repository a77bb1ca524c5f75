"""The rows of a CSV table, whatever its delimiter, and whatever titles, notes and gaps surround them."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from emulator.errors import InputError

MAX_ROWS = 1_000_000
_MAX_LINE_CHARACTERS = 100_000
_HEADER_WITHIN_LINES = 100
_INVISIBLE = str.maketrans(dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff"))
_DELIMITERS = ",;\t|"


class Row(NamedTuple):
    """A row of data, with a cell for each column that was asked for."""

    line: int
    cells: list[str]


class Table(NamedTuple):
    """A table whose header has been found. A bad row raises `InputError` when its turn comes."""

    line: int  # of the header
    headings: dict[str, str]  # as they were written, by what they mean
    rows: Iterator[Row]


class _Header(NamedTuple):
    """The line of a table that names its columns."""

    line: int
    delimiter: str
    headings: list[str]  # what they mean
    written: list[str]


def read_table(
    text: str,
    name: str,
    columns: tuple[str, ...],
    meaning: Callable[[str], str],
    optional: tuple[str, ...] = (),
) -> Table:
    """The `columns` of a table, and then the `optional` ones, whose cells are "" where it has none.

    `meaning` gives the same for all headings of one column. `name` stands for the table in an InputError.
    """
    _check_size(text, name)
    lines = io.StringIO(text.translate(_INVISIBLE), newline="\n")
    header = _find_header(lines, name, columns, meaning)
    places = []
    for column in (*columns, *optional):
        found = [place for place, heading in enumerate(header.headings) if heading == meaning(column)]
        if len(found) > 1:
            raise InputError(f"{name}, line {header.line}: two columns are {column}. Rename one.")
        places.append(found[0] if found else None)
    headings = dict(zip(header.headings, header.written, strict=False))
    return Table(header.line, headings, _rows(lines, name, header, columns, places))


def _rows(
    lines: Iterator[str], name: str, header: _Header, required: tuple[str, ...], places: list[int | None]
) -> Iterator[Row]:
    width = len(header.headings)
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
            cells = [row[place].strip() if place is not None and place < len(row) else "" for place in places]
            is_full = all(cells[: len(required)])
            if row[0].startswith("#") and not is_full:  # a comment; in a full row, # begins a name
                continue
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    "the row has more cells than the header. Write a number with no comma in it, and "
                    f"put quotes round a name that holds {header.delimiter!r}."
                )
            if not is_full:
                raise InputError(
                    f"the {required[cells.index('')]} is missing. Fill it in, or remove the row."
                )
            yield Row(line, cells)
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
        raise InputError(f"{name}: the table passes the limit of {MAX_ROWS:,} rows. Split it.")


def _check_quotes(row: list[str], delimiter: str, width: int) -> None:
    """A quoted cell may span lines, but a quote left open must not swallow the rows below it."""
    for cell in row:
        if any(line.count(delimiter) >= min(width - 1, 2) for line in cell.split("\n")[1:]):
            raise InputError("a quote opens here and takes in the rows below. Close it, or remove it.")


def _find_header(
    lines: Iterator[str], name: str, columns: tuple[str, ...], meaning: Callable[[str], str]
) -> _Header:
    """Read past any titles, up to and including the first line that names all of `columns`."""
    wanted = {meaning(column): column for column in columns}
    near_misses = []  # (line, the columns that it lacks), for the lines that name only some
    for number, line in enumerate(islice(lines, _HEADER_WITHIN_LINES), 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line.replace("\r", "")], delimiter=delimiter, skipinitialspace=True), [])
            headings = [meaning(cell) for cell in cells]
            missing = [column for heading, column in wanted.items() if heading not in headings]
            if not missing:
                while not headings[-1]:
                    headings.pop()
                return _Header(number, delimiter, headings, cells)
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
