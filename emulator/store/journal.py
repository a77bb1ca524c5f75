"""journal.jsonl and messages.jsonl: the nodes' own entries merged into one order, and read back."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from emulator.errors import InputError
from emulator.model.network import Network
from emulator.programs.journal import Section
from emulator.store.files import replacing

JOURNAL_FILE = "journal.jsonl"
MESSAGES_FILE = "messages.jsonl"

Entry = dict[str, Any]
"""Has `node`, `tick` (that node's label), `kind` and `fields`."""

NodeLines = Callable[[str], Iterable[bytes]]
"""Gives the lines that a node's `Journal` wrote."""

_ENTRY_TYPES = {"node": str, "tick": int, "kind": str, "fields": dict}


class Line(NamedTuple):
    """One entry, kept as text, which takes a fraction of the memory."""

    ticks: int  # from its node's start
    node: str
    section: Section
    at_end: bool
    text: str

    def entry(self) -> Entry:
        entry: Entry = json.loads(self.text)
        return entry


@dataclass(frozen=True)
class Merged:
    """What all the nodes of a run wrote down, in order of ticks from each one's start, and then of nodes."""

    journal: list[Line] = field(default_factory=list)
    messages: list[Line] = field(default_factory=list)
    notes: list[Line] = field(default_factory=list)
    full: dict[tuple[str, Section], int] = field(default_factory=dict)  # the ticks before the first dropped
    damaged: dict[str, int] = field(default_factory=dict)  # by node: how many lines could not be read

    def notes_on(self, node: str) -> list[str]:
        return [str(line.entry()["fields"].get("text")) for line in self.notes if line.node == node]


def merge(network: Network, lines_of: NodeLines, ticks_kept: Mapping[str, int]) -> Merged:
    """Nodes run a little past a failure before they hear of it. `ticks_kept` is how many ticks count."""
    merged = Merged()
    apart = {Section.MESSAGES: merged.messages, Section.NOTES: merged.notes}
    for node in network.nodes:
        kept = ticks_kept.get(node.name)
        for raw in lines_of(node.name):
            try:
                section, ticks, content = _parse(raw)
            except (ValueError, RecursionError):
                if raw.endswith((b"\n", b"\r")):  # a killed node may have left part of its last line
                    merged.damaged[node.name] = merged.damaged.get(node.name, 0) + 1
                continue
            at_end = bool(content and content[0])
            if kept is not None and ticks >= max(kept, 1):
                if not at_end:
                    continue
                ticks = max(kept - 1, 0)
            if not content:
                merged.full[node.name, section] = ticks
                continue
            _, kind, fields = content
            entry = {"node": node.name, "tick": node.start_tick + ticks, "kind": kind, "fields": fields}
            lines = apart.get(section, merged.journal)
            lines.append(Line(ticks, node.name, section, at_end, json.dumps(entry)))
    for lines in merged.journal, *apart.values():
        lines.sort(key=lambda line: line.ticks)  # a stable sort, so nodes and their entries keep their order
    return merged


def _parse(raw: bytes) -> tuple[Section, int, list[Any]]:
    match json.loads(raw):
        case [str(section), int(ticks)]:
            return Section(section), ticks, []
        case [str(section), int(ticks), bool(at_end), str(kind), dict(fields)]:
            return Section(section), ticks, [at_end, kind, fields]
    raise ValueError("not an entry")


def write(directory: Path, merged: Merged) -> None:
    """A file with no entries is left out."""
    for name, lines in (JOURNAL_FILE, merged.journal), (MESSAGES_FILE, merged.messages):
        if lines:
            with replacing(directory / name) as file:
                file.writelines(f"{line.text}\n".encode() for line in lines)


def read(path: Path) -> Iterator[Entry]:
    """The entries of a merged file, or none if there is no such file."""
    number = 0
    try:
        with path.open(encoding="utf-8-sig") as file:
            for number, text in enumerate(file, 1):  # noqa: B007 (the error names it)
                if text.strip():
                    yield _checked(json.loads(text))
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Restore it, or repeat the run.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}, line {max(number, 1)}: this is not as the run wrote it ({error}).\n"
            "Restore the file, or repeat the run."
        ) from None


def _checked(entry: object) -> Entry:
    if not isinstance(entry, dict) or any(
        type(entry.get(key)) is not kind for key, kind in _ENTRY_TYPES.items()
    ):
        raise ValueError("an entry has a node, a tick, a kind and fields")
    return entry
