"""`converged` is never taken back by a much longer run, and its figures are those of what it judged."""

from collections import Counter
from dataclasses import replace

import pytest

import emulator
from emulator.analysis.convergence import judge_clocks
from emulator.engines.predict import simulate
from emulator.report import verdict_text
from emulator.store import collect, samples
from tests.support.awkward import awkward_config

LONGER = 20
ONLY_THE_COMMON_FREQUENCY = "the buffers are at rest, but the common frequency was still moving at the end"


def judged(network):
    """None if a buffer slips."""
    outcome = simulate(network)
    if outcome.failure:
        return None
    run = collect.from_records(network, outcome.records, samples.in_memory(outcome.samples))
    return judge_clocks(network, run.samples, run.events)


def verdicts_that_hold(seeds):
    verdicts = Counter()
    for seed in seeds:
        network = emulator.load(awkward_config(seed))
        short = judged(network)
        verdicts[short and short.convergence] += 1
        if not short or short.convergence != "converged":
            continue
        long = judged(replace(network, run=replace(network.run, ticks=LONGER * network.run.ticks)))
        assert long, f"a buffer slips later, {seed=}"
        if short.may_creep and long.reason == ONLY_THE_COMMON_FREQUENCY:  # as the verdict said that it might
            verdicts["crept"] += 1
            continue
        assert long.convergence == "converged", f"{long.reason}, {seed=}"
        for name, window in short.windows.items():
            assert window.level == pytest.approx(long.windows[name].level, abs=2), f"{name} moves on, {seed=}"
    return verdicts


def test_an_integral_that_outruns_the_steps_is_not_trusted_for_a_quiet_window():
    assert not verdicts_that_hold([970, 1012, 1350, 2940, 3604, 3764, 3999])["converged"]


def test_integrals_that_rare_errors_all_push_one_way_have_not_converged():
    assert verdicts_that_hold([901]) == {"not_converged": 1}


def test_a_creep_that_the_window_cannot_show_is_foretold(tmp_path):
    assert verdicts_that_hold([2215, 2641]) == {"converged": 2, "crept": 2}
    (note,) = emulator.predict(awkward_config(2641), out=tmp_path, report=False).summary["notes"]
    assert "common frequency may still creep" in note


def test_a_buffer_that_rests_near_an_end_has_converged_all_the_same():
    assert verdicts_that_hold([711]) == {"converged": 1}


@pytest.mark.parametrize("first_seed", [0, 100, 200])
def test_a_longer_run_never_takes_converged_back(first_seed):
    verdicts = verdicts_that_hold(range(first_seed, first_seed + 100))
    assert min(verdicts[each] for each in ("converged", "not_converged", "too_short")) >= 10


def pair(one, other, **tables):
    nodes = [{"name": "a", "offset": one}, {"name": "b", "offset": other}]
    return {"run": {"ticks": 300_000}, "node": nodes, "link": [{"between": ["a", "b"]}]} | tables


def one_way(*ends):
    return [{"source": source, "target": target} for source, target in ends]


THREE = [{"name": "a", "offset": "0.1 ppm"}, {"name": "b"}, {"name": "c"}]


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        (
            pair("5.1 ppm", "-5.1 ppm", controller={"limit": "5 ppm"}),
            "controller.limit keeps the clocks of a and b at least 0.2 ppm apart",
        ),
        (pair("5 ppm", "-5 ppm", controller={"limit": "5.5 ppm", "step": "2 ppm"}), "at least 2 ppm apart"),
        (
            pair(
                "0 ppm",
                "0 ppm",
                controller={"limit": "10 ppm"},
                defaults={"node": {"wander": "100 ppm", "wander_time": "1 s"}},
            ),
            "further apart than they can be steered",
        ),
        (pair("0.01 ppm", "0 ppm", controller={"kind": "none"}), "nothing steers the clocks"),
        (pair("0.01 ppm", "0 ppm", controller={"kp": 0}), "nothing steers the clocks"),
        (pair("0 ppm", "0 ppm", defaults={"link": {"drift": "1 ns/s"}}), "keeps drifting"),
        (pair("0 ppm", "0 ppm", defaults={"node": {"ramp": "1 ppm/s"}}), "the ramp of a"),
        (
            pair("0 ppm", "0 ppm") | {"node": THREE, "link": one_way("ac", "bc")},
            "a and b hear no other clock",
        ),
        (
            pair("1 ppm", "0 ppm", controller={"limit": "2 ppm"}, defaults={"link": {"set_point": 10}}),
            "were 1 ppm apart, as controller.limit was holding a and b",
        ),
    ],
)
def test_a_buffer_that_moves_too_slowly_to_see_is_still_on_its_way(tables, reason):
    judgement = judged(emulator.load(tables))
    assert judgement.convergence == "not_converged"
    assert reason in judgement.reason


