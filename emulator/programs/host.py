"""What an application may ask of the process that runs it, be that a node or the twin."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from emulator.guard.beacon import Beacon
from emulator.programs.isolation.interpreter import Interpreter
from emulator.programs.printing import Console, Output


class Host:
    """One node's folder and output. It outlasts the node's crashes, as a disk and a console would."""

    def __init__(self, folder: Path | None = None, beacon: Beacon | None = None) -> None:
        """With no `folder`, the node gets a scratch one, which `close` removes."""
        self.beacon = beacon or Beacon()
        self.console: Console | None = None  # None while nobody listens
        self.now: Callable[[], int] = int  # a `Program` puts its own clock here
        self.signs_of_life = 0
        self.after_crash: Callable[[], object] = int  # what else the process has to undo
        self.interpreter: Interpreter | None = None  # the process of an isolated application
        self._output: Output | None = None
        self._folder = folder
        self._is_scratch = folder is None

    def keep_files_in(self, folder: Path) -> None:
        self._folder = folder
        self._is_scratch = False

    def print_to(self, output: Output, on_line: Callable[[int, str], None]) -> None:
        self._output = output
        self.console = output.console(on_line, lambda: self.now())

    @property
    def folder_path(self) -> Path:
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="bittide-"))
        return self._folder

    @property
    def folder(self) -> Path:
        """It is made on first use, so that a run whose applications keep no files has no empty folders."""
        self.folder_path.mkdir(parents=True, exist_ok=True)
        return self.folder_path

    def print(self, tick: int, line: str) -> None:
        """Hand on one line, with its tick."""
        if self.console:
            self.console.on_line(tick, line)

    def finish_line(self) -> None:
        """Hand on all that has been written, even a last line that has no end."""
        if self._output and self.console:
            self._output.hand_on()
            self.console.finish()

    def keep_alive(self) -> None:
        """Tell the watchdogs that the present call is not stuck. Its caller keeps to `app_timeout` itself."""
        self.signs_of_life += 1
        self.beacon.beat()

    def kill_interpreter(self) -> None:
        if self.interpreter:
            self.interpreter.kill()
            self.interpreter = None

    def close(self) -> None:
        self.kill_interpreter()
        if self._is_scratch and self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
            self._folder = None
