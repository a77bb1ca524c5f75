"""Quiet ticks are skipped, and nothing that a run gives shows it."""

import json
import math
import random
from collections import Counter
from dataclasses import replace

import msgpack
import pytest

import emulator
from emulator.model import ending
from emulator.model.network import Code
from emulator.model.records import LinkEnd, Tap
from emulator.node import messages
from emulator.node.datapath import Datapath
from emulator.node.messages import Asleep, Credit, Kind, Leap
from emulator.programs.program import Program
from emulator.store import collect
from emulator.transport.datagrams import VERSION
from tests.support import sleepers
from tests.support.memory import MemoryCluster
from tests.support.pairs import written

SEEDS_AT_A_TIME = 12


def outputs_of(network, seed):
    """All that a cluster gives on a hostile network, and the furthest tick that its nodes agreed on."""
    cluster = MemoryCluster(network, seed, loss=0.05, duplicate=0.02, jitter_s=3e-4, spread_s=0.01)
    tapped = {}
    if not any(fault.kind == "crash" for fault in network.faults):  # a new process attaches its own taps
        for link in network.links[:2]:
            for end, name in (LinkEnd.SENT, link.source), (LinkEnd.READ, link.target):
                frames = tapped[link.name, end] = bytearray()
                tap = Tap(link.source, link.target, end, "")
                cluster.members[name].node.datapath.taps.append((tap, frames.extend))
    assert cluster.run(), f"the cluster hangs, {seed=}"
    assert cluster.failure is None, f"{seed=}"
    outputs = {"taps": tapped}
    for name, member in cluster.members.items():
        record = cluster.records[name]
        journal = sorted(map(json.loads, member.program.journal.lines), key=_place_in_journal)
        outputs[name] = (record.ticks, record.result, record.events, record.warnings, record.ended_by)
        outputs[name, "rows"] = cluster.rows(name)
        outputs[name, "journal"] = journal
    return outputs, min(member.node.leaps.agreed for member in cluster.members.values())


def _place_in_journal(entry):
    section, tick, *rest = entry
    return section, tick, str(rest) if section == "notes" else ""


def compare(seed, monkeypatch):
    """Run a random network with the skipping and without. Returns how much of it there was."""
    network = emulator.load(sleepers.sleepy_config(seed))
    tally = Counter()
    skip = Datapath.skip

    def counted_skip(datapath, count):
        tally["skipped"] += count
        skip(datapath, count)

    with monkeypatch.context() as patch:
        if seed % 2:  # as with wide frames, so that leaps go past the credit
            patch.setattr("emulator.node.credit._SLACK_FRAMES", 64)
        patch.setattr(Datapath, "skip", counted_skip)
        with_skipping, agreed = outputs_of(network, seed)
        skipped = tally["skipped"]
        patch.setattr(Program, "_note_sleep", lambda *_: None)  # so no application ever seems to sleep
        without, agreed_without = outputs_of(network, seed)
    assert (tally["skipped"], agreed_without) == (skipped, 0)
    for key, expected in without.items():
        assert with_skipping[key] == expected, f"{key} differs, {seed=}"
    tally["ticks"] = sum(without[name][0] for name in network.index)
    tally["agreements"] = int(agreed > 0)
    return tally


@pytest.mark.parametrize("first_seed", range(0, 3 * SEEDS_AT_A_TIME, SEEDS_AT_A_TIME))
def test_a_run_gives_the_same_with_the_skipping_as_without(first_seed, monkeypatch):
    tally = Counter()
    for seed in range(first_seed, first_seed + SEEDS_AT_A_TIME):
        tally += compare(seed, monkeypatch)
    assert tally["skipped"] > tally["ticks"] / 2
    assert tally["agreements"] > SEEDS_AT_A_TIME / 2


