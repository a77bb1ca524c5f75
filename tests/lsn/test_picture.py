from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch

from emulator.errors import InputError
from emulator.lsn import LSN, picture
from emulator.lsn.layout import positions


def of(graph):
    return LSN({(str(source), str(target)): 1 for source, target in graph.edges}, map(str, graph))


def texts(figure):
    root = ElementTree.fromstring(picture.render(figure, "svg"))
    return {element.text for element in root.iter("{http://www.w3.org/2000/svg}text")}


def test_names_stay_text():
    names = ["<script>", r"$\bad{$", "a&b", "节点"]
    network = LSN({(name, "hub"): -7 for name in names})
    assert texts(picture.network_figure(network, "$x^$")) >= {*names, "-7", "$x^$"}
    assert texts(picture.extended_figure(network, range(3))) >= {*names}


def test_the_extended_graph_has_an_arrow_for_each_frame_even_at_huge_ticks():
    network = LSN({("a", "b"): 2, ("b", "a"): -1, ("b", "c"): 10**400})
    figure = picture.extended_figure(network, range(2**70, 2**70 + 5))
    assert len(figure.axes[0].findobj(FancyArrowPatch)) == 3 + 4
    assert str(2**70) in texts(figure)
    with pytest.raises(InputError, match="limit of 1,000,000"):
        picture.extended_figure(network, range(10**30))


@pytest.mark.parametrize("network", [LSN({}), LSN({}, ["a"]), of(nx.grid_2d_graph(20, 20))])
def test_networks_of_any_size_are_drawn(network):
    assert picture.render(picture.network_figure(network), "png").startswith(b"\x89PNG")
    assert picture.render(picture.extended_figure(network, range(4)), "pdf").startswith(b"%PDF")


@pytest.mark.parametrize(
    "graph",
    [
        nx.path_graph(3),
        nx.cycle_graph(12),
        nx.star_graph(9),
        nx.grid_2d_graph(4, 5),
        nx.disjoint_union_all([nx.complete_graph(5), nx.path_graph(4), nx.empty_graph(3)]),
    ],
)
def test_nodes_lie_apart_and_links_are_short(graph):
    network = of(graph)
    points = positions(network)
    gaps = np.linalg.norm(points[:, None] - points, axis=2)
    assert gaps[np.triu_indices(len(points), 1)].min() > 0.5
    assert max(gaps[network.nodes.index(a), network.nodes.index(b)] for a, b in network.latencies) < 1.7
