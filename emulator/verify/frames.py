"""A run's frames and results against the twin's.

One wrong frame soon spoils those of every link, and labels on different nodes do not say which came first.
So the difference to report is one with no cause among the others: a node that had read just what it reads
on the twin, and yet sent something else.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from emulator.engines import twin
from emulator.model.network import LinkSpec
from emulator.model.records import NodeRecord, RunFailure, Status, Tap
from emulator.report.wording import span
from emulator.store import taps
from emulator.store.collect import Run
from emulator.words import listing

_CAUSES = (
    "Look in its application for the wall clock, unseeded randomness, the order of a set,"
    " a global that nodes share, or a dependence on where blocks begin."
)


class _Comparer:
    """Takes the twin's frames at one end of a link, and finds the first that the run's differ from."""

    def __init__(self, tap: Tap, link: LinkSpec) -> None:
        self.tap, self.link, self.node = tap, link, taps.node_of(tap)
        self.agreed = 0  # frames
        self.differing: tuple[bytes, bytes] | None = None  # the next one's digests: the run's, the twin's
        self.ran_out = False
        self._width = min(link.frame_size, taps.DIGEST_BYTES)
        self._pieces, self._held = taps.read(tap), bytearray()

    def __call__(self, frames: bytes) -> None:
        if self.differing or self.ran_out:
            return
        expected, held, width = taps.digests(frames, self.link.frame_size), self._held, self._width
        while len(held) < len(expected) and not self.ran_out:
            piece = next(self._pieces, None)
            held += piece or b""
            self.ran_out = piece is None
        found = bytes(held[: len(expected)])
        del held[: len(found)]
        same = len(found)
        if not expected.startswith(found):
            unequal = np.frombuffer(found, np.uint8) != np.frombuffer(expected, np.uint8, len(found))
            same = int(unequal.argmax()) // width * width
            self.differing = found[same : same + width], expected[same : same + width]
        self.agreed += same // width

    def kept(self) -> int:
        return sum(map(len, taps.read(self.tap))) // self._width


def compare(run: Run, kept: Sequence[Tap], verified: list[str], notes: list[str]) -> RunFailure | None:
    network, records = run.network, run.records
    links = {(link.source, link.target): link for link in network.links}
    comparers = [_Comparer(tap, links[tap.source, tap.target]) for tap in kept]
    dead = [name for name, record in records.items() if not record.finished]
    until, with_result = _progress(run, comparers)
    twins = twin.simulate(
        network,
        events=[event for record in records.values() for event in record.events],
        on_print=lambda node, tick, line: None,
        until=until,
        results_of=with_result,
        listeners=[(comparer.tap, comparer) for comparer in comparers],
    )
    failure = twins[0].failure
    if failure and failure.status == "interrupted":
        raise KeyboardInterrupt
    reached = [each for each in twins if each.name in with_result and each.ticks == until[each.name]]
    difference = _in_frames(run, comparers) or _on_twin(failure) or _in_results(records, reached)
    if difference is None and not run.failure and not dead:
        difference = _missing(run, comparers)
    if difference:
        culprit = difference.link.partition("->")[0] if difference.link else difference.node
        if culprit not in dead or (network.run.timing == "exact" and not network.faults):
            return difference
        notes.append(
            f"Not verified: {culprit} died, perhaps without a record of every fault that it met."
            f" {difference.message}"
        )
        return None
    counts = [comparer.agreed for comparer in comparers]
    if any(counts) or reached:
        verified.append("the twin")
    if dead:
        notes.append(f"{listing(dead)} died, so the last frames there and any result could not be compared.")
    if counts and min(counts) != network.run.ticks:
        notes.append(f"Frames were compared for the first {span(counts)} ticks of each link.")
    if unknown := set(records) - set(dead) - {each.name for each in reached}:
        names = listing([name for name in records if name in unknown], 3)
        notes.append(f"The run ended early, with no result of {names} to compare.")
    return None


def _progress(run: Run, comparers: Sequence[_Comparer]) -> tuple[dict[str, int], set[str]]:
    """How many ticks each node is known to have run, and which nodes gave a result after just so many.

    The twin must not go on into whatever hung or killed a node.
    """
    network, failure = run.network, run.failure
    ticks = {name: record.ticks for name, record in run.records.items()}
    with_result = {name for name, record in run.records.items() if record.finished}
    if failure:  # a record counts the ticks before the failure's time, and a node may have run more
        counted = set(ticks) if failure.time_s is None else set()
        for name, comparer in {comparer.node: comparer for comparer in comparers}.items():
            ticks[name] = max(ticks[name], kept := comparer.kept())
            if network.start_ticks[name] + kept != comparer.tap.stop:
                counted.add(name)
        if failure.status == "app_error" and failure.node and failure.tick is not None:
            ticks[failure.node] = min(ticks[failure.node], failure.tick - network.start_ticks[failure.node])
            counted.discard(failure.node)
        with_result = {name for name in with_result & counted if run.records[name].result is not None}
    for link in network.links:
        reader, source = run.records[link.target], link.source
        if source in reader.lost:
            ticks[source] = max(ticks[source], reader.lost[source] - network.start_ticks[source])
        elif not run.records[source].finished and all(event.source != source for event in reader.events):
            ticks[source] = max(ticks[source], ticks[link.target] - network.relative_latency(link))
    return ticks, with_result


def _in_frames(run: Run, comparers: Sequence[_Comparer]) -> RunFailure | None:
    differing = sorted(
        (comparer for comparer in comparers if comparer.differing),
        key=lambda comparer: (comparer.agreed, comparer.tap.end == "sent"),  # a tick reads before it sends
    )
    if not differing:
        return None
    missent = {comparer.link.name for comparer in differing if comparer.tap.end == "sent"}
    firsts = {comparer.node: comparer for comparer in reversed(differing)}
    uncaused = (
        comparer
        for comparer in differing
        if firsts[comparer.node] is comparer
        and (comparer.tap.end == "sent" or comparer.link.name not in missent)
    )
    first = next(uncaused, differing[0])
    assert first.differing
    name, tick = first.node, run.network.start_ticks[first.node] + first.agreed
    what = f"{name} {first.tap.end} another frame than on the twin"
    if first.link.frame_size <= taps.DIGEST_BYTES:
        what = (
            f"{name} {first.tap.end} {first.differing[0].hex()}, and on the twin {first.differing[1].hex()}"
        )
    message = f"The frames of {first.link.name} first differ at tick {tick}: {what}."
    if first.tap.end == "sent":
        message += f" Until then it had read the same frames. {_CAUSES}"
    return RunFailure(Status.MISMATCH, message, name, first.link.name, tick)


def _missing(run: Run, comparers: Sequence[_Comparer]) -> RunFailure | None:
    """In a run that ended well, every tick must have left its frames."""
    for comparer in comparers:
        if comparer.ran_out:
            name, link = comparer.node, comparer.link.name
            tick = run.network.start_ticks[name] + comparer.agreed
            message = f"The run has no record of what {name} {comparer.tap.end} on {link} from tick {tick}."
            return RunFailure(Status.MISMATCH, message, name, link, tick)
    return None


def _on_twin(failure: RunFailure | None) -> RunFailure | None:
    if failure is None:
        return None
    message = f"The twin failed where the run did not. {failure.message} {_CAUSES}"
    return RunFailure(Status.MISMATCH, message, failure.node, None, failure.tick, None, failure.traceback)


def _in_results(records: Mapping[str, NodeRecord], twins: Sequence[NodeRecord]) -> RunFailure | None:
    for other in twins:
        if found := _where_unequal(records[other.name].result, other.result):
            message = f"The frames agree, but the result of {other.name} differs{found}. {_CAUSES}"
            return RunFailure(Status.MISMATCH, message, other.name)
    return None


def _where_unequal(ours: Any, theirs: Any, path: str = "") -> str | None:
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
    return f"{path and ' at '}{path}: it is {_brief(ours)}, and on the twin {_brief(theirs)}"


def _brief(value: object) -> str:
    text = json.dumps(value)
    return text if len(text) <= 100 else f"{text[:100]}…"
