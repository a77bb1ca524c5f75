import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile

import pytest

import emulator
from emulator.config import bundled, dumps, examples
from tests.support import CASES, ROOT
from tests.support.clusters import (
    AWKWARD_RESULT,
    KEY,
    NAMES,
    awkward_project,
    docker,
    eventually,
    has_expected_rows,
    inventory,
    results_of,
    summary_of,
)

pytestmark = [pytest.mark.containers, pytest.mark.usefixtures("engine")]

BARE = ("--local-images", "--without", "prometheus")
TRIANGLE = """
topology = { kind = "ring", nodes = 3 }
defaults.node = { frequency = "1 MHz", spread = "50 ppm" }
defaults.link = { latency = "20 us", capacity = 512 }
"""


@pytest.fixture
def triangle(tmp_path):
    """Writes a ring of three, with more settings."""

    def write(more=""):
        (tmp_path / "triangle.toml").write_text(TRIANGLE + more)
        return tmp_path / "triangle.toml"

    return write


def assert_as_predicted(directory):
    ran = emulator.Result(directory)
    predicted = emulator.predict(
        directory / "config.toml", out=directory.with_name("predicted"), report=False
    )
    assert len(ran.buffers) > 100
    assert (ran.buffers, ran.clocks, ran.events) == (predicted.buffers, predicted.clocks, predicted.events)


@pytest.mark.parametrize(("case", "nodes"), [("paper", 4), ("one-way", 3)])
def test_a_container_per_node_gives_the_expected_rows(bittide, tmp_path, status, case, nodes):
    done = bittide("up", CASES / f"{case}.toml", "--wait", "--json", "--out", "out", *BARE)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["status"] == "ok"
    assert has_expected_rows(tmp_path / "out", case)
    assert (tmp_path / "out/report.html").exists()
    assert {path.stat().st_uid for path in (tmp_path / "out").rglob("*")} == {os.getuid()}
    assert len({node["container"] for node in status()["nodes"].values() if node["exit_code"] == 0}) == nodes


def test_a_failed_node_gives_status_1_and_the_next_up_replaces_its_cluster(bittide, tmp_path, status):
    done = bittide("up", CASES / "underflow.toml", "--wait", "--json", *BARE)
    error = json.loads(done.stdout)["error"]
    assert (done.returncode, error["link"], error["tick"]) == (1, "slow->fast", 49383)

    (tmp_path / "app.py").write_text(
        "import emulator\nclass A(emulator.App):\n"
        "    def tick(self, now, inbox):\n        assert (self.node, now) != ('slow', 77), 'boom'\n"
    )
    done = bittide(
        "up", CASES / "underflow.toml", "--set", f"app.use={tmp_path}/app.py:A", "--rm", "--json", *BARE
    )
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["status"], summary["error"]["tick"]) == (1, "app_error", 77)
    assert status() is None and len(list(tmp_path.glob("runs/*/summary.json"))) == 2


def test_a_node_that_cannot_start_says_why_and_leaves_nothing(bittide, tmp_path, triangle):
    (tmp_path / "app.py").write_text("import emulator, pytest\nclass A(emulator.App): pass\n")
    before = inventory()
    done = bittide("up", triangle('[[node]]\nname = "n2"\napp = "app.py:A"'), *BARE)
    assert (
        done.returncode == 2
        and "cannot start in its container" in done.stderr
        and "named 'pytest'" in done.stderr
        and "BITTIDE_PYTHON_IMAGE" in done.stderr
    )
    assert inventory() == before and not list(tmp_path.glob("runs/*"))


def test_a_pause_and_a_cut_shorter_than_the_timeout_change_nothing(waiting, triangle, tmp_path):
    process, containers = waiting(
        triangle('run = { ticks = 200_000, slowdown = 100, peer_timeout = "60 s" }')
    )
    facts = json.loads(docker("inspect", containers["n2"]))[0]
    [network] = facts["NetworkSettings"]["Networks"]
    docker("pause", containers["n1"])
    time.sleep(3)
    docker("network", "disconnect", network, containers["n2"])
    docker("unpause", containers["n1"])
    time.sleep(3)
    # It comes back at another address, as when some other container has taken its own meanwhile.
    holder = docker("run", "-d", "--rm", "--network", network, "--entrypoint", "sleep", facts["Image"], 600)
    try:
        docker("network", "connect", "--alias", "node-2", network, containers["n2"])
        assert process.poll() is None
        assert process.wait(timeout=240) == 0
    finally:
        docker("rm", "--force", holder)
    assert_as_predicted(tmp_path / "out")


