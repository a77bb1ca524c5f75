import pytest
from rich.cells import cell_len

from emulator.cli.terminal import picture
from emulator.config import load
from emulator.model.records import LinkStatus, NodeStatus


def lines(shape, width, height, fullest="n0"):
    network = load({"run": {"ticks": 1000}, "topology": {"kind": "torus", "shape": shape}})
    statuses = {}
    for name, index in network.index.items():
        held = [63 if name == fullest else 30, None if index == 1 else 34, 31, 33]
        links = tuple(LinkStatus("x", each is not None, each, 64, 64, 0, 0) for each in held)
        state = "crashed" if index == 2 else "running"
        statuses[name] = NodeStatus(name, 1, state, 250, 0.1, 125e6 + 125 * index, 0, 0, 0, 0, links, {})
    return picture(network, statuses, 61, width, height).plain.split("\n")


@pytest.mark.parametrize("shape", [[2, 2], [8, 8], [16, 16]])
@pytest.mark.parametrize(("width", "height"), [(80, 22), (200, 70), (40, 10), (10, 2)])
def test_it_fits_the_window(shape, width, height):
    shown = lines(shape, width, height)
    assert len(shown) <= height
    assert max(map(cell_len, shown)) <= width


def test_a_few_nodes_get_a_line_each():
    shown = lines([2, 2], 80, 22)
    assert shown[0].endswith("25 %  250 of 1,000 ticks  1:01")
    assert shown[4].split()[:5] == ["n1", "125.000125", "MHz", "-0.33", "ppm"]
    assert shown[4].endswith("30 cut  31  33")
    assert shown[5].split() == ["n2", "crashed"]


def test_all_of_64_nodes_show_in_a_standard_window():
    assert {f"n{index}" for index in range(64)} <= set(" ".join(lines([8, 8], 80, 22)).split())


def test_of_too_many_those_nearest_to_a_slip_show():
    shown = lines([16, 16], 80, 22, fullest="n200")
    assert "of 256 nearest to a slip" in shown[2]
    assert "n200" in " ".join(shown).split()
