"""One node's side of the journal: what its application records and prints, written down as it happens.

Each entry is appended to a file at once, so that it outlives whatever becomes of the process. Ticks are
written as counted from the node's start. `store/journal.py` merges the nodes' files.
"""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from emulator.enums import TextEnum
from emulator.model.network import Network

PRINT = "print"
"""The kind of the entries that hold printed lines."""

_APPEND = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0)  # `open` takes twice as long
_RUN_BYTES = 32 << 20
_MOST_NODE_BYTES = 16 << 20
_LEAST_NODE_BYTES = 256 << 10


class Section(TextEnum):
    """Each has its own limit, so that a talkative program does not lose its records."""

    RECORDS = "records"
    PRINTS = "prints"
    NOTES = "notes"  # the emulator's remarks on the application, for the summary
    MESSAGES = "messages"  # of Actors, for the report's diagram; these are kept apart from the journal


JOURNAL_SECTIONS = (Section.RECORDS, Section.PRINTS)
"""Those that users know as the journal."""


def limit_bytes(network: Network) -> int:
    """How much each node may write to each section. A shared limit would go to whoever ran first."""
    return min(max(_RUN_BYTES // len(network.nodes), _LEAST_NODE_BYTES), _MOST_NODE_BYTES)


def as_json(value: object) -> str:
    """Raises `TypeError` or `ValueError` if JSON cannot hold the value. numpy's arrays become lists."""
    try:
        return _ENCODER.encode(value)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _plain(other: Any) -> Any:
    if hasattr(other, "tolist"):
        return other.tolist()
    raise TypeError(f"it holds a {type(other).__name__}")


_ENCODER = json.JSONEncoder(allow_nan=False, default=_plain)


class Journal:
    """Takes one node's entries, through all its crashes. With no `path`, they are kept in `lines`."""

    def __init__(self, network: Network, name: str, path: Path | None = None) -> None:
        self.path = path
        self.lines: list[bytes] = []
        self.closed: set[Section] = set()  # the sections that take no more entries
        self.start_tick = network.node(name).start_tick
        self._limit_bytes = limit_bytes(network)
        self._written: Counter[Section] = Counter()

    def resume(self) -> int:
        """Go on from what an earlier process of the node wrote. Returns the ticks up to its last entry."""
        assert self.path
        data = self.path.read_bytes() if self.path.exists() else b""
        ticks_run = 0
        for line in data.splitlines():
            with suppress(ValueError, TypeError, RecursionError):  # the merge reports a damaged line
                name, ticks, *entry = json.loads(line)
                self._written[Section(name)] += len(line)
                ticks_run = max(ticks_run, int(ticks) + 1)
                if not entry:
                    self.closed.add(Section(name))
        if data and not data.endswith(b"\n"):
            os.truncate(self.path, data.rfind(b"\n") + 1)  # a kill has left part of a line
        return ticks_run

    def add(
        self, section: Section, tick: int, kind: str, fields: Mapping[str, Any], *, at_end: bool = False
    ) -> None:
        """`at_end` marks what comes after the last tick, from `result` or `teardown`."""
        if section in self.closed:
            return
        ticks = tick - self.start_tick
        self.add_line(section, ticks, as_json([section, ticks, at_end, kind, fields]))

    def add_line(self, section: Section, ticks: int, line: str) -> None:
        """Take an entry that is already encoded, as those of an isolated application are."""
        if section in self.closed:
            return
        self._written[section] += len(line)
        if self._written[section] > self._limit_bytes:
            self.closed.add(section)
            line = as_json([section, ticks])  # which says that the section is full from this tick on
        self._write(line.encode() + b"\n")

    def _write(self, line: bytes) -> None:
        if self.path is None:
            self.lines.append(line)
            return
        try:
            # It is not kept open: the twin may have more nodes than a process has descriptors.
            descriptor = os.open(self.path, _APPEND, 0o666)
        except FileNotFoundError:
            self.path.parent.mkdir()
            descriptor = os.open(self.path, _APPEND, 0o666)
        try:
            os.write(descriptor, line)
        finally:
            os.close(descriptor)
