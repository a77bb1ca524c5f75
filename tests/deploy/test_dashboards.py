"""Every query of every dashboard, on a real Prometheus, against the traces of the run that it scraped."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean

import pytest
from pytest import approx

import emulator
from emulator.deploy import queries
from emulator.deploy.dashboards import dashboards
from tests.support import grafana
from tests.support.clusters import Prometheus, eventually

# 10,000 ticks a second for 35 s. n4 crashes and n0->n1 is cut, which leaves a line that settles slowly.
NETWORK = """
run = { ticks = 350_000, slowdown = 100, peer_timeout = "60 s" }
topology = { kind = "ring", nodes = 5 }
controller = { kp = 4, poll_period = 500 }
defaults.node.frequency = "1 MHz"
defaults.link = { latency = "300 us", capacity = 4096 }
transport.loss = 0.05
app.use = "app.py:Counting"
node = [
    { name = "n0", offset = "+900 ppm", start_tick = 7000 },
    { name = "n1", offset = "-700 ppm" },
    { name = "n2", offset = "+300 ppm" },
    { name = "n3", offset = "-200 ppm" },
]
fault = [
    { at = "170 ms", kind = "crash", node = "n4" },
    { at = "180 ms", kind = "cut", source = "n0", target = "n1" },
]
"""
APP = """
import emulator

class Counting(emulator.App):
    def block(self, ticks, inbox):
        self.counter("seen").inc(len(ticks))
        self.gauge("sources").set(len(inbox))
"""
LIVING = ["n0", "n1", "n2", "n3"]
CHOSEN = "n1"
NAN = approx(float("nan"), nan_ok=True)


class Between:
    def __init__(self, *values):
        self.low, self.high = min(values), max(values)

    def __eq__(self, value):
        return self.low <= value <= self.high

    def __repr__(self):
        return f"between {self.low} and {self.high}"


def filled(query):
    return grafana.filled(query, CHOSEN)


class Moment:
    """What Prometheus held at one time."""

    def __init__(self, prometheus, time_s):
        self.prometheus, self.time_s = prometheus, time_s

    def by(self, labels, query):
        """Values by the labels named, joined with spaces."""
        found = self.prometheus.query(filled(query), time=self.time_s)
        values = {
            " ".join(series.get(label, "-") for label in labels.split()): value for series, value in found
        }
        assert len(values) == len(found), f"{labels} do not tell the series of {query} apart"
        return values

    def history(self, query, window="10s"):
        """Each node's scraped values over the last ten seconds."""
        found = self.prometheus.get("query", query=f"{query}[{window}]", time=self.time_s)["result"]
        return {series["metric"]["node"]: [float(value) for _, value in series["values"]] for series in found}


