"""Which nodes left a run, and which were stopped as its end."""

import pytest

from emulator import load
from emulator.model.records import Absence, NodeRecord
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