def what_counts_after_a_failure(network, seed):
    cluster = MemoryCluster(network, seed, loss=0.05, jitter_s=3e-4)
    assert cluster.run(), f"the cluster hangs, {seed=}"
    run = collect.from_records(
        network, cluster.records.values(), journals=lambda name: cluster.members[name].program.journal.lines
    )
    nodes = {name: (record.ticks, cluster.rows(name)) for name, record in run.records.items()}
    return run.failure, run.ended_by, run.events, run.written.journal, run.written.messages, nodes


def test_a_run_fails_in_the_same_way_with_the_skipping_as_without(monkeypatch):
    failed_runs = 0
    for seed in range(SEEDS_AT_A_TIME):
        config = sleepers.sleepy_config(seed)
        for position, node in enumerate(config["node"]):
            node["params"] = {"fails": 2 + position % 2, "ends": 3 - position % 2}
        if seed % 4 == 3:
            config["run"]["slowdown"] = 10_000
        network = emulator.load(config)
        with_skipping = what_counts_after_a_failure(network, seed)
        with monkeypatch.context() as patch:
            patch.setattr(Program, "_note_sleep", lambda *_: None)
            assert what_counts_after_a_failure(network, seed) == with_skipping, f"{seed=}"
        failed_runs += with_skipping[0] is not None
    assert failed_runs > SEEDS_AT_A_TIME / 2


BEATS = """
    from emulator import Actor, Script

    class It(Actor):
        def setup(self):
            self.heard = 0
            if self.node == "n3":
                self.set_timer("beat", 10**6)

        def on_timer(self, name):
            self.broadcast("beat")
            self.set_timer("beat", 10**6)

        def on_message(self, source, message):
            self.heard += 1

        def result(self):
            return self.heard
"""


def beating(tmp_path, ticks):
    return {
        "run": {"ticks": ticks},
        "topology": {"kind": "ring", "nodes": 5},
        "controller": {"poll_period": 25_000},
        "app": {"use": written(tmp_path, BEATS)},
    }


def test_sleeping_actors_pay_for_samples_and_messages_and_not_for_ticks(tmp_path):
    ticks = 5_500_000
    cluster = MemoryCluster(emulator.load(beating(tmp_path, ticks)))
    assert cluster.run()
    assert [record.result for record in cluster.records.values()] == [5, 5, 5, 0, 5]
    samples = ticks // 25_000
    assert all(len(cluster.rows(name)) == samples for name in cluster.records)
    assert max(cluster.records["n0"].datagrams.values()) < 3 * samples  # ticking would take 400 for each


@pytest.mark.parametrize("frame_size", [8, 4096])
def test_a_leap_is_not_held_to_the_credit_for_frames(frame_size, tmp_path):
    config = beating(tmp_path, 5_500_000) | {"controller": {"kind": "none", "poll_period": 10**6}}
    cluster = MemoryCluster(emulator.load(config | {"defaults": {"link": {"frame_size": frame_size}}}))
    assert cluster.run()
    assert [record.result for record in cluster.records.values()] == [5, 5, 5, 0, 5]
    assert max(cluster.records["n0"].datagrams.values()) < 60


def test_a_source_with_no_way_back_leaps_only_so_many_samples_ahead(tmp_path):
    source = "class It(Script):\n    async def main(self):\n        await self.until(10**9)"
    config = {"run": {"ticks": 10**7}, "node": [{"name": "a"}, {"name": "b"}]}
    config |= {"link": [{"source": "a", "target": "b"}], "app": {"use": written(tmp_path, source)}}
    cluster = MemoryCluster(emulator.load(config))
    source, target = (member.node.datapath for member in cluster.members.values())
    while target.ticks_run < 1000:
        assert not cluster.run(cluster.now_s + 1e-5)
    cluster.pause("b", 5)
    cluster.run(cluster.now_s + 4)
    assert 200_000 < source.ticks_run - target.ticks_run < 257_000


ENDS = """
    from emulator import Script

    class It(Script):
        endless = True

        async def main(self):
            await self.until(5000 if self.node == "n0" else 10**6)
            self.end_run()
"""


