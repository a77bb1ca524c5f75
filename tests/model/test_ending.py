"""A run that `end_run` ends is the run that `run.ticks` would have given, on a cluster and on the twin."""

import random
from dataclasses import replace

import pytest

import emulator
from emulator.engines import predict
from emulator.engines.twin import with_predicted_faults
from emulator.model import ending
from emulator.model.network import Code
from emulator.model.records import EndRequest
from emulator.programs.loading import providing
from tests.support.hashers import BlockHasher, TickHasher, random_config
from tests.support.memory import MemoryCluster


class EndsOnTick(TickHasher):
    def tick(self, now, inbox):
        if now - self.start_ticks[self.node] == self.params["ends"].get(self.node):
            self.end_run()
        return super().tick(now, inbox)


class EndsInBlock(BlockHasher):
    def block(self, ticks, inbox):
        due = self.params["ends"].get(self.node)
        if due is not None and self.start_ticks[self.node] + due in ticks:
            self.end_run(tick=self.start_ticks[self.node] + due)
        return super().block(ticks, inbox)


@pytest.fixture(autouse=True)
def _classes():
    with providing({"here:tick": EndsOnTick, "here:block": EndsInBlock}):
        yield


def running(network, form, ends, **run):
    nodes = tuple(replace(node, app=Code(f"here:{form}", {"ends": ends})) for node in network.nodes)
    return replace(network, nodes=nodes, run=replace(network.run, **run))


def ringed(seed):
    """A random network with a ring added, so that it stays strongly connected when any other link is cut."""
    draw = random.Random(seed)
    config = random_config(seed)
    names = [node["name"] for node in config["node"]]
    ring = set(zip(names, [*names[1:], names[0]], strict=True))
    others = [link for link in config["link"] if (link["source"], link["target"]) not in ring]
    config["link"] = others + [{"source": source, "target": target} for source, target in sorted(ring)]
    config["controller"] = {"poll_period": draw.choice([7, 50, 700]), "delay": draw.choice([0, 40])}
    config["fault"] = []
    for link in others:
        ends = {"source": link["source"], "target": link["target"]}
        cut, restore = sorted(draw.sample(range(1, 1500), 2))
        by_tick = seed % 2
        for kind, tick in ("cut", cut), ("restore", restore):
            when = {"tick": tick} if by_tick else {"at": f"{tick * 8} ns"}
            config["fault"].append({"kind": kind, **when, **ends})
    config["fault"].append(
        {"kind": "frequency", "node": "n0", "offset": "5 ppm", "tick": draw.randrange(1500)}
    )
    return emulator.load(config)


def outcome(records):
    assert not any(record.failure for record in records)
    return [(each.ticks, each.result, each.faults_not_reached, each.warnings) for each in records]


@pytest.mark.parametrize("seed", range(24))
def test_every_node_stops_on_the_tick_that_the_earliest_call_gives(seed):
    draw = random.Random(seed)
    base = ringed(seed)
    ends = {name: draw.randrange(400) for name in draw.sample(list(base.index), 2)}
    caller = min(ends, key=lambda name: (ends[name], base.index[name]))
    form = draw.choice(["tick", "block"])
    network = running(base, form, ends, ticks=draw.choice([None, 10**6]))
    plain = running(base, form, {}, ticks=ends[caller] + ending.stop_delay(base))
    expected = outcome(with_predicted_faults(plain))

    cluster = MemoryCluster(network, seed, loss=0.05, jitter_s=1e-3)
    assert cluster.run()
    for records in list(cluster.records.values()), with_predicted_faults(network):
        assert outcome(records) == expected
        assert {each.ended_by for each in records} == {
            EndRequest(caller, base.start_ticks[caller] + ends[caller])
        }
    predicted = predict.simulate(plain)
    for name, record in zip(base.index, predicted.records, strict=True):
        assert [row[:3] for row in cluster.rows(name)] == [row.item()[:3] for row in predicted.samples[name]]
        assert cluster.records[name].events == record.events


