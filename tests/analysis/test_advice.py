"""Each warning is shown to be true, and each fix to work, by a prediction of its own."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from emulator.analysis.check import risks
from emulator.analysis.check.advice import assess
from emulator.config import load
from emulator.engines import predict
from emulator.model.warnings import setting_ignored
from emulator.store import samples
from tests.support import CASES
from tests.support.runs import has_converged


def advice(source, settings):
    facts = assess(load(source, settings), lambda fix: load(source, settings | dict(fix)))
    return json.loads(json.dumps(facts, allow_nan=False))


def outcome_of(network, ticks):
    network = replace(network, run=replace(network.run, ticks=ticks))
    outcome = predict.simulate(network)
    events = [event for record in outcome.records for event in record.events]
    return outcome, not outcome.failure and has_converged(network, samples.in_memory(outcome.samples), events)


def assert_mended(source, settings, facts):
    mended = settings | facts["fix"]
    after = advice(source, mended)
    assert after["warnings"] == []
    ticks = max(2 * after["settling_ticks"], after["ticks"], 60 * after["controller"]["poll_period"])
    outcome, converged = outcome_of(load(source, mended), ticks)
    assert outcome.failure is None
    return converged


BUFFERS = {"defaults.link.capacity", "defaults.link.occupancy"}
SLIPS = {
    "underflow": (CASES / "underflow.toml", {}, "slow->fast will underflow", {"controller.kp"}),
    "overflow": (CASES / "overflow.toml", {}, "fast->slow will overflow", {"controller.kp"}),
    "no gain": ("ring", {"controller.kp": 0}, "Nothing corrects", {"controller.kp"}),
    "no controller": (
        "ring",
        {"controller.kind": "none"},
        "Nothing corrects",
        {"controller.kind", "controller.kp"},
    ),
    "pi": ("ring", {"controller.kind": "pi", "controller.kp": 0.5}, "will", {"controller.kp"}),
    "limit": ("ring", {"controller.limit": "10 ppm"}, "keeps the clocks apart", {"controller.limit"}),
    "step": ("ring", {"controller.step": "10 ppb"}, "too small to keep up", {"controller.step"}),
    "far apart": ("ring", {"defaults.node.spread": "5 %", "controller.kp": None}, "will", BUFFERS),
    "longer wire": ("faults", {"fault.3.latency": "2 us"}, "will underflow", BUFFERS),
    "empty buffer": (CASES / "underflow.toml", {"link.slow->fast.occupancy": 0}, "will underflow", None),
}


@pytest.mark.parametrize("with_trial", [True, False], ids=["with a trial", "by theory alone"])
@pytest.mark.parametrize(("source", "settings", "phrase", "keys"), SLIPS.values(), ids=SLIPS)
def test_a_slip_is_foreseen_and_mended(source, settings, phrase, keys, with_trial, monkeypatch):
    if not with_trial:
        monkeypatch.setattr(risks, "TRIAL_WORK", 0)
    facts = advice(source, settings)
    failure = outcome_of(load(source, settings), 3_000_000)[0].failure
    said = " ".join(warning["message"] for warning in facts["warnings"])
    assert failure.status in ("underflow", "overflow")
    assert facts["warnings"][-1]["kind"] == "slip"
    if with_trial:
        assert phrase in said
        assert f"{failure.link} will {failure.status} at tick {failure.tick}" in said
    assert keys is None or set(facts["fix"]) <= keys
    assert assert_mended(source, settings, facts)


def swings(network, ticks):
    """How often a buffer turns round by more than rounding can explain."""
    turns, direction, extreme = 0, 0, network.links[0].occupancy
    for level in outcome_of(network, ticks)[0].samples["n1"]["occupancy"][:, 0]:
        if direction * (level - extreme) > 0:
            extreme = level
        elif abs(level - extreme) > 3:
            turns, direction, extreme = turns + bool(direction), np.sign(level - extreme), level
    return turns


@pytest.mark.parametrize(
    ("settings", "kind", "key"),
    [
        ({"controller.kp": 480, "defaults.node.spread": "3 %"}, "ring", "controller.kp"),
        (
            {"controller.kp": 35, "controller.delay": 10_000, "defaults.node.spread": "0.5 %"},
            "ring",
            "controller.kp",
        ),
        (
            {"controller.kind": "pi", "controller.ki": 1e-3, "defaults.node.spread": "0.1 %"},
            "ring",
            "controller.ki",
        ),
        ({"controller.kp": 20, "controller.step": "50 ppb"}, "step", "controller.step"),
    ],
)
def test_ringing_is_foreseen_and_mended(settings, kind, key):
    settings = settings | {"defaults.link.capacity": 4000}
    facts = advice("ring", settings)
    assert [warning["kind"] for warning in facts["warnings"]] == [kind]
    assert list(facts["fix"]) == [key]
    assert swings(load("ring", settings), 8_000_000 if kind == "step" else 1_000_000) >= 3
    assert swings(load("ring", settings | facts["fix"]), 1_000_000) <= 2
    assert assert_mended("ring", settings, facts)


def test_a_runaway_loop_is_mended_by_its_gain_alone():
    facts = advice("paper", {"controller.kp": 100_000})
    assert [warning["kind"] for warning in facts["warnings"]] == ["ring", "slip"]
    assert list(facts["fix"]) == ["controller.kp"]
    assert assert_mended("paper", {"controller.kp": 100_000}, facts)


def test_set_points_that_cannot_be_met():
    settings = {"controller.kind": "pi", "link.n0->n1.set_point": 20}
    facts = advice("ring", settings)
    assert [warning["kind"] for warning in facts["warnings"]] == ["drift"]
    assert not outcome_of(load("ring", settings), 2_000_000)[1]
    assert assert_mended("ring", settings, facts)


@pytest.mark.parametrize(
    "settings",
    [
        {"node.n0.ramp": "40 ppm/ms", "controller.step": "100 ppb"},
        {"defaults.link.drift": "50 us/s"},
        {"defaults.link.latency": "1 us", "defaults.link.jitter": "400 ns"},
    ],
)
def test_imperfect_physics(settings):
    facts = advice("ring", settings)
    assert outcome_of(load("ring", settings), 1_000_000)[0].failure
    assert outcome_of(load("ring", settings | facts["fix"]), 1_000_000)[0].failure is None


def test_one_odd_link_among_many_does_not_lengthen_the_fix():
    settings = {
        "topology.nodes": 24,
        "link.n0->n1.capacity": 100,
        "defaults.link.drift": "2 ms/s",
        "run.ticks": 50_000,
    }
    fix = advice("ring", settings)["fix"]
    assert "defaults.link.capacity" in fix and len(fix) <= 6
    assert outcome_of(load("ring", settings), 50_000)[0].failure
    assert outcome_of(load("ring", settings | fix), 50_000)[0].failure is None


def test_a_slip_beyond_the_runs_end_is_called_that():
    (warning,) = advice(CASES / "underflow.toml", {"run.ticks": 1000})["warnings"]
    assert "in a longer run" in warning["message"]


def test_two_leaders_cannot_be_mended():
    nodes = [{"name": "a", "offset": "50 ppm"}, {"name": "b"}, {"name": "c"}]
    facts = advice({"node": nodes, "link": [{"source": name, "target": "c"} for name in "ab"]}, {})
    assert "follows two clocks" in facts["warnings"][0]["message"]
    assert facts["fix"] is None and facts["frequency_hz"] is None


def test_a_pace_that_no_host_holds():
    facts = advice("ring", {"run.timing": "live", "run.slowdown": 1})
    assert facts["fix"] == {"run.slowdown": load("ring", ["run.timing=live"]).run.slowdown}


@pytest.mark.parametrize("name", ["paper", "one-way", "callisto", "live-ring", "speed-ring"])
def test_sound_reference_cases_get_no_warning(name):
    assert advice(CASES / f"{name}.toml", {})["warnings"] == []


@pytest.mark.parametrize(
    ("source", "settings", "note"),
    [
        ("ring", {"run.ticks": 10}, "before its first sample"),
        ("ring", {"controller.kind": "reframing"}, "before it reframes"),
        ("ring", {"controller.kind": "pi", "defaults.link.latency": "98 ns"}, "whole number of frames"),
        ("faults", {"run.duration": "9 ms"}, 'The "crash" fault at 10 ms comes after'),
        ({"node": [{"name": "a"}, {"name": "b"}]}, {}, "in 2 parts"),
    ],
)
def test_notes(source, settings, note):
    assert any(note in line for line in advice(source, settings)["notes"])


def test_the_suggested_length_is_enough_to_converge():
    (note,) = advice("ring", {"run.ticks": 100_000})["notes"]
    assert not outcome_of(load("ring"), 100_000)[1]
    assert outcome_of(load("ring"), int(note.removesuffix(".").rpartition(" ")[2]))[1]


@pytest.mark.parametrize(("back_at", "slips"), [("29 ms", True), ("16.01 ms", False)])
def test_a_fault_that_comes_and_goes_after_the_trial_counts_for_as_long_as_it_lasts(
    back_at, slips, monkeypatch
):
    monkeypatch.setattr(risks, "TRIAL_WORK", 2000)
    fault = {"kind": "frequency", "node": "n0"}
    config = {
        "run": {"duration": "30 ms"},
        "topology": {"kind": "ring", "nodes": 3},
        "controller": {"kp": 5},
        "fault": [fault | {"at": "16 ms", "offset": "900 ppm"}, fault | {"at": back_at, "offset": "0 ppm"}],
    }
    said = [warning["message"] for warning in advice(config, {})["warnings"]]
    assert bool(predict.simulate(load(config)).failure) == slips
    assert ['after the "frequency" fault at 16 ms' in message for message in said] == [True] * slips


@pytest.mark.parametrize(("work", "basis", "most_ppm"), [(2000, "prediction", 0.01), (0, "theory", 200)])
def test_the_frequency_is_within_its_uncertainty(work, basis, most_ppm, monkeypatch):
    monkeypatch.setattr(risks, "TRIAL_WORK", work)
    config = {
        "run": {"ticks": 400_000},
        "topology": {"kind": "line", "nodes": 2},
        "defaults": {"link": {"latency": "52 ns"}},  # half a frame, which rounding hides from the controllers
        "controller": {"kind": "reframing"},
    }
    facts = advice(config, {})
    assert facts["figures_from"] == basis
    assert 1e6 * abs(facts["frequency_hz"] / 125e6 - 1) <= facts["frequency_uncertainty_ppm"] <= most_ppm


def test_a_drift_is_followed_for_as_long_as_the_run_lasts(monkeypatch):
    monkeypatch.setattr(risks, "TRIAL_WORK", 2000)
    settings = {"defaults.link.drift": "10 us/s"}
    brief = advice("ring", settings)
    assert brief["warnings"] == [] and "drifts make a buffer slip" in brief["only_this_run"]
    (warning,) = advice("ring", settings | {"run.ticks": None})["warnings"]
    ticks = int(re.search(r"after about ([\d,]+) ticks", warning["message"])[1].replace(",", ""))
    assert outcome_of(load("ring", settings), 2 * ticks)[0].failure.tick == pytest.approx(ticks, rel=0.15)


def test_a_setting_that_does_nothing_is_a_warning():
    network = replace(load("paper"), setting_warnings=(setting_ignored("It does nothing."),))
    assert assess(network, None)["warnings"] == [{"kind": "setting_ignored", "message": "It does nothing."}]
