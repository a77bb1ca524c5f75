from dataclasses import replace

import pytest

from emulator.analysis.capacity import with_capacity
from emulator.analysis.sweep.plan import parse_vary, plan
from emulator.analysis.sweep.runs import measure
from emulator.config import load
from emulator.engines.predict import simulate
from emulator.errors import InputError
from emulator.model.warnings import setting_ignored
from tests.support import CASES

RING = str(CASES / "speed-ring.toml")


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("k=0.5,1, 2", ["0.5", "1", "2"]),
        ("k=10 ns,1 us", ["10 ns", "1 us"]),
        ("k=[2,2],[3, 3]", ["[2,2]", "[3, 3]"]),
        ('k="a,b",c', ['"a,b"', "c"]),
        ("k=1..4", ["1", "2", "3", "4"]),
        ("k=1_000..3_000:3", ["1000", "2000", "3000"]),
        ("k=0,0.1..0.3:3", ["0", "0.1", "0.2", "0.3"]),
        ("k=1e-9..1e-7:3log", ["1e-09", "1e-08", "1e-07"]),
        ("k=-10 ppm..+10 ppm:3", ["-10 ppm", "0 ppm", "10 ppm"]),
        ("k=../law.py:Law", ["../law.py:Law"]),
    ],
)
def test_values_and_ranges(text, values):
    assert parse_vary(text) == ("k", values)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("controller.kp", "give a key and its values"),
        ("controller.kp=1,,2", "none empty"),
        ("controller.kp=0.5..2", "how many values"),
        ("controller.kp=0..2:3log", "above zero"),
        ("controller.kp=1..1e12", "from 2 to"),
        ("defaults.link.latency=1 ns..1 us:3", "one unit"),
        ("controller.kq=1,2", "kp"),
        ("controller.kp=1,fast", "fast"),
    ],
)
def test_a_bad_value_is_refused_before_anything_runs(text, words):
    with pytest.raises(InputError, match=words):
        plan(RING, (), [text], 1)


def test_every_combination_is_tried_with_each_seed():
    made = plan(RING, ["run.seed=7"], ["controller.kp=1,2", "topology.nodes=3,4"], 2)
    networks = [trial.network() for trial in made.trials]
    found = [(each.controller.kp, len(each.nodes), each.run.seed) for each in networks]
    assert found == [(kp, nodes, seed) for kp in (1, 2) for nodes in (3, 4) for seed in (7, 8)]
    assert networks[0].nodes != networks[1].nodes
    assert not made.notes


def test_seeds_that_change_nothing_are_pointed_out():
    assert "same run" in plan(str(CASES / "paper.toml"), (), (), 3).notes[0]


@pytest.mark.parametrize(
    ("case", "status", "tick"),
    [
        ("paper", "ok", None),
        ("one-way", "ok", None),
        ("underflow", "underflow", 49383),
        ("overflow", "overflow", 49376),
    ],
)
def test_the_depth_needed_is_enough_and_little_more(case, status, tick):
    network = load(CASES / f"{case}.toml")
    found = measure(network)
    assert (found.status, found.tick, found.slips) == (status, tick, status != "ok")
    assert simulate(with_capacity(network, found.depth_needed)).failure is None
    assert simulate(with_capacity(network, found.depth_needed - 4)).failure.status in (
        "underflow",
        "overflow",
    )


def test_the_depth_covers_what_happens_between_samples():
    network = load(CASES / "paper.toml", ["controller.poll_period=1500", "controller.kp=1"])
    depth = measure(network).depth_needed
    assert simulate(with_capacity(network, depth)).failure is None
    assert simulate(with_capacity(network, depth - 2)).failure is not None


def test_a_higher_gain_settles_sooner_and_ripples_more_even_if_buffers_hardly_move():
    settings = ["topology.nodes=2", "topology.kind=line", "node.n0.offset=30ppm", "node.n1.offset=-30ppm"]
    low, high = (measure(load("ring", [*settings, f"controller.kp={kp}"])) for kp in (20, 80))
    assert low.settling_time_s > high.settling_time_s > 0
    assert (low.ripple_ppm, high.ripple_ppm) == pytest.approx((20, 80), rel=0.01)  # one frame's worth


def test_too_short_is_told_from_not_converged():
    short = measure(load("ring", ["run.ticks=20000"]))
    apart = measure(load("ring", ["run.ticks=20000", "controller.limit=1ppm"]))
    assert (short.convergence, apart.convergence) == ("too_short", "not_converged")
    assert not (short.converged or apart.converged) and "limit" in apart.convergence_reason


def test_a_runs_warnings_are_passed_on():
    network = replace(load("faults", ["run.duration=1ms"]), setting_warnings=(setting_ignored("No effect."),))
    assert {warning.kind for warning in measure(network).warnings} == {"setting_ignored", "fault_not_reached"}
