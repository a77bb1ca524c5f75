"""Which nodes left a run, and which were stopped as its end."""

import numpy as np
import pytest

from emulator import load
from emulator.analysis.warnings import warnings_of
from emulator.model.records import Absence, NodeRecord
from emulator.model.samples import sample_dtype
from emulator.store.collect import from_records
from emulator.store.departures import last_stop


@pytest.mark.parametrize(("first_node_later_s", "left_early"), [(0.1, 0), (8, 0), (30, 7)])
def test_the_first_node_may_be_stopped_as_much_later_as_compose_may_stop_it(first_node_later_s, left_early):
    network = load("demo")
    stopped_s = dict.fromkeys(network.index, 60) | {"n0": 60 + first_node_later_s}
    records = {}
    for name, wall_s in stopped_s.items():
        absence = Absence(round(5000 * wall_s), wall_s / network.run.slowdown, was_stopped=True)
        records[name] = NodeRecord(name, finished=True, absences=[absence])
    stop = last_stop(network, records, samples=None)
    assert stop.failure.status == "interrupted"
    assert sum(record.departure is not None for record in stop.records.values()) == left_early
    end_s = stopped_s["n0" if left_early else "n1"]
    assert stop.failure.time_s * network.run.slowdown == pytest.approx(end_s)


def merged(stopped_s, killed_s):
    """A run of the demo, from the wall times at which nodes ended. Any other node's files are missing."""
    network = load("demo")
    slowdown = network.run.slowdown
    records = [NodeRecord(name, pid=1, finished=False) for name in killed_s]
    for name, wall_s in stopped_s.items():
        absence = Absence(5000 * wall_s, wall_s / slowdown, was_stopped=True)
        records.append(NodeRecord(name, pid=1, absences=[absence]))

    def samples(name):
        if wall_s := (stopped_s | killed_s).get(name):
            yield np.array([(50 * wall_s, wall_s / slowdown, 125e6, 0, [512, 512])], sample_dtype(2))

    return from_records(network, records, samples)


OTHERS = [f"n{i}" for i in range(1, 8)]


def test_a_death_is_told_though_the_rest_were_stopped_before_they_gave_the_node_up():
    run = merged(stopped_s=dict.fromkeys(OTHERS, 63), killed_s={"n0": 60})
    assert run.failure.status == "interrupted"
    assert [(event.node, event.tick) for event in run.events if event.kind == "crash"] == [("n0", 300_000)]
    assert [warning.message for warning in warnings_of(run)] == [
        "n0 died on about tick 300000, and the run went on without it."
    ]


def test_a_stop_is_not_the_end_of_a_run_whose_other_nodes_ran_on():
    run = merged(stopped_s={"n0": 60}, killed_s=dict.fromkeys(OTHERS, 63))
    assert (run.failure.status, run.failure.time_s) == ("node_lost", None)
    assert "killed, or still running" in run.failure.message
    assert [event.node for event in run.events if event.kind == "crash"] == ["n0"]


def test_nodes_whose_files_are_missing_are_not_taken_to_have_been_stopped():
    run = merged(stopped_s=dict.fromkeys(OTHERS, 60), killed_s={})
    assert (run.failure.status, run.failure.message) == ("node_lost", "There are no files from n0.")
