"""The `trace` of a [[node]]: reading it, following it, and what `check` and the verdict make of it."""

import random
import tomllib

import numpy as np
import pytest

import emulator
from emulator import InputError
from emulator.config import load
from emulator.config.traces import read_trace
from emulator.deploy import plan
from emulator.engines import predict
from emulator.model.trace import Trace
from tests.analysis.test_check_promises import broken_promises, comfort
from tests.support.awkward import awkward_config

PLAIN = "time,offset\n0,-12.5\n0.002,1.234\n1500,8\n"


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "trace.csv"
    path.write_bytes(text.encode(encoding))
    return str(path)


def ring(times_ms, offsets_ppm, *settings):
    trace = {"time_s": [time / 1000 for time in times_ms], "offset_ppm": offsets_ppm}
    return load(load("ring", {"node.n0.trace": trace}), ["controller.kp=40", *settings])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8"),
        (PLAIN.replace("\n", "\r\n").replace(",", "\t"), "utf-16"),
        ("Oven test;\n\nTime;Offset\n0;−12,5\n0,002;1,234\n1 500,0;8\n;\n", "utf-8-sig"),
        ("offset [ppb],offset_error,Time (µs)\n-12500,cold,0\n1234,,2e3\n8000,warm,1.5E+09\n", "cp1252"),
        ('t,offset_ppm\n0,"(12.5)"\n2 ms,1234 ppb\n"1,500.0",8\n', "utf-8"),
        ("timestamp,ppm\n1700000000,-12.5\n1700000000.002,1.234\n1700001500,8\n", "utf-8"),
    ],
)
def test_it_reads_alike_however_it_was_saved(tmp_path, text, encoding):
    assert read_trace(saved(tmp_path, text, encoding)) == Trace((0, 0.002, 1500), (-12.5, 1.234, 8))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0,1\n1,2\n", "line 1: the table has no header"),
        ("time,offset\n", "line 1: the header has no rows"),
        ("time,offset (Hz)\n0,1\n", "line 1: 'Hz' is not a unit of offset"),
        ("time,offset\n0,1\n2,1\n1,1\n", "line 4: this time is not later"),
        ("time,offset\n0,1\n1,\n", "line 3: the offset is missing"),
        ("time,offset\n0,1\n1,NaN\n", "line 3: 'NaN' is not a number"),
        ("time,offset\n0,1\n1,2,5\n", "line 3: the row has more cells"),
        ("time;offset\n0;1\n1,500;2\n", "line 3: '1,500' could be a fraction"),
        ("time;offset\n0;0,5\n1.500;2\n", "line 3: '1.500' could be a fraction"),
        ("time,offset\n0,-1e6\n", "line 2: an offset of -1e\\+06 ppm is outside"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(tmp_path, text, said):
    with pytest.raises(InputError, match=f"node.n0.trace: .*trace.csv, {said}"):
        load("ring", {"node.n0.trace": saved(tmp_path, text)})


@pytest.mark.parametrize(
    ("trace", "said"),
    [
        (5, "Name a file"),
        ({"time_s": [0, 1], "offset_ppm": [1]}, "the same number"),
        ({"time_s": [0, 1]}, '"offset_ppm" is missing'),
        ({"time_s": np.arange(2), "offset_ppm": np.array([1, np.nan])}, "at index 1"),
    ],
)
def test_bad_lists_are_refused(trace, said):
    with pytest.raises(InputError, match=said):
        load("ring", {"node.n0.trace": trace})


def test_an_oscillator_follows_it_in_straight_lines_and_then_holds():
    network = ring([0, 1, 3], [10, 30, -5], "node.n0.controller.kind=none", "run.ticks=500_000")
    rows = predict.simulate(network).samples["n0"]
    expected_ppm = np.interp(rows["time_s"], [0, 1e-3, 3e-3], [10, 30, -5])
    assert 1e6 * (rows["frequency_hz"] / 125e6 - 1) == pytest.approx(expected_ppm, abs=1e-6)
    assert rows["time_s"][0] == pytest.approx(1000 / 125e6 / (1 + 10e-6), rel=1e-9)
    assert expected_ppm[-1] == -5


def test_the_array_engine_is_not_given_a_large_network_with_a_trace():
    settings = ["topology.nodes=200", "controller.kind=none", "defaults.node.spread=0ppm", "run.ticks=5000"]
    trace = {"time_s": [0, 1e-5], "offset_ppm": [0, 20]}
    rows = predict.simulate(load(load("ring", settings), {"node.n0.trace": trace})).samples["n0"]
    assert rows["frequency_hz"][-1] == pytest.approx(125e6 * (1 + 20e-6), rel=1e-12)


def test_a_run_verifies_and_repeats_without_the_file(tmp_path):
    path = saved(tmp_path, "time (us),offset\n0,5\n40,25.1\n90,-3\n")
    network = load("ring", {"node.n0.trace": path, "run.ticks": 20_000})
    assert network.fingerprint != load("ring", {"node.n0.offset": "5 ppm", "run.ticks": 20_000}).fingerprint
    assert emulator.run(network, out=tmp_path / "run", verify=True).summary["status"] == "ok"
    packed = plan.make(network).payload().files["config.toml"]
    (tmp_path / "trace.csv").unlink()
    assert load(tmp_path / "run") == network
    assert load(tomllib.loads(packed.decode())).fingerprint == network.fingerprint


@pytest.mark.parametrize(
    ("times_ms", "offsets_ppm", "converged"),
    [
        ([0, 1], [0, 90], True),  # it is over before the window
        ([0, 50, 100], [0, 0.5, -0.5], True),  # it goes on, but moves no buffer
        ([0, 20, 21], [0, 0, 90], False),  # the run ends before it moves
    ],
)
def test_the_verdict_knows_what_the_trace_has_yet_to_do(tmp_path, times_ms, offsets_ppm, converged):
    summary = emulator.predict(ring(times_ms, offsets_ppm), out=tmp_path / "out").summary
    assert summary["converged"] == converged
    assert converged or "the trace of n0 goes on to move its oscillator by 90 ppm" in summary["notes"][0]


def test_a_trace_that_ends_beyond_the_limit_has_not_converged(tmp_path):
    settings = ["defaults.node.spread=0ppm", "controller.limit=1ppm"]
    network = load("ring", settings)
    network = load(network, {"node.n0.trace": {"time_s": [0, 1e-4], "offset_ppm": [0, 2.1]}})
    summary = emulator.predict(network, out=tmp_path / "out").summary
    assert "controller.limit keeps" in summary["notes"][0]


def test_a_trace_runs_on_through_a_boot():
    network = ring([0, 100], [0, 10], "node.n0.controller.kind=none", "boot.groom=true", "run.ticks=3000")
    outcome = predict.simulate(network)
    time_s = outcome.records[0].boot.started_s + outcome.samples["n0"]["time_s"][-1]
    assert 1e6 * (outcome.samples["n0"]["frequency_hz"][-1] / 125e6 - 1) == pytest.approx(100 * time_s)


def test_check_warns_of_what_a_trace_does_long_after_the_prediction():
    assert emulator.check(ring([0, 9000, 9001], [0, 0, 20], "run.ticks=")).ok
    assert not emulator.check(ring([0, 9000, 9001], [0, 0, 5000], "run.ticks=")).ok


def test_no_comfort_about_a_trace_is_taken_back(monkeypatch):
    comforted = 0
    for seed in range(40):
        config = awkward_config(seed)
        draw = random.Random(f"trace {seed}")
        for node in draw.sample(config["node"], draw.randint(1, 2)):
            first_ppm = float(node.pop("offset").split()[0])
            size_ppm = draw.choice([3, 30, 300])
            node["trace"] = {
                "time_s": [0, *sorted(draw.uniform(0, 0.02) for _ in range(5))],
                "offset_ppm": [first_ppm, *(first_ppm + draw.uniform(-size_ppm, size_ppm) for _ in range(5))],
            }
        network = load(config)
        if said := list(comfort(network, monkeypatch)):
            comforted += 1
            assert list(broken_promises(network, said)) == [], f"{seed=}"
    assert comforted >= 8
