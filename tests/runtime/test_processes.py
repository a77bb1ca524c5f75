"""How runs begin and end, with real processes, signals and sockets."""

import os
import resource
import secrets
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import emulator
from emulator import InputError, Result
from tests.support import CASES
from tests.support.processes import Background, free_ports, is_alive, wait_for, write_config

RING = {"topology": {"kind": "ring", "nodes": 3}, "defaults": {"node": {"spread": "50 ppm"}}}


def ring(**run):
    return RING | {"run": run}


@pytest.fixture
def endless(tmp_path):
    config = write_config(tmp_path / "endless.toml", ring(slowdown=20_000))
    with Background("run", config, out=tmp_path / "out") as run:
        run.started = run.wait_until_sampling(3)
        yield run


def assert_all_gone(pids):
    wait_for(lambda: not any(map(is_alive, pids.values())), "the nodes to end")


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_node_is_named(endless, number):
    os.kill(endless.started["n1"], number)
    assert endless.finish() == 1
    result = Result(endless.out)
    assert (result.status, result.summary["error"]["node"]) == ("node_lost", "n1")
    assert {row.node for row in result.clocks} == {"n0", "n1", "n2"}
    assert not any(map(is_alive, endless.started.values()))


def test_a_node_that_hangs_is_lost_and_ended(tmp_path):
    config = write_config(tmp_path / "c.toml", ring(slowdown=20_000, peer_timeout="3 s"))
    with Background("run", config, out=tmp_path / "out") as run:
        pids = run.wait_until_sampling(3)
        os.kill(pids["n2"], signal.SIGSTOP)
        assert run.finish() == 1
    assert Result(run.out).summary["error"]["node"] == "n2"
    assert not any(map(is_alive, pids.values()))


def test_a_pause_changes_nothing(tmp_path):
    config = write_config(tmp_path / "c.toml", ring(ticks=40_000, slowdown=15_000, peer_timeout="60 s"))
    with Background("run", config, "--verify", out=tmp_path / "out") as run:
        pid = run.wait_until_sampling(3)["n0"]
        os.kill(pid, signal.SIGSTOP)
        time.sleep(1.5)
        os.kill(pid, signal.SIGCONT)
        assert run.finish() == 0, run.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_readable_directory(endless, number):
    endless.process.send_signal(number)
    assert endless.finish() == 128 + number
    result = Result(endless.out)
    assert result.status == "interrupted"
    assert len(result.clocks) >= 3
    assert (endless.out / "report.html").exists()
    assert "Traceback" not in endless.stderr
    assert not any(map(is_alive, endless.started.values()))


def test_no_node_outlives_a_killed_launcher(endless, bittide):
    os.kill(endless.started["n0"], signal.SIGSTOP)  # not even one that cannot notice
    endless.process.kill()
    assert_all_gone(endless.started)
    assert bittide("report", endless.out).returncode in (0, 1)
    assert len(Result(endless.out).clocks) >= 3


APPS = """
import time
from emulator import App

class Talks(App):
    def tick(self, now, inbox):
        print("a line that is long enough to fill a pipe soon", now)

class Slow(App):
    def setup(self):
        self.log = open(f"{self.node}.log", "w")
        self.ticks = 0

    def tick(self, now, inbox):
        time.sleep(0.02)
        self.log.write(f"{now}\\n")
        self.ticks += 1

    def result(self):
        time.sleep(1)
        return self.ticks
"""


def with_app(tmp_path, name, **run):
    (tmp_path / "apps.py").write_text(APPS)
    tables = ring(**run) | {"app": {"use": f"apps.py:{name}"}, "controller": {"poll_period": 10}}
    return Background("run", write_config(tmp_path / "c.toml", tables), out=tmp_path / "out", cwd=tmp_path)


def test_a_reader_that_stops_reading_only_holds_the_run_up(tmp_path):
    with with_app(tmp_path, "Talks", ticks=4000, peer_timeout="3 s", app_timeout="3 s") as run:
        run.process.stdout.readline()
        wait_for(lambda: len(run.records()) == 3)
        time.sleep(6)
        assert run.finish() == 0, run.stdout[-500:]


