"""The scheduler: the shortest period, and then the shortest latency.

Heuristics find a good plan of any size. For as long as no bound shows it to be the best, a complete search
tries to beat it if the problem is small, and CP-SAT does if it is installed. Effort is counted in steps and
randomness has a fixed seed, so one problem always gives one plan.
"""

from __future__ import annotations

from importlib.util import find_spec
from random import Random

from emulator.scheduler.exhaustive_layout import Layouts
from emulator.scheduler.exhaustive_timing import any_timing, quickest_timing
from emulator.scheduler.layout import Layout, Move, balance, first_layouts, tighten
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
    """Holds the best `plan` so far, which `run` improves. `proved` says that no period is shorter."""

    def __init__(self, problem: SchedulingProblem, bound: int, *, solver: bool) -> None:
        self.problem = problem
        self.bound = bound  # no period is shorter; it rises as the searches prove more
        self.random = Random(0)
        self.size = len(problem.ticks) + len(problem.channels)
        self.small = len(problem.free) <= MOST_FREE_TASKS and self.size <= MOST_TASKS_AND_CHANNELS
        self.use_solver = solver and find_spec("ortools") is not None
        self.plan = self._first_plan()

    def run(self) -> None:
        """Improve on the first plan."""
        self._minimise_period()
        self._minimise_latency()

    def _minimise_period(self) -> None:
        free_tasks = len(self.problem.free)
        if not self.proved and self.problem.feedback:
            self._polish()
        if not self.proved and self.small:
            # At first each placement gets only a little, so that one hard case cannot hide the others.
            self._exhaust_periods(PERIOD_STEPS, share=PERIOD_STEPS // (50 if free_tasks else 1))
        if not self.proved and self.use_solver:
            self._solve_period()
        if not self.proved and self.small:
            steps = PERIOD_STEPS * (25 if 0 < free_tasks <= FEW_FREE_TASKS else 2)
            self._exhaust_periods(steps, share=steps // 4)

    def _minimise_latency(self) -> None:
        if self._settle_latency(LATENCY_STEPS // 8):
            return
        self._polish()
        if self._settle_latency(LATENCY_STEPS):
            return
        if self.use_solver:
            self._solve_latency()

    def _settle_latency(self, steps: int) -> bool:
        """Try to find the least latency within so many steps, and return whether the plan now has it."""
        if self._quickest():
            return True
        return self.small and self._exhaust_latencies(steps)

    @property
    def proved(self) -> bool:
        return self.plan.period <= self.bound

    def _offer(self, plan: Plan | None) -> None:
        """Keep this plan if it is the best so far."""
        if plan and plan.cost < self.plan.cost:
            self.plan = plan

    def _quickest(self) -> bool:
        """Whether the plan's latency is as low as it would be if nothing ever had to wait."""
        delays = self.problem.least_delays(self.problem.fixed_places())
        return self.plan.latency <= self.problem.least_latency(delays, self.plan.period)

    def _first_plan(self) -> Plan:
        """The best plan from the most promising greedy layouts, after a local search on each."""
        plans = []
        tries = 3 if self.size <= MOST_TASKS_AND_CHANNELS else 1
        for start in first_layouts(self.problem, self.bound)[:tries]:
            layout = balance(start, self.bound, self.random)
            plans.append(self._timed(layout))
            tighten(layout, self.random)
            plans.append(self._timed(layout))
            if plans[-1].period <= self.bound:
                break
        return min(plans, key=lambda plan: plan.cost)

    def _timed(self, layout: Layout) -> Plan:
        jobs = Jobs(self.problem, layout.places, layout.routes)
        passes = min(8, 1 + 15_000 // len(jobs.ticks))  # fewer on a large problem
        return jobs.refine(jobs.shortest(), passes)

    def _polish(self) -> None:
        """Try small changes of layout and of priority, and keep each after which the plan is no worse."""
        if len(self.plan.starts) > MOST_JOBS_TO_POLISH:
            return
        problem = self.problem
        layout = Layout(problem, self.plan.period, self.plan.places, self.plan.routes)
        bias = [0] * len(problem.ticks)
        latency = FAR  # of the plan that `layout` and `bias` give
        steps_per_trial = 40 * len(self.plan.starts) * (3 if problem.feedback else 1)
        for _ in range(min(30 * self.size, POLISH_STEPS // steps_per_trial)):
            if self.proved and self._quickest():
                return
            task = self.random.choice(problem.tasks)
            trial_bias = list(bias)
            undo = self._try_move(layout)
            if undo is None:
                trial_bias[task] = self.random.randint(-self.plan.latency, self.plan.latency) // 2
            jobs = Jobs(problem, layout.places, layout.routes)

            shorter = None if self.proved else jobs.schedule(self.plan.period - 1, trial_bias)
            if shorter:
                self.plan = jobs.shortest(shorter, trial_bias)
                layout = Layout(problem, self.plan.period, jobs.places, jobs.routes)
                bias = trial_bias
                latency = self.plan.latency
                continue

            plan = jobs.schedule(self.plan.period, trial_bias)
            if plan:
                plan = jobs.refine(plan, passes=1)
            if plan and plan.latency <= latency:
                bias = trial_bias
                latency = plan.latency
                self._offer(jobs.refine(plan, passes=4) if latency < self.plan.latency else plan)
            elif undo:
                layout.apply(undo)

    def _try_move(self, layout: Layout) -> Move | None:
        """Perhaps make a random move that keeps within the cap. If so, return the move that undoes it."""
        problem = self.problem
        random = self.random
        draw = random.randrange(3)
        move = None
        if draw == 0 and problem.channels:
            move = layout.shorten(random.randrange(len(problem.channels)), random)
        elif draw == 1 and problem.free:
            move = layout.shift(random.choice(problem.free), random)
        if move is None:
            return None
        undo = layout.apply(move)
        if layout.excess:
            layout.apply(undo)
            return None
        return undo

    def _exhaust_periods(self, steps: int, share: int) -> None:
        """Shorten the period by complete search. If that skips nothing, the period is then proved."""
        budget = Budget(steps)
        while not self.proved and self._shorten_period(budget, share):
            budget.cut_short = False
        if budget.left >= 0 and not budget.cut_short:
            self.bound = self.plan.period

    def _shorten_period(self, budget: Budget, share: int) -> bool:
        """Find a layout that allows a shorter period, and bisect for its shortest. False if none is found."""

        def attempt(jobs: Jobs, period: int) -> bool:
            with budget.share(4 * share) as part:
                plan = any_timing(jobs, period, part)
            self._offer(plan)
            return plan is not None

        for jobs in Layouts(self.problem, self.plan.period - 1, FAR, budget, share):
            if attempt(jobs, self.plan.period - 1):
                failed = jobs.peak - 1
                while failed + 1 < self.plan.period:
                    middle = (failed + self.plan.period) // 2
                    if not attempt(jobs, middle):
                        failed = middle
                return True
        return False

    def _exhaust_latencies(self, steps: int) -> bool:
        """Search all layouts for a lower latency, the plan's own first. False if it did not finish."""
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
