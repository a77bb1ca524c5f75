"""Tables of latencies and of offsets as CSV, read as spreadsheets save them."""

from __future__ import annotations

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from itertools import islice

from emulator.errors import InputError
from emulator.lsn.walk import Link
from emulator.text import read_text

MAX_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000
MAX_NAME_CHARACTERS = 200
MAX_DIGITS = 2_000
_MAX_LINE_CHARACTERS = 100_000
_HEADER_WITHIN_LINES = 100

LATENCY_COLUMNS = ("source", "target", "logical_latency")
_SYNONYMS = {"from": "source", "to": "target", "λ": "logicallatency", "lambda": "logicallatency"}
_MINUSES = str.maketrans(dict.fromkeys("−‐‑‒–—﹣", "-"))
_INVISIBLE = str.maketrans(dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff"))
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def read_latencies(path: str | os.PathLike[str]) -> dict[Link, int]:
    return parse_latencies(read_text(path, limit_bytes=MAX_BYTES), os.fspath(path))


def parse_latencies(text: str, name: str) -> dict[Link, int]:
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
        latencies[source, target], lines[source, target] = latency, line
    return latencies


def read_offsets(path: str | os.PathLike[str]) -> dict[str, int]:
    offsets = {}
    name = os.fspath(path)
    for line, (node,), offset in _records(read_text(path, limit_bytes=MAX_BYTES), name, ("node", "offset")):
        if node in offsets:
            raise InputError(f"{name}, line {line}: {node} already has an offset. Keep one of the two rows.")
        offsets[node] = offset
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
    sign, digits = "", plain.strip().removeprefix("'")
    if digits.startswith(("-", "+")):
        sign, digits = digits[0], digits[1:].lstrip()
    elif digits.startswith("(") and digits.endswith(")"):  # as accountants write a negative number
        sign, digits = "-", digits[1:-1]
    if not (digits.isascii() and digits.isdigit()):
        digits = _plain_digits(digits, text)
    if len(digits) > MAX_DIGITS:
        raise _too_long(text)
    return int(sign + digits)


def _plain_digits(number: str, text: str) -> str:
    if re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", number):
        raise InputError(
            f"{text!r} could be a fraction or have a thousands separator. Write it in plain digits."
        )
    if grouped := re.fullmatch(
        r"([1-9][0-9]{0,2}([ ,._'’])[0-9]{3}(?:\2[0-9]{3})*)((?!\2)[.,][0-9]*)?", number
    ):
        number = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    parts = re.fullmatch(r"(?=[.,]?[0-9])([0-9]*)(?:[.,]([0-9]*))?(?:[eE]([-+]?[0-9]{1,3}))?", number)
    if not parts:
        raise InputError(f"{text!r} is not a whole number. Write a count of ticks, such as 64 or -3.")
    whole, fraction, exponent = parts[1], parts[2] or "", int(parts[3] or 0)
    if fraction and exponent > len(fraction):
        raise InputError(
            f"{text!r} may have been rounded for display. Format the column as a number and save it again."
        )
    digits, point = whole + fraction.ljust(exponent, "0"), max(len(whole) + exponent, 0)
    if digits[point:].strip("0"):
        raise InputError(f"{text!r} is a fraction, and ticks are counted whole. Write a whole number.")
    return digits[:point] or "0"


def _too_long(text: str) -> InputError:
    return InputError(f"{text[:20]!r}... passes the limit of {MAX_DIGITS:,} digits. Write a smaller number.")


def _records(text: str, name: str, columns: tuple[str, ...]) -> Iterator[tuple[int, list[str], int]]:
    """The line number, the names and the number of each row. The number is the last of `columns`."""
    if long := re.search(f"^.{{{_MAX_LINE_CHARACTERS + 1}}}", text, re.MULTILINE):
        raise InputError(
            f"{name}, line {text.count(chr(10), 0, long.start()) + 1}: the line passes the limit of "
            f"{_MAX_LINE_CHARACTERS:,} characters. Check that the file is a CSV table."
        )
    if text.count("\n") > MAX_ROWS + _HEADER_WITHIN_LINES:
        raise InputError(f"{name}: the table passes the limit of {MAX_ROWS:,} rows. Split the network.")
    lines = io.StringIO(text.translate(_INVISIBLE), newline="\n")
    header_line, delimiter, header = _find_header(lines, name, columns)
    places = [header.index(_heading(column)) for column in columns]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    while True:
        line = header_line + reader.line_num + 1
        try:
            row = next(reader, None)
            if row is None:
                return
            if header_line + reader.line_num > line and any("\n" in cell for cell in row):
                _check_quotes(row, delimiter, len(header))
            cells = [row[place].strip() if place < len(row) else "" for place in places]
            if not any(cell.strip() for cell in row) or (row[0].startswith("#") and not all(cells)):
                continue
            if any(cell.strip() for cell in row[len(header) :]):
                raise InputError(
                    "the row has more cells than the header. Write a whole number with no comma in it, and "
                    f"put quotes round a name that holds {delimiter!r}."
                )
            if not all(cells):
                raise InputError(f"the {columns[cells.index('')]} is missing. Fill it in, or remove the row.")
            yield line, [_name(cell) for cell in cells[:-1]], parse_ticks(cells[-1])
        except InputError as error:
            raise InputError(f"{name}, line {line}: {error}") from None
        except csv.Error as error:
            raise InputError(f"{name}, line {line}: {error}. Check the quotes on that line.") from None


def _check_quotes(row: list[str], delimiter: str, width: int) -> None:
    """A note may span lines, but a quote left open must not swallow the rows below it."""
    for cell in row:
        if any(line.count(delimiter) >= min(width - 1, 2) for line in cell.split("\n")[1:]):
            raise InputError("a quote opens here and takes in the rows below. Close it, or remove it.")


def _find_header(lines: Iterator[str], name: str, columns: tuple[str, ...]) -> tuple[int, str, list[str]]:
    """Consumes any titles and the header. Returns its line number, its delimiter and its headings."""
    wanted = {_heading(column): column for column in columns}
    nearest = (0, 0, list(columns))
    for number, line in enumerate(islice(lines, _HEADER_WITHIN_LINES), 1):
        for delimiter in ",;\t|":
            cells = next(csv.reader([line.replace("\r", "")], delimiter=delimiter, skipinitialspace=True), [])
            header = [_heading(cell) for cell in cells]
            missing = [column for heading, column in wanted.items() if heading not in header]
            if not missing:
                for heading, column in wanted.items():
                    if header.count(heading) > 1:
                        raise InputError(f"{name}, line {number}: two columns are {column}. Rename one.")
                while not header[-1]:
                    header.pop()
                return number, delimiter, header
            nearest = max(nearest, (len(columns) - len(missing), -number, missing))
    found, negated_line, missing = nearest
    if found:
        raise InputError(
            f"{name}, line {-negated_line}: the header has no column {' or '.join(missing)}. "
            f"Name the columns {','.join(columns)}."
        )
    raise InputError(f"{name}, line 1: the table has no header. Begin it with the line {','.join(columns)}")


def _heading(cell: str) -> str:
    """A column's name without its case, its spacing or its unit."""
    bare = re.sub(r"[\W_]+", "", cell.casefold()).removesuffix("ticks").removesuffix("frames")
    return _SYNONYMS.get(bare, bare)


def _name(cell: str) -> str:
    if len(cell) > MAX_NAME_CHARACTERS:
        raise InputError(f"a name passes the limit of {MAX_NAME_CHARACTERS} characters. Shorten it.")
    if not cell.isprintable():
        cell = "".join(" " if unicodedata.category(character) == "Zs" else character for character in cell)
        if not re.sub("[\u200c\u200d]", "", cell).isprintable():  # joiners are part of some scripts
            raise InputError(f"the name {cell!r} holds a character that cannot be printed. Remove it.")
    cell = unicodedata.normalize("NFC", cell)
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
