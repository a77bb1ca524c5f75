"""The report's space-time diagram: what goes in it. `diagram.js` draws it, anew for each zoom.

Its axis counts ticks from each node's start, which lines the nodes up whatever their labels are.
"""

from __future__ import annotations

import json
import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from emulator.model.network import FaultKind, Network
from emulator.model.records import Event, LinkEnd
from emulator.report import markup, wording
from emulator.report.chart import colour
from emulator.report.journal import Excerpt
from emulator.store import messages
from emulator.store.journal import MESSAGES_FILE, read
from emulator.words import count, listing, shortened

MOST_LANES = 32
MOST_ARROWS = 20_000
MOST_EVENTS = 4000
_MOST_LABEL_CHARACTERS = 80

_BUTTONS = {
    "in": "Zoom in",
    "out": "Zoom out",
    "earlier": "← Earlier",
    "later": "Later →",
    "whole": "Whole run",
}


class Arrow(NamedTuple):
    """A message or a frame, with the ticks of both ends counted from their nodes' starts."""

    source: str
    sent: int
    target: str
    arrived: int | None  # None if it never did
    text: str


def section(
    directory: Path, summary: Mapping[str, Any], network: Network, events: Sequence[Event], journal: Excerpt
) -> str:
    arrows, total = _first_and_last(_messages(directory, network))
    what = "messages"
    if not total:
        arrows, total = _first_and_last(_frames(directory, network, events))
        what = "the waveform's frames"
    if not (arrows or journal.entries or events):
        return ""
    lanes = _lanes(network, summary, events, journal, arrows)
    starts = network.start_ticks
    content = {
        "ticks": max(node["ticks"] for node in summary["nodes"].values()),
        # Labels are text, since they may be too large for JavaScript's numbers.
        "lanes": [
            {"name": name, "colour": colour(network.index[name]), "start": str(starts[name])}
            for name in lanes
        ],
        "entries": journal.entries,
        "arrows": [arrow for arrow in arrows if arrow.source in lanes and arrow.target in lanes],
        "faults": [fault for fault in _faults(network, events[:MOST_EVENTS]) if fault["node"] in lanes],
        "endings": list(_endings(network, summary)),
    }

    caption = "Each node is a line, and ticks are counted from its start. Diamonds are records, and dots are"
    caption += f" printed lines. Arrows are {what}." if arrows else " printed lines."
    if any(arrow.arrived is None for arrow in arrows):
        caption += " One that ends in a cross was lost, or has no arrival on record."
    if events:
        caption += " Grey is a node that is down, and amber under a line is a link to it that is cut."
    if not arrows and network.links:
        caption += " To see frames as arrows, run with --waveform all."
    if len(arrows) < total:
        caption += f" Shown: the first and the last {len(arrows) // 2:,} of {total:,} arrows."
    if len(lanes) < len(network.nodes):
        caption += f" Shown: the busiest {len(lanes)} of {len(network.nodes):,} nodes."
    buttons = "".join(
        f'<button type="button" data-zoom="{name}">{text}</button>' for name, text in _BUTTONS.items()
    )
    hint = '<span class="caption">Drag to move. Double-click, or hold Ctrl and scroll, to zoom.</span>'
    text = json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")  # so that none ends the script
    body = (
        f'<div class="controls">{buttons}{hint}</div>'
        '<svg id="diagram" role="img" aria-label="Space-time diagram"></svg>'
        '<p id="diagram-detail" class="caption"></p><noscript>The diagram needs JavaScript.</noscript>'
        f'<script id="diagram-content" type="application/json">{text}</script>'
    )
    return markup.section("Space-time diagram", caption, body)


