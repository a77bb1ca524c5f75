"""A run's boot against that of `predict`: every counter, and all that the nodes agreed on."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from emulator.engines.outcome import Outcome
from emulator.model.records import RunFailure, Status
from emulator.store.collect import Run


def difference(run: Run, outcome: Outcome) -> RunFailure | None:
    """Only a node that saw the boot to its end is compared."""
    for predicted in outcome.records:
        name = predicted.name
        booted = run.records[name].boot
        if booted is None:
            continue
        expected = outcome.counters[name]
        rows = np.concatenate([expected[:0], *run.counters(name)])
        shared = min(len(rows), len(expected))
        unequal = np.flatnonzero(rows[:shared] != expected[:shared])
        if len(unequal):
            count = int(rows["k"][unequal[0]]) * run.network.controller.poll_period
            return _mismatch(name, f"its sample at count {count} is another")
        if len(rows) != len(expected) and run.records[name].finished:
            return _mismatch(name, f"it has {len(rows):,} samples, and not {len(expected):,}")
        theirs = asdict(predicted.boot) if predicted.boot else {}
        for key, value in asdict(booted).items():
            if value != theirs.get(key):
                return _mismatch(name, f"{key} is {value!s:.300}, and not {theirs.get(key)!s:.300}")
    return None


def _mismatch(name: str, what: str) -> RunFailure:
    return RunFailure(Status.MISMATCH, f"The boot of {name} differs from predict's: {what}.", name)
