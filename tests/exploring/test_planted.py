"""Five small programs, each with a bug of another kind, and each with its mending."""

from pathlib import Path

import pytest

import emulator

PLANTED = Path(__file__).parent / "planted"
BUGS = {
    "election": ("check_failed", "two leaders in term"),
    "greeting": ("check_failed", "the group never formed"),
    "lease": ("check_failed", "both hold the lock"),
    "payments": ("check_failed", "each payment is booked once"),
    "sensor": ("app_error", "a reading that was never sent"),
}


@pytest.mark.parametrize("name", BUGS)
def test_a_planted_bug_is_found_and_shrunk_and_repeats_on_a_cluster(name, tmp_path):
    status, words = BUGS[name]
    found = emulator.explore(PLANTED / f"{name}.toml", runs=500, out=tmp_path / "found")
    assert (found.status, words in found.message) == (status, True), found
    assert 1 <= len(found.outages) <= 3
    ran = emulator.run(found.smallest, out=tmp_path / "run", report=False)
    assert (ran.status, ran.summary["error"]["message"]) == (status, found.message)
    assert ran.journal == found.result.journal
    assert emulator.twin(found.smallest, params={"mended": True}, out=tmp_path / "mended", report=False).ok


@pytest.mark.parametrize("name", BUGS)
def test_a_mended_program_passes_and_leaves_no_files(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    found = emulator.explore(PLANTED / f"{name}.toml", params={"mended": True}, runs=60)
    assert (found.ok, found.runs, found.warnings) == (True, 60, []), found
    assert all(found.took_hold.values())
    assert list(tmp_path.iterdir()) == []
