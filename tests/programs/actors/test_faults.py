"""What an Actor still promises when links are cut or corrupt, and nodes crash."""

import math
import random
from itertools import groupby, permutations

import pytest

from emulator.engines import twin
from emulator.engines.twin.node import TwinNode
from emulator.model.network import FaultKind
from emulator.model.records import LinkEnd, Tap
from emulator.programs.actors.publishing import terms_of
from emulator.programs.actors.topology import Topology
from tests.support.actors import Lab

STORM_TICKS = 3000


def outage(draw):
    """The ticks of a short or long outage, or of one that outlasts the storm and never ends."""
    first = draw.randrange(STORM_TICKS - 1)
    if draw.random() < 0.25:
        return range(first, STORM_TICKS + 1)
    return range(first, min(first + draw.choice([1, 20, 300, 2000]), STORM_TICKS - 1))


def turns(down_ticks):
    """Each tick on which something goes down or comes back, and whether it goes down."""
    runs = groupby(range(STORM_TICKS + 1), down_ticks.__contains__)
    return [(tick, down) for down, ticks in runs if (tick := next(ticks)) or down]


def storm(lab, corrupt):
    """Random faults as events, and the links that they leave working."""
    draw = lab.draw
    crashed = {name: set(outage(draw) if draw.random() < 0.3 else ()) for name in lab.names}
    events = [
        lab.event(FaultKind.CRASH if down else FaultKind.RESTART, tick, name)
        for name in lab.names
        for tick, down in turns(crashed[name])
    ]
    left = []
    for source, target in lab.latencies:
        down_ticks = crashed[source] | crashed[target]
        while draw.random() < 0.35:
            down_ticks |= set(outage(draw))
        for tick, down in turns(down_ticks):
            events.append(lab.event(FaultKind.CUT if down else FaultKind.RESTORE, tick, target, source))
        if corrupt and draw.random() < 0.4:
            first, last = sorted(draw.sample(range(STORM_TICKS), 2))
            rate = draw.choice([1e-4, 3e-3, 0.05, 1.0])
            events.append(lab.event(FaultKind.CORRUPT, first, target, source, rate))
            events.append(lab.event(FaultKind.CORRUPT, draw.choice([last, STORM_TICKS]), target, source, 0.0))
        if STORM_TICKS not in down_ticks:
            left.append((source, target))
    return events, left, [name for name in lab.names if STORM_TICKS not in crashed[name]]


def chatter(lab):
    draw = lab.draw
    plan = [
        (draw.randrange(STORM_TICKS), draw.choice(lab.names), verb, draw.choice(lab.names), size)
        for verb in ("send", "broadcast")
        for size in draw.choices([0, 30, 500], k=15)
    ]
    plan += [(draw.randrange(STORM_TICKS), name, "publish", None, 80) for name in lab.names * 6]
    return sorted(plan, key=lambda row: row[:2])


def crossing_ticks(lab, left):
    """The time for news to cross what is left of the network, as docs/actors.md gives it."""
    news_bytes = 320 + 32 * len(lab.names) + 16 * len(lab.latencies)
    costs = {link: lab.latencies[link] + math.ceil(news_bytes / lab.sizes[link]) for link in left}
    return max(lab.distances(costs).values())


