import json
import re

import pytest

import emulator
from emulator.config import examples
from tests.support import ROOT
from tests.support.processes import write_config

TWO_NODES = """
topology = {kind = "line", nodes = 2}
defaults = {node = {frequency = "1 MHz"}, link = {latency = "2 us"}}
task = [{name = "x", ticks = 3}, {name = "y", ticks = 4}]
"""


def test_the_calendar_is_printed_with_its_bound_and_what_sets_it(bittide):
    shown = bittide("schedule", "pipeline", "--set", "channel.level->amplify.lag=1", "--no-solver")
    assert shown.returncode == 0
    period, bound, latency = shown.stdout.splitlines()[:3]
    assert period == "period       65 ticks, the shortest possible"
    assert bound.startswith("lower bound  65 ticks, set by the feedback loop amplify -> level -> amplify")
    assert latency.startswith("latency      362 ticks")
    assert "n0->n1 at 30" in shown.stdout


def test_the_json_can_be_edited_checked_and_followed(bittide, tmp_path):
    printed = bittide("schedule", "pipeline", "--json").stdout
    assert printed == emulator.schedule("pipeline").to_json()
    calendar = json.loads(printed)
    assert calendar["tasks"][0] == {"name": "sample", "node": "n0", "start": 0, "ticks": 30}
    hops = [{"source": "n0", "target": "n1", "send": 30}]
    assert calendar["channels"][0] == {"source": "sample", "target": "smooth", "hops": hops}

    (tmp_path / "mine.json").write_text(json.dumps(calendar | {"period": 59}))
    refused = bittide("schedule", "pipeline", "--check", "mine.json")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert refused.stderr.startswith("mine.json: this calendar cannot be followed.")

    (tmp_path / "mine.json").write_text(json.dumps(calendar | {"period": 120}))
    config = tmp_path / "slow.toml"
    config.write_text(examples.path("pipeline").read_text().replace("[run]", '[run]\ncalendar = "mine.json"'))
    assert "120 ticks, 100.0% above the lower bound" in bittide("schedule", config).stdout
    followed = emulator.twin(config, out=tmp_path / "out", report=False)
    assert followed.results["n0"]["sample"]["iterations"] == len(range(0, 10_000, 120))


def test_a_cycle_with_no_lag_is_bad_input(bittide, tmp_path):
    channels = 'channel = [{source = "x", target = "y"}, {source = "y", target = "x"}]'
    (tmp_path / "loop.toml").write_text(TWO_NODES + channels)
    refused = bittide("schedule", "loop.toml")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert refused.stderr.startswith("loop.toml")
    assert "x -> y -> x" in refused.stderr
    assert "Traceback" not in refused.stderr


@pytest.mark.parametrize("command", ["check", "run", "twin", "export compose"])
def test_every_command_that_compiles_names_the_configuration_that_it_refuses(bittide, tmp_path, command):
    (tmp_path / "tasks.py").write_text("def idle(iteration, inputs): pass")
    task = {"ticks": 1, "use": "tasks.py:idle"}
    tables = {
        "run": {"ticks": 100},
        "topology": {"kind": "line", "nodes": 2},
        "task": [{"name": "x", **task}, {"name": "y", **task}],
        "channel": [{"source": "x", "target": "y"}, {"source": "y", "target": "x"}],
    }
    refused = bittide(*command.split(), write_config(tmp_path / "loop.toml", tables))
    assert (refused.returncode, refused.stdout) == (2, "")
    assert refused.stderr.startswith("loop: The tasks x -> y -> x form a cycle")


def test_a_configuration_with_no_tasks_is_named_once(bittide):
    assert bittide("schedule", "ring").stderr.startswith("ring: There is no [[task]]")


def test_the_example_in_the_manual_gives_what_the_manual_shows(tmp_path):
    page = (ROOT / "docs" / "schedules.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"```(?:toml|python)\n# (\S+)\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(text)
    result, calendar = re.findall(r"```json\n(.*?)```", page, re.DOTALL)
    assert emulator.schedule(tmp_path / "squares.toml").to_json() == calendar
    shown = emulator.twin(tmp_path / "squares.toml", out=tmp_path / "out", report=False).results["n2"]["show"]
    assert shown | {"digest": "…"} == json.loads(result)["show"]
    assert shown["last"] == sum(number**2 for number in range(shown["iterations"]))
