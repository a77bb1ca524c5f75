"""Classes as tasks, channels with a dtype and a shape, and the Gantt chart with no run."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

import emulator
from emulator import InputError
from emulator.config import dumps
from emulator.model.network import ChannelSpec
from emulator.scheduler.typed import ArrayType

TASKS = """
import numpy as np

def ramp(iteration, inputs):
    return {"sum": np.full((2, 3), iteration, "int16")}

class Sum:
    def __init__(self, seen):
        self.seen = seen

    def __call__(self, iteration, inputs):
        block = inputs["ramp"]
        block += 1
        self.seen.append(int(block.sum()))
        return [block.dtype.name, block.shape, self.seen]

class Prints:
    def __call__(self, iteration, inputs):
        print(iteration)

class Mute:
    pass

class Fails:
    def __init__(self, seen):
        raise KeyError("no")

    def __call__(self, iteration, inputs):
        pass
"""


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tasks.py").write_text(TASKS)

    def config(use="Sum", params=(("seen", []),), **channel):
        return {
            "run": {"ticks": 1000},
            "topology": {"kind": "line", "nodes": 2},
            "task": [
                {"name": "ramp", "node": "n0", "ticks": 200, "use": "tasks.py:ramp"},
                {"name": "sum", "node": "n1", "ticks": 5, "use": f"tasks.py:{use}", "params": dict(params)},
            ],
            "channel": [{"source": "ramp", "target": "sum", "dtype": "i2", "shape": [2, 3], **channel}],
        }

    return config


def test_a_class_keeps_its_state_and_reads_arrays(program):
    result = emulator.run(program(), verify=True, report=False)
    assert result.ok
    assert result.results["n1"]["sum"]["last"] == ["int16", [2, 3], [6, 12, 18, 24]]
    assert result.results["n0"]["ramp"]["last"] == {"sum": "4 4 4 4 4 4"}
    assert emulator.twin(result.directory, report=False).results == result.results


def test_a_restart_makes_a_new_instance(program):
    outage = [{"kind": "crash", "node": "n1", "tick": 500}, {"kind": "restart", "node": "n1", "tick": 510}]
    result = emulator.twin({**program(), "fault": outage}, report=False)
    assert result.results["n1"]["sum"]["last"][2] == [18, 24]


def test_frames_follow_from_the_type_and_the_links(program, tmp_path):
    network = emulator.load(program())
    assert network.channels == (ChannelSpec("ramp", "sum", 2, 0, "int16", (2, 3)),)
    (tmp_path / "again.toml").write_text(dumps(network))
    assert emulator.load("again.toml").channels == network.channels
    assert emulator.load("again.toml", ["defaults.link.frame_size=5"]).channels[0].frames == 3
    assert emulator.load(program(dtype="uint16")).fingerprint != network.fingerprint


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"frames": 1}, "make 12 bytes, which take 2 frames of 8"),
        ({"dtype": "float33"}, "not a numpy type of number"),
        ({"dtype": "object"}, "not a numpy type of number"),
        ({"dtype": "(2,"}, "not a numpy type of number"),
        ({"shape": [10**6, 10**6]}, "past the limit"),
        ({"shape": [0]}, "shape"),
        ({"use": "Mute"}, "give it a method __call__"),
        ({"params": {"sen": []}}, "cannot be made from the task's params"),
    ],
    ids=str,
)
def test_mistakes_are_refused_before_the_run(program, changes, words):
    with pytest.raises(InputError, match=re.escape(words)):
        emulator.twin(program(**changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"dtype": "int32"},
            "values of type int16 for 'sum', but that channel carries int32 of shape (2, 3)",
        ),
        ({"shape": [3, 2]}, "a value of shape (2, 3) for 'sum'"),
        ({"use": "Fails"}, "made the task 'sum', which raised KeyError"),
    ],
    ids=str,
)
def test_mistakes_in_a_run_name_the_task(program, changes, words):
    assert words in emulator.twin(program(**changes), report=False).summary["error"]["message"]


@pytest.mark.parametrize(
    ("dtype", "shape", "value", "fits"),
    [
        ("uint8", (), 255, True),
        ("float64", (2,), np.ma.array([1.0, 2.0], mask=[False, True]), False),
        ("uint8", (), 256, False),
        ("uint8", (), -1, False),
        ("int64", (), 1.5, False),
        ("uint64", (2,), [2**64 - 1, 0], True),
        ("float32", (2,), [0.5, 1], True),
        ("float32", (), 1e300, False),
        ("float32", (), 1j, False),
        ("float32", (2,), [None, 1], False),
        ("float32", (2,), ["1", "2"], False),
        ("float32", (), np.float64(1), False),
        ("float32", (2,), [[1], [2, 3]], False),
        ("uint8", (2,), b"ab", False),
        (">i4", (1,), np.array([7], "<i4"), True),
    ],
    ids=str,
)
def test_a_value_arrives_unchanged_or_is_refused(dtype, shape, value, fits):
    array_type = ArrayType(ChannelSpec("a", "b", 1, 0, dtype, shape))
    if fits:
        assert np.array_equal(
            array_type.from_bytes(array_type.to_bytes(value) + bytes(3)), np.array(value, dtype)
        )
    else:
        with pytest.raises(ValueError, match="for 'b', but that channel carries"):
            array_type.to_bytes(value)


def test_the_chart_is_drawn_with_no_run_and_replaces_nothing(tmp_path, monkeypatch, bittide):
    monkeypatch.chdir(tmp_path)
    for name in "chart.svg", "chart.html":
        assert bittide("schedule", "pipeline", "--no-solver", "--gantt", name).returncode == 0
    texts = {each.text for each in ElementTree.parse("chart.svg").iter()}
    assert {"The first iteration", "Every period", "spectrum"} <= texts
    assert "<h2>Schedule</h2>" in (tmp_path / "chart.html").read_text()
    assert "Add --force" in bittide("schedule", "pipeline", "--gantt", "chart.svg").stderr
    assert "End it in .html or .svg" in bittide("schedule", "pipeline", "--gantt", "chart.gif").stderr
    assert "nowhere is no folder" in bittide("schedule", "pipeline", "--gantt", "nowhere/chart.svg").stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["chart.html", "chart.svg"]


@pytest.mark.parametrize("engine", [emulator.twin, emulator.run])
def test_what_a_task_prints_has_the_tick_of_its_start(program, engine):
    config = program("Prints", params=())
    calendar = emulator.schedule(config)
    (first,) = (slot.start for slot in calendar.tasks if slot.name == "sum")
    journal = engine(config, report=False).journal
    assert [entry["tick"] for entry in journal] == list(range(first, 1000, calendar.period))
