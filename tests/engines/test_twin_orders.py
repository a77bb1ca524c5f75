"""Whichever order the twin's nodes take their turns in, they leave the same outputs."""

import random
from collections import Counter

import pytest

import emulator
from emulator import Actor, App, InputError, Script
from emulator.engines import predict
from emulator.engines.twin import events, lockstep, with_predicted_faults
from emulator.engines.twin.turns import Turns
from emulator.model.records import Event
from emulator.node.datapath import Datapath
from tests.engines.test_twin import network_of, running
from tests.support import mixtures
from tests.support.runs import results_in


@pytest.fixture
def work(monkeypatch):
    """Counts the calls into nodes, and the ticks that are run in blocks and that are skipped."""
    work = Counter()

    def count(owner, name, amount):
        original = getattr(owner, name)

        def counted(self, *arguments):
            work[name] += amount(*arguments)
            return original(self, *arguments)

        monkeypatch.setattr(owner, name, counted)

    count(Turns, "call", lambda *_: 1)
    count(Datapath, "run", int)
    count(Datapath, "skip", int)
    return work


def run_every_tick_in_rounds(monkeypatch):
    monkeypatch.setattr(Datapath, "quiet", lambda self: 0)
    monkeypatch.setattr(events, "suits", lambda turns: False)
    monkeypatch.setattr(lockstep, "suits", lambda turns: False)


def outputs(seed, folder, **options):
    if seed % 5 == 0:
        options |= {"waveform": "n1", "waveform_ticks": "+900:+4000", "waveform_skip_idle": True}
    config = mixtures.random_config(seed)
    return mixtures.outputs_of(
        emulator.twin(config, out=folder, report=False, on_print=lambda *_: None, **options)
    )


@pytest.mark.parametrize("first_seed", range(len(mixtures.CASTS)))
def test_random_mixtures_give_the_same_outputs_with_the_shortcuts_as_without(
    first_seed, work, monkeypatch, tmp_path
):
    seeds = range(first_seed, 30, len(mixtures.CASTS))
    with_shortcuts = {seed: outputs(seed, tmp_path / f"with{seed}") for seed in seeds}
    shortened = work.copy()
    work.clear()
    run_every_tick_in_rounds(monkeypatch)
    for seed in seeds:
        assert outputs(seed, tmp_path / f"without{seed}") == with_shortcuts[seed], f"{seed=}"
    assert not work["skip"]
    assert shortened["run"] < 0.8 * work["run"]
    assert shortened["skip"] or mixtures.CASTS[first_seed] == (mixtures.Ticker,)


@pytest.mark.parametrize("isolate", [False, True])
def test_skipping_changes_nothing_after_a_boot_or_in_another_process(isolate, work, monkeypatch, tmp_path):
    config = {
        "run": {"ticks": 15_000},
        "topology": {"kind": "ring", "nodes": 3},
        "boot": {},
        "app": {"use": "tests.support.mixtures:Talker", "isolate": isolate},
        "fault": [
            {"tick": 4000, "kind": "crash", "node": "n1"},
            {"tick": 9000, "kind": "restart", "node": "n1"},
        ],
    }
    skipping = emulator.twin(config, out=tmp_path / "with", report=False)
    assert skipping.ok
    assert work["skip"] > work["run"]
    run_every_tick_in_rounds(monkeypatch)
    plain = emulator.twin(config, out=tmp_path / "without", report=False)
    assert mixtures.outputs_of(skipping) == mixtures.outputs_of(plain)


@pytest.mark.parametrize("seed", range(10))
def test_a_frame_may_wake_its_target_on_an_earlier_tick_than_it_was_sent_on(seed, work, monkeypatch):
    draw = random.Random(seed)
    network = network_of({"ab": 9, "bc": 9, "cd": draw.choice([0, 9]), "da": 400}, ticks=30_000)
    faults = []
    for source, target in "ab", "bc":
        tick = draw.randrange(5000)
        faults.append(Event("cut", target, tick, 0.0, source))
        faults.append(Event("restore", target, tick + 1, 0.0, source, -draw.randrange(150)))
    skipping = results_in(running(mixtures.Listener, network, events=faults, on_print=lambda *_: None))
    assert work["skip"] > 10_000
    run_every_tick_in_rounds(monkeypatch)
    assert (
        results_in(running(mixtures.Listener, network, events=faults, on_print=lambda *_: None)) == skipping
    )


