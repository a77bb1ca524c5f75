"""The `controller` of a [[node]]."""

import tomllib

import pytest

import emulator
from emulator import InputError
from emulator.config import dumps, load
from emulator.deploy import plan

RING = {"topology": {"kind": "ring", "nodes": 4}, "defaults": {"node": {"spread": "50 ppm"}}}
HALF = """
from emulator import Controller

class Half(Controller):
    def update(self, sample):
        return self.params["gain"] * sample.error / 2
"""


def ring(shared, **own):
    nodes = [{"name": name, "controller": table} for name, table in own.items()]
    return RING | {"controller": shared, "node": nodes}


def test_each_key_falls_back_and_the_whole_is_written_out():
    shared = {"kind": "pi", "kp": 20, "limit": "90 ppm", "delay": 7}
    network = load(
        ring(shared, n0={"kind": "none"}, n1={"kp": 10, "step": "1 ppm"}, n2={"kind": "reframing"})
    )
    fixed, gentle, reframing, usual = network.controllers
    assert (fixed.kp, fixed.limit_ppm, fixed.delay) == (0, None, 7)
    assert (gentle.kind, gentle.kp, gentle.limit_ppm, gentle.step_ppm) == ("pi", 10, 90, 1)
    assert gentle.ki == pytest.approx(usual.ki / 2, rel=0.1)
    assert (reframing.kp, reframing.ki) == (20, 0)
    assert reframing.reframe_after > 0
    again = load(tomllib.loads(dumps(network)))
    assert again == network
    assert again.fingerprint == network.fingerprint != load(ring(shared)).fingerprint


def test_a_controller_that_is_the_networks_changes_nothing():
    plain = load(ring({"kp": 20}))
    assert load(ring({"kp": 20}, n1={"kp": 20}, n2={})).fingerprint == plain.fingerprint


def test_a_few_nodes_may_steer_by_a_gain_that_the_rest_do_not_use():
    network = load(ring({"kind": "none", "kp": 20}, n1={"kind": "proportional"}))
    assert [each.kp for each in network.controllers] == [0, 20, 0, 0]
    assert load(tomllib.loads(dumps(network))) == network


def test_an_overridden_kind_drops_the_keys_that_it_cannot_use():
    config = ring({"kp": 20}, n0={"kp": 5}, n1={"kind": "pi"})
    assert [each.kp for each in load(config, ["node.n0.controller.kind=none"]).controllers] == [0, 20, 20, 20]
    assert [each.kp for each in load(config, ["controller.kind=none"]).controllers] == [0, 20, 0, 0]


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ("node.n0.controller.poll_period=5", "all nodes have the same poll_period"),
        ("node.n0.controller.delay=5", r"Move it to \[controller\]"),
        ("node.n0.controller.ki=5", 'does nothing with kind = "proportional"'),
        ("node.n0.controller.kind=nun", '"nun" is not bundled'),
        ("node.n9.controller.kind=none", 'there is no node "n9"'),
        ("node.n0.controller={kind='reframing', reframe_after='stable'}", r"Add \[boot\]"),
        ("defaults.node.controller.kp=5", r"is \[controller\]"),
    ],
)
def test_mistakes_are_named(setting, said):
    with pytest.raises(InputError, match=said):
        load(RING, [setting])


def test_a_users_class_at_one_node_runs_verifies_and_reaches_the_containers(tmp_path):
    (tmp_path / "half.py").write_text(HALF)
    config = ring({"kp": 20}, n0={"kind": "none"}, n1={"kind": f"{tmp_path}/half.py:Half"})
    network = load(config, ["node.n1.controller.params.gain=40", "run.ticks=20_000"])
    assert network.setting_warnings == ()
    result = emulator.run(network, out=tmp_path / "run", verify=True)
    assert result.summary["status"] == "ok"
    assert load(tmp_path / "run") == network

    same = load(ring({"kp": 20}, n0={"kind": "none"}), ["run.ticks=20_000"])
    emulator.predict(same, out=tmp_path / "same")
    assert (tmp_path / "run/clocks.csv").read_text() == (tmp_path / "same/clocks.csv").read_text()

    files = plan.make(network).payload().files
    assert files["code/0/half.py"] == HALF.encode()
    inside = load(tomllib.loads(files["config.toml"].decode()), check_files=False)
    assert inside.controller_of("n1").kind == "/etc/bittide/code/0/half.py:Half"
    assert inside.fingerprint == network.fingerprint
