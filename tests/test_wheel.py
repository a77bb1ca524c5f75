"""The package as pyproject.toml lays it out in a wheel, with no checkout beside it.

Building a real wheel would fetch the build backend, so that is left to the tests of containers.
"""

import json
import os
import shutil
import subprocess
import sys
import tomllib

import pytest

from tests.support import ROOT


@pytest.fixture
def installed(tmp_path):
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    site = tmp_path / "site"
    for source, target in ({name: name for name in wheel["packages"]} | wheel["force-include"]).items():
        (site / target).parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, site / target)

    def run(*arguments):
        program = "import emulator.cli as cli; assert '/site/emulator/' in cli.__file__; cli.main()"
        command = [sys.executable, "-c", program, *arguments]
        environment = {**os.environ, "PYTHONPATH": str(site)}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_it_has_the_examples_and_all_that_export_needs(installed, tmp_path):
    examples = json.loads(installed("init", "--list", "--json"))
    assert set(examples) == {path.stem for path in (ROOT / "configs").rglob("*.toml")}

    installed("init", "verilog")
    assert (tmp_path / "verilog/bittide.h").read_bytes() == (ROOT / "configs/c/bittide.h").read_bytes()

    installed("init", "ring")
    assert (tmp_path / "ring.toml").read_bytes() == (ROOT / "configs" / "ring.toml").read_bytes()
    assert "Verified against" in installed("run", "pipeline", "--verify", "--out", "run")

    installed("export", "compose", "demo", "--out", "demo")
    for name in "docker-compose.yml", "deploy/Dockerfile", "deploy/requirements.txt", "emulator/cli/node.py":
        assert (tmp_path / "demo" / name).read_bytes() == (ROOT / name).read_bytes(), name
