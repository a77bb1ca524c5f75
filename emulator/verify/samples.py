"""An exact run's samples, faults and slip against those of `predict`, bit for bit."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emulator.analysis.verdict import CLOCK_FAILURES
from emulator.engines import predict
from emulator.engines.outcome import Outcome
from emulator.model.network import BUNDLED_CONTROLLERS, Network, Timing
from emulator.model.records import DOWN, Event, RunFailure, Status
from emulator.model.warnings import WarningKind
from emulator.store.collect import Run
from emulator.store.samples import Chunk, last
from emulator.verify import boot
from emulator.verify.tally import Tally

_ENDLESS_SAMPLES = 4_000_000  # of all nodes; `predict` holds them in memory, so later ones go uncompared
_MOST_TICKS = 2**62


class _Difference(NamedTuple):
    """A sample that differs. Its time serves to pick the earliest, and is not part of the failure."""

    time_s: float
    failure: RunFailure


def compare(run: Run, tally: Tally) -> RunFailure | None:
    """Predict a run, and return its earliest difference from the prediction, if there is one."""
    network = run.network
    if network.run.timing != Timing.EXACT:
        return None
    if any(record.lost for record in run.records.values()):
        tally.notes.append(
            "Samples were not compared with predict, which knows nothing of a node that really died."
        )
        return None
    warned_of = {warning.kind for record in run.records.values() for warning in record.warnings}
    if WarningKind.LATE_STOP in warned_of:
        tally.notes.append("Samples were not compared with predict, since the nodes ran different lengths.")
        return None
    period = network.controller.poll_period
    endless = network.run.ticks is None
    ending_is_predictable = run.failure is None or run.failure.status in CLOCK_FAILURES
    # Any other run has thinned its samples, or lacks some.
    thinned_blindly = run.ended_by and (
        network.run.record_every > 1 or WarningKind.SAMPLES_THINNED in warned_of
    )
    has_every_row = ending_is_predictable and not endless and not thinned_blindly

    sampled_ticks = _sampled_ticks(run)
    ticks = network.run.ticks or _MOST_TICKS
    if not has_every_row:
        ticks_run = max(sampled_ticks, *(record.ticks for record in run.records.values()))
        ticks = min(ticks, ticks_run + period)
    affordable_ticks = _ENDLESS_SAMPLES // len(network.nodes) * period
    shortened = endless and ticks > affordable_ticks
    if shortened:
        ticks = affordable_ticks
    outcome = predict.simulate(replace(run.configured, run=replace(network.run, ticks=ticks)))
    if mismatch := boot.difference(run, outcome):
        return mismatch

    end_s = min(_time_of(outcome.failure), _time_of(run.failure))
    if shortened:
        tally.notes.append(f"Samples were compared with predict for about the first {ticks:,} ticks.")
        last_samples_s = [rows["time_s"][-1] for rows in outcome.samples.values() if len(rows)]
        end_s = min(end_s, min(last_samples_s, default=0.0))

    differences = []
    for name, expected in outcome.samples.items():
        if difference := _in_samples(run, name, expected, end_s, has_every_row):
            differences.append(difference)
    if differences:
        return min(differences, key=lambda difference: difference.time_s).failure
    if ending_is_predictable and not shortened:
        mismatch = _in_events(run, outcome, end_s) or _in_ending(run, outcome)
        if mismatch:
            return mismatch
    if sampled_ticks or ending_is_predictable:
        tally.agrees_with.append("predict")
    return None


def _sampled_ticks(run: Run) -> int:
    """The most ticks that any node had run at its last sample."""
    finals = [last(run.samples(name)) for name in run.network.index]
    samples = max((int(final["k"]) for final in finals if final is not None), default=0)
    return samples * run.network.controller.poll_period


def _time_of(failure: RunFailure | None) -> float:
    """The emulated time at which a failure cuts a run off. It is infinite if there is no such time."""
    if failure and isinstance(failure.time_s, float):
        return failure.time_s
    return math.inf


def _in_samples(
    run: Run, name: str, expected: Chunk, end_s: float, has_every_row: bool
) -> _Difference | None:
    """A node's first sample that differs.

    If the run has every row, rows are paired by position. Otherwise its regular ones are paired by number.
    """
    network = run.network
    rows_seen = 0
    for rows in run.samples(name):
        rows = rows[rows["time_s"] <= end_s]
        if has_every_row:
            places = np.arange(rows_seen, rows_seen + len(rows))
        else:
            rows = rows[rows["k"] % network.run.record_every == 0]
            places = expected["k"].searchsorted(rows["k"])
        rows_seen += len(rows)
        places = places[places < len(expected)]
        unequal = np.flatnonzero(rows[: len(places)] != expected[places])
        if len(unequal):
            first = unequal[0]
            return _between_rows(network, name, rows[first], expected[places[first]])
        if len(places) < len(rows):
            return _difference(network, name, rows[len(places)], "predict has no such sample")
    if has_every_row and rows_seen < len(expected) and expected[rows_seen]["time_s"] <= end_s:
        return _difference(network, name, expected[rows_seen], "the run has no such sample")
    return None


def _between_rows(network: Network, name: str, ours: Chunk, theirs: Chunk) -> _Difference:
    """How two unequal samples differ. An occupancy comes first, since the frequency follows from it."""
    if ours["k"] == theirs["k"]:
        for link, held, due in zip(network.inputs[name], ours["occupancy"], theirs["occupancy"], strict=True):
            if held != due:
                what = f"{link.name} holds {_frames(held)}, and not {_frames(due)}"
                return _difference(network, name, ours, what, link.name)
    field = next(key for key in ("k", "time_s", "frequency_hz", "limited") if ours[key] != theirs[key])
    return _difference(network, name, ours, f"{field} is {ours[field]}, and not {theirs[field]}")


def _difference(network: Network, name: str, row: Chunk, what: str, link: str | None = None) -> _Difference:
    tick = network.start_ticks[name] + int(row["k"]) * network.controller.poll_period
    message = f"The sample of {name} at tick {tick} differs from predict's: {what}."
    if network.controller_of(name).kind not in BUNDLED_CONTROLLERS:
        message += " Look in the controller for the wall clock, unseeded randomness or a global."
    return _Difference(float(row["time_s"]), RunFailure(Status.MISMATCH, message, name, link, tick))


def _frames(occupancy: int) -> str:
    return "nothing, being cut" if occupancy == DOWN else f"{occupancy} frames"


def _in_events(run: Run, outcome: Outcome, end_s: float) -> RunFailure | None:
    """A fault that takes hold in only one of the two, or on different ticks."""
    for predicted in outcome.records:
        ours = [event for event in run.records[predicted.name].events if event.time_s <= end_s]
        theirs = [event for event in predicted.events if event.time_s <= end_s]
        for event in ours:
            if event not in theirs:
                return _unmatched(event, "the run but not in predict")
        for event in theirs:
            if event not in ours:
                return _unmatched(event, "predict but not in the run")
    return None


def _unmatched(event: Event, where: str) -> RunFailure:
    link = f"{event.source}->{event.node}" if event.source else None
    message = f"A {event.kind} of {link or event.node} takes hold at tick {event.tick} in {where}."
    return RunFailure(Status.MISMATCH, message, event.node, link, event.tick)


def _in_ending(run: Run, outcome: Outcome) -> RunFailure | None:
    if _ending(run.failure) == _ending(outcome.failure):
        return None
    known = run.failure or outcome.failure
    assert known is not None
    message = f"The run ends {_ending(run.failure)}, and predict {_ending(outcome.failure)}."
    return RunFailure(Status.MISMATCH, message, known.node, known.link, known.tick)


def _ending(failure: RunFailure | None) -> str:
    """How a run ends, as the rest of a sentence."""
    if failure is None:
        return "well"
    return f"in {failure.status} of {failure.link or failure.node} at tick {failure.tick}"
