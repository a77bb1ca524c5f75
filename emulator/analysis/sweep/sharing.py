"""Sharing a sweep's runs among processes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack

from emulator.analysis.sweep.plan import Plan, Trial
from emulator.analysis.sweep.runs import Measures, measure
from emulator.analysis.workers import Pool, Setup
from emulator.errors import InputError
from emulator.model.network import Code
from emulator.programs import loading

_IF_ONE_DIES = "If memory ran out, lower --jobs or raise run.record_every."


def run_all(plan: Plan, jobs: int, on_done: Callable[[int, Measures], None]) -> None:
    """Measure every trial, and call `on_done` with its position and its measures, in any order."""
    setup = Setup(_measure, loading.pickled(map(Code, plan.controllers)), "sweep", _IF_ONE_DIES)

    def take_one() -> None:
        position, outcome = pool.take()
        if isinstance(outcome, InputError):
            raise outcome
        on_done(position, outcome)

    with ExitStack() as stack:
        pool = Pool(stack, min(jobs, len(plan.trials)), setup)
        for position, trial in enumerate(plan.trials):
            if pool.busy == pool.size:
                take_one()
            pool.give(position, trial)
        while pool.busy:
            take_one()
        pool.dismiss()


def _measure(trial: Trial) -> Measures:
    return measure(trial.network())