def test_a_clock_that_stays_at_the_limit_can_lead_the_others():
    tables = pair("0 ppm", "0 ppm", controller={"limit": "200 ppm", "kp": 50})
    tables["node"][1]["offset"] = "100 ppm"
    tables["link"] = [{"source": "a", "target": "b"}, {"source": "b", "target": "a", "set_point": 10}]
    judgement = judged(emulator.load(tables))
    assert judgement.convergence == "converged"
    assert [window.always_limited for window in judgement.windows.values()] == [True, False]


def test_a_loop_that_would_run_away_is_not_trusted_before_it_has_acted():
    tables = pair("1 ppm", "-1 ppm", controller={"kp": 1200})
    assert judged(emulator.load(tables, {"run.ticks": 200_000})).convergence == "too_short"
    assert judged(emulator.load(tables, {"run.ticks": 2_000_000})) is None


@pytest.mark.parametrize(("most_ppm", "verdict"), [(10, "too_short"), (40, "converged")])
def test_a_users_controller_must_have_brought_the_clocks_together(most_ppm, verdict, tmp_path):
    (tmp_path / "law.py").write_text(
        "from emulator import Controller\n"
        "class Clip(Controller):\n"
        f"    def update(self, sample): return max(-{most_ppm}, min(50 * sample.error, {most_ppm}))\n"
    )
    tables = pair("11 ppm", "-11 ppm", controller={"kind": f"{tmp_path}/law.py:Clip"})
    assert judged(emulator.load(tables, {"run.ticks": 1_000_000})).convergence == verdict


def test_a_run_that_ends_before_it_reframes_cannot_tell():
    judgement = judged(
        emulator.load(pair("9 ppm", "0 ppm", controller={"kind": "reframing", "reframe_after": 10**6}))
    )
    assert (judgement.convergence, "before reframing" in judgement.reason) == ("too_short", True)


def test_too_short_is_neither_yes_nor_no(tmp_path):
    summary = emulator.predict(pair("9 ppm", "0 ppm"), overrides={"run.ticks": 300}, out=tmp_path).summary
    assert (summary["converged"], summary["convergence"]) == (False, "too_short")
    assert verdict_text.headline(summary) == "ok: no buffer slipped."
    assert 'class="verdict good"' in (tmp_path / "report.html").read_text()


def test_the_figures_leave_out_a_node_that_is_down(tmp_path):
    tables = {
        "run": {"ticks": 400_000},
        "topology": {"kind": "complete", "nodes": 3},
        "node": [{"name": "n0", "offset": "200 ppm"}],
        "fault": [{"at": "1 ms", "kind": "crash", "node": "n0"}],
    }
    summary = emulator.predict(tables, out=tmp_path).summary
    (part,) = summary["parts"]
    assert part["nodes"] == ["n1", "n2"]
    assert part["spread_ppm"] < 1
    assert part["window_ticks"] == pytest.approx((400_000 - 125_000) / 4, abs=1000)
    assert verdict_text.headline(summary) == "ok: the running clocks converged, and no buffer slipped."
    assert "Down at the end: n0" in verdict_text.findings(summary)


def test_each_separate_part_has_its_own_frequency(tmp_path):
    cut = [{"at": "0.1 ms", "kind": "cut", "between": ["a", "b"]}]
    summary = emulator.predict(pair("80 ppm", "0 ppm", fault=cut), out=tmp_path).summary
    assert [part["frequency_hz"] for part in summary["parts"]] == pytest.approx([125.01e6, 125e6], rel=1e-12)
    assert "converged in each of 2 separate parts" in verdict_text.headline(summary)
