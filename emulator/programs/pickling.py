"""Sending a class that has no file of its own, as in a notebook, a script or a test, to another process."""

from __future__ import annotations

import inspect
import linecache
import pickle
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from emulator.errors import InputError
from emulator.programs.folders import is_library
from emulator.tracebacks import describe


@dataclass(frozen=True)
class Pickled:
    """A class or function by value, with all that it refers to."""

    data: bytes
    sources: dict[str, Any]  # `linecache`'s entries for a notebook's cells, so that tracebacks show lines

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
                    f"{code.__qualname__} cannot be sent to another process, since it uses a variable from"
                    f" outside that cannot be copied ({describe(error)}).\n"
                    "Make such things as files, locks and connections in setup()."
                ) from None
        cells = dict(linecache.cache)
        return Pickled(data, {name: entry for name, entry in cells.items() if _is_a_cell(entry)})

    def load(self) -> Any:
        linecache.cache.update(self.sources)
        code = pickle.loads(self.data)
        _enter_in_main(code)
        return code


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
