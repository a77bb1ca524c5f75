"""Links that fall silent, and nodes that leave, die and come back, on a simulated wall clock."""

import random
from bisect import bisect_right

import numpy as np
import pytest

import emulator
from emulator.model.absence import Past
from emulator.model.network import Fault
from emulator.model.records import LinkEnd, Tap
from emulator.node import messages
from emulator.node.enquiry import Enquiry
from emulator.node.mailbox import Mailbox
from tests.support.memory import MemoryCluster

KEY = b"sixteen bytes ok"


def ring(nodes=4, ticks=8000, faults=(), links=None, **run):
    """At 1 kHz with λ = 400, so that the frames in flight last 0.4 s."""
    run = {"timing": "live", "slowdown": 1, "ticks": ticks, "on_node_lost": "continue"} | run
    run = {"link_timeout": "0.2 s", "peer_timeout": "2 s", "start_timeout": "6 s"} | run
    names = [f"n{i}" for i in range(nodes)]
    pairs = {frozenset((names[i - 1], names[i])) for i in range(nodes)}
    return emulator.load(
        {
            "run": {key: value for key, value in run.items() if value is not None},
            "controller": {"kp": 50, "poll_period": 100},
            "defaults": {"node": {"frequency": "1 kHz"}, "link": {"latency": "200 ms", "capacity": 400}},
            "node": [
                {"name": name, "offset": f"{(i * 7 % 5 - 2) * 1000} ppm", "start_tick": 1000 * i}
                for i, name in enumerate(names)
            ],
            "link": links or [{"between": pair} for pair in sorted(map(sorted, pairs))],
            "fault": list(faults),
        }
    )


def running(network, until_s=1.5, **options):
    cluster = MemoryCluster(network, **options)
    cluster.run(until_s)
    return cluster


def go_on(cluster, seconds):
    return cluster.run(cluster.now_s + seconds)


def story(record, source=None):
    return [event.kind for event in record.events if event.source == source]


def assert_undisturbed(cluster, *names):
    assert (cluster.failure, cluster.refusals) == (None, {})
    for name in names:
        record = cluster.records[name]
        assert (record.stalls, sum(record.overruns.values())) == (0, 0)
        assert record.ticks == cluster.network.run.ticks


def test_a_silent_link_is_cut_before_its_target_stalls():
    cluster = running(ring())
    cluster.kill("n1")
    assert cluster.run()
    assert_undisturbed(cluster, "n0", "n2", "n3")
    for name in "n0", "n2":
        record = cluster.records[name]
        (cut,) = record.events
        link = next(link for link in cluster.network.inputs[name] if link.source == "n1")
        assert (cut.kind, cut.source, cut.tick) == ("cut", "n1", record.lost["n1"] + link.logical_latency)
        assert [(warning.kind, warning.node) for warning in record.warnings] == [("node_died", "n1")]


@pytest.mark.parametrize(("late_s", "expected"), [(0.05, []), (1.0, ["cut", "restore"])])
def test_peers_that_have_not_met_by_the_start_have_the_whole_timeout_to_do_so(late_s, expected):
    """The word to start can go round the ring the other way, while one name is still being looked up."""
    cluster = MemoryCluster(ring())
    post = cluster.post

    def post_unless_too_early(name, datagram, origin, delay_s):
        epoch_s = cluster.members["n1"].node.epoch_s
        has_route = epoch_s is not None and cluster.wall_s("n1") > epoch_s + late_s
        if has_route or {name, *origin} != {"n1", "n2"}:
            post(name, datagram, origin, delay_s)

    cluster.post = post_unless_too_early
    assert cluster.run()
    assert_undisturbed(cluster, *cluster.records)
    assert story(cluster.records["n1"], "n2") == story(cluster.records["n2"], "n1") == expected


def test_without_a_link_timeout_the_neighbours_stall_for_the_peer_timeout():
    cluster = running(ring(link_timeout=None))
    cluster.kill("n1")
    assert not go_on(cluster, 1.9)
    assert cluster.members["n0"].node.stalled
    assert cluster.members["n0"].node.record.events == []
    assert cluster.run()
    assert story(cluster.records["n0"], "n1") == ["cut"]


