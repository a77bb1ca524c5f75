import os
import subprocess
import sys
from dataclasses import replace
from random import Random

import pytest

from emulator import InputError
from emulator.scheduler import check, compile, search, solver
from emulator.scheduler.bounds import lower_bound
from emulator.scheduler.problem import SchedulingProblem
from emulator.scheduler.reservations import ReservationTable
from emulator.scheduler.timing import Jobs
from tests.scheduler.problems import (
    both_ways,
    brute_force,
    build,
    busiest,
    layouts,
    least_peak,
    peak,
    random_problem,
    relabelled,
)
from tests.support import ROOT

either_way = pytest.mark.parametrize("with_solver", [False, True])


def test_a_chain_has_the_ticks_worked_out_by_hand():
    network = build(
        {("a", "b"): 10, ("b", "c"): 7},
        [("make", 5, "a"), ("use", 3, "c")],
        [("make", "use", 4)],
        start_ticks={"a": 100, "b": -50, "c": 2**60},
    )
    calendar = compile(network)
    assert [(hop.source, hop.send) for hop in calendar.channels[0].hops] == [("a", 105), ("b", -35)]
    assert [slot.start for slot in calendar.tasks] == [100, 2**60 + 5 + 10 + 7 + 3]
    assert (calendar.period, calendar.latency, calendar.optimal) == (5, 28, True)


def test_channels_spread_over_routes_to_share_the_load():
    latencies = {("a", "b"): 3, ("a", "c"): 9, ("c", "b"): 9}
    tasks = [("x", 1, "a"), ("y", 1, "b"), ("z", 1, "b")]
    calendar = compile(build(latencies, tasks, [("x", "y", 20), ("x", "z", 21)]))
    assert calendar.period == 21
    assert [len(channel.hops) for channel in calendar.channels] == [2, 1]


@pytest.mark.parametrize(
    ("tasks", "channels", "period", "reason"),
    [
        ([("x", 5, "a"), ("y", 6, "a")], [], 11, "node a, which runs x, y"),
        ([("x", 9, None), ("y", 1, None)], [], 9, "task x, of 9 ticks"),
        ([("x", 5, None), ("y", 5, None), ("z", 5, None)], [], 10, "3 tasks of 15 ticks in all, on 2 nodes"),
        ([("x", 1, "a"), ("y", 1, "b"), ("z", 1, "b")], [("x", "y", 7), ("x", "z", 8)], 15, "link a->b"),
        ([("x", 4, "a"), ("y", 5, "b")], [("x", "y", 3), ("y", "x", 1, 1)], 31, "feedback loop x -> y -> x"),
        ([("x", 4, "a"), ("y", 5, "b")], [("x", "y", 3), ("y", "x", 1, 2)], 16, "31 ticks with a lag of 2"),
    ],
)
def test_the_lower_bound_says_what_sets_it(tasks, channels, period, reason):
    calendar = compile(build(both_ways(10, "ab"), tasks, channels))
    assert calendar.period == calendar.lower_bound == period
    assert reason in calendar.limited_by


def test_a_link_that_channels_from_two_sides_must_cross_sets_the_bound():
    ring = {(f"n{node}", f"n{(node + 1) % 3}"): 2 for node in range(3)}
    tasks = [("x", 1, "n0"), ("y", 1, "n1"), ("z", 1, "n2")]
    calendar = compile(build(ring, tasks, [("x", "z", 10), ("z", "y", 11)]))
    assert (calendar.period, calendar.lower_bound) == (21, 21)
    assert "link n0->n1" in calendar.limited_by


