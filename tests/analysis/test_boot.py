"""`check`, `sweep` and `explore` on networks that boot."""

import math

import pytest

import emulator
from emulator.engines import predict
from tests.support.boots import booting_config

LINE = {
    "topology": {"kind": "line", "nodes": 10},
    "node": [{"name": f"n{i}", "offset": f"{100 * i} ppm"} for i in range(10)],
    "defaults": {"link": {"capacity": 16}},
    "controller": {"kp": 10, "poll_period": 2000},
    "run": {"ticks": 4_000_000},
    "boot": {},
}
PAIR = {
    "topology": {"kind": "line", "nodes": 2},
    "node": [{"name": "n0", "offset": "200 ppm"}],
    "run": {"ticks": 1000},
    "boot": {},
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def kinds(found):
    return [warning["kind"] for warning in found.warnings]


@pytest.mark.parametrize("seed", range(12))
def test_check_passes_a_default_boot_and_a_much_longer_prediction_bears_it_out(seed):
    config = booting_config(seed) | {"defaults": {"node": {"spread": "200 ppm"}}}
    found = emulator.check(config)
    failure = predict.simulate(emulator.load(config, {"run.ticks": 60_000})).failure
    assert (found.ok, found.summary["only_this_run"], failure) == (True, None, None)


def test_buffers_need_no_room_for_the_first_transient():
    assert not emulator.check({key: LINE[key] for key in LINE.keys() - {"boot"}}).ok
    assert emulator.check(LINE).ok


@pytest.mark.parametrize(
    ("overrides", "kind"),
    [({"boot.stable_for": "100 us"}, "slip"), ({"boot.timeout": "2 ms"}, "boot")],
    ids=["stable too soon", "timeout too soon"],
)
def test_a_boot_that_is_too_short_is_mended(overrides, kind):
    found = emulator.check(LINE, overrides=overrides)
    assert kinds(found) == [kind]
    assert emulator.predict(LINE, overrides=overrides | found.fix, report=False).ok


def test_theory_alone_finds_a_table_out_of_reach_and_clocks_that_never_meet():
    table = {link.name: link.logical_latency + 40 for link in emulator.load("rig").links}
    (warning,) = emulator.check("rig", overrides={"boot.groom": table}).warnings
    assert "cannot be reached" in warning["message"]
    assert kinds(emulator.check("rig", overrides={"controller.limit": "1 ppm"})) == ["limit", "boot"]


def test_a_sweep_gives_the_time_to_the_start_and_the_capacity_that_is_enough():
    config = LINE | {
        "topology": {"kind": "line", "nodes": 3},
        "node": LINE["node"][:3],
        "run": {"ticks": 20_000},
    }
    good, failed = (
        emulator.sweep(config, {"boot.timeout": ["1 s", "100 us"]}, jobs=1).to_pandas().itertuples()
    )
    started = emulator.predict(config, report=False).summary["boot"]["started_s"]
    assert (good.status, good.converged, good.settling_time_s) == ("ok", True, started)
    assert (failed.status, math.isnan(failed.depth_needed)) == ("boot_failed", True)
    for capacity, is_enough in (good.depth_needed, True), (max(good.depth_needed - 2, 1), False):
        overrides = {"defaults.link.capacity": int(capacity)}
        assert emulator.predict(config, overrides=overrides, report=False).ok == is_enough


def test_explore_sees_the_latencies_that_the_boot_left():
    class Asserts(emulator.App):
        def setup(self):
            seen = {source: link.logical_latency for source, link in self.inputs.items()}
            assert seen == self.params[self.node]

    config = booting_config(1, groom=False)
    latencies = list(emulator.predict(config, report=False).latencies)
    assert {row.logical_latency for row in latencies} != {
        link.logical_latency for link in emulator.load(config).links
    }
    seen = {name: {} for name in emulator.load(config).index}
    for row in latencies:
        seen[row.target][row.source] = row.logical_latency
    assert emulator.explore(config, app=Asserts, params=seen, runs=5, jobs=1).ok


def table_for(config, frames):
    """Latencies that are this many frames longer than the configuration's own."""
    return {link.name: link.logical_latency + frames for link in emulator.load(config).links}


def test_a_table_changes_nothing_that_check_expects_of_the_clocks():
    plain = emulator.check(PAIR).summary
    groomed = emulator.check(PAIR, overrides={"boot.groom": table_for(PAIR, 20)}).summary
    assert (groomed["frequency_hz"], groomed["boot"]) == (plain["frequency_hz"], plain["boot"])


def test_the_twin_has_a_use_for_the_controller_of_a_network_that_boots():
    plain = emulator.twin(PAIR, report=False).summary
    slower = emulator.twin(PAIR, overrides={"controller.kp": 20}, report=False).summary
    assert slower["boot"]["started_s"] > plain["boot"]["started_s"]
    assert slower["warnings"] == []


@pytest.mark.parametrize(
    ("frames", "words"),
    [(100, "Raise the capacity of those links"), (32, "left it with 64 of 64 frames")],
    ids=["out of reach", "full to the brim"],
)
def test_a_table_that_needs_larger_buffers_is_blamed_and_mended(frames, words):
    overrides = {"boot.groom": table_for(PAIR, frames), "run.ticks": 50_000}
    assert words in emulator.predict(PAIR, overrides=overrides, report=False).summary["error"]["message"]
    fix = emulator.check(PAIR, overrides=overrides).fix
    assert emulator.predict(PAIR, overrides=overrides | fix, report=False).ok


def test_larger_buffers_are_not_advised_for_a_table_that_is_shorter_than_the_wires():
    result = emulator.predict(PAIR, overrides={"boot.groom": table_for(PAIR, -40)}, report=False)
    message = result.summary["error"]["message"]
    assert "longer latencies" in message and "capacity" not in message


@pytest.mark.parametrize("stable_for", ["10 us", "1 ms"], ids=["boots all the same", "fails to boot"])
def test_check_says_why_a_network_cannot_settle_and_does_not_refer_to_itself(stable_for):
    overrides = {"controller.kind": "none", "boot.stable_for": stable_for, "boot.timeout": "3 ms"}
    found = emulator.check(PAIR, overrides=overrides)
    (warning,) = found.warnings
    assert "Nothing corrects" in warning["message"] and "bittide check" not in warning["message"]
    assert emulator.check(PAIR, overrides=overrides | found.fix).ok


def test_a_margin_that_no_counter_can_keep_is_mended():
    overrides = {"boot.stable_margin": 0, "node.n0.offset": "130 ppm", "boot.stable_for": "1 ms"}
    assert emulator.check(PAIR, overrides=overrides).fix == {"boot.stable_margin": 4}


@pytest.mark.parametrize(
    ("controller", "convergence"),
    [({}, "converged"), ({"kind": "none"}, "too_short"), ({"limit": "1 ppm"}, "too_short")],
    ids=["follows", "is fixed", "is held back"],
)
def test_a_stable_boot_does_not_vouch_for_a_clock_that_slowly_parts_from_those_it_hears(
    controller, convergence
):
    config = {
        "node": [{"name": "a"}, {"name": "b"}, {"name": "c", "offset": "2 ppm", "controller": controller}],
        "link": [{"between": ["a", "b"]}, {"source": "b", "target": "c"}],
        "run": {"ticks": 1000},
        "boot": {},
    }
    summary = emulator.predict(config, report=False).summary
    assert (summary["status"], summary["convergence"]) == ("ok", convergence)


def test_a_sweep_says_why_a_network_that_booted_has_not_converged():
    config = PAIR | {"node": [{"name": "n0", "ramp": "1 ppm/s"}]}
    (row,) = emulator.sweep(config, {"controller.kp": [20]}, jobs=1).to_pandas().itertuples()
    assert row.convergence_reason == "the ramp of n0 keeps moving either the buffers or the common frequency"
