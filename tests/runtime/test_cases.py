"""The reference cases, whose answers were worked out apart from this code."""

import csv
from collections import defaultdict

import numpy as np
import pytest

import emulator
from tests.support import CASES

HARM = {"transport.loss": 0.1, "transport.duplicate": 0.05, "transport.reorder": 0.05}
LATENCIES = {
    "paper": {("n1", "n2"): 51, ("n2", "n3"): 51, ("n3", "n4"): 52, ("n4", "n1"): 52, ("n1", "n3"): 51},
    "one-way": {("a", "b"): -1004945, ("b", "c"): 5318, ("c", "a"): 1000054, ("a", "c"): -999926},
}
both = pytest.mark.parametrize("command", [emulator.run, emulator.predict])


def case(command, name, out, **overrides):
    return command(CASES / f"{name}.toml", out=out, report=False, overrides=overrides)


def assert_expected(result, name):
    with open(CASES / f"{name}.expected.csv") as file:
        expected = [(a, b, int(tick), int(frames)) for a, b, tick, frames in list(csv.reader(file))[1:]]
    assert result.status == "ok"
    assert sorted((row.source, row.target, row.tick, row.occupancy) for row in result.buffers) == sorted(
        expected
    )
    assert LATENCIES[name].items() <= {(a, b): latency for a, b, latency in result.latencies}.items()


@pytest.mark.parametrize("name", ["paper", "one-way"])
def test_run_and_predict_give_every_row(name, tmp_path):
    ran, predicted = (
        case(command, name, tmp_path / command.__name__) for command in (emulator.run, emulator.predict)
    )
    assert_expected(ran, name)
    for table in "clocks.csv", "buffers.csv", "latencies.csv":
        assert (ran.directory / table).read_bytes() == (predicted.directory / table).read_bytes()
    assert all(ran.results[target][source] == latency for source, target, latency in ran.latencies)
    pids = {node["pid"] for node in ran.summary["nodes"].values()}
    assert len(pids) == len(ran.summary["nodes"])
    assert all(link["datagrams"] > 0 for link in ran.summary["links"])


@pytest.mark.parametrize("name", ["paper", "one-way"])
def test_harm_to_datagrams_and_busy_cpus_change_no_row(name, tmp_path, busy_cpus):
    result = case(emulator.run, name, tmp_path, **HARM)
    assert_expected(result, name)
    assert all(link["retransmits"] > 0 for link in result.summary["links"])


def test_the_papers_clocks_meet(tmp_path):
    summary = case(emulator.predict, "paper", tmp_path).summary
    assert summary["converged"]
    assert [node["frequency_hz"] for node in summary["nodes"].values()] == pytest.approx(
        [1.494e9] * 4, abs=1e6
    )


@pytest.mark.parametrize(
    ("name", "link", "tick"), [("underflow", "slow->fast", 49383), ("overflow", "fast->slow", 49376)]
)
def test_slips_are_found_between_samples(name, link, tick, tmp_path):
    predicted = case(emulator.predict, name, tmp_path / "predicted")
    for result in (
        predicted,
        case(emulator.run, name, tmp_path / "clean"),
        case(emulator.run, name, tmp_path / "harmed", **HARM),
    ):
        error = result.summary["error"]
        assert (result.status, error["link"], error["tick"]) == (name, link, tick)
        assert result.summary["nodes"][error["node"]]["ticks"] == tick
        assert result.buffers == predicted.buffers
        assert result.clocks == predicted.clocks


@both
def test_callisto_matches_resistance_distance(command, tmp_path):
    result = case(command, "callisto", tmp_path)
    assert result.ok
    series = defaultdict(list)
    for row in result.clocks:
        series[row.node].append(row.frequency_hz)
    frequencies = np.array(list(series.values()))
    integral = ((frequencies / frequencies[:, -200:].mean() - 1) ** 2).sum() * 100_000
    assert integral == pytest.approx(1 / 6, rel=0.1)


def test_live_ring_settles_where_predict_does(tmp_path):
    predicted = case(emulator.predict, "live-ring", tmp_path / "predicted").summary["nodes"]
    # A stall is the host's lateness, and rightly costs the clocks time. So a busy host gets a gentler pace.
    for slowdown in 1, 3, 9:
        result = case(emulator.run, "live-ring", tmp_path / str(slowdown), **{"run.slowdown": slowdown})
        nodes = result.summary["nodes"]
        assert result.ok
        assert all(
            454 <= latency <= 458 for measured in result.results.values() for latency in measured.values()
        )
        if not any(node["stalls"] for node in nodes.values()):
            break
    frequencies = [node["frequency_hz"] for node in nodes.values()]
    assert max(frequencies) / min(frequencies) - 1 < 200e-6
    for name, node in nodes.items():
        assert node["frequency_hz"] == pytest.approx(predicted[name]["frequency_hz"], rel=300e-6)
    assert result.summary["wall_s"] > 7.9 * slowdown


@both
def test_offsets_come_out_as_they_went_in(command, tmp_path):
    offsets = {"n0": 37.5, "n1": -12.0, "n2": 0.0}
    config = {
        "run": {"ticks": 5000},
        "topology": {"kind": "ring", "nodes": 3},
        "controller": {"kind": "none"},
        "node": [{"name": name, "offset": f"{ppm} ppm"} for name, ppm in offsets.items()],
    }
    result = command(config, out=tmp_path, report=False)
    assert len(result.clocks) == 15
    for row in result.clocks:
        assert (row.frequency_hz / 125e6 - 1) * 1e6 == pytest.approx(offsets[row.node], abs=1e-6)
        assert row.time_s == pytest.approx(row.tick / row.frequency_hz, rel=1e-12)
