"""Users' files, imported so that each can import its neighbours and none outlives its run.

A file is a module of its own name, and its folder is on `sys.path`, so that a spawned worker can import it
too. That alone would not do in a process that makes many runs: two folders may each have a helpers.py, and
a file may be edited between runs, even within the second that its cached bytecode is dated by. So a folder
keeps its own modules, and lends them to `sys.modules` while it is the current one.
"""

from __future__ import annotations

import importlib
import os
import sys
import zlib
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType

# A user's file never stands in for one of these modules, which a node needs while its application runs.
_RESERVED = frozenset(
    {*sys.stdlib_module_names, "__main__", "emulator"}
    | {"cloudpickle", "msgpack", "numpy", "prometheus_client", "trio"}
)


class _UncachedLoader(SourceFileLoader):
    """Compiles a file from its source every time, and neither reads nor writes cached bytecode."""

    def get_code(self, fullname: str) -> CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


class Folder:
    """A finder of the modules in one folder. They come before all but the reserved ones."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._path_entry = str(path)
        self._files: dict[Path, ModuleType] = {}
        self._names: set[str] = set()  # the top-level modules that are this folder's
        self._own: dict[str, ModuleType] = {}  # its modules, kept here while it is not current
        self._displaced: dict[str, ModuleType] = {}  # the modules that its own hide while it is current
        PathFinder.invalidate_caches()
        try:
            entries = os.listdir(path)
        except OSError:
            entries = []
        stems = {entry.partition(".")[0] for entry in entries}
        self._has_reserved_name = bool(stems & _RESERVED)
        for name in stems - _RESERVED:
            is_in_use = name in sys.modules and is_library(path)
            if name and not is_in_use and self._provides(name):
                self._names.add(name)

    def enter(self) -> None:
        """Become the current folder."""
        self._displaced = self._swap(self._own)
        sys.meta_path.insert(0, self)
        sys.path.insert(len(sys.path) if self._has_reserved_name else 0, self._path_entry)

    def leave(self) -> None:
        """Stop being the current folder, and put back the modules that it hid."""
        if self in sys.meta_path:
            sys.meta_path.remove(self)
        self._leave_path()
        self._own = self._swap(self._displaced)

    def _leave_path(self) -> None:
        """Take out the entry that `enter` put in, and not an equal one of the caller's own."""
        positions = [position for position, entry in enumerate(sys.path) if entry == self._path_entry]
        if positions:
            del sys.path[positions[-1 if self._has_reserved_name else 0]]

    def has_module(self, name: str) -> bool:
        return name.partition(".")[0] in self._names

    def run(self, file: Path) -> ModuleType:
        """The module of one of this folder's files, which is run the first time that it is asked for."""
        if file not in self._files:
            spec = None if "." in file.stem else self.find_spec(file.stem, None)
            if spec and spec.origin == str(file):
                self._files[file] = importlib.import_module(file.stem)
            else:
                self._files[file] = self._run_under_another_name(file)
        return self._files[file]

    def _run_under_another_name(self, file: Path) -> ModuleType:
        """For a file that `import` cannot reach, such as queue.py or app.v2.py."""
        path_digest = zlib.crc32(os.fsencode(file))
        name = f"_bittide_{path_digest:08x}_{file.stem.replace('.', '_')}"
        self._names.add(name)
        module = ModuleType(name)
        module.__file__ = str(file)
        sys.modules[name] = module
        exec(_UncachedLoader(name, str(file)).get_code(name), vars(module))
        return module

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """The import system asks this of every finder in `sys.meta_path`."""
        if not self.has_module(fullname):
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
        names = [name for name in list(sys.modules) if self.has_module(name)]
        taken = {name: sys.modules.pop(name) for name in names}
        sys.modules.update(modules)
        return taken


def is_library(place: str | Path | None) -> bool:
    """Whether a file or folder is among the installed libraries."""
    parts = Path(place or "").parts
    return "site-packages" in parts or "dist-packages" in parts
