"""An exact run's samples, faults and slip against those of `predict`, bit for bit."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from emulator.engines import predict
from emulator.engines.outcome import Outcome
from emulator.model.records import DOWN, RunFailure, Status
from emulator.store.collect import Run
from emulator.store.samples import Chunk, last

_ENDLESS_SAMPLES = 4_000_000  # of all nodes; `predict` holds them in memory, so later ones go uncompared
_PREDICTABLE = ("underflow", "overflow", "diverged")


def compare(run: Run, verified: list[str], notes: list[str]) -> RunFailure | None:
    network, failure = run.network, run.failure
    if network.run.timing != "exact":
        return None
    period = network.controller.poll_period
    whole = failure is None or failure.status in _PREDICTABLE  # nothing but the clocks ended it
    if any(record.lost for record in run.records.values()):
        notes.append(
            "Samples were not compared with predict, which knows nothing of a node that really died."
        )
        return None
    finals = [last(run.samples(name)) for name in network.index]
    sampled = max((int(final["k"]) * period for final in finals if final is not None), default=0)
    ticks, end_s = network.run.ticks, math.inf
    if ticks is None or not whole:
        ticks = min(ticks or 2**62, period + max(sampled, *(record.ticks for record in run.records.values())))
    most = _ENDLESS_SAMPLES // len(network.nodes) * period
    shortened = network.run.ticks is None and ticks > most
    outcome = predict.simulate(replace(network, run=replace(network.run, ticks=most if shortened else ticks)))
    if shortened:
        notes.append(f"Samples were compared with predict for about the first {most:,} ticks.")
        end_s = min((rows["time_s"][-1] for rows in outcome.samples.values() if len(rows)), default=0.0)
    expected_s = outcome.failure.time_s if outcome.failure else None
    for time_s in expected_s, failure and failure.time_s:
        end_s = min(end_s, time_s if isinstance(time_s, float) else math.inf)
    complete = whole and network.run.ticks is not None  # or else the run has thinned or lacks some rows
    found = [
        each
        for name, rows in outcome.samples.items()
        for each in _in_samples(run, name, rows, end_s, complete)
    ]
    if found:
        return min(found, key=lambda each: each[0])[1]
    if whole and not shortened and (difference := _in_ending(run, outcome, end_s)):
        return difference
    if sampled or whole:
        verified.append("predict")
    return None


def _in_samples(
    run: Run, name: str, expected: Chunk, end_s: float, complete: bool
) -> Iterator[tuple[float, RunFailure]]:
    """A node's first sample that differs, if any, with its time."""
    network = run.network

    def mismatch(row: Chunk, what: str, link: str | None = None) -> tuple[float, RunFailure]:
        tick = network.start_ticks[name] + int(row["k"]) * network.controller.poll_period
        message = f"The sample of {name} at tick {tick} differs from predict's: {what}."
        if network.controller.kind not in ("none", "proportional", "pi", "reframing"):
            message += " Look in the controller for the wall clock, unseeded randomness or a global."
        return float(row["time_s"]), RunFailure(Status.MISMATCH, message, name, link, tick)

    every, seen = network.run.record_every, 0
    for rows in run.samples(name):
        rows = rows[(rows["time_s"] <= end_s) & (complete | (rows["k"] % every == 0))]
        places = np.arange(seen, seen + len(rows)) if complete else expected["k"].searchsorted(rows["k"])
        seen += len(rows)
        places = places[places < len(expected)]
        for at in np.flatnonzero(rows[: len(places)] != expected[places])[:1]:
            ours, theirs = rows[at], expected[places[at]]
            occupancies = zip(network.inputs[name], ours["occupancy"], theirs["occupancy"], strict=True)
            for link, held, due in occupancies:
                if held != due and ours["k"] == theirs["k"]:
                    what = f"{link.name} holds {_frames(held)}, and not {_frames(due)}"
                    yield mismatch(ours, what, link.name)
                    return
            field = next(
                key for key in ("k", "time_s", "frequency_hz", "limited") if ours[key] != theirs[key]
            )
            yield mismatch(ours, f"{field} is {ours[field]}, and not {theirs[field]}")
            return
        if len(places) < len(rows):
            yield mismatch(rows[len(places)], "predict has no such sample")
            return
    if complete and seen < len(expected) and expected[seen]["time_s"] <= end_s:
        yield mismatch(expected[seen], "the run has no such sample")


def _frames(occupancy: int) -> str:
    return "nothing, being cut" if occupancy == DOWN else f"{occupancy} frames"


def _in_ending(run: Run, outcome: Outcome, end_s: float) -> RunFailure | None:
    for record in outcome.records:
        ours, theirs = (
            [event for event in events if event.time_s <= end_s]
            for events in (run.records[record.name].events, record.events)
        )
        for event in [each for each in ours if each not in theirs] + [
            each for each in theirs if each not in ours
        ]:
            where = "the run but not in predict" if event in ours else "predict but not in the run"
            link = event.source and f"{event.source}->{event.node}"
            message = f"A {event.kind} of {link or event.node} takes hold at tick {event.tick} in {where}."
            return RunFailure(Status.MISMATCH, message, event.node, link, event.tick)
    if _ending(run.failure) == _ending(outcome.failure):
        return None
    known = run.failure or outcome.failure
    assert known is not None
    message = f"The run ends {_ending(run.failure)}, and predict {_ending(outcome.failure)}."
    return RunFailure(Status.MISMATCH, message, known.node, known.link, known.tick)


def _ending(failure: RunFailure | None) -> str:
    return (
        f"in {failure.status} of {failure.link or failure.node} at tick {failure.tick}" if failure else "well"
    )