def test_killing_a_container_ends_the_run_as_node_lost(waiting, triangle, tmp_path):
    process, containers = waiting(triangle('run = { slowdown = 100, peer_timeout = "5 s" }'))
    docker("kill", containers["n1"])
    assert process.wait(timeout=120) == 1
    summary = summary_of(tmp_path / "out")
    assert (summary["status"], summary["error"]["node"]) == ("node_lost", "n1")
    assert [docker("wait", containers[name]) for name in ("n0", "n2")] == ["1", "1"]


def test_a_signal_stops_the_nodes_and_keeps_what_they_had(waiting, triangle, bittide, tmp_path):
    path = triangle("run.slowdown = 100")
    process, containers = waiting(path)
    again = bittide("up", path, *BARE)
    assert again.returncode == 2 and "already running" in again.stderr
    process.send_signal(signal.SIGTERM)
    assert process.wait(timeout=120) == 143
    summary = summary_of(tmp_path / "out")
    assert summary["status"] == "interrupted" and all(node["ticks"] for node in summary["nodes"].values())
    assert "137" not in docker("wait", *containers.values())


def test_a_scheduled_crash_and_restart_are_as_predicted(bittide, triangle, tmp_path):
    faults = "".join(
        f'[[fault]]\nat = "{at}"\nkind = "{kind}"\nnode = "n1"\n'
        for at, kind in (("20 ms", "crash"), ("50 ms", "restart"))
    )
    done = bittide("up", triangle(f"run.ticks = 100_000\n{faults}"), "--rm", "--out", "out", *BARE)
    assert done.returncode == 0, done.stderr
    assert {"crash", "restart"} < {event.kind for event in emulator.Result(tmp_path / "out").events}
    assert_as_predicted(tmp_path / "out")


def test_tasks_follow_the_calendar_that_was_compiled_outside(bittide, triangle, tmp_path):
    (tmp_path / "tasks.py").write_text(
        "def make(iteration, inputs):\n    return {'take': bytes([iteration % 256])}\n"
        "def take(iteration, inputs):\n    assert inputs['make'][0] == iteration % 256\n    return {}\n"
    )
    path = triangle("""
        run.ticks = 5000
        task = [
            { name = "make", node = "n0", ticks = 40, use = "tasks.py:make" },
            { name = "take", node = "n2", ticks = 30, use = "tasks.py:take" },
        ]
        channel = [{ source = "make", target = "take" }]
    """)
    done = bittide("up", path, "--rm", "--out", "out", *BARE)
    assert done.returncode == 0, done.stderr
    assert results_of(tmp_path / "out") == emulator.twin(path, out=tmp_path / "twin", report=False).results


def test_from_a_wheel_with_awkward_files_that_are_gone_by_the_time_of_down(tmp_path, status, node_image):
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT], check=True
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")

    def installed(*arguments):
        program = "import emulator.cli as cli; assert '/site/emulator/' in cli.__file__; cli.main()"
        command = [sys.executable, "-c", program, *arguments]
        env = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, umask=0o077)
        assert done.returncode == 0, done.stderr
        return done.stdout

    arguments = awkward_project(tmp_path)
    bystander = docker("create", "--name", "bittide-reseau-1-bystander", node_image)
    try:
        installed("up", *arguments, "--out", "out", *BARE)
        eventually(lambda: not status()["running"])
        containers = [node["container"] for node in status()["nodes"].values()]
        logs = [subprocess.run(["docker", "logs", name], capture_output=True) for name in containers]
        assert not any(KEY in log.stdout + log.stderr for log in logs)
        assert KEY.decode() not in docker("inspect", *containers)
        shutil.rmtree(arguments[0].parent)
        shutil.rmtree(tmp_path / "out")
        assert "Removed the cluster reseau-1" in installed("down")
        assert (
            docker("ps", "--all", "--quiet", "--no-trunc", "--filter", "name=bittide-reseau-1") == bystander
        )
    finally:
        docker("rm", bystander)
    assert results_of(tmp_path / "out") == dict.fromkeys(NAMES, AWKWARD_RESULT)
    assert not any(KEY in path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file())
    assert not list(os.scandir(os.environ["XDG_STATE_HOME"] + "/bittide/clusters"))


