import json

import pytest

from emulator.config import examples, load
from emulator.errors import InputError


def test_the_default_is_a_ring_and_is_never_overwritten(bittide, tmp_path):
    assert "bittide run ring.toml" in bittide("init").stdout
    assert load(tmp_path / "ring.toml") == load("ring")
    (tmp_path / "ring.toml").write_text("mine")
    again = bittide("init")
    assert again.returncode == 2 and "already there" in again.stderr
    assert (tmp_path / "ring.toml").read_text() == "mine"


def test_out_is_a_folder_or_a_file(bittide, tmp_path):
    assert json.loads(bittide("init", "fpga", "--out", "a b/c", "--json").stdout) == {
        "files": ["a b/c/fpga.toml"]
    }
    bittide("init", "fpga", "--out", "mine.toml")
    assert load(tmp_path / "mine.toml") == load(tmp_path / "a b/c/fpga.toml") == load("fpga")


def test_the_list_describes_every_example(bittide, tmp_path):
    lines = bittide("init", "--list").stdout.splitlines()
    assert [line.split()[0] for line in lines] == [*examples.names(), "c", "verilog"]
    assert all(len(line.split()) > 3 for line in lines)
    assert 'Did you mean "paper"?' in bittide("init", "papr").stderr
    assert not list(tmp_path.iterdir())


def test_companion_files_come_along_all_or_none(tmp_path, monkeypatch):
    shelf, out = tmp_path / "shelf", tmp_path / "out"
    shelf.mkdir()
    (shelf / "duo.toml").write_text('[[node]]\nname = "a"\napp = "duo.py:App"\n')
    (shelf / "duo.py").write_text("theirs")
    monkeypatch.setattr(examples, "bundled", lambda folder: shelf)
    assert examples.copy("duo", out) == [out / "duo.toml", out / "duo.py"]
    assert examples.copy("duo", out / "second.toml") == [out / "second.toml"]

    (out / "duo.py").write_text("edited")
    with pytest.raises(InputError, match=r"duo\.py: it is already there"):
        examples.copy("duo", out / "third.toml")
    assert not (out / "third.toml").exists() and (out / "duo.py").read_text() == "edited"
