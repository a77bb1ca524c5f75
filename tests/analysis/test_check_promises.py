"""Whatever comfort `check` gives on a random, awkward network, a much longer prediction bears out."""

import random
from dataclasses import replace

import numpy as np

from emulator.analysis.check import advice, risks
from emulator.config import load
from emulator.engines.predict import simulate
from emulator.engines.requirements import has_imperfections
from emulator.model.records import DOWN
from emulator.store.samples import in_memory
from emulator.theory.steady import slowest_time_constant_ticks
from tests.support.awkward import FREQUENCY_HZ, POLL_PERIOD, awkward_config, with_own_controllers
from tests.support.runs import has_converged

SEEDS = range(80)
LONG_TICKS = 3000 * POLL_PERIOD
# The trial's budget: enough for most runs, enough for the start of one, and none, which leaves only theory.
TRIAL_WORKS = (8000, 600, 0)


def network_of(seed):
    """An awkward network. Some also get noise, and some have no end."""
    config = awkward_config(seed)
    draw = random.Random(f"check {seed}")
    if draw.random() < 0.1:
        draw.choice(config["node"]).update(wander=f"{draw.choice([5, 50])} ppm", wander_time="300 us")
    if draw.random() < 0.2:
        del config["run"]["ticks"]
    return load(config)


def predicted(network, ticks):
    return simulate(replace(network, run=replace(network.run, ticks=ticks)))


def comfort(network, monkeypatch):
    """What `check` says under each budget with which it finds nothing wrong."""
    monkeypatch.setattr(advice, "mend", lambda study, reload: None)
    for work in TRIAL_WORKS:
        monkeypatch.setattr(risks, "TRIAL_WORK", work)
        facts = advice.assess(network, None)
        if not any(warning["kind"] != "setting_ignored" for warning in facts["warnings"]):
            yield work, facts


def wrong_figures(network, facts, outcome):
    """The figures that the last eighth of a prediction does not keep to."""
    for name, rows in outcome.samples.items():
        rows = rows[-max(len(rows) // 8, 2) :]
        node = facts["nodes"][name]
        if node["frequency_hz"] is None:
            continue
        mean_hz = np.ptp(rows["k"]) * POLL_PERIOD / np.ptp(rows["time_s"])
        # A mean over a stretch is itself uncertain, by the hops of a few samples.
        own_doubt_ppm = 1e6 * np.ptp(rows["frequency_hz"]) / mean_hz * 2 / len(rows)
        # And clocks that part by less than a frame in the whole run have not yet noticed each other.
        own_doubt_ppm += 1e6 / (rows["k"][-1] * POLL_PERIOD)
        if 1e6 * abs(mean_hz / node["frequency_hz"] - 1) > node["frequency_uncertainty_ppm"] + own_doubt_ppm:
            yield name, mean_hz, node
        links = [link for link in facts["links"] if link["target"] == name]
        for link, occupancy in zip(links, rows["occupancy"].T, strict=True):
            if link["occupancy"] is None:
                assert (occupancy == DOWN).all()
            elif abs(occupancy.mean() - link["occupancy"]) > link["occupancy_uncertainty"]:
                yield name, occupancy.mean(), link


def has_come_to_rest(network, outcome):
    """Whether a run that has an end has converged by then."""
    events = [event for record in outcome.records for event in record.events]
    events.sort(key=lambda event: event.time_s)
    return bool(network.run.ticks) and has_converged(network, in_memory(outcome.samples), events)


def broken_promises(network, said):
    longer = predicted(network, LONG_TICKS)
    own = predicted(network, network.run.ticks) if network.run.ticks else longer
    has_settled = 12 * slowest_time_constant_ticks(network) < LONG_TICKS
    for work, facts in said:
        if failure := (own if facts["only_this_run"] else longer).failure:
            yield work, failure.message
        elif has_settled and facts["figures_hold_for_ever"] and not facts["only_this_run"]:
            yield from ((work, *wrong) for wrong in wrong_figures(network, facts, longer))
        elif (
            network.overall_controller.ki
            and not has_imperfections(network)
            and has_come_to_rest(network, own)
        ):
            yield from ((work, *wrong) for wrong in wrong_figures(network, facts, own))


def by_tick(seed):
    """An awkward network whose faults have ticks, so that a link comes back with its buffer as it is."""
    config = awkward_config(seed)
    faults = config.setdefault("fault", [])
    for fault in faults:
        fault["tick"] = round(float(fault.pop("at").split()[0]) * 1e-6 * FREQUENCY_HZ)
    start, end = sorted(random.Random(f"partition {seed}").sample(range(config["run"]["ticks"]), 2))
    faults += [{"kind": "partition", "tick": start, "nodes": ["n0"]}, {"kind": "heal", "tick": end}]
    return load(config)


def test_no_comfort_about_faults_by_tick_is_taken_back(monkeypatch):
    comforted = 0
    for seed in range(40):
        network = by_tick(seed)
        said = list(comfort(network, monkeypatch))
        comforted += bool(said)
        if said:
            assert list(broken_promises(network, said)) == [], f"{seed=}"
    assert comforted >= 8


def test_no_comfort_about_nodes_with_their_own_controllers_is_taken_back(monkeypatch):
    comforted = dict.fromkeys(TRIAL_WORKS, 0)
    for seed in range(60):
        network = load(with_own_controllers(awkward_config(seed), seed))
        said = list(comfort(network, monkeypatch))
        for work, _ in said:
            comforted[work] += 1
        if said:
            assert list(broken_promises(network, said)) == [], f"{seed=}"
    assert min(comforted.values()) >= 10, comforted


def test_no_comfort_is_taken_back_and_much_is_given(monkeypatch):
    comforted = dict.fromkeys(TRIAL_WORKS, 0)
    for seed in SEEDS:
        network = network_of(seed)
        said = list(comfort(network, monkeypatch))
        for work, _ in said:
            comforted[work] += 1
        if said:
            assert list(broken_promises(network, said)) == [], f"{seed=}"
    assert min(comforted.values()) > len(SEEDS) / 4, comforted
