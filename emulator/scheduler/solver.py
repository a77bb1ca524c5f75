"""The same problem as a CP-SAT model, to improve on a plan. Only this module imports OR-Tools.

One worker and a limit in the solver's own deterministic time make its answers repeatable.
"""

from __future__ import annotations

from typing import Any

from ortools.sat.python import cp_model

from emulator.scheduler.problem import Plan, Route, SchedulingProblem, members
from emulator.scheduler.timing import Jobs

EFFORT = 0.5  # deterministic time for each model
MOST_CHOICES = 6000  # of a node for a task and a link for a channel, in a model without ticks
MOST_JOBS = 400  # tasks and hops, chosen or not, in a model with ticks
MOST_TICKS = 1 << 30  # keeps the solver's products within 64 bits


def lighter_layout(problem: SchedulingProblem, plan: Plan, bound: int) -> tuple[Plan | None, int]:
    """A plan on the layout of lowest peak that the solver finds, and a bound that it may have raised."""
    if _choices(problem) > MOST_CHOICES or _horizon(problem, plan) > MOST_TICKS:
        return None, bound
    model = _Model(problem, plan, bound, timed=False, fixed=False)
    if not model.minimise(model.period):
        return None, bound
    return Jobs(problem, *model.layout()).shortest(), max(bound, model.bound)


def shorter_period(problem: SchedulingProblem, plan: Plan, bound: int) -> tuple[Plan | None, int]:
    """As `lighter_layout`, but with every tick in the model, which matters only under feedback."""
    if not problem.feedback or len(plan.starts) > MOST_JOBS or _horizon(problem, plan) > MOST_TICKS:
        return None, bound
    fixed = _choices(problem) > MOST_JOBS
    model = _Model(problem, plan, bound, timed=True, fixed=fixed)
    if not model.minimise(model.period):
        return None, bound
    return model.plan(), bound if fixed else max(bound, model.bound)


