"""`run --verify`: a run that has ended, held against the twin and against `predict`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

from emulator.model.network import Network
from emulator.model.records import RunFailure, Status, Tap
from emulator.store import taps
from emulator.store.collect import Run
from emulator.verify.tally import Tally

ENDLESS_BYTES = 1 << 30
"""A run with no end keeps digests of its first ticks, up to this size before compression."""


class Verification(NamedTuple):
    """A run after it has been verified."""

    run: Run  # which may now have the status `mismatch`
    verified: list[str] | None  # what it agrees with, if anything
    notes: list[str]  # for the user, on what was left out


class Compared(NamedTuple):
    """What came of holding a run against the twin."""

    difference: RunFailure | None
    tally: Tally


Shelter: TypeAlias = Callable[[Callable[[], Compared]], Compared | RunFailure]
"""Calls a function in another process, and returns what it does, or else how that process died."""


def taps_for(network: Network, folder: Path) -> list[Tap]:
    """Taps at both ends of every link.

    A difference in what is sent points to an application, and one in what is read points to the emulator.
    """
    tick_bytes = 2 * sum(min(link.frame_size, taps.DIGEST_BYTES) for link in network.links)
    made = []
    for number, link in enumerate(network.links):
        for end, node in taps.ends_of(link):
            stop = None if network.run.ticks else network.node(node).start_tick + ENDLESS_BYTES // tick_bytes
            path = folder / f"{number}-{end}{taps.DIGESTS}"
            made.append(Tap(link.source, link.target, end, str(path), stop=stop))
    return made


def verify(run: Run, kept: Sequence[Tap], shelter: Shelter | None = None) -> Verification:
    """Compare a run's frames with the twin's, and then its samples with those of `predict`."""
    from emulator.verify import samples

    status = run.failure.status if run.failure else Status.OK
    if status == Status.INTERRUPTED and run.network.run.ticks is not None:
        return Verification(run, None, ["Nothing was verified, because the run was stopped before its end."])
    has_failed_to_boot = status == Status.BOOT_FAILED
    if run.failure and not has_failed_to_boot and not any(record.ticks for record in run.records.values()):
        return Verification(run, None, ["Nothing was verified, because no tick had run."])

    try:
        difference, tally = (None, Tally()) if has_failed_to_boot else _with_twin(run, kept, shelter)
        difference = difference or samples.compare(run, tally)
    except KeyboardInterrupt:
        unverified = RunFailure(Status.INTERRUPTED, "The run had ended well, but was not yet verified.")
        stopped = replace(run, failure=run.failure or unverified)
        return Verification(stopped, None, ["Verification was stopped before its end."])

    notes = tally.notes
    if difference is None:
        return Verification(run, tally.agrees_with or None, notes)
    if status in (Status.APP_ERROR, Status.NODE_LOST):
        # The run keeps that status, which has a traceback or a cause, and may be why they differ.
        return Verification(run, None, [*notes, f"Verification failed too. {difference.message}"])
    if run.failure and status != Status.INTERRUPTED:
        notes.append(f"The run itself ended as {status}. {run.failure.message}")
    return Verification(replace(run, failure=difference), None, notes)


def _with_twin(run: Run, kept: Sequence[Tap], shelter: Shelter | None) -> Compared:
    """Native code may crash on the twin alone, where the nodes share its state. The run must outlive that."""
    from emulator.verify import frames

    def compare() -> Compared:
        tally = Tally()
        return Compared(frames.compare(run, kept, tally), tally)

    compared = shelter(compare) if shelter else compare()
    if isinstance(compared, Compared):
        return compared
    if compared.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return Compared(frames.failure_on_twin(compared), Tally())
