"""Each answer against brute force, on graphs that need not be connected."""

import itertools
import random

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emulator.lsn import LSN, RoundTripError, cycles

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)


@st.composite
def networks(draw, least=-3, most_nodes=5):
    """Latencies from `least` up, hidden by a relabelling."""
    nodes = "abcdefg"[: draw(st.integers(1, most_nodes))]
    latencies = {}
    for link in itertools.permutations(nodes, 2):
        if draw(st.booleans()):
            latencies[link] = draw(st.integers(least, 4))
    return LSN(latencies, nodes).relabel({node: draw(st.integers(-3, 3)) for node in nodes})


def offsets_for(network, bound=10**20):
    return st.fixed_dictionaries({node: st.integers(-bound, bound) for node in network.nodes})


def all_round_trips(network):
    graph = network.to_networkx()
    return [nx.path_weight(graph, [*cycle, cycle[0]], "logical_latency") for cycle in nx.simple_cycles(graph)]


def events_graph(network, reach):
    graph = nx.DiGraph()
    for tick in range(-reach, reach):
        graph.add_edges_from(((node, tick), (node, tick + 1)) for node in network.nodes)
        graph.add_edges_from(((a, tick), (b, tick + late)) for (a, b), late in network.latencies.items())
    return graph


def assert_cycle(network, walk):
    assert walk.nodes[0] == walk.nodes[-1]
    assert len(set(walk.nodes)) == len(set(walk.links)) == len(walk.links)
    steps = zip(walk.links, walk.forward, strict=True)
    assert walk.latency == sum(network.latencies[link] * (1 if ahead else -1) for link, ahead in steps)


@seeded
@given(st.one_of(networks(-3, 7), networks(0, 7), networks(1, 7)))
def test_the_smallest_round_trip_is_the_least_of_all_cycles(network):
    least = min(all_round_trips(network), default=None)
    found = network.round_trips()
    assert found.proven
    assert found.positive == (least is None or least > 0) == (network.offending_cycle() is None)
    assert (found.smallest and found.smallest.latency) == least
    for walk in filter(None, [found.smallest, network.offending_cycle()]):
        assert_cycle(network, walk)
        assert all(walk.forward)
        assert found.positive or walk.latency <= 0


@seeded
@given(st.one_of(networks(), networks(0)))
def test_round_trips_are_positive_exactly_when_the_extended_graph_has_no_cycle(network):
    assert network.round_trips().positive == nx.is_directed_acyclic_graph(events_graph(network, 40))


@settings(seeded, max_examples=60)
@given(networks(1), st.integers(-5, 5))
def test_order_is_reachability_in_the_extended_graph(network, tick):
    graph = events_graph(network, 30)
    for first in itertools.product(network.nodes, [tick]):
        later, earlier = nx.descendants(graph, first), nx.ancestors(graph, first)
        for second in itertools.product(network.nodes, range(-12, 13)):
            expected = "before" if second in later else "after" if second in earlier else "concurrent"
            assert network.order(first, second).relation == ("same" if first == second else expected)
            assert network.happens_before(first, second) == (second in later)


@seeded
@given(networks())
def test_the_extended_graph_has_every_arrow_within_its_ticks(network):
    events = list(itertools.product(network.nodes, range(-3, 5)))
    assert nx.utils.graphs_equal(
        network.extended_graph(range(-3, 5)), events_graph(network, 9).subgraph(events)
    )


@seeded
@given(networks(), st.data())
def test_relabelling_shifts_the_extended_graph_and_is_recognised(network, data):
    offsets = data.draw(offsets_for(network))
    relabelled = network.relabel(offsets)
    for (source, target), latency in network.latencies.items():
        assert offsets[source] + relabelled.latencies[source, target] == offsets[target] + latency
    assert network.relabel(network.equivalence(relabelled).offsets) == relabelled
    assert list(network.fundamental_cycles()) == list(relabelled.fundamental_cycles())


@seeded
@given(networks(most_nodes=4), st.data())
def test_equivalence_agrees_with_trying_every_relabelling(network, data):
    changes = st.sampled_from([0, 0, 1, -1])
    other = LSN({link: old + data.draw(changes) for link, old in network.latencies.items()}, network.nodes)
    tries = itertools.product(range(-3, 4), repeat=len(network.nodes) - 1)
    exists = any(network.relabel(dict(zip(network.nodes[1:], each, strict=True))) == other for each in tries)
    found = network.equivalence(other)
    assert bool(found) == exists
    if not found:
        here, there = found.cycle
        assert_cycle(network, here)
        assert_cycle(other, there)
        assert here.links == there.links and here.latency != there.latency


