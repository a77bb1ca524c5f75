"""The example configurations that come with the package."""

from __future__ import annotations

import os
import re
from pathlib import Path

from emulator.errors import InputError
from emulator.words import suggestion_among

# A file that a configuration names, as in "life.py:Life" or "calendar.json".
_NAMED_FILE = re.compile(r'"([\w./-]+\.(?:py|json))(?::\w+)?"')


def bundled(folder: str) -> Path:
    """The project's `configs` or `deploy` folder, in a wheel or in a checkout."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "_bundled" / folder
    return installed if installed.is_dir() else package.parent / folder


def names() -> list[str]:
    return sorted(file.stem for file in bundled("configs").glob("*.toml"))


def path(name: str) -> Path:
    if name not in names():
        hint = suggestion_among("examples", name, names())
        raise InputError(f"There is no example named {name!r}. {hint}")
    return bundled("configs") / f"{name}.toml"


def summary(name: str) -> str:
    """The comment on the example's first line."""
    first_line = path(name).read_text(encoding="utf-8").partition("\n")[0]
    return first_line.removeprefix("#").strip() if first_line.startswith("#") else ""


def copy(name: str, out: Path) -> list[Path]:
    """Copy an example and the files that it names, all or none, and overwrite nothing.

    `out` is a folder, or the name of the new TOML file. That file comes first in the result.
    """
    source = path(name if name in names() else name.removesuffix(".toml"))
    out_is_file = out.suffix == ".toml" and not os.path.isdir(out)
    first = out if out_is_file else out / source.name
    originals = {first: source}  # by the path of the copy
    for named in _NAMED_FILE.findall(source.read_text(encoding="utf-8")):
        if (source.parent / named).is_file():
            originals[first.parent / named] = source.parent / named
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
