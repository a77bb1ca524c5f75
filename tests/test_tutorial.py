"""Follows each tutorial in an empty folder: writes its files, and holds its commands to their output."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT


@pytest.mark.parametrize("page", ["tutorial.md", "election.md"])
def test_the_tutorial_does_what_it_says(tmp_path, page):
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    commands = []
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.M | re.S):
        if language == "sh":  # how to install, which has been done already
            continue
        if language != "console":
            (tmp_path / block.split("\n")[0].removeprefix("# ")).write_text(block, encoding="utf-8")
            continue
        for command, shown in re.findall(r"^\$ (.*?)\n(.*?)(?=^\$ |\Z)", block, re.M | re.S):
            done = subprocess.run(
                command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True
            )
            pattern = ".*".join(map(re.escape, re.split("…\n?", shown)))
            assert re.fullmatch(pattern, done.stdout, re.S), f"{command}\n{done.stdout}{done.stderr}"
            assert done.returncode == ("mismatch" in shown or "check_failed" in shown)
            assert "warning" not in done.stdout + done.stderr, command
            commands.append(command)
    assert commands[-1] == "pytest -q"
