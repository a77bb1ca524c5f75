"""The report's space-time diagram: what goes in it. `diagram.js` draws it, anew for each zoom.

Its axis counts ticks from each node's start, which lines the nodes up whatever their labels are.
"""

from __future__ import annotations

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from emulator.model.network import FaultKind, Network
from emulator.model.records import Event
from emulator.report import arrows, markup, wording
from emulator.report.chart import colour
from emulator.report.journal import Excerpt
from emulator.words import listing

MOST_LANES = 32
MOST_FAULTS = 4000

_BUTTONS = {
    "in": "Zoom in",
    "out": "Zoom out",
    "earlier": "← Earlier",
    "later": "Later →",
    "whole": "Whole run",
}


def section(
    directory: Path, summary: Mapping[str, Any], network: Network, events: Sequence[Event], journal: Excerpt
) -> str:
    found = arrows.find(directory, network, events)
    if not (found.shown or found.problem or journal.entries or events):
        return ""
    lanes = _lanes(network, summary, events, journal, found.shown)
    faults = sorted(
        (fault for fault in _faults(network, events) if fault["node"] in lanes), key=itemgetter("ticks")
    )
    starts = network.start_ticks
    content = {
        "ticks": max(node["ticks"] for node in summary["nodes"].values()),
        # Labels are text, since they may be too large for JavaScript's numbers.
        "lanes": [
            {"name": name, "colour": colour(network.index[name]), "start": str(starts[name])}
            for name in lanes
        ],
        "entries": journal.entries,
        "arrows": [arrow for arrow in found.shown if arrow.source in lanes and arrow.target in lanes],
        "faults": faults[:MOST_FAULTS],
        "endings": list(_endings(network, summary)),
    }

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
    return markup.section("Space-time diagram", _caption(network, found, len(faults)), body)


def _caption(network: Network, found: arrows.Arrows, fault_count: int) -> str:
    sentences = [
        "Each node is a line, and ticks are counted from its start.",
        "Diamonds are records, and dots are printed lines.",
    ]
    if found.shown:
        sentences.append("Arrows are the waveform's frames." if found.are_frames else "Arrows are messages.")
    elif network.links:
        sentences.append(found.problem or "To see frames as arrows, run with --waveform all.")
    if not all(arrow.has_arrived for arrow in found.shown):
        sentences.append("A dashed one has no arrival on record, and a red cross is about where it was due.")
    if fault_count:
        sentences.append("Grey is a node that is down, and amber under a line is a link to it that is cut.")
    if len(found.shown) < found.total:
        sentences.append(
            f"Shown: the first and the last {len(found.shown) // 2:,} of {found.total:,} arrows."
        )
    if fault_count > MOST_FAULTS:
        sentences.append(f"Shown: the first {MOST_FAULTS:,} of {fault_count:,} faults.")
    if len(network.nodes) > MOST_LANES:
        sentences.append(f"Shown: the busiest {MOST_LANES} of {len(network.nodes):,} nodes.")
    return " ".join(sentences)


def _lanes(
    network: Network,
    summary: Mapping[str, Any],
    events: Sequence[Event],
    journal: Excerpt,
    shown: Sequence[arrows.Arrow],
) -> list[str]:
    """The nodes to show. One that failed or met a fault comes before one that was merely busy."""
    weights = Counter(entry.node for entry in journal.entries)
    weights.update(end for arrow in shown for end in (arrow.source, arrow.target))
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
    crashes: defaultdict[str, list[_Outage]] = defaultdict(list)  # by node
    for outage in outages:
        if outage.source is None:
            crashes[outage.node].append(outage)
    # A link follows its source only after the frames on the way have been read.
    lag = max((network.relative_latency(link) + link.capacity for link in network.links), default=0)
    sources_cut: dict[_Outage, list[str]] = {}
    for outage in outages:
        if outage.source is None:
            yield _stretch(outage, "node", f"{outage.node} is down")
        elif not any(
            crash.since <= outage.since and outage.until <= crash.until + lag
            for crash in crashes[outage.node] + crashes[outage.source]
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
