"""Streams on a seeded, hostile network, and datagrams that no peer would send."""

import pickle
import random
from dataclasses import replace
from itertools import pairwise

import msgpack
import pytest

import emulator
from emulator.engines import by_node
from emulator.model.network import TransportSpec
from emulator.node import credit, messages
from emulator.node.barriers import Barriers
from emulator.transport import datagrams
from emulator.transport.impairment import Impairment
from emulator.transport.stream import WINDOW, Stream
from tests.support.memory import MemoryCluster

KEY = b"a key that two nodes share"


def pair(ticks=6000, **tables):
    defaults = {"node": {"spread": "50 ppm"}}
    config = {"run": {"ticks": ticks}, "topology": {"kind": "line", "nodes": 2}, "defaults": defaults}
    return emulator.load(config | tables)


def assert_unharmed(cluster):
    assert cluster.run()
    predicted = by_node.simulate(cluster.network)
    for name, record in cluster.records.items():
        assert record.failure is None
        assert set(record.result.values()) <= {64}
        assert [row[4] for row in cluster.rows(name)] == predicted.samples[name]["occupancy"].tolist()


def under_way(network, **options):
    cluster = MemoryCluster(network, **options)
    while cluster.members["n1"].node.datapath.ticks_run < 1000:
        assert not cluster.run(cluster.now_s + 1e-4)
    return cluster


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("seed", range(8))
def test_half_the_datagrams_lost(seed, key):
    cluster = MemoryCluster(pair(), seed, loss=0.5, duplicate=0.3, jitter_s=0.01, size=256, key=key)
    assert_unharmed(cluster)
    assert max(len(datagram) for _, datagram in cluster.seen) <= 256


def test_a_clean_network_needs_one_datagram_a_round_and_no_repeats():
    cluster = MemoryCluster(pair(64_000))
    assert_unharmed(cluster)
    assert cluster.records["n0"].retransmits == {"n1": 0}
    assert cluster.records["n0"].datagrams["n1"] < 1100


@pytest.mark.parametrize("one_way_s", [0.0005, 0.02])
def test_a_long_lossy_path_learns_its_round_trip_and_then_repeats_little(one_way_s, monkeypatch):
    cluster = MemoryCluster(pair(200_000, transport={"loss": 0.01}))
    post = cluster.post
    monkeypatch.setattr(cluster, "post", lambda name, data, origin, _: post(name, data, origin, one_way_s))
    assert_unharmed(cluster)
    record = cluster.records["n0"]
    assert 0 < record.retransmits["n1"] < record.datagrams["n1"] / 8


def test_heavy_loss_does_not_leave_the_timeouts_backed_off():
    cluster = MemoryCluster(pair(20_000, topology={"kind": "ring", "nodes": 4}, transport={"loss": 0.3}))
    assert_unharmed(cluster)
    node = cluster.members["n0"].node
    assert node.last_tick_s - node.first_tick_s < 1.5  # simulated seconds


def test_a_path_that_may_lose_datagrams_needs_few_timers_while_it_loses_none(monkeypatch):
    calls = []
    handle_timers = Stream.handle_timers
    monkeypatch.setattr(Stream, "handle_timers", lambda *given: calls.append(1) or handle_timers(*given))
    cluster = MemoryCluster(pair(640_000, transport={"loss": 1e-12}))
    assert_unharmed(cluster)
    ack_delays = cluster.now_s / cluster.members["n0"].endpoint.timers.ack_delay_s
    assert ack_delays > 300 and len(calls) < ack_delays / 5


def test_traffic_on_one_stream_does_not_put_off_the_repair_of_another():
    tables = {"topology": {"kind": "line", "nodes": 3}, "transport": {"loss": 1e-12}}
    endpoint = under_way(pair(**tables)).members["n1"].endpoint
    lost, flowing = endpoint.streams.values()
    began_s = endpoint.due_s
    step_s = endpoint.timers.ack_delay_s / 10
    lost.mailbox.frames_out.put(b"no answer ever comes")
    for step in range(40):
        now_s = began_s + step * step_s
        flowing.receive(flowing._acked + len(flowing._in_flight), datagrams.ACK_ONLY, b"", b"", now_s)
        flowing.mailbox.frames_out.put(b"answered at once")
        endpoint.flush(now_s)
        if now_s >= endpoint.due_s:
            endpoint.handle_timers(now_s)
        endpoint.take()
    assert lost.retransmits > 0 == flowing.retransmits


