"""Real processes that are stopped, killed and started again."""

import json
import os
import signal
from contextlib import ExitStack

import pytest

import emulator
from emulator import Result, load
from emulator.programs.journal import Journal, Section
from emulator.store.journal import merge
from tests.support.processes import Background, free_ports, wait_for, write_config

APP = """
from emulator import App

class Diary(App):
    def setup(self):
        with open(self.folder / "lives", "a") as file:
            print(self.start_tick, file=file)
        self.record("born")

    def tick(self, now, inputs):
        for source, frame in inputs.items():
            link = self.inputs[source]
            if any(frame):
                assert int.from_bytes(frame, "little") - 1 == now - link.logical_latency
        return dict.fromkeys(self.outputs, (now + 1).to_bytes(8, "little"))

    def result(self):
        return [int(line) for line in (self.folder / "lives").read_text().split()]
"""
NAMES = ["n0", "n1", "n2"]


def triangle(tmp_path, name="c.toml", ports=None, faults=(), **run):
    (tmp_path / "diary.py").write_text(APP)
    run = {"timing": "live", "slowdown": 1, "on_node_lost": "continue", "peer_timeout": "60 s"} | run
    addresses = [f"127.0.0.1:{port}" for port in ports or free_ports(3)]
    tables = {
        "run": run,
        "topology": {"kind": "ring", "nodes": 3},
        "controller": {"poll_period": 50},
        "app": {"use": "diary.py:Diary"},
        "defaults": {"node": {"frequency": "1 kHz"}, "link": {"latency": "200 ms", "capacity": 400}},
        "node": [{"name": name, "address": address} for name, address in zip(NAMES, addresses, strict=True)],
        "fault": list(faults),
    }
    return write_config(tmp_path / name, tables)


def kinds(record, source=None):
    return [event["kind"] for event in record["events"] if event["source"] == source]


def wait_until_back(command, name, times):
    def is_back():
        records = command.records()
        ends = [(records[name], peer) for peer in NAMES if peer != name]
        ends += [(records[peer], name) for peer in NAMES if peer != name]
        links_are_up = all(kinds(record, source)[-1:] == ["restore"] for record, source in ends)
        return links_are_up and kinds(records[name]).count("restart") == times

    wait_for(is_back, f"{name} to rejoin")
    command.wait_for_more_samples(name)


def test_fault_stops_kills_and_starts_the_processes_of_a_run(tmp_path, bittide):
    out = tmp_path / "out"
    with Background("run", triangle(tmp_path), "--verify", out=out) as run:
        first_pids = run.wait_until_sampling(3)
        assert "running already" in bittide("fault", "start", "n0", "--run", out).stderr
        for times, verb in enumerate(["stop", "kill"], 1):
            assert bittide("fault", verb, "n0", "--run", out).returncode == 0
            assert "is not running" in bittide("fault", verb, "n0", "--run", out).stderr
            assert bittide("fault", "start", "n0", "--run", out).returncode == 0
            wait_until_back(run, "n0", times)
        assert bittide("fault", "stop", "n2", "--run", out).returncode == 0
        run.wait_for_more_samples("n1")
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 130, run.stderr
    result = Result(out)
    assert result.status == "interrupted"
    assert result.summary["nodes"]["n1"]["pid"] == first_pids["n1"]
    assert [node["down"] for node in result.summary["nodes"].values()] == [False, False, True]
    own = [event for event in result.events if event.node == "n0" and event.source is None]
    assert [event.kind for event in own] == ["crash", "restart"] * 2
    assert [event.tick for event in own] == sorted(event.tick for event in own)
    lives = [0, own[1].tick, own[3].tick]
    assert result.results == {"n0": lives, "n1": [0], "n2": [0]}
    assert [entry["tick"] for entry in result.journal if entry["node"] == "n0"] == lives
    ticks = [row.tick for row in result.clocks if row.node == "n0"]
    assert ticks == sorted(set(ticks)) and ticks[0] == 50 and ticks[-1] > lives[-1]
    assert [warning["message"].split(" on ")[0] for warning in result.summary["warnings"]] == [
        "n2 was stopped",
        "n0 was stopped",
        "n0 died",
    ]
    assert f"n0 has rejoined the run, on tick {lives[-1]}." in run.stderr