@pytest.mark.parametrize("policy", ["stop", "continue"])
@pytest.mark.parametrize("how", ["paused", "unplugged"])
def test_a_link_that_speaks_again_is_restored_with_its_latency(policy, how):
    cluster = running(ring(on_node_lost=policy))
    if how == "paused":
        cluster.pause("n1", 1.5)
    else:
        cluster.unplugged.add("n1")
    go_on(cluster, 1.5)
    cluster.unplugged.clear()
    assert cluster.run()
    assert_undisturbed(cluster, *cluster.records)
    for link in cluster.network.links:
        record = cluster.records[link.target]
        is_struck = "n1" in (link.source, link.target)
        assert story(record, link.source) == (["cut", "restore"] if is_struck else [])
        assert record.result[link.source] == link.logical_latency
        assert record.lost == {}
    assert [warning.kind for warning in cluster.records["n0"].warnings] == ["link_silent"]
    assert story(cluster.records["n1"]) == []


def test_a_link_timeout_does_not_spare_a_run_that_stops_for_a_lost_node():
    cluster = running(ring(on_node_lost="stop"))
    cluster.kill("n1")
    assert cluster.run()
    assert (cluster.failure.status, cluster.failure.node) == ("node_lost", "n1")


@pytest.mark.parametrize("link_timeout", [None, "0.2 s"])
def test_a_node_that_is_stopped_leaves_at_once_with_its_result(link_timeout):
    cluster = running(ring(link_timeout=link_timeout))
    cluster.stop("n1")
    go_on(cluster, 0.01)
    left = cluster.records["n1"]
    assert (left.failure, left.departure.tick, left.departure.was_stopped) == (None, 1000 + left.ticks, True)
    assert set(left.result) == {"n0", "n2"}
    assert left.rejected == 0
    assert cluster.members["n0"].node.record.lost == {"n1": left.departure.tick}
    assert cluster.run()
    assert_undisturbed(cluster, "n0", "n2", "n3")
    assert [warning.message for warning in cluster.records["n2"].warnings] == [
        "n1 was stopped, and the run went on without it."
    ]


@pytest.mark.parametrize("has_files", [True, False])
@pytest.mark.parametrize("away_s", [0.05, 1.0, 3.0])
@pytest.mark.parametrize(("name", "how"), [("n0", "kill"), ("n0", "stop"), ("n2", "kill")])
def test_a_node_comes_back_as_a_restart(name, how, away_s, has_files):
    cluster = running(ring(), key=KEY)
    getattr(cluster, how)(name)
    go_on(cluster, away_s)
    cluster.start(name, has_files)
    assert cluster.run()
    assert_undisturbed(cluster, *cluster.records)
    record = cluster.records[name]
    assert story(record) == ["crash", "restart"]
    (absence,) = record.absences
    assert absence.was_stopped == (how == "stop" and has_files)
    assert absence.returned_tick - absence.tick == pytest.approx(1000 * away_s, abs=150)
    for peer in cluster.network.peers[name]:
        assert story(record, peer) == story(cluster.records[peer], name) == ["cut", "restore"]
        assert None not in (record.result[peer], cluster.records[peer].result[name])
        assert (cluster.records[peer].lost, cluster.records[peer].warnings) == ({}, [])


def test_a_node_that_rejoins_no_longer_takes_a_neighbour_that_is_back_for_lost():
    cluster = running(ring(nodes=3))
    for act, name in (cluster.stop, "n1"), (cluster.stop, "n2"), (cluster.start, "n1"), (cluster.start, "n2"):
        act(name)
        go_on(cluster, 0.5)
    assert cluster.run()
    assert [(record.lost, record.warnings) for record in cluster.records.values()] == [({}, [])] * 3


def test_a_join_that_arrives_while_the_mailbox_is_read_is_not_taken_for_a_new_run():
    """The watchdog's thread may add to a mailbox at any moment, and a new run replaces the node's files."""
    join = messages.Join(0.0, 0.0, 5, 0.0, 1e3, False, messages.NOT_HEARD, 0.0)

    class Arriving(bytearray):
        looks_left = 0

        def __bool__(self):
            if self.looks_left == 0:
                self.extend(messages.encode(join))
            self.looks_left -= 1
            return len(self) > 0

    for looks in range(4):
        mailbox = Mailbox("n1", messages_in=Arriving())
        mailbox.messages_in.looks_left = looks
        enquiry = Enquiry(ring(nodes=2), "n0", {"n1": mailbox}, claim=None)
        answers = [enquiry.advance() for _ in range(4)]
        assert (answers[-1].message, enquiry.run_is_new) == (join, False)


