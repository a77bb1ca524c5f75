"""`emulator.Result`: a stored run, together with the ways to look at it."""

from __future__ import annotations

from emulator.store.result import StoredRun


class Result(StoredRun):
    """The summary, tables and plots of a run. `Result(directory)` opens an earlier one."""

    def __repr__(self) -> str:
        return f"<Result {self.status} in {self.directory}>"