@pytest.mark.parametrize("start", [2**32 - 40, 2**53 - 40])
def test_sequence_numbers_pass_large_powers_of_two(start):
    cluster = MemoryCluster(pair(), loss=0.2, jitter_s=0.002, size=256, key=KEY)
    streams = [stream for member in cluster.members.values() for stream in member.endpoint.streams.values()]
    for stream in streams:
        stream._acked = stream._expected = stream.sealed = start
    assert_unharmed(cluster)
    assert all(stream._acked > start + 80 for stream in streams)
    assert max(len(datagram) for _, datagram in cluster.seen) <= 256


def test_a_source_with_no_way_back_is_held_by_credit():
    tables = {"run": {"ticks": 200_000}, "node": [{"name": "n0"}, {"name": "n1"}]}
    network = emulator.load(tables | {"link": [{"source": "n0", "target": "n1"}]})
    cluster = under_way(network)
    cluster.pause("n1", 5)
    cluster.run(cluster.now_s + 4)
    source, target = (member.node.datapath.ticks_run for member in cluster.members.values())
    assert 1000 < source - target <= credit.allowance(network, network.links[0])
    assert_unharmed(cluster)


def test_forged_and_replayed_datagrams_are_counted_and_dropped():
    cluster = under_way(pair(), key=KEY, size=256)
    sent = [datagram for peer, datagram in cluster.seen if peer == "n1"][5:-10]
    bodies = [datagram[:-24] for datagram in sent]
    flipped = [datagram[:20] + bytes([datagram[20] ^ 1]) + datagram[21:] for datagram in sent]
    resealed = [datagrams.Seal(b"another key").close(body, 10**6) for body in bodies]
    for datagram in sent + bodies + flipped + resealed:
        cluster.post("n1", datagram)
    assert_unharmed(cluster)
    assert cluster.records["n1"].rejected == 4 * len(sent) > 40


@pytest.mark.parametrize("key", [None, KEY])
def test_a_recording_of_another_run_is_dropped_even_before_the_start(key):
    earlier = under_way(pair(controller={"kp": 3}), seed=1, key=key)
    recording = [datagram for peer, datagram in earlier.seen if peer == "n1"]
    cluster = MemoryCluster(pair(), seed=2, key=key)
    cluster.pause("n0", 1)
    for datagram in recording:
        cluster.post("n1", datagram)
    assert_unharmed(cluster)
    assert cluster.records["n1"].rejected >= len(recording) - 4  # a hello is answered, but proves nothing


def test_nodes_with_different_keys_never_meet():
    network = pair()
    network = replace(network, run=replace(network.run, start_timeout_s=2))
    cluster = MemoryCluster(network, key=KEY)
    cluster.members["n1"] = MemoryCluster(network, key=b"another key").members["n1"]
    assert cluster.run()
    assert cluster.failure.status == "node_lost"
    assert all(record.rejected > 0 and record.ticks == 0 for record in cluster.records.values())


def junk(draw, depth=0):
    plain = [
        None,
        True,
        0,
        1,
        -1,
        2**64 - 1,
        -(2**63),
        0.5,
        float("nan"),
        float("inf"),
        "text",
        b"",
        draw.randbytes(9),
    ]
    odd = [msgpack.ExtType(5, b"x"), msgpack.Timestamp(1), {"a": 1}]
    nested = [[junk(draw, depth + 1) for _ in range(draw.randint(0, 8))]] if depth < 2 else []
    return draw.choice(plain + odd + nested)


