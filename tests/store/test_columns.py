"""A run's tables as arrays and frames."""

import sys

import numpy as np
import pandas as pd
import pytest

import emulator
from emulator.store import columns
from emulator.store.columns import Column


@pytest.fixture(scope="module")
def faults(tmp_path_factory):
    return emulator.predict("faults", out=tmp_path_factory.mktemp("faults"), report=False)


@pytest.mark.parametrize("name", ["clocks", "buffers", "latencies"])
def test_an_array_and_a_frame_hold_exactly_the_rows(faults, name):
    rows = getattr(faults, name)
    array = rows.to_numpy()
    frame = rows.to_pandas()
    assert array.dtype.names == tuple(frame.columns) == rows[0]._fields
    assert array.tolist() == list(frame.itertuples(index=False)) == list(rows)
    assert pd.DataFrame(rows).equals(frame)


def test_numpy_still_takes_the_rows_as_any_other_sequence(faults):
    occupancies = np.array(faults.buffers)[:, 4].astype(int)
    assert np.array_equal(occupancies, faults.buffers.to_numpy()["occupancy"])


def test_what_an_event_lacks_is_missing(faults):
    frame = faults.events.to_pandas()
    array = faults.events.to_numpy()
    for name in ("source", "logical_latency", "value"):
        values = [getattr(event, name) for event in faults.events]
        assert None in values
        assert [None if pd.isna(value) else value for value in frame[name]] == values
    assert frame["logical_latency"].dtype == "Int64"
    assert array["source"].tolist() == [event.source or "" for event in faults.events]


@pytest.mark.parametrize("start", [2**63 - 1000, 2**64 + 1, 10**400], ids=["across", "beyond", "no float"])
def test_ticks_beyond_64_bits_stay_exact(tmp_path, start):
    result = emulator.predict("paper", out=tmp_path, overrides={"node[0].start_tick": start}, report=False)
    for rows, name in ((result.clocks, "tick"), (result.latencies, "logical_latency")):
        exact = [getattr(row, name) for row in rows]
        assert rows.to_numpy()[name].tolist() == rows.to_pandas()[name].tolist() == exact
    assert max(row.tick for row in result.clocks) >= 2**63


def test_batches_of_different_widths_are_joined_without_loss(monkeypatch):
    monkeypatch.setattr(columns, "_BATCH_ROWS", 1)
    rows = [("a", 2**53 + 1, None), ("longer", 2**63, 10**400)]
    kinds = {"node": Column(str), "tick": Column(int), "latency": Column(int, optional=True)}
    assert columns.to_numpy(kinds, rows).tolist() == rows
    assert list(columns.to_pandas(kinds, rows).itertuples(index=False)) == rows


@pytest.mark.parametrize("name", ["clocks", "buffers", "events"])
def test_an_empty_table_keeps_its_columns_and_their_types(tmp_path, faults, name):
    empty = getattr(emulator.twin("paper", out=tmp_path, report=False), name)
    full = getattr(faults, name)
    assert len(empty.to_numpy()) == len(empty.to_pandas()) == 0
    assert empty.to_numpy().dtype.names == full.to_numpy().dtype.names
    assert empty.to_numpy()["tick"].dtype == np.int64
    assert empty.to_pandas().dtypes.equals(full.to_pandas().dtypes)


def test_pandas_is_optional(faults, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert len(faults.clocks.to_numpy()) == len(faults.clocks)
    with pytest.raises(ImportError, match="pip install pandas"):
        faults.clocks.to_pandas()