class Beats(Actor):
    """Node a sends a hundred messages in the run."""

    def setup(self):
        self.heard = 0
        if self.node == "a":
            self.set_timer("beat", 0)

    def on_timer(self, name):
        self.send("c", 1)
        self.set_timer(name, self._resolved.run.ticks // 100)

    def on_message(self, source, message):
        self.heard += message

    def result(self):
        return self.heard


def test_a_longer_run_with_the_same_messages_and_a_fault_by_tick_takes_no_more_turns(work, monkeypatch):
    monkeypatch.delattr(predict, "simulate")
    calls = []
    for ticks in 10**6, 10**12:
        work.clear()
        fault = [{"tick": ticks // 200, "kind": "cut", "source": "a", "target": "c"}]
        network = network_of({"ab": 9, "bc": 9, "ca": 9, "ac": 9}, ticks, fault=fault)
        records = running(Beats, network, with_predicted_faults)
        assert results_in(records)["c"] == 100
        assert {record.ticks for record in records} == {ticks}
        calls.append(work["call"])
    assert calls[0] == calls[1] < 1000


def test_nodes_that_sleep_cost_nothing_while_others_talk(work):
    calls = []
    for bystanders in "d", "defghijklmnopqrstuvwxyz":
        work.clear()
        links = {"ac": 9, "ca": 9} | {f"c{name}": 9 for name in bystanders}
        assert results_in(running(Beats, network_of(links, 10**9)))["c"] == 100
        calls.append(work["call"])
    assert calls[1] - calls[0] < 20 * 22


def test_a_round_trip_of_no_ticks_is_refused_though_its_nodes_sleep():
    with pytest.raises(InputError, match=r"cycle .* tick 0"):
        running(Actor, network_of({"ab": 0, "ba": 0, "cd": 5, "dc": 5}))


def test_sleepers_go_only_as_far_as_a_source_that_stopped_short_allows():
    network = network_of({"ab": 5, "bc": 5}, ticks=None)
    records = running(Actor, network, until={"a": 10**9, "b": 10**10, "c": 10**10})
    assert [record.ticks for record in records] == [10**9, 10**9 + 5, 10**9 + 10]


def test_after_ctrl_c_the_sleepers_have_come_as_far_as_the_node_that_was_awake():
    class Stopped(Script):
        async def main(self):
            if self.node == "a":
                await self.until(10**9)
                raise KeyboardInterrupt

    records = running(Stopped, network_of({"ab": 5, "bc": 5, "ca": 5}, ticks=10**10))
    assert records[0].failure.status == "interrupted"
    assert [record.ticks for record in records] == [10**9] * 3


class EndsAndFails(App):
    def tick(self, now, inbox):
        if [self.node, now] == self.params["ends"]:
            self.end_run()
        if (self.node, now) == ("n1", 100):
            raise ValueError


@pytest.mark.parametrize("occupancy", [2, 300], ids=["lockstep", "rounds"])
@pytest.mark.parametrize(("node", "tick"), [("n0", 99), ("n1", 99), ("n0", 101), ("n1", 100)])
def test_a_call_of_end_run_counts_only_if_it_came_before_the_failure(occupancy, node, tick, tmp_path):
    config = {
        "run": {"ticks": 1000},
        "topology": {"kind": "ring", "nodes": 3},
        "defaults": {"link": {"latency": "1 ns", "occupancy": occupancy}},
    }
    result = emulator.twin(
        config, app=EndsAndFails, params={"ends": [node, tick]}, out=tmp_path, report=False
    )
    assert result.summary["error"]["tick"] == 100
    assert result.summary["ended_by"] == ({"node": node, "tick": tick} if tick < 100 else None)
