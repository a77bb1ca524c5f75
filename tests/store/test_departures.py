"""Which nodes left a run, and which were stopped as its end."""

import numpy as np
import pytest

from emulator import load
from emulator.analysis.outages import notes_on_outages
from emulator.analysis.warnings import warnings_of
from emulator.model.network import FaultKind
from emulator.model.records import Absence, Event, NodeRecord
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


@pytest.mark.parametrize(("cut_s", "end_s"), [(59.9, 59.9), (56, 60)])
def test_only_a_cut_that_the_leaving_caused_ends_the_results_early(cut_s, end_s):
    network = load("demo")
    slowdown = network.run.slowdown
    records = {}
    for name in network.index:
        wall_s = 60 if name == "n0" else 64
        records[name] = NodeRecord(name, absences=[Absence(5000 * wall_s, wall_s / slowdown, True)])
    records["n1"].lost["n0"] = 300_000
    records["n1"].events.append(Event(FaultKind.CUT, "n1", round(5000 * cut_s), cut_s / slowdown, "n0"))
    failure = last_stop(network, records, samples=None).failure
    assert failure.time_s * slowdown == pytest.approx(end_s)
    assert failure.message.endswith("The results end where the first of them left, 4 s before the last.")


def notes_after_a_stop(overrides=None, stalls=0, restored_s=None, growth=0):
    """n0 is stopped after 60 s. Its link to n1 may be restored, with a λ that has grown."""
    network = load("demo", overrides or {})
    slowdown = network.run.slowdown
    records = [NodeRecord("n0", absences=[Absence(300_000, 60 / slowdown, was_stopped=True)])]
    records += [NodeRecord(name, stalls=stalls) for name in OTHERS]
    if restored_s:
        latency = network.lsn.latencies["n0", "n1"] + growth
        records[1].events.append(Event(FaultKind.RESTORE, "n1", 0, restored_s / slowdown, "n0", latency))
    run = from_records(network, records)
    return list(notes_on_outages(run, warnings_of(run)))


def test_the_verdict_names_what_an_outage_has_left_behind():
    assert notes_after_a_stop(stalls=2, restored_s=30) == []
    (stalled,) = notes_after_a_stop(["run.link_timeout="], stalls=2)
    assert stalled.endswith("run.link_timeout prevents that.")
    (longer,) = notes_after_a_stop(restored_s=30, growth=1000)
    assert f"n0->n1 ({load('demo').lsn.latencies['n0', 'n1'] + 1000:,})" in longer
    (elsewhere,) = notes_after_a_stop(restored_s=70)
    assert elsewhere.startswith("n0 came back to the run, but wrote to another folder.")
