"""What is drawn, on networks of several shapes."""

import tomllib
from collections import Counter

import pytest

import emulator
from emulator.config import dumps
from emulator.exploring import shrinking
from emulator.exploring.schedules import Moment, Precedent, Space, with_outages

EVERY_KIND = ["crash", "cut", "partition", "corrupt"]
ONE_WAY = {
    "node": [{"name": name, "start_tick": 2**70 * i} for i, name in enumerate("abcd")],
    "link": [{"source": source, "target": target} for source, target in ("ab", "bc", "ca")],
}
WITH_ITS_OWN = {
    "topology": {"kind": "ring", "nodes": 4},
    "fault": [
        {"tick": 100, "kind": "crash", "node": "n0"},
        {"at": "1 us", "kind": "cut", "source": "n1", "target": "n2"},
        {"tick": 5, "kind": "corrupt", "between": ["n2", "n3"], "rate": 0.1},
    ],
}


def space_of(tables, until=1000):
    network = emulator.load(tables | {"run": {"ticks": 2000}, "explore": {"faults": EVERY_KIND, "most": 6}})
    return network, Space(network, until, until, [Moment(0, next(iter(network.index)))])


@pytest.mark.parametrize("until", [1, 8, 1000])
@pytest.mark.parametrize("tables", [{"topology": {"kind": "complete", "nodes": 3}}, ONE_WAY, WITH_ITS_OWN])
def test_whatever_is_drawn_or_shrunk_is_a_valid_configuration(tables, until):
    network, space = space_of(tables, until)
    precedents = []
    for run in range(60):
        drawn = space.draw(run, precedents)
        precedents.append(Precedent(drawn, [Moment(drawn[-1].end - 1, drawn[0].nodes[0])]))
        assert 1 <= len(drawn) <= 6
        milder = [*shrinking.with_fewer_outages(drawn), *shrinking.with_a_milder_outage(drawn)]
        for schedule in [drawn, *filter(space.allows, milder[::5])]:
            assert all(0 <= outage.start < outage.end <= until for outage in schedule)
            faulty = with_outages(network, schedule)
            assert emulator.load(tomllib.loads(dumps(faulty))) == faulty, schedule


def test_the_schedules_have_every_sort_of_outage():
    _, space = space_of({"topology": {"kind": "complete", "nodes": 5}})
    seen = Counter()
    for run in range(200):
        schedule = space.draw(run)
        for position, outage in enumerate(schedule):
            seen[outage.kind] += 1
            seen["at the start"] += outage.start == 0
            seen["short"] += outage.end - outage.start < 4
            seen["long"] += outage.end - outage.start > 500
            seen["one way"] += outage.kind == "cut" and not outage.both_ways
            seen["a large side"] += outage.kind == "partition" and len(outage.nodes) > 1
            seen["overlapping"] += any(outage.start < other.end for other in schedule[:position])
    assert len(seen) == 10
    assert min(seen.values()) >= 20, seen
