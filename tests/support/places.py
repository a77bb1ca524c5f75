"""Running a user's program with the command, in each of the places where an application can run."""

import json
import re
import subprocess
import sys
import textwrap
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from tests.support.processes import PATIENCE_S, write_config

PLACES = {
    "twin": ["twin"],
    "cluster": ["run"],
    "isolated": ["twin", "--set", "app.isolate=true"],
    "isolated on a cluster": ["run", "--set", "app.isolate=true"],
}
NODES = ("n0", "n1")
TICKS = 200


@dataclass
class Seen:
    """All that a user sees of a run."""

    exit_status: int
    summary: dict
    stderr: str
    directory: Path

    @property
    def results(self):
        return {name: node["result"] for name, node in self.summary["nodes"].items()}

    @property
    def lines(self):
        """What each node printed, as pairs of a tick and a line."""
        lines = defaultdict(list)
        for node, tick, line in re.findall(r"^\[(\w+) @ (\d+)\] (.*)$", self.stderr, re.MULTILINE):
            lines[node].append((int(tick), line))
        return dict(lines)

    def files(self, node):
        (folder,) = self.directory.glob(f"nodes/*-{node}.files")
        return {
            str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()
        }


def write_program(folder, source, **tables):
    """A line of two nodes, which run the class `It` of this source."""
    (folder / "program.py").write_text("import emulator\n" + textwrap.dedent(source))
    tables = {"topology": {"kind": "line", "nodes": 2}, "app": {"use": "program.py:It"}, **tables}
    tables["run"] = {"ticks": TICKS, **tables.get("run", {})}
    return write_config(folder / "network.toml", tables)


def run_program(place, folder, source, **tables):
    config = write_program(folder, source, **tables)
    verb, *options = PLACES[place]
    command = [sys.executable, "-P", "-m", "emulator", verb, config, "--json", "--out", "out", *options]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.stdout, done.stderr
    return Seen(done.returncode, json.loads(done.stdout), done.stderr, folder / "out")
