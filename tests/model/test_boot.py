"""Boots of whole clusters in memory, against `predict` and against the same network with no boot."""

import random
from dataclasses import replace

import pytest

import emulator
from emulator.engines import predict
from emulator.engines.twin import with_predicted_faults
from emulator.model.records import DOWN
from tests.support.boots import booting_config, booting_network
from tests.support.hashers import FORMS
from tests.support.memory import MemoryCluster, unpacked
from tests.support.runs import results_in


def without_boot(config):
    controller = {key: value for key, value in config["controller"].items() if value != "stable"}
    return emulator.load({**{key: config[key] for key in config.keys() - {"boot"}}, "controller": controller})


def cluster_of(network, seed):
    cluster = MemoryCluster(network, seed, loss=0.03, jitter_s=2e-4, spread_s=0.1)
    assert cluster.run()
    return cluster


def assert_same_as_predicted(cluster):
    outcome = predict.simulate(cluster.network)
    assert cluster.failure == outcome.failure
    for record in outcome.records:
        name = record.name
        assert cluster.records[name].boot == record.boot
        for rows, expected in (
            (unpacked(cluster.members[name].node.boot_rows), outcome.counters),
            (cluster.rows(name), outcome.samples),
        ):
            assert rows == [(*row.item()[:-1], row["occupancy"].tolist()) for row in expected[name]]
    return outcome


@pytest.mark.parametrize("seed", range(16))
def test_a_cluster_boots_as_predicted_and_its_applications_never_know(seed):
    config = booting_config(seed, FORMS[seed % 3])
    if seed % 2:
        outage = [("crash", 60), ("restart", 130)]
        config["fault"] = [{"kind": kind, "node": "n1", "tick": tick} for kind, tick in outage]
    cluster = cluster_of(emulator.load(config), seed)
    assert_same_as_predicted(cluster)
    assert results_in(cluster.records.values()) == results_in(with_predicted_faults(without_boot(config)))


@pytest.mark.parametrize("seed", range(4))
def test_a_boot_follows_a_reference_and_reframes_only_those_who_wait_for_it(seed):
    config = booting_config(seed)
    config["controller"] = {"poll_period": 20}
    config["node"][0]["controller"] = {"kind": "none"}
    config["node"][1]["controller"] = {"kind": "reframing", "reframe_after": "stable"}
    network = emulator.load(config)
    outcome = assert_same_as_predicted(cluster_of(network, seed))
    assert outcome.failure is None
    reference = network.nodes[0]
    assert set(outcome.samples[reference.name]["frequency_hz"]) == {reference.uncorrected_hz}
    counters = outcome.counters[network.nodes[1].name]["occupancy"]
    assert abs(counters[-1].sum()) <= 2 + counters.shape[1]


@pytest.mark.parametrize("seed", range(100, 106))
def test_with_no_grooming_and_faults_at_times_the_twin_still_agrees(seed):
    config = booting_config(seed, groom=False)
    config["defaults"]["node"] |= {"wander": "5 ppm"}
    config["defaults"]["link"] = {"jitter": "1 ns"}
    ends = {key: config["link"][0][key] for key in ("source", "target")}
    config["fault"] = [{"kind": "cut", "at": "0 ns", **ends}, {"kind": "restore", "at": "900 ns", **ends}]
    cluster = cluster_of(emulator.load(config), seed)
    outcome = assert_same_as_predicted(cluster)
    assert {link.inserted for record in outcome.records for link in record.boot.links} == {0}
    assert results_in(cluster.records.values()) == results_in(with_predicted_faults(cluster.network))


@pytest.mark.parametrize("seed", range(3))
def test_under_live_timing_the_boot_and_the_results_are_the_same(seed):
    config = booting_config(seed)
    exact = emulator.load(config)
    cluster = cluster_of(emulator.load(config, {"run.timing": "live", "run.slowdown": 1e5}), seed)
    assert [each.boot for each in cluster.records.values()] == [
        each.boot for each in predict.simulate(exact).records
    ]
    assert results_in(cluster.records.values()) == results_in(with_predicted_faults(without_boot(config)))