@pytest.mark.parametrize("seed", range(4))
def test_idle_frames_sent_ahead_do_not_outrun_the_word_to_end(tmp_path, seed):
    names = [f"n{i}" for i in range(8)]
    config = {
        "run": {"ticks": 10**6},
        "node": [{"name": name} for name in names],
        "link": [{"source": names[i - 1], "target": name} for i, name in enumerate(names)],
        "app": {"use": written(tmp_path, ENDS)},
    }
    network = emulator.load(config)
    cluster = MemoryCluster(network, seed, loss=0.05, jitter_s=1e-3)
    assert cluster.run()
    ticks = 5000 + ending.stop_delay(network)
    assert [(record.ticks, record.warnings) for record in cluster.records.values()] == 8 * [(ticks, [])]


ENDS_LATE = """
    from emulator import Script

    class It(Script):
        endless = True

        async def main(self):
            await self.until(50_000 if self.node == "a" else 49_990)
            if self.node == "a":
                self.end_run()
"""


def during_tick(program, tick, action):
    run = program.run

    def run_slowly(first, count, inputs):
        if first <= tick < first + count:
            action()
        return run(first, count, inputs)

    program.run = run_slowly


def during_review(monkeypatch, node, action):
    """Once, when the node has run out of frames and is woken to take its samples."""
    catch_up = type(node)._catch_up
    pending = [action]

    def catch_up_slowly(self):
        if self is node and pending and node.datapath.ticks_run > 50_000 and node.wake_s < 0:
            pending.pop()()
        catch_up(self)

    monkeypatch.setattr(type(node), "_catch_up", catch_up_slowly)


def after_listening(monkeypatch, node, action):
    """Once, between the node's reading of its messages and its ticks, as on a starved processor."""
    listen = type(node)._listen
    pending = [action]

    def listen_and_starve(self, now_s):
        answer = listen(self, now_s)
        if self is node and pending and node.datapath.ticks_run > 50_000 and node.wake_s > now_s:
            pending.pop()()
        return answer

    monkeypatch.setattr(type(node), "_listen", listen_and_starve)


@pytest.mark.parametrize("code", ["application", "controller", "host"])
def test_frames_that_come_during_a_slow_call_do_not_overtake_the_word_to_end(code, tmp_path, monkeypatch):
    config = {
        "run": {"ticks": 10**6},
        "node": [{"name": "a"}, {"name": "b"}],
        "link": [{"source": "a", "target": "b"}],
        "app": {"use": written(tmp_path, ENDS_LATE)},
    }
    network = emulator.load(config)
    cluster = MemoryCluster(network)
    slow = cluster.members["b"]

    def receive_as_the_watchdog_does():
        assert cluster.members["a"].node.record.ended_by is None
        cluster.pause("b", 3)
        cluster.run(cluster.now_s + 2)
        for _, _, datagram, _ in sorted(cluster.inboxes["b"]):
            slow.endpoint.receive(datagram, cluster.wall_s("b"))

    during_tick(cluster.members["a"].program, 0, lambda: cluster.pause("a", 1))
    if code == "application":
        during_tick(slow.program, 49_990, receive_as_the_watchdog_does)
    elif code == "controller":
        during_review(monkeypatch, slow.node, receive_as_the_watchdog_does)
    else:
        after_listening(monkeypatch, slow.node, receive_as_the_watchdog_does)
    assert cluster.run()
    assert cluster.now_s > 3, "the call was never slow"
    ticks = 50_000 + ending.stop_delay(network)
    assert [(record.ticks, record.warnings) for record in cluster.records.values()] == 2 * [(ticks, [])]


