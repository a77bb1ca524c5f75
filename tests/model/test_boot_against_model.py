"""Boots in `predict`, and in whole clusters on a hostile network, against the frame-by-frame model."""

import itertools
import random
from collections import Counter

import pytest

import emulator
from emulator.engines import predict
from emulator.model.records import DOWN
from tests.model.test_against_model import check_all
from tests.support import naive_boot
from tests.support.boots import booting_config


def brief_boot(seed, overrides=None):
    """A boot of few enough ticks to follow each frame."""
    draw = random.Random(f"brief {seed}")
    config = booting_config(
        seed,
        groom=draw.random() < 0.7,
        stable_for=f"{draw.randint(300, 3000)}.5 ns",  # no whole number of ticks, which rounding could tip
        timeout=draw.choice(["6 us", "30 us", "30 us"]),
        stable_margin=draw.randint(1, 4),
        centre_margin=draw.randint(0, 3),
    )
    config["app"] = {"use": "tests.support.networks:Logger"}
    config["controller"] |= {"poll_period": draw.choice([3, 8, 20]), "kp": draw.choice([100, 500, 2000])}
    config["defaults"]["node"] = {"spread": draw.choice(["3000 ppm", "20000 ppm"])}
    for node in config["node"]:
        node["power_on"] = f"{draw.choice([0, draw.randint(1, 2_000_000)])} ps"
    for link in config["link"]:
        link["capacity"] = draw.choice([10, 24, 64])
        link["occupancy"] = link["capacity"] // 2 + draw.randint(-3, 3)
        link["frame_size"] = 16
    ends = {key: config["link"][0][key] for key in ("source", "target")}
    config["fault"] = draw.choice(
        [
            [],
            [],
            [{"kind": "cut", "at": "101 ns", **ends}, {"kind": "restore", "at": "903 ns", **ends}],
            [
                {"kind": "crash", "at": "303 ns", "node": "n1"},
                {"kind": "restart", "at": "1 us", "node": "n1"},
            ],
            [{"kind": "crash", "tick": 2, "node": "n1"}, {"kind": "restart", "tick": 130, "node": "n1"}],
        ]
    )
    return emulator.load(config, overrides or {})


def of_links(outcome, field):
    return {
        (link.source, record.name): getattr(link, field)
        for record in outcome.records
        for link in record.boot.links
    }


def nearly(times):
    return {key: time and pytest.approx(float(time), rel=1e-9, abs=0) for key, time in times.items()}


def check_room(network, groomed):
    """No buffer is past a bound, and no nearby choice of first ticks leaves the tightest more room."""

    def least_room(later):
        held = [(k, groomed[k.source, k.target] + later[k.target] - later[k.source]) for k in network.links]
        return min(min(frames, link.capacity - frames) for link, frames in held)

    choices = itertools.product(range(len(network.nodes)), repeat=len(network.nodes))
    most = max(least_room(dict(zip(network.index, choice, strict=True))) for choice in choices)
    assert least_room(dict.fromkeys(network.index, 0)) == most >= 0


def check_boot(network, seed):
    """Returns how the run ended."""
    print("seed", seed)
    outcome = predict.simulate(network)
    starts = {record.name: record.boot.start_count for record in outcome.records}
    boot, expected = naive_boot.simulate(network, starts)
    if boot.failure:
        assert outcome.failure.status == "boot_failed"
        assert {"timeout": "boot.timeout", "slip": "slipped"}[boot.failure] in outcome.failure.message

    counters, times = {}, {}
    for name, rows in outcome.counters.items():
        for k, time_s, _, _, row in rows.tolist():
            count = k * network.controller.poll_period
            times[name, count] = time_s
            for link, counter in zip(network.inputs[name], row, strict=True):
                if counter != DOWN:
                    counters[link.source, name, count] = counter
    assert counters == boot.counters
    assert times == nearly(boot.times)
    assert of_links(outcome, "stable_s") == nearly(boot.stable_s)
    assert of_links(outcome, "slips") == boot.slips
    if boot.failure:
        return boot.failure
    assert of_links(outcome, "measured_latency") == boot.measured
    assert of_links(outcome, "inserted") == boot.inserted
    assert of_links(outcome, "added") == boot.added
    assert of_links(outcome, "logical_latency") == boot.latencies
    first_ticks = {each.name: each.boot.started_s + each.boot.first_tick_s for each in outcome.records}
    assert first_ticks == nearly(boot.first_tick_s)
    groomed = {ends: held + boot.inserted[ends] for ends, held in boot.held.items()}
    assert of_links(outcome, "occupancy") == groomed
    if network.boot.groom:
        assert boot.latencies == {(k.source, k.target): k.logical_latency for k in network.links}
        check_room(network, groomed)
    check_all(network, seed, expected)
    return "slip after the start" if expected.slip else "ok"


def test_predict_and_clusters_boot_as_the_model_does():
    endings = Counter(check_boot(brief_boot(seed), seed) for seed in range(20))
    assert endings["ok"] >= 10 and endings["timeout"], endings


def test_a_hasty_boot_slips_where_the_model_does():
    hasty = {"boot.stable_for": "100.5 ns", "boot.stable_margin": 20, "defaults.node.spread": "30000 ppm"}
    endings = Counter(check_boot(brief_boot(seed, hasty), seed) for seed in range(20, 45))
    assert endings["slip"] and endings["slip after the start"], endings
