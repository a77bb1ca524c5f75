"""Ticks per second of applications in their own process, beside one in the node's. Needs a C compiler."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

from benchmarks.common import medians
from benchmarks.speed import ticks_per_s
from emulator import App
from emulator.config import examples
from emulator.programs.app import Frames


class Forward(App):
    """Passes each neighbour's frames on to the other, which is as little as a block application can do."""

    def setup(self) -> None:
        self.left, self.right = self.inputs

    def block(self, ticks: range, inbox: Mapping[str, Frames]) -> Mapping[str, Frames]:
        return {self.left: inbox[self.right], self.right: inbox[self.left]}


def one_round(program: Path) -> dict[str, float]:
    python = {"app.use": f"{__file__}:Forward"}
    block = ticks_per_s(**python)
    in_c = ticks_per_s(**{"app.command": [str(program)]})
    isolated = ticks_per_s(**python, **{"app.isolate": True})
    return {
        "ticks/s: a Python block application that forwards": block,
        "ticks/s: the C example": in_c,
        "the C example / the block application": in_c / block,
        "the block application, isolated / not isolated": isolated / block,
    }


def measure(rounds: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        examples.copy("c", Path(folder))
        subprocess.run(["make", "--silent", "-C", folder], check=True)
        return medians(rounds, lambda: one_round(Path(folder, "node")))
