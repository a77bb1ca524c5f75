"""A run's frames and results against the twin's.

One wrong frame soon spoils those of every link, and labels on different nodes do not say which came first.
So the difference to report is one with no cause among the others: a node that had read just what it reads
on the twin, and yet sent something else.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from emulator.engines import twin
from emulator.model.network import LinkSpec, Timing
from emulator.model.records import EndRequest, LinkEnd, NodeRecord, RunFailure, Status, Tap
from emulator.programs.journal import Journal
from emulator.report.wording import span
from emulator.store import taps
from emulator.store.collect import Run
from emulator.store.journal import Merged, merge
from emulator.verify.journal import first_difference
from emulator.verify.tally import Tally
from emulator.words import listing

_CAUSES = (
    "Look in its application for the wall clock, unseeded randomness, the order of a set,"
    " a global that nodes share, or a dependence on where blocks begin."
)
_MOST_VALUE_CHARACTERS = 100  # of a result, in a message


class _Differing(NamedTuple):
    """The digests of a frame that is not the same in the run and on the twin."""

    in_run: bytes
    on_twin: bytes


class _Progress(NamedTuple):
    """How far the twin is to go. It must not go on into whatever hung or killed a node."""

    ticks: dict[str, int]  # how many each node is known to have run
    with_result: set[str]  # the nodes that gave a result after just so many


class _Comparer:
    """Takes the twin's frames at one end of a link, and finds the first that the run's differ from."""

    def __init__(self, tap: Tap, link: LinkSpec) -> None:
        self.tap = tap
        self.link = link
        self.node = taps.node_of(tap)
        self.at_source = tap.end == LinkEnd.SENT
        self.agreed_frames = 0
        self.differing: _Differing | None = None  # the frame after those
        self.ran_out = False  # the twin has more frames than the run kept
        self._digest_bytes = min(link.frame_size, taps.DIGEST_BYTES)
        self._pieces = taps.read(tap)
        self._unread = bytearray()

    def __call__(self, frames: bytes) -> None:
        if self.differing or self.ran_out:
            return
        width = self._digest_bytes
        on_twin = taps.digests(frames, self.link.frame_size)
        in_run = self._read(len(on_twin))
        if on_twin.startswith(in_run):
            self.agreed_frames += len(in_run) // width
            return
        unequal = np.frombuffer(in_run, np.uint8) != np.frombuffer(on_twin, np.uint8, len(in_run))
        equal_frames = int(unequal.argmax()) // width
        self.agreed_frames += equal_frames
        frame = slice(equal_frames * width, (equal_frames + 1) * width)
        self.differing = _Differing(in_run[frame], on_twin[frame])

    def kept_frames(self) -> int:
        """How many frames the run left in the tap's file."""
        return taps.kept_bytes(self.tap) // self._digest_bytes

    def _read(self, length: int) -> bytes:
        """The next bytes of the run's digests, or as many of them as there are."""
        while len(self._unread) < length:
            piece = next(self._pieces, None)
            if piece is None:
                self.ran_out = True
                break
            self._unread += piece
        data = bytes(self._unread[:length])
        del self._unread[:length]
        return data