@pytest.mark.parametrize("seed", range(8))
def test_counters_are_the_endless_buffers_of_a_network_that_needs_no_boot(seed):
    config = booting_config(seed)
    config["controller"] = {"poll_period": 20, "kp": 300}
    for node in config["node"]:
        del node["power_on"]
    network = emulator.load(config)
    counters = predict.simulate(network).counters
    plain = without_boot(config)
    deep = tuple(
        replace(
            link,
            capacity=10**7,
            occupancy=link.occupancy + 10**6,
            set_point=link.set_point + 10**6,
            logical_latency=link.logical_latency + 10**6,
        )
        for link in plain.links
    )
    samples = predict.simulate(
        replace(plain, links=deep, run=replace(plain.run, ticks=20 * 2 * len(counters["n0"])))
    ).samples
    for name, rows in counters.items():
        expected = samples[name][: len(rows)]
        starts = [link.occupancy + 10**6 for link in network.inputs[name]]
        assert (rows["occupancy"] == expected["occupancy"] - starts).all()
        assert (rows["time_s"] == expected["time_s"]).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_table_is_met_exactly_whatever_its_labels(seed):
    draw = random.Random(seed)
    plain = booting_network(seed)
    shifts = {name: draw.randrange(-(10**20), 10**20) for name in plain.index}
    table = {
        link.name: link.logical_latency + shifts[link.target] - shifts[link.source] + draw.randint(-3, 3)
        for link in plain.links
    }
    cluster = cluster_of(booting_network(seed, groom=table), seed)
    assert_same_as_predicted(cluster)
    seen = {
        f"{link.source}->{name}": link.logical_latency
        for name, each in cluster.records.items()
        for link in each.boot.links
    }
    assert seen == table
    assert results_in(cluster.records.values()) == results_in(with_predicted_faults(cluster.network))


def test_a_link_is_down_until_its_source_s_first_frame_has_come():
    nodes = [{"name": "a", "power_on": "100 us", "frequency": "1 MHz"}, {"name": "b", "frequency": "1 MHz"}]
    link = {"source": "a", "target": "b", "latency": "30 us"}
    network = emulator.load(
        {"node": nodes, "link": [link], "boot": {}, "run": {"ticks": 1}, "controller": {"poll_period": 10}}
    )
    outcome = predict.simulate(network)
    assert outcome.counters["b"]["occupancy"][:14, 0].tolist() == [DOWN] * 13 + [0]
    (booted,) = outcome.records[1].boot.links
    assert booted.measured_latency == 100 + 30 + 32


PAIR = {"topology": {"kind": "line", "nodes": 2}, "run": {"ticks": 10}, "controller": {"poll_period": 100}}


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (
            {"controller.kind": "none", "node.n0.offset": "900 ppm"},
            "counters of n1->n0 and n0->n1 had not stayed",
        ),
        (
            {"node.n1.power_on": "1 s", "boot.timeout": "1 ms"},
            "(1 ms). These links had not come up: n1->n0 and n0->n1",
        ),
        ({"controller.kp": 1e7, "node.n0.offset": "900 ppm", "boot.timeout": "1 ms"}, "the controller of n"),
        ({"boot.groom": {"n0->n1": 200, "n1->n0": 2}}, "cycle n0->n1->n0 are 10 frames short"),
        ({"boot.groom": {"n0->n1": 60, "n1->n0": 1}}, "cycle n0->n1->n0 are 3 frames short"),
    ],
    ids=["no control", "never on", "diverges", "too long", "too short"],
)
def test_a_boot_that_fails_says_why_and_starts_no_application(overrides, words):
    cluster = cluster_of(emulator.load(PAIR | {"boot": {}}, overrides), 0)
    assert cluster.failure == predict.simulate(cluster.network).failure
    assert (cluster.failure.status, words in cluster.failure.message) == ("boot_failed", True), (
        cluster.failure.message
    )
    assert [(record.ticks, record.result) for record in cluster.records.values()] == [(0, None)] * 2
    assert with_predicted_faults(cluster.network)[0].failure == cluster.failure


