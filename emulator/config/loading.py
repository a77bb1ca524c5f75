"""Finds a configuration, reads it, and says where in it any problem lies."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from emulator.config import examples, limits
from emulator.config.errors import ConfigError, line_of, show, spell
from emulator.config.overrides import Applied, Overrides, apply
from emulator.config.places import Folder
from emulator.config.resolving import resolve
from emulator.config.validation import Written, plain, validate
from emulator.config.writing import to_document
from emulator.errors import InputError
from emulator.model.network import Network
from emulator.text import read_text
from emulator.words import closest

Source = str | os.PathLike[str] | Mapping[str, Any] | Network


def load(source: Source, overrides: Overrides = (), *, check_files: bool = True) -> Network:
    """The network that a file, a bundled example, a dictionary shaped like the TOML or a `Network` describes.

    `overrides` are {"controller.kp": 2} or ["controller.kp=2"]. Without `check_files`, the files that the
    configuration names need not exist. No code that it names is run. Raises `InputError`.
    """
    if isinstance(source, Network) and not overrides:
        return source
    return Configuration(source).resolve(overrides, check_files=check_files)


class Configuration:
    """A configuration that has been read, and can be resolved under any number of sets of overrides."""

    def __init__(self, source: Source) -> None:
        self._text, self._title, self._name, self._folder = "", "configuration", "network", "."
        self._data: Mapping[str, Any]
        if isinstance(source, Network):
            self._data, self._name = to_document(source), source.name
        elif isinstance(source, Mapping):
            self._data = source
        else:
            path = find(source)
            self._text = read_text(path, limit_bytes=limits.FILE_BYTES)
            self._title, self._name, self._folder = str(path), path.stem, os.path.realpath(path.parent)
            self._data = _parse(self._text, self._title)

    def resolve(self, overrides: Overrides = (), *, check_files: bool = True) -> Network:
        applied = Applied()
        try:
            data = plain(self._data)
            applied = apply(data, overrides)
            folder = Folder(self._folder, check_files, applied.origins)
            return resolve(validate(data), self._name, folder, applied.entries)
        except ConfigError as problem:
            if origin := applied.origin(problem.key):
                place = [self._title, f"--set {origin}"]
            else:
                line = line_of(self._text, problem.key)
                place = [self._title, f"line {line}" if line else "", spell(problem.key)]
            raise InputError(f"{', '.join(filter(None, place))}: {problem}") from None


def find(source: str | os.PathLike[str]) -> Path:
    """The file meant by a path, by a run directory or by a bundled example's name, in that order."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"{show(source)} is not a configuration. Pass a path, an example's name or a dictionary."
        )
    written = os.fspath(source)
    path = Path(os.path.expanduser(written))
    if os.path.exists(path) and not os.path.isdir(path):
        return path
    if written in examples.names():
        return examples.path(written)
    if written and os.path.isfile(path / "config.toml"):
        return path / "config.toml"
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder with no config.toml. Name a TOML file, or a run directory.")
    beside = os.listdir(path.parent) if os.path.isdir(path.parent) and os.access(path.parent, os.R_OK) else []
    if match := closest(path.stem, [name.removesuffix(".toml") for name in beside if name.endswith(".toml")]):
        fix = f"Did you mean {path.parent / match}.toml?"
    elif match := closest(path.stem, examples.names()):
        fix = f'Did you mean the example "{match}"?'
    else:
        fix = f"The examples are {', '.join(examples.names())}; `bittide init` writes one to start from."
    raise InputError(f"{written}: there is no such file or bundled example. {fix}")


_SLIPS = (
    (r"[“”‘’„]", 'Replace the typographic quotes with plain ones: ".'),
    (r'=\s*"[^"]*\\', "In double quotes a backslash is an escape. Write paths with /."),
    (
        r"=\s*[+-]?\d+(,\d|[ '’]\d|\.\d+\.\d)",
        'Use a point for decimals, and nothing or "_" between thousands.',
    ),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[+-]?\.\d", "Put a zero before the point."),
    (r"=\s*−", "Replace the typographic minus with a plain one: -."),
    (r"=\s*[+-]?[\d._]+\s*[^\W\d_eE]", 'Put a quantity in quotes, with its unit: "125 MHz".'),
    (r"=\s*[^\W\d]", "Put a string in quotes."),
    (r"^\s*[\w.]+\s*:", "Write key = value, not key: value."),
    (r"^\s*```", "Remove this line: it is Markdown's fence."),
    (r"^\s*(//|;)", "Start a comment with #."),
    (r"[\u00a0\u2009\u202f\u200b\ufeff]", "Replace the invisible character in this line with a plain space."),
)


def _parse(text: str, title: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=Written)
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).rpartition(" (at ")
        lines = text.rstrip().split("\n")
        position = re.match(r"line (\d+)", place)
        number = min(int(position[1]), len(lines)) if position else len(lines)
        line = lines[number - 1].strip()[:200]
        if re.search("twice|overwrite|redefine", cause):
            fix = "Give each key and [table] once. Each node, link or fault opens its own [[table]]."
        else:
            fix = next(
                (fix for slip, fix in _SLIPS if re.search(slip, line)), "Check its quotes and brackets."
            )
        shown = "".join(character if character.isprintable() else "?" for character in line)
        raise InputError(
            f"{title}, line {number}: this is not TOML ({cause[:200]}):\n    {shown}\n{fix}"
        ) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{title}: a value is nested too deeply, or has thousands of digits. Simplify it."
        ) from None
