"""`emulator.check` and `emulator.sweep`, which study a configuration and start no cluster."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from pathlib import Path

from emulator import api, progress
from emulator.analysis.check.advice import assess
from emulator.analysis.sweep.plan import Vary, plan
from emulator.analysis.sweep.runs import Measures
from emulator.analysis.sweep.sharing import run_all
from emulator.config.loading import Configuration
from emulator.config.overrides import settings_in
from emulator.errors import InputError
from emulator.host import cores
from emulator.model.network import Network
from emulator.programs import loading
from emulator.report import check_text, sweep_files
from emulator.report.check import Check
from emulator.report.sweep import Sweep
from emulator.store.rundir import Folder


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a sweep. The runs that had ended are in `result`, and have been written."""

    def __init__(self, result: Sweep) -> None:
        super().__init__(f"the sweep so far is in {result.directory}")
        self.result = result


class SweepFailed(InputError):
    """A sweep could not go on. The runs that had ended are in `result`, and have been written."""

    def __init__(self, cause: InputError, result: Sweep) -> None:
        super().__init__(str(cause))
        self.result = result


def check(config: api.Config, *, overrides: api.Overrides = ()) -> Check:
    """Validate a configuration, and say what to expect of it. It writes nothing.

    A network that is expected to fail is returned like any other: look at `Check.ok`. Bad input raises
    `InputError`.
    """
    configuration = Configuration(config)  # read once: it may be a pipe
    given = settings_in(overrides)

    def reload(fix: Mapping[str, object]) -> Network:
        return configuration.resolve([*given, *check_text.as_settings(fix)])

    network = configuration.resolve(given)
    loading.refuse_while_loading("check", network)
    progress.tell("Checking")
    api.prepare(network)
    return Check(assess(network, reload))


def sweep(
    config: api.Config,
    vary: Vary = (),
    *,
    seeds: int = 1,
    jobs: int | None = None,
    out: Folder | None = None,
    overrides: api.Overrides = (),
    force: bool = False,
    on_progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Predict every combination of the values in `vary`, with each seed, and write sweep.csv and sweep.png.

    `vary` is like {"controller.kp": [1, 2, 5]} or ["controller.kp=1,2,5"]. `jobs` is the number of processes,
    by default one for each core. `on_progress` is given how many runs have ended and how many there are.
    """
    seeds = at_least_one("seeds", seeds)
    jobs = cores() if jobs is None else at_least_one("jobs", jobs)
    done: dict[int, Measures] = {}
    loading.refuse_while_loading("sweep")
    planned = plan(config, overrides, vary, seeds)

    def keep(position: int, measures: Measures) -> None:
        done[position] = measures
        if on_progress:
            on_progress(len(done), len(planned.trials))

    directory = sweep_files.create(planned, None if out is None else Path(out), force, config)
    try:
        if on_progress:
            on_progress(0, len(planned.trials))
        run_all(planned, jobs, keep)
    except KeyboardInterrupt:
        if done:
            raise SweepInterrupted(Sweep(directory, planned, done)) from None
        raise
    except InputError as error:
        if done:
            raise SweepFailed(error, Sweep(directory, planned, done)) from None
        raise
    finally:  # what had ended is kept, whatever stopped the rest
        if done:
            sweep_files.write(directory, planned, done)
        else:
            sweep_files.withdraw(directory, made=out is None)
    return Sweep(directory, planned, done)


def at_least_one(name: str, value: object) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} is a count, and cannot be {value!r}. Give a whole number from 1 up.")
    return int(value)
