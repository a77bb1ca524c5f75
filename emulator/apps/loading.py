"""Finding the class or function that a configuration names."""

from __future__ import annotations

import difflib
import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from emulator.apps.app import App
from emulator.core import control
from emulator.core.network import Code, ControllerSpec
from emulator.core.tracebacks import describe, users_traceback
from emulator.errors import InputError

BUNDLED = {
    "probe": "emulator.apps.probe:Probe",
    "allreduce": "emulator.apps.allreduce:AllReduce",
    "life": "emulator.apps.life:Life",
    "orderbook": "emulator.apps.orderbook:OrderBook",
    "voter": "emulator.apps.voter:Voter",
}

_files: dict[Path, ModuleType] = {}  # users' files, each run once


def load(code: Code) -> Any:
    place, _, name = BUNDLED.get(code.use, code.use).rpartition(":")
    if not place:
        forms = '"file.py:Name" or "package.module:Name"'
        raise InputError(f'"{code.use}" names no code. Write {forms}, or one of {", ".join(BUNDLED)}.')
    try:
        module = _run_file(Path(place)) if code.file else importlib.import_module(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"{place} cannot be loaded: {describe(error)}\n{_details(error)}".strip()) from None
    if not hasattr(module, name):
        nearest = difflib.get_close_matches(name, [known for known in vars(module) if known[0] != "_"], 1)
        raise InputError(f"{place} defines no {name}." + "".join(f" Did you mean {n}?" for n in nearest))
    return getattr(module, name)


def load_app(code: Code) -> type[App]:
    found: type[App] = _subclass(code, App)
    return found


def load_controller(spec: ControllerSpec) -> type[control.Controller]:
    return control.BUNDLED.get(spec.kind) or _subclass(Code(spec.kind), control.Controller)


def _subclass(code: Code, base: type) -> Any:
    found = load(code)
    if not (isinstance(found, type) and issubclass(found, base)):
        name = code.use.rpartition(":")[2]
        raise InputError(f"{code.use} must be a class like this one: class {name}(emulator.{base.__name__}).")
    return found


def _details(error: BaseException) -> str:
    if isinstance(error, SyntaxError):
        return f"See line {error.lineno} of {error.filename}."
    return users_traceback(error) or ""


def _run_file(path: Path) -> ModuleType:
    """Run a file as Python runs a script, able to import its neighbours, but under a name of its own."""
    if path in _files:
        return _files[path]
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    name = f"_bittide_{len(_files)}_{path.stem}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    _files[path] = module
    return module