def test_a_link_that_has_drifted_comes_back_half_full():
    network = ring(
        ticks=40_000, faults=[{"at": "1 s", "kind": "frequency", "node": "n1", "offset": "9000 ppm"}]
    )
    cluster = running(network)
    cluster.kill("n1")
    go_on(cluster, 30)
    cluster.start("n1")
    assert cluster.run()
    restore = [event for event in cluster.records["n0"].events if event.kind == "restore"][-1]
    configured = network.lsn.latencies["n1", "n0"]
    assert 150 < configured - restore.logical_latency < 350  # n1 has kept its fault, and gained on n0
    first = next(row[4] for row in cluster.rows("n0") if row[1] > restore.time_s)
    assert first[[link.source for link in network.inputs["n0"]].index("n1")] == pytest.approx(200, abs=5)
    assert story(cluster.records["n1"]) == ["frequency", "crash", "restart"]


def test_a_restore_by_tick_does_not_keep_a_latency_that_a_real_outage_has_outdated():
    """n0 stalls while n1 is away. With a new λ one way and the old one back, each waits for the other."""
    link = {"source": "n0", "target": "n1"}
    faults = [{"tick": 1000, "kind": "cut"} | link, {"tick": 5000, "kind": "restore"} | link]
    cluster = running(ring(nodes=2, faults=faults, link_timeout=None))
    cluster.kill("n1")
    go_on(cluster, 1.8)
    cluster.start("n1")
    assert cluster.run(until_s=30)
    assert [record.ticks for record in cluster.records.values()] == [8000, 8000]
    round_trip = sum(record.events[-1].logical_latency for record in cluster.records.values())
    assert round_trip == pytest.approx(800, abs=30)


def test_a_restart_by_tick_does_not_keep_a_latency_that_the_link_back_has_given_up():
    """n0 has been away, so it dates the restart of n1 by the clocks, which a stall has meanwhile parted."""
    faults = [{"tick": 3000, "kind": "crash", "node": "n1"}, {"tick": 7000, "kind": "restart", "node": "n1"}]
    cluster = running(ring(nodes=3, ticks=10_000, faults=faults, link_timeout=None))
    cluster.stop("n0")
    go_on(cluster, 0.1)
    cluster.start("n0")
    cluster.run(3.5)
    cluster.kill("n2")
    assert cluster.run(until_s=30)
    assert [cluster.records[name].ticks for name in ("n0", "n1")] == [10_000, 10_000]
    round_trip = cluster.records["n0"].result["n1"] + cluster.records["n1"].result["n0"]
    assert round_trip == pytest.approx(800, abs=30)


@pytest.mark.parametrize("how", ["stop", "kill"])
@pytest.mark.parametrize("when", [{"tick": 1000}, {"at": "1 s"}])
def test_a_node_that_goes_just_after_a_planned_crash_has_its_links_cut_where_it_crashed(when, how):
    """It sends idle frames while it is crashed, and word of the crash is still on the wire when it goes."""
    cluster = running(
        ring(nodes=2, faults=[when | {"kind": "crash", "node": "n1"}], link_timeout="0.1 s"), 1.0
    )
    while not cluster.takeovers:
        go_on(cluster, 0.01)
    go_on(cluster, 0.05)
    getattr(cluster, how)("n1")
    assert cluster.run()
    assert_undisturbed(cluster, "n0")
    [cut] = cluster.records["n0"].events
    crash, *_ = cluster.members["n1"].node.record.events
    assert (cut.kind, cut.tick) == ("cut", crash.tick + cluster.network.lsn.latencies["n1", "n0"])


def test_a_node_that_comes_back_during_a_planned_crash_waits_for_the_planned_restart():
    faults = [{"at": "2 s", "kind": "crash", "node": "n1"}, {"at": "5 s", "kind": "restart", "node": "n1"}]
    cluster = running(ring(faults=faults))
    cluster.kill("n1")
    go_on(cluster, 1.5)
    cluster.start("n1")
    assert cluster.run()
    assert_undisturbed(cluster, *cluster.records)
    crash, restart = [event for event in cluster.records["n1"].events if event.source is None]
    assert (crash.kind, restart.kind, restart.time_s) == ("crash", "restart", 5.0)
    assert story(cluster.records["n0"], "n1") == ["cut", "restore"]


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        ({"timing": "exact", "link_timeout": None}, "exact timing"),
        ({"on_node_lost": "stop"}, 'on_node_lost = "continue"'),
    ],
)
def test_where_rejoining_is_impossible_it_says_so_at_once(run, cause):
    cluster = running(ring(**run))
    cluster.kill("n1")
    cluster.start("n1")
    go_on(cluster, 0.01)
    assert "n1 cannot rejoin" in cluster.refusals["n1"]
    assert cause in cluster.refusals["n1"]