def test_nodes_started_by_hand_come_back_at_any_address_and_all_can_be_stopped(tmp_path, bittide):
    *ports, new_port = free_ports(4)
    config = triangle(tmp_path, ports=ports, link_timeout="5 s")
    moved = triangle(tmp_path, "moved.toml", [new_port, *ports[1:]], link_timeout="5 s")
    out = tmp_path / "out"
    with ExitStack() as stack:

        def start(name, *options, config=config):
            return stack.enter_context(Background("node", config, name, *options, out=out))

        nodes = {name: start(name) for name in NAMES}
        watcher = nodes["n1"]
        watcher.wait_until_sampling(3)
        nodes["n0"].process.terminate()
        assert nodes["n0"].finish() == 0
        assert "n0 has left the run" in nodes["n0"].stdout
        wait_for(lambda: watcher.records()["n1"]["lost"], "n1 to tell of that")
        nodes["n0"] = start("n0")
        wait_until_back(watcher, "n0", 1)
        assert "by hand" not in bittide("fault", "kill", "n0", "--run", out).stderr
        assert nodes["n0"].finish() == -signal.SIGKILL
        assert "started by hand" in bittide("fault", "start", "n0", "--run", out).stderr
        nodes["n0"] = start("n0", "--force", config=moved)
        wait_until_back(watcher, "n0", 2)

        for node in nodes.values():
            node.process.terminate()
        assert [node.finish() for node in nodes.values()] == [0, 0, 0]
        assert "n0 was stopped" in watcher.stderr
        assert bittide("report", out).returncode == 1
        result = Result(out)
        assert result.status == "interrupted"
        assert [len(lives) for lives in result.results.values()] == [3, 1, 1]
        assert [node["down"] for node in result.summary["nodes"].values()] == [False] * 3
        assert min(row.tick for row in result.clocks if row.node == "n0") == 50
        assert watcher.records()["n0"]["absences"][0]["result"] == [0]

        # With every node starting, the run is a new one.
        stored = {path: path.read_bytes() for path in out.glob("nodes/*-n0.*") if path.is_file()}
        refused = start("n0")
        nodes = {name: start(name, "--force") for name in NAMES[1:]}
        assert (refused.finish(), "--force" in refused.stderr) == (2, True)
        assert {path: path.read_bytes() for path in stored} == stored
        # The others may or may not have heard n0 before it left. The run starts either way.
        nodes["n0"] = start("n0", "--force")
        pids = {name: node.process.pid for name, node in nodes.items()}
        wait_for(lambda: watcher.pids() == pids, "every node to replace its files")
        nodes["n0"].wait_until_sampling(3)
        assert [record["absences"] for record in watcher.records().values()] == [[]] * 3


def test_a_cut_next_to_a_dead_node_says_which_half_took_hold(tmp_path, bittide):
    out = tmp_path / "out"
    with Background("run", triangle(tmp_path), out=out) as run:
        run.wait_until_sampling(3)
        assert bittide("fault", "kill", "n0", "--run", out).returncode == 0
        cut = bittide("fault", "cut", "n0", "n1", "--run", out)
        assert (cut.returncode, cut.stdout.split(" at ")[0]) == (0, "cut n0->n1")
        assert "n0 is not running" in cut.stderr and "bittide fault start" in cut.stderr


def test_the_last_status_of_a_node_that_dies_says_that_it_is_down(tmp_path):
    states = {}
    killed = []

    def watch(status):
        states[status.name] = status.state
        if status.name == "n0" and list(states.values()) == ["running"] * 3 and not killed:
            killed.append(status.pid)
            os.kill(status.pid, signal.SIGKILL)

    config = triangle(tmp_path, ticks=10**6)
    with (tmp_path / "diary.py").open("a") as source:
        source.write("\n    def link_down(self, now, source):\n        self.end_run()\n")
    result = emulator.run(config, out=tmp_path / "out", on_status=watch)
    assert result.ok and states == {"n0": "crashed", "n1": "done", "n2": "done"}


def test_a_node_that_rejoins_without_its_files_says_so_and_its_neighbours_hear_it_again(tmp_path):
    config = triangle(tmp_path)
    with ExitStack() as stack:
        first, second, _ = (
            stack.enter_context(Background("node", config, name, out=tmp_path / "o")) for name in NAMES
        )
        second.wait_until_sampling(3)
        first.process.terminate()
        assert first.finish() == 0
        wait_for(lambda: second.records()["n1"]["lost"], "n1 to miss n0")
        back = stack.enter_context(Background("node", config, "n0", out=tmp_path / "elsewhere"))
        wait_for(lambda: kinds(second.records()["n1"], "n0")[-1] == "restore", "n0 to rejoin")
        for node in second, back:
            node.process.terminate()
            assert node.finish() == 0
        assert "n0 has none of its earlier files" in back.stderr
        assert "none of its earlier files" in back.records()["n0"]["notes"][0]
        assert "n1 hears from n0 again." in second.stderr


