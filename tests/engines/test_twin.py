import random
import time
import tracemalloc
from dataclasses import replace

import pytest

from emulator import App, InputError, load
from emulator.engines.twin import simulate, with_predicted_faults
from emulator.model.network import Code
from emulator.model.records import Event
from emulator.programs import loading
from tests.support import CASES, hashers
from tests.support.runs import results_in


def network_of(links, ticks=100, **tables):
    """`links` maps "ab" to the depth of a->b."""
    config = {
        "node": [{"name": name} for name in sorted(set("".join(links)))],
        "link": [
            {"source": a, "target": b, "latency": "1 ns", "occupancy": depth, "capacity": 2 * depth + 2}
            for (a, b), depth in links.items()
        ],
        **tables,
    }
    return load(config, {"run.ticks": ticks})


def running(app, network, how=simulate, **options):
    network = replace(network, nodes=tuple(replace(node, app=Code("test:App")) for node in network.nodes))
    with loading.providing({"test:App": app}):
        return how(network, **options)


class Diary(App):
    """Sends its tick + 1, and keeps all that it reads and is told."""

    def setup(self):
        self.kept = {"began": self.start_tick, "told": [], **{source: [] for source in self.inputs}}

    def tick(self, now, inbox):
        for source, frame in inbox.items():
            self.kept[source].append(int.from_bytes(frame, "little"))
        return dict.fromkeys(self.outputs, (now + 1).to_bytes(8, "little"))

    def link_down(self, now, source):
        self.kept["told"].append(["down", now, source])

    def link_up(self, now, source, logical_latency):
        self.kept["told"].append(["up", now, source, logical_latency])

    def result(self):
        return self.kept


@pytest.mark.parametrize("seed", range(12))
def test_all_three_forms_give_the_result_of_the_definition(seed):
    network = load(hashers.random_config(seed, ticks=150, least_occupancy=0))
    assert min(link.logical_latency for link in network.links) < 0
    expected = hashers.by_definition(network)
    for form in hashers.FORMS:
        config = hashers.random_config(seed, form, ticks=150, least_occupancy=0)
        assert results_in(simulate(load(config))) == expected, form


def test_probe_measures_the_reference_latencies():
    found = results_in(simulate(load(CASES / "one-way.toml", {"run.ticks": 3000})))
    assert found == {"a": {"c": 1000054}, "b": {"a": -1004945}, "c": {"b": 5318, "a": -999926}}


def test_a_link_of_no_depth_is_read_on_the_tick_that_it_is_written():
    found = results_in(running(Diary, network_of({"ba": 0, "ab": 1}, ticks=4)))
    assert found["a"]["b"] == [1, 2, 3, 4]
    assert found["b"]["a"] == [0, 1, 2, 3]


def test_a_round_trip_of_no_ticks_is_refused_with_its_cycle():
    with pytest.raises(InputError, match=r"cycle b->c->d->b .* tick 0.*\n.*Raise the occupancy"):
        running(Diary, network_of({"ba": 0, "bc": 0, "cd": 0, "db": 0}))


def test_it_needs_an_end():
    with pytest.raises(InputError, match=r"run\.ticks"):
        simulate(network_of({"ab": 1}, ticks=None))


def test_a_link_restored_to_a_negative_depth_reads_ahead():
    events = [Event("cut", "b", 3, 0.0, "a"), Event("restore", "b", 5, 0.0, "a", -2)]
    found = results_in(running(Diary, network_of({"ab": 1, "ba": 4}, ticks=10), events=events))
    assert found["b"]["a"] == [0, 1, 2, 0, 0, 8, 9, 10, 0, 0]
    assert found["b"]["told"] == [["down", 3, "a"], ["up", 5, "a", -2]]


def test_a_link_restored_to_a_great_depth_holds_up_no_other():
    events = [Event("cut", "b", 10, 0.0, "a"), Event("restore", "b", 20_010, 0.0, "a", 20_000)]
    network = network_of({"ab": 1, "ac": 1, "cb": 1}, ticks=20_012)
    found = results_in(running(Diary, network, events=events))
    assert found["b"]["a"][-3:] == [0, 11, 12]
    assert found["b"]["c"] == list(range(20_012))


def test_predicted_faults_are_replayed_and_a_restart_is_a_new_application():
    faults = [
        {"at": "800 ns", "kind": "crash", "node": "a"},
        {"at": "1600 ns", "kind": "restart", "node": "a"},
    ]
    network = network_of({"ab": 8, "ba": 8}, ticks=300, fault=faults)
    records = running(Diary, network, with_predicted_faults)
    found = results_in(records)
    assert not any(record.warnings for record in records)
    assert found["a"]["began"] == 200
    assert found["b"]["told"] == [["down", 108, "a"], ["up", 208, "a", 8]]
    assert found["b"]["a"] == [0] * 8 + list(range(1, 101)) + [0] * 100 + list(range(201, 293))


