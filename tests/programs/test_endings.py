"""However a command is ended, its applications clear up if they can, and nothing of theirs is left."""

import json
import os
import signal

import pytest

from tests.support.places import PLACES, write_program
from tests.support.processes import Background, free_ports, is_alive, wait_for

BUSY = """
    import ctypes, os, subprocess, time

    class It(emulator.App):
        def setup(self):
            child = subprocess.Popen(["sleep", "600"], start_new_session=True)
            self.pids = f"{os.getpid()} {child.pid}"

        def tick(self, now, inbox):
            if now == 20:
                time.sleep(0.5)  # for a guard to note the child
                (self.folder / "new").write_text(self.pids)
                (self.folder / "new").rename(self.folder / "pids")
                if self.params.get("hangs"):
                    mutex = ctypes.create_string_buffer(64)
                    while True:
                        ctypes.PyDLL(None).pthread_mutex_lock(mutex)

        def teardown(self):
            time.sleep(0.2)  # a second signal would cut this short
            (self.folder / "torn down").touch()
"""
ENDLESS = {"ticks": 10**12}


def pids_in(command, nodes):
    wait_for(lambda: len(list(command.out.glob("nodes/*.files/pids"))) >= nodes, "the applications")
    return [int(pid) for path in command.out.glob("nodes/*.files/pids") for pid in path.read_text().split()]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(("number", "send"), [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill)])
def test_a_stop_tears_every_application_down(tmp_path, place, number, send):
    config = write_program(tmp_path, BUSY, run=ENDLESS)
    with Background(
        *PLACES[place], config, "--json", out=tmp_path / "out", start_new_session=True
    ) as command:
        pids = pids_in(command, 2)
        send(command.process.pid, number)
        assert command.finish() == 128 + number, command.stderr
    assert json.loads(command.stdout)["status"] == "interrupted"
    assert len(list(command.out.glob("nodes/*.files/torn down"))) == 2
    assert not any(map(is_alive, pids))


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_native_hang_does_not_outlast_the_command(tmp_path, place, number):
    app = {"use": "program.py:It", "params": {"hangs": True}}
    config = write_program(tmp_path, BUSY, run={**ENDLESS, "app_timeout": "600 s"}, app=app)
    with Background(*PLACES[place], config, "--json", out=tmp_path / "out") as command:
        pids = pids_in(command, 1)
        command.process.send_signal(number)
        command.finish()
    wait_for(lambda: not any(map(is_alive, pids)), "the applications to end")
    if number == signal.SIGINT:
        assert json.loads(command.stdout)["status"] == "interrupted"


def by_hand(tmp_path, source, **tables):
    nodes = [
        {"name": f"n{index}", "address": f"127.0.0.1:{port}"} for index, port in enumerate(free_ports(2))
    ]
    config = write_program(tmp_path, source, node=nodes, **tables)
    return [Background("node", config, node["name"], "--json", out=tmp_path / "out") for node in nodes]


@pytest.mark.parametrize("isolate", [False, True])
def test_a_node_that_is_started_by_hand_ends_like_any_program(tmp_path, isolate):
    source = """
        import atexit, os, subprocess
        print("loading")

        class It(emulator.App):
            def setup(self):
                os.chdir(self.folder)
                self.file = open("text", "a")
                self.file.write("setup ")
                atexit.register(os.system, "echo exit handler")
                self.child = subprocess.Popen(["sleep", "600"])

            def result(self):
                return self.child.pid
    """
    faults = [{"at": "2 us", "kind": "crash", "node": "n1"}, {"at": "4 us", "kind": "restart", "node": "n1"}]
    clocks = {"node": {"frequency": "100 MHz"}}
    app = {"use": "program.py:It", "isolate": isolate}
    first, second = by_hand(tmp_path, source, fault=faults, run={"ticks": 2000}, defaults=clocks, app=app)
    with first, second:
        assert (first.finish(), second.finish()) == (0, 0), first.stderr + second.stderr
    for name, command, text in ("n0", first, "setup "), ("n1", second, "setup setup "):
        assert not is_alive(json.loads(command.stdout)["nodes"][name]["result"])
        assert f"[{name} @ 0] loading" in command.stderr
        assert command.stderr.count(f"[{name} @ 1999] exit handler") == 1
        assert next(tmp_path.glob(f"out/nodes/*-{name}.files/text")).read_text() == text


def test_the_crash_of_a_node_that_is_started_by_hand_is_in_the_merged_report(tmp_path, bittide):
    source = """
        import ctypes

        class It(emulator.App):
            def tick(self, now, inbox):
                if (self.node, now) == ("n1", 77):
                    ctypes.string_at(0)
    """
    first, second = by_hand(tmp_path, source, run={"peer_timeout": "3 s"})
    with first, second:
        assert (first.finish(), second.finish()) == (1, -signal.SIGSEGV)
    assert "n1, at tick 77, crashed in native code" in second.stderr
    error = json.loads(bittide("report", "out", "--json").stdout)["error"]
    assert error["node"] == "n1" and "ctypes.string_at(0)" in error["traceback"]


def test_a_crash_on_the_twin_alone_does_not_cost_a_verified_run_its_results(tmp_path):
    source = """
        import ctypes
        instances = []

        class It(emulator.App):
            def setup(self):
                instances.append(self)

            def tick(self, now, inbox):
                if len(instances) > 1 and (self.node, now) == ("n1", 77):
                    ctypes.string_at(0)

            def result(self):
                return "kept"
    """
    with Background(
        "run", write_program(tmp_path, source), "--verify", "--json", out=tmp_path / "out"
    ) as run:
        assert run.finish() == 1, run.stderr
    summary = json.loads(run.stdout)
    assert (summary["status"], summary["nodes"]["n1"]["result"]) == ("mismatch", "kept")
    assert "n1, at tick 77, crashed in native code" in summary["error"]["message"]


def test_a_node_that_is_started_by_hand_lets_multiprocessing_finish(tmp_path):
    source = """
        import multiprocessing, time
        pools = []

        def write_late(path):
            time.sleep(2)
            path.write_text("done")

        class It(emulator.App):
            def teardown(self):
                pools.append(multiprocessing.Pool(1))
                multiprocessing.Process(target=write_late, args=[self.folder / "late"]).start()
    """
    first, second = by_hand(tmp_path, source)
    with first, second:
        assert (first.finish(), second.finish()) == (0, 0)
    assert "given up" not in first.stderr + second.stderr
    assert [path.read_text() for path in tmp_path.glob("out/nodes/*.files/late")] == ["done"] * 2
