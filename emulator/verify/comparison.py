"""`run --verify`: a run that has ended, held against the twin and against `predict`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from emulator.model.network import Network
from emulator.model.records import LinkEnd, RunFailure, Status, Tap
from emulator.store import taps
from emulator.store.collect import Run

ENDLESS_BYTES = 1 << 30
"""A run with no end keeps digests of its first ticks, up to this size before compression."""


def taps_for(network: Network, folder: Path) -> list[Tap]:
    """Both ends of every link: what is sent shows an application at fault, and what is read, the emulator."""
    tick_bytes = 2 * sum(min(link.frame_size, taps.DIGEST_BYTES) for link in network.links)
    made = []
    for i, link in enumerate(network.links):
        for end, node in (LinkEnd.SENT, link.source), (LinkEnd.READ, link.target):
            stop = None if network.run.ticks else network.node(node).start_tick + ENDLESS_BYTES // tick_bytes
            path = folder / f"{i}-{end}{taps.DIGESTS}"
            made.append(Tap(link.source, link.target, end, str(path), stop=stop))
    return made


def verify(run: Run, kept: Sequence[Tap]) -> tuple[Run, list[str] | None, list[str]]:
    """The run, which may now be a `mismatch`; what it agrees with; and notes on what was left out."""
    from emulator.verify import frames, samples

    status = run.failure.status if run.failure else "ok"
    if status == "interrupted" and run.network.run.ticks is not None:
        return run, None, ["Nothing was verified, because the run was stopped before its end."]
    if run.failure and not any(record.ticks for record in run.records.values()):
        return run, None, ["Nothing was verified, because no tick had run."]
    verified: list[str] = []
    notes: list[str] = []
    try:
        difference = frames.compare(run, kept, verified, notes)
        if difference is None:
            difference = samples.compare(run, verified, notes)
    except KeyboardInterrupt:
        failure = run.failure or RunFailure(
            Status.INTERRUPTED, "The run had ended well, but was not yet verified."
        )
        return replace(run, failure=failure), None, ["Verification was stopped before its end."]
    if difference is None:
        return run, verified or None, notes
    if status in ("app_error", "node_lost"):  # that has a traceback or a cause, and may be why they differ
        return run, None, [*notes, f"Verification failed too. {difference.message}"]
    if run.failure and status != "interrupted":
        notes.append(f"The run itself ended as {status}. {run.failure.message}")
    return replace(run, failure=difference), None, notes