@pytest.mark.parametrize("seed", range(60))
def test_nothing_is_damaged_or_repeated_and_traffic_resumes_in_the_documented_time(seed):
    lab = Lab(seed, frame_sizes=[[8], [2, 3, 8], [16, 33, 300]][seed % 3])
    corrupt = seed % 2
    events, left, alive = storm(lab, corrupt)
    plan = chatter(lab)
    smallest = min(lab.sizes.values())
    calm = STORM_TICKS + 2 * crossing_ticks(lab, left)
    if corrupt:
        calm += 1024 + 128 * len(lab.names) // smallest
    reach = lab.distances(dict.fromkeys(left, 1))
    pairs = [(a, b) for a, b in permutations(alive, 2) if (a, b) in reach and (b, a) in reach]
    probes = list(enumerate(pairs, len(plan)))
    plan += [(calm, a, "send", b, 0) for a, b in pairs]
    delay = terms_of(Topology(lab.network([], 1))).delay

    _, arrived = lab.run(plan, calm + 3000 + 20_000 // smallest, events)  # the actors check for damage

    for name, log in arrived.items():
        rows = [row for row, _ in log]
        assert len(rows) == len(set(rows))
        assert all(plan[row][3] == name for row in rows if plan[row][2] == "send")
        published = [(row, tick) for row, tick in log if plan[row][2] == "publish"]
        assert published == sorted((row, plan[row][0] + delay) for row, _ in published)
    for row, (_, target) in probes:
        assert row in dict(arrived[target])


def ring_of_four():
    lab = Lab(0)
    lab.names = ["n0", "n1", "n2", "n3"]
    lab.starts = dict.fromkeys(lab.names, 0)
    pairs = [(f"n{a}", f"n{(a + step) % 4}") for a in range(4) for step in (1, -1)]
    lab.latencies = dict.fromkeys(pairs, 64)
    lab.sizes = dict.fromkeys(pairs, 8)
    return lab


def test_all_traffic_goes_round_a_cut_after_one_crossing_and_send_knows_the_new_tick():
    lab = ring_of_four()
    left = set(lab.latencies) - {("n0", "n1"), ("n1", "n0")}
    events = [lab.event(FaultKind.CUT, 100, "n1", "n0"), lab.event(FaultKind.CUT, 100, "n0", "n1")]
    calm = 100 + crossing_ticks(lab, left)
    plan = [(100, "n0", "send", "n1", 0), (calm, "n0", "broadcast", None, 0)]
    plan += [(calm, "n1", "publish", None, 0), (2000, "n0", "send", "n1", 0)]
    promised, arrived = lab.run(plan, 3000, events)
    assert {name: [row for row, _ in log] for name, log in arrived.items()} == {
        "n0": [2],
        "n1": [1, 2, 3],
        "n2": [1, 2],
        "n3": [1, 2],
    }
    assert arrived["n1"][-1] == (3, promised[3]) and promised[3] > 2000 + 3 * 64


@pytest.mark.parametrize("longer_by", [30, -100])
def test_send_allows_for_a_link_that_came_back_with_another_latency(longer_by):
    lab = ring_of_four()
    plan = [(0, "n0", "send", "n1", 0), (2000, "n0", "send", "n1", 0)]
    events = [
        lab.event(FaultKind.CUT, 200, "n1", "n0"),
        lab.event(FaultKind.RESTORE, 600, "n1", "n0", longer_by=longer_by),
    ]
    lab.latencies["n1", "n0"] = 100
    promised, arrived = lab.run(plan, 3000, events)
    assert arrived["n1"] == [(0, promised[0]), (1, promised[1])]
    assert promised[1] - 2000 == promised[0] + longer_by


def test_a_publication_that_a_detour_makes_late_is_dropped_there_without_an_error():
    lab = ring_of_four()
    lab.latencies["n2", "n1"] = 5000  # no usual route takes it
    events = [lab.event(FaultKind.CUT, 100, "n1", "n0")]
    _, arrived = lab.run([(1000, "n0", "publish", None, 0), (1000, "n0", "send", "n1", 0)], 9000, events)
    assert [[row for row, _ in log] for log in arrived.values()] == [[0], [1], [0], [0]]


def frames_sent(lab, plan, ticks, events):
    frames = {link: bytearray() for link in lab.latencies}
    listeners = [(Tap(*link, LinkEnd.SENT, ""), kept.extend) for link, kept in frames.items()]
    lines = []
    network = lab.network(plan, ticks)
    twin.simulate(network, events=events, listeners=listeners, on_print=lambda *line: lines.append(line))
    return frames, sorted(lines, key=lambda line: line[0])


@pytest.mark.parametrize("seed", range(8))
def test_no_frame_and_no_delivery_depends_on_where_blocks_begin(seed, monkeypatch):
    lab = Lab(seed, frame_sizes=[1, 8, 50, 300])
    events, _, _ = storm(lab, corrupt=True)
    plan = chatter(lab)
    whole = frames_sent(lab, plan, 5000, events)
    assert whole[1]
    runnable = TwinNode.runnable
    draw = random.Random(seed)
    monkeypatch.setattr(
        TwinNode, "runnable", lambda *arguments: min(runnable(*arguments), draw.choice([1, 1, 2, 37]))
    )
    assert frames_sent(lab, plan, 5000, events) == whole


def test_links_carry_idle_frames_only_without_faults_and_once_the_news_has_spread():
    lab = ring_of_four()
    frames, _ = frames_sent(lab, [], 20_000, [])
    assert not any(any(each) for each in frames.values())
    frames, _ = frames_sent(lab, [], 20_000, [lab.event(FaultKind.CUT, 100, "n1", "n0")])
    assert all(any(each) and not any(each[1000 * 8 :]) for each in frames.values())