@pytest.mark.parametrize("seed", range(4))
def test_a_live_cluster_stops_on_the_same_tick(seed):
    base = emulator.load(
        random_config(seed) | {"topology": {"kind": "ring", "nodes": 3}, "node": [], "link": []}
    )
    network = running(base, "block", {"n1": 100 + seed}, ticks=None, timing="live", slowdown=1e5)
    cluster = MemoryCluster(network, seed, loss=0.02)
    assert cluster.run()
    assert outcome(list(cluster.records.values())) == outcome(with_predicted_faults(network))


def one_way(**tables):
    links = [{"source": "a", "target": "b"}]
    return emulator.load({"node": [{"name": "a"}, {"name": "b"}], "link": links, **tables})


@pytest.mark.parametrize("caller", ["a", "b"])
def test_the_twin_keeps_to_the_delay_where_no_link_leads_back(caller):
    network = running(one_way(), "block", {caller: 5000}, ticks=None)
    ticks = 5000 + ending.stop_delay(network)
    assert [record.ticks for record in with_predicted_faults(network)] == [ticks, ticks]


def test_a_node_that_hears_too_late_stops_at_once_and_says_so():
    network = running(one_way(), "block", {"b": 10}, ticks=None)
    cluster = MemoryCluster(network)
    while not cluster.members["b"].node.epoch_s:
        cluster.run(cluster.now_s + 1e-5)
    cluster.pause("b", 1.0)
    assert cluster.run()
    early, late = cluster.records["b"], cluster.records["a"]
    assert (early.ticks, early.warnings, cluster.failure) == (10 + ending.stop_delay(network), [], None)
    assert late.ticks > early.ticks
    assert [(warning.kind, warning.node) for warning in late.warnings] == [("late_stop", "a")]


@pytest.mark.parametrize("when", [{"tick": 50}, {"at": "400 ns"}], ids=str)
def test_a_node_that_is_down_is_not_late(when):
    base = emulator.load(
        {"topology": {"kind": "complete", "nodes": 3}, "fault": [{"kind": "crash", "node": "n2", **when}]}
    )
    network = running(base, "block", {"n0": 3000}, ticks=None)
    cluster = MemoryCluster(network)
    assert cluster.run()
    assert outcome(list(cluster.records.values())) == outcome(with_predicted_faults(network))


def test_a_call_near_the_end_does_not_lengthen_the_run():
    records = with_predicted_faults(running(one_way(), "tick", {"a": 90}, ticks=100))
    assert [(record.ticks, record.ended_by) for record in records] == [(100, EndRequest("a", 90))] * 2


def test_a_crash_on_the_tick_after_the_last_does_not_happen():
    ticks = ending.stop_delay(one_way())
    base = one_way(fault=[{"kind": "crash", "node": "b", "tick": ticks}])
    _, record = with_predicted_faults(running(base, "tick", {"a": 0}, ticks=None))
    assert (record.result is None, record.events, record.faults_not_reached) == (False, [], [0])


@pytest.mark.parametrize("ticks_after_the_last", [0, 1, 30])
def test_a_fault_on_a_tick_that_never_comes_changes_no_sample(ticks_after_the_last):
    config = {"topology": {"kind": "line", "nodes": 2}, "controller": {"poll_period": 300, "delay": 50}}
    caller_tick = 900 - ending.stop_delay(emulator.load(config))
    fault = {"kind": "frequency", "node": "n0", "offset": "900 ppm", "tick": 900 + ticks_after_the_last}
    cluster = MemoryCluster(running(emulator.load(config | {"fault": [fault]}), "tick", {"n0": caller_tick}))
    assert cluster.run()
    expected = predict.simulate(emulator.load(config, {"run.ticks": 900})).samples["n0"]
    assert [row[:3] for row in cluster.rows("n0")] == [row.item()[:3] for row in expected]
