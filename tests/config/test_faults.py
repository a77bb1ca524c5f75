"""[[fault]] entries that have a tick, and partitions."""

import tomllib

import pytest

import emulator
from emulator.config.writing import dumps
from emulator.errors import InputError

LINK = {"between": ["n0", "n1"]}


def ring(*faults, **tables):
    common = {"run": {"ticks": 3000}, "topology": {"kind": "ring", "nodes": 4}, "fault": list(faults)}
    return emulator.load(common | tables)


def test_every_kind_takes_a_tick_and_is_written_back():
    network = ring(
        {"tick": 900, "kind": "heal"},
        {"tick": 0, "kind": "partition", "nodes": ["n0", "n1"]},
        {"tick": 5, "kind": "partition", "nodes": ["n1"]},
        {"tick": 900, "kind": "partition", "nodes": ["n3"]},
        {"tick": 10, "kind": "cut", **LINK},
        {"tick": 20, "kind": "restore", **LINK},
        {"tick": 30, "kind": "corrupt", "rate": 0.5, **LINK},
        {"tick": 30, "kind": "latency", "latency": "1 us", **LINK},
        {"tick": 10**15, "kind": "frequency", "node": "n2", "offset": "5 ppm"},
        {"at": "1 us", "kind": "crash", "node": "n2"},
    )
    text = dumps(network)
    assert 'nodes = ["n0", "n1"]' in text
    again = emulator.load(tomllib.loads(text))
    assert (again, again.fingerprint) == (network, network.fingerprint)


def test_setting_a_tick_takes_the_place_of_a_time():
    network = emulator.load(ring({"at": "1 us", "kind": "crash", "node": "n2"}), ["fault[0].tick=7"])
    assert network.faults[0].tick == 7


def test_the_fingerprint_tells_ticks_and_sides_apart():
    faults = [
        {"at": "0 s", "kind": "partition", "nodes": ["n0"]},
        {"tick": 0, "kind": "partition", "nodes": ["n0"]},
        {"tick": 1, "kind": "partition", "nodes": ["n0"]},
        {"tick": 1, "kind": "partition", "nodes": ["n1"]},
    ]
    assert len({ring(fault).fingerprint for fault in faults}) == len(faults)


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ([{"kind": "cut", **LINK}], "at or tick is missing"),
        ([{"at": "1 ms", "tick": 5, "kind": "cut", **LINK}], "Keep one"),
        ([{"tick": -1, "kind": "cut", **LINK}], "tick"),
        ([{"tick": 5, "kind": "restore", **LINK}], 'on tick 5 follows no "cut"'),
        ([{"tick": 5, "kind": "heal"}], 'follows no "partition"'),
        ([{"tick": 5, "kind": "heal", "nodes": ["n0"]}], "undoes every partition. Remove nodes"),
        ([{"tick": 5, "kind": "crash", "nodes": ["n0"]}], "takes only a node"),
        ([{"tick": 5, "kind": "partition"}], "needs the nodes on one side"),
        ([{"tick": 5, "kind": "partition", "nodes": []}], "nodes"),
        ([{"tick": 5, "kind": "partition", "nodes": ["n9"]}], "n9"),
        ([{"tick": 5, "kind": "partition", "nodes": ["n0", "n1", "n2", "n3"]}], "one side only"),
        ([{"tick": t, "kind": "crash", "node": "n0"} for t in (5, 9)], "still down from tick 5"),
        ([{"tick": 5, "kind": kind, "node": "n0"} for kind in ("crash", "restart")], "both on tick 5"),
        (
            [{"tick": 5, "kind": "crash", "node": "n0"}, {"at": "1 s", "kind": "restart", "node": "n0"}],
            "node n0 has .* would depend on the clocks",
        ),
        (
            [{"tick": 5, "kind": "partition", "nodes": ["n0"]}, {"at": "1 s", "kind": "cut", **LINK}],
            "link n0->n1 has .* would depend on the clocks",
        ),
        (
            [{"tick": 5, "kind": "partition", "nodes": ["n0"]}, {"at": "1 s", "kind": "heal"}],
            "would depend on the clocks",
        ),
    ],
)
def test_faults_that_make_no_sense_are_refused(faults, words):
    with pytest.raises(InputError, match=words):
        ring(*faults)
