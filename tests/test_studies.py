"""`emulator.check` and `emulator.sweep`."""

import json
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

import emulator
from emulator.analysis.sweep.runs import Measures
from tests.support import CASES
from tests.support.cells import Cell

PAIR = {"run": {"ticks": 5000}, "topology": {"kind": "line", "nodes": 2}}
LAW = """
import emulator
print("the script runs")
GAIN = 20

class Law(emulator.Controller):
    def update(self, sample):
        raise ValueError(f"gain {GAIN}")

pair = {"run": {"ticks": 5000}, "topology": {"kind": "line", "nodes": 2}}
"""


def run_script(folder, text):
    (folder / "study.py").write_text(text)
    return subprocess.run([sys.executable, "study.py"], cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize(("case", "ok"), [("paper", True), ("overflow", False)])
def test_check_gives_what_the_command_gives(bittide, case, ok):
    config = CASES / f"{case}.toml"
    found = emulator.check(config)
    assert (found.ok, bool(found.warnings), bool(found.fix)) == (ok, not ok, not ok)
    assert found.summary == json.loads(bittide("check", config, "--json").stdout)
    printed = bittide("check", config).stdout
    assert f"{found}\n".partition("To mend it")[0] == printed.partition("To mend it")[0]
    text = Cell(found._repr_html_()).text
    assert text.startswith("ok: " if ok else "not ok: ") and "expected occupancy" in text
    assert all(warning["message"] in text for warning in found.warnings)


def test_a_checks_fix_can_be_given_as_overrides():
    overrides = {"controller.kp": 0.01}
    found = emulator.check("ring", overrides=overrides)
    assert not found.ok and json.dumps(found.fix) in str(found) and "--set" not in str(found)
    assert emulator.check("ring", overrides=overrides | found.fix).ok


def test_check_reads_a_users_file_afresh(tmp_path):
    law = tmp_path / "law.py"
    law.write_text("import emulator\nclass Law(emulator.Controller):\n    def update(self, sample): return 0")
    config = {**PAIR, "controller": {"kind": f"{law}:Law"}}
    assert not emulator.check(config).summary["prediction_failed"]
    law.write_text(law.read_text().replace("return 0", "return 1 / 0"))
    assert emulator.check(config).summary["prediction_failed"]


def test_sweep_gives_what_the_command_gives(bittide, tmp_path):
    progress = []
    swept = emulator.sweep(
        "paper",
        {"controller.kp": np.array([10, 7000]), "defaults.link.latency": ["1 ns", "2 ns"]},
        overrides={"transport.loss": 0.1},
        out=tmp_path / "python",
        on_progress=lambda *counts: progress.append(counts),
    )
    vary = ["--vary", "controller.kp=10,7000", "--vary", "defaults.link.latency=1 ns,2 ns"]
    done = bittide("sweep", "paper", *vary, "--set", "transport.loss=0.1", "--out", "command", "--json")
    assert swept.runs == json.loads(done.stdout)["runs"]
    for name in ("sweep.csv", "sweep.png"):
        assert (swept.directory / name).read_bytes() == (tmp_path / "command" / name).read_bytes()
    assert progress == [(ended, 4) for ended in range(5)]
    assert any("transport.loss" in warning["message"] for warning in swept.warnings)

    frame = swept.to_pandas()
    stored = pd.read_csv(swept.directory / "sweep.csv", dtype=str)
    stored["warnings"] = stored["warnings"].str.removeprefix("'")  # the file guards against a spreadsheet
    assert list(frame.columns) == list(stored.columns) == list(swept.to_numpy().dtype.names)
    assert list(frame.columns[3:]) == [field.name for field in fields(Measures)]
    for name in frame:
        read = {"i": int, "f": float, "b": json.loads}.get(frame[name].dtype.kind, str)
        assert frame[name].dropna().to_dict() == stored[name].dropna().map(read).to_dict(), name

    cell = Cell(swept._repr_html_())
    assert cell.text.startswith("4 runs: ") and cell.images == [(swept.directory / "sweep.png").read_bytes()]
    assert swept.save_plot(tmp_path / "sweep.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    "vary", [{"topology.nodes": range(2, 4)}, {"topology.nodes": "2..3"}, "topology.nodes=2,3"]
)
def test_the_ways_to_write_values(tmp_path, vary):
    swept = emulator.sweep(PAIR, vary, out=tmp_path, jobs=1)
    assert swept.to_numpy()["topology.nodes"].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"vary": {"controller.kp": 2}}, "needs a list"),
        ({"vary": {"controller.kp": []}}, "needs a list"),
        ({"vary": {"controller.kp": range(10**12)}}, "needs a list"),
        ({"vary": {"controller.kp": [object()]}}, "cannot hold"),
        ({"vary": {"controller.kq": [1]}}, "kp"),
        ({"vary": [1, 2]}, "Give each key its values"),
        ({"seeds": 0}, "seeds is a count"),
        ({"jobs": 1.5}, "jobs is a count"),
    ],
)
def test_a_bad_sweep_is_refused_and_writes_nothing(tmp_path, arguments, words):
    with pytest.raises(emulator.InputError, match=words):
        emulator.sweep(PAIR, out=tmp_path / "out", **arguments)
    assert list(tmp_path.iterdir()) == []


