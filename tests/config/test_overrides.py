import re
import tomllib
from dataclasses import replace
from decimal import Decimal

import pytest

from emulator.config import dumps, load
from emulator.errors import InputError
from emulator.model.network import FaultKind, OnNodeLost, Timing
from tests.support import CASES

ONE_WAY = CASES / "one-way.toml"
TORUS = {"topology": {"kind": "torus", "shape": [2, 3]}, "run": {"ticks": 10}}


def changed_links(source, *settings):
    before, after = load(source).links, load(source, settings).links
    return {new.name: new.frame_size for old, new in zip(before, after, strict=True) if old != new}


def test_values_are_toml_or_else_strings():
    settings = ["app.params.a=2", "app.params.b=[1, 2.5]", "app.params.c=x=y", 'app.params."d.e"="3"']
    assert load(TORUS, settings).nodes[0].app.params == {"a": 2, "b": [1, 2.5], "c": "x=y", "d.e": "3"}
    assert load(TORUS, ["controller.kp=1", " controller.kp = 2 "]) == load(TORUS, {"controller.kp": 2})


def test_nodes_by_name_or_position():
    assert load(TORUS, ["node.n4.offset=-3 ppm"]).nodes[4].offset_ppm == -3
    assert load(ONE_WAY, ["node.b.offset=1ppm"]) == load(ONE_WAY, ["node[1].offset=1ppm"])
    odd = {"node": [{"name": "a.b"}, {"name": "0"}]}
    nodes = load(odd, ["node.a.b.params.x.y=1", "node.0.start_tick=7"]).nodes
    assert (nodes[0].app.params, nodes[1].start_tick) == ({"x": {"y": 1}}, 7)


def test_links_by_their_ends():
    assert changed_links(TORUS, "link.n1->n0.frame_size=3") == {"n1->n0": 3}
    assert changed_links("paper", "link.n2->n1.frame_size=3") == {"n2->n1": 3}
    assert changed_links("paper", "link.n2<->n1.frame_size=3") == {"n1->n2": 3, "n2->n1": 3}
    assert changed_links(ONE_WAY, "link.a->c.frame_size=2", "link.a<->c.frame_size=3") == {
        "a->c": 3,
        "c->a": 3,
    }
    assert changed_links(ONE_WAY, "link.1.frame_size=3") == {"b->c": 3}


def test_faults_tasks_and_channels():
    assert load("faults", ["fault[2].offset=7ppm"]).faults[4].value == 7
    tasks = [{"name": "a", "ticks": 1}, {"name": "b", "ticks": 1}]
    source = TORUS | {"task": tasks, "channel": [{"source": "a", "target": "b"}]}
    network = load(source, ["task.b.ticks=9", "channel.a->b.lag=2"])
    assert (network.tasks[1].ticks, network.channels[0].lag) == (9, 2)


def test_an_empty_value_removes_a_key():
    assert load(ONE_WAY, ["run.ticks="]).run.ticks is None
    assert load(ONE_WAY, {"controller.kp": None}).controller.kp not in (0, 11)
    assert load(ONE_WAY, ["run.seed=", "app.params="]) == load(ONE_WAY)
    assert load("faults", ["fault="]).faults == ()


def test_a_key_displaces_its_alternative():
    assert load(TORUS, ["run.duration=1ms"]).run.ticks == 125_000
    assert load("faults", ["run.ticks=5"]).run.ticks == 5
    assert abs(load(ONE_WAY, ["node.a.spread=1ppm"]).nodes[0].offset_ppm) <= 1
    assert len(load(TORUS, ["topology.kind=line"]).links) == 10
    assert len(load("ring", ["topology.kind=mesh", "topology.shape=[3, 3]"]).nodes) == 9