@pytest.mark.parametrize("seed", range(6))
def test_through_random_outages_each_tick_reads_what_the_events_call_for(seed):
    draw, ticks = random.Random(seed), 12_000
    links = {
        link: draw.randint(1, 9) for link in ("ab", "bc", "ac", "cd", "ad")
    }  # no cycle, so any λ will do
    events, expected = [], {}
    for (source, target), latency in links.items():
        reads, up = [], True
        for tick in [*sorted(draw.sample(range(10, ticks), 5)), ticks]:
            frames = range(len(reads) - latency, tick - latency)
            reads += [frame + 1 if up and 0 <= frame < ticks else 0 for frame in frames]
            if up:
                unread = tick - latency
                events.append(Event("cut", target, tick, 0.0, source))
            else:
                latency = tick - unread - draw.randint(0, 5000)
                events.append(Event("restore", target, tick, 0.0, source, latency))
            up = not up
        expected[source, target] = reads
    found = results_in(running(Diary, network_of(links, ticks), events=events))
    assert {(source, target): found[target][source] for source, target in links} == expected


def test_it_says_when_a_slip_comes_before_a_fault():
    fault = [{"at": "1 s", "kind": "cut", "between": ["a", "b"]}]
    network = load(network_of({"ab": 2, "ba": 2}, 1000, fault=fault), {"node.a.offset": "100000 ppm"})
    (warning,) = [
        each for record in running(Diary, network, with_predicted_faults) for each in record.warnings
    ]
    assert "no later fault was replayed" in warning.message


def test_the_earliest_error_is_reported_whichever_is_met_first():
    class Fails(App):
        def tick(self, now, inbox):
            if now - self.start_tick == {"a": 30, "b": 20, "c": 7}[self.node]:
                raise KeyError(self.node)

    network = load(network_of({"ab": 50, "bc": 50, "ca": 50}), {"node.c.start_tick": 1000})
    records = running(Fails, network)
    failure = records[0].failure
    assert (failure.status, failure.node, failure.tick) == ("app_error", "c", 1007)
    assert "raise KeyError(self.node)" in failure.traceback
    assert [record.ticks for record in records] == [7, 7, 7]


@pytest.mark.parametrize("method", ["setup", "result"])
def test_an_error_outside_the_ticks_names_its_node(method):
    app = type("Fails", (App,), {method: lambda self: 1 / (self.node != "b")})
    failure = running(app, network_of({"ab": 5, "bc": 5}))[0].failure
    assert (failure.status, failure.node) == ("app_error", "b")
    assert "ZeroDivisionError" in failure.message
    assert (failure.tick is None) == (method == "result")


def test_an_application_that_does_not_return_is_reported_with_where_it_was():
    class Hangs(App):
        def tick(self, now, inbox):
            while (self.node, now) == ("b", 42):
                try:  # noqa: SIM105
                    time.sleep(1000)
                except Exception:
                    pass

    failure = running(Hangs, network_of({"ab": 5}, run={"app_timeout": "1 s"}))[0].failure
    assert (failure.status, failure.node, failure.tick) == ("app_error", "b", 42)
    assert "app_timeout" in failure.message
    assert "time.sleep(1000)" in failure.traceback


def test_ctrl_c_gives_records_of_what_had_run():
    class Stopped(App):
        def tick(self, now, inbox):
            if now == 50:
                raise KeyboardInterrupt

    records = running(Stopped, network_of({"ab": 5, "ba": 5}))
    assert records[0].failure.status == "interrupted"
    assert all(40 <= record.ticks <= 50 for record in records)


def test_with_until_a_node_goes_as_far_as_its_sources_allow():
    records = running(Diary, network_of({"ab": 5, "bc": 5}, ticks=None), until={"a": 10, "b": 99, "c": 12})
    assert [record.ticks for record in records] == [10, 15, 12]


@pytest.mark.parametrize("cut", [False, True])
def test_frames_do_not_pile_up_behind_a_slow_or_deaf_target(cut):
    class Silent(App):
        def block(self, ticks, inbox):
            return None

    links, wide = {"ab": 1, "bc": 16, "cb": 16}, {"link": {"frame_size": 1000}}
    events = [Event("cut", "b", 5, 0.0, "a")] * cut
    running(Silent, network_of(links))  # imports
    tracemalloc.start()
    try:
        records = running(Silent, network_of(links, ticks=50_000, defaults=wide), events=events)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert [record.ticks for record in records] == [50_000] * 3
    assert peak_bytes < 5_000_000  # a link carries ten times this
