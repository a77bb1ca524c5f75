"""A setting that does nothing gives a warning, and one that does something gives none."""

import re

import pytest

import emulator
from emulator.app_names import BUNDLED_APPS, BUNDLED_PARAMS
from emulator.config import effects, examples, writing
from tests.support import ROOT

PAIR = {"run": {"ticks": 100}, "topology": {"kind": "line", "nodes": 2}}
OWN = [{"name": "n0", "offset": "1 ppm"}, {"name": "n1", "offset": "2 ppm"}]
OWN_APPS = [{"name": "n0", "app": "life"}, {"name": "n1", "app": "life"}]
TASK = [{"name": "t", "ticks": 5}]


def messages(tables=None, overrides=()):
    return [warning.message for warning in emulator.load(PAIR | (tables or {}), overrides).setting_warnings]


def frequency_fault(at, offset):
    return {"at": at, "kind": "frequency", "node": "n0", "offset": offset}


@pytest.mark.parametrize(
    ("tables", "overrides", "expected"),
    [
        (
            {},
            ["run.duration="],
            "--set run.duration: this does nothing, since the length is given by run.ticks",
        ),
        ({"run": {"duration": "1 us"}}, ["run.ticks="], "write --set run.duration="),
        ({}, ["run.strict=false"], "a slip always ends a run under exact timing"),
        ({}, ["run.seed=2"], "nothing is drawn at random"),
        ({"node": OWN}, ["defaults.node.spread=5ppm"], "--set defaults.node.spread: this does nothing"),
        ({"node": OWN, "defaults": {"node": {"spread": "5 ppm"}}}, [], "defaults.node.spread: this does"),
        ({"node": OWN, "defaults": {"node": {"spread": "5 ppm"}}}, ["run.ticks=5"], "defaults.node.spread"),
        ({"node": [{"name": "n0", "offset": "1 ppm", "spread": "2 ppm"}]}, [], "node[0].spread: this does"),
        (
            {"link": [{"between": ["n0", "n1"], "capacity": 8}]},
            ["defaults.link.capacity=128"],
            "has a capacity of its own",
        ),
        (
            {"node": [{"name": "n0", "wander": "1 ppm"}, {"name": "n1", "wander_time": "1 ms"}]},
            [],
            "node[1].wander_time: this does nothing",
        ),
        ({"node": OWN_APPS}, ["app.use=voter"], "every node has an app of its own"),
        ({"node": OWN_APPS}, ["app.params.tile=4"], "which gets only that node's params"),
        ({"defaults": {"node": {"app": "life"}}}, ["app.use=voter"], "takes the place of [app]"),
        ({}, ["app.params.size=4"], "n0 runs probe, which takes none"),
        ({"task": TASK}, ["app.params.size=4"], "the nodes run tasks"),
        ({"app": {"use": "allreduce"}}, ["app.params.lenght=4"], "Did you mean length?"),
        ({"controller": {"kind": "none", "delay": 5}}, [], "controller.delay does nothing"),
        ({"controller": {"kind": "none"}}, ["defaults.link.set_point=5"], "set_point does nothing"),
        ({"controller": {"step": "5 ppm", "limit": "4 ppm"}}, [], "would go past controller.limit"),
        ({"fault": [frequency_fault("1 ns", "0 ppm")]}, [], "sets the value that already holds"),
        (
            {"fault": [frequency_fault("1 ns", "1 ppm"), frequency_fault("1 ns", "2 ppm")]},
            [],
            "another replaces it at the same time",
        ),
    ],
)
def test_a_setting_without_effect_gives_one_warning(tables, overrides, expected):
    (message,) = messages(tables, overrides)
    assert expected in message


@pytest.mark.parametrize(
    ("tables", "overrides"),
    [
        ({}, ["run.ticks="]),
        ({}, ["node.n0.app=life", "node.n0.params.tile=4", "node.n1.params.tile=4"]),
        ({}, ["run.ticks=5", "run.duration="]),
        ({}, ["run.timing=live", "run.strict=false"]),
        ({}, ["run.seed=2", "defaults.node.spread=5ppm"]),
        ({"node": OWN[:1]}, ["defaults.node.spread=5ppm"]),
        ({"defaults": {"node": {"spread": "5 ppm"}}}, ["node.n0.offset=1ppm", "node.n1.offset=2ppm"]),
        ({"app": {"use": "voter"}}, ["node.n0.app=life", "node.n1.app=life"]),
        ({"fault": [frequency_fault("1 ns", "1 ppm"), frequency_fault("2 ns", "0 ppm")]}, []),
    ],
)
def test_a_setting_with_an_effect_gives_none(tables, overrides):
    assert messages(tables, overrides) == []


