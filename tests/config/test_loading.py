import subprocess
import sys
import tomllib
from decimal import Decimal

import numpy as np
import pytest

from emulator.app_names import BUNDLED_APPS
from emulator.config import dumps, examples, load
from emulator.errors import InputError
from emulator.model.network import Code, Fault
from emulator.programs.loading import load_app
from tests.support import CASES

RING = {"topology": {"kind": "ring", "nodes": 4}}

EVERYTHING = """
[run]
timing = "live"
duration = "3 ms"
seed = 0
strict = true
peer_timeout = "1.5 min"
on_node_lost = "continue"
record_every = 3
calendar = "my calendar.json"

[topology]
kind = "ring"
nodes = 3

[defaults.node]
spread = "±8 ppm"
wander = "0.3 ppm"

[defaults.link]
latency = "2.03 µs"
jitter = "0.1 ns"

[[node]]
name = "n1"
start_tick = -99_000_000_000_000_000_001
address = "[::1]:9000"
wander = 0
ramp = "1 ppm/min"
params = { size = 2.0, deep = { list = [{ a = 1 }, { a = [] }], "odd key" = 1979-05-27 } }

[[node]]
name = "Zoë.2"
app = "code.py:Other"
frequency = "125.001 MHz"

[[link]]
source = "Zoë.2"
target = "n0"
occupancy = 0
drift = "2 ns/s"

[controller]
kind = "code.py:Law"
params = { gain = 0.1 }
step = "10 ppb"
limit = "0 ppm"

[app]
use = "code.py:Mine"
params = { size = 2, word = "a\\n\\"b" }

[transport]
loss = 0.1
datagram_size = 1200
key_file = "key"

[metrics]
port = 9400

[[fault]]
at = "2 ms"
kind = "corrupt"
between = ["n0", "n1"]
rate = 0

[[fault]]
at = "0 s"
kind = "frequency"
node = "n2"
offset = "0 ppm"

[[task]]
name = "a"
ticks = 4
use = "code.py:work"
params = { taps = 3 }

[[task]]
name = "b"
node = "n0"
ticks = 1e2

[[channel]]
source = "a"
target = "b"
frames = 2
"""


@pytest.fixture
def everything(tmp_path):
    folder = tmp_path / "my folder"
    folder.mkdir()
    for name in ("code.py", "key", "my calendar.json"):
        (folder / name).write_text("raise SystemExit")
    (folder / "all of it.toml").write_text(EVERYTHING, encoding="utf-8")
    return folder / "all of it.toml"


def latencies(network):
    return {link.name: link.logical_latency for link in network.links}


def test_logical_latencies_of_the_reference_cases():
    expected = {"a->b": -1004945, "b->c": 5318, "c->a": 1000054, "a->c": -999926}
    assert latencies(load(CASES / "one-way.toml")) == expected
    assert set(latencies(load(CASES / "live-ring.toml")).values()) <= set(range(454, 459))
    assert set(latencies(load(CASES / "speed-ring.toml")).values()) == {64}
    assert all(link.logical_latency == 51 + (link.source > "n2") for link in load("paper").links)


def test_a_tie_is_settled_from_the_decimals_as_written():
    assert set(latencies(load(RING, ["defaults.link.latency=244 ns"])).values()) == {32 + 30}


