"""`--verbose` says what a maintainer needs to know when a cluster hangs."""

import json
import logging
import re

import pytest

import emulator
from emulator.runtime.progress_log import REPEAT_EVERY_S, ProgressLog
from tests.support.memory import MemoryCluster
from tests.support.processes import Background, free_ports, write_config

LINE = {"run": {"ticks": 200_000}, "topology": {"kind": "line", "nodes": 3}}
SLEEPER = """
import time
import emulator

class Sleeper(emulator.App):
    def tick(self, now, inbox):
        if (self.node, now) == ("n1", 100):
            time.sleep(600)
"""


@pytest.fixture
def log_of(caplog):
    """What each named node of a cluster in memory logs, if it is watched for so many seconds."""
    caplog.set_level(logging.DEBUG, logger="emulator")

    def watch(cluster, names, seconds=REPEAT_EVERY_S + 1):
        caplog.clear()
        logs = {name: ProgressLog(cluster.members[name]) for name in names}
        for _ in range(int(10 * seconds)):
            cluster.run(cluster.now_s + 0.1)
            for name, log in logs.items():
                log.look(cluster.wall_s(name))
        return caplog.text

    return watch


def under_way(tables):
    cluster = MemoryCluster(emulator.load(tables))
    while cluster.members["n1"].node.datapath.ticks_run < 1000:
        cluster.run(cluster.now_s + 1e-4)
    return cluster


def test_before_the_start_it_names_the_node_that_is_missing(log_of):
    cluster = MemoryCluster(emulator.load(LINE))
    cluster.pause("n2", 20)
    log = log_of(cluster, ["n0", "n1"])
    assert "n1 has waited 2 s, after 0 ticks, for a hello from n2" in log
    assert "n0 has waited 2 s, after 0 ticks, for word that n2 came up" in log


def test_it_tells_a_silent_neighbour_from_one_that_is_itself_held_up(log_of):
    cluster = under_way(LINE)
    cluster.pause("n2", 8)
    log = log_of(cluster, ["n0", "n1"])
    assert re.search(r"n1 has waited .* for frames from n2 \(silent for 2 s\)$", log, re.M)
    assert re.search(r"n0 has waited .* for frames from n1$", log, re.M)


def test_it_names_the_target_that_grants_no_credit(log_of):
    nodes = [{"name": "n0"}, {"name": "n1"}]
    cluster = under_way({"run": LINE["run"], "node": nodes, "link": [{"source": "n0", "target": "n1"}]})
    cluster.pause("n1", 8)
    assert "for credit from n1 (silent" in log_of(cluster, ["n0"])


def test_a_flood_of_bad_datagrams_gives_one_line_with_the_reason(log_of):
    cluster = MemoryCluster(emulator.load(LINE))
    cluster.pause("n2", 20)
    for number in range(100):
        cluster.post("n1", b"\xc1", delay_s=number / 100)
    assert log_of(cluster, ["n1"], 1.5).count("n1 rejected a datagram, as it is malformed") == 1


def test_a_real_run_logs_its_processes_and_what_it_hangs_on(bittide, tmp_path):
    (tmp_path / "app.py").write_text(SLEEPER)
    tables = LINE | {"run": {"ticks": 1000, "app_timeout": "6 s"}, "app": {"use": "app.py:Sleeper"}}
    done = bittide("run", write_config(tmp_path / "line.toml", tables), "--verbose", "--json")
    summary = json.loads(done.stdout)
    assert summary["status"] == "app_error"
    for name, node in summary["nodes"].items():
        assert f"{name} starts as process {node['pid']}" in done.stderr
        assert f"{name} is running" in done.stderr
        assert f"{name} has ended" in done.stderr
    assert re.search(r"n1 has waited .* for its application or controller to return", done.stderr)
    assert re.search(r"n0 has waited .* for frames from n1", done.stderr)


def test_a_node_started_by_hand_goes_on_logging_after_a_crash(tmp_path):
    node = {"name": "a", "address": f"127.0.0.1:{free_ports(1)[0]}"}
    tables = {"run": {"ticks": 5000}, "node": [node], "fault": [{"at": "8 us", "kind": "crash", "node": "a"}]}
    config = write_config(tmp_path / "one.toml", tables)
    with Background("node", config, "a", "--verbose", out=tmp_path / "out") as run:
        assert run.finish() == 0
    assert re.search("a starts as process .*a is taken over as process .*a is halted", run.stderr, re.S)


def test_python_callers_get_the_log_through_logging_and_only_if_they_ask(caplog, capfd, tmp_path):
    tables = LINE | {"run": {"ticks": 100}}
    emulator.run(tables, out=tmp_path / "quiet", report=False)
    assert caplog.text == ""
    caplog.set_level(logging.DEBUG, logger="emulator")
    emulator.run(tables, out=tmp_path / "verbose", report=False)
    assert "n2 is halted, after 100 ticks" in caplog.text
    assert capfd.readouterr().err == ""