def test_a_node_that_has_crashed_and_restarted_can_still_leave(tmp_path):
    faults = [
        {"at": "0.2 s", "kind": "crash", "node": "n0"},
        {"at": "0.4 s", "kind": "restart", "node": "n0"},
    ]
    config = triangle(tmp_path, faults=faults)
    with ExitStack() as stack:
        first, second, _ = (
            stack.enter_context(Background("node", config, name, out=tmp_path / "o")) for name in NAMES
        )
        second.wait_until_sampling(3)
        wait_until_back(second, "n0", 1)
        first.process.terminate()
        assert first.finish() == 0
        second.wait_for_more_samples("n1")
        assert second.records()["n0"]["absences"][0]["was_stopped"]


@pytest.mark.parametrize("policy", ["stop", "continue"])
def test_under_exact_timing_a_node_cannot_rejoin_and_keeps_its_files(tmp_path, bittide, policy):
    config = triangle(tmp_path, timing="exact", on_node_lost=policy)
    out = tmp_path / "out"
    with ExitStack() as stack:
        nodes = [stack.enter_context(Background("node", config, name, out=out)) for name in NAMES]
        nodes[1].wait_until_sampling(3)
        nodes[0].process.kill()
        nodes[0].finish()
        files = [path for path in out.glob("nodes/0-n0*") if path.is_file() and path.suffix != ".stack"]
        stored = [path.read_bytes() for path in files]
        again = bittide("node", config, "n0", "--out", out, "--force")
        assert again.returncode == 2
        assert "n0 cannot rejoin" in again.stderr and "exact timing" in again.stderr
        assert [path.read_bytes() for path in files] == stored
        assert (out / "nodes" / "0-n0.files" / "lives").read_text() == "0\n"


def test_a_start_that_is_refused_keeps_the_stack_of_a_native_crash(tmp_path, bittide):
    config = triangle(tmp_path, timing="exact")
    out = tmp_path / "out"
    with ExitStack() as stack:
        nodes = [stack.enter_context(Background("node", config, name, out=out)) for name in NAMES]
        nodes[1].wait_until_sampling(3)
        nodes[0].process.send_signal(signal.SIGSEGV)
        nodes[0].finish()
        dump = (out / "nodes" / "0-n0.stack").read_text()
        assert "Segmentation fault" in dump
        assert "cannot rejoin" in bittide("node", config, "n0", "--out", out, "--force").stderr
        assert (out / "nodes" / "0-n0.stack").read_text() == dump


def test_the_part_of_a_journal_entry_that_a_kill_left_is_not_taken_for_damage(tmp_path):
    network = load("demo")
    journal = Journal(network, "n0")
    journal.path = tmp_path / "journal"
    journal.add(Section.NOTES, 5, "note", {})
    journal.path.write_bytes(journal.path.read_bytes() + b'["notes", 6, fal')
    assert journal.resume() == 6
    journal.add(Section.NOTES, 7, "note", {})
    lines = journal.path.read_bytes().splitlines(keepends=True)
    merged = merge(network, lambda name: lines if name == "n0" else (), {})
    assert ([line.ticks for line in merged.notes], merged.damaged) == ([5, 7], {})


def test_check_warns_of_a_link_timeout_that_the_frames_in_flight_do_not_cover(tmp_path, bittide):
    def found(timeout):
        return json.loads(bittide("check", triangle(tmp_path, link_timeout=timeout), "--json").stdout)

    assert found("0.25 s")["warnings"] == []
    too_long = found("0.5 s")
    assert [warning["kind"] for warning in too_long["warnings"]] == ["link_timeout"]
    assert found(too_long["fix"]["run.link_timeout"])["warnings"] == []


def test_a_link_timeout_that_a_shorter_peer_timeout_overtakes_is_warned_of():
    (warning,) = load("demo", {"run.peer_timeout": "1 s"}).setting_warnings
    assert "shorter than run.peer_timeout" in warning.message


def test_a_node_that_died_before_the_start_is_not_refused_by_its_own_files(tmp_path):
    config = triangle(tmp_path)
    out = tmp_path / "out"
    with ExitStack() as stack:
        early = stack.enter_context(Background("node", config, "n0", out=out))
        wait_for(lambda: early.records(), "n0 to write its record")
        early.process.kill()
        early.finish()
        nodes = [stack.enter_context(Background("node", config, name, out=out)) for name in NAMES]
        assert nodes[0].wait_until_sampling(3)["n0"] == nodes[0].process.pid
