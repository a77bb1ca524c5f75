"""Finding the class or function that a configuration names."""

from __future__ import annotations

import importlib
import inspect
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import Any

from emulator.app_names import BUNDLED_APPS
from emulator.errors import InputError
from emulator.model import control
from emulator.model.network import Code, ControllerSpec
from emulator.programs.app import App
from emulator.programs.folders import Folder
from emulator.programs.printing import LineWriter
from emulator.tracebacks import describe, users_traceback
from emulator.words import spelling_hint

FOLLOWER = "emulator.apps.schedule.follower:Follower"
"""The `use` of a node that follows a calendar.

It is only a label, and no such module exists. The fingerprint in stored node files hashes this text, so it
can never change.
"""

# The names that stand for a class of ours, each with its "module:Class".
_ALIASES = {**BUNDLED_APPS, FOLLOWER: "emulator.scheduler.follower:Follower"}


@dataclass
class _Loaded:
    """What this process has loaded of users' code."""

    folders: dict[Path, Folder] = field(default_factory=dict)
    current: Folder | None = None
    open_scopes: int = 0
    provided: dict[str, type[App]] = field(default_factory=dict)  # by `use`; see `providing`

    def switch(self, folder: Folder | None) -> None:
        """Make this the one folder whose modules can be imported."""
        if folder is self.current:
            return
        if self.current:
            self.current.leave()
        self.current = folder
        if folder:
            folder.enter()

    def open_scope(self) -> None:
        with _lock:
            if self.open_scopes == 0:
                self._forget_folders()
            self.open_scopes += 1

    def close_scope(self) -> None:
        with _lock:
            self.open_scopes -= 1
            if self.open_scopes == 0:
                self._forget_folders()

    def _forget_folders(self) -> None:
        self.switch(None)
        self.folders.clear()


_loaded = _Loaded()
_lock = threading.RLock()


@contextmanager
def scope() -> Iterator[None]:
    """One run. It reads users' files afresh, each once, and forgets them at its end. Scopes may nest."""
    _loaded.open_scope()
    try:
        yield
    finally:
        _loaded.close_scope()


@contextmanager
def providing(classes: Mapping[str, type[App]]) -> Iterator[None]:
    """In this process, let each `use` stand for a class that is already at hand."""
    before = _loaded.provided
    _loaded.provided = {**before, **classes}
    try:
        yield
    finally:
        _loaded.provided = before


def enter_folder(code: Code) -> Folder | None:
    """From now on, `import` finds the neighbours of this code's file, if it has one."""
    if not code.file or code.use in _loaded.provided:
        return None
    path = Path(code.file).parent
    with _lock:
        if path not in _loaded.folders:
            _loaded.switch(None)
            _loaded.folders[path] = Folder(path)
        _loaded.switch(_loaded.folders[path])
        return _loaded.current


def load(code: Code) -> Any:
    """The class or function that `code` names. Whatever its module raises becomes an `InputError`."""
    if code.use in _loaded.provided:
        return _loaded.provided[code.use]
    place, _, name = _ALIASES.get(code.use, code.use).rpartition(":")
    if not place:
        forms = '"file.py:Name" or "package.module:Name"'
        raise InputError(f'"{code.use}" names no code. Write {forms}, or one of {", ".join(BUNDLED_APPS)}.')
    try:
        with _lock, _prints_kept_off_stdout(code):
            folder = enter_folder(code)
            module = folder.run(Path(place)) if folder else importlib.import_module(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"{place} cannot be loaded: {describe(error)}\n{_where(error)}".strip()) from None
    try:
        return attrgetter(name)(module)
    except AttributeError:
        public_names = [known for known in vars(module) if not known.startswith("_")]
        hint = spelling_hint(name, public_names)
        raise InputError(f"{place} defines no {name}. {hint}".rstrip()) from None


def load_app(code: Code) -> type[App]:
    """The application that `code` names, checked for mistakes that would otherwise pass in silence."""
    found: type[App] = _load_subclass(code, App)
    for name in ("setup", "tick", "block", "link_down", "link_up", "result"):
        if inspect.iscoroutinefunction(getattr(found, name)):
            raise InputError(
                f"{code.use}: {name} cannot be async. Write `def {name}`; only a Script's main can wait."
            )
    idle = found.tick is App.tick and found.block is App.block and not hasattr(found, "_caller_type")
    if idle and hasattr(found, "main"):
        raise InputError(f"{code.use}: nothing would call its main. Derive it from emulator.Script, not App.")
    return found


def load_controller(spec: ControllerSpec) -> type[control.Controller]:
    return control.BUNDLED.get(spec.kind) or _load_subclass(Code(spec.kind), control.Controller)


def _load_subclass(code: Code, base: type) -> Any:
    found = load(code)
    if not (isinstance(found, type) and issubclass(found, base)):
        name = code.use.rpartition(":")[2]
        raise InputError(f"{code.use} must be a class like this one: class {name}(emulator.{base.__name__}).")
    return found


def _where(error: BaseException) -> str:
    """The line of the user's file at which loading it failed."""
    if isinstance(error, SyntaxError):
        return f"See line {error.lineno} of {error.filename}."
    return users_traceback(error) or ""


@contextmanager
def _prints_kept_off_stdout(code: Code) -> Iterator[None]:
    """What a file prints as it is loaded belongs to no node, and must not spoil the output of --json."""
    if code.use in BUNDLED_APPS or isinstance(sys.stdout, LineWriter):
        yield
        return
    writer: Any = LineWriter(lambda _, line: print(line, file=sys.stderr))
    try:
        with redirect_stdout(writer), redirect_stderr(writer):
            yield
    finally:
        writer.finish()
