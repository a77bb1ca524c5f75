"""What the commands say and keep when a run is over or cut short."""

import pytest

import emulator
from emulator import progress
from emulator.cli import fault, status
from emulator.errors import InputError


def waiting_node(exit_code=None):
    figures = dict.fromkeys(["ticks", "stalls", "links_down", "container", "frequency_hz"])
    return figures | {"state": "waiting", "stalled": False, "exit_code": exit_code}


@pytest.mark.parametrize("exit_code", [None, 0])
def test_status_says_how_to_go_on_only_if_nodes_wait_for_one_that_has_exited(exit_code):
    cluster = {"name": "demo", "running": True, "collected": False, "directory": "runs/demo"}
    cluster |= {"grafana": None, "prometheus": None}
    text = status._text(cluster | {"nodes": {"a": waiting_node(), "b": waiting_node(exit_code)}})
    assert ("their run is over: run `bittide down`" in text) == (exit_code is not None)


def test_a_fault_for_a_cluster_that_has_ended_points_to_its_results(monkeypatch):
    monkeypatch.setattr("emulator.deploy.faults.find", lambda name: None)
    with pytest.raises(InputError, match=r"No node of demo is running, so its run is over. `bittide down`"):
        fault._find(None, "demo")


def interrupted(tmp_path, config, doing, times):
    """A prediction that Ctrl-C stops when it has said so often that it is doing this."""
    heard = []

    def listen(now_doing, share):
        heard.append(now_doing)
        if now_doing == doing and heard.count(doing) == times:
            raise KeyboardInterrupt

    with progress.heard_by(listen), pytest.raises(KeyboardInterrupt):
        emulator.predict(config, out=tmp_path)
    return emulator.Result(tmp_path)


def test_ctrl_c_in_the_boot_of_a_prediction_keeps_its_samples_and_tells_no_outcome(tmp_path):
    result = interrupted(tmp_path, "rig", "Booting", times=201)
    assert result.status == "interrupted"
    rows = [(row.node, row.time_s) for row in result.boot_clocks]
    assert len(set(rows)) == len(rows) > 8 * 1000
    assert len(result.counters) > 0
    report = (tmp_path / "report.html").read_text()
    assert "The boot was interrupted" in report and "Stable at" not in report


def test_ctrl_c_while_a_whole_prediction_is_written_does_not_change_its_verdict(tmp_path):
    assert interrupted(tmp_path, "paper", "Writing the results", times=1).status == "ok"


def test_after_ctrl_c_a_prediction_says_what_another_would_cost(tmp_path):
    heard = []

    def interrupt_once(doing, share):
        heard.append(doing)
        if len(heard) == 1:
            raise KeyboardInterrupt

    with progress.heard_by(interrupt_once), pytest.raises(KeyboardInterrupt):
        emulator.predict("paper", out=tmp_path)
    assert set(heard[1:]) == {"Writing the results so far. Another Ctrl-C discards them"}
    assert emulator.Result(tmp_path).status == "interrupted"