def expectations(run, network, now):
    """For each panel's title, a list of (labels, values) with an entry for each of its queries."""
    ticks = now.by("node", "bittide_ticks_total")

    def recent(node, tick):
        return -30_000 <= tick - network.node(node).start_tick - ticks[node] <= 5_000

    # First what the nodes export, which must be among their own samples of about that tick.
    hz = {node: now.by("node", "bittide_clock_frequency_hertz")[node] for node in LIVING}
    traced = {
        node: [row for row in run.clocks if row.node == node and recent(node, row.tick)] for node in LIVING
    }
    for node, rows in traced.items():
        assert hz[node] == Between(*(row.frequency_hz + slack for row in rows for slack in (-0.01, 0.01)))
    down = {f"{event.source} {event.node}" for event in run.events if event.kind == "cut"}
    assert down == {"n0 n1", "n4 n0", "n4 n3", "n0 n4", "n3 n4"}
    latencies = {f"{row.source} {row.target}": row.logical_latency for row in run.latencies}
    frames = now.by("source target", "bittide_buffer_occupancy_frames")
    assert set(frames) == set(latencies) - down
    for link, value in frames.items():
        rows = [row for row in run.buffers if f"{row.source} {row.target}" == link]
        assert value in {row.occupancy for row in rows if recent(row.target, row.tick)}

    # Then what the panels must make of that.
    offsets = {node: approx((hz[node] / fmean(hz.values()) - 1) * 1e6, abs=1e-3) for node in LIVING}
    steady = [fmean(now.history("bittide_clock_frequency_hertz", "10s:1s")[node]) for node in LIVING]
    spread = (max(steady) - min(steady)) / fmean(steady) * 1e6
    assert spread > 200
    fill = ("source target", {link: value / 4096 for link, value in frames.items()})
    faults = {f"{event.node} {event.kind}": 0 for event in run.events}
    for event in run.events:
        faults[f"{event.node} {event.kind}"] += 1
    alerts = {f"BittideLinkDown {link}": 1 for link in down if not link.endswith("n4")} | {
        "BittideNodeDown - n4": 1
    }
    if "BittideHostCannotKeepUp" in str(
        firing := now.by("alertname source node", 'ALERTS{alertstate="firing"}')
    ):
        alerts |= {key: 1 for key in firing if "KeepUp" in key}  # true of a busy machine
    uncorrected_hz = network.node(CHOSEN).uncorrected_hz
    corrections = [(row.frequency_hz / uncorrected_hz - 1) * 1e6 for row in traced[CHOSEN]]
    resent = {f"{link['source']} {link['target']}": link["retransmits"] for link in run.summary["links"]}
    most_resent = Between(0, 2 * max(resent.values()))
    assert sum(now.by("source target", "bittide_link_retransmits_total").values()) == Between(
        1, sum(resent.values())
    )
    lag = now.by("node", "bittide_lag_seconds")
    assert all(value == Between(0, 30) for value in lag.values())
    pace = {
        node: approx((past[-1] - past[-4]) / 3, rel=0.1)
        for node, past in now.history("bittide_ticks_total").items()
    }

    def one(value):
        return [("", {"": value})]

    def each(labels, keys, value):
        return [(labels, dict.fromkeys(keys, value))]

    return {
        "Clocks": one(0),
        "Spread": one(approx(spread)),
        "Running": one(4),
        "Nodes down": one(1),
        "Links down": one(3),
        "Alerts": one(len(alerts)),
        "Clock offset from the mean": [("node", offsets)],
        "Buffer occupancy": [fill],
        "Topology": [
            (
                "id title",
                {f"{node} {node}": offsets.get(node, NAN) for node in ticks},
            ),
            (
                "id source target",
                {f"{link.replace(' ', '->')} {link}": frames.get(link, NAN) for link in latencies},
            ),
        ],
        "Buffers now": [fill],
        "Logical latencies": [("source target", latencies)],
        "Firing alerts": [("alertname source node", alerts)],
        "Stalls": each("node", ticks, 0),
        "Lag": [("node", lag)],
        "Tick rate": [("node", pace)],
        "Retransmissions": each("source target", latencies, most_resent),
        "Overruns": each("source target", latencies, 0),
        "Rejected datagrams": each("node", ticks, 0),
        "Nodes": [("node", dict.fromkeys(LIVING, 1) | {"n4": 2})],
        "Links": [("source target", {link: link not in down for link in latencies})],
        "Faults": [("node kind", faults)],
        "Change of logical latency": each("source target", latencies, 0),
        "State": one(1),
        "Ticks": one(ticks[CHOSEN]),
        "Emulated time": one(Between(*(row.time_s for row in traced[CHOSEN]))),
        "Frequency": one(hz[CHOSEN]),
        "Its stalls": one(0),
        "Its lag": one(lag[CHOSEN]),
        "Clock": one(offsets[CHOSEN]) + one(Between(min(corrections) - 1e-6, max(corrections) + 1e-6)),
        "Incoming buffers": [("source", {"n2": frames["n2 n1"]}), *each("source", ("n0", "n2"), 4096)],
        "Incoming retransmissions": each("source", ("n0", "n2"), most_resent),
        "Application": [
            (
                "__name__",
                {"bittide_app_seen_total": approx(ticks[CHOSEN], abs=5000), "bittide_app_sources": 2},
            )
        ],
    }


@pytest.mark.containers
def test_every_query_agrees_with_the_runs_own_traces(engine, bittide, status, tmp_path):
    (tmp_path / "net.toml").write_text(NETWORK)
    (tmp_path / "app.py").write_text(APP)
    done = bittide("up", "net.toml", "--wait", "--local-images", "--out", "out")
    assert done.returncode == 0, done.stderr
    prometheus = Prometheus(status()["prometheus"])

    # The last time that every node had answered every scrape for a while, shortly before the end.
    calm = "count(min_over_time(up[5s]) == 1) == 5 and max(bittide_ticks_total) < 340000"
    [series] = prometheus.get("query", query=f"({calm})[10m:1s]")["result"]
    now = Moment(prometheus, series["values"][-1][0])
    run = emulator.Result(tmp_path / "out")
    expected = expectations(run, emulator.load(tmp_path / "net.toml"), now)

    for board in map(json.loads, dashboards().values()):
        for panel in (panel for panel in board["panels"] if panel["type"] != "row"):
            for target, (labels, values) in zip(panel["targets"], expected.pop(panel["title"]), strict=True):
                assert now.by(labels, target["expr"]) == values, panel["title"]
                if target["range"]:
                    span = {"start": now.time_s - 60, "end": now.time_s, "step": 1}
                    assert len(
                        prometheus.get("query_range", query=filled(target["expr"]), **span)["result"]
                    ) >= len(values)
        for variable in board["templating"].get("list", ()):
            metric, label = variable["query"].removeprefix("label_values(").removesuffix(")").split(", ")
            assert prometheus.get(f"label/{label}/values", **{"match[]": metric}) == [*LIVING, "n4"]
        [marks] = board["annotations"]["list"]
        found = prometheus.get("query", query=f"({filled(marks['expr'])})[10m:{marks['step']}]")["result"]
        shown = [event for event in run.events if "$node" not in marks["expr"] or event.node == CHOSEN]
        assert {(s["metric"]["node"], s["metric"]["kind"]) for s in found} == {
            (e.node, e.kind) for e in shown
        }
    assert not expected
    assert grafana.screen(prometheus, now.time_s, "n4")["State"] == "Crashed"

    # The nodes start and end together, though they are scraped one after another.
    for query, labels in ((queries.NODES_DOWN, {"node": "n4"}), (queries.REJOINING, None)):
        found = prometheus.get("query", query=f"({query})[10m:200ms]")["result"]
        assert [series["metric"] for series in found] == ([labels] if labels else [])


