"""What an application may ask of the process that runs it, be that a node or the twin."""

from __future__ import annotations

import operator
import shutil
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from emulator.guard.beacon import Beacon
from emulator.programs.isolation.interpreter import Interpreter
from emulator.programs.journal import PRINT, Journal, Section
from emulator.programs.printing import Console, Output


class Host:
    """One node's folder, output and journal. It outlasts the node's crashes, as a disk would."""

    def __init__(self, folder: Path | None = None, beacon: Beacon | None = None) -> None:
        """With no `folder`, the node gets a scratch one, which `close` removes."""
        self.beacon = beacon or Beacon()
        self.console: Console | None = None  # None while nobody listens
        self.now: Callable[[], int] = int  # a `Program` puts its own clock here
        self.journal: Journal | None = None  # and its journal here
        self.on_end_run: Callable[[int], object] = int  # and here, what takes the tick of that call
        self.block: range | None = None  # the ticks of a call of `block` that is under way
        self.is_ending = False  # the last tick has run
        self.signs_of_life = 0
        self.after_crash: Callable[[], object] = int  # what else the process has to undo
        self.interpreter: Interpreter | None = None  # the process of an isolated application
        # An instance that has ended but is still referred to, if only by itself. The garbage collector would
        # close its files before their buffers, so it is kept until those have been flushed.
        self.lingering: object = None
        self._output: Output | None = None
        self._folder = folder
        self._is_scratch = folder is None

    def keep_files_in(self, folder: Path) -> None:
        self._folder = folder
        self._is_scratch = False

    def print_to(self, output: Output, on_line: Callable[[int, str], None]) -> None:
        def take_line(tick: int, line: str) -> None:
            if self.journal:
                self.journal.add(Section.PRINTS, tick, PRINT, {"text": line}, at_end=self.is_ending)
            on_line(tick, line)

        self._output = output
        self.console = output.console(take_line, lambda: self.now())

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

    def record(self, tick: int | None, kind: str, fields: Mapping[str, Any]) -> None:
        """Add an entry to the journal, on this tick or else the present one."""
        if not isinstance(kind, str) or not kind or kind == PRINT:
            raise ValueError(f'an entry cannot have the kind {kind!r:.80}. Give any name but "{PRINT}"')
        if self.journal is None:
            return
        tick = self._tick_of("record_at(tick, kind, ...)", tick, self.journal.start_tick)
        try:
            self.journal.add(Section.RECORDS, tick, kind, fields, at_end=self.is_ending)
        except (TypeError, ValueError) as error:
            raise TypeError(f"the entry {kind!r:.80} has what JSON cannot hold: {error}") from None

    def trace(self, tick: int, kind: str, fields: Mapping[str, Any]) -> None:
        """Note a message's departure or arrival, for the report's diagram."""
        if self.journal:
            self.journal.add(Section.MESSAGES, tick, kind, fields)

    def note(self, tick: int, text: str) -> None:
        """Make a remark on the application, which the summary gives among its node's notes."""
        if self.journal:
            self.journal.add(Section.NOTES, tick, "note", {"text": text})

    def end_run(self, tick: int | None) -> None:
        """Ask for the run's end, from this tick or else the present one. After the last, it is moot."""
        tick = self._tick_of("end_run(tick=...)", tick, self.block.start if self.block else self.now())
        if not self.is_ending:
            self.on_end_run(tick)

    def _tick_of(self, call: str, tick: Any, earliest: int) -> int:
        """The tick that an application names in a call, which must not be one that has yet to come."""
        if tick is None:
            if self.block:
                raise TypeError(f"a block has no present tick. Write self.{call}")
            return self.now()
        latest = self.block[-1] if self.block else self.now()
        if not hasattr(tick, "__index__") or not earliest <= operator.index(tick) <= latest:
            due = latest if earliest == latest else f"an integer from {earliest} to {latest}"
            raise ValueError(f"self.{call} was given the tick {tick!r:.80}, where {due} is due")
        return operator.index(tick)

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
