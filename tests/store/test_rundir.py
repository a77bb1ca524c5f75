import csv
import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import emulator
from emulator import api
from emulator.engines.predict import simulate
from emulator.errors import InputError
from emulator.model.records import Event, RunFailure
from emulator.report.result import Result
from emulator.store import nodefiles, rundir, samples
from tests.support import CASES
from tests.support.runs import new_directory

PAPER = CASES / "paper.toml"
TABLES = ("clocks.csv", "buffers.csv", "latencies.csv")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def predict(config=PAPER, out=None, **overrides):
    return emulator.predict(config, out=out, overrides=overrides, report=False)


def as_if_by_hand(network, **changes):
    """The files that `bittide node` leaves. `changes` alter a node's record, and None drops its files."""
    directory, outcome = new_directory(network), simulate(network)
    (directory / "nodes").mkdir()
    for record in outcome.records:
        if (fields := changes.get(record.name, {})) is not None:
            nodefiles.write_record(directory, network, replace(record, pid=1, **fields))
            outcome.samples[record.name].tofile(
                nodefiles.path_of(directory, network, record.name, ".samples")
            )
    return directory


def test_the_files_have_the_promised_names_columns_and_rows():
    result = emulator.predict(PAPER)
    assert result.directory.parent == Path("runs")
    assert {path.name for path in result.directory.iterdir()} == {
        "config.toml",
        "summary.json",
        "report.html",
        *TABLES,
    }
    assert [(result.directory / name).read_text().partition("\n")[0] for name in TABLES] == [
        "node,tick,time_s,frequency_hz",
        "source,target,tick,time_s,occupancy",
        "source,target,logical_latency",
    ]
    with (CASES / "paper.expected.csv").open() as file:
        expected = [(s, t, int(tick), int(held)) for s, t, tick, held in list(csv.reader(file))[1:]]
    assert sorted((row.source, row.target, row.tick, row.occupancy) for row in result.buffers) == sorted(
        expected
    )
    assert result.latencies[0] == ("n1", "n2", 51)
    assert result.events == []


def test_the_summary_of_a_prediction_has_null_for_what_does_not_apply():
    summary = predict().summary
    assert (summary["format"], summary["status"], summary["error"], summary["converged"]) == (
        1,
        "ok",
        None,
        True,
    )
    node, link = summary["nodes"]["n1"], summary["links"][0]
    assert (node["pid"], node["ticks"], node["stalls"], node["result"], node["ticks_at_limit"]) == (
        None,
        2000,
        0,
        None,
        None,
    )
    assert (link["overruns"], link["datagrams"], link["retransmits"]) == (0, None, None)
    assert min(link["occupancy_min"] for link in summary["links"]) == 25
    assert max(link["occupancy_max"] for link in summary["links"]) == 75


def test_floats_keep_every_bit_and_ticks_pass_64_bits():
    network = emulator.load(PAPER, {"node.n1.start_tick": 2**63 - 1000})
    rows = simulate(network).samples["n1"]
    written = [row for row in predict(network).clocks if row.node == "n1"]
    assert [(row.time_s, row.frequency_hz) for row in written] == rows[["time_s", "frequency_hz"]].tolist()
    assert written[-1].tick == 2**63 + 1000


def test_frequency_is_ticks_over_time_in_the_last_quarter():
    result = predict()
    at = {row.tick: row.time_s for row in result.clocks if row.node == "n2"}
    assert result.summary["nodes"]["n2"]["frequency_hz"] == 500 / (at[2000] - at[1500])
    for ticks in 5, 10:  # no sample, and one
        assert predict(**{"run.ticks": ticks}).summary["nodes"]["n2"]["frequency_hz"] == pytest.approx(
            1.4e9, rel=1e-12
        )
    late = predict(**{"run.ticks": 19})
    assert late.summary["nodes"]["n1"]["frequency_hz"] == late.clocks[0].frequency_hz


def test_record_every_thins_the_tables_and_not_the_summary():
    full, thin = predict(), predict(**{"run.record_every": 7})
    assert thin.buffers == [row for row in full.buffers if row.tick % 70 == 0]
    assert thin.clocks == [row for row in full.clocks if row.tick % 70 == 0]
    for key in "nodes", "links", "converged":
        assert thin.summary[key] == full.summary[key]


def test_chunks_leave_no_trace(monkeypatch):
    whole = emulator.predict("faults", overrides=["controller.poll_period=8000"])
    monkeypatch.setattr(samples, "CHUNK_ROWS", 13)
    parts = emulator.predict("faults", overrides=["controller.poll_period=8000"])
    assert (parts.clocks, parts.buffers, parts.events) == (whole.clocks, whole.buffers, whole.events)
    assert parts.summary | {"wall_s": 0} == whole.summary | {"wall_s": 0}


