"""The scheduler: the shortest period, and then the shortest latency.

Heuristics find a good plan of any size. For as long as no bound shows it to be the best, a complete search
tries to beat it if the problem is small, and CP-SAT does if it is installed. Effort is counted in steps and
randomness has a fixed seed, so one problem always gives one plan.
"""

from __future__ import annotations

from importlib.util import find_spec
from random import Random

from emulator.scheduler.exhaustive import Layouts, any_timing, quickest_timing
from emulator.scheduler.layout import Layout, balance, first_layouts, tighten
from emulator.scheduler.problem import FAR, Budget, Plan, SchedulingProblem
from emulator.scheduler.timing import Jobs

# A step takes up to about a microsecond.
POLISH_STEPS = 800_000
PERIOD_STEPS = 1_000_000
LATENCY_STEPS = 400_000
MOST_JOBS_TO_POLISH = 4000

# Beyond these sizes a complete search gets nowhere within its steps.
MOST_FREE_TASKS = 12
MOST_TASKS_AND_CHANNELS = 200

# Up to here it can be expected to finish, and is given the time to.
FEW_FREE_TASKS = 6


class Search:
    """Finds `plan`. `proved` says whether its period is known to be the shortest."""

    def __init__(self, problem: SchedulingProblem, bound: int, *, solver: bool) -> None:
        self.problem, self.bound = problem, bound
        self.random = Random(0)
        self.size = len(problem.ticks) + len(problem.channels)
        small = len(problem.free) <= MOST_FREE_TASKS and self.size <= MOST_TASKS_AND_CHANNELS
        solver = solver and find_spec("ortools") is not None

        self.plan = self._first_plan()
        if not self.proved and problem.feedback:
            self._polish()
        if not self.proved and small:
            # At first each placement gets only a little, so that one hard case cannot hide the others.
            self._exhaust_periods(PERIOD_STEPS, share=PERIOD_STEPS // (50 if problem.free else 1))
        if not self.proved and solver:
            self._solve_period()
        if not self.proved and small:
            steps = PERIOD_STEPS * (25 if 0 < len(problem.free) <= FEW_FREE_TASKS else 2)
            self._exhaust_periods(steps, share=steps // 4)

        settled = self._quickest() or (small and self._exhaust_latencies(LATENCY_STEPS // 8))
        if not settled:
            self._polish()
            settled = self._quickest() or (small and self._exhaust_latencies(LATENCY_STEPS))
        if not settled and solver:
            self._solve_latency()

    @property
    def proved(self) -> bool:
        return self.plan.period <= self.bound

    def _offer(self, plan: Plan | None) -> None:
        if plan and plan.cost < self.plan.cost:
            self.plan = plan

    def _quickest(self) -> bool:
        delays = self.problem.least_delays(self.problem.fixed_places())
        return self.plan.latency <= self.problem.least_latency(delays, self.plan.period)

    def _first_plan(self) -> Plan:
        plans = []
        for start in first_layouts(self.problem, self.bound)[: 3 if self.size <= 200 else 1]:
            layout = balance(start, self.bound, self.random)
            plans.append(self._timed(layout))
            tighten(layout, self.random)
            plans.append(self._timed(layout))
            if plans[-1].period <= self.bound:
                break
        return min(plans, key=lambda plan: plan.cost)

    def _timed(self, layout: Layout) -> Plan:
        jobs = Jobs(self.problem, layout.places, layout.routes)
        return jobs.refine(jobs.shortest(), min(8, 1 + 15_000 // len(jobs.ticks)))

    def _polish(self) -> None:
        """Try small changes of layout and of priority, and keep each after which the plan is no worse."""
        if len(self.plan.starts) > MOST_JOBS_TO_POLISH:
            return
        problem, random = self.problem, self.random
        layout = Layout(problem, self.plan.period, self.plan.places, self.plan.routes)
        bias, current = [0] * len(problem.ticks), FAR
        cost = 40 * len(self.plan.starts) * (3 if problem.feedback else 1)
        for _ in range(min(30 * self.size, POLISH_STEPS // cost)):
            if self.proved and self._quickest():
                return
            task, dice, trial, move = random.choice(problem.tasks), random.randrange(3), list(bias), None
            if dice == 0 and problem.channels:
                move = layout.hasten(random.randrange(len(problem.channels)), random)
            elif dice == 1 and problem.free:
                move = layout.shift(random.choice(problem.free), random)
            undo = move and layout.apply(move)
            if undo and layout.excess:
                layout.apply(undo)
                undo = None
            if not undo:
                trial[task] = random.randint(-self.plan.latency, self.plan.latency) // 2
            jobs = Jobs(problem, layout.places, layout.routes)
            if not self.proved and (plan := jobs.schedule(self.plan.period - 1, trial)):
                self.plan = jobs.shortest(plan, trial)
                layout = Layout(problem, self.plan.period, jobs.places, jobs.routes)
                bias, current = trial, self.plan.latency
                continue
            plan = jobs.schedule(self.plan.period, trial)
            if plan and (plan := jobs.refine(plan, 1)).latency <= current:
                bias, current = trial, plan.latency
                self._offer(jobs.refine(plan, 4) if plan.latency < self.plan.latency else plan)
            elif undo:
                layout.apply(undo)

    def _exhaust_periods(self, steps: int, share: int) -> None:
        budget = Budget(steps)
        while not self.proved and self._shorten_period(budget, share):
            budget.cut_short = False
        if budget.left >= 0 and not budget.cut_short:
            self.bound = self.plan.period

    def _shorten_period(self, budget: Budget, share: int) -> bool:
        def attempt(jobs: Jobs, period: int) -> bool:
            with budget.share(4 * share) as part:
                plan = any_timing(jobs, period, part)
            self._offer(plan)
            return plan is not None

        for jobs in Layouts(self.problem, self.plan.period - 1, FAR, budget, share):
            if attempt(jobs, self.plan.period - 1):
                failed = jobs.peak - 1
                while failed + 1 < self.plan.period:
                    if not attempt(jobs, middle := (failed + self.plan.period) // 2):
                        failed = middle
                return True
        return False

    def _exhaust_latencies(self, steps: int) -> bool:
        """Whether the search was complete."""
        budget = Budget(steps)
        own = Jobs(self.problem, self.plan.places, self.plan.routes)
        self._offer(quickest_timing(own, self.plan.period, self.plan.latency, Budget(steps // 2)))
        layouts = Layouts(self.problem, self.plan.period, self.plan.latency, budget, steps)
        for jobs in layouts:
            self._offer(quickest_timing(jobs, self.plan.period, self.plan.latency, budget))
            layouts.latency = self.plan.latency
        return not budget.cut_short

    def _solve_period(self) -> None:
        from emulator.scheduler import solver

        for improve in (solver.lighter_layout, solver.shorter_period):
            if not self.proved:
                plan, self.bound = improve(self.problem, self.plan, self.bound)
                self._offer(plan)

    def _solve_latency(self) -> None:
        from emulator.scheduler import solver

        self._offer(solver.shorter_latency(self.problem, self.plan))
