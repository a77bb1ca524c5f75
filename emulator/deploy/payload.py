"""What a node's container must be given: the resolved configuration, and the user's code that it names."""

from __future__ import annotations

import ast
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path, PurePosixPath

from emulator import config
from emulator.deploy.files import Files
from emulator.errors import InputError
from emulator.model.network import Code, Network

FOLDER = PurePosixPath("/etc/bittide")
KEY = PurePosixPath("/run/secrets/bittide-key")
LIMIT_BYTES = 256 << 20


class _Packer:
    """Gathers code under code/<number of its folder>/, and modules under modules/, which is on the path."""

    def __init__(self, key_file: str | None) -> None:
        self.files: Files = {}
        self._places: dict[Path, str] = {}  # by folder on the host
        self._key = Path(key_file) if key_file else None
        self._size_bytes = 0

    def pack_code(self, code: Code) -> Code:
        """Pack this code, and name it as a container sees it."""
        module, _, name = code.use.rpartition(":")
        if code.file:
            path = Path(code.file)
            place = self._places.setdefault(path.parent, f"code/{len(self._places)}")
            self._add_code(path, path.parent, place)
            return replace(code, use=f"{FOLDER / place / path.name}:{name}")
        if module:
            self._add_module(module.partition(".")[0])
        return code

    def include(self, path: Path) -> None:
        """Pack a file or folder where it lies relative to the code."""
        if not path.exists():
            raise InputError(f"--include {path}: there is no such file or folder.")
        whole = path.parent.resolve() / path.name if path.is_file() else path.resolve()
        folders = [(folder.resolve(), place) for folder, place in self._places.items()]
        folders = [(folder, place) for folder, place in folders if whole.is_relative_to(folder)]
        if not folders:
            raise InputError(
                f"--include {path}: it is not in the folder of any code that the configuration names.\n"
                "Put it there, and open it as Path(__file__).parent / NAME."
            )
        for folder, place in folders:
            files = [whole] if whole.is_file() else _visible(whole, "*")
            for file in files:
                self._add(file, folder, place)

    def _add_module(self, name: str) -> None:
        """Pack a module. One that is compiled, or part of Python or the emulator, must be in the image."""
        if name == "emulator" or name in sys.stdlib_module_names:
            return
        spec = find_spec(name)
        if spec is None:
            return
        for root in map(Path, spec.submodule_search_locations or [spec.origin or ""]):
            if root.suffix == ".py" or (root.is_dir() and not any(root.rglob("*.so"))):
                installed = root.parent.name in ("site-packages", "dist-packages")
                files = _visible(root, "*.py") if root.is_dir() else [root]
                for file in files:
                    if installed:  # following its imports would pack much of site-packages
                        self._add(file, root.parent, "modules")
                    else:
                        self._add_code(file, root.parent, "modules")
                self._places.setdefault(root.parent, "modules")

    def _add_code(self, path: Path, folder: Path, place: str) -> None:
        """Pack a file, and whatever it imports from `folder`."""
        if not self._add(path, folder, place):
            return
        for name in sorted(_imported(path) - {"emulator"}):
            for file in (folder / f"{name}.py", *_visible(folder / name, "*.py")):
                if file.is_file():
                    self._add_code(file, folder, place)

    def _add(self, path: Path, folder: Path, place: str) -> bool:
        """Pack one file. Returns False, and does nothing, if it is packed already or is the key."""
        name = f"{place}/{path.relative_to(folder).as_posix()}"
        try:
            if name in self.files or (self._key and path.samefile(self._key)):
                return False
            self._size_bytes += path.stat().st_size
            if self._size_bytes > LIMIT_BYTES:
                raise InputError(
                    f"With {path}, the files for the containers pass the limit of {LIMIT_BYTES >> 20} MiB.\n"
                    "Put large files in an image of your own, and name it in BITTIDE_PYTHON_IMAGE."
                )
            self.files[name] = path.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot copy {path} for the containers: {error.strerror}.") from None
        return True


def _visible(folder: Path, pattern: str) -> Iterator[Path]:
    """The matching files under a folder, if there is one, apart from hidden files and caches."""
    if not folder.is_dir():
        return
    for path in sorted(folder.rglob(pattern)):
        hidden = any(part.startswith((".", "__pycache__")) for part in path.relative_to(folder).parts)
        if path.is_file() and not hidden:
            yield path


def _imported(path: Path) -> set[str]:
    """The top-level names in a file's import statements."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):
        return set()  # if the run ever imports it, Python will say what is wrong
    names = set()
    for statement in ast.walk(tree):
        if isinstance(statement, ast.Import):
            names |= {alias.name for alias in statement.names}
        elif isinstance(statement, ast.ImportFrom) and statement.module and not statement.level:
            names.add(statement.module)
    return {name.partition(".")[0] for name in names}


def pack(network: Network, addresses: Sequence[str], calendar: str | None, include: Sequence[Path]) -> Files:
    """The contents of `FOLDER`. The key is never among them."""
    packer = _Packer(network.transport.key_file)
    nodes = [
        replace(node, address=address, app=packer.pack_code(node.app))
        for node, address in zip(network.nodes, addresses, strict=True)
    ]
    inside = replace(
        network,
        nodes=tuple(nodes),
        controller=replace(network.controller, kind=packer.pack_code(Code(network.controller.kind)).use),
        tasks=tuple(replace(task, code=task.code and packer.pack_code(task.code)) for task in network.tasks),
        run=replace(network.run, calendar=str(FOLDER / "calendar.json") if calendar else None),
        transport=replace(network.transport, key_file=str(KEY) if network.transport.key_file else None),
        metrics=None,
    )
    for path in include:
        packer.include(path)
    files = {"config.toml": config.dumps(inside).encode(), **packer.files}
    if calendar:
        files["calendar.json"] = calendar.encode()
    return files
