"""What an application may ask of the process that runs it, be that a node or the twin."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path


class Host:
    """One node's folder and output. It outlasts the node's crashes, as a disk and a console would."""

    def __init__(self, folder: Path | None) -> None:
        """With no `folder`, the node gets a scratch one, which `close` removes."""
        self._folder = folder
        self._is_scratch = folder is None
        self.signs_of_life = 0
        self.print: Callable[[int, str], None] = _drop
        """Hands on one line, with its tick."""

    @property
    def folder(self) -> Path:
        """It is made on first use, so that a run whose applications keep no files has no empty folders."""
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="bittide-"))
        self._folder.mkdir(parents=True, exist_ok=True)
        return self._folder

    def keep_alive(self) -> None:
        """Tell the watchdogs that the present call is not stuck. Its caller keeps to `app_timeout` itself."""
        self.signs_of_life += 1

    def close(self) -> None:
        if self._is_scratch and self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder = None


def _drop(tick: int, line: str) -> None:
    """Stands in while nobody listens."""
