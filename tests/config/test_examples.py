"""The general examples, on real clusters. Those of the bundled applications are tested with them."""

import re
import tomllib

import pytest

import emulator
from emulator.analysis.check.boot import study_of
from emulator.config import examples, load
from tests.support import CASES


@pytest.mark.parametrize("name", examples.names())
def test_check_finds_nothing_wrong(name):
    assert study_of(load(name)).risks == []


def test_paper(tmp_path):
    assert load("paper") == load(CASES / "paper.toml")
    result = emulator.run("paper", out=tmp_path, report=False)
    assert result.ok and result.summary["converged"]
    for node in result.summary["nodes"].values():
        assert node["frequency_hz"] == pytest.approx(1.494e9, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "shorter"),
    [("ring", "run.ticks=50_000"), ("fpga", "run.ticks=75_000"), ("live", "run.duration=1s")],
)
def test_a_shortened_run_measures_every_logical_latency(name, shorter, tmp_path):
    result = emulator.run(name, overrides=[shorter], out=tmp_path, report=False)
    assert result.ok
    assert all(result.results[link.target][link.source] == link.logical_latency for link in load(name).links)


def test_faults_run_as_predicted(tmp_path):
    faults = tomllib.loads(examples.path("faults").read_text(encoding="utf-8"))["fault"]
    sooner = [f"fault[{i}].at={int(fault['at'].split()[0]) * 50}us" for i, fault in enumerate(faults)]
    settings = {"overrides": [*sooner, "run.duration=800us"], "report": False}
    result = emulator.run("faults", out=tmp_path / "run", **settings)
    assert result.ok
    assert {event.kind for event in result.events} == {fault["kind"] for fault in faults}
    assert result.buffers == emulator.predict("faults", out=tmp_path / "predict", **settings).buffers


@pytest.mark.parametrize("name", ["ring", "live", "faults", "fpga"])
def test_each_converges_at_its_full_length(name, tmp_path):
    result = emulator.predict(name, overrides=["run.record_every=5"], out=tmp_path, report=False)
    assert result.ok and result.summary["converged"]


def test_fpga_has_the_rigs_figures_and_holds_the_widest_offsets(tmp_path):
    network = load("fpga", [f"node.n{i}.offset={8 if i < 4 else -8}ppm" for i in range(8)])
    controller = network.controller
    assert (len(network.links), {link.capacity for link in network.links}) == (56, {512})
    assert (controller.kp, controller.step_ppm, controller.poll_period / 125e6) == (0.02, 0.01, 200e-6)
    assert study_of(network).risks == []
    result = emulator.predict(network, overrides=["run.record_every=5"], out=tmp_path, report=False)
    assert result.summary["converged"]


@pytest.mark.parametrize("name", ["ring", "live"])
def test_what_is_commented_out_works_when_it_is_put_in(name):
    text = examples.path(name).read_text(encoding="utf-8")
    assert load(tomllib.loads(re.sub(r"(?m)^# (\[|\w+ = )", r"\1", text))) != load(name)
