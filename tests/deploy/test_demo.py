"""The experiment of docs/containers.md, on the repository's own Compose file.

One cluster goes through it all, and the tests then judge what Prometheus and the nodes have recorded.
"""

import math
import time
from dataclasses import dataclass, field
from pathlib import Path

import pytest

import emulator
from emulator.deploy import queries
from tests.support import grafana
from tests.support.clusters import inventory
from tests.support.demo import SERVICES, Demo

pytestmark = [pytest.mark.containers, pytest.mark.timeout(1200)]

STRIKES = {"n3": "stop", "n0": "kill", "n5": "restart"}
OSCILLATORS_PPM = 6000  # their spread
TICKS_PER_S = 5000
LINKS = 16
STEP_S = 0.25
SKEW_S = 2  # for which a missing node may yet turn out to be the first to end
ALL_AGREE = (
    f"({queries.IN_SYNC}) == 1 and count({queries.FREQUENCY}) == {len(SERVICES)}"
    f" and {queries.SPREAD_PPM} < {queries.RESIDUE * OSCILLATORS_PPM}"
    f" and count(min_over_time(bittide_link_up[{queries.WINDOW}]) == 1) == {LINKS}"
)


@dataclass
class Outage:
    """The wall times of one node's absence."""

    node: str
    struck_s: float
    alerted_s: float | None = None  # a restart may be over too soon for an alert
    back_s: float = math.inf
    agreed_s: float = math.inf


@dataclass
class Experiment:
    """What was noted on the way. The times are wall times."""

    demo: Demo
    results: Path
    launched_s: float = field(default_factory=time.time)
    running_s: float = math.inf
    agreed_s: float = math.inf
    outages: list[Outage] = field(default_factory=list)
    stopping_s: float = math.inf
    ended_s: float = math.inf
    said_by_compose: str = ""
    starts: list[dict] = field(default_factory=list)  # after the first `up`, after a second, and at the end
    exit_codes: dict = field(default_factory=dict)

    def history(self, query):
        """From when all first ran until all were told to stop."""
        start_s = math.ceil(self.running_s)
        return self.demo.prometheus.history(query, start_s, self.stopping_s, STEP_S)

    def times_by_node(self, query):
        return {labels["node"]: set(values) for labels, values in self.history(query)}

    def screen(self, time_s, node="n0"):
        return grafana.screen(self.demo.prometheus, time_s, node)


def when_all_agree(demo):
    demo.wait_until(ALL_AGREE)
    return time.time()


def strike(demo, node, verb):
    outage = Outage(node, time.time())
    demo.compose(verb, SERVICES[node])
    if verb != "restart":
        firing = 'ALERTS{alertstate="firing", alertname=~"Bittide(Node|Link)Down"}'
        demo.wait_until(f"count({firing}) == 3")
        time.sleep(1)  # `screen` looks at whole seconds
        outage.alerted_s = time.time()
        demo.compose("start", SERVICES[node])
    restarted = f'bittide_faults_total{{node="{node}", kind="restart"}} == 1'
    demo.wait_until(f"count({restarted}) and sum(bittide_link_up) == {LINKS}")
    outage.back_s = time.time()
    outage.agreed_s = when_all_agree(demo)
    return outage


def carry_out(demo, results):
    noted = Experiment(demo, results)
    noted.said_by_compose = demo.up()
    noted.running_s = time.time()
    noted.starts.append(demo.starts())
    demo.up()
    noted.starts.append(demo.starts())
    noted.agreed_s = when_all_agree(demo)
    noted.outages = [strike(demo, node, verb) for node, verb in STRIKES.items()]
    noted.starts.append(demo.starts())

    noted.stopping_s = time.time()
    demo.compose("stop", *SERVICES.values())
    noted.exit_codes = {node: demo.container(node).exit_code for node in SERVICES}
    demo.copy_results(results)
    demo.wait_until(f"sum(max_over_time({queries.SCRAPES}[3s])) == 0")
    noted.ended_s = time.time()
    return noted


@pytest.fixture(scope="module")
def experiment(tmp_path_factory):
    before = inventory()
    demo = Demo(tmp_path_factory.mktemp("clone"))
    try:
        yield carry_out(demo, tmp_path_factory.mktemp("copied") / "results")
    finally:
        demo.remove()
    assert inventory() == before


def test_compose_has_no_complaint_and_a_second_up_changes_nothing(experiment):
    assert "obsolete" not in experiment.said_by_compose
    assert experiment.starts[0] == experiment.starts[1]


def test_the_clocks_converge_in_about_a_minute_and_agree_again_after_each_outage(experiment):
    prometheus = experiment.demo.prometheus
    [(_, in_sync)] = experiment.history(queries.IN_SYNC)
    assert in_sync[min(in_sync)] == 0
    [(_, ticks)] = prometheus.query("min(bittide_ticks_total)", time=experiment.agreed_s)
    assert 40 < ticks / TICKS_PER_S < 120
    for time_s in (experiment.agreed_s, *(outage.agreed_s for outage in experiment.outages)):
        means = prometheus.query("avg_over_time(bittide_clock_frequency_hertz[10s])", time=time_s)
        frequencies = [hz for _, hz in means]
        assert len(frequencies) == 8
        assert (max(frequencies) / min(frequencies) - 1) * 1e6 < 0.06 * OSCILLATORS_PPM