def test_a_node_with_another_configuration_is_told_so():
    cluster = running(ring())
    cluster.kill("n1")
    cluster.network = ring(ticks=9000)
    cluster.start("n1")
    go_on(cluster, 0.01)
    assert "different configuration" in cluster.refusals["n1"]


def test_nodes_that_all_ask_begin_a_new_run():
    cluster = MemoryCluster(ring(nodes=6, ticks=1000), spread_s=2, loss=0.1)
    claims = []
    for member in cluster.members.values():
        member.enquire(lambda join: claims.append((join, cluster.now_s)) or Past())
    assert cluster.run()
    assert_undisturbed(cluster, *cluster.records)
    assert [join for join, _ in claims] == [None] * 6
    assert min(at_s for _, at_s in claims) >= max(cluster.asleep_until_s.values())


def test_a_node_whose_neighbours_are_asking_too_does_not_take_the_run_for_new():
    cluster = running(ring(nodes=6))
    for name in "n1", "n2", "n3":
        cluster.kill(name)
    cluster.unplugged = {"n0", "n4"}
    for name in "n1", "n2", "n3":
        cluster.start(name)
    go_on(cluster, 1.0)
    assert all(cluster.members[name].node.rejoining for name in ("n1", "n2", "n3"))
    cluster.unplugged.clear()
    assert cluster.run()
    assert [story(cluster.records[name]) for name in ("n1", "n2", "n3")] == [["crash", "restart"]] * 3


def test_a_second_process_does_not_displace_one_that_lives():
    cluster = running(ring())
    impostor = cluster._process("n1")
    impostor.enquire(lambda join: Past())
    for _ in range(20):
        for to, datagram in impostor.exchange(cluster.now_s):
            cluster.post(to.mailbox.peer, datagram)
        go_on(cluster, 0.1)
    assert cluster.run()
    assert [record.events for record in cluster.records.values()] == [[]] * 4


@pytest.mark.parametrize("key", [None, KEY])
def test_no_datagram_of_an_earlier_life_is_taken_for_a_new_one(key):
    cluster = running(ring(nodes=2), key=key)
    recording = list(cluster.seen)
    for _ in range(2):
        cluster.kill("n1")
        go_on(cluster, 0.5)
        cluster.start("n1")
        for step in range(10):  # before, while and after they meet again
            for peer, datagram in recording:
                cluster.post(peer, datagram, ("n0" if peer == "n1" else "n1",))
            go_on(cluster, 2e-5 if step < 6 else 0.3)
        recording = list(cluster.seen)
    assert cluster.run()
    assert_undisturbed(cluster, "n0", "n1")
    assert story(cluster.records["n0"], "n1") == ["cut", "restore"] * 2


@pytest.mark.parametrize("seed", range(3))
def test_a_forged_join_breaks_nothing_but_its_own_link(seed):
    draw = random.Random(seed)
    for _ in range(20):
        cluster = running(ring(nodes=2, ticks=1500), until_s=0.3)
        node = cluster.members["n0"].node
        node.disconnect("n1")
        node.reconnect("n1", cluster.wall_s("n0"), is_new_process=True)
        real = [0.0, -1.0, 1e29, -1e29, 1e-29, 1e3]
        whole = [0, -1, -2, 2**51, 2**60, 500]
        values = [draw.choice(kind) for kind in (real, real, whole, real, real, [True, False], whole, real)]
        node.mailboxes["n1"].messages_in += messages.encode_values(messages.Kind.JOIN, values)
        cluster.kill("n1")
        assert cluster.run(20)
        assert (cluster.records["n0"].failure, cluster.records["n0"].ticks) == (None, 1500)


