"""Which nodes Kubernetes and Swarm are told to restart, and the shell that tells a death from an end."""

import os
import subprocess

import pytest
import yaml

from emulator import load
from emulator.deploy import compose, kubernetes, plan, restarts, swarm


def planned(*overrides):
    return plan.make(load("demo", overrides), without=["prometheus"])


def first_pod(cluster):
    objects = yaml.safe_load_all(kubernetes.files(cluster)[kubernetes.FILE])
    return next(each["spec"] for each in objects if each["kind"] == "Pod")


def first_task(cluster):
    return yaml.safe_load(swarm.files(cluster)[swarm.FILE])["services"]["node-0"]


def test_a_node_that_can_rejoin_is_restarted_when_it_fails():
    pod = first_pod(planned())
    task = first_task(planned())
    assert pod["restartPolicy"] == "OnFailure"
    assert task["deploy"]["restart_policy"]["condition"] == "on-failure"
    for words in (pod["containers"][0]["command"], task["entrypoint"]):
        assert "$" not in "".join(words).replace("$$", "")
        assert tuple(word.replace("$$", "$") for word in words) == restarts.ENTRY_POINT


@pytest.mark.parametrize("timing", ["exact", "live"])
def test_no_other_node_is_restarted(timing):
    run = {"timing": timing, "slowdown": 1000, "on_node_lost": "continue" if timing == "exact" else "stop"}
    cluster = plan.make(load({"topology": {"kind": "ring", "nodes": 3}, "run": run}), without=["prometheus"])
    pod = first_pod(cluster)
    task = first_task(cluster)
    assert pod["restartPolicy"] == "Never" and "command" not in pod["containers"][0]
    assert task["deploy"]["restart_policy"] == {"condition": "none"} and "entrypoint" not in task


def test_no_node_of_a_run_that_boots_is_restarted():
    booting = load("rig", {"run.timing": "live", "run.slowdown": 1000, "run.on_node_lost": "continue"})
    cluster = plan.make(booting, without=["prometheus"])
    assert first_pod(cluster)["restartPolicy"] == "Never"
    assert first_task(cluster)["deploy"]["restart_policy"] == {"condition": "none"}


def test_where_a_cluster_runs_only_once_no_start_may_replace_a_nodes_files():
    services = yaml.safe_load(compose.files(planned(), exported=False)[compose.FILE])["services"]
    assert "--force" not in services["node-0"]["command"]
    assert "--force" not in first_pod(planned())["containers"][0]["args"]


@pytest.fixture
def entry_point(tmp_path):
    """Starts the entry point, with this shell script in the place of `bittide`."""

    def start(script, *arguments):
        (tmp_path / "bittide").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "bittide").chmod(0o755)
        env = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
        command = [*restarts.ENTRY_POINT, *arguments]
        return subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)

    return start


@pytest.mark.parametrize(
    ("script", "status"),
    [("exit 0", 0), ("exit 1", 0), ("exit 2", 0), ("exit 143", 0), ("exit 3", 3), ("kill -9 $$", 137)],
)
def test_only_a_death_counts_as_a_failure(entry_point, script, status):
    with entry_point(f'printf "%s|" "$@"; {script}', "node", "a $name") as process:
        assert process.stdout.read() == "node|a $name|"
    assert process.returncode == status


def test_sigterm_reaches_the_node_which_is_given_time_to_leave(entry_point, tmp_path):
    script = "trap 'sleep 0.3; touch $1; exit 0' TERM; echo ready; while :; do sleep 0.05; done"
    with entry_point(script, tmp_path / "left") as process:
        assert process.stdout.readline() == "ready\n"
        process.terminate()
        assert process.wait(timeout=60) == 0
        assert (tmp_path / "left").exists()