@pytest.mark.parametrize("name", examples.names())
def test_no_example_has_one_even_once_a_run_has_stored_it(name, tmp_path):
    network = emulator.load(name)
    (tmp_path / "config.toml").write_text(writing.dumps(network))
    assert network.setting_warnings == emulator.load(tmp_path).setting_warnings == ()


def test_a_loaded_network_keeps_its_warnings_under_more_overrides_unless_they_mend_them():
    network = emulator.load(PAIR, ["run.duration=", "app.params.tile=4"])
    assert len(network.setting_warnings) == 2
    (left,) = emulator.load(network, ["app.use=life"]).setting_warnings
    assert "run.duration" in left.message


@pytest.mark.parametrize(
    ("command", "override", "warned"),
    [
        (emulator.predict, "transport.loss=0.1", True),
        (emulator.predict, "app.use=life", True),
        (emulator.predict, "node.n0.app=life", True),
        (emulator.predict, "run.timing=live", True),
        (emulator.predict, "controller.kp=3", False),
        (emulator.twin, "controller.kp=3", True),
        (emulator.twin, "defaults.link.jitter=1ns", True),
        (emulator.twin, "metrics.port=9400", True),
        (emulator.twin, "defaults.link.latency=8ns", False),
        (emulator.run, "node.n0.address=127.0.0.1:9000", True),
    ],
)
def test_an_override_that_the_command_has_no_use_for(command, override, warned, tmp_path):
    result = command(PAIR, overrides=[override], out=tmp_path, report=False)
    assert result.ok
    assert [warning["kind"] for warning in result.warnings] == ["setting_ignored"] * warned


def test_the_twin_does_use_the_controller_to_date_faults(tmp_path):
    tables = PAIR | {"fault": [frequency_fault("1 ns", "5 ppm")]}
    assert emulator.twin(tables, overrides=["controller.kp=3"], out=tmp_path, report=False).warnings == []


@pytest.mark.parametrize("name", BUNDLED_APPS)
def test_the_listed_parameters_are_those_that_the_bundled_application_reads(name):
    source = (ROOT / "emulator" / "apps" / f"{name}.py").read_text(encoding="utf-8")
    assert set(re.findall(r'self\.params(?:\.get\(|\[)"(\w+)"', source)) == set(BUNDLED_PARAMS[name])


def test_a_run_directory_comes_before_an_example_of_the_same_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "paper").mkdir()  # any other folder does not
    assert len(emulator.load("paper").nodes) == 4
    emulator.predict(PAIR, out="ring", report=False)
    assert len(emulator.load("ring").nodes) == 2
    assert "example ring is not used" in emulator.load("ring").setting_warnings[0].message
    assert emulator.load("./ring").setting_warnings == ()


@pytest.mark.parametrize(
    ("faults", "expected"),
    [
        ([("crash", 1), ("restart", 1)], "are both at 1 us, so it would be down for no time"),
        ([("restart", 1), ("crash", 1)], "are both at 1 us, so it would be down for no time"),
        ([("crash", 1), ("crash", 2), ("restart", 2)], 'Write the "restart" first'),
        ([("restart", 1)], 'follows no "crash"'),
    ],
)
def test_faults_at_one_time_are_refused_for_that_reason(faults, expected):
    entries = [{"kind": kind, "at": f"{at} us", "node": "n0"} for kind, at in faults]
    with pytest.raises(emulator.InputError, match=expected):
        emulator.load(PAIR | {"fault": entries})


def test_a_parameter_is_not_cut_short_at_a_hash():
    assert emulator.load(PAIR, ["app.use=voter", "app.params.message=1#2"]).nodes[0].app.params == {
        "message": "1#2"
    }


def test_the_twin_has_a_use_for_the_poll_period_if_an_application_may_end_the_run():
    overrides = {"controller.poll_period": 2000, "controller.kp": 3}
    warned = list(effects.for_twin(emulator.load("kvstore", overrides), overrides))
    assert [message.split()[1] for message in warned] == ["controller.kp"]
