"""The table of the links' samples, against one that is written a row at a time."""

import csv

import numpy as np
import pytest

from emulator import load
from emulator.model.records import DOWN
from emulator.model.samples import sample_dtype
from emulator.store import samples, tables


@pytest.mark.parametrize("kept_rows", [10**6, 70, 1])
def test_rows_are_the_same_however_many_are_kept(kept_rows, monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "_KEPT_ROWS", kept_rows)
    monkeypatch.setattr(samples, "CHUNK_ROWS", 16)
    network = load(
        {"topology": {"kind": "star", "nodes": 12}, "node": [{"name": "n3", "start_tick": 10**15}]}
    )
    draw = np.random.default_rng(0)
    by_node = {}
    for position, (name, links) in enumerate(network.inputs.items()):
        rows = np.zeros((30 + 7 * position) % 37, sample_dtype(len(links)))  # n1 has none
        rows["k"] = draw.integers(1, 3, len(rows)).cumsum()
        rows["time_s"] = draw.random(len(rows))
        rows["occupancy"] = draw.choice([DOWN, -5, 0, 32, 10**12], rows["occupancy"].shape)
        by_node[name] = rows

    expected = []
    for link in network.links:
        column = network.inputs[link.target].index(link)
        for row in by_node[link.target]:
            tick = network.start_ticks[link.target] + int(row["k"]) * network.controller.poll_period
            if row["occupancy"][column] != DOWN:
                expected.append((link.source, link.target, tick, row["time_s"], row["occupancy"][column]))

    tables.write(tmp_path, network, samples.in_memory(by_node))
    _, *written = csv.reader((tmp_path / "buffers.csv").read_text().splitlines())
    kinds = (str, str, int, float, int)
    assert [tuple(kind(text) for kind, text in zip(kinds, row, strict=True)) for row in written] == expected
