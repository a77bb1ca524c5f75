"""The extremes of the links' samples, against those that are found a link at a time."""

import numpy as np
import pytest

from emulator import load
from emulator.analysis import extremes
from emulator.model.records import DOWN
from emulator.model.samples import sample_dtype
from emulator.store import samples


@pytest.mark.parametrize("most_held", [1, 40, 10**6])
def test_extremes_are_the_same_however_the_chunks_are_batched(most_held, monkeypatch):
    monkeypatch.setattr(extremes, "_MOST_HELD", most_held)
    monkeypatch.setattr(samples, "CHUNK_ROWS", 4)
    network = load({"topology": {"kind": "mesh", "shape": [4, 4]}, "node": [{"name": "alone"}]})
    draw = np.random.default_rng(0)
    by_node = {}
    for position, (name, links) in enumerate(network.inputs.items()):
        rows = np.zeros(3 * position % 14, sample_dtype(len(links)))  # n0 has none
        shape = rows["occupancy"].shape
        rows["occupancy"] = np.where(draw.random(shape) < 0.3, DOWN, draw.integers(-99, 99, shape))
        by_node[name] = rows
    by_node["n5"]["occupancy"][:, 1] = DOWN

    least = []
    most = []
    for link in network.links:
        column = by_node[link.target]["occupancy"][:, network.inputs[link.target].index(link)]
        held = column[column != DOWN].tolist() or [link.occupancy]
        least.append(min(held))
        most.append(max(held))
    assert extremes.extremes(network, samples.in_memory(by_node)) == (least, most)
