"""The report's section on what the applications returned, laid out as tables and lists in place of JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

from emulator.report import markup, verdict_text
from emulator.report.markup import Html
from emulator.words import listing, shortened

MOST_RESULTS = 64
_MOST_ITEMS = 100  # of one list or dictionary
_MOST_COLUMNS = 12
_MOST_DEPTH = 3
_MOST_CHARACTERS = 2000  # of a value that is shown as text
_MOST_CELLS = 600  # that are laid out for one result; what comes after is shown as JSON, briefly
_BRIEF_CHARACTERS = 120


def section(summary: Mapping[str, Any]) -> str:
    groups = verdict_text.nodes_by_result(summary)
    if not groups:
        return ""
    caption = "What the applications returned. summary.json has each in full."
    caption += markup.rest(len(groups), MOST_RESULTS, "summary.json")
    results = {_who(names, summary): json.loads(text) for text, names in groups.items()}
    if len(results) == 1:
        ((who, result),) = results.items()
        return markup.section("Results", caption, f"<h3>{markup.cell(who)}</h3>{_Layout().of(result)}")
    keys = _shared_keys(list(results.values()))
    rows: list[markup.Row] = []
    for who, result in results.items():
        layout = _Layout()
        cells = {key: layout.of(result[key], 1) for key in keys} if keys else {"Result": layout.of(result)}
        rows.append({Html("Node "): who, **cells})  # with the space, no key of a result can take its place
    body = markup.table_of_differences(rows, MOST_RESULTS, "In every result", text=1 + _MOST_COLUMNS)
    return markup.section("Results", caption, body)


def _who(names: Sequence[str], summary: Mapping[str, Any]) -> str:
    return "Every node" if len(names) == len(summary["nodes"]) > 1 else listing(names, 4)


def _shared_keys(values: Sequence[Any]) -> list[str]:
    """The keys that could be the columns of a table of these values, if any could."""
    first = values[0]
    if not isinstance(first, dict) or len(first) > _MOST_COLUMNS:
        return []
    return (
        list(first) if all(isinstance(each, dict) and each.keys() == first.keys() for each in values) else []
    )


class _Layout:
    """Lays out one result, within a bound on its size."""

    def __init__(self) -> None:
        self._cells_left = _MOST_CELLS

    def of(self, value: Any, depth: int = 0) -> Html:
        self._cells_left -= 1
        if self._cells_left < 0:
            return _as_text(value, _BRIEF_CHARACTERS)
        items = list(value.values()) if isinstance(value, dict) else value
        is_flat_list = isinstance(value, list) and not any(isinstance(each, dict | list) for each in value)
        if not isinstance(items, list) or not items or is_flat_list or depth >= _MOST_DEPTH:
            return _as_text(value, _MOST_CHARACTERS)
        shown = items[: max(1, min(_MOST_ITEMS, self._cells_left))]
        if isinstance(value, dict):
            names = (shortened(key, _BRIEF_CHARACTERS) for key in value)
            body: str = markup.pairs(
                {name: self.of(each, depth + 1) for name, each in zip(names, shown, strict=False)}
            )
        elif keys := _shared_keys(shown):
            body = markup.table(
                [{key: self.of(each[key], depth + 1) for key in keys} for each in shown], len(keys)
            )
        else:
            body = "".join(f"<div>{self.of(each, _MOST_DEPTH)}</div>" for each in shown)
        more = (
            f'<p class="caption">and {len(items) - len(shown):,} more</p>' if len(shown) < len(items) else ""
        )
        return Html(body + more)


def _as_text(value: Any, most_characters: int) -> Html:
    """A string stands as it is, so that its lines show, and a long list of strings has one on each line."""
    text = json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and value.strip():
        text = value
    elif (
        isinstance(value, list) and len(text) > _BRIEF_CHARACTERS and all(type(each) is str for each in value)
    ):
        text = "\n".join(value)
    return Html(f"<pre>{markup.cell(shortened(text, most_characters))}</pre>")