def test_the_others_carry_on_with_no_stall_and_no_overrun(experiment):
    first, _, last = experiment.starts
    assert {node for node in SERVICES if first[node] != last[node]} == set(STRIKES)
    for counter, series in (("bittide_buffer_overruns_total", LINKS), ("bittide_stalls_total", 8)):
        assert [set(values.values()) for _, values in experiment.history(counter)] == [{0}] * series


def test_nodes_down_is_right_at_every_scrape(experiment):
    [target] = grafana.every_panel()["Nodes down"]["targets"]
    [(_, shown)] = experiment.history(target["expr"])
    assert len(shown) == (experiment.stopping_s - math.ceil(experiment.running_s)) // STEP_S + 1
    down = experiment.times_by_node(queries.NODES_DOWN)
    seen_running = experiment.times_by_node(queries.RUNNING)
    assert {"n3", "n0"} <= set(down) <= set(STRIKES)
    for time_s, number in shown.items():
        counted = {node for node, times in down.items() if time_s in times}
        assert number == len(counted)
        away = {each.node for each in experiment.outages if each.struck_s <= time_s <= each.back_s}
        missing = {node for node in away if time_s not in seen_running[node]}
        long_missing = {node for node in missing if time_s - SKEW_S not in seen_running[node]}
        assert long_missing <= counted <= missing, time_s


def test_the_offset_chart_stays_within_twice_the_oscillators_spread(experiment):
    [target] = grafana.every_panel()["Clock offset from the mean"]["targets"]
    lines = experiment.demo.prometheus.history(
        target["expr"], experiment.launched_s, experiment.ended_s, STEP_S
    )
    offsets = [offset for _, values in lines for offset in values.values()]
    assert len(lines) == 8
    assert OSCILLATORS_PPM / 4 < max(map(abs, offsets)) < 2 * OSCILLATORS_PPM


def test_alerts_fire_only_for_a_node_that_is_away_and_for_its_links(experiment):
    outages = {outage.node: outage for outage in experiment.outages}
    alerts = experiment.history('ALERTS{alertstate="firing"}')
    assert len(alerts) >= 6
    for labels, values in alerts:
        assert labels["alertname"] in ("BittideNodeDown", "BittideLinkDown"), labels
        ends = {labels["node"], labels.get("source")}
        [outage] = [outages[node] for node in ends & set(outages)]
        assert outage.struck_s < min(values) and max(values) < outage.back_s + SKEW_S, labels


def test_every_panel_is_true_before_the_first_scrape(experiment):
    shown = experiment.screen(experiment.launched_s)
    assert shown["Clocks"] == shown["State"] == "Not scraped yet"
    assert shown["Topology"] == "No data"
    assert [shown[title] for title in ("Running", "Nodes down", "Links down")] == ["–"] * 3


def test_every_panel_is_true_in_an_outage(experiment):
    for outage in experiment.outages[:2]:
        shown = experiment.screen(outage.alerted_s, outage.node)
        titles = ("State", "Running", "Nodes down", "Links down", "Alerts")
        assert [shown[title] for title in titles] == ["Unreachable", 7, 1, 2, 3]
        graph = shown["Topology"]
        assert graph.nodes[outage.node]["subtitle"] == "unreachable"
        dashed = {name for name, edge in graph.edges.items() if edge["strokedasharray"]}
        assert len(graph.edges) == LINKS
        assert dashed == {name for name in graph.edges if outage.node in name}
        assert len(shown["Buffers now"]) == LINKS - 4


def test_every_panel_is_true_after_the_end(experiment):
    shown = experiment.screen(experiment.ended_s)
    titles = ("Clocks", "State", "Running", "Nodes down", "Alerts")
    assert [shown[title] for title in titles] == ["Not running", "Unreachable", 0, "–", 0]
    assert len(shown["Topology"].nodes) == len(shown["Clock offset from the mean"]) == 8
    assert len(shown["Topology"].edges) == len(shown["Logical latencies"]) == LINKS


def test_stopping_every_node_ends_the_run_as_interrupted_with_its_whole_story(experiment, bittide):
    assert experiment.exit_codes == dict.fromkeys(SERVICES, 0)
    assert bittide("report", experiment.results).returncode == 1
    result = emulator.Result(experiment.results)
    assert result.status == "interrupted"
    assert [link["overruns"] for link in result.summary["links"]] == [0] * LINKS
    assert not any(node["down"] for node in result.summary["nodes"].values())
    own = [(event.node, event.kind) for event in result.events if event.source is None]
    assert own == [(node, kind) for node in STRIKES for kind in ("crash", "restart")]
    for link in result.summary["links"]:
        ends = (link["source"], link["target"])
        kinds = [event.kind for event in result.events if (event.source, event.node) == ends]
        assert kinds == ["cut", "restore"] * len(STRIKES.keys() & ends), ends
    for node in SERVICES:
        ticks = [row.tick for row in result.clocks if row.node == node]
        assert ticks == sorted(set(ticks)) and ticks[0] == 100
        assert ticks[-1] > result.events[-1].tick


def test_a_start_after_the_end_is_a_new_run_and_says_so(experiment):
    demo = experiment.demo
    started_s = time.time()
    demo.up()
    assert demo.prometheus.value("max(bittide_ticks_total)") < 1.01 * TICKS_PER_S * (time.time() - started_s)
    assert demo.prometheus.value("sum(bittide_faults_total)") == 0
    said = demo.compose("logs", *SERVICES.values())
    for node in SERVICES:
        assert said.count(f"{node} is in a new run, and has replaced its files of the earlier one.") == 1
