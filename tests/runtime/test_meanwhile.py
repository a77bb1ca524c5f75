import os
import re
import signal
import subprocess
import sys

import pytest

import emulator
from emulator.guard.client import surroundings
from emulator.runtime.meanwhile import written_meanwhile
from emulator.store.files import atomic_file


def test_the_file_is_written_by_another_process_and_is_there_after_the_block(tmp_path):
    with written_meanwhile(lambda: (tmp_path / "pid").write_text(str(os.getpid()))):
        pass
    assert int((tmp_path / "pid").read_text()) != os.getpid()


def test_an_error_is_raised_here(tmp_path):
    with pytest.raises(FileNotFoundError), written_meanwhile((tmp_path / "no" / "file").touch):
        pass


def test_it_is_written_here_if_there_can_be_no_fork(tmp_path, monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    with written_meanwhile((tmp_path / "file").touch):
        assert signal.SIGINT not in signal.pthread_sigmask(signal.SIG_BLOCK, [])
    assert (tmp_path / "file").exists()


def test_ctrl_c_stops_the_fork_and_leaves_no_part_of_a_file(tmp_path):
    reading, writing = os.pipe()

    def write():
        with atomic_file(tmp_path / "file"):
            os.write(writing, b"!")
            while True:
                pass

    with pytest.raises(KeyboardInterrupt), written_meanwhile(write):
        os.read(reading, 1)
        raise KeyboardInterrupt
    os.close(reading)
    os.close(writing)
    assert not list(tmp_path.iterdir())


KILLED_MEANWHILE = """
import os, signal, time
from emulator.runtime.meanwhile import written_meanwhile

def write():
    time.sleep(60)
    print("It went on.", flush=True)

with written_meanwhile(write):
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_the_fork_does_not_outlive_a_parent_that_is_killed():
    ended = subprocess.run([sys.executable, "-c", KILLED_MEANWHILE], stdout=subprocess.PIPE, check=False)
    assert (ended.returncode, ended.stdout) == (-signal.SIGKILL, b"")


LARGE = {
    "run": {"ticks": 3000},
    "topology": {"kind": "torus", "shape": [36, 36]},
    "fault": [{"tick": 1500, "kind": "cut", "between": ["n0", "n1"]}],
}


def act_as_a_command_on_two_cores(monkeypatch):
    """Returns a list that gains an entry with each fork."""
    forks = []
    fork = os.fork
    monkeypatch.setattr(os, "fork", lambda: forks.append(1) or fork())
    monkeypatch.setattr(surroundings, "is_command", True)
    monkeypatch.setattr("emulator.api.cores", lambda: 2)
    return forks


def without_wall_time(report):
    return re.sub(r"ticks each, in [^<]*", "", report.read_text())


def test_a_large_prediction_leaves_the_same_files_with_a_second_core(tmp_path, monkeypatch):
    emulator.predict(LARGE, out=tmp_path / "one")
    forks = act_as_a_command_on_two_cores(monkeypatch)
    result = emulator.predict(LARGE, out=tmp_path / "two")
    assert len(forks) == 2
    assert repr(result.summary) == repr(emulator.Result(tmp_path / "two").summary)
    assert (tmp_path / "one/config.toml").read_bytes() == (tmp_path / "two/config.toml").read_bytes()
    assert sorted(os.listdir(tmp_path / "one")) == sorted(os.listdir(tmp_path / "two"))
    for table in (tmp_path / "one").glob("*.csv"):
        assert table.read_bytes() == (tmp_path / "two" / table.name).read_bytes()
    assert without_wall_time(tmp_path / "one/report.html") == without_wall_time(tmp_path / "two/report.html")


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_large_prediction_is_kept_whole_if_its_report_is_cut_short(error, tmp_path, monkeypatch):
    def fail(*arguments):
        raise error

    act_as_a_command_on_two_cores(monkeypatch)
    monkeypatch.setattr("emulator.report.page.draw", fail)
    with pytest.raises(error):
        emulator.predict(LARGE, out=tmp_path)
    result = emulator.Result(tmp_path)
    assert result.status == "ok"
    assert len(result.clocks) == 3 * 36 * 36


def test_ctrl_c_while_the_configuration_is_being_written_still_leaves_it(tmp_path, monkeypatch):
    def interrupt(network):
        raise KeyboardInterrupt

    act_as_a_command_on_two_cores(monkeypatch)
    monkeypatch.setattr("emulator.engines.predict.simulate", interrupt)
    with pytest.raises(KeyboardInterrupt):
        emulator.predict(LARGE, out=tmp_path)
    assert emulator.Result(tmp_path).status == "interrupted"
    assert emulator.load(tmp_path / "config.toml") == emulator.load(LARGE)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(("ticks", "expected_forks"), [(3000, 1), (10**9, 0)])
def test_a_configuration_that_cannot_be_stored_costs_no_results_and_no_long_wait(
    ticks, expected_forks, tmp_path, monkeypatch
):
    emulator.predict("paper", out=tmp_path, overrides={"run.ticks": 2000})
    earlier = {path: path.read_bytes() for path in tmp_path.iterdir()}
    forks = act_as_a_command_on_two_cores(monkeypatch)
    monkeypatch.setattr("emulator.config.limits.FILE_BYTES", 10_000)
    with pytest.raises(emulator.InputError, match="cannot be read back"):
        emulator.predict(LARGE | {"run": {"ticks": ticks}}, out=tmp_path, force=True)
    assert len(forks) == expected_forks
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == earlier
