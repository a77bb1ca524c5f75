"""Which nodes put their batches off, so that neighbours take turns."""

import pytest

import emulator
from emulator.runtime.turns import stride_of
from tests.support import ROOT

RING = ROOT / "tests" / "cases" / "speed-ring.toml"


def strides(overrides, cores=2):
    network = emulator.load(RING, overrides)
    return {name: stride for name in network.index if (stride := stride_of(network, name, cores))}


def test_every_other_node_waits_and_never_two_neighbours():
    assert strides({}) == {"n1": 128, "n3": 128, "n5": 128, "n7": 128}
    assert strides({"topology.nodes": 7}) == {"n1": 128, "n6": 128}  # n3 and n4 are equally deep


@pytest.mark.parametrize(
    ("overrides", "cores"),
    [
        pytest.param({}, 8, id="a core for each"),
        pytest.param({"link": [{"between": ["n0", "n1"], "latency": "1 us"}]}, 2, id="unequal latencies"),
        pytest.param({"fault": [{"tick": 500, "kind": "crash", "node": "n0"}]}, 2, id="a fault"),
    ],
)
def test_no_node_waits_where_that_could_cost_time(overrides, cores):
    assert strides(overrides, cores) == {}
