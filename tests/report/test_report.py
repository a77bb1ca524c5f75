import re

import numpy as np
import pytest

import emulator
from emulator import api
from emulator.engines.predict import simulate
from emulator.model.records import NodeRecord, RunFailure
from emulator.report import traces
from emulator.store import collect
from emulator.store.samples import in_memory
from tests.support import CASES
from tests.support.pages import Page
from tests.support.runs import new_directory


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_opens_with_the_verdict_and_needs_no_network():
    page = Page(emulator.predict(CASES / "paper.toml"))
    assert page.text.strip().startswith("ok: the clocks converged")
    assert page.headings == ["Network", "Frequency", "Occupancy", "Logical latencies", "Nodes"]
    assert (page.count("node"), page.count("wire"), page.count("line")) == (4, 5, 4 + 10)
    assert not re.search(r"https?:|src=|@import|\bnan\b", page.source)


def test_a_slip_is_marked_on_the_graph_and_both_plots():
    page = Page(emulator.predict(CASES / "overflow.toml"))
    assert page.text.strip().startswith("overflow: ")
    assert (page.count("failed"), page.count("failure")) == (2, 2)


def test_faults_are_marked_and_listed():
    page = Page(emulator.predict("faults", overrides=["controller.poll_period=8000"]))
    assert "Faults" in page.headings
    for label in "cut n0↔n1", "frequency n3", "crash n4":
        assert page.source.count(f">{label}</text>") == 2


def test_a_settled_clock_looks_settled_and_its_start_stays_sharp():
    network = emulator.load(CASES / "paper.toml")
    result = emulator.predict(network, report=False)
    found = traces.from_samples(result, network, in_memory(simulate(network).samples))
    time_s, smooth = traces.smoothed_frequency(network.clock_start("n4"), found.phases["n4"], [], found.end_s)
    raw = [row.frequency_hz for row in result.clocks if row.node == "n4" and row.time_s > found.end_s / 2]
    settled = smooth[time_s > found.end_s / 2]
    assert np.ptp(settled) < np.ptp(raw) / 8
    assert settled.mean() == pytest.approx(1.494e9, rel=1e-3)
    assert smooth[:2] == pytest.approx(2e9)


def test_a_long_run_that_settles_early_gets_a_close_up():
    assert Page(emulator.predict(CASES / "paper.toml", overrides=["run.ticks=15_000"])).count("chart") == 4


def test_what_users_wrote_stays_text():
    markup = "<img src=x onerror=alert(1)></pre></script>&amp;\ud800"
    network = emulator.load(CASES / "paper.toml")
    records = [NodeRecord(name, result={markup: markup}, notes=[markup]) for name in network.index]
    run = collect.from_records(network, records, failure=RunFailure("app_error", markup, traceback=markup))
    result = api.conclude(new_directory(network), run, command="run", notes=[markup])
    page = Page(result)
    assert "img" not in [tag for tag, _ in page.tags]
    assert page.text.count(markup[:-1]) == 6
    assert result.results["n1"] == {markup: markup}


def test_a_torus_is_drawn_as_a_grid():
    config = {"run": {"ticks": 3000}, "topology": {"kind": "torus", "shape": [8, 8]}}
    page = Page(emulator.predict(config))
    assert (page.count("node"), page.count("wire"), page.count("wraps")) == (64, 128, 16)


def test_its_size_does_not_grow_with_the_network():
    def size(side):
        config = {"run": {"ticks": 2000}, "topology": {"kind": "torus", "shape": [side, side]}}
        page = Page(emulator.predict(config))
        assert f"64 of {side * side:,} nodes" in page.text
        return len(page.source)

    assert size(36) < 1.05 * size(24) < 300_000


@pytest.mark.parametrize(
    "config",
    [
        {"run": {"ticks": 5000}, "node": [{"name": "alone"}]},
        {"run": {"ticks": 10}, "topology": {"kind": "line", "nodes": 2}},
        {"run": {"ticks": 1000}, "topology": {"kind": "complete", "nodes": 9}},
        {"run": {"ticks": 9000, "record_every": 100}, "topology": {"kind": "star", "nodes": 3}},
        {
            "run": {"ticks": 9000},
            "node": [{"name": "a"}, {"name": "b"}],
            "link": [{"source": "a", "target": "b"}],
        },
        {
            "run": {"ticks": 9000},
            "topology": {"kind": "line", "nodes": 2},
            "fault": [
                {"at": "0 s", "kind": "crash", "node": "n0"},
                {"at": "30 us", "kind": "crash", "node": "n1"},
            ],
        },
    ],
)
@pytest.mark.filterwarnings("error")
def test_odd_runs_are_drawn_too(config):
    page = Page(emulator.predict(config))
    assert page.text.strip().startswith("ok: ")
    assert not re.search(r"\b(nan|inf|None)\b|\d{15}", page.source)
