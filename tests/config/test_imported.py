"""Topologies from edge lists, GraphML and networkx."""

import tomllib

import networkx
import pytest

from emulator import InputError
from emulator.config import dumps, load

LISTED = {
    "node": [{"name": name} for name in "abc"],
    "link": [
        {"between": ["a", "b"], "latency": "256.5 ns", "capacity": 32},
        {"between": ["b", "c"], "latency": "1200 ns"},
    ],
}
GRAPHML = "<graphml><graph>\n<node id='a'/>\n{}\n</graph></graphml>"


def from_text(tmp_path, text, encoding="utf-8", overrides=(), **keys):
    (tmp_path / "edges").write_bytes(text.encode(encoding))
    return load({"topology": {"file": tmp_path / "edges", **keys}}, overrides)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("source,target,latency_ns,capacity\na,b,256.5,32\nb,c,1200,\n", "utf-8"),
        ("Lab\r\nFrom;To;Latency (µs);Capacity;Cable\r\na;b;0,2565;32,0;red\r\nb;c;1,200;;\r\n", "cp1252"),
        ("target\tsource\tcapacity\tlatency\nb\ta\t32\t256.5 ns\nc\tb\t\t1.2 us\n", "utf-16"),
    ],
)
def test_an_edge_list_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    network = from_text(tmp_path, text, encoding)
    assert network == load(LISTED) == load(tomllib.loads(dumps(network)))


def test_a_graph_and_its_graphml_give_the_same(tmp_path):
    graph = networkx.Graph()
    graph.add_edge("a", "b", latency_ns=256.5, capacity=32, colour="red")
    graph.add_edge("b", "c", latency="1.2 us")
    networkx.write_graphml(graph, tmp_path / "g.graphml")
    for topology in (graph, {"graph": graph}, {"file": tmp_path / "g.graphml"}):
        assert load({"topology": topology}) == load(LISTED)
    assert list(load("ring", {"topology.file": tmp_path / "g.graphml"}).index) == ["a", "b", "c"]
    assert list(load({"topology": networkx.grid_2d_graph(1, 2)}).index) == ["0-0", "0-1"]
    assert [link.name for link in load({"topology": networkx.DiGraph([(0, 1)])}).links] == ["0->1"]


def test_directions_and_layers(tmp_path):
    text = "source,target,capacity\na,b,10\nb,a,20\nb,c,\n"
    both = from_text(tmp_path, text, overrides=["defaults.link.capacity=8", "link.c->b.capacity=6"])
    assert {link.name: link.capacity for link in both.links} == {"a->b": 10, "b->a": 20, "b->c": 8, "c->b": 6}
    assert [link.name for link in from_text(tmp_path, text, directed=True).links] == ["a->b", "b->a", "b->c"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a,b\n", "line 1: the table has no header"),
        ("source,target,latncy\na,b,1 ns\n", 'line 1: .*Did you mean "latency"'),
        ("source,target,latency\na,b,256\n", "line 2: '256' has no unit"),
        ("source,target,latency\na,b,-2 ns\n", "line 2: for latency, .*too small"),
        ("source,target,capacity\na,b,2.5\n", "line 2: the capacity '2.5' is not a whole number"),
        ("source,target,capacity,occupancy\na,b,4,9\n", "line 2: link a->b starts with 9 frames"),
        ("source,target\na,b\na,b\n", "line 3: this link is a duplicate"),
        ("source,target\na,a\n", "line 2: a is linked to itself"),
        ("source,target\na,b c\n", "line 2: .*cannot be a name"),
        (GRAPHML.format("<edge source='a' target='b'/>"), "line 3: there is no node 'b'"),
        (GRAPHML.format("<edge source='a'/>"), "line 3: this <edge> has no target"),
        (GRAPHML.format("<node id='b'>"), "line 4: this is not valid XML"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, said):
    with pytest.raises(InputError, match=f"topology.file: .*edges, {said}"):
        from_text(tmp_path, text)


def test_an_edge_list_may_say_which_of_its_rows_are_directed(tmp_path):
    text = "Source,Target,Type\na,b,Directed\nb,c,Undirected\n"
    assert {link.name for link in from_text(tmp_path, text).links} == {"a->b", "b->c", "c->b"}
    assert len(from_text(tmp_path, text, directed=False).links) == 4


def test_a_grid_that_networkx_saved_has_the_names_of_the_grid_itself(tmp_path):
    grid = networkx.grid_2d_graph(2, 3)
    networkx.write_graphml(grid, tmp_path / "g.graphml")
    assert load({"topology": {"file": tmp_path / "g.graphml"}}) == load({"topology": grid})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("source,target,Jitter (ns)\na,b,5\n", "line 1: .* cannot come from a graph"),
        ("a b {'capacity': 8, 'weight': 1}\nb c {}\n", "line 1: only spaces part these columns"),
    ],
)
def test_what_an_edge_list_cannot_say_is_refused_with_the_way_to_say_it(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        from_text(tmp_path, text)


@pytest.mark.parametrize(
    ("heading", "said"),
    [
        ("capacity (Gbps)", "in frames, not Gbps"),
        ("capacity_bytes", "in frames, not bytes"),
        ("frame_size (kB)", "in bytes, not kB"),
        ("latency_ticks", "has the wrong unit"),
    ],
)
def test_a_unit_that_does_not_fit_is_not_dropped(tmp_path, heading, said):
    with pytest.raises(InputError, match=f"line 2: .*{said}"):
        from_text(tmp_path, f"source,target,{heading}\na,b,100\n")


def test_counts_may_name_their_own_units(tmp_path):
    link = from_text(tmp_path, "source,target,Capacity (Frames),frame_size_bytes\na,b,100,16\n").links[0]
    assert (link.capacity, link.frame_size) == (100, 16)


def test_an_edge_with_two_latencies_is_refused():
    with pytest.raises(InputError, match="two attributes give the latency"):
        load({"topology": networkx.Graph([(0, 1, {"latency": "5 us", "delay": "9 us"})])})


def test_xml_that_is_no_graph_is_named(tmp_path):
    with pytest.raises(InputError, match="edges has no <node>"):
        from_text(tmp_path, "<html><body/></html>")