def test_a_cut_link_has_no_rows_and_the_events_say_when():
    link = {"source": "n1", "target": "n2"}
    result = predict(
        fault=[{"at": "400 ns", "kind": "cut", **link}, {"at": "600 ns", "kind": "restore", **link}]
    )
    cut, restore = result.events
    assert (cut.kind, cut.source, cut.node, restore.kind) == ("cut", "n1", "n2", "restore")
    ticks = {row.tick for row in result.buffers if (row.source, row.target) == ("n1", "n2")}
    absent = sorted(set(range(10, 2001, 10)) - ticks)
    assert absent and cut.time_s < restore.time_s
    gone = [row.time_s for row in result.clocks if row.node == "n2" and row.tick in absent]
    assert cut.time_s <= min(gone) and max(gone) <= restore.time_s + 10 / 1.4e9
    assert result.summary["links"][0]["occupancy_min"] > 0


def test_a_slip_keeps_no_later_sample():
    result = predict(CASES / "underflow.toml")
    error = result.summary["error"]
    assert (result.status, error["node"], error["link"], error["tick"]) == (
        "underflow",
        "fast",
        "slow->fast",
        49383,
    )
    assert max(row.tick for row in result.clocks) == 49000
    assert result.summary["converged"] is False


def test_time_at_the_limit_is_in_the_summary():
    result = predict(CASES / "underflow.toml", **{"controller.limit": "2.5 ppm", "run.ticks": 40_000})
    at_limit = [
        row
        for row in result.clocks
        if row.node == "fast" and math.isclose(row.frequency_hz, 10_001_300 * (1 - 2.5e-6), rel_tol=1e-12)
    ]
    assert result.summary["nodes"]["fast"]["ticks_at_limit"] == 1000 * len(at_limit) > 0


def test_running_the_stored_configuration_repeats_the_run():
    first = predict(CASES / "speed-ring.toml", **{"run.ticks": 50_000})
    assert predict(first.directory / "config.toml").clocks == first.clocks
    assert predict(CASES / "speed-ring.toml", **{"run.ticks": 50_000, "run.seed": 2}).clocks != first.clocks
    assert predict(CASES / "speed-ring.toml", **{"run.ticks": 49_000}).clocks != first.clocks


def test_default_folders_are_never_shared():
    network = emulator.load(PAPER)
    assert len({new_directory(network) for _ in range(5)}) == 5


def test_a_directory_in_use_is_refused_even_with_force():
    with rundir.claim(emulator.load(PAPER), "out", False), pytest.raises(InputError, match="Another run"):
        emulator.predict(PAPER, out="out", force=True)


def test_force_replaces_a_runs_files_and_no_others():
    directory = as_if_by_hand(emulator.load(PAPER))
    mine = [directory / name for name in ("notes.txt", "calendar.json", "targets.json", "nodes/list.json")]
    for path in [*mine, directory / "events.csv"]:
        path.write_text("mine")
    with pytest.raises(InputError, match="--force"):
        emulator.predict(PAPER, out=directory)
    assert emulator.predict(PAPER, out=directory, force=True).ok
    assert [path.read_text() for path in mine] == ["mine"] * 4
    assert [path.name for path in (directory / "nodes").iterdir()] == ["list.json"]
    assert not (directory / "events.csv").exists()


def test_a_users_own_config_toml_is_never_replaced():
    shutil.copy(PAPER, "config.toml")
    with pytest.raises(InputError, match="not written by a run"):
        emulator.predict("config.toml", out=".", force=True)
    assert Path("config.toml").read_bytes() == PAPER.read_bytes()


def test_merging_the_nodes_files_gives_what_predict_gives():
    result, merged = api.report_on(as_if_by_hand(emulator.load(PAPER)))
    expected = predict()
    assert merged and result.ok and result.summary["converged"]
    assert (result.clocks, result.buffers) == (expected.clocks, expected.buffers)


def test_a_links_counts_come_from_the_right_end():
    counts = {
        "datagrams": {"n2": 7},
        "retransmits": {"n2": 3},
        "overruns": {"n2": 5},
        "rejected": 2,
        "notes": ["a note"],
    }
    summary = api.merge(as_if_by_hand(emulator.load(PAPER), n1=counts), report=False).summary
    there, back = (
        (link["datagrams"], link["retransmits"], link["overruns"]) for link in summary["links"][:2]
    )
    assert (there, back) == ((7, 3, 0), (0, 0, 5))
    assert (summary["nodes"]["n1"]["rejected"], summary["nodes"]["n1"]["notes"]) == (2, ["a note"])


