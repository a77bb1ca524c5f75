"""A command that is refused leaves every file as it was, and one that is not spares its own input."""

import json
import os
import socket
from pathlib import Path

import pytest

import emulator
from emulator import InputError, api
from emulator.config import limits
from emulator.deploy import results
from emulator.deploy.cluster import Cluster
from emulator.store import rundir
from emulator.store.aside import SetAside
from tests.store.test_rundir import PAPER, as_if_by_hand
from tests.support.pairs import pair, written
from tests.support.processes import free_ports, write_config


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def old():
    """A finished run with its nodes' files."""
    return api.merge(as_if_by_hand(emulator.load(PAPER)), report=False).directory


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_short_key_costs_neither_the_input_nor_the_results(old):
    Path("key").write_text("short")
    before = contents(old)
    with pytest.raises(InputError, match="must hold 16"):
        emulator.run(old, out=old, force=True, overrides={"transport.key_file": "key"})
    assert contents(old) == before


def test_a_refusal_that_comes_as_the_nodes_start_costs_nothing(old):
    before = contents(old)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="serve metrics"):
        emulator.run(pair("probe", metrics={"port": taken.getsockname()[1]}), out=old, force=True)
    assert contents(old) == before


@pytest.mark.parametrize("error", [InputError, MemoryError, KeyboardInterrupt])
def test_whatever_stops_a_run_before_it_has_results_puts_the_earlier_ones_back(old, error):
    before = contents(old)
    with pytest.raises(error), rundir.claim(emulator.load(pair("probe")), old, force=True):
        raise error
    assert contents(old) == before


def test_a_run_that_starts_leaves_nothing_hidden_not_even_what_a_killed_one_set_aside(old):
    SetAside([old / "clocks.csv", *old.glob("nodes/*.samples")])
    assert emulator.predict(old, out=old, force=True, report=False).ok
    assert not list(old.rglob(".*"))


@pytest.mark.parametrize(("text", "words"), [("caf\udce9", "not valid Unicode"), ("x" * 9000, "read back")])
def test_a_configuration_that_would_not_read_back_is_refused_first(old, monkeypatch, text, words):
    monkeypatch.setattr(limits, "FILE_BYTES", 8000)
    network = emulator.load(pair("probe"))
    network.nodes[0].app.params["text"] = text
    before = contents("runs")
    for out in old, None:
        with pytest.raises(InputError, match=words):
            emulator.predict(network, out=out, force=True)
    assert contents("runs") == before
    assert list(Path("runs").iterdir()) == [old]


def test_a_run_from_a_folder_whose_name_is_not_utf8_can_be_repeated(tmp_path):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    try:
        written(folder, "class It(App):\n    def result(self): return 7")
    except OSError:
        pytest.skip("this file system takes only UTF-8 names")
    first = emulator.twin(write_config(folder / "net.toml", pair("app.py:It")), report=False)
    assert emulator.twin(first.directory, report=False).results == {"a": 7, "b": 7}


def test_the_users_config_toml_is_safe_beside_another_programs_summary():
    write_config(Path("config.toml"), pair("probe"))
    Path("summary.json").write_text("{}")
    before = contents(".")
    with pytest.raises(InputError, match="not written by a run"):
        emulator.predict("config.toml", out=".", force=True)
    assert contents(".") == before


def test_a_key_with_the_name_of_a_result_is_not_replaced(old):
    (old / "waveform.csv").write_text("a key of sixteen bytes or more")
    before = contents(old)
    with pytest.raises(InputError, match="is an input of this run"):
        emulator.run(PAPER, out=old, force=True, overrides={"transport.key_file": str(old / "waveform.csv")})
    assert contents(old) == before


def test_a_folder_with_the_name_of_a_result_is_found_before_anything_goes(old):
    (old / "report.html").mkdir()
    before = contents(old)
    with pytest.raises(InputError, match="is a folder"):
        emulator.predict(PAPER, out=old, force=True)
    assert contents(old) == before


