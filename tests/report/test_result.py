"""A Result in a notebook, and its plots in files."""

import shutil
import subprocess
import sys

import pytest

import emulator
from emulator.report.verdict_text import headline
from tests.support import CASES, ROOT
from tests.support.cells import Cell


def shown(result):
    return Cell(result._repr_html_())


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    return emulator.predict("paper", out=tmp_path_factory.mktemp("paper"))


@pytest.mark.parametrize("make", [emulator.run, emulator.predict, emulator.twin])
def test_every_kind_of_run_shows_its_verdict_without_a_report(make, tmp_path):
    result = make("paper", out=tmp_path, report=False)
    cell = shown(result)
    assert type(result) is emulator.Result
    assert headline(result.summary) in cell.text and "report.html" not in cell.text
    assert result.plots == ([] if make is emulator.twin else ["frequency", "occupancy"])
    assert len(cell.images) == len(result.plots)


def test_the_charts_are_those_of_the_report(paper):
    report = (paper.directory / "report.html").read_text()
    for image in shown(paper).images:
        assert image.decode().partition("</style>")[2].removesuffix("</svg>") in report


@pytest.mark.parametrize("name", ["format-1", "format-1-tasks"])
def test_a_released_directory_is_shown_and_left_as_it_is(name, tmp_path, monkeypatch):
    stored = shutil.copytree(ROOT / "tests" / "store" / name, tmp_path / name)
    before = sorted(stored.rglob("*"))
    monkeypatch.chdir(tmp_path)
    result = emulator.Result(name)
    monkeypatch.chdir(ROOT)
    assert len(shown(result).images) == 2
    assert sorted(stored.rglob("*")) == before


def test_a_slip_is_marked_in_the_cell_and_in_the_file(tmp_path):
    result = emulator.predict(CASES / "overflow.toml", out=tmp_path, report=False)
    assert shown(result).text.startswith("overflow: ")
    assert b">overflow<" in shown(result).images[1]
    assert ">overflow<" in result.save_plot("occupancy", tmp_path / "slip.svg").read_text()


def test_a_saved_plot_names_faults_that_are_close_together(tmp_path):
    result = emulator.predict("faults", out=tmp_path, report=False)
    picture = result.save_plot("frequency", tmp_path / "faults.svg").read_text()
    assert ">crash n4<" in picture and ">restart n4<" in picture


def test_a_users_words_stay_text_and_are_cut_short(tmp_path):
    (tmp_path / "law.py").write_text(
        "from emulator import Controller\nclass Law(Controller):\n    def update(self, sample):\n"
        "        if sample.tick > 500:\n"
        "            raise ValueError('<script>$x$ & \\x1b[0m' + 'long' * 100_000)\n        return 0.0\n"
    )
    overrides = {"controller": {"kind": f"{tmp_path}/law.py:Law"}, "defaults.link.capacity": 10_000}
    result = emulator.predict("ring", out=tmp_path / "<b>", overrides={**overrides, "run.ticks": 50_000})
    cell = shown(result)
    assert "<script>$x$ &" in cell.text and "<b>" in cell.text
    assert len(cell.text) < 15_000


def test_a_large_network_gives_a_cell_of_bounded_size(tmp_path):
    overrides = {"topology.nodes": 600, "run.ticks": 20_000}
    result = emulator.predict("ring", out=tmp_path, overrides=overrides, report=False)
    assert "64 of the 600 nodes" in shown(result).text
    assert len(result._repr_html_()) < 1_000_000
    assert result.save_plot("frequency", tmp_path / "many.png").stat().st_size > 10_000


def test_the_verdict_outlasts_the_files(tmp_path):
    result = emulator.predict("paper", out=tmp_path / "gone")
    shutil.rmtree(result.directory)
    assert headline(result.summary) in shown(result).text
    assert "cannot be drawn" in shown(result).text


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("PDF", b"%PDF")])
def test_each_plot_is_saved_in_the_format_of_its_suffix(paper, tmp_path, suffix, start):
    files = [paper.save_plot(name, tmp_path / "new" / f"{name}.{suffix}") for name in paper.plots]
    frequency, occupancy = (file.read_bytes() for file in files)
    assert frequency.startswith(start) and occupancy.startswith(start) and frequency != occupancy


def test_a_plot_that_cannot_be_saved_says_why(paper, tmp_path):
    with pytest.raises(emulator.InputError, match="Did you mean 'frequency'"):
        paper.save_plot("frequencies", tmp_path / "a.png")
    with pytest.raises(emulator.InputError, match=r"\.png, \.svg or \.pdf"):
        paper.save_plot("frequency", tmp_path / "a.txt")
    with pytest.raises(emulator.InputError, match="Cannot write"):
        paper.save_plot("frequency", paper.directory / "clocks.csv" / "a.png")
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(emulator.InputError, match="twin has no clocks"):
        emulator.twin("paper", out=tmp_path).save_plot("frequency", tmp_path / "a.png")


def test_saving_neither_changes_nor_follows_the_users_matplotlib(paper, tmp_path):
    script = """
import sys, emulator
result = emulator.Result(sys.argv[1])
plain = result.save_plot("frequency", "plain.png").read_bytes()
assert "matplotlib.pyplot" not in sys.modules

import matplotlib.pyplot as plt
plt.switch_backend("svg")
plt.style.use("dark_background")
plt.rcParams["text.usetex"] = True
own = plt.figure()
before = dict(plt.rcParams)
assert result.save_plot("frequency", "styled.png").read_bytes() == plain
assert dict(plt.rcParams) == before and plt.get_backend() == "svg"
assert plt.get_fignums() == [own.number] and not own.axes
"""
    done = subprocess.run([sys.executable, "-c", script, paper.directory], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
