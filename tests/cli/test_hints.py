"""What the commands say when a run is over or cut short, and its user may not know what comes next."""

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
