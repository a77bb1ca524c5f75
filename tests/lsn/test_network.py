import itertools
import pickle
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from emulator.errors import InputError
from emulator.lsn import LSN, RoundTripError, cycles

TRIANGLE = LSN({("a", "b"): 2, ("b", "a"): 5, ("b", "c"): 3, ("a", "c"): 4}, ["alone"])


def test_a_step_prefers_the_link_that_points_its_way():
    assert TRIANGLE.walk("aba").latency == 7
    assert TRIANGLE.walk("aba", [True, False]).latency == 0
    assert str(TRIANGLE.walk("abca")) == "a -> b -> c <- a"
    assert TRIANGLE.walk(["alone"]).latency == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LSN({("a", "a"): 1}), "joins a node to itself"),
        (lambda: LSN({("a", "b"): 1.5}), "latency of a->b is 1.5"),
        (lambda: LSN({(1, 2): 1}), "name is a string"),
        (lambda: TRIANGLE.walk([]), "at least one node"),
        (lambda: TRIANGLE.walk(["a", "alone"]), "no link joins a and alone"),
        (lambda: TRIANGLE.walk("ca", [True]), "only the reverse"),
        (lambda: TRIANGLE.relabel({"alnoe": 1}), "Did you mean 'alone'"),
        (lambda: TRIANGLE.relabel({"a": 0.5}), "offset of a is 0.5"),
        (lambda: TRIANGLE.tree_offsets({("a", "b"): 0, ("b", "a"): 0}), "keeps it at 7"),
        (lambda: TRIANGLE.fundamental_cycles([("a", "b")]), "does not span"),
        (lambda: TRIANGLE.fundamental_cycles(TRIANGLE.latencies), "holds the cycle"),
        (lambda: TRIANGLE.extended_graph(range(10**30)), "limit of 2,000,000"),
        (lambda: LSN.from_networkx(nx.DiGraph([(1, 2)])), "has no 'logical_latency'"),
        (lambda: LSN.from_networkx(nx.DiGraph([(1, "1")])), "same name"),
        (lambda: LSN.from_networkx(nx.MultiDiGraph([(1, 2, {"w": 1})] * 2), "w"), "two edges 1->2"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_an_undirected_edge_is_a_link_each_way_and_numpy_integers_become_exact():
    network = LSN.from_networkx(nx.Graph([(0, 1, {"weight": np.int64(2**62)})]), "weight")
    assert network.walk("01010").latency == 2**64


def test_a_zero_round_trip_has_a_synchronous_form_but_no_order():
    network = LSN({("a", "b"): 3, ("b", "a"): -3})
    assert set(network.relabel(network.nonnegative_offsets()).latencies.values()) == {0}
    with pytest.raises(RoundTripError, match="a -> b -> a is 0") as refusal:
        network.order(("a", 0), ("b", 9))
    assert pickle.loads(pickle.dumps(refusal.value)).cycle.nodes == ("a", "b", "a")


def test_different_graphs_are_not_equivalent_but_a_lone_node_does_not_count():
    assert TRIANGLE.equivalence(LSN(TRIANGLE.latencies))
    assert TRIANGLE.equivalence(TRIANGLE.subnetwork("ab")).unshared == (("a", "c"), ("b", "c"))


def test_too_many_negative_cycles_to_try_gives_an_answer_marked_unproven(monkeypatch):
    network = LSN(dict.fromkeys(itertools.permutations("abcdefgh", 2), -1))
    assert (network.round_trips().smallest.latency, network.round_trips().proven) == (-8, True)
    monkeypatch.setattr(cycles, "EXHAUSTIVE_STEPS", 1000)
    found = network.round_trips()
    assert not found.positive and not found.proven and -8 < found.smallest.latency < 0


def test_a_long_ring_needs_no_recursion():
    count = 5000
    ring = LSN({(f"n{i}", f"n{(i + 1) % count}"): -1 if i else count for i in range(count)})
    assert ring.round_trips().smallest.latency == 1
    assert [len(walk.links) for walk in ring.fundamental_cycles()] == [count]
    with pytest.raises(InputError, match="limit of 10,000,000 entries"):
        ring.incidence_matrix()


def test_it_needs_nothing_beyond_the_standard_library():
    code = (
        "import sys; from emulator.lsn import LSN; LSN({('a', 'b'): 1}).order(('a', 0), ('b', 1));"
        "print({'numpy', 'networkx', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
