"""The manual's notebook in a real kernel, and the examples of its page on Python."""

import re
import subprocess
import sys

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

from tests.support import ROOT
from tests.support.cells import Cell

OWN_PLOT = "import matplotlib.pyplot as plt\nplt.plot(clocks['frequency_hz']);"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("notebook")


@pytest.fixture(scope="module")
def outputs(folder):
    """Each code cell's outputs, by its id."""
    notebook = nbformat.read(ROOT / "docs" / "notebook.ipynb", as_version=4)
    nbformat.validate(notebook)
    notebook.cells.append(nbformat.v4.new_code_cell(OWN_PLOT, id="own-plot"))
    # With no folders to look in, the kernel is this interpreter, whichever others are installed.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    NotebookClient(notebook, km=kernel).execute(cwd=folder, cleanup_kc=True)
    return {cell.id: cell.outputs for cell in notebook.cells if cell.cell_type == "code"}


def shown(outputs):
    (output,) = outputs
    return Cell(output.data["text/html"])


@pytest.mark.parametrize(
    ("cell", "verdict", "images"),
    [
        ("check", "not ok: 1 warning", 0),
        ("predict", "underflow: ", 2),
        ("run", "ok: the clocks converged", 2),
        ("sweep", "12 runs: 12 converged", 1),
    ],
)
def test_a_cell_shows_its_verdict_and_its_plots(outputs, cell, verdict, images):
    assert shown(outputs[cell]).text.startswith(verdict)
    assert len(shown(outputs[cell]).images) == images


def test_a_class_from_a_cell_runs_on_the_twin_and_on_a_cluster(outputs):
    for cell in "app", "app-cluster":
        printed = "".join(output.get("text", "") for output in outputs[cell])
        assert sorted(printed.splitlines()) == [f"[n{index} @ 0] saying hello" for index in range(4)]
    assert outputs["app-cluster"][-1].data["text/plain"] == "True"


def test_the_plots_are_saved(outputs, folder):
    files = "".join(output.text for output in outputs["save"]).split()
    assert [(folder / file).read_bytes()[:5] for file in files] == [b"<?xml"] * 2


def test_a_users_own_plot_still_shows_afterwards(outputs):
    assert any("image/png" in output.get("data", {}) for output in outputs["own-plot"])


def test_the_examples_of_the_page_run_as_one_script(tmp_path):
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    (tmp_path / "page.py").write_text("".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)))
    done = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert {file.name for file in tmp_path.glob("figures/*")} == {
        "frequency.pdf",
        "occupancy.pdf",
        "gains.svg",
    }
