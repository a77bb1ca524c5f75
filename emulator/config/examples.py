"""The example configurations that come with the package."""

from __future__ import annotations

from pathlib import Path

from emulator.config.problems import nearest
from emulator.errors import InputError


def bundled(folder: str) -> Path:
    """The project's `configs` or `deploy` folder, in a wheel or in a checkout."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "_bundled" / folder
    return installed if installed.is_dir() else package.parent / folder


def names() -> list[str]:
    return sorted(file.stem for file in bundled("configs").glob("*.toml"))


def path(name: str) -> Path:
    if name not in names():
        raise InputError(f"There is no example named {name!r}. {nearest(name, names(), 'examples')}")
    return bundled("configs") / f"{name}.toml"


def summary(name: str) -> str:
    """The comment on the example's first line."""
    first_line = path(name).read_text(encoding="utf-8").partition("\n")[0]
    return first_line.removeprefix("#").strip() if first_line.startswith("#") else ""