# Its boot is paced, and takes about 20 s.
BOOTING = """
run = { ticks = 8000, slowdown = 1000, peer_timeout = "60 s" }
boot = { stable_for = "3 s" }
topology = { kind = "line", nodes = 2 }
controller = { kp = 20, poll_period = 200 }
defaults.node.frequency = "1 MHz"
defaults.link = { latency = "300 us", capacity = 32 }
node = [{ name = "n0", offset = "+900 ppm" }, { name = "n1", offset = "-700 ppm", power_on = "200 ms" }]
"""


@pytest.mark.containers
def test_containers_boot_as_predicted_and_the_row_shows_it(engine, bittide, status, tmp_path):
    (tmp_path / "net.toml").write_text(BOOTING)
    with ThreadPoolExecutor() as pool:
        up = pool.submit(bittide, "up", "net.toml", "--wait", "--local-images", "--out", "out")
        both_boot = re.compile(r"The cluster net is booting\.\n.*\n  n0 +booting .*\n  n1 +booting ")
        eventually(lambda: both_boot.match(bittide("status").stdout))
    done = up.result()
    assert done.returncode == 0, done.stderr
    run = emulator.Result(tmp_path / "out")
    predicted = emulator.predict(tmp_path / "net.toml", out=tmp_path / "predicted", report=False)
    assert (run.summary["boot"], run.counters) == (predicted.summary["boot"], predicted.counters)

    prometheus = Prometheus(status()["prometheus"])
    [row] = [panel for panel in json.loads(dashboards()["cluster.json"])["panels"] if panel["type"] == "row"]
    stages, counters, buffers, stable, apart = (
        prometheus.get("query", query=f"({filled(target['expr'])})[10m:1s]")["result"]
        for panel in row["panels"]
        for target in panel["targets"]
    )

    def values(found, **labels):
        [series] = [each for each in found if labels.items() <= each["metric"].items()]
        return [float(value) for _, value in series["values"]]

    assert values(stages, node="n0") == sorted(values(stages, node="n0"))
    assert {1, 4} <= set(values(stages, node="n0"))
    link = next(link for link in run.summary["boot"]["links"] if link["source"] == "n0")
    assert values(counters, source="n0")[-1] == approx(1600 / 2 / 20, abs=2)
    assert values(buffers, source="n0")[-1] == approx(16, abs=3)
    assert values(stable, source="n0")[-1] == approx(link["stable_s"])
    assert values(apart, source="n0")[-1] == run.results["n1"]["n0"] - link["measured_latency"]

    [booting] = prometheus.get("query", query=f"(count({queries.BOOTING}) == 2)[10m:1s]")["result"]
    shown = grafana.screen(prometheus, booting["values"][2][0], "n0")
    assert [shown[title] for title in ("Clocks", "Running", "Nodes down", "State")] == [
        "Booting",
        0,
        0,
        "Booting",
    ]
    assert set(shown["Topology"].edges) == {"n0->n1", "n1->n0"}
    assert set(shown["Stages of the boot"]) == {"n0", "n1"}
    assert shown["Measured against wanted latency"] == "No boot has measured a link"

    eventually(lambda: prometheus.value(f"sum(max_over_time({queries.SCRAPES}[3s]))") == 0)
    shown = grafana.screen(prometheus, time.time(), "n0")
    assert shown["Clocks"] == "Not running"
    assert len(shown["Stable links"]) == len(shown["Measured against wanted latency"]) == 2
