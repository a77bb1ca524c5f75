"""Where tests/cases/*.expected.csv come from: a frame-by-frame model that shares no code with ours."""

import csv

import pytest

import emulator
from tests.support import CASES, naive


@pytest.mark.parametrize("table", sorted(CASES.glob("*.expected.csv")), ids=lambda path: path.name)
def test_the_naive_model_gives_the_expected_rows(table):
    network = emulator.load(CASES / table.name.replace(".expected.csv", ".toml"))
    outcome = naive.simulate(network)
    derived = [
        [source, target, str(tick), str(frames)]
        for (source, target, tick), frames in outcome.occupancies.items()
    ]
    with table.open() as file:
        header, *rows = csv.reader(file)
    assert header == ["source", "target", "tick", "occupancy"]
    assert outcome.slip is None
    assert sorted(rows) == sorted(derived)
