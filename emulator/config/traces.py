"""The `trace` of a [[node]]: a CSV table of time and offset, or the same as two lists."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

from emulator import spreadsheet
from emulator.config import columns, limits, schema
from emulator.config.errors import ConfigError, Key
from emulator.config.places import Folder
from emulator.config.quantities import EXACT, Dimension, parse_quantity
from emulator.errors import InputError
from emulator.model.trace import Trace
from emulator.text import read_text

_NAMES = {
    "time": "time",
    "t": "time",
    "elapsed": "time",
    "elapsedtime": "time",
    "timestamp": "time",
    "offset": "offset",
    "frequencyoffset": "offset",
    "ppm": "offset",
}


class _Point(NamedTuple):
    """One row of a trace."""

    place: str  # with which a message about it begins
    time_s: Decimal
    offset_ppm: Decimal


def resolve_traces(document: schema.Document, folder: Folder) -> dict[str, Trace]:
    """The trace of each node that has one."""
    traces = {}
    points = 0
    for index, node in enumerate(document.node):
        if node.trace is None:
            continue
        key = ("node", index, "trace")
        traces[node.name] = _resolve(node.trace, key, folder)
        points += len(traces[node.name].times_s)
        if points > limits.TRACE_POINTS:
            raise ConfigError(
                key, f"the traces are past the limit of {limits.TRACE_POINTS:,} points in all. Thin them out."
            )
    return traces


def _resolve(written: schema.Trace | str, key: Key, folder: Folder) -> Trace:
    try:
        return read_trace(folder.file(written, key)) if isinstance(written, str) else _trace(_listed(written))
    except InputError as error:
        raise ConfigError(key, str(error)) from None


def read_trace(path: str) -> Trace:
    """Raises `InputError`, which names the line."""
    text = read_text(path, limit_bytes=limits.FILE_BYTES)
    table = spreadsheet.read_table(text, path, ("time", "offset"), _column)
    rows = list(table.rows)
    if not rows:
        raise InputError(f"{path}, line {table.line}: the header has no rows below it. Add at least one.")
    time_unit = _unit(table, "time", "time", path) or "s"
    offset_unit = _unit(table, "offset", "ppm", path) or "ppm"
    mark = columns.decimal_mark(cell for row in rows for cell in row.cells)
    points = []
    for line, (time, offset) in rows:
        place = f"{path}, line {line}"
        try:
            time_s = columns.quantity(time, time_unit, "time", mark)
            points.append(_Point(place, time_s, columns.quantity(offset, offset_unit, "ppm", mark)))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    return _trace(points)


def _column(cell: str) -> str:
    name = columns.heading(cell, _NAMES).name
    return _NAMES.get(name, name)


def _unit(table: spreadsheet.Table, column: str, dimension: Dimension, path: str) -> str:
    written = table.headings[column]
    unit = columns.heading(written, _NAMES).unit
    try:
        if unit:
            parse_quantity(f"1 {unit}", dimension)
    except InputError:
        example = "time (ms)" if column == "time" else "offset (ppb)"
        raise InputError(
            f'{path}, line {table.line}: {unit!r} is not a unit of {column}. Write it like "{example}".'
        ) from None
    return unit


def _listed(table: schema.Trace) -> Iterator[_Point]:
    if len(table.time_s) != len(table.offset_ppm) or not table.time_s:
        raise InputError(
            f"time_s has {len(table.time_s):,} values and offset_ppm has {len(table.offset_ppm):,}. "
            "Give each the same number, and at least one."
        )
    for index, (time_s, offset_ppm) in enumerate(zip(table.time_s, table.offset_ppm, strict=True)):
        if not (math.isfinite(time_s) and math.isfinite(offset_ppm)):
            raise InputError(f"at index {index}: a value is not a finite number. Remove that point.")
        yield _Point(f"at index {index}", Decimal(repr(time_s)), Decimal(repr(offset_ppm)))


def _trace(points: Iterable[_Point]) -> Trace:
    """Time is counted from the first point, so that a logger's own clock will do."""
    times_s: list[float] = []
    offsets_ppm = []
    first_s = None
    for place, time_s, offset_ppm in points:
        first_s = time_s if first_s is None else first_s
        elapsed_s = float(EXACT.subtract(time_s, first_s))
        if times_s and elapsed_s <= times_s[-1]:
            raise InputError(
                f"{place}: this time is not later than the one before. Sort by time, and repeat none."
            )
        if elapsed_s > schema.Instant.most:
            raise InputError(f"{place}: this is past the limit of 10⁹ s after the first. Check the unit.")
        if not schema.Offset.least <= offset_ppm <= schema.Offset.most:
            raise InputError(
                f"{place}: an offset of {float(offset_ppm):g} ppm is outside the limits of "
                f"{schema.Offset.least:,} and {schema.Offset.most:,f} ppm. Check the unit."
            )
        times_s.append(elapsed_s)
        offsets_ppm.append(float(offset_ppm))
    return Trace(tuple(times_s), tuple(offsets_ppm))
