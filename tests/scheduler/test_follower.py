import gzip
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from random import Random

import pytest

import emulator
from emulator.engines import twin
from emulator.model.network import Code
from emulator.model.records import Event, Tap, earliest
from emulator.programs.program import Program
from emulator.scheduler import with_calendar
from emulator.store import nodefiles
from tests.scheduler import functions
from tests.scheduler.problems import (
    both_ways,
    build,
    call_in_order,
    expected_results,
    random_problem,
    relabelled,
)
from tests.support.runs import results_in


def results(network, **options):
    return results_in(twin.simulate(network, **options))


def using(network, **codes):
    """The network with other functions for some tasks, each given as (function, params)."""
    codes = {task: Code(f"{functions.__file__}:{name}", params) for task, (name, params) in codes.items()}
    return replace(
        network, tasks=tuple(replace(each, code=codes.get(each.name, each.code)) for each in network.tasks)
    )


@pytest.mark.parametrize("seed", range(12))
def test_results_are_those_of_calling_the_tasks_in_order_whatever_the_labels(seed, quick_search):
    network = random_problem(seed, nodes=2 + seed % 6, tasks=4 + seed)
    following, calendar = with_calendar(network, solver=seed % 4 == 0)
    expected = expected_results(network, calendar, functions.mix)
    assert all(task["iterations"] > 3 for tasks in expected.values() for task in (tasks or {}).values())
    assert results(following) == expected

    shifts = {node.name: Random(node.name).randint(-(2**60), 2**60) for node in network.nodes}
    assert results(with_calendar(relabelled(network, shifts), solver=seed % 4 == 0)[0]) == expected


@pytest.mark.parametrize("seed", range(100, 104))
def test_on_a_real_cluster_every_value_arrives_on_the_tick_that_the_calendar_says(
    seed, tmp_path, quick_search
):
    from emulator.runtime.launcher import launch

    network = random_problem(seed, tasks=10, connected=seed % 2 == 0)
    following, calendar = with_calendar(network)
    assert any(link.logical_latency < 0 for link in network.links)
    taps = {
        link: Tap(link.source, link.target, "read", str(tmp_path / f"{link.name}.gz"))
        for link in network.links
    }
    assert launch(following, tmp_path, taps=list(taps.values())).failure is None

    ticks, size = network.run.ticks, min(link.frame_size for link in network.links)
    values, _ = call_in_order(network, functions.mix, ticks // calendar.period + 1)
    routes = {(each.source, each.target): each.hops for each in calendar.channels}
    assert any(routes.values())
    for link, tap in taps.items():
        expected = [bytes(link.frame_size)] * ticks  # idle, but for what the calendar says
        for (source, target, iteration), value in values.items():
            for hop in (
                each
                for each in routes[source, target]
                if (each.source, each.target) == (link.source, link.target)
            ):
                arrival = hop.send + iteration * calendar.period + link.logical_latency
                for tick, at in enumerate(
                    range(0, len(value), size), arrival - network.node(link.target).start_tick
                ):
                    if tick < ticks:
                        expected[tick] = value[at : at + size].ljust(link.frame_size, b"\0")
        assert gzip.decompress(Path(tap.path).read_bytes()) == b"".join(expected), link.name
    reported = {name: nodefiles.read_record(tmp_path, following, name).result for name in network.index}
    assert reported == expected_results(network, calendar, functions.mix)


def test_where_blocks_are_cut_changes_nothing(quick_search):
    network, _ = with_calendar(random_problem(3, tasks=12), solver=False)
    for node in network.nodes:
        sizes = [link.frame_size for link in network.inputs[node.name]]
        frames, seen = [Random(size).randbytes(400 * size) for size in sizes], []
        for block in (1, 7, 400):
            program, sent = Program(network, node.name), []
            for at in range(0, 400, block):
                count = min(block, 400 - at)
                inputs = [
                    each[at * size : (at + count) * size] for each, size in zip(frames, sizes, strict=True)
                ]
                sent.append(list(map(bytes, program.run(node.start_tick + at, count, inputs))))
            seen.append(([b"".join(link) for link in zip(*sent, strict=True)], program.result()))
        assert seen[0] == seen[1] == seen[2]


def pair(reader="b", lag=0, ticks=200):
    tasks = [("make", 10, "a"), ("show", 1, reader)]
    latencies, sizes = both_ways(5, "ab"), {("a", "b"): 16, ("b", "a"): 4}
    network = build(
        latencies, tasks, [("make", "show", 2, lag)], start_ticks={"a": -7}, frame_sizes=sizes, ticks=ticks
    )
    return using(network, make=("count", {"target": "show"}), show=("echo", {}))


@pytest.mark.parametrize("reader", "ab")
def test_values_are_padded_alike_wherever_their_tasks_are_and_a_lag_first_reads_zeros(reader):
    for ticks in (15, 20, 200):
        shown = results(with_calendar(pair(reader, lag=2, ticks=ticks))[0])[reader]["show"]
        made = max(0, shown["iterations"] - 2)
        assert shown["last"] == {"make": bytes([made]).ljust(2 * 4, b"\0").hex()}
        assert bool(made) == (ticks == 200)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (
            "{'show': bytes(9)}",
            "9 bytes for 'show', but that channel holds 8 (frames = 2, of 4 bytes each). Set frames = 3",
        ),
        ("{'show': np.zeros(2)}", "16 bytes for 'show'"),
        ("{'shw': b''}", "'shw', to which it has no channel. Did you mean 'show'?"),
        ("{'show': 'text'}", "type str for 'show'"),
        ("{'show': 3}", "type int for 'show'"),
        ("b'bare'", "Return a mapping such as {'show': payload}"),
        ("1 / 0", "raised ZeroDivisionError"),
    ],
)
@pytest.mark.parametrize("reader", "ab")
def test_a_task_that_goes_wrong_is_an_app_error_at_the_tick_on_which_it_starts(value, words, reader):
    network, calendar = with_calendar(using(pair(reader), make=("returns", {"value": value})))
    failure = earliest(record.failure for record in twin.simulate(network))
    assert (failure.status, failure.node, failure.tick) == ("app_error", "a", -7 + 3 * calendar.period)
    assert "iteration 3 of task 'make'" in failure.message
    assert words in failure.message
    assert ("functions.py" in (failure.traceback or "")) == (value == "1 / 0")


