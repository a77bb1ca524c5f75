import networkx as nx
import pytest

from emulator.config import load

KINDS = ["line", "ring", "star", "complete", "tree", "hourglass", "dumbbell", "random"]


def edges(seed=1, **topology):
    network = load({"topology": topology, "run": {"seed": seed}, "controller": {"kp": 1}})
    assert [node.name for node in network.nodes] == [f"n{i}" for i in range(len(network.nodes))]
    directed = [(int(link.source[1:]), int(link.target[1:])) for link in network.links]
    assert sorted(directed) == sorted({(b, a) for a, b in directed if a != b})
    return {frozenset(pair) for pair in directed}


def numbered(graph):
    return {frozenset(pair) for pair in nx.convert_node_labels_to_integers(graph, ordering="sorted").edges}


@pytest.mark.parametrize(
    ("topology", "graph"),
    [
        ({"kind": "line", "nodes": 5}, nx.path_graph(5)),
        ({"kind": "ring", "nodes": 5}, nx.cycle_graph(5)),
        ({"kind": "ring", "nodes": 2}, nx.path_graph(2)),
        ({"kind": "star", "nodes": 8}, nx.star_graph(7)),
        ({"kind": "complete", "nodes": 6}, nx.complete_graph(6)),
        ({"kind": "tree", "nodes": 10}, nx.full_rary_tree(2, 10)),
        ({"kind": "hypercube", "nodes": 16}, nx.hypercube_graph(4)),
        ({"kind": "hourglass", "nodes": 8}, nx.barbell_graph(4, 0)),
        ({"kind": "dumbbell", "nodes": 8}, nx.barbell_graph(3, 2)),
        ({"kind": "dumbbell", "nodes": 16}, nx.barbell_graph(6, 4)),
        ({"kind": "mesh", "shape": [2, 5]}, nx.grid_2d_graph(2, 5)),
        ({"kind": "torus", "shape": [2, 3]}, nx.grid_2d_graph(2, 3, periodic=True)),
        ({"kind": "torus", "shape": [1, 4]}, nx.cycle_graph(4)),
        ({"kind": "torus", "shape": [3, 4, 5]}, nx.grid_graph([5, 4, 3], periodic=True)),
    ],
)
def test_shapes_and_numbering(topology, graph):
    assert edges(**topology) == numbered(graph)


@pytest.mark.parametrize("kind", KINDS)
def test_every_size_is_connected(kind):
    for nodes in range(1, 18):
        graph = nx.empty_graph(nodes)
        graph.add_edges_from(map(tuple, edges(kind=kind, nodes=nodes)))
        assert len(graph) == nodes and nx.is_connected(graph)


def test_a_random_graph_follows_the_seed():
    first, again, other = (edges(seed, kind="random", nodes=12) for seed in (0, 0, 1))
    assert first == again != other
    assert len(first) == 18


def test_a_random_graph_is_the_same_in_every_version():
    assert sorted(map(sorted, edges(kind="random", nodes=5))) == [
        [0, 1],
        [0, 2],
        [1, 2],
        [1, 3],
        [1, 4],
        [2, 3],
        [2, 4],
    ]
