"""A boot as users see it: the terminal, the metrics, the report, and the bundled examples."""

import pytest
from prometheus_client import CollectorRegistry, generate_latest

import emulator
from emulator.cli.terminal import picture
from emulator.config import examples
from emulator.errors import InputError
from emulator.report.chart import Chart
from emulator.runtime.exporter import _StatusCollector
from tests.support.memory import MemoryCluster
from tests.support.pages import Page

PAIR = {
    "topology": {"kind": "line", "nodes": 2},
    "node": [{"name": "n0", "offset": "2000 ppm"}, {"name": "n1", "power_on": "30 us"}],
    "controller": {"kp": 50, "poll_period": 100},
    "run": {"ticks": 10},
    "boot": {},
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_terminal_and_the_metrics_follow_a_boot():
    network = emulator.load(PAIR, {"run.slowdown": 1000})
    cluster = MemoryCluster(network)
    seen = {}
    while not cluster.run(cluster.now_s + 0.005):
        statuses = {name: each.status(cluster.wall_s(name), 1) for name, each in cluster.members.items()}
        seen[statuses["n1"].boot.stage] = statuses
    assert [stage for stage in seen if stage in ("off", "settling", "started")] == [
        "off",
        "settling",
        "started",
    ]

    lines = picture(network, seen["settling"], 61, 100, 10).plain.splitlines()
    assert lines[0].startswith("Booting: ") and lines[0].endswith("of 2 links stable  1:01")
    assert lines[3].split()[:2] == ["n1", "settling"]
    (link,) = seen["settling"]["n1"].boot.links
    assert (link.counter, link.occupancy) == (pytest.approx(20, abs=1), pytest.approx(32, abs=3))
    assert lines[3].split()[4:6] == [str(link.counter), str(link.occupancy)]
    assert "1 off" in picture(network, seen["off"], 0, 100, 3).plain

    registry = CollectorRegistry()
    registry.register(_StatusCollector(lambda: seen["started"]["n1"]))
    page = generate_latest(registry).decode()
    (booted,) = cluster.records["n1"].boot.links
    assert 'bittide_boot_stage{node="n1",stage="started"} 1.0' in page
    assert (
        f'boot_measured_latency_ticks{{node="n1",source="n0",target="n1"}} {booted.measured_latency}.0'
        in page
    )


@pytest.mark.parametrize("timeout", ["10 ms", "40 us"])
def test_the_report_shows_a_boot_however_it_ends(timeout):
    result = emulator.predict(PAIR, overrides={"boot.timeout": timeout})
    page = Page(result)
    assert (result.ok, "never" in page.text) == (timeout == "10 ms", timeout != "10 ms")
    assert "Boot" in page.headings and page.count("line") == 2 + 2
    assert ("Booted in " in page.text) == result.ok
    assert ("ended during its boot" in page.text) != result.ok
    for figure_of_the_run in "Buffers held", "Last quarter", "Least held":
        assert (figure_of_the_run in page.text) == result.ok


def test_the_report_draws_a_buffers_ends_from_the_occupancy_on_which_it_is_centred(monkeypatch):
    levels = []
    monkeypatch.setattr(Chart, "level", lambda chart, value, label: levels.append((label, value)))
    emulator.predict(PAIR | {"defaults": {"link": {"capacity": 64, "occupancy": 20}}})
    assert levels[:2] == [("empty", -20), ("full", 44)]


APPLICATIONS = [
    name
    for name in examples.names()
    if (each := emulator.load(name)).tasks or each.nodes[0].app.use != "probe"
]


@pytest.mark.parametrize("name", APPLICATIONS)
def test_every_bundled_application_gives_the_same_after_a_boot(name):
    changes = {"run.seed": 3}
    if any(fault.tick is None for fault in emulator.load(name).faults):
        changes["fault"] = []
    plain = emulator.twin(name, overrides=changes, report=False)
    changes |= {"boot.groom": True, "defaults.node.power_on_spread": "100 us"}
    booted = emulator.run(name, overrides=changes, report=False)
    assert (booted.status, booted.results, booted.journal) == ("ok", plain.results, plain.journal)
    assert booted.summary["boot"]["started_s"] > 0


def test_the_rig_s_round_trips_are_those_measured_on_the_boards():
    result = emulator.predict(
        "rig", overrides={"boot.groom": False, "boot.stable_for": "250 ms"}, report=False
    )
    latencies = {(row.source, row.target): row.logical_latency for row in result.latencies}
    trips = {
        (one, other): there + latencies[other, one]
        for (one, other), there in latencies.items()
        if one < other
    }
    assert abs(trips.pop(("n0", "n2")) - 1307) <= 3
    assert abs(trips.pop(("n1", "n2")) - 86) <= 3
    assert 71 - 3 <= min(trips.values()) <= max(trips.values()) <= 78 + 3


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"boot": True}, "--set 'boot={}'"),
        ({"boot": False}, "--set boot=."),
        ({"boot.groom": "False"}, "true or false, in lower case"),
        ({"node.n0.controller": "none"}, 'controller = { kind = "none" }'),
        ({"boot.groom": "."}, "is a folder"),
    ],
)
def test_a_newcomer_s_spelling_of_a_boot_is_answered_with_the_right_one(overrides, words):
    with pytest.raises(InputError) as refusal:
        emulator.load(PAIR, overrides)
    assert words in str(refusal.value)


def test_latencies_that_a_boot_leaves_to_chance_are_not_passed_off_as_known(bittide):
    refused = bittide("lsn", "show", "ring", "--set", "boot.groom=false")
    assert (refused.returncode, "bittide predict" in refused.stderr) == (2, True)
    notes = emulator.check(PAIR, overrides={"boot.groom": False}).summary["notes"]
    assert any("groom = false" in note for note in notes)


def test_lsn_claims_nothing_that_a_boot_did_not_show(bittide):
    failed = emulator.predict(PAIR, overrides={"boot.timeout": "40 us"}, report=False)
    refused = bittide("lsn", "groom", failed.directory, failed.directory)
    assert (refused.returncode, "ended during its boot" in refused.stderr) == (2, True)
    predicted = emulator.predict(PAIR, report=False)
    assert "After a boot, counting frames needs" in bittide("lsn", "audit", predicted.directory).stdout
