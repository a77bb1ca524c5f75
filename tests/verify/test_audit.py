import json

import pytest

import emulator
from emulator.verify.audit import audit
from tests.support import CASES

RING = {
    "run": {"ticks": 20_000},
    "topology": {"kind": "ring", "nodes": 3},
    "defaults": {"node": {"spread": "200 ppm"}},
    "node": [{"name": "n1", "start_tick": 2**70}],
    "controller": {"kp": 20, "poll_period": 500, "delay": 700},
}
FAULTS = [
    {"at": "20 us", "kind": "cut", "between": ["n0", "n1"]},
    {"at": "30 us", "kind": "latency", "between": ["n0", "n1"], "latency": "420 ns"},
    {"at": "50 us", "kind": "restore", "between": ["n0", "n1"]},
    {"at": "120 us", "kind": "frequency", "node": "n2", "offset": "900 ppm"},
]


def predicted(tmp_path, config, **overrides):
    return emulator.predict(config, out=tmp_path / "run", report=False, overrides=overrides)


@pytest.mark.parametrize(
    "config", [CASES / "paper.toml", CASES / "one-way.toml", RING, {**RING, "fault": FAULTS}]
)
def test_a_good_run_is_realizable_and_conserves_its_frames(tmp_path, config):
    found = audit(predicted(tmp_path, config))
    assert (found.realizable, found.conserved) == (True, True)


def test_a_slip_is_not_realizable(tmp_path):
    found = audit(predicted(tmp_path, CASES / "underflow.toml").directory)
    assert found.realizable is False and "49383" in found.realizable_because


def test_one_frame_too_many_in_one_sample_is_found(tmp_path):
    result = predicted(tmp_path, RING)
    path = result.directory / "buffers.csv"
    lines = path.read_text().splitlines()
    start, _, occupancy = lines[7].rpartition(",")
    lines[7] = f"{start},{int(occupancy) + 1}"
    path.write_text("\n".join(lines))
    found = audit(result)
    assert found.conserved is False and "At tick" in found.conserved_because


def test_a_stall_is_not_realizable(tmp_path):
    result = predicted(tmp_path, RING)
    result.summary["nodes"]["n0"]["stalls"] = 1
    (result.directory / "summary.json").write_text(json.dumps(result.summary))
    assert audit(result.directory).realizable is False


def test_thinned_samples_leave_it_to_the_probe(tmp_path):
    thinned = {"run.record_every": 4}
    assert audit(predicted(tmp_path, RING, **thinned)).conserved is None
    found = audit(emulator.run(RING, out=tmp_path / "real", report=False, overrides=thinned))
    assert found.conserved is True and "probe" in found.conserved_because
