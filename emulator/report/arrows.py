"""The arrows of the space-time diagram: the messages of Actors, or else the waveform's busy frames."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from emulator.model.network import Network
from emulator.model.records import Event, LinkEnd
from emulator.programs.actors.topology import topology_of
from emulator.report import markup
from emulator.store import messages
from emulator.store.journal import MESSAGES_FILE, read
from emulator.store.waveform import CSV_COLUMNS, CSV_FILE
from emulator.words import count, shortened

MOST_ARROWS = 20_000
_MOST_LABEL_CHARACTERS = 80

# No field needs quotes, and a frame may be longer than `csv` allows.
_WAVEFORM_ROW = re.compile(r"([^,]+),([^,]+),(sent|read),(-?[0-9]{1,4000}),((?:[0-9a-f]{2})++)")


class Arrow(NamedTuple):
    """A message or a frame, with the ticks of both ends counted from their nodes' starts."""

    source: str
    sent: int
    target: str
    arrival: int  # or, if it never came, when it was to
    text: str
    has_arrived: bool = True


class Arrows(NamedTuple):
    """As many arrows as the page can hold, in order of sending, and how many there are."""

    shown: list[Arrow]
    total: int
    are_frames: bool = False
    problem: str = ""  # a sentence, if the waveform could not be read


class _WaveformError(Exception):
    """Has the number of a line that is not as a run writes it."""


def find(directory: Path, network: Network, events: Sequence[Event]) -> Arrows:
    found = _earliest_and_latest(_messages(directory, network))
    if found.total or not (directory / CSV_FILE).is_file():
        return found
    try:
        return _earliest_and_latest(_frames(directory / CSV_FILE, network, events))._replace(are_frames=True)
    except _WaveformError as error:  # the file is the user's to edit, and the report can do without it
        problem = f"Line {error} of {CSV_FILE} is not as the run wrote it, so there are no arrows."
        return Arrows([], 0, problem=problem)


def _earliest_and_latest(arrows: Iterable[Arrow]) -> Arrows:
    """They may come in any order: a waveform has all the frames of one link, and then those of the next."""
    kept: list[Arrow] = []
    total = 0
    for arrow in arrows:
        total += 1
        kept.append(arrow)
        if len(kept) == 2 * MOST_ARROWS:
            kept = _both_ends(kept)
    return Arrows(_both_ends(kept), total)


def _both_ends(arrows: Iterable[Arrow]) -> list[Arrow]:
    ordered = sorted(arrows, key=lambda arrow: arrow.sent)
    del ordered[MOST_ARROWS // 2 : -(MOST_ARROWS // 2)]
    return ordered


def _messages(directory: Path, network: Network) -> Iterator[Arrow]:
    starts = network.start_ticks
    for row in messages.pair(read(directory / MESSAGES_FILE), network):
        sent = row.sent - starts[row.source]
        label = row.due if row.arrived is None else row.arrived
        arrival = sent + _least_latency(row, network) if label is None else label - starts[row.target]
        text = markup.printable(row.text) or count(row.bytes, "byte")
        yield Arrow(row.source, sent, row.target, arrival, text, has_arrived=row.arrived is not None)


def _least_latency(row: messages.MessageRow, network: Network) -> int:
    """The relative latency of the usual route. It stands in for the tick that a broadcast does not have."""
    topology = topology_of(network)
    source = topology.index[row.source]
    route = topology.route(topology.usual_tree(source), source, topology.index[row.target])
    return sum(topology.hops[number].latency for number in route)


def _frames(path: Path, network: Network, events: Sequence[Event]) -> Iterator[Arrow]:
    """Each frame of the waveform that was read and is not idle."""
    starts = network.start_ticks
    latencies = {  # by link: each λ, after the tick from which it holds
        (link.source, link.target): [(starts[link.target], link.logical_latency)] for link in network.links
    }
    for event in events:
        if event.logical_latency is not None and (event.source, event.node) in latencies:
            latencies[str(event.source), event.node].append((event.tick, event.logical_latency))
    for number, (source, target, end, label, frame) in _rows(path):
        tick = int(label)
        history = [latency for since, latency in latencies.get((source, target), ()) if since <= tick]
        if end == LinkEnd.READ and not history:
            raise _WaveformError(number)
        if end == LinkEnd.READ and frame.strip("0"):
            text = shortened(frame, _MOST_LABEL_CHARACTERS)
            yield Arrow(source, tick - history[-1] - starts[source], target, tick - starts[target], text)


def _rows(path: Path) -> Iterator[tuple[int, Sequence[str]]]:
    """The fields of each line after the header, with the line's number."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        if file.readline().rstrip() != ",".join(CSV_COLUMNS):
            raise _WaveformError(1)
        for number, line in enumerate(file, 2):
            if row := _WAVEFORM_ROW.fullmatch(line.rstrip()):
                yield number, row.groups()
            elif line.strip():
                raise _WaveformError(number)
