import csv
import json
import os
import signal
import subprocess

import pytest

from tests.support import CASES
from tests.support.processes import Background, is_alive, wait_for

SMALL = [CASES / "speed-ring.toml", "--set", "topology.nodes=3", "--set", "run.ticks=100000"]


def rows(directory):
    with (directory / "sweep.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_sweep_writes_a_row_for_each_run_and_a_plot(bittide, tmp_path):
    vary = ["--vary", "controller.kp=1,40", "--vary", "defaults.node.spread=0 ppm,+900 ppm", "--seeds", 2]
    done = bittide("sweep", *SMALL, *vary, "--out", "out", "--json")
    assert (done.returncode, done.stderr) == (0, "")
    table = rows(tmp_path / "out")
    assert [(row["controller.kp"], row["defaults.node.spread"], row["seed"]) for row in table] == [
        (kp, spread, seed) for kp in ("1", "40") for spread in ("0 ppm", "+900 ppm") for seed in "12"
    ]
    assert [row["slips"] for row in table] == list("00110000")
    assert [int(row["depth_needed"]) > 64 for row in table] == [row["slips"] == "1" for row in table]
    assert [bool(row["settling_time_s"]) for row in table] == [False] * 4 + [True] * 4
    assert [bool(row["ripple_ppm"]) for row in table] == [row["convergence"] == "converged" for row in table]
    assert [run["depth_needed"] for run in json.loads(done.stdout)["runs"]] == [
        int(row["depth_needed"]) for row in table
    ]
    assert (tmp_path / "out/sweep.png").read_bytes().startswith(b"\x89PNG")

    again = bittide("sweep", *SMALL, "--out", "out")
    assert again.returncode == 2 and "--force" in again.stderr
    (tmp_path / "law.py").write_text("import no_such_module")
    forced = bittide("sweep", *SMALL, "--set", "controller={kind='law.py:Law'}", "--out", "out", "--force")
    assert forced.returncode == 2 and "no_such_module" in forced.stderr
    assert rows(tmp_path / "out") == table and (tmp_path / "out/sweep.png").exists()


def test_a_controller_that_fails_is_a_row_and_its_words_stay_text(bittide, tmp_path):
    (tmp_path / "=law.py").write_text(
        "from emulator import Controller\nclass Law(Controller):\n"
        "    def update(self, sample):\n        print('noise')\n        raise ValueError('no')\n"
    )
    (tmp_path / "pair.toml").write_text('[run]\nticks = 5000\n[topology]\nkind = "line"\nnodes = 2\n')
    done = bittide("sweep", "pair.toml", "--vary", "controller.kind==law.py:Law,none", "--out", "out")
    assert done.returncode == 0 and "noise" not in done.stdout
    failed, free = rows(tmp_path / "out")
    assert (failed["controller.kind"], failed["depth_needed"], free["status"]) == ("'=law.py:Law", "", "ok")
    assert f"1 run ended as {failed['status']}" in done.stdout


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_worker_outlives_the_sweep(tmp_path, number):
    arguments = "sweep", CASES / "paper.toml", "--vary", "run.ticks=100,1e10,2e10,3e10", "--jobs", 2
    with Background(*arguments, out=tmp_path / "out", start_new_session=True) as running:
        assert running.process.stderr.readline() == "1 of 4 runs\n"
        pid = running.process.pid
        workers = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, text=True).stdout.split()
        (os.killpg if number == signal.SIGINT else os.kill)(pid, number)  # Ctrl-C reaches the whole group
        status = running.finish()
    assert len(workers) >= 2
    wait_for(lambda: not any(map(is_alive, workers)))
    if number != signal.SIGKILL:
        assert (status, running.stderr) == (128 + number, "")
        assert [row["run.ticks"] for row in rows(running.out)] == ["100"]


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        (["--vary", "controller.kp=5000,7000"], None),
        (["--vary", "transport.loss=0,0.1"], "transport.loss does nothing"),
        (["--set", "controller.kp=5", "--vary", "controller.kp=5000,7000"], "a later --set or --vary"),
    ],
)
def test_it_warns_of_just_the_settings_that_do_nothing(bittide, options, warning):
    done = bittide("sweep", "paper", *options, "--jobs", 1, "--fail-on-warning")
    assert done.returncode == bool(warning)
    assert warning in done.stdout if warning else "warning" not in done.stdout
