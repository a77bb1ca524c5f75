"""Sending a class that has no file of its own, as in a notebook, a script or a test, to another process."""

from __future__ import annotations

import inspect
import linecache
import os
import pickle
import sys
import traceback
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from emulator.errors import InputError
from emulator.programs.folders import is_library
from emulator.programs.log_settings import ScriptsLogging
from emulator.tracebacks import describe

_SCRIPT_VARIABLE = "BITTIDE_SCRIPT"  # in the environment, which is all that a spawned worker has at first


@dataclass(frozen=True)
class Pickled:
    """A class or function by value, with all that it refers to."""

    data: bytes
    sources: dict[str, Any]  # `linecache`'s entries for a notebook's cells, so that tracebacks show lines
    log_settings: ScriptsLogging
    script: str | None  # the file of the sender's `__main__`, if it has one

    @staticmethod
    def of(code: Any) -> Pickled:
        import cloudpickle

        module = sys.modules.get(code.__module__)
        with ExitStack() as undo:
            # A test's module may have a name by which no other process could import it.
            by_value = cloudpickle.list_registry_pickle_by_value()
            if module and module.__name__ not in by_value and not is_library(vars(module).get("__file__")):
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
            try:
                data = cloudpickle.dumps(code)
            except Exception as error:
                raise InputError(
                    f"{code.__qualname__} cannot be sent to another process, since it uses"
                    f" {_culprit(code)} from outside that cannot be copied ({describe(error)}).\n"
                    "Make such things as files, locks and connections in setup()."
                ) from None
        cells = dict(linecache.cache)
        sources = {name: entry for name, entry in cells.items() if _is_a_cell(entry)}
        script = getattr(module, "__file__", None) if code.__module__ == "__main__" else None
        return Pickled(
            data, sources, ScriptsLogging.present(), script if script and os.path.isfile(script) else None
        )

    def load(self) -> Any:
        linecache.cache.update(self.sources)
        code = pickle.loads(self.data)
        _enter_in_main(code)
        self.log_settings.install()
        if self.script:  # a spawned worker imports this file to find the script's functions
            vars(sys.modules["__main__"]).setdefault("__file__", self.script)
            os.environ[_SCRIPT_VARIABLE] = self.script
        return code


def script_being_spawned() -> str | None:
    """The script's file, if this process is a node's spawned worker, and is part-way through importing it."""
    stack = traceback.walk_stack(None)
    places = ((frame.f_globals.get("__name__"), frame.f_code.co_name) for frame, _ in stack)
    return os.environ.get(_SCRIPT_VARIABLE) if ("__mp_main__", "<module>") in places else None


def _culprit(code: Any) -> str:
    """Names the variable that keeps a class or function from being pickled, if it uses that directly."""
    import cloudpickle

    members = vars(code).values() if isinstance(code, type) else [code]
    for function in filter(inspect.isfunction, members):
        with suppress(ValueError):  # a variable that has no value yet
            used = inspect.getclosurevars(function)
            for name, value in {**used.globals, **used.nonlocals}.items():
                try:
                    if value is not code:
                        cloudpickle.dumps(value)
                except Exception:
                    return f"a variable `{name}`"
    return "a variable"


def _is_a_cell(entry: tuple[Any, ...]) -> bool:
    """The lines of a file have its time of modification, and those of a cell have None."""
    return len(entry) > 1 and entry[1] is None


def _enter_in_main(code: Any) -> None:
    """Put a script's functions where `pickle` looks for them, as a forked pool needs it to."""
    members = vars(code).values() if isinstance(code, type) else [code]
    found = [code]
    for member in members:
        if inspect.isfunction(member):
            found += member.__globals__.values()
    for each in found:
        if (inspect.isfunction(each) or isinstance(each, type)) and each.__module__ == "__main__":
            vars(sys.modules["__main__"]).setdefault(each.__name__, each)