def _first_and_last(arrows: Iterator[Arrow]) -> tuple[list[Arrow], int]:
    """As many as the page can hold, and how many there are."""
    first = list(islice(arrows, MOST_ARROWS // 2))
    last = deque(enumerate(arrows, len(first) + 1), maxlen=MOST_ARROWS // 2)
    return first + [arrow for _, arrow in last], last[-1][0] if last else len(first)


def _messages(directory: Path, network: Network) -> Iterator[Arrow]:
    starts = network.start_ticks
    for row in messages.pair(read(directory / MESSAGES_FILE), network):
        arrived = None if row.arrived is None else row.arrived - starts[row.target]
        text = markup.printable(row.text) or count(row.bytes, "byte")
        yield Arrow(row.source, row.sent - starts[row.source], row.target, arrived, text)


def _frames(directory: Path, network: Network, events: Sequence[Event]) -> Iterator[Arrow]:
    """Each frame of the waveform that was read and is not idle."""
    path = directory / "waveform.csv"
    if not path.is_file():
        return
    starts = network.start_ticks
    latencies = {
        (link.source, link.target): [(starts[link.target], link.logical_latency)] for link in network.links
    }
    for event in events:
        if event.logical_latency is not None and (event.source, event.node) in latencies:
            latencies[str(event.source), event.node].append((event.tick, event.logical_latency))
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        for row in file:  # no field needs quotes, and a frame may be longer than `csv` allows
            match row.rstrip().split(","):
                case [source, target, LinkEnd.READ, label, frame] if (
                    frame.strip("0") and (source, target) in latencies
                ):
                    tick = int(label)
                    history = latencies[source, target]
                    latency = next(each for since, each in reversed(history) if since <= tick)
                    text = shortened(frame, _MOST_LABEL_CHARACTERS)
                    yield Arrow(source, tick - latency - starts[source], target, tick - starts[target], text)


def _lanes(
    network: Network,
    summary: Mapping[str, Any],
    events: Sequence[Event],
    journal: Excerpt,
    arrows: Sequence[Arrow],
) -> list[str]:
    """The nodes to show. One that failed or met a fault comes before one that was merely busy."""
    weights = Counter(entry.node for entry in journal.entries)
    weights.update(end for arrow in arrows for end in (arrow.source, arrow.target))
    failed = (summary.get("error") or {}).get("node")
    struck = {event.node for event in events if event.source is None}
    ranked = sorted(network.index, key=lambda name: (name != failed, name not in struck, -weights[name]))
    return sorted(ranked[:MOST_LANES], key=network.index.__getitem__)


class _Outage(NamedTuple):
    """A stretch in which a node, or its link from a source, was down, in ticks from its start."""

    node: str
    source: str | None
    since: int
    until: float  # infinite if it lasts to the end


def _outages(network: Network, events: Iterable[Event]) -> list[_Outage]:
    outages: list[_Outage] = []
    open_at: dict[tuple[str, str | None], int] = {}  # positions in that list
    for event in events:
        ticks = event.tick - network.start_ticks[event.node]
        place = (event.node, event.source)
        if event.kind in (FaultKind.CRASH, FaultKind.CUT):
            open_at[place] = len(outages)
            outages.append(_Outage(*place, ticks, math.inf))
        elif event.kind in (FaultKind.RESTART, FaultKind.RESTORE) and place in open_at:
            position = open_at.pop(place)
            outages[position] = outages[position]._replace(until=ticks)
    return outages


def _faults(network: Network, events: Sequence[Event]) -> Iterator[dict[str, Any]]:
    """Outages as stretches, and other faults as marks. A link that is down with its node is left out."""
    outages = _outages(network, events)
    crashes = [outage for outage in outages if outage.source is None]
    # A link follows its source only after the frames on the way have been read.
    lag = max((network.relative_latency(link) + link.capacity for link in network.links), default=0)
    sources_cut: dict[_Outage, list[str]] = {}
    for outage in outages:
        if outage.source is None:
            yield _stretch(outage, "node", f"{outage.node} is down")
        elif not any(
            crash.node in (outage.node, outage.source)
            and crash.since <= outage.since
            and outage.until <= crash.until + lag
            for crash in crashes
        ):
            sources_cut.setdefault(outage._replace(source=None), []).append(outage.source)
    for outage, sources in sources_cut.items():
        yield _stretch(outage, "link", f"cut from {listing(sources, 3)}")
    for event in events:
        if event.value is not None:
            ticks = event.tick - network.start_ticks[event.node]
            yield {"node": event.node, "ticks": ticks, "shape": "mark", "text": wording.describe_event(event)}


def _stretch(outage: _Outage, shape: str, text: str) -> dict[str, Any]:
    end = {} if outage.until == math.inf else {"until": outage.until}
    return {"node": outage.node, "ticks": outage.since, "shape": shape, "text": text, **end}


def _endings(network: Network, summary: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for place, text in (summary.get("ended_by"), "end_run"), (summary.get("error"), summary["status"]):
        if place and place.get("node") in network.index and place.get("tick") is not None:
            ticks = place["tick"] - network.start_ticks[place["node"]]
            yield {"node": place["node"], "ticks": ticks, "text": text, "failed": "message" in place}