def test_every_key_arrives(everything):
    network, code = load(everything), str(everything.with_name("code.py"))
    n0, n1, _, zoe = network.nodes
    assert network.name == "all of it"
    assert (network.run.ticks, network.run.seed, network.run.peer_timeout_s) == (375_001, 0, 90)
    assert network.run.calendar == str(everything.with_name("my calendar.json"))
    assert (n0.wander_ppm, n0.wander_time_s, n1.wander_ppm, n1.wander_time_s) == (0.3, 8e-4, 0, 0)
    assert (n1.start_tick, n1.ramp_ppm_per_s) == (-99 * 10**18 - 1, 1 / 60)
    assert n0.app == Code(f"{code}:Mine", {"size": 2, "word": 'a\n"b'})
    assert (n1.app.use, set(n1.app.params)) == (n0.app.use, {"size", "word", "deep"})
    assert zoe.app == Code(f"{code}:Other")
    link = network.links[-1]
    assert (link.capacity, link.occupancy, link.set_point) == (64, 0, 0)
    assert (link.jitter_s, link.drift_s_per_s, network.links[0].jitter_time_s) == (1e-10, 2e-9, 512e-9)
    assert (network.controller.step_ppm, network.controller.limit_ppm) == (0.01, 0)
    assert network.faults == (
        Fault(0, "frequency", node="n2", value=0),
        Fault(0.002, "corrupt", source="n0", target="n1", value=0),
        Fault(0.002, "corrupt", source="n1", target="n0", value=0),
    )
    assert [(task.ticks, task.code) for task in network.tasks] == [
        (4, Code(f"{code}:work", {"taps": 3})),
        (100, None),
    ]


@pytest.mark.parametrize("source", [*examples.names(), *sorted(CASES.glob("*.toml"))], ids=str)
def test_a_dump_loads_as_an_equal_network(source):
    network = load(source)
    assert load(tomllib.loads(dumps(network))) == network


def test_a_dump_finds_its_files_from_where_it_is_saved(everything, tmp_path):
    network, real, alias = load(everything), tmp_path / "runs" / "one", tmp_path / "alias"
    real.mkdir(parents=True)
    alias.symlink_to(real)
    (alias / "config.toml").write_text(dumps(network, relative_to=alias), encoding="utf-8")
    assert '"../../my folder/code.py:Mine"' in (real / "config.toml").read_text(encoding="utf-8")
    assert load(alias / "config.toml") == load(real) == network
    assert type(load(real).node("n1").app.params["size"]) is float

    everything.with_name("code.py").unlink()
    assert load(real, check_files=False) == network
    with pytest.raises(InputError, match=r"there is no file .*code\.py"):
        load(real)


def test_a_dump_leaves_nothing_to_derive_or_draw():
    network = load(RING, ["controller.kind=pi", "run.timing=live", "defaults.node.spread=50ppm"])
    again = load(tomllib.loads(dumps(network)), ["run.seed=2", "controller.poll_period=7"])
    assert again.nodes == network.nodes
    assert (again.controller.kp, again.controller.ki) == (network.controller.kp, network.controller.ki)
    assert again.run.slowdown == network.run.slowdown


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding, line_end):
    text = (CASES / "one-way.toml").read_text(encoding="utf-8")
    text = (
        text.replace("MHz", "mhz").replace("ppm", "PPM").replace("400_000", "4e5").replace("= 96", "= 96.0")
    )
    (tmp_path / "saved.toml").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert load(tmp_path / "saved.toml") == load(CASES / "one-way.toml")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, (64, 32, 32)),
        ({"capacity": 101}, (101, 50, 50)),
        ({"occupancy": 100}, (200, 100, 100)),
        ({"occupancy": 0, "capacity": 9}, (9, 0, 0)),
        ({"set_point": 0}, (64, 32, 0)),
    ],
)
def test_a_buffers_figures_follow_from_each_other(given, expected):
    link = load(RING | {"defaults": {"link": given}}).links[0]
    assert (link.capacity, link.occupancy, link.set_point) == expected


def test_one_direction_wins_over_both_and_both_over_the_defaults():
    one_way = {"source": "n1", "target": "n0", "capacity": 10}
    both = {"between": ["n0", "n1"], "capacity": 20, "frame_size": 3}
    for entries in [one_way, both], [both, one_way]:
        links = load(RING | {"link": entries, "defaults": {"link": {"capacity": 30}}}).links
        assert [(link.capacity, link.frame_size) for link in links[:3]] == [(20, 3), (10, 3), (30, 8)]
        assert len(links) == 8