@pytest.mark.parametrize("seed", range(4))
def test_fuzzed_datagrams_from_a_stranger_change_nothing(seed):
    draw, cluster = random.Random(seed), under_way(pair())
    real = [datagram for peer, datagram in cluster.seen if peer == "n1"]
    for _ in range(1500):
        fields = msgpack.unpackb(draw.choice(real))
        fields[1] = junk(draw)  # all that a stranger lacks is the token
        fields[draw.randrange(2, 8)] = junk(draw)
        for datagram in (
            msgpack.packb(fields),
            msgpack.packb(junk(draw)),
            draw.randbytes(draw.randint(0, 40)),
            draw.choice(real)[: draw.randint(0, 20)],
        ):
            cluster.post("n1", datagram)
    for datagram in b"\x91" * 60_000, b"\xdd\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x81\x90\x00":
        cluster.post("n1", datagram)
    assert_unharmed(cluster)
    assert cluster.records["n1"].rejected > 5900


@pytest.mark.parametrize("seed", range(4))
def test_fuzzed_datagrams_with_the_right_token_neither_crash_nor_pile_up(seed):
    draw, member = random.Random(seed), under_way(pair()).members["n1"]
    stream = member.endpoint.streams["n0"]
    for _ in range(4000):
        sequence = stream._expected + draw.randint(-2, 160) // 2
        fields = [datagrams.VERSION, stream.token, stream._acked, sequence, b"", draw.randbytes(6), 1.0, 0]
        if draw.random() < 0.5:
            fields[draw.randrange(8)] = junk(draw)
        member.endpoint.receive(msgpack.packb(fields), 1.0, 1.0)
        assert len(stream._held) <= WINDOW
    assert member.endpoint.rejected > 1000


def fuzzed_message(draw):
    values = [
        None,
        True,
        0,
        -1,
        10**400,
        0.5,
        -1e300,
        float("nan"),
        float("inf"),
        "zz",
        "-f",
        {},
        {"status": 1},
    ]
    numbers = [0.0, -1.0, 1e300, 1e-300, float("nan"), float("inf")]
    return draw.choice(
        [
            messages.encode_values(draw.randrange(1, 12), draw.choices(values, k=draw.randint(0, 3))),
            messages.encode_piece(*draw.choices(numbers, k=4)),
            draw.randbytes(draw.randint(1, 50)),
            b"\x02\xff\xff\xff\xff",
            b"\x02\x00\x00\x01\x00" + b"[" * 65536,
        ]
    )


@pytest.mark.parametrize("seed", range(4))
def test_fuzzed_messages_are_harmless_or_lose_their_sender(seed):
    draw, stored = random.Random(seed), pickle.dumps(MemoryCluster(pair()).members["n1"].node)
    lost = 0
    for _ in range(600):
        node = pickle.loads(stored)
        node.mailboxes["n0"].messages_in += messages.encode(messages.Go(0.0)) + fuzzed_message(draw)
        node.advance(1.0)
        node.handle_timers(1.0)
        assert len(node.mailboxes["n0"].messages_in) < 60
        if node.record.failure:
            assert (node.record.failure.status, node.record.failure.node) == ("node_lost", "n0")
            lost += 1
    assert lost > 400


@pytest.mark.parametrize("bug", [ValueError, TypeError, KeyError])
@pytest.mark.parametrize(("owner", "method"), [(Barriers, "hear"), (Stream, "receive")])
def test_a_bug_of_our_own_is_not_blamed_on_the_peer(owner, method, bug, monkeypatch):
    def broken(*arguments):
        raise bug("our own mistake")

    monkeypatch.setattr(owner, method, broken)
    with pytest.raises(bug, match="our own mistake"):
        MemoryCluster(pair()).run()


def test_datagrams_are_impaired_as_often_as_is_asked():
    impairment = Impairment(TransportSpec(loss=0.1, duplicate=0.05, reorder=0.05), 1)
    passed = [number for sent in range(20_000) for number in impairment.apply([sent])]
    assert len(set(passed)) == pytest.approx(18_000, rel=0.01)
    assert len(passed) - len(set(passed)) == pytest.approx(900, rel=0.1)
    assert sum(a > b for a, b in pairwise(passed)) == pytest.approx(900 * 0.86, rel=0.15)


def test_a_paced_run_keeps_its_pace_under_loss():
    tables = {"run": {"ticks": 20_000, "slowdown": 125e6 / 4000}, "topology": {"kind": "ring", "nodes": 8}}
    cluster = MemoryCluster(emulator.load(tables | {"transport": {"loss": 0.1}}))
    assert cluster.run(until_s=6.5)  # of simulated wall time, for five seconds' worth of ticks