def test_ctrl_c_keeps_the_runs_that_had_ended(tmp_path):
    def interrupt(ended, total):
        if ended == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stopped:
        emulator.sweep(PAIR, seeds=5, jobs=1, out=tmp_path, on_progress=interrupt)
    swept = stopped.value.result
    assert (len(swept.runs), swept.planned, len(pd.read_csv(tmp_path / "sweep.csv"))) == (2, 5, 2)
    assert "Stopped after 2 of 5 runs" in str(swept)


def test_a_worker_that_dies_keeps_the_runs_before_it(tmp_path):
    law = tmp_path / "law.py"
    law.write_text(
        "import emulator, os\nclass Law(emulator.Controller):\n    update = lambda *_: os._exit(3)"
    )
    with pytest.raises(emulator.InputError, match="worker of the sweep died") as stopped:
        emulator.sweep(PAIR, {"controller.kind": ["none", f"{law}:Law"]}, jobs=1, out=tmp_path)
    assert len(stopped.value.result.runs) == len(pd.read_csv(tmp_path / "sweep.csv")) == 1


def test_a_worker_ends_as_a_python_program_does(tmp_path):
    law = tmp_path / "law.py"
    law.write_text(
        "import atexit, emulator, pathlib\n"
        "class Law(emulator.Controller):\n"
        "    def update(self, sample):\n"
        f"        atexit.register(pathlib.Path({str(tmp_path / 'ended')!r}).touch)\n"
        "        return 0.0\n"
    )
    emulator.sweep(PAIR, overrides={"controller.kind": f"{law}:Law"}, out=tmp_path)
    assert (tmp_path / "ended").exists()


def test_what_python_prints_as_it_starts_is_no_answer(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Welcome', end='')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert [run["status"] for run in emulator.sweep(PAIR, out=tmp_path).runs] == ["ok"]


def test_a_script_with_no_guard_sweeps_a_controller_of_its_own(tmp_path):
    ending = """
swept = emulator.sweep(pair, {"controller.kind": ["__main__:Law", "none"]}, seeds=2, jobs=2)
print(["gain 20" in (run["message"] or "") for run in swept.runs])
"""
    done = run_script(tmp_path, LAW + ending)
    assert (done.stdout, done.stderr) == ("the script runs\n[True, True, False, False]\n", "")


def test_a_controller_that_cannot_be_sent_is_refused(tmp_path):
    ending = """
import threading
GAIN = threading.Lock()
emulator.sweep(pair, overrides={"controller.kind": "__main__:Law"})
"""
    done = run_script(tmp_path, LAW + ending)
    assert "InputError: Law cannot be sent" in done.stderr and "lock" in done.stderr
    assert list(tmp_path.glob("runs/*")) == []
