"""The `Result` of an explored run, which has no directory unless somebody asks for one."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from emulator import config
from emulator.analysis.summary import summarise
from emulator.model.records import Event
from emulator.report.result import Result
from emulator.store import collect, nodefiles, rundir
from emulator.store.files import write_text
from emulator.store.result import COLUMNS, Command, Rows, dump_summary


class _EventsInMemory(Rows[Event]):
    def __init__(self, events: Sequence[Event]) -> None:
        super().__init__(Path("events.csv"), Event)
        self._events = events

    def _values(self) -> Iterator[list[object]]:
        for event in self._events:
            yield [getattr(event, column) for column in COLUMNS[self.path.name]]


class UnwrittenResult(Result):
    """Has the summary, the journal and the events in memory. Anything else writes the run to `scratch`."""

    def __init__(self, ended: collect.Run, scratch: Path) -> None:
        self.ended = ended
        self.events = _EventsInMemory(ended.events)
        self._scratch = scratch

    @cached_property
    def summary(self) -> dict[str, Any]:  # type: ignore[override]
        summary = summarise(self.ended, command=Command.TWIN, wall_s=None, verified=None, notes=())
        return dict(json.loads(json.dumps(summary)))  # with the types that a file gives

    @cached_property
    def journal(self) -> list[dict[str, Any]]:
        return [line.entry() for line in self.ended.written.journal]

    def folder(self, node: str) -> Path:
        network = self.ended.network
        return (
            nodefiles.folder_of(self._scratch, network, node)
            if node in network.index
            else super().folder(node)
        )

    def __getattr__(self, name: str) -> Any:
        """This is reached only for what has not been set, which is all that needs the directory."""
        if name.startswith("__") or "directory" in vars(self):
            raise AttributeError(f"'Result' object has no attribute {name!r}")
        rundir.make_folder(self.ended.network.name, self._scratch)
        write_text(self._scratch / "config.toml", rundir.HEADER + config.dumps(self.ended.network))
        rundir.write_tables(self._scratch, self.ended)
        rundir.write_summary(self._scratch, dump_summary(self.summary))
        self._open(self._scratch, self.summary)
        return getattr(self, name)

    def __repr__(self) -> str:
        return f"<Result {self.status} of an explored run>"
