import os
import signal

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


def test_a_large_prediction_leaves_the_same_files_with_a_second_core(tmp_path, monkeypatch):
    config = {
        "run": {"ticks": 3000},
        "topology": {"kind": "torus", "shape": [36, 36]},
        "fault": [{"tick": 1500, "kind": "cut", "between": ["n0", "n1"]}],
    }
    emulator.predict(config, out=tmp_path / "one")
    forks = []
    fork = os.fork
    monkeypatch.setattr(os, "fork", lambda: forks.append(1) or fork())
    monkeypatch.setattr(surroundings, "is_command", True)
    monkeypatch.setattr("emulator.analysis.workers.cores", lambda: 2)
    emulator.predict(config, out=tmp_path / "two")
    assert forks
    assert sorted(os.listdir(tmp_path / "one")) == sorted(os.listdir(tmp_path / "two"))
    for table in (tmp_path / "one").glob("*.csv"):
        assert table.read_bytes() == (tmp_path / "two" / table.name).read_bytes()