def test_zero_is_a_value():
    spread = RING | {"defaults": {"node": {"spread": "9 ppm", "start_tick": 5}}}
    network = load(
        spread, ["controller.kp=0", "node.n0.offset=0 ppm", "node.n1.spread=0", "node.n0.start_tick=0"]
    )
    assert network.controller.kp == 0
    assert [bool(node.offset_ppm) for node in network.nodes] == [False, False, True, True]
    assert [node.start_tick for node in network.nodes] == [0, 5, 5, 5]
    assert load(RING, ["controller.kind=pi", "controller.ki=0"]).controller.ki == 0
    assert load(spread, ["run.seed=0"]).nodes != load(spread).nodes


def test_offsets_are_drawn_by_seed_and_name_alone():
    few, many = (
        [
            node.offset_ppm
            for node in load(RING, ["defaults.node.spread=100ppm", f"topology.nodes={count}"]).nodes
        ]
        for count in (3, 1000)
    )
    assert few == many[:3] == [Decimal(text) for text in ("-68.363", "93.7863", "-38.4508")]
    assert -100 <= min(many) < -99 and 99 < max(many) <= 100
    assert abs(sum(many) / 1000) < 6


def test_large_counts_are_exact():
    assert load(RING, ["node.n0.start_tick=1e30"]).nodes[0].start_tick == 10**30
    assert load(RING, ["node.n0.start_tick=9007199254740993.0"]).nodes[0].start_tick == 2**53 + 1


def test_a_lone_node_and_separate_parts_are_networks():
    assert load({"node": [{"name": "a"}], "controller": {"kind": "reframing"}}).links == ()
    parts = {
        "node": [{"name": name} for name in "abcde"],
        "link": [{"between": ["a", "b"]}, {"between": ["c", "d"]}],
    }
    assert load(parts, ["controller.kind=pi"]).controller.ki > 0


def test_a_dictionary_may_hold_python_values_and_is_left_alone():
    source = {"topology": {"kind": "mesh", "shape": (2, np.int64(2))}, "controller": {"kp": np.float64(3)}}
    network = load(source, {"controller.kp": 4, "run.ticks": 1e3})
    assert (len(network.nodes), network.controller.kp, network.run.ticks) == (4, 4, 1000)
    assert source["controller"] == {"kp": 3}


@pytest.mark.parametrize(
    ("settings", "slowdown"),
    [
        ([], 490_000),  # 64 frames at 125 MHz, stretched to 0.25 s
        (["topology.nodes=64"], 2_000_000),  # and to four times that
        (["defaults.link.capacity=100_000"], 10_000),  # 8 links × 125 MHz, at 100,000 frames a second
        (["defaults.link.capacity=100_000", "controller.poll_period=10"], 25_000),
        (["defaults.node.frequency=100 Hz"], 1),
    ],
)
def test_the_default_slowdown(settings, slowdown):
    assert load(RING, ["run.timing=live", *settings]).run.slowdown == slowdown
    assert load(RING, settings).run.slowdown is None


def test_the_bundled_applications_are_those_that_can_be_loaded():
    for name in BUNDLED_APPS:
        code = load(RING, {"app.use": name}).nodes[0].app
        assert load_app(code).__name__.lower() == name


def test_a_file_with_its_gains_given_loads_without_heavy_imports():
    script = "import sys, emulator.config as c; c.load('paper'); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "msgspec" in modules
    assert not {"numpy", "networkx", "trio"} & set(modules)


def test_a_torus_of_ten_thousand_nodes_is_derived_and_dumped():
    network = load({"topology": {"kind": "torus", "shape": [22, 22, 22]}, "controller": {"kind": "pi"}})
    slowest_mode = 2 - 2 * np.cos(2 * np.pi / 22)
    assert network.controller.ki == pytest.approx(
        1e-6 * network.controller.kp**2 * slowest_mode / 2, rel=0.03
    )
    assert dumps(network).count("between") == 3 * 22**3