def compare(run: Run, kept: Sequence[Tap], tally: Tally) -> RunFailure | None:
    """Replay a run on the twin, and return the difference to report, if there is one."""
    network = run.network
    records = run.records
    links = {(link.source, link.target): link for link in network.links}
    comparers = [_Comparer(tap, links[tap.source, tap.target]) for tap in kept]
    progress = _progress(run, comparers)
    journals = {name: Journal(network, name) for name in network.index}
    twins = twin.simulate(
        network,
        events=[event for record in records.values() for event in record.events],
        on_print=lambda node, tick, line: None,
        until=progress.ticks,
        results_of=progress.with_result,
        listeners=[(comparer.tap, comparer) for comparer in comparers],
        journal_of=journals.__getitem__,
    )
    twin_failure = twins[0].failure  # every record has the same
    if twin_failure and twin_failure.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    with_result = [
        record
        for record in twins
        if record.name in progress.with_result and record.ticks == progress.ticks[record.name]
    ]

    dead = [name for name, record in records.items() if not record.finished or record.has_rejoined]
    difference = (
        _in_frames(run, comparers) or failure_on_twin(twin_failure) or _in_results(records, with_result)
    )
    if difference is None:
        written = merge(network, lambda name: journals[name].lines, {})
        difference = _in_journal(run, written, twins, with_result)
    if difference is None and not run.failure and not dead:
        difference = _in_ending(run, twins[0].ended_by) or _missing(run, comparers)
    if difference is None:
        _record_agreement(run, comparers, dead, {record.name for record in with_result}, tally)
        return None

    culprit = difference.link.partition("->")[0] if difference.link else difference.node
    met_no_faults = network.run.timing == Timing.EXACT and not network.faults
    if culprit not in dead or met_no_faults:
        return difference
    note = f"Not verified: {culprit} died, perhaps without a record of every fault that it met."
    tally.notes.append(f"{note} {difference.message.removesuffix(_CAUSES).rstrip()}")
    return None


def _record_agreement(
    run: Run, comparers: Sequence[_Comparer], dead: list[str], with_result: set[str], tally: Tally
) -> None:
    """Say that the run agrees with the twin, if anything was compared, and what was not."""
    notes = tally.notes
    counts = [comparer.agreed_frames for comparer in comparers]
    if any(counts) or with_result:
        tally.agrees_with.append("the twin")
    if dead:
        notes.append(f"{listing(dead)} died, so the last frames there and any result could not be compared.")
    if counts and min(counts) != run.network.run.ticks:
        notes.append(f"Frames were compared for the first {span(counts)} ticks of each link.")
    accounted_for = with_result.union(dead)
    without_result = [name for name in run.records if name not in accounted_for]
    if without_result:
        notes.append(f"The run ended early, with no result of {listing(without_result, 3)} to compare.")


def _progress(run: Run, comparers: Sequence[_Comparer]) -> _Progress:
    network = run.network
    failure = run.failure
    ticks = {name: record.ticks for name, record in run.records.items()}
    with_result = {name for name, record in run.records.items() if record.finished}

    if failure:
        # A record counts the ticks before the failure's time, and a node may have run more. Its taps tell
        # how many, unless they stopped before it did.
        known_exactly = set(ticks) if failure.time_s is None else set()
        one_for_each_node = {comparer.node: comparer for comparer in comparers}
        for name, comparer in one_for_each_node.items():
            kept_frames = comparer.kept_frames()
            ticks[name] = max(ticks[name], kept_frames)
            if network.start_ticks[name] + kept_frames != comparer.tap.stop:
                known_exactly.add(name)
        if failure.status == Status.APP_ERROR and failure.node and failure.tick is not None:
            ticks[failure.node] = min(ticks[failure.node], failure.tick - network.start_ticks[failure.node])
            known_exactly.discard(failure.node)
        with_result = {name for name in with_result & known_exactly if run.records[name].result is not None}

    # The record of a node that died is out of date, but it ran every tick whose frame a target has read.
    for link in network.links:
        source = link.source
        reader = run.records[link.target]
        if source in reader.lost:
            ticks[source] = max(ticks[source], reader.lost[source] - network.start_ticks[source])
        elif not run.records[source].finished and all(event.source != source for event in reader.events):
            ticks[source] = max(ticks[source], ticks[link.target] - network.relative_latency(link))
    return _Progress(ticks, with_result)


def _in_frames(run: Run, comparers: Sequence[_Comparer]) -> RunFailure | None:
    differing = [comparer for comparer in comparers if comparer.differing]
    if not differing:
        return None
    first = _first_without_cause(differing)
    assert first.differing
    name = first.node
    tick = run.network.start_ticks[name] + first.agreed_frames
    if first.link.frame_size <= taps.DIGEST_BYTES:  # the digests are the frames themselves
        what = f"{first.differing.in_run.hex()}, and on the twin {first.differing.on_twin.hex()}"
    else:
        what = "another frame than on the twin"
    message = f"The frames of {first.link.name} first differ at tick {tick}: {name} {first.tap.end} {what}."
    if first.at_source:
        message += f" Until then it had read the same frames. {_CAUSES}"
    return RunFailure(Status.MISMATCH, message, name, first.link.name, tick)