def test_the_image_is_not_root_and_stops_on_sigterm_as_process_1(node_image, bittide, tmp_path):
    assert docker("run", "--rm", "--entrypoint", "id", node_image, "-u") == "10001"
    assert bittide("export", "compose", "paper", "--out", "out").returncode == 0
    options = ["--detach", "--network", "none", "--volume", f"{tmp_path}/out/deploy/network:/etc/bittide:ro"]
    node = docker(
        "run",
        *options,
        node_image,
        "node",
        "/etc/bittide/config.toml",
        "n1",
        "--bind",
        "0.0.0.0",
        "--out",
        ".",
    )
    try:
        eventually(lambda: "nodes" in docker("exec", node, "ls"))
        docker("stop", node)
        assert docker("wait", node) == "143"
    finally:
        docker("rm", "--force", node)


@pytest.mark.parametrize("private", [".", "config.toml"])
def test_files_that_only_their_owner_may_read_are_said_to_be_so(node_image, tmp_path, private):
    shutil.copytree(ROOT / "deploy/network", tmp_path / "network")
    (tmp_path / "network" / private).chmod(0o700)
    options = ["--rm", "--network=none", f"--volume={tmp_path}/network:/etc/bittide:ro"]
    command = ["docker", "run", *options, node_image, "node", "/etc/bittide/config.toml", "n1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "Permission denied" in done.stderr and "chmod -R a+rX deploy" in done.stderr


def test_down_ends_an_up_that_waits_and_both_tell_of_the_same_results(waiting, triangle, bittide, tmp_path):
    process, _ = waiting(triangle("run.slowdown = 100"))
    done = bittide("down", "triangle.toml", "--json")
    assert json.loads(done.stdout) == {"removed": [{"name": "triangle", "directory": str(tmp_path / "out")}]}
    assert process.wait(timeout=60) == 1
    assert summary_of(tmp_path / "out")["status"] == "interrupted"
    assert {path.name for path in tmp_path.iterdir()} == {"out", "triangle.toml"}


def test_the_image_has_what_every_example_needs(node_image, tmp_path):
    for name in examples.names():
        (tmp_path / f"{name}.toml").write_text(dumps(emulator.load(name)))
    tmp_path.chmod(0o755)
    program = (
        "import glob, emulator.api as api\n"
        "print(len([api.prepare(api.load(path), solver=False) for path in glob.glob('/given/*.toml')]))"
    )
    mounts = [f"--volume={tmp_path}:/given:ro", f"--volume={bundled('configs')}:{bundled('configs')}:ro"]
    prepared = docker(
        "run", "--rm", "--network=none", *mounts, "--entrypoint=python", node_image, "-c", program
    )
    assert int(prepared) == len(examples.names())


def test_the_journal_end_run_and_the_check_are_as_on_the_twin(bittide, triangle, tmp_path):
    (tmp_path / "echo.py").write_text(
        "from emulator import Actor\n"
        "class Echo(Actor):\n"
        "    def setup(self):\n"
        "        if self.node == 'n0':\n"
        "            self.broadcast('hello')\n"
        "    def on_message(self, source, message):\n"
        "        self.record('heard', text=message)\n"
        "        print(message)\n"
        "        if self.node == 'n2':\n"
        "            self.end_run()\n"
    )
    (tmp_path / "checks.py").write_text(
        "import pytest  # which no container has\n"
        "def all_heard(result):\n"
        "    heard = [entry['node'] for entry in result.journal if entry['kind'] == 'heard']\n"
        "    assert len(heard) == 3, f'only {heard} heard'\n"
    )
    path = triangle('run.check = "checks.py:all_heard"\napp.use = "echo.py:Echo"')
    done = bittide("up", path, "--rm", "--out", "out", *BARE)
    assert done.returncode == 1, done.stderr

    ran = emulator.Result(tmp_path / "out")
    twin = emulator.twin(path, out=tmp_path / "twin", report=False)
    assert ran.status == "check_failed"
    assert "only ['n1', 'n2'] heard" in ran.summary["error"]["message"]
    assert [entry["kind"] for entry in ran.journal] == ["heard", "print"] * 2
    assert ran.journal == twin.journal
    assert (
        ran.summary["ended_by"] == twin.summary["ended_by"] == {"node": "n2", "tick": ran.journal[2]["tick"]}
    )
    for name, node in ran.summary["nodes"].items():
        assert node["ticks"] == twin.summary["nodes"][name]["ticks"]
    assert (ran.directory / "messages.jsonl").read_text() == (twin.directory / "messages.jsonl").read_text()
