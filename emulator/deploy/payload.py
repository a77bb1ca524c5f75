"""What a node's container must be given: the resolved configuration, and the user's code that it names."""

from __future__ import annotations

import ast
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path, PurePosixPath

from emulator import config
from emulator.deploy.files import Executable, Files
from emulator.errors import InputError
from emulator.model.network import Code, Network

FOLDER = PurePosixPath("/etc/bittide")
CONFIG = FOLDER / "config.toml"
KEY = PurePosixPath("/run/secrets/bittide-key")
LIMIT_BYTES = 256 << 20
PROGRAM_IN_IMAGE = (
    "Put the program in an image of your own, name that in BITTIDE_PYTHON_IMAGE, "
    "and give `command` the program's absolute path there."
)

# How a program for macOS or Windows begins.
_FOREIGN_PROGRAMS = (b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe", b"MZ")


def files_of_command(code: Code) -> dict[str, Path]:
    """The words of a command that name files to pack, each with its file.

    A program on the PATH, and any absolute path outside the command's folder, is left to the image.
    """
    files = {}
    for position, word in enumerate(code.command):
        path = Path(os.path.normpath(os.path.join(code.cwd or "", word)))
        is_on_path = position == 0 and "/" not in word
        is_elsewhere = os.path.isabs(word) and not path.is_relative_to(code.cwd or "")
        is_program = position == 0  # which counts even if it is not built yet
        if not (is_on_path or is_elsewhere) and (is_program or os.path.isfile(path)):
            files[word] = path
    return files


def is_in_image(code: Code) -> bool:
    """Whether this is a command whose program the containers must already have."""
    return bool(code.command) and code.command[0] not in files_of_command(code)


class _Packer:
    """Gathers code under code/<number of its folder>/, and modules under modules/, which is on the path."""

    def __init__(self, key_file: str | None) -> None:
        self.files: Files = {}
        self._places: dict[Path, str] = {}  # by folder on the host
        self._key = Path(key_file) if key_file else None
        self._size_bytes = 0

    def pack_code(self, code: Code) -> Code:
        """Pack this code, and name it as a container sees it."""
        if code.command:
            return self._pack_command(code)
        module, _, name = code.use.rpartition(":")
        if code.file:
            path = Path(code.file)
            place = self._places.setdefault(path.parent, f"code/{len(self._places)}")
            self._add_code(path, path.parent, place)
            return replace(code, use=f"{FOLDER / place / path.name}:{name}")
        if module:
            self._add_module(module.partition(".")[0])
        return code

    def _pack_command(self, code: Code) -> Code:
        """Pack the files that a command names, so that they lie around its folder as they do here."""
        assert code.cwd is not None
        cwd = Path(code.cwd)
        files = files_of_command(code)
        root = Path(os.path.commonpath([cwd, *(path.parent for path in files.values())]))
        place = self._places.setdefault(root, f"code/{len(self._places)}")
        for path in files.values():
            if path.suffix == ".py":
                self._add_code(path, path.parent, str(place / PurePosixPath(path.parent.relative_to(root))))
            else:
                self._add(path, root, place)
        home = place / PurePosixPath(cwd.relative_to(root))
        if not any(path.is_relative_to(cwd) for path in files.values()):
            self.files[f"{home}/.keep"] = b"\n"  # no platform can be given an empty folder
        program = files.get(code.command[0])
        packed = program and self.files.get(f"{place}/{program.relative_to(root).as_posix()}")
        if packed and packed.startswith(_FOREIGN_PROGRAMS):
            raise InputError(
                f"{program} is not a Linux program, so no container can run it. Build it for Linux."
            )
        moved = {
            word: str(FOLDER / place / path.relative_to(root))
            for word, path in files.items()
            if os.path.isabs(word)
        }
        words = [moved.get(word, word) for word in code.command]
        return Code.of_command(words, str(FOLDER / home), code.params)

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
            data = path.read_bytes()
            self.files[name] = Executable(data) if os.access(path, os.X_OK) else data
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
    network = replace(network, nodes=tuple(nodes)).with_each_controller(
        lambda controller: replace(controller, kind=packer.pack_code(Code(controller.kind)).use)
    )
    inside = replace(
        network,
        tasks=tuple(replace(task, code=task.code and packer.pack_code(task.code)) for task in network.tasks),
        run=replace(network.run, calendar=str(FOLDER / "calendar.json") if calendar else None, check=None),
        transport=replace(network.transport, key_file=str(KEY) if network.transport.key_file else None),
        metrics=None,
    )
    for path in include:
        packer.include(path)
    files = {CONFIG.name: config.dumps(inside).encode(), **packer.files}
    if calendar:
        files["calendar.json"] = calendar.encode()
    return files