def shorter_latency(problem: SchedulingProblem, plan: Plan) -> Plan | None:
    """A plan of the same period and no more latency."""
    if len(plan.starts) > MOST_JOBS or _horizon(problem, plan) > MOST_TICKS:
        return None
    model = _Model(problem, plan, plan.period, timed=True, fixed=_choices(problem) > MOST_JOBS // 2)
    latency = model.integer(plan.latency, plan.latency)
    for start, ticks in zip(model.starts, problem.ticks, strict=True):
        model.model.add(start + ticks <= latency)
    return model.plan() if model.minimise(latency) else None


def _choices(problem: SchedulingProblem) -> int:
    """How many yes-or-no variables a model needs if it is free to choose the layout."""
    return sum(domain.bit_count() for domain in problem.domains) + len(problem.channels) * len(problem.ends)


def _horizon(problem: SchedulingProblem, plan: Plan) -> int:
    """A tick by which some best plan has started every job, even if each waits a period for its turn."""
    longest = (problem.nodes + 1) * (2 * plan.period + max(problem.relative_latency))
    return len(problem.ticks) * longest + plan.period * sum(channel.lag for channel in problem.channels)


class _Model:
    """Periods from `shortest` up to that of `plan`, which is the first guess at every variable.

    Unless `timed`, resources have only a load. If `fixed`, the plan's layout is the only choice.
    """

    def __init__(
        self, problem: SchedulingProblem, plan: Plan, shortest: int, *, timed: bool, fixed: bool
    ) -> None:
        self.problem = problem
        self.guess = plan
        self.timed = timed
        self.model: Any = cp_model.CpModel()
        self.solver: Any = cp_model.CpSolver()
        self.period_is_fixed = shortest == plan.period
        self.shortest = shortest
        self.period = (
            plan.period if self.period_is_fixed else self.integer(plan.period, plan.period, shortest)
        )
        lag = max((channel.lag for channel in problem.channels), default=0)
        self.horizon = plan.latency + lag * plan.period if self.period_is_fixed else _horizon(problem, plan)
        self.loads: list[list[Any]] = [[] for _ in range(problem.resources)]
        self.intervals: list[list[Any]] = [[] for _ in range(problem.resources)]

        self.starts = [self.integer(plan.starts[task], self.horizon) for task in problem.tasks]
        self.on_node: list[dict[int, Any]] = []  # by task and node: whether the task runs there
        for task in problem.tasks:
            nodes = [plan.places[task]] if fixed else members(problem.domains[task])
            self.on_node.append({node: self._choice(node == plan.places[task]) for node in nodes})
            self.model.add_exactly_one(self.on_node[task].values())
            self._occupy(self.on_node[task], self.starts[task], plan.starts[task], problem.ticks[task])

        self.on_link: list[dict[int, Any]] = []  # by channel and link: whether the route crosses it
        self.sends: list[dict[int, Any]] = []  # by channel and link: the tick of that hop
        known = iter(plan.starts[len(problem.ticks) :])
        for channel, route in enumerate(plan.routes):
            links = route if fixed else problem.ends
            self.on_link.append({link: self._choice(link in route) for link in links})
            self._route(channel, {link: next(known) for link in route})
        for loads, intervals in zip(self.loads, self.intervals, strict=True):
            if loads:
                self.model.add(sum(loads) <= self.period)
            if len(intervals) > 2:
                self.model.add_no_overlap(intervals)

    def integer(self, guess: int, highest: int, lowest: int = 0) -> Any:
        """A new variable, with the value from which the solver starts."""
        variable = self.model.new_int_var(lowest, highest, "")
        self.model.add_hint(variable, guess)
        return variable

    def _choice(self, guess: bool) -> Any:
        return self.integer(int(guess), 1)

    def _occupy(self, choices: dict[int, Any], start: Any, guess: int, ticks: int) -> None:
        """A job on one of some resources. It is there in two periods running, so that it can wrap round."""
        model = self.model
        longest = self.guess.period
        for resource, chosen in choices.items():
            self.loads[resource].append(ticks * chosen)
        if not self.timed:
            return
        # The start is some whole periods plus a phase, and `again` is the same phase one period later.
        periods = self.integer(guess // longest, self.horizon // self.shortest)
        phase = self.integer(guess % longest, longest - 1)
        if self.period_is_fixed:
            model.add(start == periods * longest + phase)
            again = phase + longest
        else:
            passed = self.integer(guess - guess % longest, self.horizon)
            again = self.integer(guess % longest + longest, 2 * longest)
            model.add_multiplication_equality(passed, [periods, self.period])
            model.add(start == passed + phase)
            model.add(phase < self.period)
            model.add(again == phase + self.period)
        for resource, chosen in choices.items():
            for first in (phase, again):
                self.intervals[resource].append(
                    model.new_optional_fixed_size_interval_var(first, ticks, chosen, "")
                )

    def _route(self, channel: int, known: dict[int, int]) -> None:
        """A path of links from the source's node to the target's, and the time that it takes."""
        problem = self.problem
        model = self.model
        on_link = self.on_link[channel]
        source, target, frames, lag = problem.channels[channel]
        for node in range(problem.nodes):  # the route leaves each node that it enters, and enters it once
            leaving = sum(on_link[link] for link, _ in problem.leaving[node] if link in on_link)
            entering = sum(on_link[link] for link, _ in problem.entering[node] if link in on_link)
            origin = self.on_node[source].get(node, 0)
            goal = self.on_node[target].get(node, 0)
            model.add(leaving + goal == entering + origin)
            model.add(entering + origin <= 1)
        remote = self._choice(bool(known))
        model.add_max_equality(remote, [0, *on_link.values()])
        done = self.starts[source] + problem.ticks[source]
        due = self.starts[target] + lag * self.period - (frames - 1) * remote
        if self.timed or problem.looped[channel]:
            model.add(
                done + sum(problem.relative_latency[link] * chosen for link, chosen in on_link.items()) <= due
            )
        sends = {link: self.integer(known.get(link, 0), self.horizon) for link in on_link if self.timed}
        self.sends.append(sends)
        for link, chosen in on_link.items():
            self._occupy({link: chosen}, sends.get(link), known.get(link, 0), frames)
        for link, send in sends.items():
            arrival = send + problem.relative_latency[link]
            model.add(done <= send).only_enforce_if(on_link[link])
            model.add(arrival <= due).only_enforce_if(on_link[link])
            for onward, _ in problem.leaving[problem.ends[link].target]:
                if onward in on_link:
                    model.add(arrival <= sends[onward]).only_enforce_if([on_link[link], on_link[onward]])

    def minimise(self, objective: Any) -> bool:
        """Whether there is a solution to read."""
        self.model.minimize(objective)
        parameters = self.solver.parameters
        parameters.num_workers = 1
        parameters.max_deterministic_time = EFFORT
        parameters.linearization_level = 0 if self.timed else 1
        parameters.catch_sigint_signal = False  # or Ctrl-C would pass for the end of the search
        return self.solver.solve(self.model) in (cp_model.OPTIMAL, cp_model.FEASIBLE)

    @property
    def bound(self) -> int:
        """The value that the solver has proved the objective cannot go below."""
        return int(self.solver.best_objective_bound)

    def layout(self) -> tuple[list[int], list[Route]]:
        """The places and the routes of the solution."""
        value = self.solver.value
        places = [next(node for node, chosen in choices.items() if value(chosen)) for choices in self.on_node]
        routes = []
        for (source, target, _, _), on_link in zip(self.problem.channels, self.on_link, strict=True):
            onward = {
                self.problem.ends[link].source: link for link, chosen in on_link.items() if value(chosen)
            }
            node = places[source]
            route = []
            while node != places[target]:
                route.append(onward[node])
                node = self.problem.ends[route[-1]].target
            routes.append(tuple(route))
        return places, routes

    def plan(self) -> Plan:
        places, routes = self.layout()
        hops = [sends[link] for sends, route in zip(self.sends, routes, strict=True) for link in route]
        starts = [self.solver.value(start) for start in self.starts + hops]
        return Jobs(self.problem, places, routes).plan(self.solver.value(self.period), starts)
