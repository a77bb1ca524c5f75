"""The report's section on the journal: a table with filters, of as many entries as a page can hold."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from typing import NamedTuple

from emulator.model.network import Network
from emulator.programs.journal import PRINT
from emulator.report import markup
from emulator.store import journal
from emulator.words import shortened

MOST_ENTRIES = 4000
_MOST_KINDS = 50  # in the filter
_MOST_TEXT_CHARACTERS = 300
_MOST_KIND_CHARACTERS = 40


class Shown(NamedTuple):
    """An entry, as the table and the diagram show it."""

    node: str
    ticks: int  # from its node's start
    kind: str
    text: str


class Excerpt(NamedTuple):
    """The entries that the page has, and how many the journal has."""

    entries: list[Shown]
    total: int


def excerpt(directory: Path, network: Network) -> Excerpt:
    """Rare kinds are kept whole, as they tell the story. A common kind keeps its first and its last."""

    def entries() -> Iterator[journal.Entry]:
        return (
            each for each in journal.read(directory / journal.JOURNAL_FILE) if each["node"] in network.index
        )

    totals = Counter(entry["kind"] for entry in entries())
    shares = _fair_shares(totals)
    seen: Counter[str] = Counter()
    kept = []
    for entry in entries():
        kind = entry["kind"]
        position = seen[kind]
        seen[kind] += 1
        last_ones = shares[kind] // 2
        if position < shares[kind] - last_ones or position >= totals[kind] - last_ones:
            ticks = entry["tick"] - network.start_ticks[entry["node"]]
            kept.append(Shown(entry["node"], ticks, _plain(kind, _MOST_KIND_CHARACTERS), _text(entry)))
    return Excerpt(kept, totals.total())


def _fair_shares(totals: Counter[str]) -> dict[str, int]:
    """How many to keep of each kind. What a rare kind leaves of its share goes to the others."""
    shares = {}
    room = MOST_ENTRIES
    for served, (kind, total) in enumerate(reversed(totals.most_common())):
        shares[kind] = min(total, room // (len(totals) - served))
        room -= shares[kind]
    return shares


def _text(entry: journal.Entry) -> str:
    fields = entry["fields"]
    if entry["kind"] == PRINT:
        return _plain(str(fields.get("text")), _MOST_TEXT_CHARACTERS)
    parts = (f"{name}={json.dumps(value, ensure_ascii=False)}" for name, value in fields.items())
    return _plain(" ".join(parts), _MOST_TEXT_CHARACTERS)


def _plain(text: str, most_characters: int) -> str:
    return markup.printable(shortened(text, most_characters))


def section(shown: Excerpt, network: Network) -> str:
    if not shown.entries:
        return ""
    caption = "What the applications recorded and printed, with each node's own ticks."
    if len(shown.entries) < shown.total:
        caption += (
            f" Shown: {len(shown.entries):,} of {shown.total:,}, the first and the last of each kind."
            " journal.jsonl has all."
        )
    caption += " The filters apply to the diagram too. Click an entry to see it there."
    present = {entry.node for entry in shown.entries}
    kinds = [kind for kind, _ in Counter(entry.kind for entry in shown.entries).most_common(_MOST_KINDS)]
    filters = (
        _choice("node", "Every node", (name for name in network.index if name in present))
        + _choice("kind", "Every kind", sorted(kinds))
        + '<input id="filter-text" type="search" placeholder="Text" aria-label="Text">'
        + '<label><input id="filter-view" type="checkbox"> Only the diagram\'s ticks</label>'
        + '<span id="filter-count" class="caption"></span>'
    )
    rows: list[markup.Row] = [
        {
            "Tick": str(network.start_ticks[entry.node] + entry.ticks),
            "Node": markup.named(network, entry.node),
            "Kind": entry.kind,
            "Fields": markup.Html(f"<pre>{escape(entry.text)}</pre>"),
        }
        for entry in shown.entries
    ]
    body = f'<div class="controls">{filters}</div><div id="journal">{markup.table(rows, text=4)}</div>'
    return markup.section("Journal", caption, body)


def _choice(name: str, anything: str, values: Iterable[str]) -> str:
    options = "".join(f'<option value="{escape(value)}">{escape(value)}</option>' for value in values)
    unfiltered = f'<option value="">{anything}</option>'
    return f'<select id="filter-{name}" aria-label="{name}">{unfiltered}{options}</select>'