@pytest.mark.parametrize("resolved", [False, True])
def test_a_new_kind_drops_what_only_the_old_one_used(resolved):
    source = load(ONE_WAY) if resolved else ONE_WAY
    pi = load(ONE_WAY).controller
    assert load(source, ["controller.kind=proportional"]).controller == replace(pi, kind="proportional", ki=0)
    none = load(source, ["controller.kind=none"])
    assert none.controller == replace(pi, kind="none", kp=0, ki=0)
    reframing = load(none, ["controller.kind=reframing"])
    assert reframing.controller.kp > 0 and reframing.controller.reframe_after > 0
    assert load(reframing, ["controller.kind=pi"]).controller.ki > 0
    assert load(source, ["controller.kind=my.module:Law"]).controller.kp == 0


def test_a_resolved_network_takes_another_timing_and_other_defaults():
    live = load(load("ring"), ["run.timing=live", "run.strict=true", "defaults.link.latency=1us"])
    assert live.name == "ring" and live.run.slowdown > 1
    assert {link.latency_s for link in live.links} == {Decimal("1e-6")}
    assert load(live, ["run.timing=exact"]).run == replace(live.run, timing="exact")


def test_a_path_on_the_command_line_may_start_from_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").touch()
    monkeypatch.chdir(tmp_path)
    assert load("ring", ["app.use=mine.py:App"]).nodes[0].app.use == f"{tmp_path / 'mine.py'}:App"


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("controller.kp", "this is not KEY=VALUE"),
        ("controller.kpp=2", '--set controller.kpp: unknown key. Did you mean "kp"?'),
        ("controller.kpp=", 'Did you mean "kp"?'),
        ("controler.kp=2", '--set controler.kp: unknown key. Did you mean "controller"?'),
        ("kp=2", "belongs under [controller]"),
        ("controller.kp=fast", '--set controller.kp: "fast" does not fit here'),
        ("controller.ki=1", 'does nothing with kind = "proportional"'),
        ("run.ticks.x=1", "run.ticks is not a table"),
        ("run.ticks=2.000", "ambiguous"),
        ("node.offset=1ppm", "or defaults.node.offset for all"),
        ("node.N1.offset=1ppm", '--set node.N1.offset: there is no node "N1". Did you mean "n1"?'),
        ("node[0].offset=1ppm", "The file has 0 [[node]]"),
        ("link.n0->n4.latency=1us", "there is no link n0->n4 to change"),
        ("link.n0-n1.latency=1us", "Write link.A->B.latency"),
        ("task.x.ticks=1", 'there is no task "x"'),
    ],
)
def test_refusals_name_the_override(setting, message):
    with pytest.raises(InputError, match=re.escape(message)):
        load(TORUS, [setting])


def test_overrides_apply_to_a_loaded_network_whose_fields_are_enums():
    document = {
        "topology": {"kind": "ring", "nodes": 3},
        "run": {"timing": "live", "slowdown": 1e6, "on_node_lost": "continue"},
        "controller": {"kind": "pi", "kp": 1.5, "ki": 0.25},
        "fault": [
            {"at": "1 ms", "kind": "crash", "node": "n1"},
            {"at": "2 ms", "kind": "latency", "between": ["n0", "n2"], "latency": "1 us"},
        ],
    }
    network = load(document)
    changed = load(network, ["run.ticks=7"])
    assert changed == replace(network, run=replace(network.run, ticks=7))
    assert changed.run.timing is Timing.LIVE
    assert changed.run.on_node_lost is OnNodeLost.CONTINUE
    assert changed.faults[0].kind is FaultKind.CRASH
    assert load(network, {"run.timing": Timing.EXACT}) == network.as_exact()

    text = dumps(changed)
    assert text == dumps(load(document, ["run.ticks=7"]))
    assert text == dumps(load(tomllib.loads(text)))
    assert dumps(load(changed, ["run.ticks="])) == dumps(network)
    for line in ('timing = "live"', 'on_node_lost = "continue"', 'kind = "pi"', 'kind = "crash"'):
        assert line in text.splitlines()