class Reads:
    """What each process of each node has read, apart from what its application makes of it."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.blocks = []
        for name in cluster.members:
            self.follow(name)

    def follow(self, name):
        node = self.cluster.members[name].node
        for link in node.network.inputs[name]:

            def keep(frames, link=link):
                tick = node.network.start_ticks[name] + node.datapath.ticks_run
                self.blocks.append((node, link, tick, np.frombuffer(frames, "<u8")))

            node.datapath.taps.append((Tap(link.source, name, LinkEnd.READ, ""), keep))

    def check(self):
        """Returns how many frames were read after a restore. `probe` stamps each with 2 × tick + 1."""
        restored = 0
        network = self.cluster.network
        for node, link, tick, frames in self.blocks:
            events = [e for e in node.record.events if e.source == link.source and e.value is None]
            in_force = events[: bisect_right([event.tick for event in events], tick)]
            if in_force and in_force[-1].kind == "cut":
                assert not frames.any()
                continue
            latency = in_force[-1].logical_latency if in_force else link.logical_latency
            sent = np.arange(tick, tick + len(frames)) - latency
            first = network.start_ticks[link.source]
            is_real = (sent >= first) & (sent < first + network.run.ticks)
            assert frames.tolist() == np.where(is_real, 2 * sent + 1, 0).tolist()
            restored += len(frames) * bool(in_force)
        return restored


def disturb(seed):
    draw = random.Random(seed)
    nodes = draw.randint(2, 5)
    links = None
    if nodes > 2 and draw.random() < 0.3:
        links = [
            {"source": f"n{i}", "target": f"n{(i + 1) % nodes}"} for i in range(nodes - draw.randint(0, 1))
        ]
    cut = {"source": "n0", "target": "n1"}
    timing = draw.choice([("tick", 3000, 5000), ("at", "3 s", "5 s")])
    faults = [{timing[0]: timing[1], "kind": "cut"} | cut, {timing[0]: timing[2], "kind": "restore"} | cut]
    network = ring(
        nodes, 12_000, faults[: draw.choice([0, 2])], links, link_timeout=draw.choice([None, "0.2 s"])
    )
    harm = draw.choice([{}, {"loss": 0.05, "duplicate": 0.05, "jitter_s": 0.01}])
    cluster = MemoryCluster(network, seed, key=draw.choice([None, KEY]), **harm)
    reads = Reads(cluster)
    cluster.run(1.5)
    while cluster.now_s < 9:
        name = draw.choice(list(network.index))
        node = cluster.members[name].node
        others_run = any(
            other not in cluster.records and other != name and member.node.stage.value == "running"
            for other, member in cluster.members.items()
        )
        action = draw.choice(["kill", "stop", "pause", "unplug", "plug", "plug"])
        if name in cluster.records:
            cluster.start(name, has_files=draw.random() < 0.8)
            reads.follow(name)
        elif action in ("kill", "stop") and others_run and not node.over:
            getattr(cluster, action)(name)
        elif action == "pause":
            cluster.pause(name, draw.choice([0.1, 0.25, 0.5, 3.0]))
        elif action == "unplug":
            cluster.unplugged = {name}
        else:
            cluster.unplugged.clear()
        go_on(cluster, draw.choice([1e-4, 0.02, 0.2, 0.5, 1.0]))
    cluster.unplugged.clear()
    return cluster, reads


@pytest.mark.parametrize("seed", range(20))
def test_under_deaths_pauses_and_returns_every_frame_keeps_its_tick_and_the_run_ends(seed):
    cluster, reads = disturb(seed)
    assert cluster.run(until_s=90)
    reads.check()
    for name, record in cluster.records.items():
        never_got_back = cluster.members[name].node.rejoining
        assert record is None or never_got_back or record.failure is None
        assert record is None or never_got_back or record.departure or record.ticks == 12_000


def test_those_schedules_do_bring_links_back():
    assert sum(disturb(seed)[1].check() for seed in range(3)) > 10_000


def test_a_crash_by_hand_reaches_a_neighbour_that_was_away():
    cluster = running(ring(nodes=3))
    cluster.kill("n1")
    for kind in "crash", "restart":
        node = cluster.members["n0"].node
        node.inject(Fault(node.emulated_s(cluster.wall_s("n0")), kind, "n0"))
        go_on(cluster, 1.0)
        if kind == "crash":
            cluster.start("n1")
            go_on(cluster, 1.0)
            assert story(cluster.members["n1"].node.record, "n0") == ["cut"]
    assert cluster.run()
    assert_undisturbed(cluster, *cluster.records)
    assert story(cluster.records["n1"], "n0") == ["cut", "restore"]