def test_reframing_when_stable_brings_every_counter_back_to_zero():
    overrides = {"controller.kind": "reframing", "controller.reframe_after": "stable", "controller.kp": 50}
    outcome = predict.simulate(emulator.load(PAIR | {"boot": {}}, overrides | {"node.n0.offset": "4000 ppm"}))
    counters = outcome.counters["n1"]["occupancy"][:, 0]
    assert counters.max() in (39, 40, 41)
    assert abs(counters[-1]) <= 2


def test_a_slip_after_too_short_a_boot_says_so(tmp_path):
    nodes = [{"name": f"n{i}", "offset": f"{100 * i} ppm"} for i in range(10)]
    config = {
        "topology": {"kind": "line", "nodes": 10},
        "node": nodes,
        "defaults": {"link": {"capacity": 16}},
        "controller": {"kp": 10, "poll_period": 2000},
        "run": {"ticks": 4_000_000},
        "boot": {},
    }
    assert emulator.predict(config, out=tmp_path / "ample", report=False).ok
    result = emulator.predict(
        config, overrides={"boot.stable_for": "100 us"}, out=tmp_path / "short", report=False
    )
    assert result.status in ("underflow", "overflow")
    assert "too slowly for a boot.stable_for of 100 µs" in result.summary["error"]["message"]


def test_the_default_stable_for_allows_for_a_wide_margin():
    config = {
        "topology": {"kind": "line", "nodes": 4},
        "node": [{"name": f"n{i}", "offset": f"{100 * i} ppm"} for i in range(4)],
        "defaults": {"link": {"capacity": 16}},
        "controller": {"kp": 0.3, "poll_period": 20_000},
        "run": {"ticks": 30_000_000},
        "boot": {"stable_margin": 1000},
    }
    assert predict.simulate(emulator.load(config)).failure is None


def test_a_run_on_real_processes_is_verified_stored_and_repeated(tmp_path):
    config = booting_config(3, groom=False)
    config["app"]["isolate"] = True
    result = emulator.run(config, out=tmp_path / "run", verify=True)
    assert (result.status, result.summary["verified"]) == ("ok", ["the twin", "predict"])
    predicted = emulator.predict(result.directory, out=tmp_path / "predicted")
    assert result.summary["boot"] == predicted.summary["boot"]
    assert result.counters == predicted.counters and len(result.counters) > 100
    assert result.latencies == predicted.latencies
    assert emulator.twin(result.directory, out=tmp_path / "twin").results == result.results
    page = (result.directory / "report.html").read_text()
    emulator.api.report_on(result.directory)
    assert (result.directory / "report.html").read_text() == page


def test_power_on_with_no_boot_gives_a_warning_and_changes_nothing():
    network = emulator.load(PAIR, {"node.n0.power_on": "1 ms"})
    assert network.fingerprint == emulator.load(PAIR).fingerprint
    assert ["there is no [boot]" in warning.message for warning in network.setting_warnings] == [True]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"boot.groom": {"n0->n1": 5}}, "no latency for n1->n0"),
        ({"boot.groom": {"n0->n1": 5, "n1->n0": 5, "a->b": 1}}, "no link a->b"),
        ({"boot.groom": {"n0": 5}}, "is not a link"),
        ({"boot.groom": "missing.csv"}, "there is no file"),
        ({"boot.stable_margin": -1}, "stable_margin"),
        ({"controller.kind": "reframing", "controller.reframe_after": "stable"}, r"Add \[boot\]"),
    ],
    ids=str,
)
def test_mistakes_are_refused(overrides, words):
    with pytest.raises(emulator.InputError, match=words):
        emulator.load(PAIR, overrides)