def test_a_value_too_long_ends_a_real_run(tmp_path, bittide):
    (tmp_path / "tasks.py").write_text(
        "def make(iteration, inputs):\n    return {'show': bytes(iteration)}\n"
    )
    (tmp_path / "long.toml").write_text(
        'run = {ticks = 500}\ntopology = {kind = "line", nodes = 2}\n'
        'defaults = {node = {frequency = "1 MHz"}, link = {latency = "2 us"}}\n'
        'task = [{name = "make", node = "n0", ticks = 10, use = "tasks.py:make"},\n'
        '        {name = "show", node = "n1", ticks = 10, use = "tasks.py:make"}]\n'
        'channel = [{source = "make", target = "show"}]\n'
    )
    ran = bittide("run", "long.toml", "--json")
    summary = json.loads(ran.stdout)
    assert (ran.returncode, summary["status"]) == (1, "app_error")
    assert (summary["error"]["node"], summary["error"]["tick"]) == ("n0", 90)


def test_a_task_with_no_channel_out_reports_what_json_can_hold():
    network, _ = with_calendar(using(pair(), show=("returns", {"value": "[np.arange(2), b'\\x01', 1.5]"})))
    assert results(network)["b"]["show"]["last"] == [[0, 1], "01", 1.5]
    network, _ = with_calendar(using(pair(), show=("returns", {"value": "{1}"})))
    assert "JSON cannot hold" in earliest(record.failure for record in twin.simulate(network)).message


def test_a_restarted_node_joins_the_calendar_where_it_then_stands():
    network, _ = with_calendar(pair())
    events = [Event("crash", "b", 50, 1.0), Event("restart", "b", 103, 2.0)]
    whole, again = (results(network, events=each)["b"]["show"] for each in ([], events))
    assert again["last"] == whole["last"]
    assert again["iterations"] == len(range(106, 200, 10))


@pytest.mark.parametrize(("latency", "holds"), [(10, True), (12, True), (13, False)])
def test_a_link_that_comes_back_must_still_be_in_time(latency, holds):
    network, _ = with_calendar(pair())
    events = [Event("cut", "b", 50, 1.0, "a"), Event("restore", "b", 100, 2.0, "a", latency)]
    record = twin.simulate(network, events=events)[1]
    if holds:
        assert record.result["show"]["last"] == results(network)["b"]["show"]["last"]
    else:
        assert record.failure.tick == 100
        assert "logical latency of 13, and the calendar allows 12" in record.failure.message


def test_nodes_agree_on_a_network_wherever_its_files_are(tmp_path):
    network, calendar = with_calendar(pair())
    (tmp_path / "calendar.json").write_text(calendar.to_json())
    tasks = tuple(
        replace(each, code=replace(each.code, use=f"/elsewhere/{each.code.portable().use}"))
        for each in network.tasks
    )
    elsewhere = replace(
        pair(), tasks=tasks, run=replace(network.run, calendar=str(tmp_path / "calendar.json"))
    )
    assert with_calendar(elsewhere)[0].fingerprint == network.fingerprint
    assert with_calendar(network)[0] == network

    (tmp_path / "calendar.json").write_text(replace(calendar, period=11).to_json())
    assert with_calendar(elsewhere)[0].fingerprint != network.fingerprint


def test_tasks_without_code_and_nodes_with_their_own_application_are_refused():
    network = pair()
    with pytest.raises(emulator.InputError, match="no code to run for the task 'make'"):
        with_calendar(replace(network, tasks=(replace(network.tasks[0], code=None), network.tasks[1])))
    with pytest.raises(emulator.InputError, match="Node a has the application life"):
        with_calendar(replace(network, nodes=(replace(network.nodes[0], app=Code("life")), network.nodes[1])))


def test_a_node_imports_no_scheduler_and_no_solver():
    code = "import sys, emulator.scheduler.follower; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"ortools", "networkx", "emulator.scheduler.search"} & set(loaded.split())