def test_missing_files_are_named_and_may_be_brought_later():
    network = emulator.load(PAPER)
    directory = as_if_by_hand(network, n2=None, n4=None)
    result, _ = api.report_on(directory)
    assert (result.status, result.summary["error"]["node"]) == ("node_lost", "n2")
    assert "no files from n2 and n4" in result.summary["error"]["message"]
    shutil.copytree(as_if_by_hand(network) / "nodes", directory / "nodes", dirs_exist_ok=True)
    assert api.report_on(directory)[0].ok
    shutil.rmtree(directory / "nodes")
    assert api.report_on(directory)[0].ok


def test_files_from_another_configuration_are_refused():
    directory = as_if_by_hand(emulator.load(PAPER), n3={"fingerprint": "other"})
    with pytest.raises(InputError, match="files of n3 come from another configuration"):
        api.report_on(directory)


@pytest.mark.parametrize(
    ("policy", "witnessed", "status"),
    [("stop", True, "node_lost"), ("continue", False, "node_lost"), ("continue", True, "ok")],
)
def test_an_unfinished_node_is_lost_unless_its_neighbours_carried_on(policy, witnessed, status):
    network = emulator.load(PAPER, {"run.on_node_lost": policy})
    witness = {"lost": {"n4": 700}, "events": [Event("cut", "n1", 752, 5e-7, "n4")]} if witnessed else {}
    result = api.merge(
        as_if_by_hand(network, n4={"finished": False}, n1=witness, n3=witness and {"lost": {"n4": 690}})
    )
    assert result.status == status
    crashes = [event for event in result.events if event.kind == "crash"]
    sample = next(row for row in result.clocks if (row.node, row.tick) == ("n4", 700))
    died_s = pytest.approx(sample.time_s + 0.5 / sample.frequency_hz, rel=1e-12, abs=0)
    assert crashes == ([Event("crash", "n4", 700, died_s)] if result.ok else [])


def test_the_cause_is_reported_and_not_its_effects():
    failures = {
        "n1": RunFailure("interrupted", "stopped"),
        "n2": RunFailure("app_error", "raised", "n2", tick=750, time_s=5e-7, traceback="Traceback"),
        "n3": RunFailure("node_lost", "quiet", "n2"),
    }
    directory = as_if_by_hand(
        emulator.load(PAPER), **{name: {"failure": each} for name, each in failures.items()}
    )
    result = api.merge(directory, failure=RunFailure("node_lost", "exited", "n2"))
    assert (result.status, result.summary["error"]["traceback"]) == ("app_error", "Traceback")
    assert 4.9e-7 < max(row.time_s for row in result.clocks) <= 5e-7


@pytest.mark.parametrize("config", [CASES / "overflow.toml", CASES / "one-way.toml"])
def test_a_finished_directory_is_only_redrawn(config):
    directory = emulator.predict(config).directory
    before = {path.name: path.read_bytes() for path in directory.iterdir()}
    (directory / "report.html").unlink()
    assert api.report_on(directory)[1] is False
    assert {path.name: path.read_bytes() for path in directory.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("summary.json", lambda text: text.replace('"format": 1', '"format": 2'), "format 2.*\nUpgrade"),
        ("summary.json", lambda text: text[:100], "summary.json is damaged"),
        ("summary.json", lambda text: text.replace('"ticks"', '"tocks"'), "summary.json is damaged"),
        ("summary.json", lambda text: "[]", "not the summary of a run"),
        ("clocks.csv", lambda text: text.replace("n1,20,", "n1,twenty,"), "clocks.csv, line 3"),
        ("buffers.csv", lambda text: text.replace(",", ";"), "buffers.csv, line 1"),
    ],
)
def test_a_damaged_or_newer_directory_is_refused(name, damage, words):
    path = predict().directory / name
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=words):
        api.report_on(path.parent)


@pytest.mark.parametrize("merge", [False, True])
def test_a_directory_of_format_1_still_opens(merge):
    stored = Path(__file__).with_name("format-1")
    directory = shutil.copytree(stored, Path("old"))
    if merge:
        for name in rundir.MERGED:
            (directory / name).unlink(missing_ok=True)
    result, _ = api.report_on(directory)
    assert result.results == {"n0": {"n1": 64}, "n1": {"n0": 64}}
    assert (len(result.clocks), [event.kind for event in result.events]) == (10, ["frequency"])
    assert (result.clocks, result.buffers) == (Result(stored).clocks, Result(stored).buffers)


def test_stored_node_files_of_a_run_with_tasks_still_merge():
    """Their fingerprint hashes the name that the calendar's follower had when they were written."""
    stored = Path(__file__).with_name("format-1-tasks")
    directory = shutil.copytree(stored, Path("old"))
    for name in rundir.MERGED:
        (directory / name).unlink(missing_ok=True)
    result, merged = api.report_on(directory)
    assert merged and result.ok
    assert (result.results, result.buffers) == (Result(stored).results, Result(stored).buffers)