def _first_without_cause(differing: Sequence[_Comparer]) -> _Comparer:
    """The earliest difference that follows neither from one at the same node nor from a frame sent wrong."""
    # A tick reads before it sends.
    in_order = sorted(differing, key=lambda comparer: (comparer.agreed_frames, comparer.at_source))
    sent_wrong = {comparer.link.name for comparer in in_order if comparer.at_source}
    nodes_seen = set()
    for comparer in in_order:
        is_first_at_node = comparer.node not in nodes_seen
        nodes_seen.add(comparer.node)
        if is_first_at_node and (comparer.at_source or comparer.link.name not in sent_wrong):
            return comparer
    return in_order[0]


def _missing(run: Run, comparers: Sequence[_Comparer]) -> RunFailure | None:
    """In a run that ended well, every tick must have left its frames."""
    for comparer in comparers:
        name = comparer.node
        tick = run.network.start_ticks[name] + comparer.agreed_frames
        if comparer.ran_out and tick != comparer.tap.stop:
            link = comparer.link.name
            message = f"The run has no record of what {name} {comparer.tap.end} on {link} from tick {tick}."
            return RunFailure(Status.MISMATCH, message, name, link, tick)
    return None


def failure_on_twin(failure: RunFailure | None) -> RunFailure | None:
    """The twin's failure, if it had one, as a difference from the run."""
    if failure is None:
        return None
    message = f"The twin failed where the run did not. {failure.message} {_CAUSES}"
    return RunFailure(
        Status.MISMATCH, message, node=failure.node, tick=failure.tick, traceback=failure.traceback
    )


def _in_results(records: Mapping[str, NodeRecord], twins: Sequence[NodeRecord]) -> RunFailure | None:
    for other in twins:
        if found := _where_unequal(records[other.name].result, other.result):
            message = f"The frames agree, but the result of {other.name} differs{found}. {_CAUSES}"
            return RunFailure(Status.MISMATCH, message, other.name)
    return None


def _in_journal(
    run: Run, on_twin: Merged, twins: Sequence[NodeRecord], with_result: Sequence[NodeRecord]
) -> RunFailure | None:
    ticks = {other.name: min(other.ticks, run.records[other.name].ticks) for other in twins}
    whole = [] if run.failure else [other.name for other in with_result]
    found = first_difference(run.written, on_twin, ticks, whole)
    if found is None:
        return None
    name, tick, sentence = found
    return RunFailure(Status.MISMATCH, f"The frames agree, but {sentence} {_CAUSES}", name, tick=tick)


def _in_ending(run: Run, on_twin: EndRequest | None) -> RunFailure | None:
    if run.ended_by == on_twin:
        return None
    ours, theirs = (
        f"by {each.node} on tick {each.tick}" if each else "by no node" for each in (run.ended_by, on_twin)
    )
    return RunFailure(
        Status.MISMATCH, f"end_run was first called {ours}, and on the twin {theirs}. {_CAUSES}"
    )


def _where_unequal(ours: Any, theirs: Any, path: str = "") -> str | None:
    """The end of a sentence on the innermost place where two results first differ, or None if they do not."""
    if ours == theirs:
        return None
    keys: Sequence[Any] = ()
    if isinstance(ours, dict) and isinstance(theirs, dict) and ours.keys() == theirs.keys():
        keys = list(ours)
    elif isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        keys = range(len(ours))
    for key in keys:
        if ours[key] != theirs[key]:
            return _where_unequal(ours[key], theirs[key], f"{path}[{json.dumps(key)}]")
    where = f" at {path}" if path else ""
    return f"{where}: it is {_brief(ours)}, and on the twin {_brief(theirs)}"


def _brief(value: object) -> str:
    text = json.dumps(value)
    return text if len(text) <= _MOST_VALUE_CHARACTERS else f"{text[:_MOST_VALUE_CHARACTERS]}…"
