"""What controllers and faults do to a network, on `predict`."""

import numpy as np
import pytest

import emulator
from emulator.engines import by_node
from emulator.model.records import DOWN


def simulate(**tables):
    network = emulator.load(tables)
    outcome = by_node.simulate(network)
    assert outcome.failure is None
    return network, outcome


def mean_ppm(rows, network, start, stop):
    """Over the samples from one share of the run to another."""
    first, last = rows[int(start * (len(rows) - 1))], rows[int(stop * (len(rows) - 1))]
    ticks = (last["k"] - first["k"]) * network.controller.poll_period
    return (ticks / (last["time_s"] - first["time_s"]) / 125e6 - 1) * 1e6


def offsets(*ppms):
    return [{"name": f"n{i}", "offset": f"{ppm} ppm"} for i, ppm in enumerate(ppms)]


@pytest.mark.parametrize(
    ("kind", "ppms"),
    [("ring", [100, 90, -100, -80]), ("line", [100] * 8 + [-80] * 8), ("hourglass", [100] * 4 + [-70] * 4)],
)
def test_reframing_recentres_the_buffers_and_keeps_the_frequency(kind, ppms):
    tables = {
        "topology": {"kind": kind, "nodes": len(ppms)},
        "controller": {"kind": "reframing"} | ({"kp": 10} if kind == "ring" else {}),
        "node": offsets(*ppms),
    }
    after = emulator.load(tables).controller.reframe_after
    network, outcome = simulate(**tables, run={"ticks": 2 * after})
    before = max(
        np.abs(rows["occupancy"][len(rows) // 2 - 2] - 32).max() for rows in outcome.samples.values()
    )
    assert before > 2
    for rows in outcome.samples.values():
        assert np.abs(rows["occupancy"][-len(rows) // 8 :] - 32).max() <= 2
        moved_ppm = mean_ppm(rows, network, 7 / 8, 1) - mean_ppm(rows, network, 3 / 8, 0.499)
        assert abs(moved_ppm) <= network.controller.kp


def test_the_integral_does_not_wind_up_behind_the_limit():
    _, outcome = simulate(
        run={"ticks": 3_000_000},
        controller={"kind": "pi", "kp": 10, "ki": 2e-5, "limit": "50 ppm"},
        node=offsets(0, 0),
        link=[{"source": "n0", "target": "n1", "capacity": 400, "occupancy": 140, "set_point": 100}],
    )
    rows = outcome.samples["n1"]
    assert (rows["frequency_hz"].max() / 125e6 - 1) * 1e6 == pytest.approx(50)
    assert rows["limited"][-1] == pytest.approx(
        35 / 50e-6 / 1000, rel=0.05
    )  # until kp × r is under the limit
    assert rows["occupancy"].min() >= 98  # wound up, it would overshoot by tens of frames


def test_a_stepped_oscillator_moves_one_step_per_sample():
    _, outcome = simulate(
        run={"ticks": 1_000_000},
        topology={"kind": "line", "nodes": 2},
        controller={"kp": 2, "step": "0.1 ppm"},
        node=offsets(0, 20),
    )
    steps = (outcome.samples["n0"]["frequency_hz"] / 125e6 - 1) * 1e7
    assert steps == pytest.approx(steps.round(), abs=1e-6)
    assert np.abs(np.diff(steps.round())).max() == 1
    assert steps.max() > 80


RING = {
    "topology": {"kind": "ring", "nodes": 6},
    "controller": {"kp": 20},
    "node": offsets(60, 50, 70, -30, -40, -50),
}


def outage(kind, at_ms, *pairs):
    return [{"at": f"{at_ms} ms", "kind": kind, "between": pair} for pair in pairs]


def test_a_ring_with_one_link_cut_stays_in_sync():
    network, outcome = simulate(**RING, run={"duration": "40 ms"}, fault=outage("cut", 5, ["n2", "n3"]))
    assert np.ptp([mean_ppm(rows, network, 0.75, 1) for rows in outcome.samples.values()]) < 1
    events = [event for record in outcome.records for event in record.events]
    assert [(event.kind, event.source, event.logical_latency) for event in events] == [
        ("cut", "n3", None),
        ("cut", "n2", None),
    ]
    assert sum((rows["occupancy"][-1] == DOWN).sum() for rows in outcome.samples.values()) == 2


def test_halves_part_and_join_again():
    seams = ["n2", "n3"], ["n5", "n0"]
    network, outcome = simulate(
        **RING, run={"duration": "40 ms"}, fault=outage("cut", 0, *seams) + outage("restore", 20, *seams)
    )
    apart = [mean_ppm(rows, network, 0.25, 0.49) for rows in outcome.samples.values()]
    assert np.ptp(apart[:3]) < 1 and np.ptp(apart[3:]) < 1
    assert apart[0] - apart[3] > 80
    assert np.ptp([mean_ppm(rows, network, 0.75, 1) for rows in outcome.samples.values()]) < 1
    latencies = {
        (e.source, e.node): e.logical_latency
        for r in outcome.records
        for e in r.events
        if e.kind == "restore"
    }
    assert latencies["n2", "n3"] < -100 < 200 < latencies["n3", "n2"]


def test_wander_and_ramp_have_the_size_that_they_were_given():
    _, outcome = simulate(
        run={"duration": "8 ms"},
        controller={"kind": "none"},
        node=[
            {"name": "wanders", "wander": "5 ppm", "wander_time": "50 us"},
            {"name": "ramps", "ramp": "-2000 ppm/s"},
        ],
    )
    wander, ramp = ((rows["frequency_hz"] / 125e6 - 1) * 1e6 for rows in outcome.samples.values())
    assert -5 <= wander.min() < -4 and 4 < wander.max() <= 5
    assert ramp == pytest.approx(-2000 * outcome.samples["ramps"]["time_s"], abs=1e-6)


def test_a_drifting_wire_takes_its_frames_from_the_buffer():
    _, outcome = simulate(
        run={"duration": "8 ms"},
        controller={"kind": "none"},
        node=offsets(0, 0),
        link=[
            {"source": "n0", "target": "n1", "drift": "20 ppm"},
            {"source": "n1", "target": "n0", "jitter": "40 ns"},
        ],
    )
    assert outcome.samples["n1"]["occupancy"][-1] == 32 - 20
    jittered = outcome.samples["n0"]["occupancy"]
    assert (jittered.min(), jittered.max()) == (32 - 5, 32 + 5)


@pytest.mark.parametrize("occupancy", [0, 64])
def test_equal_clocks_exactly_at_a_bound_never_slip(occupancy):
    link = {"between": ["n0", "n1"], "occupancy": occupancy, "capacity": 64}
    _, outcome = simulate(run={"ticks": 10**7}, controller={"kind": "none"}, node=offsets(0, 0), link=[link])
    assert set(outcome.samples["n0"]["occupancy"].flat) == {occupancy}


def test_a_trillion_ticks_stay_converged(tmp_path):
    config = {
        "run": {"ticks": 10**12},
        "topology": {"kind": "ring", "nodes": 3},
        "controller": {"poll_period": 10**7},
        "defaults": {"link": {"capacity": 4096}},
        "node": offsets(8, -8, 3),
    }
    result = emulator.predict(config, out=tmp_path, report=False)
    assert (result.status, result.summary["converged"]) == ("ok", True)
