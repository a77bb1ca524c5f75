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

# A user's file never stands in for one of these modules.
_RESERVED = frozenset({*sys.stdlib_module_names, "emulator", "__main__"})


class _UncachedLoader(SourceFileLoader):
    """Compiles a file from its source every time, and neither reads nor writes cached bytecode."""

    def get_code(self, fullname: str) -> CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class Folder:
    """A finder of the modules in one folder. They come before all but the standard library's."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._files: dict[Path, ModuleType] = {}
        self._names: set[str] = set()  # the top-level modules that are this folder's
        self._own: dict[str, ModuleType] = {}  # its modules, kept here while it is not current
        self._displaced: dict[str, ModuleType] = {}  # the modules that its own hide while it is current
        PathFinder.invalidate_caches()
        try:
            entries = os.listdir(path)
        except OSError:
            entries = []
        for name in {entry.partition(".")[0] for entry in entries} - _RESERVED:
            if name.isidentifier() and not _is_library(sys.modules.get(name)) and self._provides(name):
                self._names.add(name)

    def enter(self) -> None:
        """Become the current folder."""
        self._displaced = self._swap(self._own)
        sys.meta_path.insert(0, self)

    def leave(self) -> None:
        """Stop being the current folder, and put back the modules that it hid."""
        if self in sys.meta_path:
            sys.meta_path.remove(self)
        self._own = self._swap(self._displaced)

    def run(self, file: Path) -> ModuleType:
        """Run a file once, as Python runs a script, but not as `__main__`."""
        if file in self._files:
            return self._files[file]
        path_digest = zlib.crc32(os.fsencode(file))
        name = f"_bittide_{path_digest:08x}_{file.stem.replace('.', '_')}"
        self._names.add(name)
        module = ModuleType(name)
        module.__file__ = str(file)
        sys.modules[name] = module
        code = _UncachedLoader(name, str(file)).get_code(name)
        exec(code, vars(module))
        self._files[file] = module
        return module

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """The import system asks this of every finder in `sys.meta_path`."""
        if fullname.partition(".")[0] not in self._names:
            return None
        spec = PathFinder.find_spec(fullname, path or [str(self.path)])
        if spec and type(spec.loader) is SourceFileLoader:
            spec.loader = _UncachedLoader(fullname, spec.loader.path)
        elif spec and spec.submodule_search_locations:
            # A namespace package would work its locations out again from sys.path, unless they are a list.
            spec.submodule_search_locations = list(spec.submodule_search_locations)
        return spec

    def _provides(self, name: str) -> bool:
        """Whether this folder has a module of that name.

        A subfolder with no __init__.py may hold mere data, so it gives way to a real module elsewhere.
        """
        spec = PathFinder.find_spec(name, [str(self.path)])
        if spec is None:
            return False
        if spec.loader:
            return True
        other = PathFinder.find_spec(name)
        return not (other and other.loader)

    def _swap(self, modules: dict[str, ModuleType]) -> dict[str, ModuleType]:
        """Take this folder's names out of `sys.modules`, put `modules` in, and return what was taken."""
        names = [name for name in list(sys.modules) if name.partition(".")[0] in self._names]
        taken = {name: sys.modules.pop(name) for name in names}
        sys.modules.update(modules)
        return taken


def _is_library(module: ModuleType | None) -> bool:
    """Whether a loaded module is an installed library. Others may be using it, so it is never hidden."""
    parts = Path(getattr(module, "__file__", None) or "").parts
    return "site-packages" in parts or "dist-packages" in parts
