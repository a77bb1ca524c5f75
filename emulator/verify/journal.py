"""A run's journal against the twin's. Printed lines are left out, since they often hold wall times."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Collection, Mapping
from itertools import zip_longest

from emulator.programs.journal import Section
from emulator.store.journal import Line, Merged
from emulator.words import shortened

_MOST_ENTRY_CHARACTERS = 150


def first_difference(
    in_run: Merged, on_twin: Merged, ticks: Mapping[str, int], whole: Collection[str]
) -> tuple[str, int, str] | None:
    """The node and the tick of the earliest difference, and a sentence on it.

    Each node is compared for its first `ticks`. Those in `whole` came to the same end in both, so what they
    recorded after their last tick is compared too.
    """
    bounds = dict(ticks)
    for merged in in_run, on_twin:
        for (name, section), whole_ticks in merged.full.items():
            if section is Section.RECORDS:
                bounds[name] = min(bounds[name], whole_ticks)
    ended_alike = {name for name in whole if bounds[name] == ticks[name]}
    ours = _records_by_node(in_run, bounds, ended_alike)
    theirs = _records_by_node(on_twin, bounds, ended_alike)

    found = []
    for name in ticks:
        for one, other in zip_longest(ours[name], theirs[name]):
            if not (one and other and (one.text == other.text or one.entry() == other.entry())):
                found.append((min(filter(None, (one, other))), one, other))
                break
    if not found:
        return None
    first, one, other = min(found, key=lambda difference: difference[0])
    sentence = f"{first.node} recorded {_described(one)}, and on the twin {_described(other)}."
    return first.node, first.entry()["tick"], sentence


def _records_by_node(
    merged: Merged, bounds: Mapping[str, int], ended: Collection[str]
) -> dict[str, list[Line]]:
    found = defaultdict(list)
    for line in merged.journal:
        is_comparable = line.node in ended if line.at_end else line.ticks < bounds[line.node]
        if line.section is Section.RECORDS and is_comparable:
            found[line.node].append(line)
    return found


def _described(line: Line | None) -> str:
    if line is None:
        return "nothing more"
    entry = line.entry()
    fields = shortened(json.dumps(entry["fields"], ensure_ascii=False), _MOST_ENTRY_CHARACTERS)
    return f"{entry['kind']} {fields} on tick {entry['tick']}"
