"""Users' files, run so that each can import its neighbours and none outlives its run.

`sys.path` and `sys.modules` alone would not do in a process that makes many runs: two folders may each
have a helpers.py, and a file may be edited between runs, even within the second that its cached bytecode
is dated by. So a folder keeps its own modules, and lends them to `sys.modules` while it is the current one.
"""

from __future__ import annotations

import os
import sys
import zlib
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

_RESERVED = frozenset({*sys.stdlib_module_names, "emulator", "__main__"})


class _Uncached(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class Folder:
    """A finder of the modules in one folder. They come before all but the standard library's."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[Path, ModuleType] = {}
        self._names: set[str] = set()  # the top-level modules that are this folder's
        self._own: dict[str, ModuleType] = {}  # while it is not current
        self._displaced: dict[str, ModuleType] = {}  # while it is
        PathFinder.invalidate_caches()
        try:
            entries = os.listdir(path)
        except OSError:
            entries = []
        for name in {entry.partition(".")[0] for entry in entries} - _RESERVED:
            if name.isidentifier() and not _installed(sys.modules.get(name)) and self._provides(name):
                self._names.add(name)

    def enter(self) -> None:
        self._displaced = self._swap(self._own)
        sys.meta_path.insert(0, self)

    def leave(self) -> None:
        if self in sys.meta_path:
            sys.meta_path.remove(self)
        self._own = self._swap(self._displaced)

    def run(self, file: Path) -> ModuleType:
        """Run a file once, as Python runs a script, but not as `__main__`."""
        if file not in self._files:
            name = f"_bittide_{zlib.crc32(os.fsencode(file)):08x}_{file.stem.replace('.', '_')}"
            self._names.add(name)
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = str(file)
            exec(_Uncached(name, str(file)).get_code(name), vars(module))
            self._files[file] = module
        return self._files[file]

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname.partition(".")[0] not in self._names:
            return None
        spec = PathFinder.find_spec(fullname, path or [str(self.path)])
        if spec and type(spec.loader) is SourceFileLoader:
            spec.loader = _Uncached(fullname, spec.loader.path)
        elif spec and spec.submodule_search_locations:
            spec.submodule_search_locations = list(spec.submodule_search_locations)  # or it follows sys.path
        return spec

    def _provides(self, name: str) -> bool:
        """A folder with no __init__.py, which may hold mere data, gives way to a real module of its name."""
        spec = PathFinder.find_spec(name, [str(self.path)])
        if spec is None or spec.loader:
            return spec is not None
        other = PathFinder.find_spec(name)
        return not (other and other.loader)

    def _swap(self, modules: dict[str, ModuleType]) -> dict[str, ModuleType]:
        names = [name for name in list(sys.modules) if name.partition(".")[0] in self._names]
        taken = {name: sys.modules.pop(name) for name in names}
        sys.modules.update(modules)
        return taken


def _installed(module: ModuleType | None) -> bool:
    """A library that is in use cannot be taken from under those who use it."""
    parts = Path(getattr(module, "__file__", None) or "").parts
    return "site-packages" in parts or "dist-packages" in parts
