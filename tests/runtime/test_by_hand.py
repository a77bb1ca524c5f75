"""Nodes started one by one with `bittide node`."""

import signal
import socket
import time
import tomllib
from contextlib import ExitStack

import emulator
from emulator import Result
from tests.support import CASES
from tests.support.processes import Background, free_ports, write_config


def addressed(tmp_path, **tables):
    config = tomllib.loads((CASES / "paper.toml").read_text()) | tables
    for node, port, host in zip(config["node"], free_ports(4), ["127.0.0.1", "localhost"] * 2, strict=True):
        node["address"] = f"{host}:{port}"
    return write_config(tmp_path / "paper.toml", config)


def start(stack, config, names, out, *options, apart_s=0.0):
    nodes = {}
    for name in names:
        nodes[name] = stack.enter_context(Background("node", config, name, *options, out=out))
        time.sleep(apart_s)
    return nodes


def test_any_order_and_seconds_apart_gives_the_same_run(tmp_path, bittide):
    config, out = addressed(tmp_path), tmp_path / "by hand"
    with ExitStack() as stack:
        nodes = start(stack, config, ["n3", "n1", "n4", "n2"], out, apart_s=1.5)
        assert [node.finish() for node in nodes.values()] == [0] * 4
    assert bittide("report", out).returncode == 0
    merged, ran = Result(out), emulator.run(config, out=tmp_path / "run", report=False)
    assert merged.ok
    assert (merged.clocks, merged.buffers, merged.results) == (ran.clocks, ran.buffers, ran.results)
    assert {name: node["pid"] for name, node in merged.summary["nodes"].items()} == {
        name: node.process.pid for name, node in nodes.items()
    }
    again = bittide("node", config, "n1", "--out", out)
    assert (again.returncode, "--force" in again.stderr) == (2, True)


def test_a_crash_and_a_restart_change_the_process(tmp_path, bittide):
    faults = [
        {"at": f"{at} ns", "kind": kind, "node": "n2"}
        for at, kind in [(400, "crash"), (430, "restart"), (800, "crash"), (820, "restart")]
    ]
    config, out = addressed(tmp_path, fault=faults), tmp_path / "out"
    with ExitStack() as stack:
        nodes = start(stack, config, ["n1", "n2", "n3", "n4"], out)
        assert [node.finish() for node in nodes.values()] == [0] * 4
    assert bittide("report", out).returncode == 0
    merged, predicted = Result(out), emulator.predict(config, out=tmp_path / "predict", report=False)
    assert (merged.clocks, merged.buffers, merged.events) == (
        predicted.clocks,
        predicted.buffers,
        predicted.events,
    )
    assert merged.summary["nodes"]["n2"]["pid"] != nodes["n2"].process.pid


def test_different_configurations_say_so(tmp_path):
    config = addressed(tmp_path)
    with (
        Background("node", config, "n1", out=tmp_path / "a") as first,
        Background("node", config, "n2", "--set", "controller.kp=1", out=tmp_path / "b") as second,
    ):
        for node in first, second:
            assert node.finish() == 2
            assert "different configurations" in node.stderr


def test_a_node_that_never_comes_is_named(tmp_path):
    with ExitStack() as stack:
        config = addressed(tmp_path, run={"ticks": 10, "start_timeout": "1 s"})
        node = start(stack, config, ["n2"], tmp_path / "out")["n2"]
        assert node.finish() == 1
    assert "heard nothing of n1, n3" in node.stderr


def test_a_killed_node_ends_the_others(tmp_path, bittide):
    config = addressed(tmp_path, run={"slowdown": 1e7, "peer_timeout": "3 s"})
    with ExitStack() as stack:
        nodes = start(stack, config, ["n1", "n2", "n3", "n4"], tmp_path / "out")
        nodes["n1"].wait_until_sampling(4)
        nodes.pop("n4").process.kill()
        for node in nodes.values():
            assert node.finish() == 1
            assert "Node n4 was lost" in node.stderr
    bittide("report", tmp_path / "out")
    assert Result(tmp_path / "out").summary["error"]["node"] == "n4"


def test_sigterm_to_one_node_interrupts_the_run(tmp_path):
    with ExitStack() as stack:
        nodes = start(
            stack, addressed(tmp_path, run={"slowdown": 1e7}), ["n1", "n2", "n3", "n4"], tmp_path / "out"
        )
        nodes["n1"].wait_until_sampling(4)
        nodes["n2"].process.send_signal(signal.SIGTERM)
        assert [node.finish() for node in nodes.values()] == [1, 143, 1, 1]
        assert {record["failure"]["status"] for record in nodes["n1"].records().values()} == {"interrupted"}


def test_bad_input_is_one_message(tmp_path, bittide):
    config = addressed(tmp_path)
    port = int(emulator.load(config).node("n1").address.rpartition(":")[2])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", port))
        cases = [
            (config, "n1", f"port {port}"),
            (config, "n9", "no node n9"),
            (CASES / "paper.toml", "n1", "no address"),
        ]
        for path, name, words in cases:
            completed = bittide("node", path, name)
            assert (completed.returncode, words in completed.stderr) == (2, True), completed.stderr
    assert not (tmp_path / "runs").exists()


def test_a_node_that_is_refused_once_it_has_started_says_why(tmp_path, bittide):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = bittide("node", addressed(tmp_path), "n1", "--metrics", f"127.0.0.1:{taken.getsockname()[1]}")
    assert done.returncode == 2
    assert "cannot serve metrics" in done.stderr
    assert "Traceback" not in done.stderr
