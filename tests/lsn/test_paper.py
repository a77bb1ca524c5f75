"""The examples of "Logical Synchrony and the bittide Mechanism"."""

import random

from emulator.lsn import LSN


def network(**latencies):
    """`l12=2` is a latency of 2 from node 1 to node 2."""
    return LSN({(name[1], name[2]): latency for name, latency in latencies.items()})


def relabellings(original):
    draw = random.Random(1)
    for _ in range(20):
        yield original.relabel({node: draw.randint(-(2**70), 2**70) for node in original.nodes})


def test_networks_with_no_directed_cycle_can_differ():
    first, second = network(l12=2, l23=3, l13=4), network(l12=2, l23=3, l13=3)
    assert first.round_trips().smallest is None is second.round_trips().smallest
    found = first.equivalence(second)
    assert not found
    assert [(str(walk), walk.latency) for walk in found.cycle] == [
        ("2 -> 3 <- 1 -> 2", 1),
        ("2 -> 3 <- 1 -> 2", 2),
    ]


def test_equal_two_link_round_trips_do_not_make_networks_equivalent():
    first = network(l12=2, l21=3, l23=3, l32=1, l31=1, l13=1)
    second = network(l12=2, l21=3, l23=1, l32=3, l31=1, l13=1)
    for each in first, second:
        assert [each.walk(cycle).latency for cycle in ("121", "232", "313")] == [5, 4, 2]
    assert (first.walk("1231").latency, second.walk("1231").latency) == (6, 4)
    here, there = first.equivalence(second).cycle
    assert set(here.nodes) == {"1", "2", "3"}
    assert abs(here.latency - there.latency) == 2


def test_the_triangle_survives_relabelling():
    for each in relabellings(network(l12=2, l23=3, l13=4)):
        assert each.walk("123").latency - each.walk("13").latency == each.walk("1231").latency == 1


def test_the_diamond_survives_relabelling():
    for each in relabellings(network(l12=7, l32=2, l14=3, l34=9)):
        ticks = each.latencies
        assert (ticks["1", "2"] - ticks["3", "2"]) - (ticks["1", "4"] - ticks["3", "4"]) == 11
        assert each.walk("12341").latency == 11
