"""Runs and their directories, made without a command."""

from emulator.analysis.convergence import judge_clocks
from emulator.model.records import earliest
from emulator.store import rundir


def new_directory(network):
    """One under runs/ that holds only config.toml."""
    with rundir.claim(network, None, force=False) as directory:
        return directory


def has_converged(network, samples, events=()):
    return judge_clocks(network, samples, events).convergence == "converged"


def results_in(records):
    """Each node's result, from the records of a twin that must not have failed."""
    assert earliest(record.failure for record in records) is None
    return {record.name: record.result for record in records}