def test_the_calendar_that_is_followed_is_not_rewritten():
    Path("tasks.py").write_text("def work(iteration, inputs): return iteration")
    tables = pair("probe", task=[{"name": "work", "ticks": 2, "use": "tasks.py:work"}])
    mine = json.dumps({"period": 5, "tasks": [{"name": "work", "node": "a", "start": 0, "ticks": 2}]})
    Path("calendar.json").write_text(mine)
    for force in False, True:
        assert emulator.twin(tables, out=".", force=force, overrides={"run.calendar": "calendar.json"}).ok
        assert Path("calendar.json").read_text() == mine


def test_a_mere_mention_of_a_calendar_does_not_make_it_a_result():
    Path("calendar.json").write_text("mine")
    tables = pair("diary:It") | {"app": {"use": "diary:It", "params": {"file": "calendar.json"}}}
    for force in False, True:
        emulator.predict(tables, out=".", force=force, report=False)
    assert Path("calendar.json").read_text() == "mine"


def test_report_keeps_the_tables_once_the_samples_have_been_deleted(old):
    tables = (old / "clocks.csv").read_bytes()
    for path in old.glob("nodes/*.samples"):
        path.unlink()
    api.report_on(old)
    assert (old / "clocks.csv").read_bytes() == tables


def test_a_node_that_is_refused_replaces_nothing(old, bittide):
    addresses = [f"--set=node.n{n}.address=127.0.0.1:{port}" for n, port in enumerate(free_ports(4), 1)]
    before = contents(old)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        metrics = f"127.0.0.1:{taken.getsockname()[1]}"
        done = bittide("node", old, "n1", *addresses, "--out", old, "--force", "--metrics", metrics)
    assert "cannot serve metrics" in done.stderr
    assert contents(old) == before


def test_a_run_and_a_node_started_by_hand_keep_out_of_each_others_directory():
    network = emulator.load(PAPER)
    with rundir.claim(network, "run", force=False), pytest.raises(InputError, match="Another run"):
        rundir.claim_for_node(network, "n1", "run", True, None)
    for name in "n1", "n2":
        rundir.claim_for_node(network, name, "by hand", False, None)
    with pytest.raises(InputError, match="Another run"):
        emulator.predict(network, out="by hand", force=True)


@pytest.mark.parametrize("name", ["latencies.csv", "calendar.json", "report.html"])
def test_down_writes_beside_a_folder_that_has_the_users_file_in_the_way(tmp_path, monkeypatch, name):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    cluster = Cluster("ring", "project", str(tmp_path / "out"), [], "image")
    cluster.folder.mkdir(parents=True)
    for stored in "config.toml", "calendar.json":
        (cluster.folder / stored).write_text("the cluster's")
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert results._destination(cluster) == tmp_path / "out-2"
    assert contents("out") == {Path("out", name): b"mine"}


def test_export_does_not_replace_its_own_configuration(bittide):
    source = Path("deploy/network/config.toml")
    source.parent.mkdir(parents=True)
    write_config(source, pair("probe"))
    before = contents(".")
    done = bittide("export", "compose", source, "--out", ".", "--force")
    assert "is an input of this export" in done.stderr
    assert contents(".") == before


def test_draw_does_not_replace_its_own_table(bittide):
    Path("net.svg").write_text("source,target,logical_latency\na,b,1\n")
    assert "is being drawn" in bittide("lsn", "draw", "net.svg", "--force").stderr
    assert Path("net.svg").read_text().startswith("source")


def test_ctrl_c_during_a_prediction_keeps_the_earlier_results(old, monkeypatch, caplog):
    def interrupted(network):
        raise KeyboardInterrupt

    monkeypatch.setattr("emulator.engines.predict.simulate", interrupted)
    before = contents(old)
    with pytest.raises(KeyboardInterrupt):
        emulator.predict(PAPER, out=old, force=True)
    assert contents(old) == before
    assert "keeps its earlier results" in caplog.text


def test_a_file_that_another_node_has_just_set_aside_is_no_error(old):
    paths = [old / "summary.json", old / "clocks.csv"]
    SetAside(paths[:1]).discard()
    SetAside(paths).discard()
    assert not any(path.exists() for path in paths)


def test_a_merge_of_the_nodes_files_still_knows_what_was_set_in_vain():
    network = emulator.load(PAPER, ["run.strict=false"])
    (warning,) = api.merge(as_if_by_hand(network), report=False).warnings
    assert "--set run.strict" in warning["message"]
