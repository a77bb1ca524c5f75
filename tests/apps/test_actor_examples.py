"""The bundled key-value store and leader election."""

import inspect
import random
import tomllib
from collections import Counter

import pytest

import emulator
from emulator.apps.election import Election
from emulator.apps.kvstore import KVStore
from emulator.config import examples


def of_kind(result, kind):
    return [entry for entry in result.journal if entry["kind"] == kind]


def assert_serialisable(result):
    """Replay the journal on one dictionary: each commit read what stood, and each abort did not."""
    store = {f"account{number}": 100 for number in range(8)}
    for entry in result.journal:
        assert (entry["fields"]["read"].items() <= store.items()) == (entry["kind"] == "commit")
        if entry["kind"] == "commit":
            store |= entry["fields"]["write"]
    assert sum(store.values()) == 800 and min(store.values()) >= 0
    assert all(copy == store for copy in result.results.values())
    assert Counter(entry["node"] for entry in of_kind(result, "commit")) == dict.fromkeys(result.results, 10)
    assert of_kind(result, "abort")


def test_kvstore_on_a_cluster(tmp_path):
    result = emulator.run("kvstore", out=tmp_path, report=False, verify=True)
    assert result.ok and result.warnings == []
    assert_serialisable(result)


@pytest.mark.bittide(seeds=3, relabel=True)
def test_kvstore_with_other_seeds_and_labels(emulate):
    assert_serialisable(emulate("kvstore"))


def test_kvstore_is_under_thirty_lines():
    assert len(inspect.getsourcelines(KVStore)[0]) < 30


@pytest.mark.parametrize(
    ("example", "params", "words"),
    [("kvstore", {"accounts": 1}, "needs two accounts"), ("election", {"heartbeat": 0}, "1 or more")],
)
def test_a_parameter_that_cannot_work_is_named(emulate, example, params, words):
    assert words in emulate(example, params=params, check=False).summary["error"]["message"]


def test_election_on_a_cluster_replaces_a_crashed_leader_and_one_that_is_cut_off(tmp_path):
    overrides = {"run.check": "emulator.apps.election:recovered"}
    result = emulator.run("election", out=tmp_path, overrides=overrides, report=False, verify=True)
    assert result.ok and result.warnings == []
    crash, _, partition, heal = tomllib.loads(examples.path("election").read_text())["fault"]
    first, second, third, *_ = of_kind(result, "leader")
    assert first["node"] == crash["node"]
    assert first["tick"] < crash["tick"] < second["tick"] < partition["tick"] < third["tick"] < heal["tick"]
    assert second["node"] in partition["nodes"] and third["node"] not in partition["nodes"]


def stormy(seed):
    """The example, with a partition and a crash of each node, all mended by tick 9,000."""
    draw = random.Random(seed)
    config = tomllib.loads(examples.path("election").read_text())
    config["run"] |= {"seed": seed, "check": "emulator.apps.election:recovered"}
    names = [f"n{number}" for number in range(5)]
    first, last = sorted(draw.sample(range(9000), 2))
    config["fault"] = [
        {"tick": first, "kind": "partition", "nodes": draw.sample(names, draw.randint(1, 2))},
        {"tick": last, "kind": "heal"},
    ]
    for name in names:
        tick = draw.randrange(6000)
        config["fault"].append({"tick": tick, "kind": "crash", "node": name})
        config["fault"].append({"tick": tick + draw.choice([1, 50, 3000]), "kind": "restart", "node": name})
    return config


@pytest.mark.parametrize("seed", range(15))
def test_election_recovers_from_random_faults(emulate, seed):
    assert of_kind(emulate(stormy(seed)), "leader")


class Forgetful(Election):
    def setup(self):
        (self.folder / "vote.json").unlink(missing_ok=True)
        super().setup()


def test_the_check_catches_an_election_that_forgets_its_votes(emulate):
    config = tomllib.loads(examples.path("election").read_text())
    config["fault"] = [
        {"tick": tick, "kind": kind, "node": f"n{number}"}
        for number in range(5)
        for tick, kind in [(3000, "crash"), (3100, "restart")]
    ]
    assert emulate(config).ok
    result = emulate(config, Forgetful, check=False)
    assert result.status == "check_failed" and "term 1 has two leaders" in result.summary["error"]["message"]


def test_a_minority_elects_nobody_which_is_safe_but_no_recovery(emulate):
    config = tomllib.loads(examples.path("election").read_text())
    config["fault"] = [{"tick": 1, "kind": "partition", "nodes": ["n0", "n1"]}]
    assert {entry["node"] for entry in of_kind(emulate(config), "leader")} <= {"n2", "n3", "n4"}
    result = emulate(config, overrides={"run.check": "emulator.apps.election:recovered"}, check=False)
    assert result.status == "check_failed"
