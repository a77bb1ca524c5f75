"""A fault on every node costs in proportion to the nodes, and not to their square."""

import sys

import pytest

import emulator


def lines_run(command, nodes, fault_at, out):
    """Lines of Python stand for time, and unlike time they do not depend on the machine's load."""
    config = {
        "run": {"ticks": 1000},
        "topology": {"kind": "ring", "nodes": nodes},
        "fault": [fault_at(index, nodes) for index in range(nodes)],
    }
    lines = 0

    def count(frame, event, argument):
        nonlocal lines
        lines += 1
        return count

    before = sys.gettrace()
    sys.settrace(count)
    try:
        assert command(config, out=out, report=False).ok
    finally:
        sys.settrace(before)
    return lines


def frequency(index, nodes):
    return {"at": f"{1000 + index} ns", "kind": "frequency", "node": f"n{index}", "offset": "3 ppm"}


def cut(index, nodes):
    return {
        "at": f"{1000 + index} ns",
        "kind": "cut",
        "source": f"n{index}",
        "target": f"n{(index + 1) % nodes}",
    }


def crash_by_tick(index, nodes):
    return {"tick": 500, "kind": "crash", "node": f"n{index}"}


@pytest.mark.parametrize("fault_at", [frequency, cut, crash_by_tick])
@pytest.mark.parametrize("command", [emulator.predict, emulator.twin])
def test_four_times_the_nodes_and_faults_are_four_times_the_work(command, fault_at, tmp_path):
    lines_run(command, 30, fault_at, tmp_path / "imports")
    few = lines_run(command, 50, fault_at, tmp_path / "few")
    many = lines_run(command, 200, fault_at, tmp_path / "many")
    assert many < 4.1 * few
