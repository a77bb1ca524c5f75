"""Tables as numpy arrays and pandas frames, with no number rounded and no type left to chance."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import pandas
    from numpy.typing import NDArray

_BATCH_ROWS = 65_536  # that are held as Python objects at a time


class Column(NamedTuple):
    """The type of a column's values, and whether one may be missing."""

    kind: type
    optional: bool = False

    def parser(self) -> Callable[[str], object]:
        """What reads this column's fields in a CSV file, where a missing value is empty."""
        if self.optional:
            return lambda text: self.kind(text) if text else None
        return self.kind


Columns = Mapping[str, Column]


def to_numpy(columns: Columns, rows: Iterable[Sequence[object]]) -> NDArray[Any]:
    """A structured array, with a field for each column."""
    import numpy as np

    arrays = _arrays(columns, rows)
    length = len(next(iter(arrays.values())))
    table = np.empty(length, [(name, array.dtype) for name, array in arrays.items()])
    for name, array in arrays.items():
        table[name] = array
    return table


def to_pandas(columns: Columns, rows: Iterable[Sequence[object]]) -> pandas.DataFrame:
    """A frame, in which what is missing is so for `isna` too."""
    try:
        import pandas
    except ModuleNotFoundError as error:
        if error.name != "pandas":
            raise
        raise ModuleNotFoundError(
            "to_pandas needs pandas, which is not installed.\n"
            "Run `pip install pandas`, or call to_numpy instead.",
            name="pandas",
        ) from None

    series = {}
    for name, array in _arrays(columns, rows).items():
        column = columns[name]
        values = pandas.Series(array)
        if column.optional and column.kind is str:
            values = values.mask(values == "")
        elif column.optional and column.kind is int and all(map(_fits_64_bits, values.dropna())):
            values = values.astype("Int64")
        series[name] = values
    return pandas.DataFrame(series)


def _arrays(columns: Columns, rows: Iterable[Sequence[object]]) -> dict[str, NDArray[Any]]:
    import numpy as np

    pieces = {name: [_array(column, ())] for name, column in columns.items()}
    remaining = iter(rows)
    while batch := list(islice(remaining, _BATCH_ROWS)):
        for (name, column), values in zip(columns.items(), zip(*batch, strict=True), strict=True):
            pieces[name].append(_array(column, values))
    return {name: np.concatenate(own) for name, own in pieces.items()}


def _array(column: Column, values: Sequence[Any]) -> NDArray[Any]:
    """Missing text is empty, and a missing float is NaN. Integers stay Python's where int64 would not do."""
    import numpy as np

    if column.kind is str:
        return np.array(["" if value is None else str(value) for value in values], str)
    if column.kind is int and (column.optional or not all(map(_fits_64_bits, values))):
        return np.array(values, object)
    return np.array(values, np.int64 if column.kind is int else column.kind)


def _fits_64_bits(value: int) -> bool:
    return -(2**63) <= value < 2**63