def test_one_node_needs_no_links():
    calendar = compile(build({}, [("x", 2, None), ("y", 3, None)], [("y", "x"), ("x", "y", 1, 1)], nodes="a"))
    assert (calendar.period, [slot.start for slot in calendar.tasks]) == (5, [3, 0])


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_pass_the_checker_whatever_their_labels(seed, quick_search):
    random = Random(seed)
    tasks = random.randint(1, 24)
    network = random_problem(seed, nodes=random.randint(1, 10), tasks=tasks, free=random.randint(0, tasks))
    calendar = compile(network, solver=False)
    assert check(network, calendar) == []
    assert calendar.lower_bound <= calendar.period

    shifts = {node.name: random.randint(-(2**70), 2**70) for node in network.nodes}
    moved = compile(relabelled(network, shifts), solver=False)
    assert (moved.period, moved.latency) == (calendar.period, calendar.latency)
    assert moved.tasks == tuple(
        replace(each, start=each.start + shifts[each.node]) for each in calendar.tasks
    )


@pytest.mark.parametrize("seed", range(10))
def test_without_feedback_thirty_placed_tasks_fill_the_busiest_node_or_link(seed, quick_search):
    network = random_problem(seed, nodes=3 + seed % 6, tasks=30, free=0, feedback=False, frames=5 + 8 * seed)
    calendar = compile(network, solver=False)
    assert calendar.period == busiest(network, calendar)
    assert calendar.period <= 1.1 * least_peak(network)


@either_way
@pytest.mark.parametrize("seed", range(8))
def test_six_unplaced_tasks_get_the_period_that_brute_force_finds(seed, with_solver, quick_latency):
    network = random_problem(seed, nodes=3, tasks=8, free=6, feedback=False, frames=40, density=1.1)
    calendar = compile(network, solver=with_solver)
    assert calendar.period == min(peak(network, *layout) for layout in layouts(network))
    assert calendar.optimal


def tiny_problem(seed):
    """A loop of short tasks, small enough to try every tick for each."""
    random = Random(seed)
    latencies = {pair: random.randint(0, 3) + (pair == ("a", "b")) for pair in both_ways(0, "ab")}
    tasks = [(name, random.randint(1, 3), random.choice(["a", "b", None])) for name in "wxyz"]
    channels = [("w", "x", random.randint(1, 2)), ("x", "y", 1), ("y", "w", 1, random.randint(1, 3))]
    return build(latencies, tasks, [*channels, (random.choice("wxy"), "z", random.randint(1, 3))])


@pytest.mark.parametrize("seed", range(16))
def test_with_feedback_the_period_and_then_the_latency_are_those_of_brute_force(seed):
    network = tiny_problem(seed)
    calendar = compile(network, solver=False)
    assert (calendar.period, calendar.latency) == brute_force(network)


@pytest.mark.parametrize("seed", range(8))
def test_the_solver_alone_turns_a_poor_plan_into_the_best(seed):
    network = tiny_problem(seed)
    problem, best = SchedulingProblem(network), compile(network, solver=False)
    places = problem.some_places
    routes = [
        tuple(
            link for link, ends in problem.ends.items() if ends == (places[each.source], places[each.target])
        )
        for each in problem.channels
    ]
    poor = Jobs(problem, places, routes).schedule(100)
    assert solver.lighter_layout(problem, poor, 1)[1] <= best.period
    plan, bound = solver.shorter_period(problem, poor, 1)
    assert plan.period == bound == best.period
    assert solver.shorter_latency(problem, plan).latency == best.latency


def test_the_solver_is_used_where_it_does_better():
    network = random_problem(6, nodes=9, tasks=20, free=20)
    without, helped = compile(network, solver=False), compile(network)
    assert (helped.period, helped.latency) < (without.period, without.latency)


def test_a_reservation_table_never_runs_out_of_room_even_when_full():
    random = Random(1)
    for _ in range(300):
        lengths = [random.randint(1, 9) for _ in range(random.randint(1, 50))]
        period = sum(lengths) + random.choice([0, 0, 1, 5])
        table, taken = ReservationTable(period, lengths), []
        for ticks in lengths:
            ready = random.randint(0, 200)
            start = table.take(ready, ticks)
            assert ready <= start < ready + period
            taken += [(start + tick) % period for tick in range(ticks)]
        assert len(set(taken)) == sum(lengths)