def test_a_reader_that_goes_away_interrupts_the_run(tmp_path):
    with with_app(tmp_path, "Talks") as run:
        run.process.stdout.readline()
        run.process.stdout.close()
        run.process.wait(180)
        assert "Traceback" not in run.process.stderr.read()
        assert Result(run.out).status == "interrupted"


def test_ctrl_c_keeps_a_slow_applications_result_and_files(tmp_path):
    with with_app(tmp_path, "Slow") as run:
        run.wait_until_sampling(3)
        run.process.send_signal(signal.SIGINT)
        assert run.finish() == 130
    for name, node in Result(run.out).summary["nodes"].items():
        assert node["result"] == node["ticks"] == len((tmp_path / f"{name}.log").read_text().split()) >= 10


def test_two_runs_at_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor() as pool:
        first, second = pool.map(lambda _: emulator.run(CASES / "paper.toml", report=False), range(2))
    assert first.directory != second.directory
    assert first.ok and second.ok
    assert first.buffers == second.buffers


def test_ten_ticks_end_cleanly_a_hundred_times(tmp_path):
    def once(i):
        config = ring(ticks=10, seed=i, timing="live" if i % 10 == 0 else "exact") | {
            "transport": {"loss": i % 2 * 0.2}
        }
        summary = emulator.run(config, out=tmp_path / str(i), report=False).summary
        return summary["status"], [node["ticks"] for node in summary["nodes"].values()]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(once, range(100))) == [("ok", [10, 10, 10])] * 100


async def test_a_run_can_be_started_from_inside_trio(tmp_path):
    assert emulator.run(ring(ticks=10), out=tmp_path, report=False).ok


def test_parts_that_no_link_joins_start_and_stop_together(tmp_path):
    config = {
        "run": {"ticks": 10**12},
        "controller": {"kind": "none"},
        "node": [{"name": "alone"}, {"name": "a", "offset": "1000 ppm"}, {"name": "b"}],
        "link": [{"source": "a", "target": "b"}],
    }
    result = emulator.run(config, out=tmp_path / "run", report=False)
    assert result.status == "overflow"
    assert result.clocks == emulator.predict(config, out=tmp_path / "predict", report=False).clocks


def test_frames_larger_than_a_datagram_with_a_key_that_is_never_stored(tmp_path):
    key = secrets.token_hex()
    (tmp_path / "key").write_text(key + "\r\n")
    config = RING | {
        "run": {"ticks": 300},
        "defaults": {"link": {"frame_size": 3000}},
        "transport": {"datagram_size": 1200, "key_file": str(tmp_path / "key"), "loss": 0.05},
    }
    result = emulator.run(config, out=tmp_path / "out")
    assert result.results["n0"] == {"n1": 64, "n2": 64}
    assert not any(
        key.encode() in path.read_bytes() for path in result.directory.rglob("*") if path.is_file()
    )


def test_a_short_key_is_refused(tmp_path):
    (tmp_path / "key").write_text("secret")
    with pytest.raises(InputError, match="key_file"):
        emulator.run(
            ring(ticks=10) | {"transport": {"key_file": str(tmp_path / "key")}}, out=tmp_path / "out"
        )


def refused(completed, words):
    assert completed.returncode == 2
    assert words in completed.stderr
    assert "Traceback" not in completed.stderr


def test_a_metrics_port_in_use_is_one_message(tmp_path, bittide):
    with socket.create_server(("127.0.0.1", free_ports(1, socket.SOCK_STREAM)[0])) as taken:
        port = taken.getsockname()[1]
        config = write_config(tmp_path / "c.toml", ring() | {"metrics": {"port": port - 1}})
        refused(bittide("run", config), str(port))


def test_too_few_descriptors_is_one_message(bittide):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))

    refused(bittide("run", CASES / "speed-ring.toml", preexec_fn=limit), "ulimit -n")


def test_a_disk_that_fills_during_the_run_is_one_message(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    config = write_config(tmp_path / "c.toml", ring() | {"controller": {"poll_period": 10}})
    with Background("run", config, out=tmp_path / "out", preexec_fn=limit) as run:
        assert run.finish() == 2
        assert run.stderr.count("disk is full") == 1
        assert "Traceback" not in run.stderr
        assert not any(map(is_alive, run.pids().values()))
