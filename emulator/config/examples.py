"""The example configurations that come with the package."""

from __future__ import annotations

import os
import re
from pathlib import Path

from emulator.errors import InputError
from emulator.words import suggestion_among

# A file that a configuration names, as in "life.py:Life" or "calendar.json".
_NAMED_FILE = re.compile(r'"([\w./-]+\.(?:py|json))(?::\w+)?"')
_HEADER = "c/bittide.h"  # which every project gets
_SOURCE_SUFFIXES = (".c", ".cpp", ".v")


def bundled(folder: str) -> Path:
    """The project's `configs` or `deploy` folder, in a wheel or in a checkout."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "_bundled" / folder
    return installed if installed.is_dir() else package.parent / folder


def names() -> list[str]:
    return sorted(file.stem for file in bundled("configs").glob("*.toml"))


def projects() -> list[str]:
    """The examples that are a folder of sources to build, with one configuration among them."""
    return sorted(file.parent.name for file in bundled("configs").glob("*/Makefile"))


def path(name: str) -> Path:
    if name not in names():
        hint = suggestion_among("examples", name, names() + projects())
        raise InputError(f"There is no example named {name!r}. {hint}")
    return bundled("configs") / f"{name}.toml"


def summary(name: str) -> str:
    """The comment on the example's first line."""
    source = _project_config(name) if name in projects() else path(name)
    first_line = source.read_text(encoding="utf-8").partition("\n")[0]
    return first_line.removeprefix("#").strip() if first_line.startswith("#") else ""


def _project_config(name: str) -> Path:
    return bundled("configs") / name / f"{name}.toml"


def _is_source(file: Path) -> bool:
    """Whether a file in a project's folder is one to copy, and not something that `make` left there."""
    return file.name == "Makefile" or file.suffix in _SOURCE_SUFFIXES


def copy(name: str, out: Path | None) -> list[Path]:
    """Copy an example and the files that it names, all or none, and overwrite nothing.

    `out` is a folder, or the name of the new TOML file. That file comes first in the result. With None,
    a project gets a new folder of its own name, and any other example goes in the working folder.
    """
    is_project = name in projects()
    if is_project:
        source = _project_config(name)
        companions = [file for file in sorted(source.parent.iterdir()) if _is_source(file)]
        companions.append(bundled("configs") / _HEADER)
        beside = {file.name: file for file in companions}
    else:
        source = path(name if name in names() else name.removesuffix(".toml"))
        named = _NAMED_FILE.findall(source.read_text(encoding="utf-8"))
        beside = {each: source.parent / each for each in named if (source.parent / each).is_file()}
    if out is None:
        out = Path(name) if is_project else Path()
    out_is_file = out.suffix == ".toml" and not os.path.isdir(out)
    first = out if out_is_file else out / source.name
    originals = {first: source}  # by the path of the copy
    originals |= {first.parent / place: file for place, file in beside.items()}
    written: list[Path] = []
    try:
        for target, original in originals.items():
            content = original.read_bytes()
            if target != first and target.is_file() and target.read_bytes() == content:
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("xb") as file:
                written.append(target)
                file.write(content)
    except OSError as error:
        for target in written:
            target.unlink()
        cause = "it is already there" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"Cannot write {error.filename or first}: {cause}. Nothing was written. "
            "Name another place with --out."
        ) from None
    return written