@seeded
@given(st.one_of(networks(), networks(0)))
def test_latencies_can_be_made_nonnegative_unless_a_round_trip_is_negative(network):
    if min(all_round_trips(network), default=0) < 0:
        with pytest.raises(RoundTripError) as refusal:
            network.nonnegative_offsets()
        assert_cycle(network, refusal.value.cycle)
        assert refusal.value.cycle.latency < 0
        return
    graph = network.to_networkx()
    distances = dict(nx.all_pairs_bellman_ford_path_length(graph, "logical_latency"))
    least = {node: max(-row.get(node, 0) for row in distances.values()) for node in network.nodes}
    assert network.nonnegative_offsets() == least
    for root in None, *network.nodes:
        offsets = network.nonnegative_offsets(root)
        assert min(network.relabel(offsets).latencies.values(), default=0) >= 0
        assert root is None or all(offsets[node] == -ticks for node, ticks in distances[root].items())


@seeded
@given(networks(most_nodes=7), st.randoms(use_true_random=False))
def test_any_spanning_tree_takes_any_values_and_its_cycles_span_the_null_space(network, draw):
    parts, tree = nx.utils.UnionFind(), {}
    for source, target in draw.sample(list(network.latencies), len(network.latencies)):
        if parts[source] != parts[target]:
            parts.union(source, target)
            tree[source, target] = draw.randint(-99, 99)
    relabelled = network.relabel(network.tree_offsets(tree))
    assert {link: relabelled.latencies[link] for link in tree} == tree
    incidence = np.array(network.incidence_matrix())
    for links in tree, network.spanning_tree():
        found = list(network.fundamental_cycles(links))
        assert [walk.links[0] for walk in found] == [link for link in network.latencies if link not in links]
        assert len(found) == len(network.latencies) - len(network.nodes) + len(network.components())
        for walk in found:
            assert_cycle(network, walk)
            assert set(walk.links[1:]) <= set(links)
            signs = {link: 1 if ahead else -1 for link, ahead in zip(walk.links, walk.forward, strict=True)}
            assert not (incidence @ [signs.get(link, 0) for link in network.latencies]).any()


@seeded
@given(networks(), st.data())
def test_relabelling_subtracts_the_transposed_incidence_matrix_times_the_offsets(network, data):
    offsets = data.draw(offsets_for(network, 1000))
    change = np.array(network.incidence_matrix()).T @ [offsets[node] for node in network.nodes]
    assert list(network.relabel(offsets).latencies.values()) == list([*network.latencies.values()] - change)


@seeded
@given(networks(most_nodes=7))
def test_components_and_conversions_agree_with_networkx(network):
    graph = network.to_networkx()
    assert LSN.from_networkx(graph) == network
    for strong, expected in (True, nx.strongly_connected_components), (False, nx.weakly_connected_components):
        assert sorted(map(sorted, network.components(strong=strong))) == sorted(map(sorted, expected(graph)))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("scale", [1, 10**30])
def test_long_cycles_of_wide_graphs_against_all_pairs(seed, scale, monkeypatch):
    """Rings of layers, which are searched on arrays unless the latencies are too large for them."""
    monkeypatch.setattr(cycles, "_WORK_PER_VISIT", 50 if seed % 4 == 0 else 1)
    monkeypatch.setattr(cycles, "_DISTANCES_AT_ONCE", 2000)
    draw, width, count = random.Random(seed), 30, 240
    weights = np.full((count, count), 10**9)
    for node in range(count):
        for end in draw.sample(range(width), 3):
            weights[node, (node // width + draw.choice([1] * 30 + [2])) * width % count + end] = draw.randint(
                5, 20
            )
    assert_smallest_of(weights, draw, scale)


@pytest.mark.parametrize("seed", range(40))
def test_sparse_graphs_that_fall_apart_against_all_pairs(seed):
    draw, count = random.Random(seed), 90
    weights = np.full((count, count), 10**9)
    for node in range(count):
        for step in draw.sample([1, 2, 3, 9, 10, 11, *[-14] * (seed % 2)], 2):
            weights[node, (node + step) % count] = draw.randint(1, 1 + seed)
    assert_smallest_of(weights, draw)


def assert_smallest_of(weights, draw, scale=1):
    """Floyd and Warshall's method on a matrix that has 10⁹ where there is no link."""
    plain = LSN({(str(a), str(b)): int(weights[a, b]) * scale for a, b in np.argwhere(weights < 10**9)})
    network = plain.relabel({node: draw.randint(-(10**6), 10**6) for node in plain.nodes})
    for middle in range(len(weights)):
        weights = np.minimum(weights, weights[:, middle, None] + weights[middle])
    smallest = network.round_trips().smallest
    assert_cycle(network, smallest)
    assert smallest.latency == int(weights.diagonal().min()) * scale