def test_a_lost_node_wakes_its_sleeping_neighbours_where_the_run_goes_on(tmp_path):
    config = beating(tmp_path, 30_000)
    config["run"]["on_node_lost"] = "continue"
    cluster = MemoryCluster(emulator.load(config))
    while cluster.members["n1"].node.datapath.ticks_run < 1000:
        assert not cluster.run(cluster.now_s + 1e-4)
    cluster.kill("n0")
    assert cluster.run()
    assert cluster.failure is None
    datapath = cluster.members["n1"].node.datapath
    assert cluster.records["n1"].ticks == 30_000
    assert [event.kind for event in cluster.records["n1"].events] == ["cut"]
    assert cluster.members["n2"].node.datapath.queues["n1"].line.busy_end > 0, "n1's news of the cut is lost"
    assert datapath.program.wake_tick == math.inf


def test_real_processes_skip_and_agree_with_the_twin_and_the_prediction(tmp_path):
    config = sleepers.sleepy_config(1)
    config["run"]["ticks"] = 60_000
    config["transport"] = {"loss": 0.02}
    for node, kind in zip(config["node"], 3 * ["Listener", "Napper"], strict=False):
        node["app"] = f"{sleepers.FILE}:{kind}"
    config["node"][1]["isolate"] = True
    del config["app"]
    result = emulator.run(config, verify=True, out=tmp_path / "out", report=False)
    assert (result.status, result.summary["verified"]) == ("ok", ["the twin", "predict"])
    assert all(wakings > 5 for wakings, _ in result.results.values())


# What a peer could send.

NUMBERS = [0, 1, -1, 7, 2**31, 2**56, 2**56 + 1, 2**63, 2**64 - 1, -(2**63)]


def asleep_for_ever(tmp_path):
    """A cluster with no end, whose applications never do anything."""
    network = emulator.load(beating(tmp_path, 1000))
    idle = Code(written(tmp_path, "from emulator import Actor\nclass It(Actor): pass"))
    nodes = tuple(replace(node, app=idle) for node in network.nodes)
    cluster = MemoryCluster(replace(network, nodes=nodes, run=replace(network.run, ticks=None)))
    while cluster.members["n1"].node.datapath.ticks_run < 100_000:
        assert not cluster.run(cluster.now_s + 1e-4)
    return cluster


def fuzzed_message(draw):
    tick, setback, marks = (draw.choice([0, *NUMBERS]) % 2**64 for _ in range(3))
    return draw.choice(
        [
            messages.encode(Leap(tick)),
            messages.encode(Asleep(tick, setback, marks)),
            messages.encode(Asleep(tick, 0, 0)),
            messages.encode(Credit(tick)),
            bytes([draw.choice([Kind.ASLEEP, Kind.LEAP])]) + draw.randbytes(draw.randrange(30)),
        ]
    )


@pytest.mark.parametrize("seed", range(6))
def test_no_count_or_leap_from_a_peer_makes_a_node_allocate_or_loop(seed, tmp_path):
    draw = random.Random(seed)
    for _ in range(10):
        cluster = asleep_for_ever(tmp_path)
        member = cluster.members[draw.choice(["n0", "n1"])]
        node = member.node
        now_s = cluster.wall_s(node.name)
        rows_before = len(node.timeline.rows)
        for _ in range(60):
            stream = draw.choice(list(member.endpoint.streams.values()))
            said = fuzzed_message(draw) if draw.random() < 0.3 else b""
            sequence = stream._expected + draw.choice([0, 0, 0, 1])
            fields = [VERSION, stream.token, stream._acked, sequence, draw.choice(NUMBERS), said, 1.0, 0]
            member.endpoint.receive(msgpack.packb(fields), now_s)
            node.advance(now_s)
            assert sum(len(datagram) for _, datagram in member.exchange(now_s)) < 2000
        for mailbox in node.mailboxes.values():
            assert not mailbox.frames_in.pieces
            assert len(mailbox.frames_in) < 2**61
            assert len(mailbox.frames_out) < 2**40
        assert member.endpoint.rejected < 60, "no count was taken in"
        assert len(node.timeline.rows) - rows_before < 5  # it still waits for its sources' clocks
        assert node.record.failure is None or node.record.failure.status == "node_lost"