def test_a_larger_problem_comes_near_its_bound(quick_search):
    network = random_problem(1, nodes=12, tasks=120, free=120, feedback=False, frames=6, connected=True)
    assert compile(network, solver=False).period <= 1.05 * lower_bound(SchedulingProblem(network)).period


def test_ticks_too_large_for_the_solver_are_still_scheduled():
    tasks = [(name, 10**17 + extra, None) for extra, name in enumerate("vwxyz")]
    calendar = compile(build(both_ways(10**12, "ab"), tasks, [("v", "w", 10**9), ("w", "v", 1, 10**6)]))
    assert calendar.period == 3 * 10**17 + 3


PRINT_CALENDAR = """
import sys
if sys.argv[1] == "absent":
    sys.modules["ortools"] = None
from emulator.scheduler import compile
from tests.scheduler.problems import random_problem
print(compile(random_problem(6, nodes=9, tasks=20, free=20)).to_json(), end="")
"""


@pytest.mark.parametrize("ortools", ["absent", "installed"])
def test_another_process_on_a_busy_machine_finds_the_same_calendar(ortools, request):
    network = random_problem(6, nodes=9, tasks=20, free=20)
    expected = compile(network, solver=ortools == "installed").to_json()
    request.getfixturevalue("busy_cpus")
    command, environment = (
        [sys.executable, "-c", PRINT_CALENDAR, ortools],
        os.environ | {"PYTHONHASHSEED": "7"},
    )
    printed = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=True)
    assert printed.stdout == expected


def test_unplaced_tasks_go_where_one_way_links_leave_them_a_route():
    latencies = {("a", "b"): 1, ("a", "c"): 1, ("b", "d"): 1, ("c", "e"): 1}
    tasks = [("first", 9, "a"), ("middle", 9, None), ("last", 9, "e")]
    calendar = compile(build(latencies, tasks, [("first", "middle"), ("middle", "last")]))
    assert calendar.tasks[1].node == "c"


@pytest.mark.parametrize(
    ("tasks", "channels", "words"),
    [
        ([("x", 1, "b"), ("y", 1, "a")], [("x", "y")], ["'x'", "'y'", "no route", "'b'", "'a'"]),
        (
            [("x", 1, "b"), ("m", 1, None), ("y", 1, "a")],
            [("x", "m"), ("m", "y")],
            ["'m'", "'x' on b", "'y' on a"],
        ),
        ([("x", 1, None), ("y", 1, None)], [("x", "y"), ("y", "x")], ["x -> y -> x", "no lag", "lag = 1"]),
        ([("x", 1, None)], [("x", "x")], ["x -> x", "no lag"]),
        ([("filter", 1, None)], [("filter", "filtre")], ["'filtre'", "not a task", "Did you mean 'filter'"]),
        ([("x", 1, "q")], [], ["'x'", "'q'", "not a node", "a, b"]),
        ([("x", 1, None), ("x", 1, None)], [], ["Two tasks", "'x'"]),
        ([("x", 1, None), ("y", 1, None)], [("x", "y"), ("x", "y", 1, 1)], ["'x'", "'y'", "twice"]),
        ([], [], ["no [[task]]"]),
    ],
)
def test_what_cannot_be_scheduled_is_refused_with_the_tasks_concerned(tasks, channels, words):
    with pytest.raises(InputError) as refusal:
        compile(build({("a", "b"): 5}, tasks, channels))
    assert [word for word in words if word not in str(refusal.value)] == []


def test_a_calendar_that_fails_the_checker_is_never_returned(monkeypatch):
    plan = Jobs.plan
    monkeypatch.setattr(Jobs, "plan", lambda *given: replace(plan(*given), starts=(0, 0)))
    monkeypatch.setattr(search.Search, "_timed", lambda self, each: Jobs(each.problem, [0, 0], []).shortest())
    with pytest.raises(AssertionError, match="both use tick"):
        compile(build({}, [("x", 2, "a"), ("y", 2, "a")], nodes="a"), solver=False)
